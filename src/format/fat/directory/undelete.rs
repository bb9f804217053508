//! Entries that no chain leads to: deleted ones, and those in the directories of an older volume.
//!
//! It is given the volume as it was read, and adds nodes to it. A directory with no chain starts
//! at a `.` entry that names its own cluster. Once full, it went on in the cluster that was next
//! when its last file had been written. So if the last entry in cluster 40 is a file at 90-94,
//! cluster 95 is tried first. The files are left to [`crate::recover::unchained`].

use std::collections::BTreeSet;

use foldhash::HashSet;

use super::deleted::{self, Entry};
use super::names;
use super::slot::{DELETED, END, LAST_PART, Slot, SlotClassifier, SlotContent, dot_cluster, slots};
use crate::check::Scan;
use crate::device::{Device, Span};
use crate::format::fat::geometry::{Geometry, MAX_SLOTS, SLOT, read_spans};
use crate::format::fat::layout::long;
use crate::model::{Extent, Flags, Kind, NodeId, Runs, Volume};
use crate::recover::budget::Budget;
use crate::recover::content::Expected;
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{self, File, Grid};

/// The clusters that the low half of a first cluster can name.
const LOW_HALF: u32 = 1 << 16;
/// Enough for 128 GiB in clusters of 32 KiB.
const MOST_STARTS: usize = 64;
/// How many clusters are tried as the next of a full directory: a few photos' worth.
const LOOK_AHEAD: usize = 1024;
/// How many are tried in all, which takes about a second.
const MOST_LOOKS: u64 = 1 << 20;

/// Adds the deleted entries of every directory, and all that is below deleted directories.
pub fn add_deleted(scan: &mut Scan, geometry: &Geometry, classifier: &SlotClassifier) {
    let mut reader = Reader::new(scan.device, &mut scan.volume, geometry, classifier, None);
    reader.read_listed();
    reader.place_files().report(scan);
}

/// What there is of an older volume's root.
pub enum Root {
    /// The volume has it, and all that its chains lead to.
    Read,
    /// It survives, but no table does.
    Stray,
    Gone,
}

/// Adds the deleted entries, and the directories in the clusters `strays` that nothing owns. Only
/// those clusters are believed, since a newer volume has directories too.
pub fn add_strays(
    device: &dyn Device,
    volume: &mut Volume,
    (geometry, classifier): (&Geometry, &SlotClassifier),
    strays: BTreeSet<u32>,
    root: Root,
) -> Budget {
    let mut reader = Reader::new(device, volume, geometry, classifier, Some(strays));
    match root {
        Root::Read => reader.read_listed(),
        Root::Stray => {
            let clusters =
                geometry.root.map(|root| reader.directory_from(root)).unwrap_or_default();
            reader.volume.set_extents(NodeId::ROOT, &clusters);
            reader.read_tree(NodeId::ROOT, true);
        }
        Root::Gone => {}
    }
    reader.read_strays();
    reader.place_files()
}

struct Reader<'a> {
    device: &'a dyn Device,
    volume: &'a mut Volume,
    geometry: &'a Geometry,
    classifier: &'a SlotClassifier,
    /// The clusters that may be taken for directories, if not every free one.
    strays: Option<BTreeSet<u32>>,
    entered: HashSet<u32>,
    budget: Budget,
    nodes: Vec<NodeId>,
    files: Vec<File>,
}

impl<'a> Reader<'a> {
    fn new(
        device: &'a dyn Device,
        volume: &'a mut Volume,
        geometry: &'a Geometry,
        classifier: &'a SlotClassifier,
        strays: Option<BTreeSet<u32>>,
    ) -> Self {
        let (entered, nodes, files) = Default::default();
        let budget = Budget::new("following deleted directories", MOST_LOOKS);
        Self { device, volume, geometry, classifier, strays, entered, budget, nodes, files }
    }

    fn place_files(self) -> Budget {
        unchained::place_at_a_glance(self.device, self.volume, &self.nodes, &self.files);
        self.budget
    }

    fn content(&self, cluster: u32, most: u64) -> Vec<u8> {
        let span = self.volume.units.span(Extent::unit(cluster));
        self.device.bytes(Span::new(span.start, span.len.min(most)))
    }

