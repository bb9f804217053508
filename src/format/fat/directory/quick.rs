//! The quick reading of the tree: every chain is taken as it comes, on all cores.
//!
//! That is enough to show that a volume is healthy, or that it is not. It does not find the best way
//! to mend it, for which there is the careful [`Tree`](super::tree::Tree).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::decode::{Buffers, Decoder};
use super::listing::{Directory, Listing};
use crate::check::Scan;
use crate::check::chains::{Chains, Claim, Traced};
use crate::format::fat::geometry::{MAX_SLOTS, SLOT};
use crate::model::NodeId;
use crate::parallel;

/// Directories are decoded in batches of about this many bytes, which bounds the memory.
const BATCH: u64 = 1 << 20;
/// Starting a thread takes about as long as decoding this many bytes.
const WORTH_A_THREAD: u64 = 32 << 10;

/// A directory's entries, with the chains of its files followed.
type Decoded = (NodeId, Listing, Traced);

struct Reading<'a, 'b, 'c> {
    scan: &'a mut Scan<'b>,
    chains: &'a mut Chains<'c>,
    decoder: &'a mut Decoder<'c>,
    /// By first cluster, so that a card is read in ascending order.
    waiting: BinaryHeap<Reverse<(u32, NodeId)>>,
    broken: Vec<NodeId>,
    claims: Vec<Claim>,
}

/// Reads all that the root leads to. Returns the directories whose chains are broken.
pub fn read_tree<'c>(
    scan: &mut Scan,
    chains: &mut Chains<'c>,
    decoder: &mut Decoder<'c>,
) -> Vec<NodeId> {
    let waiting = BinaryHeap::from([Reverse((decoder.geometry.root.unwrap_or(0), NodeId::ROOT))]);
    let mut reading =
        Reading { scan, chains, decoder, waiting, broken: Vec::new(), claims: Vec::new() };
    let mut decoded: Vec<Decoded> = Vec::new();
    while !reading.waiting.is_empty() || !decoded.is_empty() {
        let (batch, decoder) = (reading.next_batch(), *reading.decoder);
        let is_large = batch.iter().map(Directory::bytes).sum::<u64>() >= WORTH_A_THREAD;
        // One batch goes into the model, in order, while the next is being decoded.
        let add_earlier = || {
            for one in std::mem::take(&mut decoded) {
                reading.add(one);
            }
        };
        let decode = |directory: &Directory, buffers: &mut Buffers| {
            let listing = decoder.decode(directory, buffers);
            let files = listing.entries.iter().filter(|entry| !entry.is_dir);
            let traced = Traced::new(decoder.links, files.map(|entry| entry.first));
            (directory.node, listing, traced)
        };
        decoded = parallel::map(&batch, is_large, decode, add_earlier);
    }
    reading.broken
}

impl Reading<'_, '_, '_> {
    /// Claims the chains of the next waiting directories.
    fn next_batch(&mut self) -> Vec<Directory> {
        let (geometry, volume) = (&self.decoder.geometry, &mut self.scan.volume);
        let limit = volume.units.holding(u64::from(MAX_SLOTS) * SLOT);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH
            && let Some(Reverse((first, node))) = self.waiting.pop()
        {
            let claim = Claim { node, first: self.decoder.links.pointer(first), wanted: None };
            if !geometry.is_fixed_root(node) && !self.chains.claim_as_linked(volume, claim, limit) {
                self.broken.push(node);
            }
            let directory = Directory::new(geometry, volume, node);
            bytes += directory.bytes();
            batch.push(directory);
        }
        batch
    }

    fn add(&mut self, (dir, listing, traced): Decoded) {
        if dir == NodeId::ROOT {
            self.decoder.label = listing.label;
        }
        self.claims.clear();
        listing.add_to(self.scan, &self.decoder.geometry, dir, &mut self.claims);
        let volume = &mut self.scan.volume;
        self.claims.retain(|claim| {
            let is_file = !volume[claim.node].is_dir();
            if !is_file {
                self.waiting.push(Reverse((claim.first.unit().unwrap_or(0), claim.node)));
            }
            is_file
        });
        self.chains.claim_traced(volume, &self.claims, &traced);
    }
}
