//! What a plain check says of the repair that it did not make.

use super::run::{ImageCheck, ReportedVolume};
use crate::error::Error;
use crate::model::Condition;
use crate::text;
use crate::ui::report::{FixReport, with_flags};
use crate::write::plan::repair::Choice;

/// Proving a repair takes about three times as long as the check, and as much more memory. Up to
/// this many files and directories, that is a few hundredths of a second.
const MAX_NODES_TO_PROVE: usize = 20_000;

enum DryRun {
    /// Every fix can be made, and the result has been measured.
    Proved,
    /// The volume is too large to try the repair in a plain check, or a fix has an obstacle.
    Unproved,
    Refused(Error),
}

impl ImageCheck<'_> {
    pub fn advise(&mut self, volumes: &[ReportedVolume]) {
        if self.fixes().next().is_none() {
            return;
        }
        let mut is_proved = true;
        for volume in volumes {
            match self.try_repair(volume) {
                DryRun::Proved => {}
                DryRun::Unproved => is_proved = false,
                DryRun::Refused(error) if volume.checked.base.require_present().is_err() => {
                    return self.fail(volume.index, &error);
                }
                DryRun::Refused(error) => {
                    let remark = format!("--repair would refuse: {}.", with_flags(&error));
                    return self.outcome.volumes[volume.index].remarks.push(remark);
                }
            }
        }
        let fixes = text::count(self.fixes().count(), "fix");
        let cost = match self.fixes().filter(|fix| fix.lossy).count() {
            0 if is_proved => " without losing anything".into(),
            0 => "; add --dry-run to preview the result".into(),
            lossy => format!("; {lossy} would lose data; --preen skips such fixes"),
        };
        self.remark(format!("Nothing was written. --repair makes {fixes}{cost}."));
        let Some(first) = volumes.first() else { return };
        let (arguments, image) = (self.arguments, &first.checked.image);
        if !image.needs_copy() {
            self.remark("A repair can be undone. Add --output NEW to repair a copy.".into());
        }
        let mut flags = String::from(if arguments.dffs { " --dffs" } else { "" });
        for rule in arguments.ignore.iter().map(|rule| text::escape(rule.to_string().as_bytes())) {
            flags += &format!(" --ignore {}", shlex::try_quote(&rule).unwrap_or_default());
        }
        self.outcome.volumes[first.index].repair_command =
            Some(arguments.volume.repair_command(image, &flags));
    }

    fn fixes(&self) -> impl Iterator<Item = &FixReport> {
        let findings = self.outcome.volumes.iter().flat_map(|volume| &volume.findings);
        findings.filter(|finding| finding.counts).filter_map(|finding| finding.fix.as_ref())
    }

    /// Plans the repair in memory, and gives each fix the loss that was measured for it.
    fn try_repair(&mut self, volume: &ReportedVolume) -> DryRun {
        let analysis = &volume.checked.analysis;
        if analysis.findings.iter().all(|finding| finding.fix.is_none()) {
            return DryRun::Proved;
        }
        if analysis.volume.entry_count() > MAX_NODES_TO_PROVE {
            return DryRun::Unproved;
        }
        let choice = Choice { ignored: self.arguments.ignore.clone(), ..Choice::default() };
        let whole = volume.checked.whole();
        let plan = match whole.and_then(|whole| whole.plan(&choice, None, &Default::default())) {
            Ok(plan) => plan,
            Err(error) => return DryRun::Refused(error),
        };
        let (originals, uncovered) = plan.outcomes.split_at(analysis.findings.len());
        for (finding, outcome) in
            self.outcome.volumes[volume.index].findings.iter_mut().zip(originals)
        {
            if let Some(fix) = &mut finding.fix {
                fix.record_loss(outcome.lost);
            }
        }
        let is_whole = plan.halt.is_none()
            && plan.steps.iter().all(|step| step.obstacle.is_none())
            && uncovered.iter().all(|outcome| !outcome.is_lossy())
            && plan.after.volume.tally().worst() <= Condition::Restored;
        if is_whole { DryRun::Proved } else { DryRun::Unproved }
    }
}
