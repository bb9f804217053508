//! Building the tree: a node for each set, with the clusters that the set gives it.

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::HashSet;

use super::directory_chain::PieceSearch;
use super::file_chains::FileChains;
use super::{BitmapCheck, ClusterMap, FatFaults, Heap};
use crate::check::Scan;
use crate::format::exfat::set::{Allocation, Raw, Set};
use crate::format::exfat::system::{Attachment, SystemNodes};
use crate::model::{Extent, Kind, NodeId};

/// Each round repairs all the directories known so far, so this limits only how deep damage is nested.
const MAX_ROUNDS: usize = 256;

/// What an entry says about a node's clusters.
#[derive(Debug, Clone, Copy)]
pub struct SetClaim {
    pub node: NodeId,
    pub allocation: Allocation,
}

/// A directory that holds more than valid sets, or whose chain is broken.
pub struct DamagedDirectory {
    pub dir: NodeId,
    /// The nodes of its valid sets.
    pub nodes: Range<u32>,
    /// What its entry says, until a broken chain has been completed.
    pub broken: Option<Allocation>,
    /// The first slot of the clusters that it was given as a guess.
    pub guessed_from: Option<usize>,
}

/// The directories that still need work.
#[derive(Default)]
pub struct DirectoryQueue {
    pub unread: VecDeque<SetClaim>,
    pub damaged: Vec<DamagedDirectory>,
    /// Those with no end mark, which may be longer than their size, and the nodes of their sets.
    pub full: Vec<(SetClaim, Range<u32>)>,
    /// Those whose first cluster is not theirs.
    pub misdirected: Vec<SetClaim>,
}

/// What reading the tree leaves for the later steps.
pub struct TreeNotes {
    pub file_chains: FileChains,
    /// Nodes whose start and size no checksum confirms.
    pub unverified: HashSet<NodeId>,
    /// Directories that may have invalid or repeated names.
    pub odd_names: Vec<NodeId>,
}

pub struct TreeReader<'a, 'd> {
    pub scan: &'a mut Scan<'d>,
    pub heap: &'d Heap<'d>,
    pub map: &'a mut ClusterMap<'d>,
    pub fat_faults: &'a mut FatFaults<'d>,
    pub system: &'a mut SystemNodes,
    pub queue: DirectoryQueue,
    pub notes: TreeNotes,
}

impl<'a, 'd> TreeReader<'a, 'd> {
    pub fn new(
        scan: &'a mut Scan<'d>,
        map: &'a mut ClusterMap<'d>,
        fat_faults: &'a mut FatFaults<'d>,
        system: &'a mut SystemNodes,
    ) -> Self {
        let (heap, (queue, unverified, odd_names)) = (map.heap, Default::default());
        let notes = TreeNotes { file_chains: FileChains::new(heap), unverified, odd_names };
        Self { scan, heap, map, fat_faults, system, queue, notes }
    }

    pub fn read(mut self) -> TreeNotes {
        let allocation = Allocation::chain_from(self.heap.geometry.root);
        self.queue.unread.push_back(SetClaim { node: NodeId::ROOT, allocation });
        self.read_queued_directories();
        BitmapCheck { scan: self.scan, heap: self.heap, map: self.map, system: self.system }
            .find_destroyed(!self.queue.damaged.is_empty());
        let (mut rounds, mut search) = (0, PieceSearch::default());
        while self.complete_directories(&mut search)
            || self.extend_directories(&mut search)
            || self.repair_directories()
            || self.adopt_lost_directories(&mut search, rounds < MAX_ROUNDS)
        {
            rounds += 1;
            self.read_queued_directories();
        }
        self.report_all_misdirected();
        self.notes
    }

    /// Adds the file or directory whose set starts at `slot` of `dir`.
    #[inline]
    pub fn add_node(&mut self, dir: NodeId, slot: u32, set: Set, name: &[u8]) -> NodeId {
        let (volume, allocation) = (&mut self.scan.volume, set.allocation());
        let node = volume.add(dir, name, if set.is_dir() { Kind::Dir } else { Kind::File });
        let added = &mut volume[node];
        (added.size, added.slot, added.number) = (allocation.size, slot, set.0.len() as u32);
        if set.valid_length() < allocation.size {
            volume.valid_lengths.insert(node, set.valid_length());
        }
        let claim = SetClaim { node, allocation };
        let run = Extent::new(allocation.first, volume.units.holding(allocation.size));
        if allocation == Allocation::NONE {
        } else if set.is_dir() {
            self.queue.unread.push_back(claim);
        } else if allocation.is_contiguous && self.heap.contains(run) {
            self.map.take(self.scan, node, &[run]);
        } else if allocation.is_contiguous || run.len == 0 {
            self.notes.file_chains.broken.push(claim);
        } else {
            self.notes.file_chains.waiting.push(claim);
        }
        if !set.extras().is_empty() {
            self.attach(node, set.extras(), None);
        }
        node
    }

    /// Gives the clusters of benign `entries` to system nodes. `own_set` is their slots in the
    /// directory `holder`, if they are not part of the holder's set.
    pub fn attach(&mut self, holder: NodeId, entries: &[Raw], own_set: Option<Extent>) {
        for (index, entry) in entries.iter().enumerate() {
            let Some(allocation) = Allocation::of_benign(entry) else { continue };
            let Some(runs) = self.heap.runs_of(allocation).filter(|runs| !runs.is_empty()) else {
                continue;
            };
            let node = self.scan.volume.add_system("vendor allocation");
            let added = &mut self.scan.volume[node];
            added.size = allocation.size;
            if let Some(slots) = own_set {
                (added.slot, added.number) = (slots.start, slots.len);
            }
            self.map.take(self.scan, node, &runs);
            let attachment = Attachment { node, has_own_set: own_set.is_some(), index };
            self.system.attachments.entry(holder).or_default().push(attachment);
        }
    }
}
