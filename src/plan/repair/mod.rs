//! Repair: running the chosen fixes, in rounds, until a check finds nothing more to do.
//!
//! A round applies fixes to an overlay (`round`), checks the overlay, finds each node again in
//! that check (`successors`), and measures what became of every byte (`loss`). The `ledger`
//! follows each finding from one check to the next, so that a fix which was declined stays
//! declined, and a finding counts as fixed only when the last check no longer has it.

mod keep_clear;
mod ledger;
mod loss;
mod planner;
mod preen;
mod round;
mod successors;

use std::sync::Arc;

pub use planner::stop_if_cancelled;

use super::Change;
use crate::device::{Overlay, Shared, Span};
use crate::error::{Error, Hint, Result};
use crate::format::{self, Analysis, Options};
use crate::model::{Code, Finding, NodeId};
use crate::progress::Progress;

/// Which fixes to make. All but `declined` hold for the findings of later rounds too.
#[derive(Debug, Clone, Default)]
pub struct Choice {
    /// Indices of the findings to leave as they are.
    pub declined: Vec<usize>,
    /// Codes whose findings are left as they are.
    pub ignored: Vec<Code>,
    /// What the volume has no room for may be removed from it, since the caller saves it elsewhere.
    pub salvage: bool,
    /// Lose nothing, and leave no guess under a file's own path.
    pub lossless: bool,
}

/// Whether the user wants the fix of a finding. An error ends the planning.
pub type Ask<'a> = &'a mut dyn FnMut(&Analysis, &Finding) -> Result<bool>;

/// A fix that the plan makes.
pub struct Step {
    /// The analysis of the round that found it, and which of its findings it is.
    pub seen_in: Arc<Analysis>,
    index: usize,
    /// Its index among the findings that the plan was made from; `None` if a fix uncovered it.
    pub original: Option<usize>,
    /// The bytes that it writes.
    pub spans: Vec<Span>,
    /// Why it could not be made in full.
    pub obstacle: Option<Error>,
    /// There was no room, so content went to the host instead.
    pub is_salvaged: bool,
    /// Bytes that the volume has before it, and no file has afterwards.
    pub lost: u64,
}

impl Step {
    pub fn finding(&self) -> &Finding {
        &self.seen_in.findings[self.index]
    }

    /// Whether it gives up bytes, or settles that a file lacks some.
    pub fn is_lossy(&self) -> bool {
        self.lost > 0 || self.finding().is_lossy()
    }
}

/// What a repair comes to for one finding.
pub struct Outcome {
    /// The first check that had it, and which of its findings it is.
    pub seen_in: Arc<Analysis>,
    index: usize,
    /// The last step that works on it.
    pub step: Option<usize>,
    /// The check of the result no longer finds it.
    pub is_fixed: bool,
    /// The bytes that its fix was measured to lose, whether or not it is made in the end.
    pub lost: u64,
}

impl Outcome {
    pub fn finding(&self) -> &Finding {
        &self.seen_in.findings[self.index]
    }

    pub fn is_lossy(&self) -> bool {
        self.lost > 0 || self.finding().is_lossy()
    }
}

/// Why no more fixes are made, though some were chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Halt {
    /// All depend on the fix for this code, which is left.
    Foundation(Code),
    /// The geometry is a guess, for this reason, and so is all that follows from it.
    GeometryGuessed(&'static str),
}

pub struct Repair {
    pub steps: Vec<Step>,
    /// One for each finding that the plan was made from, in their order; then those that came to
    /// light on the way.
    pub outcomes: Vec<Outcome>,
    pub halt: Option<Halt>,
    /// The volume as it would be. Its findings are what would remain, and its files keep the
    /// conditions that the earlier checks gave them.
    pub after: Arc<Analysis>,
    pub image: Arc<Overlay>,
    /// What must be saved to the host before the plan is written.
    pub salvage: Vec<(Arc<Analysis>, NodeId)>,
}

impl Repair {
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn change(&self) -> Change {
        Change::reversible(self.image.clone(), self.after.volume.metadata())
    }
}

/// The error for content that needs a place on the host.
pub fn no_room() -> Error {
    Error::no_room("the volume has no room for this").hint(Hint::Salvage)
}

/// The analysis to plan a repair from: without deleted entries, and, in a format whose free units
/// must hold zeros, with any data that they do hold. A volume with nothing to fix is not read again.
pub fn prepare(checked: Arc<Analysis>, base: &Shared) -> Result<Arc<Analysis>> {
    let options = checked.options;
    if checked.findings.iter().all(|finding| finding.fix.is_none()) {
        return Ok(checked);
    }
    let lacks_free_space =
        !options.thorough && checked.driver.writer(&checked).rules().free_is_zero;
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
