//! Which bytes of a blockfat volume are metadata, and where the names are among them.

use super::describe::Blockfat;
use super::geometry::WORD;
use super::layout::{Entry, LAST, SLOT, entry, link, superblock};
use crate::device::{CHUNK, Overlay, Span};
use crate::format::sift::{directories, rewrite, sift, spans_of};
use crate::format::{Analysis, Scrambler};
use crate::model::{Extent, NodeId};

/// The root's entry, where it has one, and the blocks of all directories.
fn slot_spans(analysis: &Analysis) -> impl Iterator<Item = Span> {
    let blocks = directories(analysis).flat_map(|dir| spans_of(analysis, dir));
    analysis.entry_span(NodeId::ROOT).into_iter().chain(blocks).flat_map(|span| span.chunks(CHUNK))
}

impl Blockfat {
    pub(super) fn structures(&self, analysis: &Analysis) -> Vec<Span> {
        let (device, count) = (analysis.device.as_ref(), self.geometry.count);
        let table = self.geometry.links(Extent::new(0, count));
        let mut kept =
            sift(device, [table], WORD, |word| !(count..LAST).contains(&link::NEXT.get32(word)));
        kept.push(Span::new(0, superblock::SIZE as u64));
        for slot in slot_spans(analysis).flat_map(|span| Entry::read_all(device, span)) {
            if slot.has_times() || slot.is_plausible(analysis.volume.units.range) {
                // Whatever follows the end of the name was in the writer's memory.
                kept.push(Span::new(slot.at, slot.name().len() as u64));
                kept.push(Span::between(
                    entry::CREATED.span(slot.at).start,
                    entry::FLAGS.span(slot.at).end(),
                ));
            }
        }
        kept
    }

    pub(super) fn scramble(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        others: &[Span],
        scrambler: &Scrambler,
    ) {
        let others = Span::merged(others.iter().map(|span| span.aligned(SLOT)).collect());
        let others = others.into_iter().map(|span| (span, false));
        for (span, is_directory) in others.chain(slot_spans(analysis).map(|span| (span, true))) {
            rewrite(image, &[span], |bytes| {
                for slot in bytes.as_chunks_mut::<{ entry::SIZE }>().0 {
                    if is_directory || (Entry { at: 0, bytes: *slot }).has_times() {
                        scrambler.utf8(&mut slot[..entry::NAME.len]);
                    }
                }
            });
        }
    }
}
