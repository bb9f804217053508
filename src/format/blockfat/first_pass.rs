//! A first look at the tree, for what its entries cannot say about themselves.
//!
//! A blockfat directory has no mark of its own. What tells a lost one from a file, and a destroyed
//! one from a file with a wrong flag, is whether chains are left that no entry starts. Say the chains
//! at 20, 21 and 25 are lost, and block 20 holds entries that start at 21 and 25: it is a directory.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::geometry::Geometry;
use super::layout::{Entry, SLOT};
use crate::check::UnitSet;
use crate::device::{Device, Span};
use crate::model::{Extent, Runs};
use crate::recover::chains::{Links, Next};
use crate::recover::destroyed::{Fill, SECTOR};

const SLOTS_PER_SECTOR: usize = (SECTOR / SLOT) as usize;

pub struct FirstPass<'a> {
    pub device: &'a dyn Device,
    pub geometry: &'a Geometry,
    pub links: &'a Links,
    /// The entries below the root, parents first.
    pub entries: Vec<Entry>,
    /// For each of those, the entry of its directory.
    pub parents: Vec<Option<usize>>,
    /// The first blocks of the chains that no entry starts.
    pub lost: BTreeSet<u32>,
    /// Those of the chains that only an entry in a lost directory starts.
    pub listed_when_lost: HashSet<u32>,
    /// The lost chains that hold a directory which no other lost directory lists.
    pub lost_directories: BTreeSet<u32>,
    /// The blocks that an entry below the root starts at.
    pub started: HashSet<u32>,
    /// The blocks that more than one entry starts at.
    pub contested: HashSet<u32>,
    /// The blocks that no link leads to.
    pub heads: HashSet<u32>,
    /// By the offset of the entry, the chains that are sound but longer than their file's length.
    pub overlong: HashMap<u64, Vec<Extent>>,
    /// By their offset, the destroyed sectors of directories.
    pub destroyed: BTreeMap<u64, Fill>,
    /// The blocks that have been read as a directory's.
    read: UnitSet,
}

/// A sector of a directory that holds no entries.
struct BadSector {
    at: u64,
    fill: Fill,
    block: u32,
    starts_directory: bool,
}

impl<'a> FirstPass<'a> {
    /// `root` and `length` are the root directory's first block and stated length.
    pub fn run(
        device: &'a dyn Device,
        geometry: &'a Geometry,
        links: &'a Links,
        (root, length): (u32, u64),
    ) -> Self {
        let linked: HashSet<u32> = links.runs.iter().filter_map(|run| run.next().unit()).collect();
        let starts = links.runs.iter().map(|run| run.extent.start);
        let heads: HashSet<u32> = starts.filter(|head| !linked.contains(head)).collect();
        let mut pass = Self {
            device,
            geometry,
            links,
            entries: Vec::new(),
            parents: Vec::new(),
            lost: heads.iter().copied().collect(),
            listed_when_lost: HashSet::default(),
            lost_directories: BTreeSet::new(),
            started: HashSet::from_iter([root]),
            contested: HashSet::default(),
            heads,
            overlong: HashMap::default(),
            destroyed: BTreeMap::new(),
            read: UnitSet::new(links.range.end()),
        };
        pass.walk(root, length);
        if !pass.lost.is_empty() {
            pass.find_lost_directories();
        } else if pass.contested.is_empty() && links.junctions().is_empty() {
            pass.find_overlong();
        }
        pass
    }

    /// Whether no entry below the root starts the chain at `head`.
    pub fn is_lost(&self, head: u32) -> bool {
        self.lost.contains(&head) || self.listed_when_lost.contains(&head)
    }

    pub fn is_destroyed(&self, slot: &Entry) -> bool {
        self.destroyed.contains_key(&(slot.at / SECTOR * SECTOR))
    }

