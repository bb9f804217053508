//! The quick reading of the tree: every chain is taken as it comes, on all cores.
//!
//! That is enough to show that a volume is healthy, or that it is not. It does not find the best way
//! to repair it, for which there is the careful [`FatDirectories`](super::tree::Tree).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::decode::{DecodeBuffers, Decoder};
use super::listing::{DirListing, DirSlots};
use crate::check::Scan;
use crate::format::fat::geometry::{MAX_SLOTS, SLOT};
use crate::model::NodeId;
use crate::recover::chains::{Chains, Claim, Measured, Traced};
use crate::sys::parallel;

/// A thread takes directories of this many bytes at a time. That is some 2,000 files: enough for the
/// waits of their chains to overlap, and few enough to stay in the processor's cache.
const SHARE: u64 = 192 << 10;
/// So many shares are under way at once, which bounds the memory.
const MAX_PENDING: usize = 8;
/// A larger directory is decoded by itself, in parts.
const MAX_WHOLE: u64 = 384 << 10;
/// Starting a thread takes about as long as decoding the entries for this many runs.
const WORTH_A_THREAD: usize = 2048;

/// The entries of some directories, with the chains of all their files followed.
struct Decoded {
    listings: Vec<(NodeId, DirListing)>,
    traced: Traced,
    /// The files that were taken out of the listings, to be only counted.
    measured: Option<Measured>,
}

impl Decoded {
    fn new(decoder: &Decoder, mut listings: Vec<(NodeId, DirListing)>, may_count: bool) -> Self {
        let entries = listings.iter().flat_map(|(_, listing)| &listing.entries);
        let files = entries.filter(|entry| !entry.is_dir);
        // A finding needs the node that it is about.
        if may_count
            && listings.iter().all(|(_, listing)| listing.faults.is_empty())
            && let Some(measured) =
                Measured::new(decoder.links, files.clone().map(|file| (file.first, file.clusters)))
        {
            for (_, listing) in &mut listings {
                listing.remove_files();
            }
            return Self { listings, traced: Traced::default(), measured: Some(measured) };
        }
        let traced = Traced::new(decoder.links, files.map(|file| file.first));
        Self { listings, traced, measured: None }
    }
}

struct QuickWalk<'a, 'b, 'c> {
    scan: &'a mut Scan<'b>,
    chains: &'a mut Chains<'c>,
    decoder: &'a mut Decoder<'c>,
    may_count: bool,
    /// By first cluster, so that a card is read in ascending order.
    waiting: BinaryHeap<Reverse<(u32, NodeId)>>,
    broken: Vec<NodeId>,
    claims: Vec<Claim>,
}

/// Reads all that the root leads to. Returns the directories whose chains are broken.
///
/// If it `may_count`, sound files get no nodes, and it stops at the first damage.
pub fn read_tree<'c>(
    scan: &mut Scan,
    chains: &mut Chains<'c>,
    decoder: &mut Decoder<'c>,
    may_count: bool,
) -> Vec<NodeId> {
    let waiting = BinaryHeap::from([Reverse((decoder.geometry.root.unwrap_or(0), NodeId::ROOT))]);
    let is_large = decoder.links.runs.len() > WORTH_A_THREAD;
    let (broken, claims) = Default::default();
    let mut reading = QuickWalk { scan, chains, decoder, may_count, waiting, broken, claims };
    let decode = |(decoder, share): (Decoder, Vec<DirSlots>), buffers: &mut DecodeBuffers| {
        Decoded::new(&decoder, decoder.decode(&share, buffers), may_count)
    };
    parallel::with_queue(is_large, decode, |queue| {
        while !(may_count && reading.has_met_damage()) {
            while queue.pending() < MAX_PENDING && !reading.waiting.is_empty() {
                let share = reading.next_share();
                queue.push((*reading.decoder, share));
            }
            let Some(decoded) = queue.pop() else { break };
            reading.add(decoded);
        }
    });
    reading.broken
}

impl QuickWalk<'_, '_, '_> {
    fn has_met_damage(&self) -> bool {
        !self.broken.is_empty() || self.chains.has_met_damage() || self.scan.findings.has_errors()
    }

    /// Claims the chains of the next waiting directories.
    fn next_share(&mut self) -> Vec<DirSlots> {
        let geometry = self.decoder.geometry;
        let limit = self.scan.volume.units.holding(u64::from(MAX_SLOTS) * SLOT);
        let (mut share, mut bytes) = (Vec::new(), 0);
        while bytes < SHARE
            && let Some(Reverse((first, node))) = self.waiting.pop()
        {
            let volume = &mut self.scan.volume;
            let claim = Claim { node, first: self.decoder.links.pointer(first), wanted: None };
            if !geometry.is_fixed_root(node) && !self.chains.claim_as_linked(volume, claim, limit) {
                self.broken.push(node);
            }
            let directory = DirSlots::new(&geometry, volume, node);
            // The root is never taken in parts, since its label must be known throughout.
            if directory.bytes() > MAX_WHOLE && node != NodeId::ROOT {
                let decoder = *self.decoder;
                decoder.decode_in_parts(directory, |listing| {
                    self.add(Decoded::new(&decoder, vec![(node, listing)], self.may_count));
                });
            } else {
                bytes += directory.bytes();
                share.push(directory);
            }
        }
        share
    }

    fn add(&mut self, Decoded { listings, traced, measured }: Decoded) {
        self.claims.clear();
        for (dir, listing) in listings {
            if dir == NodeId::ROOT {
                self.decoder.label = listing.label;
            }
            listing.add_to(self.scan, &self.decoder.geometry, dir, &mut self.claims);
        }
        let volume = &mut self.scan.volume;
        for claim in self.claims.extract_if(.., |claim| volume[claim.node].is_dir()) {
            self.waiting.push(Reverse((claim.first.unit().unwrap_or(0), claim.node)));
        }
        self.chains.claim_traced(volume, &self.claims, &traced);
        if let Some(measured) = measured {
            self.chains.count(volume, &measured);
        }
    }
}
