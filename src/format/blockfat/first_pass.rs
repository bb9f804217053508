//! A first look at the tree, for what its entries cannot say about themselves.
//!
//! A blockfat directory has no mark of its own. What tells a lost one from a file, and a wrong
//! entry from a right one, is whether the chains that it lists are otherwise without an owner.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::geometry::Geometry;
use super::layout::{Entry, SLOT};
use crate::check::UnitSet;
use crate::check::chains::{Links, Next};
use crate::device::{Device, used_length};

use crate::model::{Extent, Runs};

/// With more suspects or lost chains than this, no pair of them stands out.
const MAX_PAIRS: usize = 64;

/// What an entry should have said.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Correction {
    Start(u32),
    IsDirectory,
}

#[derive(Default)]
pub struct FirstPass {
    /// The first blocks of the chains that no entry starts.
    lost: BTreeSet<u32>,
    /// Those of the chains that only an entry in a lost directory starts.
    listed_when_lost: HashSet<u32>,
    /// The lost chains that hold a directory which no other lost directory lists.
    pub lost_directories: BTreeSet<u32>,
    /// The blocks that more than one entry starts at.
    pub contested: HashSet<u32>,
    /// The blocks that no link leads to.
    pub heads: HashSet<u32>,
    /// By the offset of the entry, the chains that are sound but longer than their file's length.
    pub overlong: HashMap<u64, Vec<Extent>>,
    /// By the offset of the entry.
    pub corrections: HashMap<u64, Correction>,
}

struct Walker<'a> {
    device: &'a dyn Device,
    geometry: &'a Geometry,
    links: &'a Links,
    /// The blocks that have been read as a directory's.
    read: UnitSet,
    /// For each entry of the walk, the entry of its directory.
    parents: Vec<Option<usize>>,
    first_pass: FirstPass,
}

pub fn run(
    device: &dyn Device,
    geometry: &Geometry,
    links: &Links,
    root: u32,
    length: u64,
) -> FirstPass {
    let linked: HashSet<u32> = links.runs.iter().filter_map(|run| run.next().unit()).collect();
    let heads = links.runs.iter().map(|run| run.extent.start).filter(|head| !linked.contains(head));
    let first_pass =
        FirstPass { lost: heads.clone().collect(), heads: heads.collect(), ..FirstPass::default() };
    let mut walker = Walker {
        device,
        geometry,
        links,
        read: UnitSet::new(links.range.end()),
        parents: Vec::new(),
        first_pass,
    };
    let entries = walker.walk(root, length);
    if walker.first_pass.contested.is_empty()
        && walker.first_pass.lost.is_empty()
        && links.junctions().is_empty()
    {
        walker.find_overlong(&entries);
    }
    if !walker.first_pass.lost.is_empty() {
        walker.find_directories();
        walker.correct(&entries);
    }
    walker.first_pass
}

