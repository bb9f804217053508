//! Claiming the chains that have nothing wrong with them, which is nearly all.

use super::claim::Claim;
use super::follow::{Measured, Traced};
use super::solver::{Chains, Stop};
use crate::model::{Extent, Runs, Volume};

/// Enough chains for their waits for memory to overlap, and few enough to stay in the cache.
const BATCH: usize = 1024;

impl Chains<'_> {
    /// Claims a chain that ends properly, has the length it should, shares nothing, and is
    /// `confirmed` by whatever else the format knows.
    #[inline]
    pub fn claim_if_sound(
        &mut self,
        volume: &mut Volume,
        claim: Claim,
        confirmed: impl FnOnce(&[Extent]) -> bool,
    ) -> bool {
        let mut chain = std::mem::take(&mut self.scratch);
        chain.clear();
        let limit = if self.has_budget() { claim.wanted.unwrap_or(u32::MAX) } else { 1 };
        let is_sound = self.walk(claim.first, limit, &mut chain) == Stop::End
            && claim.wanted.is_none_or(|wanted| chain.total() == wanted)
            && confirmed(&chain);
        if is_sound {
            volume.set_extents(claim.node, &chain);
        } else {
            self.give_back(&chain);
            self.spend_on(&chain);
        }
        self.scratch = chain;
        is_sound
    }

    /// Claims each chain now if it is sound, and keeps it as a suspect if not.
    pub fn claim_all(&mut self, volume: &mut Volume, claims: &[Claim]) {
        for batch in claims.chunks(BATCH) {
            let traced = Traced::new(self.links, batch.iter().map(|claim| claim.first));
            self.claim_traced(volume, batch, &traced);
        }
    }

    /// Like [`Self::claim_all`], for claims whose chains are already `traced`.
    pub fn claim_traced(&mut self, volume: &mut Volume, claims: &[Claim], traced: &Traced) {
        // Reading all their bits first lets those waits for memory overlap.
        std::hint::black_box(traced.runs.iter().filter(|run| self.is_taken(run.start)).count());
        for (&claim, runs) in claims.iter().zip(traced.chains()) {
            if !runs.is_empty() && Some(runs.total()) == claim.wanted && !self.is_any_taken(runs) {
                self.take(runs);
                volume.set_extents(claim.node, runs);
            } else if !self.claim_if_sound(volume, claim, |_| true) {
                self.suspect(claim);
            }
        }
    }

    /// Counts files that get no nodes. Only the last unit of each chain is taken, so after this
    /// the solver can tell whether the volume [is healthy](Self::is_healthy), but not mend it.
    pub fn count(&mut self, volume: &mut Volume, measured: &Measured) {
        let mut is_shared = false;
        for &unit in &measured.last_units {
            is_shared |= self.taken.add(unit);
        }
        self.taken_total =
            self.taken_total.filter(|_| !is_shared).map(|total| total + measured.units);
        volume.counted.files += measured.files;
        volume.counted.fragmented += measured.fragmented;
    }

    /// Whether a chain so far does not fit its claim, or is shared.
    pub fn has_met_damage(&self) -> bool {
        !self.suspects.is_empty() || self.taken_total.is_none()
    }

    /// Whether every claim has a sound chain, and every chain a claim.
    pub fn is_healthy(&self) -> bool {
        self.suspects.is_empty() && self.taken_total == Some(self.links.allocated.into())
    }

    /// Takes as much of a directory's chain as the links give, without judging it. Returns whether
    /// it ends properly.
    pub fn claim_as_linked(&mut self, volume: &mut Volume, claim: Claim, limit: u32) -> bool {
        let mut chain = Vec::new();
        let stop = self.walk(claim.first, limit, &mut chain);
        volume.set_extents(claim.node, &chain);
        stop == Stop::End && !chain.is_empty()
    }

    /// The claims that have no sound chain.
    pub fn suspects(&self) -> &[Claim] {
        &self.suspects
    }
}
