//! Naming the bytes of a FAT volume.

use super::boot::check::BootSector;
use super::directory::names;
use super::directory::slot::{DELETED, END, RawSlot, Slot, SlotClassifier};
use super::geometry::{FIRST_CLUSTER, SLOT};
use super::layout::{BOOT_SIZE, boot_layout, entry, long, summary};
use super::resize::FatResizer;
use super::write::FatWriter;
use crate::device::{Device, Overlay, Span, all_zero};
use crate::editor::Writer;
use crate::editor::resize::Resizer;
use crate::error::Result;
use crate::format::{Analysis, Driver, Scrambler};
use crate::model::{
    Coding, Extent, Field, NodeId, Storage, Structure, TableEntry, Target, Time, TimeKind, Times,
    Volume,
};
use crate::recover::chains::Next;

pub struct FatDriver {
    pub boot: BootSector,
    pub classifier: SlotClassifier,
}

pub fn slot_at(analysis: &Analysis, offset: u64) -> RawSlot {
    let mut slot = RawSlot::default();
    analysis.device.read(offset, &mut slot);
    slot
}

impl FatDriver {
    fn in_reserved_sectors(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let boot = || boot_layout(self.classifier.is_fat32);
        let sectors = [
            ("boot sector", Some(0), boot()),
            ("FSInfo", self.boot.summary().map(|span| span.start), summary::LAYOUT),
            ("backup boot sector", self.boot.backup().map(|span| span.start), boot()),
        ];
        sectors.into_iter().find_map(|(name, start, layout)| {
            let start =
                start.filter(|&start| Span::new(start, BOOT_SIZE as u64).contains(offset))?;
            Some(Structure::decode(name, &layout, analysis.device.as_ref(), start))
        })
    }

    fn in_table(&self, analysis: &Analysis, offset: u64) -> Structure {
        let (geometry, width) = (&self.boot.geometry, self.boot.geometry.width());
        let copy = ((offset - geometry.fat(0).start) / geometry.fat(0).len) as u32;
        let index = (offset - geometry.fat(copy).start) * 8 / width as u64;
        let end = geometry.clusters().end();
        let Some(cluster) = u32::try_from(index).ok().filter(|&cluster| cluster < end) else {
            let used = geometry.entries(copy, Extent::new(0, end));
            let slack = Span::between(used.end(), geometry.fat(copy).end());
            return Structure::plain(format!("slack of FAT {}", copy + 1), slack);
        };
        let pair = analysis.device.bytes(geometry.entries(copy, Extent::new(cluster & !1, 2)));
        let value = width.get(&pair, cluster & 1);
        let span = geometry.entries(copy, Extent::unit(cluster));
        let next = width
            .meaning(value)
            .unit()
            .filter(|&next| cluster >= FIRST_CLUSTER && geometry.clusters().contains(next));
        let (name, help) = match cluster {
            0 => ("media entry", "The media byte of the boot sector, with every other bit set."),
            1 => (
                "state entry",
                "An end mark. On FAT16 and FAT32 its top bit is cleared while the volume is mounted, and the next after an I/O error.",
            ),
            _ => (
                "next cluster",
                "The cluster that follows this one in its chain, or a mark: free, end of chain, or bad.",
            ),
        };
        let shown = match width.meaning(value) {
            _ if cluster < FIRST_CLUSTER => format!("{value:#x}"),
            _ if next.is_some() => value.to_string(),
            Next::Free => "0 (free)".into(),
            Next::End => format!("{value:#x} (end of chain)"),
            Next::Bad => format!("{value:#x} (bad cluster)"),
            _ => format!("{value} (no such cluster)"),
        };
        let target =
            next.map(|next| Target::Offset(geometry.entries(copy, Extent::unit(next)).start));
        let bits = width.mask().count_ones();
        let shift = if bits == 12 { cluster % 2 * 4 } else { 0 };
        let coding = Coding::number(Storage::Link { shift, bits });
        Structure {
            name: format!("entry {cluster} of FAT {}", copy + 1),
            span,
            fields: vec![Field { name, help, span, value: shown, target, coding }],
            node: analysis.volume.owner_of(cluster),
            entry: Some(TableEntry::Link(cluster)),
        }
    }

    /// The directory that has the byte at `offset`, and how far into it that is.
    pub(super) fn directory_at(&self, analysis: &Analysis, offset: u64) -> Option<(NodeId, u64)> {
        let (volume, root) = (&analysis.volume, self.boot.geometry.fixed_root());
        if root.contains(offset) {
            return Some((NodeId::ROOT, offset - root.start));
        }
        let unit = volume.units.at(offset)?;
        let deleted = || {
            let mut directories = volume.ids().filter(|&id| volume[id].is_dir());
            directories.find(|&id| volume.extents(id).iter().any(|run| run.contains(unit)))
        };
        let owner = volume.owner_of(unit).or_else(|| analysis.options.deleted.then(deleted)?);
        let dir = owner.filter(|&id| volume[id].is_dir())?;
        Some((dir, volume.position_in(dir, offset)?))
    }