    pub fn chain(&self, start: u32) -> impl Iterator<Item = u32> + '_ {
        let first = self.links.range.contains(start).then_some(start);
        std::iter::successors(first, |&block| self.links.next(block).unit())
            .take(self.links.range.len as usize)
    }

    /// The slots of a block. Those in a destroyed sector are blank.
    pub fn slots(&self, block: u32) -> Vec<Entry> {
        let mut slots = Entry::read_all(self.device, self.geometry.blocks(block, block + 1));
        for slot in slots.iter_mut().filter(|slot| self.is_destroyed(slot)) {
            slot.bytes.fill(0);
        }
        slots
    }

    /// Whether an entry stands for the directory that it is in, unless its start is wrong.
    pub fn describes_itself(&self, entry: &Entry) -> bool {
        !self.geometry.is_counted && entry.at == self.geometry.offset(entry.start())
    }

    fn walk(&mut self, root: u32, length: u64) {
        let mut bad = self.list(root, length, None);
        let mut done = 0;
        while let Some(&entry) = self.entries.get(done) {
            if !self.started.insert(entry.start()) && !self.describes_itself(&entry) {
                self.contested.insert(entry.start());
            }
            if entry.is_dir() {
                let sectors = self.list(entry.start(), entry.length(), Some(done));
                // Otherwise it is more likely a file with a wrong flag.
                if self.geometry.may_be_directory_length(entry.length()) {
                    bad.extend(sectors);
                }
            }
            done += 1;
        }
        self.lost.retain(|head| !self.started.contains(head));
        if !bad.is_empty() {
            self.keep_destroyed(bad, root);
        }
    }

    /// Adds the plausible entries in the blocks of a chain that have not been read yet.
    fn list(&mut self, start: u32, length: u64, parent: Option<usize>) -> Vec<BadSector> {
        let (mut bad, mut next) = (Vec::new(), self.chain(start).next());
        let mut left = if self.geometry.is_counted { length / SLOT } else { u64::MAX };
        while let Some(block) = next
            && left > 0
            && !self.read.contains(block)
        {
            let mut slots = self.slots(block);
            slots.truncate(left.min(slots.len() as u64) as usize);
            left -= slots.len() as u64;
            self.read.insert(Extent::unit(block));
            for sector in slots.chunks(SLOTS_PER_SECTOR) {
                if let Some(fill) = self.judge_sector(sector) {
                    let (at, starts_directory) = (sector[0].at, block == start);
                    bad.push(BadSector { at, fill, block, starts_directory });
                }
            }
            let is_child = |slot: &Entry| {
                slot.is_plausible(self.links.range) && !slot.is_dot() && slot.name() != b"/"
            };
            slots.retain(is_child);
            self.entries.extend(slots);
            next = self.links.next(block).unit();
        }
        self.parents.resize(self.entries.len(), parent);
        bad
    }

    /// What a sector holds, if not one of the `counted` slots in it is an entry.
    fn judge_sector(&self, counted: &[Entry]) -> Option<Fill> {
        let sector = Span::new(counted[0].at, SECTOR);
        if counted.iter().any(|slot| slot.is_plausible(self.links.range))
            || sector.end() > self.device.len()
        {
            return None;
        }
        let used = counted.iter().filter(|slot| slot.start() != 0).count();
        let fill = Fill::of(&self.device.bytes(sector));
        // One bad slot is a fault of its own. A plain directory's free slots are zeros.
        let is_bad = match fill {
            Fill::Zeros => self.geometry.is_counted && counted.len() > 1,
            Fill::Erased => true,
            Fill::Noise => used > 1 && used == counted.len(),
        };
        is_bad.then_some(fill)
    }

    /// A bad sector is destroyed if its block is surely the directory's. If anything else leads to
    /// the block, it is the link or the entry that is wrong.
    fn keep_destroyed(&mut self, bad: Vec<BadSector>, root: u32) {
        let junctions = self.links.junctions();
        for BadSector { at, fill, block, starts_directory } in bad {
            let is_its_own = if starts_directory {
                self.heads.contains(&block) && !self.contested.contains(&block)
            } else {
                self.links.run_at(block).is_some()
                    && !junctions.contains(&block)
                    && !self.started.contains(&block)
            };
            // Entries that are gone leave their chains behind.
            let is_missed = fill == Fill::Erased || !self.lost.is_empty();
            if is_its_own && is_missed || block == root && fill != Fill::Zeros {
                self.destroyed.insert(at, fill);
            }
        }
    }

    /// Where the entries in the chain at `start` lead, if it holds entries.
    pub fn children(&self, start: u32) -> Vec<u32> {
        let (mut children, mut seen) = (Vec::new(), HashSet::default());
        for block in self.chain(start).take_while(|&block| seen.insert(block)) {
            let mut slots = self.slots(block);
            slots.retain(|slot| slot.is_convincing(self.links.range));
            if slots.is_empty() {
                break;
            }
            slots.retain(|slot| !slot.is_dot() && slot.start() != start);
            children.extend(slots.iter().map(Entry::start));
        }
        children
    }

    /// The entries that call themselves files and start in the data area.
    pub fn files(&self) -> Vec<Entry> {
        let is_file = |entry: &Entry| {
            !entry.is_dir()
                && self.links.range.contains(entry.start())
                && !self.describes_itself(entry)
        };
        self.entries.iter().copied().filter(is_file).collect()
    }

    /// Only for a table whose chains are all apart, where walking them all ends and costs little.
    fn find_overlong(&mut self) {
        for entry in self.files() {
            if !self.heads.contains(&entry.start()) {
                continue;
            }
            let (mut chain, mut next) = (Vec::new(), Next::Unit(entry.start()));
            while let Some(block) = next.unit()
                && let Some(run) = self.links.run_at(block).map(|at| self.links.runs[at])
            {
                chain.push(Extent::between(block, run.extent.end()));
                next = run.next();
            }
            let is_possible = self.geometry.offset(chain.total()) <= u32::MAX.into();
            let is_longer = chain.total() > self.geometry.file_blocks(entry.length());
            if next == Next::End && is_possible && is_longer {
                self.overlong.insert(entry.at, chain);
            }
        }
    }

    fn find_lost_directories(&mut self) {
        let mut listed = HashSet::default();
        for &head in &self.lost {
            let (children, others): (Vec<u32>, Vec<u32>) =
                self.children(head).into_iter().partition(|child| self.lost.contains(child));
            if !children.is_empty() {
                self.lost_directories.insert(head);
                self.contested.extend(others);
            }
            listed.extend(children);
        }
        self.lost_directories.retain(|head| !listed.contains(head));
        self.lost.retain(|head| !listed.contains(head));
        self.listed_when_lost = listed;
    }
}
