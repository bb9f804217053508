//! Plans, with all that the screen says about them. They are made on the worker.

use std::sync::Arc;

use super::changes::{self, TreeChange};
use super::difference::{self, Differences};
use super::document::Document;
use crate::device::Span;
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::job::image::OpenVolume;
use crate::model::{Finding, Kind, UsageIndex, spans_without};
use crate::progress::Progress;
use crate::text;
use crate::write::plan::repair::{Ask, Choice, Halt, Repair, stop_if_cancelled};
use crate::write::plan::{Change, defrag, edit};

pub struct RepairProposal {
    pub repair: Repair,
    /// The bytes that each step changes.
    pub differences: Vec<Differences>,
    /// What no one step writes: counts and hints that follow from all of them.
    pub bookkeeping: Differences,
    pub tree_changes: Vec<TreeChange>,
    pub after: Arc<Document>,
}

/// `None` if the choice leaves nothing to do.
pub type Planned = Result<Option<Arc<RepairProposal>>>;

/// Whether the fix neither loses data nor guesses.
pub fn is_safe(finding: &Finding) -> bool {
    finding.fix.as_ref().is_some_and(|fix| !fix.lossy && !fix.guessed)
}

impl RepairProposal {
    pub fn new(
        document: &Document,
        checked: &OpenVolume,
        (choice, is_only_safe): (&Choice, bool),
        progress: &Progress,
    ) -> Planned {
        stop_if_cancelled(progress)?;
        progress.begin_stage("2/3 trying the fixes");
        let plan = |salvage| {
            let mut wants = |_: &Analysis, finding: &Finding| Ok(is_safe(finding));
            let ask = is_only_safe.then_some(&mut wants as Ask);
            checked.plan(&Choice { salvage, ..choice.clone() }, ask, progress)
        };
        let mut repair = plan(false)?;
        if repair.steps.iter().any(|step| step.obstacle.is_some())
            && let Ok(with_salvage) = plan(true)
        {
            repair = with_salvage;
        }
        if let Some(Halt::GeometryGuessed(why)) = repair.halt {
            return Err(Error::refused(format!(
                "no fix is safe, since the layout of the volume is a guess: {why}"
            )));
        }
        if repair.is_empty() {
            return Ok(None);
        }
        stop_if_cancelled(progress)?;
        progress.begin_stage("3/3 comparing");
        let Repair { steps, after, image, .. } = &repair;
        let compare = |spans: &[Span]| difference::between(checked, (after, image.as_ref()), spans);
        let mut differences = Vec::new();
        progress.start(steps.len() as u64);
        for step in steps {
            stop_if_cancelled(progress)?;
            differences.push(compare(&step.spans));
            progress.advance(1);
        }
        let claimed = Span::merged(steps.iter().flat_map(|step| &step.spans).copied().collect());
        let changed: Vec<Span> = image.changes().into_iter().map(|(span, _)| span).collect();
        Ok(Some(Arc::new(Self {
            differences,
            bookkeeping: compare(&spans_without(&changed, &claimed)),
            tree_changes: changes::between([&checked.analysis, after]),
            after: Arc::new(document.preview(after.clone())),
            repair,
        })))
    }

    /// How many findings the check of the result no longer has.
    pub fn fixes(&self) -> String {
        text::count(self.repair.outcomes.iter().filter(|outcome| outcome.is_fixed).count(), "fix")
    }

    pub fn summary(&self) -> String {
        let fixes = self.fixes();
        let mut summary = match self.after.analysis.errors().count() {
            0 => format!("{fixes}, after which the volume is clean"),
            errors => format!(
                "{fixes}, after which the volume still has {}",
                text::count(errors, "error")
            ),
        };
        if !self.repair.salvage.is_empty() {
            let entries = text::count(self.repair.salvage.len(), "entry");
            summary += &format!(
                ". There is no space for {entries}, which will be saved outside the image"
            );
        }
        summary
    }
}

/// What a [`DefragProposal`] puts in order.
pub enum Moves {
    /// The whole volume, in batches.
    All(Box<defrag::Defrag>),
    /// The file or directory that is shown as `path`, in one job.
    One { path: String, change: Change },
}

pub struct DefragProposal {
    pub checked: OpenVolume,
    pub moves: Moves,
    pub bytes_to_move: u64,
    pub usage_index: UsageIndex,
    pub after: Arc<Document>,
}

impl DefragProposal {
    pub fn new(document: &Document) -> Result<Arc<Self>> {
        let checked = document.check_for_writing()?;
        let plan = defrag::plan(&checked.analysis, &checked.base)?;
        let (bytes_to_move, after) = (plan.bytes_to_move, plan.after.clone());
        Ok(Self::of(document, checked, Moves::All(plan.into()), bytes_to_move, after))
    }

    /// Makes the entry at `path` one run, as `dufs-edit relocate` does.
    pub fn for_entry(document: &Document, path: &[u8], kind: Kind) -> Result<Arc<Self>> {
        let checked = document.check_for_writing()?;
        let plan = edit::plan_relocation(&checked.analysis, &checked.base, path, kind)?;
        let moves = Moves::One { path: text::escape(path), change: plan.change };
        Ok(Self::of(document, checked, moves, plan.bytes_to_move, plan.after))
    }

    fn of(
        document: &Document,
        checked: OpenVolume,
        moves: Moves,
        bytes_to_move: u64,
        after: Analysis,
    ) -> Arc<Self> {
        let usage_index = UsageIndex::new(&checked.analysis.volume);
        let after = Arc::new(document.preview(Arc::new(after)));
        Arc::new(Self { after, checked, moves, bytes_to_move, usage_index })
    }
}
