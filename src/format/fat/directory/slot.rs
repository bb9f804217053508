//! One 32-byte slot of a directory, and how far it can be believed.

use std::ops::Range;

use super::codepage::Codepage;
use super::names::{self, ShortName};
use crate::device::{all_zero, used_length};
use crate::format::fat::geometry::Geometry;
pub use crate::format::fat::layout::{DELETED, END, LAST_PART, RawSlot};
use crate::format::fat::layout::{DIRECTORY, LABEL, LONG_NAME, entry, long};
use crate::model::{FieldDef, Time, Times};
use crate::recover::destroyed::is_erased;
use crate::recover::directory::UnitContent;

pub const PER_SECTOR: usize = 16;
pub const MAX_PARTS: u8 = 20;
pub const DOTS: [&ShortName; 2] = [b".          ", b"..         "];

#[derive(Clone, Copy)]
pub struct Slot<'a>(pub &'a RawSlot);

pub fn slots(bytes: &[u8]) -> impl DoubleEndedIterator<Item = Slot<'_>> + ExactSizeIterator {
    bytes.as_chunks().0.iter().map(Slot)
}

impl<'a> Slot<'a> {
    pub fn is_live(self) -> bool {
        self.0[0] != END && self.0[0] != DELETED
    }

    pub fn attributes(self) -> u8 {
        self.0[entry::ATTRIBUTES.at]
    }

    pub fn is_long(self) -> bool {
        self.attributes() & 0x3F == LONG_NAME
    }

    pub fn is_name_part(self) -> bool {
        self.is_live() && self.is_long()
    }

    pub fn has_usual_case_flags(self) -> bool {
        self.0[entry::CASE.at] & !(names::LOWER_STEM | names::LOWER_EXTENSION) == 0
    }

    pub fn is_label(self) -> bool {
        self.attributes() & LABEL != 0
    }

    pub fn is_dir(self) -> bool {
        self.attributes() & DIRECTORY != 0
    }

    pub fn name(self) -> &'a ShortName {
        self.0.first_chunk().unwrap_or(DOTS[0])
    }

    pub fn is_dot(self) -> bool {
        self.0[0] == b'.' && DOTS.contains(&self.name())
    }

    pub fn size(self) -> u32 {
        entry::LENGTH.get32(self.0)
    }

    pub fn first(self, is_fat32: bool) -> u32 {
        let high = if is_fat32 { entry::FIRST_HIGH.get32(self.0) } else { 0 };
        high << 16 | entry::FIRST.get32(self.0)
    }

    fn time(self, date: &FieldDef, clock: u64) -> Option<Time> {
        let date = date.get(self.0) as u16;
        Time::from_clock_word(1980 + (date >> 9), date >> 5 & 15, date & 31, clock as u16)
    }

    pub fn modified(self) -> Option<Time> {
        self.time(&entry::DATE, entry::TIME.get(self.0))
    }

    pub fn times(self) -> Times {
        Times {
            modified: self.modified(),
            accessed: self.time(&entry::ACCESSED_DATE, 0),
            created: self.time(&entry::CREATED_DATE, entry::CREATED_TIME.get(self.0)),
        }
    }

    /// A date or time that does not exist. Zero means "not set".
    #[inline]
    pub fn impossible_time(self) -> Option<&'static FieldDef> {
        const DAYS: [u32; 16] = [0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 0, 0, 0];
        let is_date = |d: u32| d == 0 || (d & 31).wrapping_sub(1) < DAYS[(d >> 5 & 15) as usize];
        let is_time = |t: u32| t >> 11 < 24 && t >> 5 & 63 < 60 && t & 31 < 30;
        let fields = [
            (&entry::DATE, is_date(entry::DATE.get32(self.0))),
            (&entry::CREATED_DATE, is_date(entry::CREATED_DATE.get32(self.0))),
            (&entry::ACCESSED_DATE, is_date(entry::ACCESSED_DATE.get32(self.0))),
            (&entry::TIME, is_time(entry::TIME.get32(self.0))),
            (&entry::CREATED_TIME, is_time(entry::CREATED_TIME.get32(self.0))),
        ];
        fields.into_iter().find(|(_, exists)| !exists).map(|(field, _)| field)
    }
}

