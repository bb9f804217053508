//! Entries that no path leads to: deleted ones, and those in the directories of a former volume.
//!
//! It is given the volume as it was read, and adds nodes to it. A directory whose chain is gone
//! continues in the first free unit with a [`Clue`]. So if the last entry in unit 40 is a file at
//! 90-94, unit 95 is tried first. The files are placed by [`crate::recover::unchained`].

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::UnitContent;
use super::next_unit::{Clue, DirectoryEnd};
use crate::check::Scan;
use crate::device::{Device, Span, all_zero};
use crate::model::{Extent, Flags, Kind, NodeId, Runs, Times, Volume};
use crate::recover::budget::Budget;
use crate::recover::content::Expected;
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{self, ClusterGrid, UnchainedFile};

/// A directory is made of slots of this size, and ends at one that starts with 0.
const SLOT: usize = 32;
/// The units that the low half of a unit's number can name.
const LOW_HALF: u32 = 1 << 16;
/// Enough high halves for 128 GiB in clusters of 32 KiB.
const MAX_STARTS: usize = 64;
/// How many units are tried as the next of a full directory: as many as a few photos take.
const LOOK_AHEAD: usize = 1024;
/// How many are tried in all, which takes about a second.
const MAX_TRIES: u64 = 1 << 20;

/// An entry that is deleted, or that lies in a directory to which nothing leads.
pub struct StrayEntry {
    pub name: Vec<u8>,
    pub kind: Kind,
    /// The node's `slot` and `number`, by which its format finds the entry again.
    pub place: (u32, u32),
    pub is_deleted: bool,
    pub first: u32,
    /// Windows clears the high half of FAT32's first cluster when it deletes a file.
    pub may_lack_high_half: bool,
    /// 0 for a directory, if the format does not record its size.
    pub size: u64,
    pub valid_length: u64,
    /// The entry says that its units are one run.
    pub is_contiguous: bool,
    pub times: Times,
}

/// How a format reads what is left of its directories.
pub trait OldDirectories {
    /// The most bytes that a directory can have.
    const MAX_LEN: u64;
    /// Whether a directory's first unit is always a [`UnitContent::Start`].
    const MARKS_STARTS: bool;

    /// The deleted entries among `slots`. With `all`, also those that are in use.
    fn entries(&self, slots: &[u8], all: bool) -> Vec<StrayEntry>;

    /// Judges `unit` by its first sector.
    fn content(&self, sector: &[u8], unit: u32) -> UnitContent;

    /// Whether the entry that is cut off at the end of `slots` ends in `sector`. `None` if no entry
    /// is cut in two there.
    fn entry_continues(&self, slots: &[u8], sector: &[u8]) -> Option<bool>;

    /// The root's slots, if they lie outside the data area.
    fn fixed_root(&self) -> Option<Span> {
        None
    }

    /// Whether only the root would hold `slots`.
    fn is_root(&self, _slots: &[u8]) -> bool {
        false
    }

    /// The chain of `len` units from `first`, if the table still has it.
    fn old_chain(&self, _first: u32, _len: u32) -> Option<Vec<Extent>> {
        None
    }
}

pub struct Undeleter<'a, F> {
    device: &'a dyn Device,
    volume: &'a mut Volume,
    format: F,
    /// For a former volume, the units that hold its directories. No others are believed, since a
    /// newer volume has directories too.
    strays: Option<BTreeSet<u32>>,
    /// The strays that an entry names as the start of a directory.
    listed: HashSet<u32>,
    entered: HashSet<u32>,
    budget: Budget,
    nodes: Vec<NodeId>,
    files: Vec<UnchainedFile>,
    times: HashMap<NodeId, Times>,
}

