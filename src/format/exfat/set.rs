//! Entry sets: a primary entry and its secondaries, under one checksum.

use jiff::SignedDuration;
use jiff::tz::Offset;

use super::layout::{
    DIRECTORY, MAY_ALLOCATE, NO_FAT_CHAIN, UNITS_PER_SLOT, ZONE_KNOWN, file, kind, name, primary,
    secondary, stream, sum16, zone_minutes,
};
use crate::device::all_zero;
use crate::model::{CaseTable, FieldDef, Time, Times};
use crate::text;

pub type Raw = [u8; 32];

/// A file entry, a stream entry and one name entry.
pub const MIN_FILE_SET: usize = 3;
/// A primary and the 255 secondaries that its count can state.
pub const MAX_SET: usize = 256;

/// A slot that holds nothing and does not end the directory.
pub const UNUSED: Raw = {
    let mut slot = [0; 32];
    slot[0] = kind::FILE & !kind::IN_USE;
    slot
};

pub fn is_in_use(slot: &Raw) -> bool {
    slot[0] & kind::IN_USE != 0
}

pub fn is_secondary(slot: &Raw) -> bool {
    slot[0] >= kind::IN_USE | kind::SECONDARY
}

pub fn is_benign(slot: &Raw) -> bool {
    slot[0] & kind::BENIGN != 0
}

/// Whether an entry is critical, and of a type that revision 1 does not have.
pub fn is_unknown(slot: &Raw) -> bool {
    !is_benign(slot) && !has_known_type(slot)
}

/// Whether the reserved bits of a stream entry are zeros, which random bytes rarely are.
pub fn is_plausible_stream(slot: &Raw) -> bool {
    slot[stream::FLAGS.at] <= 3 && slot[2] == 0 && all_zero(&slot[16..20])
}

/// What an entry says about its clusters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Allocation {
    pub first: u32,
    pub size: u64,
    /// One run, whose FAT entries mean nothing.
    pub is_contiguous: bool,
}

impl Allocation {
    pub const NONE: Self = Self { first: 0, size: 0, is_contiguous: false };

    /// A chain whose length no entry gives, such as the root's.
    pub fn chain_from(first: u32) -> Self {
        Self { first, ..Self::NONE }
    }

    fn flags_field(slot: &Raw) -> FieldDef {
        if slot[0] & kind::SECONDARY == 0 { primary::FLAGS } else { secondary::FLAGS }
    }

    /// For a benign entry, which has clusters only if its flags say so.
    pub fn of_benign(slot: &Raw) -> Option<Self> {
        let flags = slot[Self::flags_field(slot).at];
        (flags & MAY_ALLOCATE != 0).then(|| Self::read(slot, flags))
    }

    #[inline]
    fn read(slot: &Raw, flags: u8) -> Self {
        Self {
            first: stream::FIRST.get32(slot),
            size: stream::LENGTH.get(slot),
            is_contiguous: flags & NO_FAT_CHAIN != 0,
        }
    }

    pub fn write(self, slot: &mut Raw) {
        let flags = &mut slot[Self::flags_field(slot).at];
        let chain = if self.is_contiguous { NO_FAT_CHAIN } else { 0 };
        *flags = *flags & !NO_FAT_CHAIN | MAY_ALLOCATE | chain;
        stream::FIRST.set(slot, self.first);
        stream::LENGTH.set(slot, self.size);
    }
}

/// The slots of a set. Those of a file or directory are at least two.
#[derive(Clone, Copy)]
pub struct Set<'a>(pub &'a [Raw]);

impl<'a> Set<'a> {
    /// The set that starts `slots`, if all its entries are there, in use, and have its checksum.
    #[inline]
    pub fn valid(slots: &'a [Raw]) -> Option<Self> {
        let head = slots.first()?;
        let set = Self(slots.get(..=usize::from(head[file::SECONDARIES.at]))?);
        let is_whole =
            is_in_use(head) && !is_secondary(head) && set.0[1..].iter().all(is_secondary);
        (is_whole && set.has_checksum()).then_some(set)
    }

    /// The valid set of a file or directory that starts `slots`, with its entries in order.
    #[inline]
    pub fn valid_file(slots: &'a [Raw]) -> Option<Self> {
        if slots.first()?[0] != kind::FILE {
            return None;
        }
        Self::valid(slots).filter(|set| set.is_in_order())
    }