/// How many slots at the end of `parts` make one whole long name, and their checksum.
#[inline]
pub fn whole_name(parts: &[RawSlot]) -> Option<(usize, u8)> {
    let sum = parts.last()?[long::CHECKSUM.at];
    for (part, ordinal) in parts.iter().rev().zip(1..=MAX_PARTS) {
        if part[0] & !LAST_PART != ordinal || part[long::CHECKSUM.at] != sum {
            return None;
        }
        if part[0] & LAST_PART != 0 {
            return Some((ordinal.into(), sum));
        }
    }
    None
}

/// How many slots at the end of `parts` are the long name of `entry`.
pub fn own_parts(parts: &[RawSlot], entry: Slot) -> usize {
    match whole_name(parts) {
        Some((count, sum)) if sum == names::checksum(entry.name()) => count,
        _ => 0,
    }
}

/// Whether a long name continues from the `last` slot of one cluster in the `first` of another.
/// `None` if neither is in the middle of a name.
pub fn long_name_continues(last: Slot, first: Slot) -> Option<bool> {
    let lacks_start = first.is_name_part() && first.0[0] & LAST_PART == 0;
    if !last.is_name_part() {
        return lacks_start.then_some(false);
    }
    let own = (last.0[0] & !LAST_PART, last.0[long::CHECKSUM.at]);
    Some(if first.is_name_part() {
        lacks_start && own == (first.0[0] + 1, first.0[long::CHECKSUM.at])
    } else {
        own == (1, names::checksum(first.name()))
    })
}

/// The cluster that the `.` entry at the start of `bytes` names.
pub fn dot_cluster(bytes: &[u8], is_fat32: bool) -> Option<u32> {
    let dot = slots(bytes).next().filter(|slot| slot.name() == DOTS[0])?;
    Some(dot.first(is_fat32))
}

pub fn set_first(slot: &mut [u8], cluster: u32, is_fat32: bool) {
    entry::FIRST.set(slot, cluster);
    if is_fat32 {
        entry::FIRST_HIGH.set(slot, cluster >> 16);
    }
}

pub fn set_modified(slot: &mut [u8], time: Time) {
    let [years, month, day, clock] = time.to_clock_word(1980);
    entry::DATE.set(slot, years << 9 | month << 5 | day);
    entry::TIME.set(slot, clock);
}

pub fn set_accessed(slot: &mut [u8], time: Time) {
    let [years, month, day, _] = time.to_clock_word(1980);
    entry::ACCESSED_DATE.set(slot, years << 9 | month << 5 | day);
}

/// An entry with no name and no content, made `now`.
pub fn fresh(attributes: u8, now: Time) -> RawSlot {
    let mut slot = RawSlot::default();
    entry::ATTRIBUTES.set(&mut slot, attributes);
    set_modified(&mut slot, now);
    let (date, clock) = (entry::DATE.get(&slot), entry::TIME.get(&slot));
    entry::CREATED_DATE.set(&mut slot, date);
    entry::ACCESSED_DATE.set(&mut slot, date);
    entry::CREATED_TIME.set(&mut slot, clock);
    slot
}

/// Tells entries from other data.
#[derive(Clone, Copy)]
pub struct SlotClassifier {
    pub is_fat32: bool,
    pub codepage: Codepage,
    cluster_end: u32,
    capacity: u64,
}

impl SlotClassifier {
    /// One damaged field leaves an entry below this many doubts, and other data seldom is.
    const GARBAGE: u32 = 4;

    pub fn new(geometry: &Geometry, codepage: Codepage) -> Self {
        Self {
            is_fat32: geometry.is_fat32(),
            codepage,
            cluster_end: geometry.clusters().end(),
            capacity: geometry.bytes(geometry.total),
        }
    }

    /// For a volume of `capacity` bytes whose geometry is not yet known.
    pub fn lenient(capacity: u64) -> Self {
        Self { is_fat32: false, codepage: Codepage(437), cluster_end: u32::MAX, capacity }
    }

    /// Whether the numbers of an entry are possible, which is all that most entries are asked.
    #[inline]
    pub fn is_in_range(&self, slot: Slot) -> bool {
        slot.first(self.is_fat32) < self.cluster_end && u64::from(slot.size()) <= self.capacity
    }

