//! Making nodes of sound sets, and giving them the clusters that they state.

use super::reading::{Claim, Reading};
use crate::check::UnitSet;
use crate::check::chains::{Links, Next};
use crate::format::exfat::layout::{MAX_DIRECTORY, MAY_ALLOCATE, stream};
use crate::format::exfat::set::{Allocation, Raw, Set};
use crate::format::exfat::system::Attachment;
use crate::model::{Extent, Kind, NodeId, Runs};

/// From this many chains on, streaming the FAT beats following each.
const WORTH_STREAMING: usize = 64;

impl Reading<'_> {
    /// What is wrong with the fields of a sealed set, apart from its name and its clusters.
    #[inline]
    pub(super) fn field_fault(&self, set: Set) -> Option<&'static str> {
        let (size, valid) = (set.allocation().size, set.valid_length());
        if set.0[1][stream::FLAGS.at] & MAY_ALLOCATE == 0 {
            Some("its stream entry says that it can have no clusters")
        } else if valid > size {
            Some("its valid data length is more than its size")
        } else if set.is_dir() && valid != size {
            Some("is a directory, but its valid data length is not its size")
        } else if set.is_dir() && size % u64::from(self.scan.volume.units.size) != 0 {
            Some("is a directory, but its size is not a whole number of clusters")
        } else if set.is_dir() && size > MAX_DIRECTORY {
            Some("is a directory, but its size is over 256 MiB")
        } else if !set.extras().iter().all(|entry| self.is_sound_extra(entry)) {
            Some("a vendor's entry in its set names clusters that are not there")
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
        let claims = std::mem::take(&mut self.waiting_chains);
        let links = (claims.len() >= WORTH_STREAMING).then(|| {
            let loose = self.marked.without(&self.taken);
            self.fat.links(loose.runs(self.clusters(), true))
        });
        let mut runs = Vec::new();
        for claim in claims {
            let wanted = self.scan.volume.units.holding(claim.allocation.size);
            let first = claim.allocation.first;
            if !links
                .as_ref()
                .is_some_and(|links| trace(links, first, wanted, &mut runs, &self.chained))
            {
                // The chain is broken, or leads through clusters that are not loose.
                runs = self.runs_of(claim.allocation).unwrap_or_default();
            }
            if runs.is_empty() || runs.iter().any(|&run| self.chained.overlaps(run)) {
                self.suspects.push(claim);
                continue;
            }
            for &run in &runs {
                self.chained.insert(run);
            }
            self.take(claim.node, &runs);
        }
    }
}

/// Puts the chain from `first` into `runs`, and returns whether it ends after `wanted` clusters.
fn trace(
    links: &Links,
    first: u32,
    wanted: u32,
    runs: &mut Vec<Extent>,
    chained: &UnitSet,
) -> bool {
    /// A longer chain may be a loop, which the FAT's own walk looks out for.
    const MAX_RUNS: usize = 1 << 12;
    runs.clear();
    let mut next = Next::Unit(first);
    while let Next::Unit(cluster) = next
        && runs.len() < MAX_RUNS
        && !chained.contains(cluster)
        && let Some(index) = links.run_at(cluster)
    {
        runs.push(Extent::between(cluster, links.runs[index].extent.end()));
        next = links.runs[index].next();
    }
    next == Next::End && runs.total() == wanted
}
