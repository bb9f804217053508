//! A planned repair: its steps, and its result for each finding.

use std::sync::Arc;

use crate::device::{Overlay, Span};
use crate::error::Error;
use crate::format::Analysis;
use crate::model::{Code, Finding, NodeId};
use crate::write::plan::Change;

/// A fix that the plan makes.
pub struct Step {
    /// The analysis of the round that found it, and which of its findings it is.
    pub seen_in: Arc<Analysis>,
    pub(super) index: usize,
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

    /// Whether it loses bytes, or accepts that a file lacks some.
    pub fn is_lossy(&self) -> bool {
        self.lost > 0 || self.finding().is_lossy()
    }
}

/// The result of a repair for one finding.
pub struct Outcome {
    /// The first check that had it, and which of its findings it is.
    pub seen_in: Arc<Analysis>,
    pub(super) index: usize,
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
    /// One for each finding that the plan was made from, in their order; then those that were
    /// found in later rounds.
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
