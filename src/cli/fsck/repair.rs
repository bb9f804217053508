//! `--repair`, `--preen` and `--interactive`.

use super::ask::Asker;
use super::run::{Opened, Run};
use crate::cli::show_progress;
use crate::error::Result;
use crate::image::{Image, LockedImage};
use crate::journal::JobKind;
use crate::model::{Action, Finding, Severity};
use crate::plan::repair::{self, Choice, Repair, Step};
use crate::report::{Affected, FindingReport, Writes, with_flags};
use crate::{export, text};

/// A count or hint that an earlier fix left stale is not news.
fn is_bookkeeping(finding: &Finding) -> bool {
    let only_recomputes = |fix: &crate::model::Fix| {
        fix.actions.iter().all(|action| matches!(action, Action::Recompute))
    };
    finding.severity() == Severity::Note || finding.fix.as_ref().is_some_and(only_recomputes)
}

impl Run<'_> {
    pub fn repair(
        &mut self,
        image: &Image,
        session: Option<&mut LockedImage>,
        volumes: &[Opened],
    ) -> Result<()> {
        let mut asker = Asker::default();
        let mut plans = Vec::new();
        for volume in volumes {
            let choice = self.choose(volume, &mut asker)?;
            let declined =
                choice.declined.iter().map(|&index| volume.analysis.findings[index].code);
            if let Some(code) = declined.into_iter().find(|code| code.is_foundation()) {
                let remark =
                    format!("No fix was made, since all depend on that for {}.", code.name());
                self.outcome.volumes[volume.index].remarks.push(remark);
            }
            let planning = || repair::plan(&volume.analysis, &volume.base, &choice);
            match show_progress("Planning", &self.interrupts.progress, planning) {
                Ok(plan) => plans.extend(plan.map(|plan| (volume, plan))),
                Err(error) => self.fail(volume.index, &error),
            }
        }
        let written = self.write_repairs(image, session, &plans);
        for (volume, plan) in &plans {
            self.report_plan(volume, plan, written.as_ref().is_ok_and(|&written| written));
        }
        let findings = self.outcome.volumes.iter().flat_map(|volume| &volume.findings);
        if self.arguments.preen
            && findings.filter_map(|finding| finding.fix.as_ref()).any(|fix| fix.lossy)
        {
            self.remark("Fixes that lose data were left out; --repair makes them too.".into());
        }
        written.map(drop)
    }

    fn choose(&self, volume: &Opened, asker: &mut Asker) -> Result<Choice> {
        let (arguments, report) = (self.arguments, &self.outcome.volumes[volume.index]);
        let mut declined = Vec::new();
        for (index, finding) in
            volume.analysis.findings.iter().enumerate().filter(|(_, finding)| finding.fix.is_some())
        {
            let is_ruled_out =
                arguments.ignore.contains(&finding.code) || arguments.preen && finding.is_lossy();
            if is_ruled_out
                || arguments.interactive
                    && !asker.wants(&report.title(), &report.findings[index])?
            {
                declined.push(index);
            }
        }
        Ok(Choice { declined, salvage: arguments.salvage.is_some(), lossless: arguments.preen })
    }

    /// Returns whether the plans were carried out.
    fn write_repairs(
        &mut self,
        image: &Image,
        session: Option<&mut LockedImage>,
        plans: &[(&Opened, Repair)],
    ) -> Result<bool> {
        if self.arguments.dry_run {
            self.remark("Dry run: nothing was written.".into());
            return Ok(false);
        }
        for (volume, plan) in plans {
            for ((analysis, node), directory) in
                plan.salvage.iter().zip(self.arguments.salvage.iter().cycle())
            {
                let saved = export::salvage(analysis, *node, directory)?;
                self.outcome.volumes[volume.index].salvaged.push(saved.to_string_lossy().into());
            }
        }
        let changes: Vec<_> =
            plans.iter().map(|(volume, plan)| (volume.start, plan.change())).collect();
        if let Some(output) = &self.arguments.output {
            self.write_output(image, &changes, output)?;
        } else if let Some(session) = session.filter(|_| !changes.is_empty())
            && self.interrupts.while_writing("Writing", |progress| {
                session.write(JobKind::Repair, &changes, progress)
            })?
        {
            self.remark(format!(
                "The old bytes are in {}; --undo puts them back.",
                text::host_path(&image.journal)
            ));
        }
        Ok(true)
    }

    fn report_plan(&mut self, volume: &Opened, plan: &Repair, written: bool) {
        let report = &mut self.outcome.volumes[volume.index];
        let is_news = |step: &&Step| step.original.is_some() || !is_bookkeeping(step.finding());
        for step in plan.steps.iter().filter(is_news) {
            let index = step.original.unwrap_or_else(|| {
                report.findings.push(FindingReport::new(
                    step.finding(),
                    Some(&step.seen_in.volume),
                    volume.start,
                    &self.policy,
                ));
                report.findings.len() - 1
            });
            let finding = &mut report.findings[index];
            finding.fixed = written && step.obstacle.is_none();
            if let Some(fix) = &mut finding.fix {
                (fix.writes, fix.obstacle) =
                    (Some(Writes::of(&step.spans)), step.obstacle.as_ref().map(with_flags));
                if step.is_salvaged {
                    fix.summary += "; but the volume has no room, so what does not fit is cut from it, and the whole copy is in the salvage directory";
                }
            }
        }
        if !written {
            return;
        }
        // The check of the result has the last word on what is fixed and what is left.
        let remains = |code| plan.after.findings.iter().any(|finding| finding.code.name() == code);
        for finding in report.findings.iter_mut().take(volume.analysis.findings.len()) {
            let is_blocked = finding.fix.as_ref().is_none_or(|fix| fix.obstacle.is_some());
            finding.fixed |= !is_blocked && !remains(finding.code);
        }
        for left in &plan.after.findings {
            if !report
                .findings
                .iter()
                .any(|finding| !finding.fixed && finding.code == left.code.name())
            {
                report.findings.push(FindingReport::new(
                    left,
                    Some(&plan.after.volume),
                    volume.start,
                    &self.policy,
                ));
            }
        }
        report.affected = Affected::list(&plan.after.volume);
        report.stats = Some(plan.after.volume.stats());
    }
}
