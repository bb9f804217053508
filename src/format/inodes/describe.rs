//! Naming the bytes of a volume of inodes.

use super::bitmap::Bitmap;
use super::entry;
use super::params::{ADDRESSES, Params};
use super::write::InodeWriter;
use crate::device::{Device, Overlay, Span};
use crate::editor::Writer;
use crate::format::{Analysis, Driver, Scrambler};
use crate::model::{
    Extent, FieldDef, Meaning, NodeId, Runs, Structure, TableEntry, Target, Volume, layout,
};

layout!(bitmap_byte, 1, little_endian {
    BITS 0 1 Hex, "marked used", "One bit each, from the lowest: 1 is used and 0 is free.";
});

type Headers = Box<dyn Fn(&dyn Device, u64) -> Option<Structure> + Send + Sync>;

pub struct Inodes {
    pub params: Params,
    /// The format's own structure at an offset, such as its superblock.
    pub header_at: Headers,
    /// See [`Driver::replayed`].
    pub replayed: Vec<(Span, u64)>,
}

impl Inodes {
    fn inode_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let params = &self.params;
        let number =
            u32::try_from(offset.checked_sub(params.table)? / params.fields.layout.size as u64)
                .ok()?;
        let span = (number < params.numbers.end()).then(|| params.inode_span(number))?;
        let node =
            (!analysis.device.is_zero(span)).then(|| analysis.node_numbered(number)).flatten();
        let name = format!("{}inode {number}", if node.is_some() { "" } else { "free " });
        let mut inode =
            Structure::decode(name, params.fields.layout, analysis.device.as_ref(), span.start);
        let used = node.map_or(0, |node| analysis.volume.extents(node).total() as usize);
        for position in used..ADDRESSES {
            if let Some(address) =
                inode.field_mut(&params.address(position)).filter(|field| field.value == "0")
            {
                (address.value, address.target) = ("0 (unused)".into(), None);
            }
        }
        Some(inode.of(node))
    }

    fn bitmap_at(
        analysis: &Analysis,
        bitmap: Bitmap,
        noun: &'static str,
        offset: u64,
    ) -> Option<(Structure, u32)> {
        let all = Extent::new(0, bitmap.bits);
        let first = bitmap
            .bytes_of(all)
            .contains(offset)
            .then(|| (offset - bitmap.span.start) as u32 * 8)?;
        let bits = Extent::new(first, 8).intersection(all)?;
        let name = format!("bitmap byte of {noun}s {bits}");
        let mut byte =
            Structure::decode(name, &bitmap_byte::LAYOUT, analysis.device.as_ref(), offset);
        let value = analysis.device.bytes(byte.span)[0];
        let used = Extent::merged(
            bits.units().filter(|bit| value >> (bit % 8) & 1 == 1).map(Extent::unit),
        );
        let field = byte.field_mut(&bitmap_byte::BITS)?;
        field.value +=
            &format!(" ({})", if used.is_empty() { "none".into() } else { used.listed() });
        Some((
            byte.in_table(TableEntry::Bits { noun, first }),
            used.first().map_or(first, |run| run.start),
        ))
    }

    fn bitmap_byte_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let (mut byte, target) =
            match Self::bitmap_at(analysis, self.params.block_bitmap, "block", offset) {
                Some((byte, block)) => (byte, Target::Unit(block)),
                None => {
                    let (byte, number) =
                        Self::bitmap_at(analysis, self.params.inode_bitmap?, "inode", offset)?;
                    (byte, Target::NodeNumber(number))
                }
            };
        byte.field_mut(&bitmap_byte::BITS)?.target = Some(target);
        Some(byte)
    }

    /// An address in an indirect block, or a directory's slot.
    fn content_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let (params, volume, device) = (&self.params, &analysis.volume, analysis.device.as_ref());
        let block = volume.units.at(offset)?;
        let owner = volume.owner_of(block)?;
        let (position, node) = (volume.position_in(owner, offset)?, &volume[owner]);
        if position >= params.bytes(params.blocks_for(node.kind, node.size)) {
            return Some(self.listed_address_at(device, block, offset).of(Some(owner)));
        }
        if !node.is_dir() {
            return None;
        }
        let start = offset - position % entry::SIZE;
        let is_free = !params.is_packed() && device.is_zero(entry::fields::NUMBER.span(start));
        let state = if position >= node.size || is_free { "unused " } else { "" };
        let name = format!("{state}directory slot {}", position / entry::SIZE);
        Some(Structure::decode(name, &entry::fields::LAYOUT, device, start).of(Some(owner)))
    }

    fn listed_address_at(&self, device: &dyn Device, block: u32, offset: u64) -> Structure {
        let span = self.params.block_span(block);
        let slot = (offset - span.start) as usize / self.params.fields.first_address.len;
        let (name, help) = ("address", "The next of the inode's blocks.");
        let field =
            FieldDef { name, help, meaning: Meaning::Unit, ..self.params.listed_address(slot) };
        let name = format!("address {slot} of indirect block {block}");
        let fields = vec![field.decode(span.start, &device.bytes(span))];
        Structure { fields, ..Structure::plain(name, field.span(span.start)) }
    }
}

impl Driver for Inodes {
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        (self.header_at)(analysis.device.as_ref(), offset)
            .or_else(|| self.inode_at(analysis, offset))
            .or_else(|| self.bitmap_byte_at(analysis, offset))
            .or_else(|| self.content_at(analysis, offset))
    }

    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span> {
        Some(self.params.inode_span(analysis.volume[node].number))
    }

    fn span_outside_model(&self, target: Target) -> Option<Span> {
        let params = &self.params;
        let bit = |bitmap: Bitmap, n| (n < bitmap.bits).then(|| bitmap.bytes_of(Extent::unit(n)));
        match target {
            // Where the data area does not start at block 0, blocks count from the volume's start.
            Target::Unit(block) => {
                let span = Span::new(params.units.bytes(block), params.block_size());
                let is_metadata =
                    block < params.units.range.start || params.log.contains(span.start);
                if is_metadata { Some(span) } else { bit(params.block_bitmap, block) }
            }
            Target::NodeNumber(number) if number < params.numbers.end() => {
                Some(params.inode_span(number))
            }
            Target::NodeNumber(number) => bit(params.inode_bitmap?, number),
            Target::Offset(_) => None,
        }
    }

    fn replayed(&self) -> &[(Span, u64)] {
        &self.replayed
    }

    fn link_count(&self, image: &dyn Device, volume: &Volume, node: NodeId) -> Option<u32> {
        let inode = image.bytes(self.params.inode_span(volume[node].number));
        Some(self.params.fields.links?.get32(&inode))
    }

    fn writer(&self, analysis: &Analysis) -> Option<Box<dyn Writer>> {
        Some(Box::new(InodeWriter::new(self.params, &analysis.volume)))
    }

    fn metadata(&self, analysis: &Analysis) -> Vec<Span> {
        self.structures(analysis)
    }

    fn scramble_names(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        others: &[Span],
        scrambler: &Scrambler,
    ) {
        self.scramble(analysis, image, others, scrambler);
    }
}
