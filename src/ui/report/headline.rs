//! The first line of a report: what it means for the files, and what to do next.

use super::{Report, Status};
use crate::model::{Condition, Tally};

/// "25 files are safe, 1 may be damaged." `None` if there is nothing to worry about.
pub fn of_files(tally: Tally, has_errors: bool) -> Option<String> {
    if tally.worst() > Condition::Restored {
        Some(format!("{}.", tally.summary()))
    } else {
        has_errors.then(|| format!("{}, but the filesystem has errors.", tally.summary()))
    }
}

/// Sums up all volumes. A clean volume needs no headline, since its report is one line.
pub fn of_report(report: &Report) -> Option<String> {
    let (mut tally, mut commands, mut findings) = (Tally::default(), Vec::new(), Vec::new());
    let mut is_all_checked = true;
    for volume in &report.volumes {
        if volume.status == Status::Failed || volume.stats.is_none() {
            is_all_checked = false;
            continue;
        }
        tally.add(volume.tally);
        commands.extend(&volume.repair_command);
        findings.extend(&volume.findings);
    }
    let has_errors = findings.iter().any(|finding| finding.counts && !finding.fixed);
    let mut faults = findings.iter().filter(|finding| finding.counts && !finding.fixed);
    let is_only_table = has_errors && faults.all(|finding| finding.code.starts_with("partition-"));
    let mut files = of_files(tally, has_errors);
    if is_only_table && tally.worst() <= Condition::Restored {
        files = Some(format!("{}, but the partition table has errors.", tally.summary()));
    }
    let mut line = if findings.iter().any(|finding| finding.fixed) {
        let lead = if has_errors { "Partly repaired." } else { "Repaired." };
        format!("{lead} {}", files.unwrap_or_else(|| format!("{}.", tally.summary())))
    } else {
        files?
    };
    if !is_all_checked {
        line += " Not every volume could be checked.";
    }
    findings.retain(|finding| finding.fix.as_ref().is_some_and(|fix| fix.lossy));
    if findings.iter().any(|finding| finding.fixed) {
        line += " The repair lost some data.";
    } else if findings.iter().any(|finding| finding.counts) {
        line += " A full repair would lose some data.";
    }
    commands.dedup();
    match commands[..] {
        [] => {}
        [command] => line += &format!(" To repair, run `{command}`."),
        _ => line += " To repair, run `dufs-fsck --repair` on each damaged image.",
    }
    Some(line)
}
