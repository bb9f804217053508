//! Naming the bytes of an exFAT volume.

use super::boot::region::EXTENDED_SECTORS;
use super::geometry::Geometry;
use super::layout::{
    FIRST_CLUSTER, REGION_SECTORS, SLOT, boot, file, kind, label, name, primary, secondary, stream,
    system_file,
};
use super::resize::ExfatResizer;
use super::set::{self, Raw};
use super::system::SystemNodes;
use super::write::ExfatWriter;
use super::{bitmap, fields, table};
use crate::device::{Device, Overlay, Span, all_zero};
use crate::editor::Writer;
use crate::editor::resize::Resizer;
use crate::error::{Error, Result};
use crate::format::{Analysis, Driver, Scrambler};
use crate::model::{
    Coding, Extent, Field, Flags, Layout, NodeId, Storage, Structure, TableEntry, Target, Time,
    TimeKind, Times, Volume,
};
use crate::recover::chains::Next;

pub struct Exfat {
    pub geometry: Geometry,
    pub system: SystemNodes,
}

pub fn slot_at(analysis: &Analysis, offset: u64) -> Raw {
    let mut slot = Raw::default();
    analysis.device.read(offset, &mut slot);
    slot
}

/// A structure that is one field.
fn single(name: String, field: Field, node: Option<NodeId>) -> Structure {
    Structure { name, span: field.span, fields: vec![field], node, entry: None }
}

fn entry_layout(slot: &Raw) -> (&'static str, Layout) {
    match slot[0] | kind::IN_USE {
        kind::FILE => ("file entry", file::LAYOUT),
        kind::STREAM => ("stream entry", stream::LAYOUT),
        kind::NAME => ("name entry", name::LAYOUT),
        kind::BITMAP => ("bitmap entry", system_file::LAYOUT),
        kind::UPCASE => ("up-case table entry", system_file::LAYOUT),
        kind::LABEL => ("label", label::LAYOUT),
        kind::GUID => ("volume GUID", primary::LAYOUT),
        kind::PADDING => ("TexFAT padding", primary::LAYOUT),
        kind::VENDOR => ("vendor entry", secondary::LAYOUT),
        kind::VENDOR_ALLOCATION => ("vendor allocation", secondary::LAYOUT),
        other if other & kind::SECONDARY != 0 => ("unknown secondary entry", secondary::LAYOUT),
        _ => ("unknown entry", primary::LAYOUT),
    }
}

impl Exfat {
    fn in_boot_region(&self, analysis: &Analysis, offset: u64) -> Structure {
        let size = self.geometry.bytes(1u64);
        let (index, base) = (offset / size % REGION_SECTORS, offset / size * size);
        let copy = if offset / size < REGION_SECTORS { "" } else { "backup " };
        let (device, sector) = (analysis.device.as_ref(), Span::new(base, size));
        match index {
            0 if offset - base < boot::SIZE as u64 => {
                Structure::decode(format!("{copy}boot sector"), &boot::LAYOUT, device, base)
            }
            0 => {
                let rest = Span::between(base + boot::SIZE as u64, sector.end());
                Structure::plain(format!("rest of the {copy}boot sector"), rest)
            }
            _ if EXTENDED_SECTORS.contains(&(index as usize)) => {
                Structure::plain(format!("{copy}extended boot sector {index}"), sector)
            }
            9 => Structure::plain(format!("{copy}OEM parameters"), sector),
            10 => Structure::plain(format!("{copy}reserved boot sector"), sector),
            _ => {
                let field = Field {
                    name: "checksum",
                    help: "The sum of the eleven sectors before it, without the flags and the percentage. It is repeated to fill the sector.",
                    span: sector,
                    value: format!("{:#010x}", word_at(analysis, base)),
                    target: None,
                    coding: Coding::number(Storage::Repeated),
                };
                single(format!("{copy}boot checksum"), field, None)
            }
        }
    }

