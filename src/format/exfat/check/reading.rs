//! The state that the passes share.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;

use crate::check::{Scan, UnitSet};
use crate::device::Span;
use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::{SLOT, file};
use crate::format::exfat::set::{Allocation, Raw, holds_entries};
use crate::format::exfat::system::SystemNodes;
use crate::format::exfat::table::Fat;
use crate::model::{Action, CaseTable, Extent, FieldDef, Finding, NodeId, Volume};
use crate::recover::budget::Budget;
use crate::recover::destroyed::Fill;

/// What an entry says about a node's clusters.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    pub node: NodeId,
    pub allocation: Allocation,
}

/// A directory that holds more than sound sets, or whose chain is broken.
pub struct Irregular {
    pub dir: NodeId,
    /// The nodes that its sound sets have become.
    pub nodes: Range<u32>,
    /// What its entry says, until a broken chain has been completed.
    pub broken: Option<Allocation>,
    /// The first slot of the clusters that it was given as a guess.
    pub guessed_from: Option<usize>,
}

/// How strong the signs are that directories have lost entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EntryLoss {
    None,
    /// A directory ends just where a sector of zeros starts, as an empty one does too.
    Possible,
    Likely,
}

pub struct Reading<'a> {
    pub scan: Scan<'a>,
    pub system: SystemNodes,
    pub case: Arc<CaseTable>,
    pub(super) geometry: Geometry,
    pub(super) fat: Fat<'a>,
    /// What the bitmap marks as used, and the `unknown` clusters.
    pub(super) marked: UnitSet,
    /// The clusters whose bits are destroyed, in order.
    pub(super) unknown: Vec<(Extent, Fill)>,
    /// The bitmap is written anew, so its bits need no findings.
    pub(super) is_bitmap_lost: bool,
    pub(super) taken: UnitSet,
    /// The part of `taken` that directories and system nodes have.
    pub(super) metadata: UnitSet,
    /// The part that files with a chain have, but for the `unnoted_chains`.
    pub(super) chained: UnitSet,
    pub(super) unnoted_chains: Vec<NodeId>,
    /// Clusters that were claimed twice, and that `taken` may lack until the next directories are read.
    pub(super) overlapping: Vec<Extent>,
    /// Runs of files that another node claims too, at least in part.
    pub(super) contested: Vec<Extent>,
    /// If entries were lost, unowned clusters may be files even where the bitmap is unknown.
    pub(super) entry_loss: EntryLoss,
    /// Links were lost, so an unowned chain may be only the end of a file.
    pub(super) has_destroyed_links: bool,
    /// The root's slots that hold the bitmap, the table and the label.
    pub(super) system_slots: Vec<u32>,

    pub(super) waiting_directories: VecDeque<Claim>,
    pub(super) waiting_chains: Vec<Claim>,
    pub(super) irregular: Vec<Irregular>,
    /// Directories with no end mark, which may go on past their size, and the nodes of their sets.
    pub(super) full_directories: Vec<(Claim, Range<u32>)>,
    /// Entries of directories whose first cluster is another directory's.
    pub(super) extra_links: Vec<Claim>,
    /// Files whose clusters do not fit their entries.
    pub(super) suspects: Vec<Claim>,
    /// Findings that a destroyed sector of the FAT may explain, each with the cluster at whose entry it is.
    pub(super) table_faults: Vec<(u32, Finding)>,
    /// Nodes whose start and size no checksum vouches for.
    pub(super) unvouched: HashSet<NodeId>,
    /// Directories that may have invalid or repeated names.
    pub(super) odd_names: Vec<NodeId>,
    /// The loose clusters that hold entries, once they have been looked for, and whether the
    /// `unknown` clusters were searched too.
    pub(super) loose_entries: Option<(Vec<u32>, bool)>,
    /// Bytes that may still be spent on trying repairs against checksums.
    pub(super) trial_budget: Budget,
    /// Bytes of files that may still be read to find their ends.
    pub(super) content_budget: Budget,
    /// Clusters that may still be looked at for entries.
    pub(super) directory_budget: Budget,
}

