//! The report as text for people.

use std::fmt::Write;

use super::{
    DefragReport, FindingReport, Report, Status, VolumeReport, cost_of_fix, headline, title,
};
use crate::model::{Condition, Severity, Stats};
use crate::text;

/// How many paths of a folded finding are shown.
const PATHS_SHOWN: usize = 5;
/// How many doubtful files are named: about a screenful.
const DOUBTFUL_SHOWN: usize = 30;

#[derive(Clone, Copy)]
pub struct Paint {
    pub colour: bool,
}

impl Paint {
    const BOLD: &str = "1";
    const RED: &str = "1;31";
    const GREEN: &str = "1;32";
    const YELLOW: &str = "1;33";
    const CYAN: &str = "1;36";

    pub fn bold(self, text: &str) -> String {
        self.apply(Self::BOLD, text)
    }

    fn apply(self, style: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text.into() }
    }
}

/// Errors are left out: they belong on standard error.
pub fn render(report: &Report, paint: Paint) -> String {
    let headline = headline::of_report(report).map(|line| paint.apply(Paint::BOLD, &line) + "\n\n");
    let mut out = report.crashes.as_ref().map_or(String::new(), |crashes| crashes.render(paint));
    out.extend(headline);
    for volume in report.volumes.iter().filter(|volume| {
        volume.format.is_some() || volume.error.is_none() || !volume.findings.is_empty()
    }) {
        out += &render_volume(volume, paint);
    }
    for skipped in &report.skipped {
        let title = title(&skipped.image, skipped.partition, skipped.offset);
        let _ = writeln!(out, "{title}: skipped: {}", skipped.reason);
    }
    out
}

/// One line for each volume, and a total.
pub fn render_quiet(report: &Report, paint: Paint) -> String {
    let mut out = String::new();
    for volume in &report.volumes {
        let mut codes: Vec<&str> = Vec::new();
        for finding in volume.findings.iter().filter(|finding| finding.counts && !finding.fixed) {
            codes.extend((!codes.contains(&finding.code)).then_some(finding.code));
        }
        out += &status_line(volume, paint);
        if !codes.is_empty() {
            out += &format!(" ({})", codes.join(", "));
        }
        if volume.tally.worst() > Condition::Restored {
            out += &format!("; {}", volume.tally.summary());
        }
        out.push('\n');
    }
    let mut counts = Vec::new();
    for status in [Status::Clean, Status::Repaired, Status::Damaged, Status::Failed] {
        let count = report.volumes.iter().filter(|volume| volume.status == status).count();
        counts.extend((count > 0).then(|| format!("{count} {}", status.name())));
    }
    out += &format!("{}: {}", text::count(report.volumes.len(), "volume"), counts.join(", "));
    if !report.skipped.is_empty() {
        out += &format!("; {} skipped", text::count(report.skipped.len(), "partition"));
    }
    // The volumes are those after the last write, and may be clean though an earlier state is not.
    if let Some(crashes) = &report.crashes {
        for line in std::iter::once(crashes.headline()).chain(crashes.bound_reached()) {
            let _ = write!(out, "\n{line}");
        }
    }
    out + "\n"
}

/// "card.img: fat16, clean".
fn status_line(volume: &VolumeReport, paint: Paint) -> String {
    let colour = if volume.status <= Status::Repaired { Paint::GREEN } else { Paint::RED };
    let format = volume.format.map_or(String::new(), |format| format!("{format}, "));
    format!(
        "{}: {format}{}",
        paint.apply(Paint::BOLD, &volume.title()),
        paint.apply(colour, volume.status.name())
    )
}

fn render_volume(volume: &VolumeReport, paint: Paint) -> String {
    let mut out = status_line(volume, paint);
    out += &volume.stats.map_or("\n".into(), |stats| format!(" ({})\n", usage(stats)));
    for finding in &volume.findings {
        out += &format!("\n{}", render_finding(finding, paint));
    }
    let mut closing: Vec<String> = (volume.salvaged.iter().take(PATHS_SHOWN))
        .map(|path| format!("Saved to {}", text::escape(path.as_bytes())))
        .collect();
    closing.extend(volume.defrag.iter().map(defrag));
    closing.extend(volume.remarks.iter().cloned());
    if !closing.is_empty() && !volume.findings.is_empty() {
        out.push('\n');
    }
    for line in closing {
        let _ = writeln!(out, "{line}");
    }
    if volume.tally.worst() > Condition::Sound {
        out += &render_conditions(volume, paint);
    }
    out
}