impl<'a, F: OldDirectories> Undeleter<'a, F> {
    pub fn new(
        device: &'a dyn Device,
        volume: &'a mut Volume,
        format: F,
        strays: Option<&[u32]>,
    ) -> Self {
        let strays = strays.map(|units| units.iter().copied().collect());
        let budget = Budget::new("following deleted directories", MAX_TRIES);
        let (listed, entered, nodes, files, times) = Default::default();
        Self { device, volume, format, strays, listed, entered, budget, nodes, files, times }
    }

    /// All the steps for a volume that is in use.
    pub fn add_to(scan: &mut Scan, format: F) {
        let mut undeleter = Undeleter::new(scan.device, &mut scan.volume, format, None);
        undeleter.add_deleted();
        undeleter.finish().0.report(scan);
    }

    /// Adds the deleted entries of every directory, and all that is below deleted directories.
    pub fn add_deleted(&mut self) {
        for dir in self.volume.ids() {
            if self.volume[dir].is_dir() {
                self.read_tree(dir, false);
            }
        }
    }

    /// Adds all that is below a root whose table is gone. `first` is `None` for a fixed root.
    pub fn add_root(&mut self, first: Option<u32>) {
        let units = first.map_or(Vec::new(), |first| self.units_from(first, u32::MAX));
        self.volume.set_extents(NodeId::ROOT, &units);
        self.read_tree(NodeId::ROOT, true);
    }

    /// Adds the strays that are left as lost directories, places the files, and returns what the
    /// search left out. For a former volume it also returns the times of the entries.
    pub fn finish(mut self) -> (Budget, HashMap<NodeId, Times>) {
        let mut tops: Vec<u32> = self.strays.iter().flatten().copied().collect();
        for &unit in &tops {
            let entries = self.format.entries(&self.slots_in(unit), true).into_iter();
            self.listed.extend(entries.filter(|e| e.kind == Kind::Dir).map(|e| e.first));
        }
        // Parents come before their children, and first units before later ones.
        tops.sort_by_cached_key(|&top| (self.listed.contains(&top), !self.is_start(top)));
        for top in tops {
            if !self.is_available(top) {
                continue;
            }
            let lacks_root = self.volume.extents(NodeId::ROOT).is_empty();
            if lacks_root && self.format.is_root(&self.slots_in(top)) {
                self.add_root(Some(top));
                continue;
            }
            let units = self.units_from(top, u32::MAX);
            let dir = self.volume.add(NodeId::ORPHANS, format!("d{top:07}").as_bytes(), Kind::Dir);
            self.volume[dir].flags.set(Flags::UNRECORDED, true);
            self.volume.set_extents(dir, &units);
            self.read_tree(dir, true);
        }
        unchained::place_for_listing(self.device, self.volume, &self.nodes, &self.files);
        (self.budget, self.times)
    }

    fn first_sector(&self, unit: u32) -> Vec<u8> {
        self.device.bytes(Span::new(self.volume.units.offset(unit), SECTOR))
    }

    fn slots_in(&self, unit: u32) -> Vec<u8> {
        self.read_slots([self.volume.units.span(Extent::unit(unit))])
    }

    /// A cluster may have 32 MiB, of which one sector is in use. So this stops at a long run of zeros.
    fn read_slots(&self, spans: impl IntoIterator<Item = Span>) -> Vec<u8> {
        const PART: u64 = 64 << 10;
        let mut slots = Vec::new();
        for part in spans.into_iter().flat_map(|span| span.chunks(PART)) {
            if part.start >= self.device.len() || slots.len() as u64 >= F::MAX_LEN {
                break;
            }
            let bytes = self.device.bytes(part);
            slots.extend_from_slice(&bytes);
            if part.len == PART && all_zero(&bytes) {
                break;
            }
        }
        slots
    }

    fn content(&self, unit: u32) -> UnitContent {
        self.format.content(&self.first_sector(unit), unit)
    }

    fn is_start(&self, unit: u32) -> bool {
        matches!(self.content(unit), UnitContent::Start { .. })
    }