    fn doubts(&self, slot: Slot) -> u32 {
        if slot.is_long() {
            let ordinal = slot.0[0] & !LAST_PART;
            let faults = [
                slot.0[0] != DELETED && !(1..=MAX_PARTS).contains(&ordinal),
                slot.attributes() != LONG_NAME,
                long::TYPE.get(slot.0) != 0,
                long::FIRST.get(slot.0) != 0,
            ];
            return 2 * faults.into_iter().map(u32::from).sum::<u32>();
        }
        let name = &slot.name()[..used_length(slot.name())];
        let faults = [
            !slot.is_dot() && names::short_fault(slot.name(), self.codepage).is_some(),
            name.iter().filter(|&&byte| byte < b' ').count() > 4,
            slot.attributes() & 0xC0 != 0,
            slot.first(self.is_fat32) >= self.cluster_end,
            u64::from(slot.size()) > self.capacity,
        ];
        2 * faults.into_iter().map(u32::from).sum::<u32>()
            + u32::from(slot.impossible_time().is_some())
    }

    pub fn is_garbage(&self, slot: Slot) -> bool {
        self.doubts(slot) >= Self::GARBAGE
    }

    /// Whether the name and two more fields are unlike what systems write. Any one of them may be
    /// an odd driver's, but nearly every slot of noise has them all.
    pub fn is_like_noise(&self, slot: Slot) -> bool {
        let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) && !byte.is_ascii_lowercase();
        let oddities = [
            slot.attributes() & (0xC0 | LABEL) != 0,
            !slot.has_usual_case_flags(),
            slot.impossible_time().is_some() || entry::CREATED_FINE.get(slot.0) > 199,
            slot.first(true) >= self.cluster_end,
            u64::from(slot.size()) > self.capacity,
        ];
        !slot.name().iter().all(is_plain) && oddities.iter().filter(|&&is_odd| is_odd).count() >= 2
    }

    /// Whether only a directory would hold this.
    pub fn is_convincing(&self, slot: Slot) -> bool {
        // Systems write short names in upper case.
        let is_like_text = !slot.is_long() && slot.name().iter().any(u8::is_ascii_lowercase);
        match self.doubts(slot) {
            _ if is_text(slot) => false,
            0 | 1 if !is_like_text => true,
            doubts => doubts < Self::GARBAGE && !slot.is_long() && slot.modified().is_some(),
        }
    }

    /// Whether slot `index` follows the last part of a long name with its checksum. Some drivers
    /// then fill the short name with bytes that no name may have.
    pub fn has_long_name(&self, slots: &[RawSlot], index: usize) -> bool {
        let Some(part) = index.checked_sub(1).map(|before| Slot(&slots[before])) else {
            return false;
        };
        part.is_long()
            && part.0[0] & !LAST_PART == 1
            && self.doubts(part) == 0
            && part.0[long::CHECKSUM.at] == names::checksum(Slot(&slots[index]).name())
    }

    /// Whether slot `index` is beyond doubt, even with other data beside it.
    pub fn is_flawless(&self, slots: &[RawSlot], index: usize) -> bool {
        let slot = Slot(&slots[index]);
        let is_dated = slot.is_long() || slot.modified().is_some();
        self.has_long_name(slots, index)
            || slot.0[0] != END && self.doubts(slot) == 0 && is_dated && self.is_convincing(slot)
    }

    /// The slots of `sector` that hold other data, if most do. Flawless entries at either end stay:
    /// some drivers write entries into a cluster without clearing it.
    pub fn junk_in(&self, slots: &[RawSlot], mut sector: Range<usize>) -> Option<Range<usize>> {
        /// Fewer bad slots than this may be separate faults.
        const MIN_JUNK: usize = 4;
        let (mut live, mut bad) = (0, 0);
        for index in sector.clone() {
            let slot = Slot(&slots[index]);
            let is_odd = slot.is_live()
                && !slot.is_long()
                && (!self.is_in_range(slot)
                    || slot.attributes() & 0xC0 != 0
                    || !slot.has_usual_case_flags());
            live += usize::from(slot.is_live());
            bad += usize::from(is_odd && (self.is_garbage(slot) || is_text(slot)));
        }
        while !sector.is_empty() && bad >= MIN_JUNK && self.is_flawless(slots, sector.start) {
            (sector.start, live) = (sector.start + 1, live.saturating_sub(1));
        }
        while !sector.is_empty() && bad >= MIN_JUNK && self.is_flawless(slots, sector.end - 1) {
            (sector.end, live) = (sector.end - 1, live.saturating_sub(1));
        }
        (bad >= MIN_JUNK && 2 * bad > live && !sector.is_empty()).then_some(sector)
    }

    /// A stricter test than [`Self::classify`], for a cluster that has no table entry. A search
    /// meets thousands of those, and tables of numbers in real files often pass the looser test.
    pub fn is_surely_directory(&self, bytes: &[u8]) -> bool {
        /// So many faultless entries in one sector are no accident, and outweigh one bad slot.
        const MANY: usize = 4;
        let (mut good_sectors, mut bad_sectors) = (0, 0);
        for (number, sector) in bytes.as_chunks().0.chunks(PER_SECTOR).enumerate() {
            let (mut good, mut bad) = (0, 0);
            for (index, slot) in sector.iter().map(Slot).enumerate() {
                let is_faultless = self.doubts(slot) == 0
                    && self.is_convincing(slot)
                    && slot.has_usual_case_flags();
                if !is_faultless && !self.has_long_name(sector, index) {
                    bad += usize::from(slot.0[0] != DELETED && !all_zero(slot.0));
                } else if !slot.is_long() {
                    good += usize::from(slot.modified().is_some() || slot.first(true) != 0);
                }
            }
            let is_good = good > MANY * bad;
            if is_good && (number == 0 || good >= MANY) {
                return true;
            }
            good_sectors += usize::from(is_good);
            bad_sectors += usize::from(!is_good && bad > 0);
        }
        good_sectors > 0 && good_sectors >= bad_sectors
    }

    pub fn holds_entries(&self, bytes: &[u8]) -> bool {
        self.classify(bytes) == UnitContent::Entries
    }

    /// One sector of entries is enough, since the others may have been overwritten. So is one
    /// flawless entry at the very start, since the rest may never have been cleared.
    pub fn classify(&self, bytes: &[u8]) -> UnitContent {
        let all: &[RawSlot] = bytes.as_chunks().0;
        let mut leading = (0..all.len()).take_while(|&index| self.is_flawless(all, index));
        if leading.any(|index| !Slot(&all[index]).is_long() && Slot(&all[index]).is_live()) {
            return UnitContent::Entries;
        }
        let mut content = UnitContent::Blank;
        for sector in all.chunks(PER_SECTOR) {
            if all_zero(sector.as_flattened()) || is_erased(sector.as_flattened()) {
                continue;
            }
            let (mut good, mut bad, mut stray) = (0, 0, 0);
            for (index, slot) in sector.iter().map(Slot).enumerate() {
                match slot.0[0] {
                    END => stray += usize::from(!all_zero(slot.0)),
                    DELETED => good += 1,
                    _ if self.is_convincing(slot) || self.has_long_name(sector, index) => good += 1,
                    _ => bad += 1,
                }
            }
            // In binary data, zero bytes are common and a slot passes now and then by chance.
            if good > 2 * bad + stray / 2 {
                return UnitContent::Entries;
            }
            if bad > 0 {
                content = UnitContent::Foreign;
            }
        }
        content
    }
}

/// A short text can pass every other test, but no entry has so many bytes without a zero.
fn is_text(slot: Slot) -> bool {
    used_length(slot.0) > 14 && crate::text::is_text(&slot.0[..used_length(slot.0)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_text_is_no_directory() {
        let content_kind =
            |start: &[u8]| SlotClassifier::lenient(1 << 20).classify(&[start, &[0; 480]].concat());
        assert_eq!(content_kind(b"8d1cf705 00000 birch inle"), UnitContent::Foreign);
        let mut slot = fresh(0x20, Time::now());
        entry::NAME.set_bytes(&mut slot, b"README  TXT");
        assert_eq!(content_kind(&slot), UnitContent::Entries);
    }
}
