//! `--defrag`.

use std::io::IsTerminal;

use super::PROGRAM;
use super::run::{Opened, Run};
use crate::cli::{complain, show_progress};
use crate::error::Result;
use crate::image::{Image, LockedImage};
use crate::model::Code;
use crate::plan::Change;
use crate::plan::defrag::{self, Defrag};
use crate::report::DefragReport;

impl Run<'_> {
    pub fn defragment(
        &mut self,
        image: &Image,
        session: Option<&mut LockedImage>,
        volumes: &[Opened],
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
            self.remark("Dry run: nothing was written.".into());
        } else if let Some(output) = self.arguments.output.as_ref().filter(|_| !plans.is_empty()) {
            let change = |(volume, plan): &(&Opened, Defrag)| {
                (volume.checked.start, Change::reversible(plan.image.clone(), Vec::new()))
            };
            self.write_output(image, &plans.iter().map(change).collect::<Vec<_>>(), output)?;
            plans.iter().for_each(|(volume, plan)| self.record_done(volume, plan));
        } else if let Some(session) = session {
            for (volume, plan) in &plans {
                if plan.bytes_to_move > 0 {
                    let stop =
                        if std::io::stderr().is_terminal() { "; Ctrl-C stops safely" } else { "" };
                    complain(
                        PROGRAM,
                        &format!(
                            "defragmenting; this resumes after a crash, but cannot be undone{stop}"
                        ),
                    );
                }
                let subject =
                    (volume.checked.analysis.as_ref(), &volume.checked.base, volume.checked.start);
                self.interrupts.while_writing("Moving", |progress| {
                    session.defragment(plan, subject, progress, &mut |_| {})
                })?;
                self.record_done(volume, plan);
            }
        }
        Ok(())
    }

    fn describe(&mut self, volume: &Opened, plan: &Defrag) {
        let (before, after) = (&volume.checked.analysis.volume, &plan.after.volume);
        let report = &mut self.outcome.volumes[volume.index];
        if plan.is_needless {
            return report.remarks.push(format!(
                "There is nothing to do: {} has no allocation to defragment.",
                before.format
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

    fn record_done(&mut self, volume: &Opened, plan: &Defrag) {
        let report = &mut self.outcome.volumes[volume.index];
        report.stats = Some(plan.after.volume.stats());
        report.defrag.iter_mut().for_each(|defrag| defrag.done = true);
        let mended = [Code::ChainFragmented.name(), Code::DirectoryFragmented.name()];
        report
            .findings
            .iter_mut()
            .filter(|finding| mended.contains(&finding.code))
            .for_each(|finding| finding.fixed = true);
    }
}