    fn is_available(&self, cluster: u32) -> bool {
        self.volume.is_free(cluster)
            && !self.entered.contains(&cluster)
            && self.strays.as_ref().is_none_or(|strays| strays.contains(&cluster))
    }

    fn starts_directory(&self, cluster: u32) -> bool {
        dot_cluster(&self.content(cluster, SLOT), self.classifier.is_fat32) == Some(cluster)
    }

    /// Whether the `..` of the directory at `first` allows `dir` as its parent. Otherwise a later
    /// directory has taken the cluster. A stray piece does not know where its directory starts.
    fn may_lie_in(&self, first: u32, dir: NodeId) -> bool {
        let bytes = self.content(first, 2 * SLOT);
        let named = slots(&bytes).nth(1).map(|slot| slot.first(self.classifier.is_fat32));
        let parent = self.volume.first_unit(dir);
        if dir == NodeId::ROOT {
            return named == Some(0) || named == parent;
        }
        named == parent || !parent.is_some_and(|parent| self.starts_directory(parent))
    }

    fn read_listed(&mut self) {
        for dir in self.volume.ids() {
            if self.volume[dir].is_dir() {
                self.read_tree(dir, false);
            }
        }
    }

    /// Makes orphans of the strays that are left, parents before their children.
    fn read_strays(&mut self) {
        let strays: Vec<u32> = self.strays.iter().flatten().copied().collect();
        let mut children = HashSet::default();
        for &cluster in &strays {
            let bytes = self.content(cluster, u64::MAX);
            let directories = slots(&bytes).filter(|slot| slot.is_dir() && !slot.is_dot());
            let directories = directories.filter(|slot| !slot.is_long());
            children.extend(directories.map(|slot| slot.first(self.classifier.is_fat32)));
        }
        // Pieces come after the starts that they may belong to. What is left then is in a cycle.
        let mut tops = strays;
        tops.sort_by_cached_key(|&top| (children.contains(&top), !self.starts_directory(top)));
        for top in tops {
            if self.is_available(top) {
                let clusters = self.directory_from(top);
                let dir = unchained::add_lost_directory(self.volume, top);
                self.volume.set_extents(dir, &clusters);
                self.read_tree(dir, true);
            }
        }
    }

    /// Adds the deleted entries of `top`, or with `all` each entry, and whatever is below them.
    fn read_tree(&mut self, top: NodeId, all: bool) {
        let (mut pending, mut bytes) = (vec![top], Vec::new());
        while let Some(dir) = pending.pop() {
            read_spans(self.device, &self.geometry.slot_spans(self.volume, dir), &mut bytes);
            for entry in deleted::entries(&bytes, self.classifier, all || dir != top) {
                let node = self.add(dir, &entry);
                if entry.slot.is_dir() && !self.volume.extents(node).is_empty() {
                    pending.push(node);
                }
            }
        }
    }

    fn add(&mut self, dir: NodeId, Entry { index, slot, name }: &Entry) -> NodeId {
        let is_deleted = slot.0[0] == DELETED || self.volume[dir].flags.has(Flags::DELETED);
        let starts = self.possible_starts(dir, *slot);
        let node = self.volume.add(dir, name, if slot.is_dir() { Kind::Dir } else { Kind::File });
        let added = &mut self.volume[node];
        (added.slot, added.number) = (*index as u32, *index as u32);
        added.flags.set(Flags::DELETED, is_deleted);
        if slot.is_dir() {
            let is_there = |&first: &u32| {
                self.is_available(first)
                    && self.starts_directory(first)
                    && self.may_lie_in(first, dir)
            };
            let first = starts.into_iter().find(is_there);
            let clusters = first.map(|first| self.directory_from(first)).unwrap_or_default();
            self.volume.set_extents(node, &clusters);
            self.volume[node].flags.set(Flags::GONE, clusters.is_empty());
        } else if slot.size() > 0 {
            added.size = slot.size().into();
            let (units, times) = (self.volume.units, slot.times());
            self.nodes.push(node);
            self.files.push(File {
                starts: starts.into_iter().map(|first| units.offset(first)).collect(),
                size: slot.size().into(),
                grid: Grid::of(units, 0, self.device.len()),
                expected: Expected::of(name),
                lifetime: times.into(),
                is_deleted,
                is_contiguous: false,
                is_former: false,
            });
        }
        node
    }

