//! The limit on a search, so that no image can make a check run for ever.
//!
//! A search that stops early has not shown that there is nothing more to find. So a budget
//! remembers what it refused, and [`Budget::report`] tells the user and the proof of a repair.

use std::cell::{Cell, RefCell};

use crate::check::Scan;
use crate::model::{Code, Extent, Finding, Runs, Units};
use crate::text;

pub struct Budget {
    /// What the search does, to follow "while": "matching lost blocks to directories".
    work: &'static str,
    left: Cell<u64>,
    is_spent: Cell<bool>,
    /// How many steps were not taken.
    refused: Cell<u64>,
    unsearched: RefCell<Vec<Extent>>,
}

impl Budget {
    /// `limit` is in whatever the search counts: bytes read, links followed, candidates tried.
    pub fn new(work: &'static str, limit: u64) -> Self {
        let (is_spent, refused, unsearched) = Default::default();
        Self { work, left: Cell::new(limit), is_spent, refused, unsearched }
    }

    /// Pays for a step, and returns whether it may be taken. A refusal uses up what is left.
    pub fn spend(&self, cost: u64) -> bool {
        let left = self.left.get().checked_sub(cost);
        self.left.set(left.unwrap_or(0));
        if left.is_none() {
            self.is_spent.set(true);
            self.skip(1);
        }
        left.is_some()
    }

    /// Records steps that the search leaves out by a rule of its own, such as a cap on candidates.
    pub fn skip(&self, steps: u64) {
        self.refused.set(self.refused.get().saturating_add(steps));
    }

    /// Records units that may hold a file's data, but were not looked at and belong to no node. A
    /// repair that frees or overwrites them counts them as lost.
    pub fn leave_unsearched(&self, units: Extent) {
        self.unsearched.borrow_mut().push(units);
    }

    /// Whether [`Self::spend`] has refused a step.
    pub fn is_spent(&self) -> bool {
        self.is_spent.get()
    }

    pub fn left(&self) -> u64 {
        self.left.get()
    }

    /// What the search does and how many steps it left out, if any. For a report with no findings.
    pub fn shortfall(&self) -> Option<(&'static str, u64)> {
        self.is_cut_short().then(|| (self.work, self.refused.get()))
    }

    /// Pays for a step whose cost is known only once it is taken. Ask [`Self::left`] before it.
    pub fn charge(&self, cost: u64) {
        self.left.set(self.left.get().saturating_sub(cost));
    }

    pub fn is_cut_short(&self) -> bool {
        self.refused.get() > 0 || !self.unsearched.borrow().is_empty()
    }

    /// What was left out, if anything was.
    fn finding(&self, units: Units) -> Option<Finding> {
        let unsearched = Extent::merged(self.unsearched.borrow().iter().copied()).total();
        let left_out = if unsearched > 0 {
            let size = text::size(units.bytes(unsearched));
            format!("{size} ({}) that may hold files went unsearched", units.count(unsearched))
        } else {
            format!("it skipped at least {}", text::count(self.refused.get(), "step"))
        };
        let message = format!("the check reached its limit while {}; {left_out}", self.work);
        self.is_cut_short().then(|| Finding::new(Code::SearchCutShort, message))
    }

    /// Call it once, after the search. It does nothing if the search was complete.
    pub fn report(&self, scan: &mut Scan) {
        let Some(finding) = self.finding(scan.volume.units) else { return };
        let unsearched = self.unsearched.borrow();
        let all = scan.volume.unsearched.iter().chain(unsearched.iter());
        scan.volume.unsearched = Extent::merged(all.copied());
        scan.report(finding);
    }
}