    fn in_table(&self, analysis: &Analysis, copy: u32, offset: u64) -> Structure {
        let (fat, clusters) = (self.geometry.fat(copy), self.geometry.clusters());
        let entry = |cluster: u32| Span::new(fat.start + 4 * u64::from(cluster), 4);
        let title =
            if self.geometry.fats == 1 { "the FAT".into() } else { format!("FAT {}", copy + 1) };
        let slack = Span::between(entry(clusters.end()).start, fat.end());
        if slack.contains(offset) {
            return Structure::plain(format!("slack of {title}"), slack);
        }
        let cluster = ((offset - fat.start) / 4) as u32;
        let (span, raw) = (entry(cluster), word_at(analysis, entry(cluster).start));
        let (name, help) = if cluster < FIRST_CLUSTER {
            ("reserved entry", "Always FFFFFFF8 in entry 0, and FFFFFFFF in entry 1.")
        } else {
            (
                "next cluster",
                "The cluster after this one, or a mark. It means nothing for a free cluster, or for a file that is one run.",
            )
        };
        let (value, target) = match table::meaning(raw, clusters) {
            _ if cluster < FIRST_CLUSTER => (format!("{raw:#x}"), None),
            Next::Unit(next) => (next.to_string(), Some(Target::Offset(entry(next).start))),
            Next::Free => ("0 (no link)".into(), None),
            Next::End => (format!("{raw:#x} (end of chain)"), None),
            Next::Bad => (format!("{raw:#x} (bad cluster)"), None),
            _ => (format!("{raw} (no such cluster)"), None),
        };
        let coding = Coding::number(Storage::Link { shift: 0, bits: 32 });
        let field = Field { name, help, span, value, target, coding };
        single(format!("entry {cluster} of {title}"), field, analysis.volume.owner_of(cluster))
            .in_table(TableEntry::Link(cluster))
    }

    fn in_bitmap(&self, analysis: &Analysis, offset: u64, position: u64) -> Option<Structure> {
        let clusters = bitmap::bits(self.geometry.clusters()).entries_in(Span::new(position, 1));
        if clusters.len == 0 {
            return None;
        }
        let span = Span::new(offset, 1);
        let byte = analysis.device.bytes(span)[0];
        let mut used = Vec::new();
        for cluster in
            clusters.units().filter(|cluster| byte >> (cluster - clusters.start) & 1 == 1)
        {
            Extent::unit(cluster).push_onto(&mut used);
        }
        let units = analysis.volume.units;
        let meaning =
            if used.is_empty() { "all free".into() } else { units.name(&used) + " in use" };
        let field = Field {
            name: "allocation bits",
            help: "One bit for each cluster, lowest first. Only the bitmap says what is free.",
            span,
            value: format!("{byte:#04x} ({meaning})"),
            target: Some(Target::Unit(clusters.start)),
            coding: Coding::number(Storage::Whole),
        };
        Some(
            single(
                format!("bitmap of {}", units.name(&[clusters])),
                field,
                Some(self.system.bitmap),
            )
            .in_table(TableEntry::Bits { noun: units.noun, first: clusters.start }),
        )
    }

    fn in_directory(
        &self,
        analysis: &Analysis,
        dir: NodeId,
        offset: u64,
        position: u64,
    ) -> Structure {
        let (index, base) = ((position / SLOT) as u32, offset - position % SLOT);
        let (slot, volume) = (slot_at(analysis, base), &analysis.volume);
        if all_zero(&slot) {
            let span = Span::new(base, SLOT);
            return Structure::plain(format!("unused slot {index}"), span).of(Some(dir));
        }
        let (what, layout) = entry_layout(&slot);
        let state = if set::is_in_use(&slot) { "" } else { "deleted " };
        let name = format!("{state}{what} in slot {index}");
        let has_slot =
            |&id: &NodeId| Extent::new(volume[id].slot, volume[id].number).contains(index);
        let child = volume.children(dir).iter().copied().find(has_slot);
        Structure::decode(name, &layout, analysis.device.as_ref(), base).of(child.or(Some(dir)))
    }

