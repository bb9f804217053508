//! Repair: running the chosen fixes, in rounds, until a check finds nothing more to do.
//!
//! A round applies fixes to an overlay (`round`), checks the overlay, finds each node again in
//! that check (`successors`), and measures what became of every byte (`loss`). The `ledger`
//! follows each finding from one check to the next, so that a fix which was declined stays
//! declined, and a finding counts as fixed only when the last check no longer has it.

mod choice;
mod keep_clear;
mod ledger;
mod loss;
mod outcome;
mod planner;
mod preen;
mod round;
mod successors;

use std::sync::Arc;

pub use choice::{Ask, Choice};
pub use outcome::{Halt, Outcome, Repair, Step};
pub use round::{no_room, stop_if_cancelled};

use crate::device::Shared;
use crate::error::Result;
use crate::format::{self, Analysis, Options};
use crate::progress::Progress;

/// The analysis to plan a repair from: without deleted entries, and, in a format whose free units
/// must hold zeros, with any data that they do hold. A volume with nothing to fix is not read again.
pub fn prepare(checked: Arc<Analysis>, base: &Shared) -> Result<Arc<Analysis>> {
    let options = checked.options;
    if checked.findings.iter().all(|finding| finding.fix.is_none()) {
        return Ok(checked);
    }
    let lacks_free_space = !options.thorough && checked.writer()?.rules().free_is_zero;
    if !lacks_free_space && !options.deleted {
        return Ok(checked);
    }
    drop(checked);
    format::open(base, &Options { thorough: true, deleted: false, ..options }).map(Arc::new)
}

/// Plans the repair of `before`, which was opened on `base` and has been through [`prepare`].
pub fn plan(
    before: &Arc<Analysis>,
    base: &Shared,
    choice: &Choice,
    ask: Option<Ask>,
    progress: &Progress,
) -> Result<Repair> {
    planner::Planner::new(before, base, choice, progress).run(ask)
}

/// [`prepare`] and [`plan`] in one, with `None` if there is nothing to do.
#[cfg(any(test, feature = "fuzzing"))]
pub fn plan_unattended(
    before: &Analysis,
    base: &Shared,
    choice: &Choice,
) -> Result<Option<Repair>> {
    let before = prepare(Arc::new(before.clone()), base)?;
    let repair = plan(&before, base, choice, None, &Progress::default())?;
    Ok((!repair.is_empty()).then_some(repair))
}
