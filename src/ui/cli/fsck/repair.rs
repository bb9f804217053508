//! `--repair`, `--preen` and `--interactive`: the repair job's choices, and its part of the report.

use super::ask::Asker;
use super::run::{ImageCheck, ReportedVolume};
use crate::error::Result;
use crate::format::Analysis;
use crate::job::image::{Image, LockedImage};
use crate::job::repair::{self, Destination, Salvage};
use crate::model::Finding;
use crate::text;
use crate::ui::cli::show_progress;
use crate::ui::report::{FindingReport, Writes, with_flags};
use crate::write::plan::repair::{Choice, Halt, Repair};
use crate::write::plan::table::TableRepair;

impl ImageCheck<'_> {
    pub fn repair(
        &mut self,
        image: &Image,
        session: Option<&mut LockedImage>,
        table: &TableRepair,
        volumes: &[ReportedVolume],
    ) -> Result<()> {
        let mut asker = std::mem::take(&mut self.asker);
        let mut plans = Vec::new();
        // A volume that no table lists may be an old one, whose repair would damage a newer.
        for volume in volumes.iter().filter(|volume| !volume.checked.location.is_unlisted()) {
            match self.plan(volume, &mut asker) {
                Ok(plan) => plans.push((volume, plan)),
                Err(error) if asker.has_quit() => return Err(error),
                Err(error) => self.fail(volume.index, &error),
            }
        }
        for (volume, plan) in &plans {
            if let Some(halt) = plan.halt {
                self.outcome.volumes[volume.index].remarks.push(halt_remark(halt, plan));
            }
        }
        let written = self.write_repairs(image, session, table, &plans);
        self.report_table_repair(table, matches!(written, Ok(true)));
        for (volume, plan) in &plans {
            self.report_plan(volume, plan, matches!(written, Ok(true)));
        }
        let mut outcomes = plans.iter().flat_map(|(_, plan)| &plan.outcomes);
        if self.arguments.preen && outcomes.any(|outcome| outcome.is_lossy() && !outcome.is_fixed) {
            self.remark("Fixes that lose data were left out; --repair makes them too.".into());
        }
        written.map(drop)
    }

    fn plan(&self, volume: &ReportedVolume, asker: &mut Asker) -> Result<Repair> {
        let (checked, progress) = (&volume.checked, &self.interrupts.progress);
        let choice = Choice {
            declined: Vec::new(),
            ignored: self.arguments.ignore.clone(),
            salvage: self.arguments.salvage.is_some(),
            lossless: self.arguments.preen,
        };
        if !self.arguments.interactive {
            return show_progress("Planning", progress, || checked.plan(&choice, None, progress));
        }
        let title = self.outcome.volumes[volume.index].title();
        let mut ask = |seen: &Analysis, finding: &Finding| {
            let report =
                FindingReport::new(finding, Some(&seen.volume), checked.start, &self.policy);
            asker.wants(&title, &report)
        };
        checked.plan(&choice, Some(&mut ask), progress)
    }

    /// Returns whether the plans were carried out.
    fn write_repairs(
        &mut self,
        image: &Image,
        session: Option<&mut LockedImage>,
        table: &TableRepair,
        plans: &[(&ReportedVolume, Repair)],
    ) -> Result<bool> {
        let arguments = self.arguments;
        let destination = match (session, &arguments.output) {
            (Some(session), _) => Destination::InPlace(session),
            (None, Some(output)) if !arguments.dry_run => Destination::Copy(image, output),
            (None, _) => {
                self.remark("Dry run: nothing was written.".into());
                return Ok(false);
            }
        };
        let repairs: Vec<_> = plans.iter().map(|(volume, plan)| (&volume.checked, plan)).collect();
        let ignore_size_limit = arguments.no_size_limit;
        let salvage =
            arguments.salvage.as_deref().map(|directory| Salvage { directory, ignore_size_limit });
        let written = self.interrupts.while_writing("Writing", |progress| {
            repair::write(Some(table), &repairs, destination, salvage, progress)
        })?;
        for ((volume, _), paths) in plans.iter().zip(&written.salvaged) {
            let paths = paths.iter().map(|path| path.to_string_lossy().into());
            self.outcome.volumes[volume.index].salvaged.extend(paths);
        }
        if let Some(output) = &arguments.output {
            self.report_copy(image, output, written.unreadable);
        } else if written.is_journalled {
            let journal = text::host_path(&image.journal);
            self.remark(format!(
                "To undo the repair, run `dufs-fsck --undo`. That needs the file {journal}."
            ));
        }
        Ok(true)
    }

    fn report_plan(&mut self, volume: &ReportedVolume, plan: &Repair, is_written: bool) {
        let report = &mut self.outcome.volumes[volume.index];
        let originals = volume.checked.analysis.findings.len();
        for (number, outcome) in plan.outcomes.iter().enumerate() {
            let mut index = number;
            if number >= originals {
                let (seen, start) = (Some(&outcome.seen_in.volume), volume.checked.start);
                index = report.findings.len();
                let uncovered = FindingReport::new(outcome.finding(), seen, start, &self.policy);
                report.findings.push(uncovered);
            }
            let finding = &mut report.findings[index];
            finding.fixed = is_written && outcome.is_fixed;
            let Some(fix) = &mut finding.fix else { continue };
            fix.record_loss(outcome.lost);
            let Some(step) = outcome.step.map(|step| &plan.steps[step]) else { continue };
            fix.writes = Some(Writes::of(&step.spans));
            fix.obstacle = step.obstacle.as_ref().map(with_flags);
            if step.is_salvaged {
                fix.summary += "; the volume is full, so the file is shortened, and a complete \
                                copy is in the salvage directory";
            }
        }
        if is_written && !plan.is_empty() {
            report.describe_files(&plan.after.volume, self.arguments.json);
        }
    }
}

fn halt_remark(halt: Halt, plan: &Repair) -> String {
    let none = if plan.is_empty() { "No fix" } else { "No further fix" };
    match halt {
        Halt::Foundation(code) => {
            format!("{none} was made, since the others depend on the fix for {}.", code.name())
        }
        Halt::GeometryGuessed(why) => format!(
            "{none} was made, since the layout of the volume is a guess: {why}. Look at the files \
             with dufs-inspect. If they are correct, run --repair."
        ),
    }
}
