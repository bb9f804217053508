//! Which unit comes next in a directory whose link is lost.
//!
//! For example, `/DCIM` ends in the full unit 40, and units 90 and 95 hold entries that nothing
//! leads to. If unit 40 ends in the middle of an entry and 95 starts with the rest of it, 95 is
//! next. If nothing connects them and 90 is the only such unit, it is joined as a guess.

use foldhash::{HashMap, HashSet};

use crate::model::Extent;

/// Why a unit may be the next of a directory, the strongest reason first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Clue {
    /// An entry continues in it, and its place fits too. Directories that were filled alike have
    /// the same names, so an entry alone may fit several.
    EntryAndPlace,
    /// An entry starts in the last unit and ends in this one, under one checksum.
    Entry,
    /// The link leads there, and nothing contradicts it.
    Link,
    /// It is the very next unit.
    Adjacent,
    /// It, or the first file that it lists, comes right after the last file listed so far. That is
    /// how a directory grows while files are written to it one by one.
    AfterLastFile,
    /// It lists a subdirectory that names this directory as its parent.
    NamedByChild,
    /// The link leads there, but another link does too.
    SharedLink,
    /// An entry continues in it, but so does one of a directory that has not been read yet.
    SharedEntry,
    /// Only that the directory's link is broken, so that a unit may be missing.
    BrokenLink,
    /// Only that the directory's last unit is full.
    Full,
}

/// The last known unit of a directory. It is full: nothing in it marks the end.
#[derive(Debug, Clone, Copy)]
pub struct DirectoryEnd {
    pub unit: u32,
    /// Where the last file that it lists would lie, if that is not fragmented.
    pub last_file: Option<Extent>,
}

impl DirectoryEnd {
    /// What the content of the two units says for `next`; `None` if it rules `next` out.
    ///
    /// `entry_continues` is `None` if no entry is cut in two there. `first_file` is where the first
    /// file that `next` lists starts.
    pub fn clue(
        self,
        next: u32,
        entry_continues: Option<bool>,
        first_file: impl FnOnce() -> Option<u32>,
    ) -> Option<Clue> {
        if entry_continues == Some(false) {
            return None;
        }
        let is_after = |file: Extent| file.end() == next || first_file() == Some(file.end());
        let place = if next == self.unit + 1 {
            Clue::Adjacent
        } else if self.last_file.is_some_and(is_after) {
            Clue::AfterLastFile
        } else {
            Clue::Full
        };
        Some(match (entry_continues, place) {
            (None, _) => place,
            (_, Clue::Full) => Clue::Entry,
            _ => Clue::EntryAndPlace,
        })
    }
}

/// At most `count` of the sorted `units`, around `unit`.
pub fn nearest(units: &[u32], unit: u32, count: usize) -> &[u32] {
    let first = units.partition_point(|&other| other < unit).saturating_sub(count / 2);
    let first = first.min(units.len().saturating_sub(count));
    &units[first..units.len().min(first + count)]
}

/// A way to continue the directory that ends in the unit `last`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextUnit {
    pub last: u32,
    pub next: u32,
    pub clue: Clue,
}

/// Chooses among the `possible` pairings: the strongest clue first, and of equal clues the nearest
/// unit. Each chosen pairing comes with whether another had an equal clue, which makes it a guess.
///
/// `may_be_anothers` says whether a directory that is not among them could own a unit.
pub fn choose(
    mut possible: Vec<NextUnit>,
    may_be_anothers: impl Fn(u32) -> bool,
) -> Vec<(NextUnit, bool)> {
    possible.sort_unstable_by_key(|pair| (pair.clue, pair.next.wrapping_sub(pair.last), pair.last));
    // For each end and each unit, how many pairings have a clue at least as strong as the present one.
    let (mut choices, mut takers) = (HashMap::<u32, u32>::default(), HashMap::default());
    let (mut chosen, mut continued, mut given) =
        (Vec::new(), HashSet::default(), HashSet::default());
    for equals in possible.chunk_by(|a, b| a.clue == b.clue) {
        for pair in equals {
            *choices.entry(pair.last).or_default() += 1;
            *takers.entry(pair.next).or_insert(0u32) += 1;
        }
        let mut open = equals.to_vec();
        open.retain(|pair| !continued.contains(&pair.last) && !given.contains(&pair.next));
        let contested_ends = repeated(open.iter().map(|pair| pair.last));
        let contested_units = repeated(open.iter().map(|pair| pair.next));
        for pair in open {
            let is_sole_taker = || takers[&pair.next] == 1 && !may_be_anothers(pair.next);
            let is_enough = match pair.clue {
                Clue::BrokenLink => is_sole_taker(),
                Clue::Full => choices[&pair.last] == 1 && is_sole_taker(),
                _ => true,
            };
            if is_enough && !continued.contains(&pair.last) && given.insert(pair.next) {
                continued.insert(pair.last);
                let has_rival =
                    contested_ends.contains(&pair.last) || contested_units.contains(&pair.next);
                chosen.push((pair, has_rival));
            }
        }
    }
    chosen
}

/// The units that come more than once.
pub fn repeated(units: impl Iterator<Item = u32>) -> HashSet<u32> {
    let mut seen = HashSet::default();
    units.filter(|&unit| !seen.insert(unit)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_strong_clue_wins_and_a_weak_one_needs_to_be_the_only_one() {
        let chosen = |pairs: &[(u32, u32, Clue)]| -> Vec<_> {
            let pairs = pairs.iter().map(|&(last, next, clue)| NextUnit { last, next, clue });
            let chosen = choose(pairs.collect(), |unit| unit == 99);
            chosen.into_iter().map(|(pair, has_rival)| (pair.last, pair.next, has_rival)).collect()
        };
        assert_eq!(chosen(&[(40, 41, Clue::Adjacent), (40, 95, Clue::Entry)]), [(40, 95, false)]);
        assert_eq!(chosen(&[(40, 95, Clue::Entry), (50, 95, Clue::Entry)]), [(50, 95, true)]);
        assert_eq!(chosen(&[(40, 90, Clue::Full)]), [(40, 90, false)]);
        assert_eq!(chosen(&[(40, 90, Clue::Full), (40, 95, Clue::Full)]), []);
        assert_eq!(chosen(&[(40, 90, Clue::BrokenLink), (50, 90, Clue::BrokenLink)]), []);
        assert_eq!(chosen(&[(40, 99, Clue::BrokenLink)]), []);
    }
}
