//! The partition table's part of a check or a repair.

use super::run::ImageCheck;
use crate::error::{Error, Result};
use crate::job::image::Image;
use crate::model::Finding;
use crate::text;
use crate::ui::cli::show_progress;
use crate::ui::report::{FindingReport, Writes};
use crate::write::plan::table::TableRepair;

impl ImageCheck<'_> {
    /// A plain check plans the fixes too, and so reads the volumes as a repair would.
    pub fn plan_table(&mut self, image: &Image) -> Result<TableRepair> {
        let (arguments, title) = (self.arguments, text::host_path(self.path));
        let mut wants = |finding: &Finding| {
            let report = FindingReport::new(finding, None, 0, &self.policy);
            let is_left = arguments.defrag
                || arguments.undo
                || report.ignored
                || arguments.preen && finding.code.needs_consent();
            if is_left || !arguments.interactive {
                return Ok(!is_left);
            }
            self.asker.wants(&title, &report)
        };
        let mut plan = || image.plan_table(&arguments.selection(), &mut wants);
        if arguments.fixes() && !arguments.interactive {
            return show_progress("Checking", &self.interrupts.progress, plan);
        }
        plan()
    }

    /// The findings go last among those of the image's first volume.
    pub fn report_table(&mut self, table: &TableRepair) {
        let findings = &mut self.outcome.volumes[0].findings;
        self.first_table_finding = findings.len();
        for outcome in &table.outcomes {
            let mut report = FindingReport::new(&outcome.finding, None, 0, &self.policy);
            if let Some(fix) = &mut report.fix {
                let is_planned = self.arguments.fixes() && outcome.is_fixed();
                fix.writes = is_planned.then(|| Writes::of(&outcome.written));
            }
            findings.push(report);
        }
    }

    /// For a disk with no volume of ours. That is a failure, unless there is a table to repair.
    pub fn report_table_alone(&mut self, table: &TableRepair, error: Error) -> Result<()> {
        self.add_volume(None);
        self.report_table(table);
        let is_repaired = self.arguments.fixes() && !table.is_empty();
        if !table.has_error() && !is_repaired {
            return Err(error);
        }
        self.remark("No partition holds a volume that these tools can check.".into());
        Ok(())
    }

    pub fn report_table_repair(&mut self, table: &TableRepair, is_written: bool) {
        let findings = &mut self.outcome.volumes[0].findings[self.first_table_finding..];
        for (finding, outcome) in findings.iter_mut().zip(&table.outcomes) {
            finding.fixed = is_written && outcome.is_fixed();
        }
        let mut left = table.outcomes.iter().map(|outcome| &outcome.finding);
        if self.arguments.preen && left.any(|it| it.code.needs_consent() && it.fix.is_some()) {
            self.remark("--preen never writes a new partition table; --repair does.".into());
        }
    }
}