/// Where `field` of entry `index` of a node's set lies.
pub fn field_span(volume: &Volume, node: NodeId, index: u32, field: &FieldDef) -> Option<Span> {
    let dir = Some(volume[node].parent()).filter(|&dir| dir != NodeId::NONE)?;
    Some(field.span(volume.offset_in(dir, u64::from(volume[node].slot + index) * SLOT)?))
}

/// When a file was last written, as a number that grows with time.
pub fn written(scan: &Scan, node: NodeId) -> Option<u64> {
    let span = field_span(&scan.volume, node, 0, &file::MODIFIED)?;
    let stamp = u32::from_le_bytes(*scan.device.bytes(span).first_chunk()?);
    (stamp != 0).then_some(stamp.into())
}

impl<'a> Reading<'a> {
    pub fn new(mut scan: Scan<'a>, geometry: Geometry) -> Self {
        let set = || UnitSet::new(geometry.clusters().end());
        let system = SystemNodes {
            bitmap: scan.volume.add_system("allocation bitmap"),
            upcase: scan.volume.add_system("up-case table"),
            replaces_upcase: false,
            attachments: Default::default(),
        };
        Self {
            fat: Fat::new(scan.device, geometry),
            scan,
            system,
            case: Arc::new(CaseTable(Vec::new())),
            geometry,
            marked: UnitSet::new(0),
            unknown: Vec::new(),
            is_bitmap_lost: false,
            taken: set(),
            metadata: set(),
            chained: set(),
            unnoted_chains: Vec::new(),
            table_faults: Vec::new(),
            overlapping: Vec::new(),
            contested: Vec::new(),
            entry_loss: EntryLoss::None,
            has_destroyed_links: false,
            system_slots: Vec::new(),
            waiting_directories: VecDeque::new(),
            waiting_chains: Vec::new(),
            irregular: Vec::new(),
            full_directories: Vec::new(),
            extra_links: Vec::new(),
            suspects: Vec::new(),
            unvouched: HashSet::default(),
            odd_names: Vec::new(),
            loose_entries: None,
            // About a second of summing.
            trial_budget: Budget::new("repairing entries with a wrong checksum", 1 << 29),
            // No cluster is read more than a few times, unless many entries lead to it.
            content_budget: Budget::new(
                "finding where files end",
                geometry.heap().len.saturating_mul(4),
            ),
            // Enough to search a 2 TiB card twice, in the usual clusters of 128 KiB.
            directory_budget: Budget::new("searching for lost files and directories", 1 << 25),
        }
    }

    pub(super) fn clusters(&self) -> Extent {
        self.geometry.clusters()
    }

    pub(super) fn is_in_heap(&self, run: Extent) -> bool {
        run.intersection(self.clusters()) == Some(run)
    }

    /// Gives a node its clusters. Those that another has too are settled in the end.
    #[inline]
    pub(super) fn take(&mut self, node: NodeId, runs: &[Extent]) {
        self.scan.volume.set_extents(node, runs);
        for &run in runs {
            if self.taken.overlaps(run) {
                // Thousands of entries that each span the heap must not each cost its length.
                self.overlapping.push(run);
                self.contested.push(run);
            } else {
                self.taken.insert(run);
            }
        }
    }

    pub(super) fn take_overlapping(&mut self) {
        for run in Extent::merged(std::mem::take(&mut self.overlapping)) {
            self.taken.insert(run);
        }
    }

    /// Gives a directory or a system node its clusters, of which it may have the first already.
    pub(super) fn take_metadata(&mut self, node: NodeId, runs: &[Extent]) {
        for &run in runs {
            for fresh in self.metadata.runs(run, false).collect::<Vec<_>>() {
                self.contested.extend(self.taken.runs(fresh, true));
                self.taken.insert(fresh);
                self.metadata.insert(fresh);
            }
        }
        self.scan.volume.set_extents(node, runs);
    }

