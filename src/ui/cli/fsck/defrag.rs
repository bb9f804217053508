//! `--defrag`.

use std::io::IsTerminal;

use super::run::{ImageCheck, ReportedVolume};
use crate::error::Result;
use crate::job::image::{Image, LockedImage};
use crate::model::Code;
use crate::text;
use crate::ui::cli::{note, show_progress};
use crate::ui::report::DefragReport;
use crate::write::plan::Change;
use crate::write::plan::defrag::{self, Defrag};

/// How many of the files that stay in place are named.
const NAMED: usize = 5;

impl ImageCheck<'_> {
    pub fn defragment(
        &mut self,
        image: &Image,
        session: Option<&mut LockedImage>,
        volumes: &[ReportedVolume],
    ) -> Result<()> {
        let mut plans = Vec::new();
        for volume in volumes {
            match show_progress("Planning", &self.interrupts.progress, || {
                defrag::plan(&volume.checked.analysis, &volume.checked.base)
            }) {
                Ok(plan) => {
                    self.describe(volume, &plan);
                    plans.push((volume, plan));
                }
                Err(error) => self.fail(volume.index, &error),
            }
        }
        if self.arguments.dry_run {
            for (volume, plan) in &plans {
                let remarks = &mut self.outcome.volumes[volume.index].remarks;
                for caution in cautions(image, volume, plan)? {
                    remarks.push(text::capitalised(&caution) + ".");
                }
            }
            self.remark("Dry run: nothing was written.".into());
        } else if let Some(output) = &self.arguments.output
            && !plans.is_empty()
        {
            let change = |(volume, plan): &(&ReportedVolume, Defrag)| {
                (volume.checked.start, Change::reversible(plan.image.clone(), Vec::new()))
            };
            self.write_output(image, &plans.iter().map(change).collect::<Vec<_>>(), output)?;
            for (volume, plan) in &plans {
                self.record_done(volume, plan);
            }
        } else if let Some(session) = session {
            for (volume, plan) in &plans {
                self.move_in_place(image, session, volume, plan)?;
            }
        }
        Ok(())
    }

    fn move_in_place(
        &mut self,
        image: &Image,
        session: &mut LockedImage,
        volume: &ReportedVolume,
        plan: &Defrag,
    ) -> Result<()> {
        for caution in cautions(image, volume, plan)? {
            note(caution);
        }
        if plan.bytes_to_move > 0 {
            let stop = if std::io::stderr().is_terminal() { "; Ctrl-C stops safely" } else { "" };
            let message =
                format!("defragmenting; this is safe against a crash, but cannot be undone{stop}");
            note(message);
        }
        let checked = &volume.checked;
        let subject = (checked.analysis.as_ref(), &checked.base, checked.start);
        self.interrupts.while_writing("Moving", |progress| {
            session.defragment(plan, subject, progress, &mut |_| {})
        })?;
        self.record_done(volume, plan);
        Ok(())
    }

    fn describe(&mut self, volume: &ReportedVolume, plan: &Defrag) {
        let (before, after) = (&volume.checked.analysis.volume, &plan.after.volume);
        let report = &mut self.outcome.volumes[volume.index];
        if plan.is_needless {
            return report.remarks.push(format!(
                "There is nothing to do: {} files cannot be fragmented.",
                before.format
            ));
        }
        if !plan.pinned.is_empty() {
            let paths = plan.pinned.iter().map(|&id| before.shown(id));
            report.remarks.push(format!(
                "These system files were not moved, since a boot loader may need them where they are: {}.",
                text::first_few(paths, NAMED)
            ));
        }
        report.defrag = Some(DefragReport {
            fragmented_before: before.stats().fragmented,
            fragmented_after: after.stats().fragmented,
            fragments_before: before.fragments(),
            fragments_after: after.fragments(),
            bytes_to_move: plan.bytes_to_move,
            done: false,
        });
    }

    fn record_done(&mut self, volume: &ReportedVolume, plan: &Defrag) {
        let report = &mut self.outcome.volumes[volume.index];
        report.stats = Some(plan.after.volume.stats());
        if let Some(defrag) = &mut report.defrag {
            defrag.done = true;
        }
        // A fragmented system file stays fragmented.
        let is_left = |code: Code| plan.after.findings.iter().any(|finding| finding.code == code);
        let fixed = [Code::ChainFragmented, Code::DirectoryFragmented];
        let fixed: Vec<_> = fixed.into_iter().filter(|&c| !is_left(c)).map(Code::name).collect();
        for finding in &mut report.findings {
            finding.fixed |= fixed.contains(&finding.code);
        }
    }
}

/// What is lost for good if the plan is carried out in place.
fn cautions(image: &Image, volume: &ReportedVolume, plan: &Defrag) -> Result<Vec<String>> {
    if plan.bytes_to_move == 0 {
        return Ok(Vec::new());
    }
    let overwritten =
        plan.deleted_files_overwritten(&volume.checked.analysis, &volume.checked.base)?;
    let mut caution =
        "defragmenting overwrites free space, so deleted files may be lost for good".to_string();
    if overwritten > 0 {
        caution += &format!(
            ", including {} that `dufs-inspect extract --deleted` can still copy out",
            text::count(overwritten, "deleted file")
        );
    }
    let mut cautions = vec![caution];
    if let Some(job) = image.job_to_undo() {
        cautions.push(format!("after a defragmentation, the last {job} can no longer be undone"));
    }
    Ok(cautions)
}
