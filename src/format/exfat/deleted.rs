//! Deleted entry sets. Deleting clears only the in-use bits and the bitmap, so a set still states its
//! run, and its chain is often still in the FAT.

use super::layout::{MAX_DIRECTORY, kind};
use super::set::{self, MAX_SET, Raw, Set};
use super::table::Fat;
use crate::model::{Extent, Kind};
use crate::recover::directory::UnitContent;
use crate::recover::directory::deleted::{OldDirectories, StrayEntry};

/// The deleted sets among `slots`, or with `all` the others too: each with its index, and as it was
/// while in use.
fn file_sets(slots: &[Raw], all: bool) -> impl Iterator<Item = (usize, Vec<Raw>)> + '_ {
    (0..slots.len()).filter_map(move |index| match set::undeleted(&slots[index..]) {
        None if all => Some((index, Set::valid_file(&slots[index..])?.0.to_vec())),
        deleted => Some((index, deleted?)),
    })
}

/// With the volume's FAT, if it still has one.
pub struct OldSets<'a>(pub Option<Fat<'a>>);

impl OldDirectories for OldSets<'_> {
    const MAX_LEN: u64 = MAX_DIRECTORY;
    const MARKS_STARTS: bool = false;

    fn entries(&self, bytes: &[u8], all: bool) -> Vec<StrayEntry> {
        let slots: &[Raw] = bytes.as_chunks().0;
        let decode = |(index, undeleted): (usize, Vec<Raw>)| {
            let (set, allocation) = (Set(&undeleted), Set(&undeleted).allocation());
            StrayEntry {
                name: set.name(),
                kind: if set.is_dir() { Kind::Dir } else { Kind::File },
                place: (index as u32, undeleted.len() as u32),
                is_deleted: !set::is_in_use(&slots[index]),
                first: allocation.first,
                may_lack_high_half: false,
                size: allocation.size,
                valid_length: set.valid_length(),
                is_contiguous: allocation.is_contiguous,
                times: set::times(&undeleted[0]),
            }
        };
        file_sets(slots, all).map(decode).collect()
    }

    fn content(&self, sector: &[u8], _: u32) -> UnitContent {
        if set::holds_entries(sector) { UnitContent::Entries } else { UnitContent::Foreign }
    }

    fn entry_continues(&self, bytes: &[u8], sector: &[u8]) -> Option<bool> {
        let slots: &[Raw] = bytes.as_chunks().0;
        let tail = &slots[slots.len().saturating_sub(MAX_SET)..];
        let start = tail.iter().rposition(|slot| slot[0] | kind::IN_USE == kind::FILE)?;
        let is_whole = |slots: &[Raw]| file_sets(slots, true).next().is_some_and(|set| set.0 == 0);
        let cut = &tail[start..];
        (!is_whole(cut)).then(|| is_whole(&[cut, sector.as_chunks().0].concat()))
    }

    fn is_root(&self, bytes: &[u8]) -> bool {
        bytes.as_chunks().0.iter().any(|slot: &Raw| slot[0] == kind::BITMAP)
    }

    fn old_chain(&self, first: u32, len: u32) -> Option<Vec<Extent>> {
        let chain = self.0.as_ref()?.follow(first, len);
        chain.fits(len).then_some(chain.runs)
    }
}
