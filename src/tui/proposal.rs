//! Plans, with all that the screen says about them. They are made on the worker.

use std::sync::Arc;

use super::atlas::{Atlas, less};
use super::changes::{self, TreeChange};
use super::difference::{self, Differences};
use super::document::Document;
use super::origin::Origin;
use crate::device::{Shared, Span};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::NodeId;
use crate::plan::repair::{self, Choice, Repair, Step};
use crate::plan::{Change, defrag};
use crate::text;

/// What a plan is made from: the volume without its deleted entries.
pub struct Basis {
    pub origin: Origin,
    pub before: Analysis,
    pub device: Shared,
    pub why_not_writable: Option<Error>,
}

impl Basis {
    pub fn new(origin: Origin) -> Result<Self> {
        let (before, device) = origin.analyse(false)?;
        let has_bad_sectors = !origin.image.device.unreadable().is_empty();
        let bad_sectors =
            has_bad_sectors.then(|| Error::refused("some sectors of the image cannot be read"));
        Ok(Self {
            why_not_writable: origin.image.why_not_writable().or(bad_sectors),
            origin,
            before,
            device,
        })
    }

    fn preview(&self, after: Analysis) -> Arc<Document> {
        let mut origin = self.origin.clone();
        origin.image.unfinished = None;
        Arc::new(Document::new(origin, after))
    }
}

pub struct RepairProposal {
    pub steps: Vec<Step>,
    /// The bytes that each step changes.
    pub differences: Vec<Differences>,
    /// What no one step writes: counts and hints that follow from all of them.
    pub bookkeeping: Differences,
    pub tree_changes: Vec<TreeChange>,
    pub after: Arc<Document>,
    pub change: Change,
    pub salvage: Vec<(Arc<Analysis>, NodeId)>,
}

/// `None` if the choice leaves nothing to do.
pub type Planned = Result<Option<Arc<RepairProposal>>>;

impl RepairProposal {
    pub fn new(basis: &Basis, choice: &Choice) -> Planned {
        let plan = |salvage| {
            repair::plan(&basis.before, &basis.device, &Choice { salvage, ..choice.clone() })
        };
        let Some(mut repair) = plan(false)? else { return Ok(None) };
        if repair.steps.iter().any(|step| step.obstacle.is_some())
            && let Ok(Some(with_salvage)) = plan(true)
        {
            repair = with_salvage;
        }
        let change = repair.change();
        let Repair { steps, after, image, salvage } = repair;
        let compare = |spans: &[Span]| difference::between(basis, (&after, image.as_ref()), spans);
        let differences = steps.iter().map(|step| compare(&step.spans)).collect();
        let claimed = Span::merged(steps.iter().flat_map(|step| &step.spans).copied().collect());
        let changed: Vec<Span> = image.changes().into_iter().map(|(span, _)| span).collect();
        let bookkeeping = compare(&less(&changed, &claimed));
        Ok(Some(Arc::new(Self {
            steps,
            differences,
            bookkeeping,
            tree_changes: changes::between(&basis.before.volume, &after.volume),
            after: basis.preview(after),
            change,
            salvage,
        })))
    }

    pub fn fixes(&self) -> String {
        match self.steps.len() {
            1 => "1 fix".into(),
            count => format!("{count} fixes"),
        }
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
        if !self.salvage.is_empty() {
            let entries = text::count(self.salvage.len(), "entry");
            summary +=
                &format!(". There is no room for {entries}, which will be saved to the host");
        }
        summary
    }
}

pub struct DefragProposal {
    pub basis: Basis,
    pub plan: defrag::Defrag,
    pub atlas: Atlas,
    pub after: Arc<Document>,
}

impl DefragProposal {
    pub fn new(basis: Basis) -> Result<Arc<Self>> {
        let plan = defrag::plan(&basis.before, &basis.device)?;
        let atlas = Atlas::new(&basis.before.volume);
        Ok(Arc::new(Self { after: basis.preview(plan.after.clone()), basis, plan, atlas }))
    }
}