    fn is_available(&self, unit: u32) -> bool {
        self.volume.is_free(unit)
            && !self.entered.contains(&unit)
            && self.strays.as_ref().is_none_or(|strays| strays.contains(&unit))
    }

    /// Adds the deleted entries of `top`, or with `all` each entry, and whatever is below them.
    fn read_tree(&mut self, top: NodeId, all: bool) {
        let mut pending = vec![top];
        while let Some(dir) = pending.pop() {
            let fixed = self.format.fixed_root().filter(|_| dir == NodeId::ROOT);
            let runs = self.volume.extents(dir).iter().filter(|run| !run.is_hole());
            let spans = runs.map(|&run| self.volume.units.span(run));
            let slots = self.read_slots(fixed.into_iter().chain(spans));
            for entry in self.format.entries(&slots, all || dir != top) {
                let node = self.add(dir, &entry);
                if entry.kind == Kind::Dir {
                    pending.push(node);
                }
            }
        }
    }

    fn add(&mut self, dir: NodeId, entry: &StrayEntry) -> NodeId {
        let is_deleted = entry.is_deleted || self.volume[dir].flags.has(Flags::DELETED);
        let node = self.volume.add(dir, &entry.name, entry.kind);
        let added = &mut self.volume[node];
        (added.size, (added.slot, added.number)) = (entry.size, entry.place);
        added.flags.set(Flags::DELETED, is_deleted);
        if entry.valid_length < entry.size {
            self.volume.valid_lengths.insert(node, entry.valid_length);
        }
        if self.strays.is_some() {
            self.times.insert(node, entry.times);
        }
        let (units, starts) = (self.volume.units, self.possible_starts(dir, entry));
        if entry.kind == Kind::Dir {
            let first = starts.into_iter().find(|&first| self.starts_child_of(dir, first));
            let own = first.map_or(Vec::new(), |first| self.directory_units(first, entry));
            self.volume.set_extents(node, &own);
            self.volume[node].flags.set(Flags::GONE, own.is_empty());
        } else if let Some(chain) = self.old_chain(entry).filter(|chain| chain.len() > 1) {
            self.volume.set_extents(node, &chain);
            self.volume.mark_guessed(node, 0, "its clusters are free, but its old chain survives");
        } else if entry.size > 0 {
            self.nodes.push(node);
            self.files.push(UnchainedFile {
                starts: starts.into_iter().map(|first| units.offset(first)).collect(),
                size: entry.size,
                grid: ClusterGrid::of(units, 0, self.device.len()),
                expected: Expected::of(&entry.name),
                lifetime: entry.times.into(),
                is_deleted,
                is_contiguous: entry.is_contiguous,
                is_former: false,
            });
        }
        node
    }

    /// Of several high halves, the likeliest puts the file nearest to its directory.
    fn possible_starts(&self, dir: NodeId, entry: &StrayEntry) -> Vec<u32> {
        let (mut starts, range) = (vec![entry.first], self.volume.units.range);
        if entry.may_lack_high_half && entry.first < LOW_HALF {
            let home = self.volume.first_unit(dir).unwrap_or(0);
            starts = (entry.first..range.end()).step_by(LOW_HALF as usize).collect();
            starts.sort_by_key(|start| start.abs_diff(home));
            self.budget.skip(starts.len().saturating_sub(MAX_STARTS) as u64);
            starts.truncate(MAX_STARTS);
        }
        starts.retain(|&start| range.contains(start));
        starts
    }

    /// The chain that the table still has, if it fits the size and all its units are free.
    fn old_chain(&self, entry: &StrayEntry) -> Option<Vec<Extent>> {
        if entry.is_contiguous {
            return None;
        }
        let chain = self.format.old_chain(entry.first, self.volume.units.holding(entry.size))?;
        chain.without(&self.volume.free).is_empty().then_some(chain)
    }

