//! Pointing entries with a damaged inode number back at their inode.
//!
//! Given an inode that lacks a name, and the entries that lead to nothing or to what has names
//! enough, this decides whether one of them was that inode's. Inodes are allocated in order: if a
//! directory lists inodes 5, 300, 7, and inode 6 has no name, the entry in the middle is pointed at
//! 6. For a directory, its `..` confirms that. For a file it stays a guess.

use super::destroyed::Area;
use super::directories::{DirectoryEntries, DirentSlot};
use super::entry::Dirent;
use super::table::InodeTable;
use crate::model::Kind;

/// With more inodes than this without a name, a directory was lost, and the entries are not what
/// is wrong. It is half of what one sector of entries names.
const MAX_UNNAMED: usize = 16;

/// How an inode number lies among the numbers of a slot's neighbours. Worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NumberOrder {
    /// The number is a directory's, whose `..` names another parent.
    Contradicted,
    Unrelated,
    /// It is next to one neighbour, or lies between the two.
    Loose,
    /// It lies between the two, and is next to one.
    Close,
    Exact,
}

fn order(dir: u32, slots: &[DirentSlot], at: usize, number: u32) -> NumberOrder {
    let previous = at.checked_sub(1).map(|at| slots[at]).filter(|slot| !slot.entry.is_dot());
    let previous = previous.map_or(dir, |slot| slot.number);
    let next = slots.get(at + 1).map(|slot| slot.number);
    let is_between = previous < number && next.is_none_or(|next| number < next);
    match (is_between, previous + 1 == number, next == Some(number + 1)) {
        (true, true, true) => NumberOrder::Exact,
        (true, true, _) | (true, _, true) => NumberOrder::Close,
        (false, false, false) => NumberOrder::Unrelated,
        _ => NumberOrder::Loose,
    }
}

/// An entry that may be the unnamed inode's.
struct SuspectEntry {
    dir: u32,
    at: usize,
    /// The number that it has, and how that lies.
    stated: (u32, NumberOrder),
    /// How the unnamed inode's number would lie.
    proposed: NumberOrder,
}

impl SuspectEntry {
    /// By how many grades of [`NumberOrder`] the entry would improve.
    fn gain(&self) -> i32 {
        self.proposed as i32 - self.stated.1 as i32
    }

    fn is_contradicted(&self) -> bool {
        self.stated.1 == NumberOrder::Contradicted
    }

    fn rank(&self) -> (bool, i32) {
        (self.is_contradicted(), self.gain())
    }
}

pub fn entries(table: &InodeTable, directories: &mut DirectoryEntries) {
    let mut names = table.count_names(directories);
    let unnamed = unexplained(table, directories, &names);
    if unnamed.len() > MAX_UNNAMED {
        return;
    }
    for &number in &unnamed {
        let candidates = candidates(table, directories, &names, number);
        let Some(best) = candidates.iter().max_by_key(|it| it.rank()) else { continue };
        if candidates.iter().filter(|it| it.rank() == best.rank()).count() > 1 {
            continue;
        }
        let stated = best.stated.0;
        let is_sole = unnamed.len() == 1
            && table.lost.is_empty()
            && candidates.iter().all(|other| other.stated.0 == stated);
        if is_convincing(table, &names, number, best, is_sole)
            && let Some(slots) = directories.get_mut(&best.dir)
        {
            slots[best.at].number = number;
            if table.kind(stated).is_some() {
                names[stated as usize] -= 1;
            }
        }
    }
}

/// The inodes that lack a name which nothing else accounts for.
fn unexplained(table: &InodeTable, directories: &DirectoryEntries, names: &[u32]) -> Vec<u32> {
    let mut unnamed = table.live();
    unnamed.retain(|&number| names[number as usize] < table.names_due(number));
    // Blank entries that count are those that a torn save never wrote.
    if unnamed.is_empty()
        || table.destroyed.first_in(&[Area::Directory]).is_some()
        || directories.values().flatten().any(|slot| slot.entry.is_blank())
    {
        return Vec::new();
    }
    // An entry whose name is damaged still leads to its inode, as does one that a size left out.
    let slots = directories.values().flatten().map(|slot| slot.entry);
    let damaged = slots.filter(|entry| table.has_bad_name(entry));
    let uncounted = directories.keys().flat_map(|&dir| table.uncounted(dir));
    let explained: foldhash::HashSet<u32> =
        damaged.chain(uncounted.filter(Dirent::reads_well)).map(|entry| entry.number()).collect();
    // A directory whose block was never written had no entry yet.
    let was_finished = |number| !table[number].is_dir() || table.stated_parent(number).is_some();
    unnamed.retain(|&number| !explained.contains(&number) && was_finished(number));
    unnamed
}

fn candidates(
    table: &InodeTable,
    directories: &DirectoryEntries,
    names: &[u32],
    number: u32,
) -> Vec<SuspectEntry> {
    let parent = if table[number].is_dir() { table.stated_parent(number) } else { None };
    let mut candidates = Vec::new();
    for (&dir, slots) in directories {
        if dir == number || parent.is_some_and(|parent| parent != dir) {
            continue;
        }
        for (at, slot) in slots.iter().enumerate() {
            let kind = table.kind(slot.number);
            let is_surplus =
                kind.is_none() || names[slot.number as usize] > table.names_due(slot.number);
            // A link count that is too high is likelier than a directory's entry for a file.
            let is_other_kind = names[number as usize] > 0 && kind == Some(Kind::Dir);
            if !is_surplus
                || is_other_kind
                || !slot.entry.reads_well()
                || !table.is_child_slot(dir, slot)
            {
                continue;
            }
            // An old copy of an entry has its name too. Looking costs a pass over the directory.
            let namesakes = slots.iter().filter(|other| other.entry.name() == slot.entry.name());
            if kind.is_some() && candidates.len() <= MAX_UNNAMED && namesakes.count() > 1 {
                continue;
            }
            let stated = match kind {
                Some(Kind::Dir) if table.stated_parent(slot.number) != Some(dir) => {
                    NumberOrder::Contradicted
                }
                Some(_) => order(dir, slots, at, slot.number),
                None => NumberOrder::Unrelated,
            };
            let proposed = order(dir, slots, at, number);
            candidates.push(SuspectEntry { dir, at, stated: (slot.number, stated), proposed });
        }
    }
    candidates
}

/// `is_sole` says that this inode and this entry are all that is wrong with the volume.
fn is_convincing(
    table: &InodeTable,
    names: &[u32],
    number: u32,
    best: &SuspectEntry,
    is_sole: bool,
) -> bool {
    let stated = best.stated.0;
    let (exists, is_live) = (table.params.numbers.contains(stated), table.kind(stated).is_some());
    let is_plainly_better = best.is_contradicted() || best.gain() >= 2;
    // An entry for an inode that was freed in good order is only out of date.
    let is_stale = exists && !is_live && table[stated].size_field > 0;
    let is_confirmed_by_dots = table[number].is_dir();
    let is_better = if is_live { best.gain() >= 1 } else { names[number as usize] == 0 || !exists };
    is_plainly_better || !is_stale && (is_confirmed_by_dots || is_sole && is_better)
}