    #[inline]
    pub fn is_in_order(self) -> bool {
        let [head, second, rest @ ..] = self.0 else { return false };
        let Some((names, extras)) = rest.split_at_checked(self.name_slots()) else { return false };
        (head[0], second[0]) == (kind::FILE, kind::STREAM)
            && !names.is_empty()
            && names.iter().all(|slot| slot[0] == kind::NAME)
            && extras.iter().all(|slot| is_secondary(slot) && (is_benign(slot) || is_unknown(slot)))
    }

    #[inline]
    pub fn checksum(self) -> u16 {
        let bytes = self.0.as_flattened();
        sum16(sum16(0, &bytes[..file::CHECKSUM.at]), &bytes[file::ATTRIBUTES.at..])
    }

    #[inline]
    pub fn has_checksum(self) -> bool {
        file::CHECKSUM.get(&self.0[0]) == u64::from(self.checksum())
    }

    pub fn is_dir(self) -> bool {
        self.0[0][file::ATTRIBUTES.at] & DIRECTORY != 0
    }

    #[inline]
    pub fn allocation(self) -> Allocation {
        Allocation::read(&self.0[1], self.0[1][stream::FLAGS.at])
    }

    pub fn valid_length(self) -> u64 {
        stream::VALID.get(&self.0[1])
    }

    pub fn name_length(self) -> usize {
        self.0[1][stream::NAME_LENGTH.at].into()
    }

    pub fn name_slots(self) -> usize {
        self.name_length().div_ceil(UNITS_PER_SLOT)
    }

    pub fn stated_hash(self) -> u16 {
        stream::HASH.get(&self.0[1]) as u16
    }

    /// As much of the name as the set has space for.
    pub fn name_units(self) -> Vec<u16> {
        let units = self.0[2..].iter().flat_map(|slot| name::TEXT.utf16(slot));
        units.take(self.name_length()).collect()
    }

    pub fn name(self) -> Vec<u8> {
        let mut name = Vec::new();
        text::push_utf16(&mut name, &self.name_units());
        name
    }

    /// The entries after the name.
    pub fn extras(self) -> &'a [Raw] {
        self.0.get(2 + self.name_slots()..).unwrap_or_default()
    }
}

/// How many sets [`valid_files`] sums at once.
pub const LANES: usize = 4;

/// The length of the [`LANES`] sets that start `slots`, if they all have that length and are valid
/// file sets. Each step of a sum waits for the one before, so several take little longer than one.
#[inline]
pub fn valid_files(slots: &[Raw]) -> Option<usize> {
    let len = 1 + usize::from(slots.first()?[file::SECONDARIES.at]);
    let all = slots.get(..LANES * len)?;
    let sets: [Set; LANES] = std::array::from_fn(|lane| Set(&all[lane * len..][..len]));
    if !sets.iter().all(|set| set.0[0][..2] == slots[0][..2] && set.is_in_order()) {
        return None;
    }
    let mut sums = [sum16(0, &slots[0][..file::CHECKSUM.at]); LANES];
    let mut add = |index: usize, skipped: usize| {
        let entries = sets.map(|set| &set.0[index]);
        for at in skipped..size_of::<Raw>() {
            for (sum, entry) in sums.iter_mut().zip(entries) {
                *sum = sum.rotate_right(1).wrapping_add(entry[at].into());
            }
        }
    };
    add(0, file::ATTRIBUTES.at);
    for index in 1..len {
        add(index, 0);
    }
    (sums == sets.map(|set| file::CHECKSUM.get(&set.0[0]) as u16)).then_some(len)
}

pub fn update_checksum(set: &mut [Raw]) {
    let sum = Set(set).checksum();
    file::CHECKSUM.set(&mut set[0], sum);
}

/// Changes a set and keeps its checksum as right, or as wrong, as it was. Recalculating it
/// would hide damage that the user chose to leave.
pub fn edit(set: &mut Vec<Raw>, edit: impl FnOnce(&mut Vec<Raw>)) {
    let error = file::CHECKSUM.get(&set[0]) as u16 ^ Set(set).checksum();
    edit(set);
    let sum = Set(set).checksum() ^ error;
    file::CHECKSUM.set(&mut set[0], sum);
}

