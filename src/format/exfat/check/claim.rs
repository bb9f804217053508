//! Making nodes of sound sets, and giving them the clusters that they state.

use super::reading::{Claim, Reading};
use crate::format::exfat::layout::{MAX_DIRECTORY, MAY_ALLOCATE, stream};
use crate::format::exfat::set::{Allocation, Raw, Set, is_benign};
use crate::format::exfat::system::Attachment;
use crate::model::{Extent, Kind, NodeId, Runs};
use crate::recover::chains::Traced;

/// From this many chains on, streaming the FAT beats following each.
const WORTH_STREAMING: usize = 64;
/// Enough chains for their waits for memory to overlap, and few enough to stay in the cache.
const BATCH: usize = 512;

impl Reading<'_> {
    /// What is wrong with the fields of a sealed set, apart from its name and its clusters.
    #[inline]
    pub(super) fn field_fault(&self, set: Set) -> Option<&'static str> {
        let (size, valid) = (set.allocation().size, set.valid_length());
        if set.0[1][stream::FLAGS.at] & MAY_ALLOCATE == 0 && size > 0 {
            Some("its stream entry says that it can have no clusters")
        } else if valid > size {
            Some("its valid data length is more than its size")
        } else if set.is_dir() && valid != size {
            Some("is a directory, but its valid data length is not its size")
        } else if set.is_dir() && size > MAX_DIRECTORY {
            Some("is a directory, but its size is over 256 MiB")
        } else if !set.extras().iter().all(|entry| is_benign(entry) && self.is_sound_extra(entry)) {
            Some("a vendor's entry in its set names clusters that are not there")
        } else {
            None
        }
    }

    /// What is unusual about a sealed set that drivers still read correctly.
    #[inline]
    pub(super) fn quirk(&self, set: Set) -> Option<&'static str> {
        let Allocation { first, size, is_contiguous } = set.allocation();
        if size == 0 && first == 0 && is_contiguous {
            Some("is empty, but has the NoFatChain flag")
        } else if set.0[1][stream::FLAGS.at] & MAY_ALLOCATE == 0 {
            Some("is empty, and lacks the AllocationPossible flag")
        } else if set.is_dir() && size % u64::from(self.scan.volume.units.size) != 0 {
            Some("is a directory, but its size is not a whole number of clusters")
        } else {
            None
        }
    }

    pub(super) fn is_sound_extra(&self, entry: &Raw) -> bool {
        Allocation::of_benign(entry).is_none_or(|allocation| self.runs_of(allocation).is_some())
    }

    /// Adds the file or directory whose set starts at `slot` of `dir`.
    #[inline]
    pub(super) fn add_node(&mut self, dir: NodeId, slot: u32, set: Set, name: &[u8]) -> NodeId {
        let (volume, allocation) = (&mut self.scan.volume, set.allocation());
        let node = volume.add(dir, name, if set.is_dir() { Kind::Dir } else { Kind::File });
        let added = &mut volume[node];
        (added.size, added.slot, added.number) = (allocation.size, slot, set.0.len() as u32);
        if set.valid_length() < allocation.size {
            volume.valid_lengths.insert(node, set.valid_length());
        }
        let claim = Claim { node, allocation };
        let run = Extent::new(allocation.first, volume.units.holding(allocation.size));
        if allocation == Allocation::NONE {
        } else if set.is_dir() {
            self.waiting_directories.push_back(claim);
        } else if allocation.is_contiguous && self.is_in_heap(run) {
            self.take(node, &[run]);
        } else if allocation.is_contiguous || run.len == 0 {
            self.suspects.push(claim);
        } else {
            self.waiting_chains.push(claim);
        }
        if !set.extras().is_empty() {
            self.attach(node, set.extras(), None);
        }
        node
    }

    /// Gives the clusters of benign `entries` to system nodes. `own_set` is their slots in the
    /// directory `holder`, if they are not part of the holder's set.
    pub(super) fn attach(&mut self, holder: NodeId, entries: &[Raw], own_set: Option<Extent>) {
        for (index, entry) in entries.iter().enumerate() {
            let Some(allocation) = Allocation::of_benign(entry) else { continue };
            let Some(runs) = self.runs_of(allocation).filter(|runs| !runs.is_empty()) else {
                continue;
            };
            let node = self.scan.volume.add_system("vendor allocation");
            let added = &mut self.scan.volume[node];
            added.size = allocation.size;
            if let Some(slots) = own_set {
                (added.slot, added.number) = (slots.start, slots.len);
            }
            self.take(node, &runs);
            let attachment = Attachment { node, has_own_set: own_set.is_some(), index };
            self.system.attachments.entry(holder).or_default().push(attachment);
        }
    }

    /// Claims the chains that fit their size and meet no other file's chain.
    pub(super) fn claim_chains(&mut self) {
        let mut claims = std::mem::take(&mut self.waiting_chains);
        if claims.len() >= WORTH_STREAMING {
            claims = self.claim_loose_chains(&claims);
        }
        if claims.is_empty() {
            return;
        }
        self.note_chained();
        for claim in claims {
            match self.runs_of(claim.allocation) {
                Some(runs) if !runs.iter().any(|&run| self.chained.overlaps(run)) => {
                    self.take(claim.node, &runs);
                    self.unnoted_chains.push(claim.node);
                    self.note_chained();
                }
                _ => self.suspects.push(claim),
            }
        }
    }

    /// Claims the chains that lie wholly in loose clusters, and returns the others.
    fn claim_loose_chains(&mut self, claims: &[Claim]) -> Vec<Claim> {
        let untaken = self.taken.runs(self.clusters(), false);
        let links = self.fat.links(untaken.flat_map(|run| self.marked.runs(run, true)));
        let mut others = Vec::new();
        for batch in claims.chunks(BATCH) {
            let firsts = batch.iter().map(|claim| links.pointer(claim.allocation.first));
            let traced = Traced::new(&links, firsts);
            // Reading all their bits first lets those waits for memory overlap too.
            std::hint::black_box(
                traced.runs.iter().filter(|run| self.taken.contains(run.start)).count(),
            );
            for (&claim, chain) in batch.iter().zip(traced.chains()) {
                if chain.total() == self.scan.volume.units.holding(claim.allocation.size)
                    && !chain.iter().any(|&run| self.taken.overlaps(run))
                {
                    self.take(claim.node, chain);
                    self.unnoted_chains.push(claim.node);
                } else {
                    others.push(claim);
                }
            }
        }
        others
    }

    /// Brings `chained` up to date. A healthy volume seldom needs it.
    pub(super) fn note_chained(&mut self) {
        for node in self.unnoted_chains.drain(..) {
            for &run in self.scan.volume.extents(node) {
                self.chained.insert(run);
            }
        }
    }
}