impl Walker<'_> {
    fn chain(&self, start: u32) -> impl Iterator<Item = u32> + '_ {
        let first = Some(start).filter(|&start| self.links.range.contains(start));
        std::iter::successors(first, |&block| self.links.next(block).unit())
            .take(self.links.range.len as usize)
    }

    fn slots(&self, block: u32) -> Vec<Entry> {
        Entry::read_all(self.device, self.geometry.blocks(block, block + 1))
    }

    /// The plausible entries in the blocks of a chain that have not been read yet.
    fn list(&mut self, start: u32, length: u64) -> Vec<Entry> {
        let (mut entries, mut next) = (Vec::new(), self.chain(start).next());
        let mut left = if self.geometry.is_counted { length / SLOT } else { u64::MAX };
        while let Some(block) = next.filter(|&block| left > 0 && !self.read.contains(block)) {
            let mut slots = self.slots(block);
            slots.truncate(left.min(slots.len() as u64) as usize);
            left -= slots.len() as u64;
            self.read.insert(Extent::unit(block));
            let is_child = |slot: &Entry| !slot.is_dot() && slot.name() != b"/";
            entries.extend(
                slots
                    .into_iter()
                    .filter(|slot| slot.is_plausible(self.links.range) && is_child(slot)),
            );
            next = self.links.next(block).unit();
        }
        entries
    }

    fn walk(&mut self, root: u32, length: u64) -> Vec<Entry> {
        let (mut entries, mut done) = (self.list(root, length), 0);
        self.parents.resize(entries.len(), None);
        let mut started = HashSet::from_iter([root]);
        while let Some(&entry) = entries.get(done) {
            if !started.insert(entry.start()) && !self.describes_itself(&entry) {
                self.first_pass.contested.insert(entry.start());
            }
            if entry.is_dir() {
                entries.extend(self.list(entry.start(), entry.length()));
                self.parents.resize(entries.len(), Some(done));
            }
            done += 1;
        }
        self.first_pass.lost.retain(|head| !started.contains(head));
        entries
    }

    /// Where the entries in the chain at `start` lead, if it holds entries.
    fn children(&self, start: u32) -> Vec<u32> {
        let mut seen = HashSet::default();
        let blocks = self
            .chain(start)
            .take_while(|&block| seen.insert(block))
            .map(|block| self.slots(block));
        let listing = blocks
            .take_while(|slots| slots.iter().any(|slot| slot.is_convincing(self.links.range)));
        let children =
            listing.flatten().filter(|slot| slot.is_convincing(self.links.range) && !slot.is_dot());
        children.map(|slot| slot.start()).filter(|&child| child != start).collect()
    }

    /// The entries that call themselves files and start in the data area.
    fn files(&self, entries: &[Entry]) -> Vec<Entry> {
        let is_file = |entry: &Entry| {
            !entry.is_dir()
                && self.links.range.contains(entry.start())
                && !self.describes_itself(entry)
        };
        entries.iter().copied().filter(is_file).collect()
    }

    /// Only for a table whose chains are all apart, where walking them all ends and costs little.
    fn find_overlong(&mut self, entries: &[Entry]) {
        for entry in self
            .files(entries)
            .iter()
            .filter(|entry| self.first_pass.heads.contains(&entry.start()))
        {
            let (mut chain, mut next) = (Vec::new(), Next::Unit(entry.start()));
            while let Some(block) = next.unit()
                && let Some(run) = self.links.run_at(block).map(|at| self.links.runs[at])
            {
                chain.push(Extent::between(block, run.extent.end()));
                next = run.next();
            }
            let is_possible = self.geometry.offset(chain.total()) <= u32::MAX.into();
            if next == Next::End
                && is_possible
                && chain.total() > self.geometry.file_blocks(entry.length())
            {
                self.first_pass.overlong.insert(entry.at, chain);
            }
        }
    }

    fn find_directories(&mut self) {
        let mut listed = HashSet::default();
        for &head in &self.first_pass.lost {
            let (children, others): (Vec<u32>, Vec<u32>) = self
                .children(head)
                .into_iter()
                .partition(|child| self.first_pass.lost.contains(child));
            if !children.is_empty() {
                self.first_pass.lost_directories.insert(head);
                self.first_pass.contested.extend(others);
            }
            listed.extend(children);
        }
        self.first_pass.lost_directories.retain(|head| !listed.contains(head));
        self.first_pass.lost.retain(|head| !listed.contains(head));
        self.first_pass.listed_when_lost = listed;
    }

    /// Whether an entry stands for the directory that it is in, unless its start is wrong.
    fn describes_itself(&self, entry: &Entry) -> bool {
        !self.geometry.is_counted && entry.at == self.geometry.offset(entry.start())
    }

    /// Whether an entry's start leads to no directory that is surely its own.
    fn has_doubtful_start(&self, entry: &Entry) -> bool {
        let (start, blocks) = (entry.start(), self.links.range);
        if !blocks.contains(start)
            || self.first_pass.contested.contains(&start)
            || self.describes_itself(entry)
        {
            return true;
        }
        let slots = self.slots(start);
        match self.links.run_at(start) {
            None => !slots.iter().any(|slot| {
                slot.is_convincing(blocks) && self.first_pass.heads.contains(&slot.start())
            }),
            Some(_) => {
                !slots.iter().any(|slot| slot.is_plausible(blocks))
                    && !self.device.is_zero(self.geometry.blocks(start, start + 1))
            }
        }
    }

    /// Sorts as the entries come in a listing of the tree, which is how they are usually made.
    fn place_in_tree(&self, at: usize) -> Vec<usize> {
        let mut line: Vec<usize> =
            std::iter::successors(Some(at), |&at| self.parents[at]).collect();
        line.reverse();
        line
    }

    /// How much speaks for the directory at `start` being that of `entries[at]`.
    fn fit(&self, entries: &[Entry], at: usize, start: u32) -> i32 {
        let (entry, slots) = (
            &entries[at],
            if self.links.range.contains(start) { self.slots(start) } else { return 0 },
        );
        let convincing =
            slots.iter().take_while(|slot| slot.is_convincing(self.links.range)).count() as u64;
        let has_its_length = self.geometry.is_counted
            && convincing == (entry.length() / SLOT).min(slots.len() as u64);
        let has_its_name = slots[0].start() == start && slots[0].name() == entry.name();
        // Blocks are given out in order: after the parent's and the elder sibling's, before the younger's.
        let sibling = |at: usize| {
            entries.get(at).filter(|other| other.at.abs_diff(entry.at) == SLOT).map(Entry::start)
        };
        let after =
            sibling(at.wrapping_sub(1)).unwrap_or((entry.at / self.geometry.offset(1)) as u32);
        let is_in_order = after < start && sibling(at + 1).is_none_or(|younger| start < younger);
        2 * i32::from(has_its_length) + 4 * i32::from(has_its_name) + i32::from(is_in_order)
    }

    /// Whether the lost chain at `head` is just what an entry asks for. A directory fits an empty one.
    fn fits_entry(&self, entry: &Entry, head: u32) -> bool {
        let length = if entry.is_dir() { 0 } else { entry.length() };
        let wanted = self.geometry.file_blocks(length) as usize;
        let chain: Vec<u32> = self.chain(head).take(wanted.min(1 << 20) + 1).collect();
        let Some(&last) = chain.last().filter(|_| chain.len() == wanted) else { return false };
        let used = used_length(&self.device.bytes(self.geometry.blocks(last, last + 1))) as u64;
        let expected = length - self.geometry.offset(wanted as u32 - 1);
        used <= expected && expected - used < 4
    }

    fn correct(&mut self, entries: &[Entry]) {
        let mut corrections = Vec::new();
        for entry in self.files(entries) {
            let lists_lost = self.slots(entry.start()).iter().any(|slot| {
                slot.is_convincing(self.links.range) && self.first_pass.is_lost(slot.start())
            });
            if lists_lost
                && entry.length().is_multiple_of(SLOT)
                && !self.first_pass.contested.contains(&entry.start())
            {
                corrections.push((entry.at, Correction::IsDirectory));
                for child in self.children(entry.start()) {
                    self.first_pass.lost_directories.remove(&child);
                    self.first_pass.listed_when_lost.extend(self.first_pass.lost.take(&child));
                }
            }
        }
        let doubtful: Vec<usize> = (0..entries.len())
            .filter(|&at| entries[at].is_dir() && self.has_doubtful_start(&entries[at]))
            .take(MAX_PAIRS)
            .collect();
        for &head in self.first_pass.lost_directories.iter().take(MAX_PAIRS) {
            let gain = |&at: &usize| {
                (
                    self.fit(entries, at, head)
                        - self.fit(entries, at, entries[at].start())
                        - 2 * i32::from(self.describes_itself(&entries[at])),
                    at,
                )
            };
            let mut gains: Vec<_> = doubtful.iter().map(gain).collect();
            gains.sort_unstable();
            let Some((best, mut at)) = gains.pop() else { break };
            gains.retain(|&(gain, _)| gain == best);
            let start = entries[at].start();
            let is_clear = match gains[..] {
                // Of two entries with one start, the later had the later block.
                [(_, twin)]
                    if entries[twin].start() == start && !self.describes_itself(&entries[twin]) =>
                {
                    if (self.place_in_tree(twin) > self.place_in_tree(at)) == (head > start) {
                        at = twin;
                    }
                    true
                }
                _ => gains.is_empty(),
            };
            if is_clear && (best > 0 || self.first_pass.lost_directories.len() == 1) {
                corrections.push((entries[at].at, Correction::Start(head)));
            }
        }
        // A start of 0 frees a slot, but whoever frees one on purpose frees the chain too.
        let freed = entries.iter().filter(|entry| entry.start() == 0);
        for entry in freed.take(MAX_PAIRS) {
            let mut fitting = self
                .first_pass
                .lost
                .iter()
                .take(MAX_PAIRS)
                .filter(|&&head| self.fits_entry(entry, head));
            if let (Some(&head), None) = (fitting.next(), fitting.next()) {
                corrections.push((entry.at, Correction::Start(head)));
            }
        }
        for (at, correction) in corrections {
            let is_unused = match correction {
                Correction::Start(head) => {
                    !self.first_pass.corrections.contains_key(&at)
                        && self.first_pass.lost.remove(&head)
                }
                Correction::IsDirectory => true,
            };
            if is_unused {
                self.first_pass.corrections.insert(at, correction);
            }
        }
    }
}

impl FirstPass {
    /// Whether no entry at all starts the chain at `head`.
    pub fn is_unlisted(&self, head: u32) -> bool {
        self.lost.contains(&head)
    }

    /// Whether no entry below the root starts the chain at `head`.
    pub fn is_lost(&self, head: u32) -> bool {
        self.lost.contains(&head) || self.listed_when_lost.contains(&head)
    }
}