/// The deleted set that starts `slots`, as it was while in use.
pub fn undeleted(slots: &[Raw]) -> Option<Vec<Raw>> {
    let head = slots.first().filter(|head| head[0] == UNUSED[0])?;
    let deleted = slots.get(..=usize::from(head[file::SECONDARIES.at]))?;
    let mut set = deleted.to_vec();
    for slot in &mut set {
        slot[0] |= kind::IN_USE;
    }
    // Most drivers leave the checksum of the set in use; some recalculate it.
    let has_checksum = || Set(&set).has_checksum() || Set(deleted).has_checksum();
    (Set(&set).is_in_order() && has_checksum()).then_some(set)
}

pub fn name_hash(units: &[u16], case: &CaseTable) -> u16 {
    units.iter().fold(0, |hash, &unit| sum16(hash, &case.upper(unit).to_le_bytes()))
}

#[inline]
pub fn is_forbidden(unit: u16) -> bool {
    const FORBIDDEN: [bool; 256] = {
        let mut table = [false; 256];
        let mut byte = 0;
        while byte < 128 {
            table[byte as usize] = matches!(
                byte,
                ..b' ' | b'"' | b'*' | b'/' | b':' | b'<' | b'>' | b'?' | b'\\' | b'|'
            );
            byte += 1;
        }
        table
    };
    FORBIDDEN[usize::from(unit.min(255))]
}

/// A valid file set with this name. `head` is its file entry and its stream entry.
pub fn compose(head: [Raw; 2], units: &[u16], extras: &[Raw], case: &CaseTable) -> Vec<Raw> {
    let mut set = head.to_vec();
    (set[0][0], set[1][0]) = (kind::FILE, kind::STREAM);
    stream::NAME_LENGTH.set(&mut set[1], units.len() as u64);
    stream::HASH.set(&mut set[1], name_hash(units, case));
    for part in units.chunks(UNITS_PER_SLOT) {
        let bytes: Vec<u8> = part.iter().flat_map(|unit| unit.to_le_bytes()).collect();
        let mut slot = Raw::default();
        slot[0] = kind::NAME;
        name::TEXT.set_bytes(&mut slot, &bytes);
        set.push(slot);
    }
    set.extend(extras.iter().take(MAX_SET - set.len()));
    set[0][file::SECONDARIES.at] = (set.len() - 1) as u8;
    update_checksum(&mut set);
    set
}

/// Whether the first byte is one that drivers write, in use or deleted.
pub fn has_known_type(slot: &Raw) -> bool {
    use kind::*;
    let kind = slot[0] | IN_USE;
    let is_primary = matches!(kind, BITMAP | UPCASE | LABEL | FILE | GUID | PADDING);
    is_primary || matches!(kind, STREAM | NAME | VENDOR | VENDOR_ALLOCATION) || all_zero(slot)
}

/// Whether the slots of a sector are erased or overwritten. Of random first bytes, one in thirteen
/// is a known type.
pub fn is_noise(sector: &[Raw]) -> bool {
    2 * sector.iter().filter(|slot| !has_known_type(slot)).count() > sector.len()
}

/// Whether the slots hold nothing: they are zeros, padding, or the unused slots that a repair writes.
pub fn is_empty(slots: &[u8]) -> bool {
    let is_empty_slot = |slot: &Raw| {
        [kind::END, kind::PADDING, UNUSED[0]].contains(&slot[0]) && all_zero(&slot[1..])
    };
    slots.as_chunks().0.iter().all(is_empty_slot)
}

/// Whether a sector is part of a directory. Types alone would pass text, whose `@` and `A` are
/// those of deleted entries; so one entry must also have the zeros that its type demands.
pub fn holds_entries(sector: &[u8]) -> bool {
    let slots: &[Raw] = sector.as_chunks().0;
    let is_convincing = |slot: &Raw| match slot[0] | kind::IN_USE {
        kind::STREAM => is_plausible_stream(slot) && slot[stream::NAME_LENGTH.at] > 0,
        kind::NAME => slot[1] == 0 && slot[2..4] != [0, 0],
        kind::BITMAP => all_zero(&slot[2..20]) && !all_zero(&slot[20..]),
        _ => false,
    };
    // One damaged entry must not hide a directory.
    slots.iter().any(is_convincing)
        && slots.iter().filter(|slot| !has_known_type(slot)).count() <= 1
}

fn decode_time(stamp: u32, hundredths: u32, zone: u32) -> Option<Time> {
    let date = (stamp >> 16) as u16;
    let time = Time::from_clock_word(1980 + (date >> 9), date >> 5 & 15, date & 31, stamp as u16)?;
    let fine = SignedDuration::from_millis(10 * i64::from(hundredths.min(199)));
    let civil = time.civil().saturating_add(fine);
    let Some(minutes) = zone_minutes(zone as u8) else { return Some(Time::Civil(civil)) };
    Offset::from_seconds(minutes * 60).ok()?.to_timestamp(civil).ok().map(Time::Instant)
}

