//! The repair of a partition table. The volumes are then read, and repaired, through its result.

use std::sync::Arc;

use super::Change;
use crate::device::source::Medium;
use crate::device::{Device, Overlay, ReadLog, Shared, Span};
use crate::error::{Error, Result};
use crate::format::disk::{self, Selection};
use crate::model::{Action, Finding, Severity};

/// Far more than the faults that one table can have. It ends a repair that does not converge.
const MOST_FIXES: usize = 256;

pub struct TableOutcome {
    /// Its span counts from the start of the image.
    pub finding: Finding,
    /// What its fix writes; empty if it is not made.
    pub written: Vec<Span>,
}

impl TableOutcome {
    pub fn is_fixed(&self) -> bool {
        !self.written.is_empty()
    }
}

pub struct TableRepair {
    pub outcomes: Vec<TableOutcome>,
    pub after: Arc<Overlay>,
    log: Arc<ReadLog>,
}

impl TableRepair {
    /// Makes, in memory, each fix that `wants` agrees to and that a new check shows to have worked.
    pub fn plan(
        image: &Shared,
        medium: Medium,
        selection: &Selection,
        wants: &mut dyn FnMut(&Finding) -> Result<bool>,
    ) -> Result<Self> {
        let log = ReadLog::new(image);
        let check = |overlay: &Overlay| {
            let device: Shared = Arc::new(overlay.clone());
            log.record(|| disk::check(&device, medium, selection))
        };
        let mut after = Overlay::new(log.clone());
        let (mut left, mut outcomes) = (check(&after), Vec::new());
        // The messages of the fixes that were declined, or that failed their proof.
        let (mut declined, mut failed) = (Vec::new(), Vec::new());
        for _ in 0..MOST_FIXES {
            let is_open = |it: &&Finding| {
                it.fix.is_some() && !declined.contains(&it.message) && !failed.contains(&it.message)
            };
            let Some(finding) = left.iter().find(is_open).cloned() else { break };
            if !wants(&finding)? {
                declined.push(finding.message);
                continue;
            }
            let (mut trial, mut written) = (after.clone(), Vec::new());
            for action in finding.fix.iter().flat_map(|fix| &fix.actions) {
                if let Action::Write { at, bytes } = action {
                    trial.write(*at, bytes);
                    written.push(Span::new(*at, bytes.len() as u64));
                }
            }
            let then = check(&trial);
            if trial.len() == image.len()
                && then.iter().all(|it| it.message != finding.message)
                && disk::spares_partitions(&(Arc::new(trial.clone()) as Shared), &written)
            {
                outcomes.push(TableOutcome { finding, written: Span::merged(written) });
                (after, left) = (trial, then);
            } else {
                failed.push(finding.message);
            }
        }
        for mut finding in left {
            finding.fix.take_if(|_| failed.contains(&finding.message));
            outcomes.push(TableOutcome { finding, written: Vec::new() });
        }
        image.require_present()?;
        Ok(Self { outcomes, after: Arc::new(after), log })
    }

    pub fn has_error(&self) -> bool {
        self.outcomes.iter().any(|it| it.finding.severity() == Severity::Error)
    }

    pub fn is_empty(&self) -> bool {
        !self.after.has_changes()
    }

    /// The change, if `image` still has every byte that the plan was made from.
    pub fn confirmed_change(&self, image: &dyn Device) -> Result<Change> {
        if !self.log.matches(image) {
            return Err(Error::refused(
                "the image has changed since it was read, so nothing was written; check it again",
            ));
        }
        // An undo must not put the old table over one that another tool has written since.
        let sectors = self.after.changes().into_iter().map(|(span, _)| span.aligned(512));
        let watched = Span::merged(sectors.chain([Span::new(0, 1024)]).collect());
        Ok(Change::reversible(self.after.clone(), watched))
    }
}
