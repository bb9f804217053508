//! Entries whose start block or directory flag is wrong, shown by the chains that are lost.
//!
//! Given the first pass, this decides what such an entry should have said. Say the entry of /docs
//! starts at a free block, and just one lost chain holds a directory: the entry is pointed there,
//! and that is certain. With two such entries and two lost directories, [`DirectoryMatch`] chooses, and unless a
//! directory has its own name in it, where its files belong is a guess.

use std::cmp::{Ordering, Reverse};

use foldhash::{HashMap, HashSet};

use super::first_pass::FirstPass;
use super::layout::{Entry, SLOT};
use crate::check::Scan;
use crate::device::used_length;
use crate::recover::budget::Budget;
use crate::recover::content::DataEnd;

/// How many pairs of an entry and a lost chain are compared. Each pair reads a block.
const MAX_PAIRS: u64 = 1 << 13;

/// What an entry should have said.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Correction {
    Start(u32),
    IsDirectory,
}

#[derive(Default)]
pub struct Corrections {
    /// By the offset of the entry.
    pub all: HashMap<u64, Correction>,
    /// The offsets of the entries whose chain is a guess.
    pub guessed: HashSet<u64>,
}

/// The evidence that a directory belongs to an entry, strongest first.
#[derive(Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct DirectoryMatch {
    /// Its first slot describes itself under the entry's name.
    has_its_name: bool,
    /// It has as many entries as a counted entry's length says.
    has_its_length: bool,
    /// It lies after the block of the entry before, and before that of the entry after.
    is_in_order: bool,
}

pub fn find(scan: &mut Scan, pass: &mut FirstPass) -> Corrections {
    let budget = Budget::new("matching lost chains to entries", MAX_PAIRS);
    let mut corrections = Corrections::default();
    if !pass.lost.is_empty() {
        corrections.find_flags(pass);
        corrections.find_directory_starts(pass, &budget);
        corrections.find_zeroed_starts(pass, &budget);
    }
    budget.report(scan);
    corrections
}

impl Corrections {
    /// A file that lists lost chains is a directory.
    fn find_flags(&mut self, pass: &mut FirstPass) {
        for entry in pass.files() {
            let lists_lost =
                |slot: &Entry| slot.is_convincing(pass.links.range) && pass.is_lost(slot.start());
            if !entry.length().is_multiple_of(SLOT)
                || pass.contested.contains(&entry.start())
                || !pass.slots(entry.start()).iter().any(lists_lost)
            {
                continue;
            }
            self.all.insert(entry.at, Correction::IsDirectory);
            for child in pass.children(entry.start()) {
                pass.lost_directories.remove(&child);
                pass.listed_when_lost.extend(pass.lost.take(&child));
            }
        }
    }

    /// Returns whether the entry and the chain were both still unused.
    fn set_start(&mut self, pass: &mut FirstPass, entry: &Entry, head: u32) -> bool {
        let is_free = !self.all.contains_key(&entry.at) && pass.lost.remove(&head);
        if is_free {
            self.all.insert(entry.at, Correction::Start(head));
        }
        is_free
    }

    fn find_directory_starts(&mut self, pass: &mut FirstPass, budget: &Budget) {
        let is_doubtful =
            |&at: &usize| pass.entries[at].is_dir() && has_doubtful_start(pass, &pass.entries[at]);
        let doubtful: Vec<usize> = (0..pass.entries.len()).filter(is_doubtful).collect();
        let heads: Vec<u32> = pass.lost_directories.iter().copied().collect();
        let is_only_head = heads.len() == 1;
        for head in heads.into_iter().take_while(|_| budget.spend(doubtful.len() as u64)) {
            let Some(at) = best_entry(pass, &doubtful, head) else { continue };
            let entry = pass.entries[at];
            let (new, old) = (fit(pass, at, head), fit(pass, at, entry.start()));
            if new <= old && !is_only_head || !self.set_start(pass, &entry, head) {
                continue;
            }
            let rivals = doubtful
                .iter()
                .map(|&at| pass.entries[at])
                .filter(|other| other.at != entry.at && !pass.describes_itself(other));
            let rivals: Vec<Entry> = rivals.collect();
            let is_told_by_length = new.has_its_length && !old.has_its_length;
            if !(new.has_its_name || is_only_head && (rivals.is_empty() || is_told_by_length)) {
                let twins = rivals.iter().filter(|other| other.start() == entry.start());
                self.guessed.extend(twins.chain([&entry]).map(|it| it.at));
            }
        }
    }

