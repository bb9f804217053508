//! Working out the name, start and size that a damaged entry set had, and how sure each is.
//!
//! Many changes make a 16-bit checksum match, so it only confirms a value that something else
//! suggests: an entry's position for its type, the valid length for the size, and the unclaimed
//! clusters for the start.
//!
//! For example, a set has a wrong checksum and says 3 clusters from 900 on, which are free. The run
//! 40-42 is unclaimed. With 40 written in, the checksum matches, so the start was 40.

use super::{ClusterMap, Heap};
use crate::check::Scan;
use crate::device::all_zero;
use crate::format::exfat::layout::{
    ARCHIVE, DIRECTORY, MAX_DIRECTORY, MAX_NAME, MAY_ALLOCATE, NO_FAT_CHAIN, UNITS_PER_SLOT, file,
    kind, name, stream,
};
use crate::format::exfat::set::{self, Allocation, MAX_SET, MIN_FILE_SET, Raw, Set};
use crate::model::{CaseTable, Code, Extent, FieldDef};

/// More suggested starts than this would make a chance match of the sum too likely: 1 in 1,000.
const MAX_STARTS: usize = 64;

/// Read-only, hidden, system, directory and archive.
const KNOWN_ATTRIBUTES: u64 = 0x37;

/// A set as it should be.
pub struct RepairedSet {
    /// Valid, and in order.
    pub set: Vec<Raw>,
    /// How many slots the damaged one has.
    pub len: usize,
    /// The critical entries of unknown types that it had, and `set` lacks.
    pub unknown: Vec<Raw>,
    /// `None` if nothing is wrong with it.
    pub fault: Option<SetFault>,
    /// Why the name may not be the one it had.
    pub name_doubt: Option<&'static str>,
    /// Why its start or size may not be the one it had.
    pub content_doubt: Option<&'static str>,
}

pub struct SetFault {
    pub code: Code,
    pub message: String,
    pub summary: &'static str,
}

fn fault(code: Code, message: impl Into<String>, summary: &'static str) -> Option<SetFault> {
    Some(SetFault { code, message: message.into(), summary })
}

/// How many slots at the start of `slots` belong together by their types.
fn length_by_types(slots: &[Raw]) -> usize {
    let continues = |slot: &&Raw| set::is_secondary(slot) && slot[0] != kind::STREAM;
    2 + slots[2..].iter().take_while(continues).count()
}

/// `slots` with the types and the count that their positions require.
fn with_right_types(slots: &[Raw]) -> Vec<Raw> {
    let mut set = slots.to_vec();
    (set[0][0], set[1][0]) = (kind::FILE, kind::STREAM);
    set[0][file::SECONDARIES.at] = (slots.len() - 1) as u8;
    for slot in set[2..].iter_mut().take(Set(slots).name_slots()) {
        slot[0] = kind::NAME;
    }
    set
}

/// The text of the name entries among `slots`, up to the first NUL.
fn text_of(slots: &[Raw]) -> Vec<u16> {
    let names = slots.iter().filter(|slot| slot[..2] == [kind::NAME, 0]);
    let units = names.flat_map(|slot| name::TEXT.utf16(slot));
    units.take_while(|&unit| unit != 0).take(MAX_NAME).collect()
}

/// What is wrong with the fields of a valid set, apart from its name and its clusters.
#[inline]
pub fn field_fault(heap: &Heap, set: Set) -> Option<&'static str> {
    let (size, valid) = (set.allocation().size, set.valid_length());
    if set.0[1][stream::FLAGS.at] & MAY_ALLOCATE == 0 && size > 0 {
        Some("has data, but lacks the AllocationPossible flag")
    } else if valid > size {
        Some("its valid data length is more than its size")
    } else if set.is_dir() && valid != size {
        Some("is a directory, but its valid data length is not its size")
    } else if set.is_dir() && size > MAX_DIRECTORY {
        Some("is a directory, but its size is over 256 MiB")
    } else if !set.extras().iter().all(|entry| heap.is_valid_extra(entry)) {
        Some("a vendor's entry for it points to clusters that do not exist")
    } else {
        None
    }
}

/// What is unusual about a valid set that drivers still read correctly.
#[inline]
pub fn quirk(heap: &Heap, set: Set) -> Option<&'static str> {
    let Allocation { first, size, is_contiguous } = set.allocation();
    if size == 0 && first == 0 && is_contiguous {
        Some("is empty, but has the NoFatChain flag")
    } else if set.0[1][stream::FLAGS.at] & MAY_ALLOCATE == 0 {
        Some("is empty, and lacks the AllocationPossible flag")
    } else if set.is_dir() && size % u64::from(heap.units.size) != 0 {
        Some("is a directory, but its size is not a whole number of clusters")
    } else {
        None
    }
}