/// What became of the files, and the names of the doubtful ones.
fn render_conditions(volume: &VolumeReport, paint: Paint) -> String {
    let details = volume.tally.details(volume.findings.iter().any(|finding| finding.fixed));
    let mut out = format!("\n{}\n", paint.apply(Paint::BOLD, &details));
    let doubtful = volume.affected.partition_point(|file| file.condition.is_doubtful());
    for file in &volume.affected[..doubtful.min(DOUBTFUL_SHOWN)] {
        let colour = if file.condition == Condition::Guessed { Paint::YELLOW } else { Paint::RED };
        let label = paint.apply(colour, &format!("{:>10}", file.condition.name()));
        let _ = writeln!(out, "{label}  {}", file.sentence());
    }
    if doubtful > DOUBTFUL_SHOWN {
        let _ = writeln!(out, "and {} more; --json lists them all", doubtful - DOUBTFUL_SHOWN);
    }
    out
}

fn usage(stats: Stats) -> String {
    let (files, directories) =
        (text::count(stats.files, "file"), text::count(stats.directories, "directory"));
    let [used, free] = [stats.used_bytes, stats.free_bytes].map(text::size);
    format!("{files}, {directories}, {used} used, {free} free")
}

fn defrag(report: &DefragReport) -> String {
    let DefragReport {
        fragmented_before, fragmented_after, fragments_before, fragments_after, ..
    } = report;
    let (bytes, verb) = (report.bytes_to_move, if report.done { "Moved" } else { "To move" });
    format!(
        "Fragments: {fragments_before} before, {fragments_after} after. Fragmented files and directories: \
         {fragmented_before} before, {fragmented_after} after.\n{verb}: {} ({}).",
        text::size(bytes),
        text::count(bytes, "byte")
    )
}

pub fn render_finding(finding: &FindingReport, paint: Paint) -> String {
    let colour = match finding.severity {
        Severity::Error => Paint::RED,
        Severity::Warning => Paint::YELLOW,
        Severity::Note => Paint::CYAN,
    };
    let label = format!("{}[{}]", finding.severity.name(), finding.code);
    let ignored = if finding.ignored { " (ignored)" } else { "" };
    let mut out = format!("{}{ignored} {}\n", paint.apply(colour, &label), finding.sentence());
    if let (Some(offset), Some(length)) = (finding.offset, finding.length) {
        let _ = writeln!(out, "     at: offset {offset:#x}, {}", text::count(length, "byte"));
    }
    if !finding.other_paths.is_empty() {
        let shown = finding.other_paths.iter().take(PATHS_SHOWN).cloned().collect::<Vec<_>>();
        let more = if finding.other_paths.len() > PATHS_SHOWN { ", ..." } else { "" };
        let _ = writeln!(out, "   also: {}{more}", shown.join(", "));
    }
    if let Some(fix) = &finding.fix {
        let label =
            if finding.fixed { paint.apply(Paint::GREEN, "  fixed:") } else { "    fix:".into() };
        let cost = cost_of_fix(fix.lossy, fix.guessed)
            .map_or(String::new(), |cost| paint.apply(Paint::YELLOW, &format!(" ({cost})")));
        let _ = writeln!(out, "{label} {}{cost}", fix.summary);
        if let Some(writes) = &fix.writes
            && !finding.fixed
            && writes.bytes > 0
        {
            let (bytes, places) = (text::count(writes.bytes, "byte"), writes.places);
            let _ = writeln!(out, " writes: {bytes} in {}", text::count(places, "place"));
        }
        if let Some(obstacle) = &fix.obstacle {
            let _ = writeln!(out, "    but: {obstacle}");
        }
    }
    out
}