    fn in_heap(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let volume = &analysis.volume;
        let cluster = volume.units.at(offset)?;
        let is_deleted_holder = |&id: &NodeId| {
            volume[id].flags.has(Flags::DELETED)
                && volume[id].is_dir()
                && volume.extents(id).iter().any(|run| run.contains(cluster))
        };
        let owner = match volume.owner_of(cluster) {
            None if analysis.options.deleted => volume.ids().find(is_deleted_holder)?,
            owner => owner?,
        };
        let position = volume.position_in(owner, offset)?;
        if owner == self.system.bitmap {
            return self.in_bitmap(analysis, offset, position);
        }
        volume[owner].is_dir().then(|| self.in_directory(analysis, owner, offset, position))
    }

    /// Where each entry of a node's set lies. A set may continue in another cluster.
    fn entry_offsets(&self, analysis: &Analysis, node: NodeId) -> Vec<u64> {
        let volume = &analysis.volume;
        let is_in_root = node == self.system.bitmap || node == self.system.upcase;
        let dir = if is_in_root { NodeId::ROOT } else { volume[node].parent() };
        if dir == NodeId::NONE {
            return Vec::new();
        }
        let slots = Extent::new(volume[node].slot, volume[node].number).units();
        slots.map_while(|slot| volume.offset_in(dir, u64::from(slot) * SLOT)).collect()
    }
}

fn word_at(analysis: &Analysis, offset: u64) -> u32 {
    let mut word = [0; 4];
    analysis.device.read(offset, &mut word);
    u32::from_le_bytes(word)
}

impl Driver for Exfat {
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        if offset < self.geometry.boot_region(1).end() {
            return Some(self.in_boot_region(analysis, offset));
        }
        match (0..self.geometry.fats).find(|&copy| self.geometry.fat(copy).contains(offset)) {
            Some(copy) => Some(self.in_table(analysis, copy, offset)),
            None => self.in_heap(analysis, offset),
        }
    }

    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span> {
        let offsets = self.entry_offsets(analysis, node);
        let start = *offsets.first()?;
        let adjacent = (0..).zip(&offsets).take_while(|&(n, &at)| at == start + n * SLOT).count();
        Some(Span::new(start, adjacent as u64 * SLOT))
    }

    fn entry(&self, analysis: &Analysis, node: NodeId) -> Option<Structure> {
        let offsets = self.entry_offsets(analysis, node);
        let mut entries = offsets.iter().filter_map(|&at| self.in_heap(analysis, at));
        let mut set = entries.next()?;
        set.name = format!("entry set from slot {}", analysis.volume[node].slot);
        set.span = self.entry_span(analysis, node)?;
        set.fields.extend(entries.flat_map(|entry| entry.fields));
        Some(set)
    }

    fn times(&self, image: &dyn Device, volume: &Volume, node: NodeId) -> Times {
        let (dir, mut head) = (volume[node].parent(), Raw::default());
        if dir != NodeId::NONE {
            volume.read(image, dir, u64::from(volume[node].slot) * SLOT, &mut head);
        }
        set::times(&head)
    }

    fn resizer<'a>(&'a self, analysis: &'a Analysis) -> Result<Box<dyn Resizer + 'a>> {
        Ok(Box::new(ExfatResizer { analysis, geometry: self.geometry, system: &self.system }))
    }

    fn writer(&self, _analysis: &Analysis) -> Option<Box<dyn Writer>> {
        Some(Box::new(ExfatWriter::new(self.geometry, self.system.clone())))
    }

    fn why_read_only(&self) -> Option<Error> {
        (self.geometry.fats == 2).then(|| {
            Error::refused(
                "this is TexFAT, which can be checked and repaired but not edited; copy the files \
                 to a new volume",
            )
        })
    }

    fn table_entries(&self, unit: u32) -> Vec<u64> {
        vec![self.geometry.entries(Extent::unit(unit)).start]
    }

    fn update_checksums(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        offset: u64,
    ) -> Vec<&'static str> {
        self.update_sums(analysis, image, offset)
    }

    fn set_label(&self, analysis: &Analysis, image: &mut Overlay, label: &str) -> Result<()> {
        fields::write_label(analysis, image, label)
    }

    fn set_time(&self, entry: &mut [u8], kind: TimeKind, time: Time) -> bool {
        fields::set_time(entry, kind, time);
        true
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
