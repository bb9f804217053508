//! Claiming the files' chains on a second thread, while the first reads directories.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{Scope, ScopedJoinHandle};

use super::{Chains, Claim};
use crate::model::{Extent, NodeId, Runs, Volume};

/// Enough chains for their waits for memory to overlap, and few enough to stay in the cache.
pub const BATCH: usize = 1024;

/// The sound chains of a batch: each node with its number of runs, and all the runs.
#[derive(Default)]
struct Claimed {
    nodes: Vec<(NodeId, u32)>,
    runs: Vec<Extent>,
}

impl Claimed {
    fn store(&self, volume: &mut Volume) {
        let mut runs = &self.runs[..];
        for &(node, count) in &self.nodes {
            let (own, rest) = runs.split_at(count as usize);
            volume.set_extents(node, own);
            runs = rest;
        }
    }
}

impl Chains<'_> {
    /// Claims each chain now if it is sound, and later if not.
    pub fn claim_all(&mut self, volume: &mut Volume, claims: &[Claim]) {
        claims.chunks(BATCH).for_each(|batch| self.claim_batch(batch).store(volume));
    }

    /// Takes a chain that is known to end, into the scratch list, if it is sound.
    #[inline]
    fn take_traced(&mut self, claim: Claim, runs: &[Extent]) -> bool {
        let is_shared = runs.iter().any(|&run| self.taken.overlaps(run));
        if runs.is_empty() || Some(runs.total()) != claim.wanted || is_shared {
            return false;
        }
        self.take(runs);
        self.scratch.clear();
        runs.iter().for_each(|run| run.push_onto(&mut self.scratch));
        true
    }

    fn claim_batch(&mut self, batch: &[Claim]) -> Claimed {
        let (runs, places) = self.links.trace_many(batch.iter().map(|claim| claim.first));
        let mut claimed = Claimed {
            nodes: Vec::with_capacity(batch.len()),
            runs: Vec::with_capacity(runs.len()),
        };
        // Reading all their bits first lets those waits overlap too.
        std::hint::black_box(runs.iter().filter(|run| self.taken.contains(run.start)).count());
        for (&claim, place) in batch.iter().zip(places) {
            let traced = self.take_traced(claim, &runs[place]);
            match if traced { Some(&self.scratch[..]) } else { self.take_if_sound(claim, |_| true) }
            {
                Some(chain) => {
                    claimed.nodes.push((claim.node, chain.len() as u32));
                    claimed.runs.extend_from_slice(chain);
                }
                None => self.suspect(claim),
            }
        }
        claimed
    }
}

type Inbox = Mutex<Receiver<Vec<Claim>>>;

fn pending(inbox: &Inbox) -> impl Iterator<Item = Vec<Claim>> + '_ {
    std::iter::from_fn(|| inbox.lock().ok()?.recv().ok())
}

pub struct Relay<'scope, 'a> {
    batches: Sender<Vec<Claim>>,
    inbox: Arc<Inbox>,
    results: Receiver<Claimed>,
    worker: ScopedJoinHandle<'scope, Chains<'a>>,
}

impl<'scope, 'a: 'scope> Relay<'scope, 'a> {
    pub fn start(scope: &'scope Scope<'scope, '_>, main: &Chains<'a>) -> Self {
        let ((batches, inbox), (outbox, results)) = (channel::<Vec<Claim>>(), channel());
        let mut chains = Chains::new(main.links, main.rules);
        let inbox = Arc::new(Mutex::new(inbox));
        let shared = inbox.clone();
        let worker = scope.spawn(move || {
            let _ = pending(&shared).try_for_each(|batch| outbox.send(chains.claim_batch(&batch)));
            chains
        });
        Self { batches, inbox, results, worker }
    }

    pub fn pass(&self, volume: &mut Volume, batch: Vec<Claim>) {
        // The inbox outlives this, so it cannot fail.
        let _ = self.batches.send(batch);
        self.results.try_iter().for_each(|claimed| claimed.store(volume));
    }

    /// Shares the batches that are left, then hands what the worker took to `main`. Returns
    /// whether they took no unit in common.
    pub fn finish(self, main: &mut Chains<'a>, volume: &mut Volume) -> bool {
        drop(self.batches);
        for batch in pending(&self.inbox) {
            main.claim_all(volume, &batch);
            self.results.try_iter().for_each(|claimed| claimed.store(volume));
        }
        self.results.iter().for_each(|claimed| claimed.store(volume));
        let worker = self.worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let is_apart = main.taken.absorb(&worker.taken, main.links.reach());
        main.taken_total =
            main.taken_total.zip(worker.taken_total).map(|(a, b)| a + b).filter(|_| is_apart);
        main.suspects.extend(worker.suspects);
        is_apart
    }
}
