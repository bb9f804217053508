//! Writing a FAT volume in its new geometry.

use super::FatResizer;
use crate::device::{Clip, Overlay, Span, all_zero};
use crate::editor::resize::{ChainTable, NeededRun, NewGeometry, Outline, Renumbering};
use crate::format::fat::boot::code::{TABLE_AT, carry_message_over};
use crate::format::fat::boot::sector;
use crate::format::fat::create::empty_summary;
use crate::format::fat::directory::slot::{self, END, Slot};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, Width};
use crate::format::fat::layout::{
    BOOT_SIZE, DISK_MEDIA, USUAL_BACKUP, USUAL_SUMMARY, bpb, identity, identity_at, is_summary,
    summary,
};
use crate::model::{Extent, FieldDef, NodeId, Runs};

/// mformat and `mkfs.fat --mbr` put a partition in the boot sector that describes the volume itself.
const OWN_PARTITION_TYPE: FieldDef = FieldDef { at: 450, ..bpb::MEDIA };
const OWN_PARTITION_START: FieldDef = FieldDef { at: 454, ..bpb::TOTAL32 };
const OWN_PARTITION_LENGTH: FieldDef = FieldDef { at: 458, ..bpb::TOTAL32 };

pub struct NewFat<'a> {
    pub from: &'a FatResizer<'a>,
    pub new: Geometry,
}

impl NewFat<'_> {
    fn old(&self) -> Geometry {
        self.from.boot.geometry
    }

    fn becomes_fat32(&self) -> bool {
        self.new.is_fat32() && !self.old().is_fat32()
    }

    /// DOS takes a floppy's layout from a media byte other than F0, and not from the fields.
    fn media(&self) -> u8 {
        if self.from.boot.media() == 0xF0 { 0xF0 } else { DISK_MEDIA }
    }

    /// The boot sector with FAT32's fields, and whether it still has the code that it had.
    fn widened_sector(&self) -> (Vec<u8>, bool) {
        let (old, mut new) = (&self.from.sector, sector::new(&self.new, self.media()));
        for field in [bpb::OEM, bpb::PER_TRACK, bpb::HEADS, bpb::HIDDEN] {
            field.set_bytes(&mut new, field.slice(old));
        }
        if let Some(fields) = self.from.boot.identity() {
            let place = &mut new[identity_at(true)..];
            for field in [identity::DRIVE, identity::STATE, identity::SERIAL] {
                field.set_bytes(place, field.slice(fields));
            }
            identity::NAME.set_bytes(place, self.from.boot.label().unwrap_or(sector::NO_LABEL));
        }
        if self.has_own_partition(old) {
            new[TABLE_AT..].copy_from_slice(&old[TABLE_AT..]);
        }
        let code = &old[identity_at(false) + identity::SIZE..TABLE_AT];
        let is_ours = code.starts_with(&new[identity_at(true) + identity::SIZE..TABLE_AT]);
        let is_kept = carry_message_over(old, &mut new) || is_ours || all_zero(code);
        (new, is_kept)
    }

    fn has_own_partition(&self, boot: &[u8]) -> bool {
        OWN_PARTITION_START.get(boot) == 0 && OWN_PARTITION_LENGTH.get32(boot) == self.old().total
    }

    /// Puts the new geometry into the boot sector, or into its backup.
    fn describe(&self, boot: &mut [u8], geometry: &Geometry) {
        let (is_fat32, width) = (geometry.is_fat32(), geometry.width());
        if bpb::TOTAL32.get32(boot) == self.old().total {
            bpb::TOTAL32.set(boot, 0u32);
        }
        geometry.write_to(boot);
        bpb::MEDIA.set(boot, self.media());
        let has_own_partition = self.has_own_partition(boot);
        if has_own_partition {
            OWN_PARTITION_LENGTH.set(boot, geometry.total);
        }
        if width == self.old().width() {
            return;
        }
        if has_own_partition {
            OWN_PARTITION_TYPE.set(boot, if is_fat32 { 0x0Cu8 } else { 0x0E });
        }
        let fields = sector::identity_of(boot, is_fat32);
        if fields.is_some_and(|fields| identity::TYPE.slice(fields).starts_with(b"FAT")) {
            let text = format!("{:8}", width.name().to_uppercase());
            identity::TYPE.set_bytes(&mut boot[identity_at(is_fat32)..], text.as_bytes());
        }
    }

    fn write_reserved_sectors(&self, image: &mut Overlay, numbers: &Renumbering) {
        let (boot, device) = (self.from.boot, self.from.analysis.device.as_ref());
        let root = numbers.first_unit(&self.from.analysis.volume, NodeId::ROOT);
        let geometry = Geometry { root, ..self.new };
        // Where each sector goes, and what it holds so far.
        let (mut sectors, mut summaries) = (Vec::new(), Vec::new());
        if self.becomes_fat32() {
            image.zero(Span::between(BOOT_SIZE as u64, geometry.fat(0).start));
            for number in [0, USUAL_BACKUP] {
                sectors.push((geometry.bytes(number), self.widened_sector().0));
                let empty = empty_summary(&geometry).to_vec();
                summaries.push((geometry.bytes(number + USUAL_SUMMARY), empty));
            }
        } else {
            image.zero(Span::between(self.old().fat(0).start, geometry.fat(0).start));
            for at in boot.sectors() {
                let found = sector::read(device, at);
                let is_sound = Geometry::stated(&found) == self.old();
                sectors.push((at, if is_sound { found } else { self.from.sector.clone() }));
                let place = boot.summary().map(|span| at + span.start);
                let place = place.filter(|&place| place < self.old().fat(0).start);
                summaries.extend(place.map(|place| (place, sector::read(device, place))));
            }
        }
        for (at, mut bytes) in sectors {
            self.describe(&mut bytes, &geometry);
            image.write(at, &bytes);
        }
        for (at, mut bytes) in summaries.into_iter().filter(|(_, bytes)| is_summary(bytes)) {
            summary::FREE.set(&mut bytes, numbers.free.total());
            let next = numbers.free.first().map_or(FIRST_CLUSTER, |run| run.start);
            summary::NEXT.set(&mut bytes, next);
            image.write(at, &bytes);
        }
    }

    /// Entries 0 and 1. The marks of an unclean unmount and of an I/O error stay as they are.
    fn reserved_entries(&self) -> [u32; 2] {
        let (old, width) = (self.old(), self.new.width());
        let head = old.entries(self.from.boot.copies()[0], Extent::new(0, FIRST_CLUSTER));
        let was = old.width().get(&self.from.analysis.device.bytes(head), 1);
        let mut state = width.mask();
        for (old_bit, new_bit) in old.width().state_bits().into_iter().zip(width.state_bits()) {
            if was & old_bit != old_bit {
                state &= !new_bit;
            }
        }
        [width.mask() & !0xFF | u32::from(self.media()), state]
    }

    fn write_fats(&self, image: &mut Overlay, numbers: &Renumbering) {
        let width = self.new.width();
        let table = ChainTable::new(&self.from.analysis.volume, numbers, |_| true);
        let end = table.end().max(FIRST_CLUSTER);
        let words = table.encoded(end, [0; 4], move |run, cluster| {
            let next = run.next_of(cluster).unwrap_or(width.mask());
            if run.is_bad() { width.mask() - 8 } else { next }.to_le_bytes()
        });
        // FAT32's entries are the words as they are. The others are few enough to pack here.
        let packed_count = if width == Width::Fat32 { FIRST_CLUSTER } else { end };
        let mut packed = vec![0; width.span(Extent::new(0, packed_count)).len as usize];
        let values = words.bytes(Span::new(0, 4 * u64::from(packed_count)));
        let links = values.as_chunks().0.iter().skip(2).map(|&word| u32::from_le_bytes(word));
        for (index, value) in (0..).zip(self.reserved_entries().into_iter().chain(links)) {
            width.set(&mut packed, index, value);
        }
        for fat in (0..self.new.fats).map(|copy| self.new.fat(copy)) {
            image.zero(fat);
            if width == Width::Fat32 {
                image.paste(fat.start, Clip::of(&words, Span::new(0, words.len())));
            }
            image.write(fat.start, &packed);
        }
    }

    /// The root of FAT12 and FAT16 follows the tables, and on FAT32 it becomes a chain.
    fn write_fixed_root(&mut self, image: &mut Overlay, numbers: &Renumbering) {
        let mut slots = self.from.analysis.device.bytes(self.old().fixed_root());
        self.renumber(&mut slots, numbers);
        let place = match numbers.chain(&self.from.analysis.volume, NodeId::ROOT).first() {
            Some(&run) => numbers.new.span(run),
            None => Span::between(self.new.fixed_root().start, self.new.data_start()),
        };
        image.zero(place);
        image.write(place.start, &slots);
    }
}

