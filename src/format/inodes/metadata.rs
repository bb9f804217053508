//! Which bytes of a volume of inodes are metadata, and where the names are among them.

use super::describe::Inodes;
use super::entry::{self, Dirent};
use super::params::ADDRESSES;
use crate::device::{Overlay, Span};
use crate::format::sift::{directories, filled_parts, rewrite, sift};
use crate::format::{Analysis, Scrambler};
use crate::model::{NodeId, spans_without};

/// A superblock's fields, and our mark after them, end within this many bytes.
const SUPERBLOCK: u64 = 64;

/// A node's blocks: those of its content, and the indirect ones.
fn blocks_of(inodes: &Inodes, analysis: &Analysis, node: NodeId) -> [Vec<Span>; 2] {
    let (params, volume) = (&inodes.params, &analysis.volume);
    let content = params.bytes(params.blocks_for(volume[node].kind, volume[node].size));
    [Span::new(0, content), Span::between(content, u64::MAX)].map(|wanted| {
        let places = volume.locate(node, wanted).into_iter();
        places.filter_map(|(at, len)| Some(Span::new(at?, len))).collect()
    })
}

impl Inodes {
    pub(super) fn structures(&self, analysis: &Analysis) -> Vec<Span> {
        let (params, volume, device) = (&self.params, &analysis.volume, analysis.device.as_ref());
        let superblocks =
            volume.regions.iter().filter(|region| region.name.starts_with("superblock"));
        let mut kept: Vec<Span> =
            superblocks.map(|it| Span::new(it.span.start, SUPERBLOCK)).collect();
        kept.extend(params.layout_mark.map(|mark| Span::new(mark.at, mark.bytes.len() as u64)));
        kept.push(params.block_bitmap.span);
        kept.extend(params.inode_bitmap.map(|bitmap| bitmap.span));

        let address = params.listed_address(0);
        let is_address = |word: &[u8]| address.get32(word) < params.units.range.end();
        let size = params.fields.layout.size as u64;
        let table = Span::new(params.table, u64::from(params.numbers.end()) * size);
        // Some courses keep a small file's content in place of its addresses.
        let mut inline = Vec::new();
        for part in filled_parts(device, table, size) {
            for (span, inode) in part.chunks(size).zip(device.bytes(part).chunks(size as usize)) {
                let addresses = (0..ADDRESSES).map(|slot| params.address(slot));
                let invalid = addresses.filter(|field| !is_address(field.slice(inode)));
                inline.extend(invalid.map(|field| field.span(span.start)));
            }
        }
        kept.extend(spans_without(&[table], &Span::merged(inline)));

        // The log's header is a list of blocks. Its other blocks may be of any file.
        let log_header = Span::new(params.log.start, params.log.len.min(params.block_size()));
        let indirect = volume.owning_ids().flat_map(|id| blocks_of(self, analysis, id)[1].clone());
        kept.extend(sift(device, indirect.chain([log_header]), address.len as u64, is_address));
        for span in directories(analysis).flat_map(|dir| blocks_of(self, analysis, dir)[0].clone())
        {
            let entries = Dirent::read_all(device, span).into_iter().filter(|it| self.is_entry(it));
            // Whatever follows the end of a name was in the writer's memory.
            kept.extend(
                entries
                    .map(|it| Span::new(it.at, (entry::fields::NAME.at + it.name().len()) as u64)),
            );
        }
        let kept = Span::merged(kept);
        let in_log = self.in_log(&kept);
        // A data block that the log replaces may have been a file's until then.
        let data = params.units.span(params.units.range);
        let homes = self
            .replayed
            .iter()
            .filter_map(|&(from, to)| Span::new(to, from.len).intersection(data));
        [spans_without(&kept, &Span::merged(homes.collect())), in_log].concat()
    }

    fn is_entry(&self, entry: &Dirent) -> bool {
        entry.number() < self.params.numbers.end()
            && (entry.reads_well() || entry.number() != 0 && !entry.is_like_noise())
    }

    /// Where a committed log has the new bytes for the merged `spans`.
    fn in_log(&self, spans: &[Span]) -> Vec<Span> {
        let mut copies = Vec::new();
        for &(from, to) in &self.replayed {
            let parts = Span::new(to, from.len).split_by(spans).into_iter().filter(|part| part.1);
            copies
                .extend(parts.map(|(part, _)| Span::new(from.start + (part.start - to), part.len)));
        }
        copies
    }

    pub(super) fn scramble(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        others: &[Span],
        scrambler: &Scrambler,
    ) {
        let mut scramble = |span: Span, is_directory: bool| {
            rewrite(image, &[span], |bytes| {
                let entries = Dirent::decode_all(span.start, bytes);
                for (entry, slot) in entries.iter().zip(bytes.chunks_mut(entry::SIZE as usize)) {
                    if is_directory || self.is_entry(entry) && entry.reads_well() {
                        scrambler.utf8(&mut slot[entry::fields::NAME.at..]);
                    }
                }
            });
        };
        for span in Span::merged(others.iter().map(|span| span.aligned(entry::SIZE)).collect()) {
            scramble(span, false);
        }
        let blocks =
            directories(analysis).flat_map(|dir| blocks_of(self, analysis, dir)[0].clone());
        let blocks = Span::merged(blocks.collect());
        for span in self.in_log(&blocks).into_iter().chain(blocks.iter().copied()) {
            scramble(span, true);
        }
    }
}