    fn in_directory(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let (dir, position) = self.directory_at(analysis, offset)?;
        let (index, base) = ((position / SLOT) as u32, offset - position % SLOT);
        let raw = slot_at(analysis, base);
        let (slot, volume) = (Slot(&raw), &analysis.volume);
        if all_zero(&raw) {
            return Some(
                Structure::plain(format!("unused slot {index}"), Span::new(base, SLOT))
                    .of(Some(dir)),
            );
        }
        let state = match raw[0] {
            DELETED => "deleted ",
            END => "unused ",
            _ => "",
        };
        let (what, layout) = if slot.is_long() {
            ("long-name part", long::LAYOUT)
        } else if slot.is_label() {
            ("label", entry::LAYOUT)
        } else {
            ("entry", entry::LAYOUT)
        };
        let name = format!("{state}{what} in slot {index}");
        let mut structure = Structure::decode(name, &layout, analysis.device.as_ref(), base);
        if !slot.is_long()
            && let Some(field) = structure.field_mut(&entry::FIRST)
        {
            let first = slot.first(self.classifier.is_fat32);
            let geometry = &self.boot.geometry;
            let root =
                geometry.root.map_or(Target::Offset(geometry.fixed_root().start), Target::Unit);
            field.value = first.to_string();
            if self.classifier.is_fat32 {
                field.coding.storage = Storage::LowHalf(entry::FIRST_HIGH.span(base).start);
            }
            field.target =
                Some(if first == 0 && slot.is_dot() { root } else { Target::Unit(first) });
        }
        let has_slot = |&&id: &&NodeId| {
            id != NodeId::ORPHANS && (volume[id].number..=volume[id].slot).contains(&index)
        };
        Some(structure.of(Some(volume.children(dir).iter().find(has_slot).copied().unwrap_or(dir))))
    }
}

impl Driver for FatDriver {
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let geometry = &self.boot.geometry;
        match offset {
            _ if offset < geometry.fat(0).start => self.in_reserved_sectors(analysis, offset),
            _ if offset < geometry.fixed_root().start => Some(self.in_table(analysis, offset)),
            _ => self.in_directory(analysis, offset),
        }
    }

    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span> {
        Some(Span::new(self.boot.geometry.entry_at(&analysis.volume, node)?, SLOT))
    }

    fn times(&self, image: &dyn Device, volume: &Volume, node: NodeId) -> Times {
        let Some(at) = self.boot.geometry.entry_at(volume, node) else { return Times::default() };
        let mut slot = RawSlot::default();
        image.read(at, &mut slot);
        Slot(&slot).times()
    }

    fn short_name(&self, analysis: &Analysis, node: NodeId) -> Option<Vec<u8>> {
        let slot = slot_at(analysis, self.entry_span(analysis, node)?.start);
        Some(names::entry_name(&slot, self.classifier.codepage))
    }

    fn resizer<'a>(&'a self, analysis: &'a Analysis) -> Result<Box<dyn Resizer + 'a>> {
        Ok(Box::new(FatResizer::new(analysis, &self.boot)?))
    }

    fn writer(&self, analysis: &Analysis) -> Option<Box<dyn Writer>> {
        Some(Box::new(FatWriter::new(&self.boot, self.classifier.codepage, analysis.options.dffs)))
    }

    fn table_entries(&self, unit: u32) -> Vec<u64> {
        let place = |copy| self.boot.geometry.entries(copy, Extent::unit(unit)).start;
        // The first byte of an odd 12-bit entry is named as the entry before it.
        let is_shared = self.boot.geometry.width().mask() == 0xFFF && unit % 2 == 1;
        self.boot.copies().into_iter().map(|copy| place(copy) + u64::from(is_shared)).collect()
    }

    fn update_checksums(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        offset: u64,
    ) -> Vec<&'static str> {
        Vec::from_iter(
            self.update_long_name(analysis, image, offset).then_some("long name checksum"),
        )
    }

    fn set_label(&self, analysis: &Analysis, image: &mut Overlay, label: &str) -> Result<()> {
        self.write_label(analysis, image, label)
    }

    fn set_time(&self, entry: &mut [u8], kind: TimeKind, time: Time) -> bool {
        super::set::set_time(entry, kind, time);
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