impl NewGeometry for NewFat<'_> {
    fn outline(&self) -> Outline {
        let (old, units) = (self.old(), self.new.units());
        let (node, start) = (NodeId::ROOT, Some(FIRST_CLUSTER));
        let (mut needed_runs, mut notes) = (Vec::new(), Vec::new());
        if self.becomes_fat32() {
            let len = units.holding(old.fixed_root().len);
            needed_runs.push(NeededRun { node, len, start, is_new: true });
            if !self.widened_sector().1 {
                notes.push("its boot code starts no system, and is replaced to fit FAT32".into());
            }
        } else if old.root == start && units.origin != old.data_start() {
            // Some firmware takes it for granted that the root is at cluster 2.
            let len = self.from.analysis.volume.extents(node).total();
            needed_runs.push(NeededRun { node, len, start, is_new: false });
        }
        Outline {
            format: self.new.width().name(),
            len: self.new.length(),
            units,
            needed_runs,
            notes,
        }
    }

    fn renumber(&mut self, directory: &mut [u8], numbers: &Renumbering) {
        for raw in directory.as_chunks_mut().0.iter_mut().take_while(|raw| raw[0] != END) {
            let slot = Slot(raw);
            if slot.is_long() {
                continue;
            }
            let old = slot.first(self.old().is_fat32());
            let new = match slot.is_live() {
                true => numbers.unit(old),
                false => numbers.deleted_unit(old, slot.is_dir()),
            };
            slot::set_first(raw, new.unwrap_or(0), self.new.is_fat32());
        }
    }

    fn write_tables(&mut self, image: &mut Overlay, numbers: &Renumbering) {
        self.write_reserved_sectors(image, numbers);
        self.write_fats(image, numbers);
        if !self.old().is_fat32() {
            self.write_fixed_root(image, numbers);
        }
    }
}
