//! Naming the bytes of a blockfat volume.

use super::geometry::{Geometry, entry_offset};
use super::layout::{Entry, SLOT, entry, link, superblock};
use super::write::BlockfatWriter;
use crate::device::{Device, Overlay, Span};
use crate::editor::Writer;
use crate::format::{Analysis, Driver, Scrambler};
use crate::model::{Extent, NodeId, Structure, TableEntry, Target, Time, Times, Volume};

pub struct Blockfat {
    pub geometry: Geometry,
}

impl Blockfat {
    fn table_entry(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let (geometry, device) = (&self.geometry, analysis.device.as_ref());
        let block = ((offset - geometry.offset(1)) / link::SIZE as u64) as u32;
        let span = geometry.links(Extent::unit(block));
        let name = format!("FAT entry of block {block}");
        let mut structure = Structure::decode(name, &link::LAYOUT, device, span.start);
        let next = link::NEXT.get32(&device.bytes(span));
        structure.field_mut(&link::NEXT)?.target = (1..geometry.count)
            .contains(&next)
            .then(|| Target::Offset(geometry.links(Extent::unit(next)).start));
        Some(structure.of(analysis.volume.owner_of(block)).in_table(TableEntry::Link(block)))
    }

    fn slot(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let (volume, device) = (&analysis.volume, analysis.device.as_ref());
        let dir = volume.owner_of(volume.units.at(offset)?).filter(|&id| volume[id].is_dir())?;
        let (index, base) = (volume.position_in(dir, offset)? / SLOT, offset - offset % SLOT);
        let child = volume
            .children(dir)
            .iter()
            .copied()
            .find(|&id| id != NodeId::ORPHANS && u64::from(volume[id].slot) == index);
        let is_stale = self.geometry.is_counted && index * SLOT >= volume[dir].size;
        let is_unused = child.is_none() && (is_stale || Entry::read(device, base).start() == 0);
        let name = format!("{}directory slot {index}", if is_unused { "unused " } else { "" });
        Some(Structure::decode(name, &entry::LAYOUT, device, base).of(child.or(Some(dir))))
    }
}

impl Driver for Blockfat {
    fn span_outside_model(&self, target: Target) -> Option<Span> {
        let Target::Unit(block) = target else { return None };
        (block < self.geometry.count).then(|| self.geometry.blocks(block, block + 1))
    }

    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let device = analysis.device.as_ref();
        if offset < superblock::SIZE as u64 {
            Some(Structure::decode("superblock", &superblock::LAYOUT, device, 0))
        } else if self.geometry.blocks(1, self.geometry.root_block()).contains(offset) {
            self.table_entry(analysis, offset)
        } else if let Some(root) =
            self.entry_span(analysis, NodeId::ROOT).filter(|span| span.contains(offset))
        {
            let structure = Structure::decode("root entry", &entry::LAYOUT, device, root.start);
            Some(structure.of(Some(NodeId::ROOT)))
        } else {
            self.slot(analysis, offset)
        }
    }

    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span> {
        entry_offset(&self.geometry, &analysis.volume, node).map(|at| Span::new(at, SLOT))
    }

    fn times(&self, image: &dyn Device, volume: &Volume, node: NodeId) -> Times {
        let Some(at) = entry_offset(&self.geometry, volume, node) else { return Times::default() };
        let bytes = image.bytes(Span::new(at, SLOT));
        let [modified, accessed, created] = [entry::MODIFIED, entry::ACCESSED, entry::CREATED]
            .map(|field| Time::from_unix(field.get(&bytes) as i64));
        Times { modified, accessed, created }
    }

    fn writer(&self, _: &Analysis) -> Option<Box<dyn Writer>> {
        Some(Box::new(BlockfatWriter::new(self.geometry)))
    }

    fn table_entries(&self, unit: u32) -> Vec<u64> {
        vec![self.geometry.links(Extent::unit(unit)).start]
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