    /// Windows clears the high half of the first cluster as it deletes. Each high half is then
    /// possible, and the likeliest is the one that puts the file nearest to its directory.
    fn possible_starts(&self, dir: NodeId, slot: Slot) -> Vec<u32> {
        let (first, range) = (slot.first(self.classifier.is_fat32), self.volume.units.range);
        let mut starts = vec![first];
        if self.classifier.is_fat32 && slot.0[0] == DELETED && first < LOW_HALF {
            let home = self.volume.first_unit(dir).unwrap_or(0);
            starts = (first..range.end()).step_by(LOW_HALF as usize).collect();
            starts.sort_by_key(|start| start.abs_diff(home));
            self.budget.skip(starts.len().saturating_sub(MOST_STARTS) as u64);
            starts.truncate(MOST_STARTS);
        }
        starts.retain(|&start| range.contains(start));
        starts
    }

    /// The clusters of the directory that starts at `first`.
    fn directory_from(&mut self, first: u32) -> Vec<Extent> {
        let (mut clusters, mut next) = (Vec::new(), Some(first));
        let most = self.volume.units.holding(u64::from(MAX_SLOTS) * SLOT);
        while let Some(cluster) = next
            && clusters.total() < most
        {
            self.entered.insert(cluster);
            Extent::unit(cluster).push_onto(&mut clusters);
            next = self.continuation(cluster);
        }
        clusters
    }

    fn continuation(&mut self, cluster: u32) -> Option<u32> {
        let bytes = self.content(cluster, u64::MAX);
        let last_slot = slots(&bytes).next_back().filter(|last| last.0[0] != END)?;
        let after_files = slots(&bytes).rev().find_map(|slot| self.run_of(slot, cluster));
        let after_files = after_files.map_or(cluster + 1, Extent::end);
        let further: Vec<u32> = match &self.strays {
            Some(strays) => strays.range(cluster..).take(LOOK_AHEAD).copied().collect(),
            None => (after_files..self.volume.units.range.end()).take(LOOK_AHEAD).collect(),
        };
        let is_cut_short = further.len() == LOOK_AHEAD;
        let usual = [after_files, cluster + 1];
        for candidate in usual.into_iter().chain(further) {
            self.budget.spend(1).then_some(())?;
            if !self.is_available(candidate) {
                continue;
            }
            let head = self.content(candidate, SECTOR);
            if dot_cluster(&head, false).is_some()
                || self.classifier.classify(&head) != SlotContent::Entries
            {
                continue;
            }
            // Some drivers write a file's data before its entry, and so before the new cluster.
            let first_run = slots(&head).find_map(|slot| self.run_of(slot, candidate));
            let is_in_step =
                usual.contains(&candidate) || first_run.is_some_and(|run| run.start == after_files);
            if name_crosses(last_slot, slots(&head).next()?).unwrap_or(is_in_step) {
                return Some(candidate);
            }
        }
        self.budget.skip(is_cut_short.into());
        None
    }

    /// The straight run of the entry in `slot`, which lies in the cluster `home`.
    fn run_of(&self, slot: Slot, home: u32) -> Option<Extent> {
        let mut first = slot.first(self.classifier.is_fat32);
        if slot.is_long() || slot.is_dot() || first == 0 {
            return None;
        }
        if slot.0[0] == DELETED && first < LOW_HALF {
            first += home / LOW_HALF * LOW_HALF;
        }
        Some(Extent::new(first, self.volume.units.holding(slot.size().into()).max(1)))
    }
}

/// Whether a long name goes on from the slot `before` to the slot `after`, if either is inside one.
fn name_crosses(before: Slot, after: Slot) -> Option<bool> {
    if !before.is_long() {
        let lacks_its_start = after.is_live() && after.is_long() && after.0[0] & LAST_PART == 0;
        return lacks_its_start.then_some(false);
    }
    let sum = before.0[long::CHECKSUM.at];
    if after.is_long() {
        return Some(after.0[long::CHECKSUM.at] == sum);
    }
    let mut short = *after.name();
    if short[0] == DELETED {
        let mut name = Vec::new();
        names::push_long(&[*before.0], &mut name);
        short[0] = names::alias(&name, 1)[0];
    }
    Some(names::checksum(&short) == sum)
}
