//! Which bytes of a FAT volume are metadata, and where the names are among them.

use super::describe::FatDriver;
use super::directory::names::{self, ShortName};
use super::directory::slot::{DELETED, LAST_PART, RawSlot, Slot};
use super::geometry::{Geometry, SLOT, Width};
use super::layout::{BOOT_MARK, BOOT_SIZE, bpb, identity, identity_at, is_summary, long};
use crate::device::{Device, Overlay, Span, all_zero};
use crate::format::sift::{directories, entry_spans, filled_parts, rewrite, sift};
use crate::format::{Analysis, Scrambler};
use crate::model::Extent;
use crate::recover::destroyed::{SECTOR, is_erased};

impl FatDriver {
    pub(super) fn structures(&self, analysis: &Analysis) -> Vec<Span> {
        let (device, geometry) = (analysis.device.as_ref(), &self.boot.geometry);
        let headers = self.boot.sectors().chain(self.boot.summary().map(|span| span.start));
        let headers = headers.map(|at| Span::new(at, BOOT_SIZE as u64));
        let mut kept = sift(device, headers, BOOT_SIZE as u64, |sector| {
            bpb::MARK.get(sector) == BOOT_MARK
                || is_summary(sector)
                || Geometry::stated(sector).is_valid()
        });
        kept.extend(self.table_sectors(device));
        let slots =
            directories(analysis).flat_map(|dir| geometry.slot_spans(&analysis.volume, dir));
        kept.extend(sift(device, slots, SLOT, |slot| {
            all_zero(&slot[1..])
                || slot.first_chunk().is_some_and(|slot| self.classifier.is_convincing(Slot(slot)))
        }));
        kept.extend(entry_spans(analysis));
        kept
    }

    /// A sector that is quite unlike the same one of the next FAT, and unlike a table, may hold anything.
    fn table_sectors(&self, device: &dyn Device) -> Vec<Span> {
        let geometry = &self.boot.geometry;
        let table = |copy| geometry.entries(copy, Extent::new(0, geometry.clusters().end()));
        // Neighbouring entries mostly share their high bytes.
        let period =
            if geometry.width() == Width::Fat12 { 3 } else { geometry.width() as usize / 8 };
        let is_like_table = |own: &[u8]| {
            4 * own.iter().zip(own.iter().skip(period)).filter(|(a, b)| a == b).count() > own.len()
        };
        let agrees = |own: &[u8], other: &[u8]| {
            own == other
                || is_like_table(own)
                || 4 * own.iter().zip(other).filter(|(a, b)| a != b).count() < SECTOR as usize
        };
        let mut kept = Vec::new();
        for copy in 0..geometry.fats {
            for part in filled_parts(device, table(copy), SECTOR) {
                let within = Span::new(part.start - table(copy).start, part.len);
                let next = table((copy + 1) % geometry.fats);
                let (own, other) = (device.bytes(part), device.bytes(within.shifted(next.start)));
                let pairs = own.chunks(SECTOR as usize).zip(other.chunks(SECTOR as usize));
                let sectors =
                    part.chunks(SECTOR).zip(pairs).filter(|(_, (own, other))| agrees(own, other));
                kept.extend(Span::merged(sectors.map(|(span, _)| span).collect()));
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
        for span in Span::merged(others.iter().map(|span| span.aligned(SECTOR)).collect()) {
            rewrite(image, &[span], |bytes| {
                if self.classifier.holds_entries(bytes) {
                    scramble_slots(bytes.as_chunks_mut().0, scrambler);
                }
            });
        }
        for dir in directories(analysis) {
            let spans = self.boot.geometry.slot_spans(&analysis.volume, dir);
            rewrite(image, &spans, |bytes| scramble_slots(bytes.as_chunks_mut().0, scrambler));
        }
        for sector in self.boot.sectors() {
            let fields = Span::new(
                sector + identity_at(self.classifier.is_fat32) as u64,
                identity::SIZE as u64,
            );
            rewrite(image, &[fields], |fields| {
                if let Some(label) = fields[identity::NAME.at..].first_chunk_mut() {
                    scramble_short(label, scrambler);
                }
            });
        }
    }
}

fn scramble_short(name: &mut ShortName, scrambler: &Scrambler) {
    if name == b"NO NAME    " {
        return;
    }
    // With the dot, it becomes what the same name in a long entry does.
    let mut dotted = [&name[..8], b".", &name[8..]].concat();
    scrambler.eight_bit(&mut dotted);
    dotted.remove(8);
    // What was the second byte of a double-byte character may now stand alone.
    for at in 1..name.len() {
        if !name[at - 1].is_ascii() && b"\\|".contains(&name[at]) {
            dotted[at] = b'_';
        }
    }
    name.copy_from_slice(&dotted);
}

/// Also a part whose attributes are damaged: no short name has a NUL after each letter.
fn is_part(slot: &RawSlot) -> bool {
    let is_wide_text = slot[1..9].chunks(2).all(|unit| unit[0] != 0 && unit[1] == 0);
    Slot(slot).is_long() || is_wide_text
}

fn scramble_slots(slots: &mut [RawSlot], scrambler: &Scrambler) {
    let mut start = 0;
    while start < slots.len() {
        let sum = slots[start][long::CHECKSUM.at];
        let is_first = |slot: &RawSlot| slot[0] != DELETED && slot[0] & LAST_PART != 0;
        let continues = |(index, slot): &(usize, &RawSlot)| {
            is_part(slot) && (*index == 0 || !is_first(slot) && slot[long::CHECKSUM.at] == sum)
        };
        let count = slots[start..].iter().enumerate().take_while(continues).count();
        let (parts, rest) = slots[start..].split_at_mut(count);
        let texts = parts.iter_mut().rev().map(|part| &mut part[..]);
        scrambler.utf16_fields(texts, &[long::TEXT1, long::TEXT2, long::TEXT3]);
        start += count;
        if let Some(entry) = rest.first_mut().filter(|slot| !is_part(slot)) {
            if !all_zero(entry) && !is_erased(entry) {
                scramble_entry(entry, parts, scrambler);
            }
            start += 1;
        }
    }
}

/// The checksum in `parts` stays as right, or as wrong, as it was.
fn scramble_entry(entry: &mut RawSlot, parts: &mut [RawSlot], scrambler: &Scrambler) {
    let (mut name, is_live) = (*Slot(entry).name(), Slot(entry).is_live());
    // Deleting took the first byte, but only one value of it gives the checksum.
    if let Some(part) = parts.last().filter(|_| !is_live) {
        let with = |first: u8| std::array::from_fn(|at| if at == 0 { first } else { name[at] });
        let fits = |name: &ShortName| names::checksum(name) == part[long::CHECKSUM.at];
        name = (0..=u8::MAX).map(with).find(fits).unwrap_or(name);
    }
    let old_sum = names::checksum(&name);
    scramble_short(&mut name, scrambler);
    for part in parts {
        part[long::CHECKSUM.at] ^= old_sum ^ names::checksum(&name);
    }
    let from = usize::from(!is_live);
    entry[from..name.len()].copy_from_slice(&name[from..]);
}