pub fn times(head: &Raw) -> Times {
    let get = |field: FieldDef| field.get32(head);
    Times {
        modified: decode_time(
            get(file::MODIFIED),
            get(file::MODIFIED_FINE),
            get(file::MODIFIED_ZONE),
        ),
        accessed: decode_time(get(file::ACCESSED), 0, get(file::ACCESSED_ZONE)),
        created: decode_time(get(file::CREATED), get(file::CREATED_FINE), get(file::CREATED_ZONE)),
    }
}

/// The time stamp, hundredths and zone for `time`. An instant is written in UTC, as Linux does.
fn encode_time(time: Time) -> (u32, u8, u8) {
    let (time, zone) = match time {
        Time::Civil(_) => (time, 0),
        Time::Instant(instant) | Time::Utc(instant) => (Time::Utc(instant), ZONE_KNOWN),
    };
    let [years, month, day, clock] = time.to_clock_word(1980).map(u32::from);
    let hundredths = time.civil().second() as u8 % 2 * 100 + time.hundredths();
    (years << 25 | month << 21 | day << 16 | clock, hundredths, zone)
}

pub fn set_modified(head: &mut Raw, time: Time) {
    let (stamp, hundredths, zone) = encode_time(time);
    file::MODIFIED.set(head, stamp);
    file::MODIFIED_FINE.set(head, hundredths);
    file::MODIFIED_ZONE.set(head, zone);
}

pub fn set_accessed(head: &mut Raw, time: Time) {
    let (stamp, _, zone) = encode_time(time);
    file::ACCESSED.set(head, stamp);
    file::ACCESSED_ZONE.set(head, zone);
}

/// A file entry made `now`, without its count and checksum.
pub fn fresh_head(attributes: u8, now: Time) -> Raw {
    let (stamp, hundredths, zone) = encode_time(now);
    let mut head = Raw::default();
    head[0] = kind::FILE;
    file::ATTRIBUTES.set(&mut head, attributes);
    file::CREATED.set(&mut head, stamp);
    file::CREATED_FINE.set(&mut head, hundredths);
    file::CREATED_ZONE.set(&mut head, zone);
    set_accessed(&mut head, now);
    set_modified(&mut head, now);
    head
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_keeps_its_hundredths_and_its_zone() {
        let time = Time::Instant(jiff::Timestamp::from_millisecond(1_700_000_001_370).unwrap());
        let mut head = fresh_head(0, time);
        assert_eq!((head[file::MODIFIED_FINE.at], times(&head).modified), (137, Some(time)));
        // Seven signed bits: -20 quarter hours.
        head[file::MODIFIED_ZONE.at] = 0xEC;
        assert_eq!(times(&head).modified.unwrap().unix(), 1_700_000_001 + 5 * 3600);
    }

    #[test]
    fn an_edit_leaves_a_wrong_checksum_wrong() {
        let mut set = compose(Default::default(), &[0x61], &[], &CaseTable(Vec::new()));
        edit(&mut set, |set| stream::FIRST.set(&mut set[1], 9u32));
        assert!(Set::valid_file(&set).is_some());
        set[0][9] ^= 1;
        edit(&mut set, |set| stream::FIRST.set(&mut set[1], 7u32));
        assert!(!Set(&set).has_checksum());
    }

    #[test]
    fn summing_side_by_side_misses_no_flipped_bit_that_one_sum_sees() {
        let set = |unit| compose(Default::default(), &[unit; 20], &[], &CaseTable(Vec::new()));
        let sets = [0x61, 0x62, 0x4E2D, 0x64].map(set).concat();
        assert_eq!(valid_files(&sets), Some(4));
        for bit in 0..8 * size_of_val(&sets[..]) {
            let mut flipped = sets.clone();
            flipped.as_flattened_mut()[bit / 8] ^= 1 << (bit % 8);
            let one_by_one = flipped.chunks(4).all(|set| Set::valid_file(set).is_some());
            assert_eq!(valid_files(&flipped).is_some(), one_by_one, "bit {bit}");
        }
    }

    #[test]
    fn text_is_no_directory() {
        assert!(!holds_entries(&[b'A'; 512]) && !holds_entries(&[0; 512]));
    }
}