    pub(super) fn is_loose(&self, run: Extent) -> bool {
        self.is_in_heap(run) && !self.taken.overlaps(run) && self.marked.first(run, false).is_none()
    }

    /// The loose clusters, in order.
    pub(super) fn loose(&self) -> Vec<Extent> {
        self.marked.without(&self.taken).runs(self.clusters(), true).collect()
    }

    /// The loose clusters from `first` on, at most `limit`.
    pub(super) fn loose_run(&self, first: u32, limit: u32) -> Extent {
        if !self.clusters().contains(first) {
            return Extent::new(first, 0);
        }
        let most = Extent::between(first, self.clusters().end().min(first.saturating_add(limit)));
        let untaken = Extent::between(first, self.taken.first(most, true).unwrap_or(most.end()));
        Extent::between(first, self.marked.first(untaken, false).unwrap_or(untaken.end()))
    }

    pub(super) fn unknown_clusters(&self) -> Vec<Extent> {
        Extent::merged(self.unknown.iter().map(|&(clusters, _)| clusters))
    }

    /// The clusters that an allocation states, if they are all there.
    pub(super) fn runs_of(&self, allocation: Allocation) -> Option<Vec<Extent>> {
        let wanted = self.scan.volume.units.holding(allocation.size);
        if wanted == 0 {
            return (allocation.first == 0).then(Vec::new);
        }
        if allocation.is_contiguous {
            let run = Extent::new(allocation.first, wanted);
            return self.is_in_heap(run).then(|| vec![run]);
        }
        let chain = self.fat.follow(allocation.first, wanted);
        chain.fits(wanted).then_some(chain.runs)
    }

    /// Whether an allocation is whole, and has only clusters that are waiting for an owner.
    pub(super) fn fits_loose(&self, allocation: Allocation) -> bool {
        let starts_well = allocation.size == 0 || self.is_loose(Extent::unit(allocation.first));
        starts_well
            && self
                .runs_of(allocation)
                .is_some_and(|runs| runs.iter().all(|&run| self.is_loose(run)))
    }

    pub(super) fn first_sector(&self, cluster: u32) -> Vec<u8> {
        self.scan.device.bytes(Span::new(self.scan.volume.units.offset(cluster), 512))
    }

    pub(super) fn starts_with_entries(&self, cluster: u32) -> bool {
        self.clusters().contains(cluster) && holds_entries(&self.first_sector(cluster))
    }

    /// The slots of a directory, without the tail that is known to be zeros.
    pub(super) fn slots_in(&self, runs: &[Extent]) -> Vec<Raw> {
        let (device, units) = (self.scan.device, self.scan.volume.units);
        let (mut slots, mut position) = (Vec::new(), 0);
        for &run in runs {
            let span = units.span(run);
            if !run.is_hole()
                && let Some(last) = device.data_in(span).last()
            {
                let count = (last.end() - span.start).next_multiple_of(512) / SLOT;
                slots.resize(position + count as usize, Raw::default());
                device.read(span.start, slots[position..].as_flattened_mut());
            }
            position += (span.len / SLOT) as usize;
        }
        slots
    }

    pub(super) fn slot_span(&self, dir: NodeId, index: usize) -> Option<Span> {
        Some(Span::new(self.scan.volume.offset_in(dir, index as u64 * SLOT)?, SLOT))
    }

    /// The actions that put `slots` into `dir` from slot `start` on.
    pub(super) fn writing_slots(&self, dir: NodeId, start: usize, slots: &[Raw]) -> Vec<Action> {
        let mut bytes = slots.as_flattened();
        let mut actions = Vec::new();
        let wanted = Span::new(start as u64 * SLOT, bytes.len() as u64);
        for (at, len) in self.scan.volume.locate(dir, wanted) {
            let (part, rest) = bytes.split_at(len as usize);
            actions.extend(at.map(|at| Action::Write { at, bytes: part.to_vec() }));
            bytes = rest;
        }
        actions
    }
}