    /// Whether a subdirectory of `dir` may start at `first`. If it names another parent, a later
    /// directory has taken the unit.
    fn starts_child_of(&self, dir: NodeId, first: u32) -> bool {
        if !self.is_available(first) {
            return false;
        }
        let own = self.volume.first_unit(dir);
        match self.content(first) {
            UnitContent::Start { parent } if dir == NodeId::ROOT => {
                parent.is_none() || parent == own
            }
            // A directory that has lost its own start does not know what its children should name.
            UnitContent::Start { parent } => {
                parent == own || !own.is_some_and(|u| self.is_start(u))
            }
            content => content == UnitContent::Entries && !F::MARKS_STARTS,
        }
    }

    fn directory_units(&mut self, first: u32, entry: &StrayEntry) -> Vec<Extent> {
        let len = self.volume.units.holding(entry.size.min(F::MAX_LEN));
        let run = entry.is_contiguous.then(|| vec![Extent::new(first, len)]);
        let Some(stated) = run.or_else(|| self.old_chain(entry)) else {
            return self.units_from(first, if len == 0 { u32::MAX } else { len });
        };
        let mut units = Vec::new();
        for unit in stated.into_iter().flat_map(Extent::units) {
            if !self.is_available(unit) || self.content(unit) != UnitContent::Entries {
                break;
            }
            self.entered.insert(unit);
            Extent::unit(unit).push_onto(&mut units);
        }
        units
    }

    /// At most `most` units of a directory that has no chain.
    fn units_from(&mut self, first: u32, most: u32) -> Vec<Extent> {
        let most = most.min(self.volume.units.holding(F::MAX_LEN));
        let (mut units, mut next) = (Vec::new(), Some(first));
        while let Some(unit) = next {
            self.entered.insert(unit);
            Extent::unit(unit).push_onto(&mut units);
            next = if units.total() < most { self.next_unit(unit) } else { None };
        }
        units
    }

    fn next_unit(&self, unit: u32) -> Option<u32> {
        let slots = self.slots_in(unit);
        if slots.last_chunk::<SLOT>()?[0] == 0 {
            return None;
        }
        let end = DirectoryEnd { unit, last_file: self.files_in(&slots, unit).pop() };
        let continues = |&next: &u32| {
            if !self.is_available(next) {
                return false;
            }
            let sector = self.first_sector(next);
            if self.format.content(&sector, next) != UnitContent::Entries {
                return false;
            }
            let first_file = || self.files_in(&sector, next).first().map(|file| file.start);
            let may_be_start = !F::MARKS_STARTS && self.listed.contains(&next);
            let weakest = if may_be_start { Clue::Entry } else { Clue::AfterLastFile };
            end.clue(next, self.format.entry_continues(&slots, &sector), first_file)
                .is_some_and(|clue| clue <= weakest)
        };
        let after_files = end.last_file.map_or(unit + 1, Extent::end);
        let further: Vec<u32> = match &self.strays {
            Some(strays) => strays.range(unit..).take(LOOK_AHEAD).copied().collect(),
            None => (after_files..self.volume.units.range.end()).take(LOOK_AHEAD).collect(),
        };
        let affordable = further.iter().copied().take_while(|_| self.budget.spend(1));
        let next = [after_files, unit + 1].into_iter().chain(affordable).find(continues);
        self.budget.skip((next.is_none() && further.len() == LOOK_AHEAD).into());
        next
    }

    /// Where the entries among `slots`, which lie in the unit `home`, would be if not fragmented.
    fn files_in(&self, slots: &[u8], home: u32) -> Vec<Extent> {
        let run = |entry: StrayEntry| {
            let lacks_half = entry.may_lack_high_half && entry.first < LOW_HALF;
            let first = entry.first + if lacks_half { home / LOW_HALF * LOW_HALF } else { 0 };
            let len = self.volume.units.holding(entry.size).max(1);
            Extent::new(first, len.min(u32::MAX - first))
        };
        let entries = self.format.entries(slots, true).into_iter();
        entries.filter(|entry| entry.first != 0).map(run).collect()
    }
}