    /// A start of 0 frees a slot, but whoever frees one on purpose frees the chain too.
    fn find_zeroed_starts(&mut self, pass: &mut FirstPass, budget: &Budget) {
        let freed: Vec<Entry> = pass.entries.iter().copied().filter(|it| it.start() == 0).collect();
        let heads: Vec<u32> = pass.lost.iter().copied().collect();
        for entry in freed.into_iter().take_while(|_| budget.spend(heads.len() as u64)) {
            let mut fitting = heads.iter().filter(|&&head| fits_exactly(pass, &entry, head));
            if let (Some(&head), None) = (fitting.next(), fitting.next())
                && self.set_start(pass, &entry, head)
                && entry.length() > 0
                && !entry.is_dir()
            {
                self.guessed.insert(entry.at);
            }
        }
    }
}

/// Whether an entry's start leads to no directory that is surely its own.
fn has_doubtful_start(pass: &FirstPass, entry: &Entry) -> bool {
    let (start, blocks) = (entry.start(), pass.links.range);
    if !blocks.contains(start) || pass.contested.contains(&start) || pass.describes_itself(entry) {
        return true;
    }
    let slots = pass.slots(start);
    if pass.links.run_at(start).is_none() {
        let starts_a_chain =
            |slot: &Entry| slot.is_convincing(blocks) && pass.heads.contains(&slot.start());
        return !slots.iter().any(starts_a_chain);
    }
    !slots.iter().any(|slot| slot.is_plausible(blocks))
        && slots.iter().any(|slot| used_length(&slot.bytes) > 0)
}

/// How the directory at `start` fits entry `at` of the first pass.
fn fit(pass: &FirstPass, at: usize, start: u32) -> DirectoryMatch {
    if !pass.links.range.contains(start) {
        return DirectoryMatch::default();
    }
    let (entry, slots) = (&pass.entries[at], pass.slots(start));
    let convincing = slots.iter().take_while(|slot| slot.is_convincing(pass.links.range)).count();
    let sibling = |at: usize| {
        pass.entries.get(at).filter(|other| other.at.abs_diff(entry.at) == SLOT).map(Entry::start)
    };
    let after = sibling(at.wrapping_sub(1)).unwrap_or((entry.at / pass.geometry.offset(1)) as u32);
    DirectoryMatch {
        has_its_name: slots[0].start() == start && slots[0].name() == entry.name(),
        has_its_length: pass.geometry.is_counted
            && convincing as u64 == (entry.length() / SLOT).min(slots.len() as u64),
        is_in_order: after < start && sibling(at + 1).is_none_or(|younger| start < younger),
    }
}

/// Of the `doubtful` entries, the one that the lost directory at `head` fits best.
fn best_entry(pass: &FirstPass, doubtful: &[usize], head: u32) -> Option<usize> {
    let rank = |at: usize| -> (Ordering, bool, DirectoryMatch, Reverse<DirectoryMatch>) {
        let entry = &pass.entries[at];
        let (new, old) = (fit(pass, at, head), fit(pass, at, entry.start()));
        (new.cmp(&old), !pass.describes_itself(entry), new, Reverse(old))
    };
    let ranks: Vec<_> = doubtful.iter().map(|&at| (rank(at), at)).collect();
    let (top, _) = *ranks.iter().max()?;
    let best: Vec<usize> =
        ranks.iter().filter(|(rank, _)| *rank == top).map(|&(_, at)| at).collect();
    match best[..] {
        [only] => Some(only),
        // Of two entries with one start, the one that was made later had the later block.
        [one, other] if pass.entries[one].start() == pass.entries[other].start() => {
            let is_one_later = place_in_tree(pass, one) > place_in_tree(pass, other);
            Some(if is_one_later == (head > pass.entries[one].start()) { one } else { other })
        }
        _ => None,
    }
}

/// Sorts as the entries come in a listing of the tree, which is how they are usually made.
fn place_in_tree(pass: &FirstPass, at: usize) -> Vec<usize> {
    let mut line: Vec<usize> = std::iter::successors(Some(at), |&at| pass.parents[at]).collect();
    line.reverse();
    line
}

/// Whether the lost chain at `head` fits an entry exactly. A directory fits an empty one.
fn fits_exactly(pass: &FirstPass, entry: &Entry, head: u32) -> bool {
    let (geometry, length) = (pass.geometry, if entry.is_dir() { 0 } else { entry.length() });
    let wanted = geometry.file_blocks(length);
    let mut rest = pass.chain(head).skip(wanted as usize - 1);
    let (Some(last), None) = (rest.next(), rest.next()) else { return false };
    let used = used_length(&pass.device.bytes(geometry.blocks(last, last + 1))) as u64;
    matches!(
        DataEnd::of(used, length - geometry.offset(wanted - 1)),
        DataEnd::Exact | DataEnd::Near
    )
}
