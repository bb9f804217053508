//! The limit on a search, so that no image can make a check run for ever.
//!
//! A search that stops early has not shown that there is nothing more to find. So a budget
//! remembers what it refused, and [`Budget::report`] tells the user and the proof of a repair.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::check::Scan;
use crate::model::{Code, Extent, Finding, Runs, Units};
use crate::text;

/// Spend it from one thread, so that what is refused does not depend on timing.
pub struct Budget {
    /// What the search does, to follow "while": "matching lost blocks to directories".
    work: &'static str,
    left: AtomicU64,
    is_spent: AtomicBool,
    /// How many steps were not taken.
    refused: AtomicU64,
    unsearched: Mutex<Vec<Extent>>,
}

impl Budget {
    /// `limit` is in whatever the search counts: bytes read, links followed, candidates tried.
    pub fn new(work: &'static str, limit: u64) -> Self {
        let (is_spent, refused, unsearched) = Default::default();
        Self { work, left: limit.into(), is_spent, refused, unsearched }
    }

    /// Pays for a step, and returns whether it may be taken. A refusal uses up what is left.
    pub fn spend(&self, cost: u64) -> bool {
        let left = self.left.load(Relaxed).checked_sub(cost);
        self.left.store(left.unwrap_or(0), Relaxed);
        if left.is_none() {
            self.is_spent.store(true, Relaxed);
            self.skip(1);
        }
        left.is_some()
    }

    /// Records steps that the search leaves out by a rule of its own, such as a cap on candidates.
    pub fn skip(&self, steps: u64) {
        self.refused.store(self.refused.load(Relaxed).saturating_add(steps), Relaxed);
    }

    /// Records units that may hold a file's data, but were not looked at and belong to no node. A
    /// repair that frees or overwrites them counts them as lost.
    pub fn leave_unsearched(&self, units: Extent) {
        self.unsearched().push(units);
    }

    fn unsearched(&self) -> MutexGuard<'_, Vec<Extent>> {
        self.unsearched.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether [`Self::spend`] has refused a step.
    pub fn is_spent(&self) -> bool {
        self.is_spent.load(Relaxed)
    }

    pub fn left(&self) -> u64 {
        self.left.load(Relaxed)
    }

    /// What the search does and how many steps it left out, if any. For a report with no findings.
    pub fn shortfall(&self) -> Option<(&'static str, u64)> {
        self.is_cut_short().then(|| (self.work, self.refused.load(Relaxed)))
    }

    /// Pays for a step whose cost is known only once it is taken. Ask [`Self::left`] before it.
    pub fn charge(&self, cost: u64) {
        self.left.store(self.left().saturating_sub(cost), Relaxed);
    }

    pub fn is_cut_short(&self) -> bool {
        self.refused.load(Relaxed) > 0 || !self.unsearched().is_empty()
    }

    /// What was left out, if anything was.
    fn finding(&self, units: Units) -> Option<Finding> {
        let unsearched = Extent::merged(self.unsearched().iter().copied()).total();
        let left_out = if unsearched > 0 {
            let size = text::size(units.bytes(unsearched));
            format!("{size} ({}) that may hold files went unsearched", units.count(unsearched))
        } else {
            format!("it skipped at least {}", text::count(self.refused.load(Relaxed), "step"))
        };
        let message = format!("the check reached its limit while {}; {left_out}", self.work);
        self.is_cut_short().then(|| Finding::new(Code::SearchCutShort, message))
    }

    /// Call it once, after the search. It does nothing if the search was complete.
    pub fn report(&self, scan: &mut Scan) {
        let Some(finding) = self.finding(scan.volume.units) else { return };
        let unsearched = self.unsearched();
        let all = scan.volume.unsearched.iter().chain(unsearched.iter());
        scan.volume.unsearched = Extent::merged(all.copied());
        scan.report(finding);
    }
}