/// What a damaged set is compared with.
pub struct SetRepairer<'a> {
    pub scan: &'a Scan<'a>,
    pub heap: &'a Heap<'a>,
    pub map: &'a ClusterMap<'a>,
    pub case: &'a CaseTable,
    /// The unclaimed clusters, in order.
    pub unclaimed: &'a [Extent],
}

impl SetRepairer<'_> {
    /// The set that starts `slots`, or `None` if they are no file's.
    pub fn repair(&self, slots: &[Raw]) -> Option<RepairedSet> {
        let slots = slots.get(..slots.len().min(MAX_SET)).filter(|slots| slots.len() >= 2)?;
        let stated = slots.get(..=usize::from(slots[0][file::SECONDARIES.at]));
        let as_written =
            stated.filter(|set| set.len() >= 2 && Set(set).has_checksum() && !all_zero(&set[0]));
        let confirmed = if as_written.is_none() { self.confirm(slots) } else { None };
        let is_verified = as_written.is_some() || confirmed.is_some();

        let mut best = slots.to_vec();
        let mut len = length_by_types(slots);
        if let Some((set, _)) = &confirmed {
            best[..set.len()].copy_from_slice(set);
            len = set.len();
        } else if let Some(set) = as_written.and_then(Set::valid_file) {
            len = set.0.len();
        }
        let hashed = self.name_by_hash(&best, &mut len);
        let has_right_types = best[1][0] == kind::STREAM && (best[0][0] == kind::FILE || len > 2);
        let mut head = [best[0], best[1]];
        // Random bytes sometimes have the right types, but not the right zeros or clusters too.
        let allocation = Set(&head).allocation();
        let is_real = is_verified
            || set::is_plausible_stream(&head[1])
            || allocation.size > 0 && self.map.fits(allocation);
        if hashed.is_none() && !(has_right_types && is_real) {
            return None;
        }
        let is_complete = stated.is_some_and(|set| Set(set).is_in_order());
        let content_doubt =
            if is_verified { None } else { self.check_unverified(&mut head, is_complete) };
        self.correct_fields(&mut head);
        let (units, name_doubt) = match hashed {
            Some(units) => (units, None),
            None => self.name_without_hash(&best[..len], is_verified),
        };
        let is_extra = |slot: &&Raw| {
            let is_meant = is_verified || set::has_known_type(slot);
            is_meant && set::is_secondary(slot) && self.heap.is_valid_extra(slot)
        };
        let name_end = (2 + units.len().div_ceil(UNITS_PER_SLOT)).min(len);
        let extras: Vec<Raw> = best[name_end..len].iter().filter(is_extra).copied().collect();
        let set = set::compose(head, &units, &extras, self.case);

        let written_extras = as_written.and_then(Set::valid_file).map_or(&[][..], Set::extras);
        let unknown: Vec<Raw> = written_extras.iter().copied().filter(set::is_unknown).collect();

        let fault = match (as_written, confirmed) {
            _ if !unknown.is_empty() => fault(
                Code::EntryUnknown,
                format!("has a critical entry of the unknown type {:#x}", unknown[0][0]),
                "remove that entry; the file keeps its name and content",
            ),
            (Some(written), _) => self.fault_as_written(Set(written)),
            (None, Some((_, field))) => fault(
                Code::ChecksumWrong,
                format!("the checksum shows that its {field} is wrong"),
                "write the value that matches the checksum",
            ),
            (None, None) if is_complete => fault(
                Code::ChecksumWrong,
                "its entry has a wrong checksum",
                if name_doubt.or(content_doubt).is_some() {
                    "keep the most likely values, and recalculate the checksum"
                } else {
                    "recalculate the checksum; the name and data look correct"
                },
            ),
            (None, None) => fault(
                Code::EntrySetBroken,
                "part of its entry is missing",
                "rebuild the entry from what is left",
            ),
        };
        Some(RepairedSet { set, len, unknown, fault, name_doubt, content_doubt })
    }

    /// What is wrong with a set that has its checksum, and so is as its driver wrote it.
    fn fault_as_written(&self, set: Set) -> Option<SetFault> {
        if !set.is_in_order() {
            let message = "the parts of its entry are out of order, or their count is wrong";
            return fault(Code::EntrySetBroken, message, "write them again in order");
        }
        if let Some(message) = field_fault(self.heap, set) {
            return fault(Code::FieldWrong, message, "correct it; no file changes");
        }
        if set::name_hash(&set.name_units(), self.case) != set.stated_hash() {
            let message = "its name hash is wrong, so it may not be found by name";
            return fault(Code::NameHashWrong, message, "recalculate the hash");
        }
        fault(Code::FieldUnusual, quirk(self.heap, set)?, "write the usual value; no file changes")
    }

    /// The set with one suggested change that makes the checksum match, and what was changed.
    fn confirm(&self, slots: &[Raw]) -> Option<(Vec<Raw>, &'static str)> {
        let stated = 1 + usize::from(slots[0][file::SECONDARIES.at]);
        let mut lengths = vec![stated, 2 + Set(slots).name_slots(), length_by_types(slots)];
        lengths.retain(|len| (MIN_FILE_SET..=slots.len()).contains(len));
        for &len in &lengths {
            let set = with_right_types(&slots[..len]);
            if Set(&set).has_checksum() {
                return Some((set, "type or count"));
            }
        }
        // One fault at a time: a field is tried only in a set whose types are right.
        let set = slots
            .get(..stated)
            .filter(|set| set.len() >= MIN_FILE_SET && set[1][0] == kind::STREAM)?;
        for (index, field, value) in self.suggestions(Set(set)) {
            let mut changed = set.to_vec();
            field.set(&mut changed[index], value);
            if self.may_try(set.len()) && Set(&changed).has_checksum() {
                return Some((changed, field.name));
            }
        }
        if let Some(size) = self.size_by_content(self.likeliest_allocation(Set(set))) {
            let mut changed = set.to_vec();
            stream::LENGTH.set(&mut changed[1], size);
            stream::VALID.set(&mut changed[1], size);
            if Set(&changed).has_checksum() {
                return Some((changed, "size"));
            }
        }
        self.confirm_name(set).map(|set| (set, "name"))
    }

    /// Where the content of a file ends, unless that is where its entry says. Two small errors can
    /// cancel out in the sum, so a length that the content confirms is never given up for it.
    fn size_by_content(&self, stated: Allocation) -> Option<u64> {
        if self.is_confirmed_by_content(stated) {
            return None;
        }
        let runs = match stated {
            Allocation { first, is_contiguous: true, .. } => vec![self.file_from(first)],
            Allocation { first, .. } => self.map.unclaimed_chain(first),
        };
        self.heap.ends(self.scan).content_length(&runs)
    }

    /// The unclaimed clusters from `first` on, as far as they seem to hold one file.
    fn file_from(&self, first: u32) -> Extent {
        self.heap.ends(self.scan).first_file_in(self.map.unclaimed_from(first, u32::MAX), true).0
    }

    fn is_confirmed_by_content(&self, allocation: Allocation) -> bool {
        self.map.fits(allocation) && self.heap.ends_as_stated(self.scan, allocation) == Some(true)
    }

    fn may_try(&self, slots: usize) -> bool {
        self.heap.checksum_budget.spend(32 * slots as u64)
    }

    /// The clusters and size that fit best, given that either length or the NoFatChain flag may be wrong.
    fn likeliest_allocation(&self, set: Set) -> Allocation {
        let stated = set.allocation();
        let as_flagged =
            [set.valid_length(), stated.size].map(|size| Allocation { size, ..stated });
        let flipped = as_flagged.map(|one| Allocation { is_contiguous: !one.is_contiguous, ..one });
        let flipped = flipped.into_iter().filter(|&one| self.is_confirmed_by_content(one));
        let rank = |&one: &Allocation| {
            let fits = one.size > 0 && self.map.fits(one);
            // The longer one gives up no data. Of equals, the last one wins.
            (self.is_confirmed_by_content(one), fits.then_some(one.size))
        };
        flipped.chain(as_flagged).max_by_key(rank).unwrap_or(stated)
    }

    /// Values that other data suggests for the fields of a set, each with the index of its entry.
    fn suggestions(&self, set: Set) -> Vec<(usize, FieldDef, u64)> {
        let (allocation, valid) = (set.allocation(), set.valid_length());
        let mut all = Vec::new();
        if valid != allocation.size {
            // They are 16 bytes apart, so they count the same in the checksum: both changes may match.
            all.extend([(1, stream::VALID, allocation.size), (1, stream::LENGTH, valid)]);
            if self.likeliest_allocation(set).size == valid {
                all.reverse();
            }
        }
        let (units, text) = (set.name_units(), text_of(set.0));
        if !text.is_empty() && text.len() != set.name_length() {
            all.push((1, stream::NAME_LENGTH, text.len() as u64));
        }
        let hash = set::name_hash(&units, self.case);
        if hash != set.stated_hash() {
            all.push((1, stream::HASH, hash.into()));
        }
        let attributes = file::ATTRIBUTES.get(&set.0[0]);
        let is_dir = self.is_dir_by_content(allocation);
        if is_dir == Some(!set.is_dir()) {
            all.push((0, file::ATTRIBUTES, attributes ^ u64::from(DIRECTORY)));
        }
        if attributes & !KNOWN_ATTRIBUTES != 0 || attributes & u64::from(ARCHIVE | DIRECTORY) == 0 {
            all.push((0, file::ATTRIBUTES, ARCHIVE.into()));
            if allocation.size > 0 && is_dir != Some(false) {
                all.push((0, file::ATTRIBUTES, DIRECTORY.into()));
            }
        }
        let flags = set.0[1][stream::FLAGS.at];
        let other_way = Allocation { is_contiguous: !allocation.is_contiguous, ..allocation };
        if self.map.fits(other_way)
            && self.heap.runs_of(other_way) != self.heap.runs_of(allocation)
            && (allocation.is_contiguous || !self.map.fits(allocation))
        {
            all.push((1, stream::FLAGS, (flags ^ NO_FAT_CHAIN).into()));
        }
        if flags & !NO_FAT_CHAIN != 1 {
            all.extend([1, 3].map(|flags| (1, stream::FLAGS, flags)));
        }
        let starts_run =
            self.unclaimed.binary_search_by_key(&allocation.first, |run| run.start).is_ok();
        if allocation.size == 0 {
            all.extend((allocation.first != 0).then_some((1, stream::FIRST, 0)));
        } else if !(starts_run && self.map.fits(allocation)) && self.may_try(self.unclaimed.len()) {
            // Nearest first, since one flipped bit is likelier than a field of noise.
            let mut starts: Vec<u32> = self.unclaimed.iter().map(|run| run.start).collect();
            starts.sort_by_key(|start| (start ^ allocation.first).count_ones());
            let fits = |&first: &u32| self.map.fits(Allocation { first, ..allocation });
            let starts = starts.into_iter().filter(fits).take(MAX_STARTS);
            all.extend(starts.map(|first| (1, stream::FIRST, first.into())));
        }
        all
    }

    /// The set with one bit of its name flipped, if only one such name matches both hash and checksum.
    fn confirm_name(&self, set: &[Raw]) -> Option<Vec<Raw>> {
        let (units, hash) = (Set(set).name_units(), Set(set).stated_hash());
        // The hash ignores case, so a letter whose case has flipped is kept as it is.
        if set::name_hash(&units, self.case) == hash {
            return None;
        }
        let mut found = Vec::new();
        let mut changed = set.to_vec();
        for bit in 0..16 * units.len() {
            let (slot, byte) =
                (2 + bit / 8 / name::TEXT.len, name::TEXT.at + bit / 8 % name::TEXT.len);
            if !self.may_try(set.len()) {
                return None;
            }
            changed[slot][byte] ^= 1 << (bit % 8);
            if Set(&changed).has_checksum()
                && set::name_hash(&Set(&changed).name_units(), self.case) == hash
            {
                found.push(changed.clone());
            }
            changed[slot] = set[slot];
        }
        if found.len() == 1 { found.pop() } else { None }
    }

    /// The name that has the stated hash. `len` grows to take in its entries, whatever their types.
    fn name_by_hash(&self, slots: &[Raw], len: &mut usize) -> Option<Vec<u16>> {
        let set = Set(slots);
        let has_hash = |units: &[u16]| {
            !units.is_empty()
                && !units.contains(&0)
                && set::name_hash(units, self.case) == set.stated_hash()
        };
        let in_place = set.name_units();
        if in_place.len() == set.name_length() && has_hash(&in_place) {
            *len = (*len).max(2 + set.name_slots());
            return Some(in_place);
        }
        Some(text_of(&slots[2..*len])).filter(|text| has_hash(text))
    }

    fn name_without_hash(
        &self,
        slots: &[Raw],
        is_verified: bool,
    ) -> (Vec<u16>, Option<&'static str>) {
        let set = Set(slots);
        if is_verified && set.is_in_order() {
            return (set.name_units(), None);
        }
        let mut text = text_of(&slots[2..]);
        if set.name_length() > 0 {
            text.truncate(set.name_length());
        }
        if !text.is_empty() {
            return (text, Some("its name is damaged, and may be wrong or too short"));
        }
        let Allocation { first, size, .. } = set.allocation();
        let size = if self.heap.clusters.contains(first) { size } else { 0 };
        let invented = self.scan.found_name(first, (!set.is_dir()).then_some(size));
        (invented.encode_utf16().collect(), Some("its name was lost"))
    }

    /// What the first cluster shows a node to be, if it shows anything.
    fn is_dir_by_content(&self, allocation: Allocation) -> Option<bool> {
        if !allocation.size.is_multiple_of(u64::from(self.heap.units.size)) {
            return Some(false);
        }
        if allocation.size == 0 || !self.heap.clusters.contains(allocation.first) {
            return None;
        }
        let sector = self.heap.first_sector(allocation.first);
        let is_data = || !all_zero(&sector) && !self.heap.has_entries(allocation.first);
        if set::holds_entries(&sector) { Some(true) } else { is_data().then_some(false) }
    }

    /// For a set that has lost its attributes. One cluster of zeros is nearly always a directory.
    fn is_damaged_or_empty_directory(&self, allocation: Allocation) -> bool {
        match self.heap.runs_of(allocation).as_deref() {
            Some([only]) if only.len == 1 && self.scan.is_blank(&[*only]) => true,
            Some([first, ..]) => self.heap.has_entries(first.start),
            _ => false,
        }
    }

    /// Compares a file entry and a stream entry that no checksum confirms with the clusters, and
    /// returns why the content is a guess. If the set `is_complete`, either length may be wrong.
    fn check_unverified(&self, head: &mut [Raw; 2], is_complete: bool) -> Option<&'static str> {
        let mut allocation = Set(head).allocation();
        let lengths_differ = Set(head).valid_length() != allocation.size;
        if lengths_differ && (is_complete || !self.map.fits(allocation)) {
            allocation = self.likeliest_allocation(Set(head));
        }
        let fits = self.map.fits(allocation);
        let is_dir = self.is_dir_by_content(allocation);
        if head[0][0] != kind::FILE {
            let is_dir = is_dir.unwrap_or_else(|| self.is_damaged_or_empty_directory(allocation));
            head[0] = Raw::default();
            file::ATTRIBUTES.set(&mut head[0], if is_dir { DIRECTORY } else { ARCHIVE });
        } else if let Some(is_dir) = is_dir
            && fits
        {
            let attributes = &mut head[0][file::ATTRIBUTES.at];
            *attributes = *attributes & !DIRECTORY | if is_dir { DIRECTORY } else { 0 };
        }
        let units = self.heap.units;
        let is_unclaimed_run = allocation.is_contiguous && self.map.is_unclaimed(allocation.first);
        let whole_file = || units.bytes(self.file_from(allocation.first).len);
        let doubt = if allocation.size == 0 {
            let may_have_had_data = lengths_differ || is_complete && !self.unclaimed.is_empty();
            may_have_had_data.then_some("its entry has a wrong checksum, so it may not be empty")
        } else if !fits {
            // Such a size must not reach into other files or free space.
            if is_unclaimed_run && Set(head).is_dir() {
                allocation.size = units.bytes(1);
            } else if is_unclaimed_run && lengths_differ {
                allocation.size = whole_file();
            }
            Some("its entry has a wrong checksum, and its clusters do not fit it")
        } else if is_complete && !Set(head).is_dir() && self.seems_longer(allocation) {
            // Later clusters are kept as a found file, but the rest of this one would be lost.
            let whole_clusters = units.bytes(units.holding(allocation.size));
            if allocation.size < whole_clusters {
                let is_followed = self.map.is_followed_by_data(allocation);
                allocation.size =
                    if is_followed { whole_file().max(whole_clusters) } else { whole_clusters };
            }
            Some("its entry has a wrong checksum, and its data seems longer than its size")
        } else {
            lengths_differ.then_some("its entry has a wrong checksum, and its two lengths differ")
        };
        allocation.write(&mut head[1]);
        if is_complete {
            stream::VALID.set(&mut head[1], allocation.size);
        }
        doubt
    }

    fn seems_longer(&self, allocation: Allocation) -> bool {
        let ends = self.heap.ends_as_stated(self.scan, allocation);
        ends.map_or_else(|| self.map.is_followed_by_data(allocation), |ends| !ends)
    }

    fn correct_fields(&self, head: &mut [Raw; 2]) {
        let (mut allocation, mut valid) = (Set(head).allocation(), Set(head).valid_length());
        if Set(head).is_dir() {
            let units = self.heap.units;
            allocation.size = units.bytes(units.holding(allocation.size.min(MAX_DIRECTORY)));
            valid = allocation.size;
        }
        allocation.is_contiguous &= allocation.first != 0 || allocation.size > 0;
        allocation.write(&mut head[1]);
        stream::VALID.set(&mut head[1], valid.min(allocation.size));
    }
}
