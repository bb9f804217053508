//! The limit on a search, so that no image can make a check run for ever.
//!
//! A search that stops early has not shown that there is nothing more to find. So a budget
//! remembers what it refused, and [`Budget::report`] tells the user and the proof of a repair.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::check::Scan;
use crate::model::{Code, Extent, Finding, Runs};
use crate::text;

/// Spend it from one thread, so that what is refused does not depend on timing.
pub struct Budget {
    /// What the search does, to follow "while": "matching lost blocks to directories".
    work: &'static str,
    left: AtomicU64,
    /// How many steps were not taken.
    refused: AtomicU64,
    unsearched: Mutex<Vec<Extent>>,
}

impl Budget {
    /// `limit` is in whatever the search counts: bytes read, links followed, candidates tried.
    pub fn new(work: &'static str, limit: u64) -> Self {
        Self { work, left: limit.into(), refused: 0.into(), unsearched: Mutex::default() }
    }

    /// Pays for a step, and returns whether it may be taken. A refusal uses up what is left.
    pub fn spend(&self, cost: u64) -> bool {
        let left = self.left.load(Relaxed).checked_sub(cost);
        self.left.store(left.unwrap_or(0), Relaxed);
        if left.is_none() {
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
        self.skip(1);
    }

    fn unsearched(&self) -> MutexGuard<'_, Vec<Extent>> {
        self.unsearched.lock().unwrap_or_else(PoisonError::into_inner)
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
        self.refused.load(Relaxed) > 0
    }

    /// Call it once, after the search. It does nothing if the search was complete.
    pub fn report(&self, scan: &mut Scan) {
        let Some((work, steps)) = self.shortfall() else { return };
        let (units, unsearched) = (scan.volume.units, Extent::merged(self.unsearched().clone()));
        let left_out = if unsearched.is_empty() {
            format!("it skipped at least {}", text::count(steps, "step"))
        } else {
            let (size, count) = (units.bytes(unsearched.total()), units.count(unsearched.total()));
            format!("it left out {} ({count}), which may contain files", text::size(size))
        };
        scan.volume.unsearched =
            Extent::merged([&scan.volume.unsearched[..], &unsearched].concat());
        let message = format!("the check reached its limit while {work}; {left_out}");
        scan.report(Finding::new(Code::SearchCutShort, message));
    }
}
