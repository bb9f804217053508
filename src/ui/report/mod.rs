//! The result of a run of `dufs-fsck`: one value, rendered as text, JSON or JUnit XML.

mod advice;
pub mod crashes;
pub mod explain;
pub mod headline;
pub mod junit;
pub mod plain;
pub mod verdict;

pub use advice::{FORMATTED_OVER, with_flags};
use crashes::Crashes;
use serde::Serialize;

use crate::device::Span;
use crate::error::Error;
use crate::model::{
    Condition, Damage, Finding, IgnoreRule, Ignored, NodeId, Severity, Stats, Tally, Volume,
};
use crate::text;

/// A folded finding lists at most this many of its paths.
const MAX_PATHS: usize = 1000;

/// Worst last.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    #[default]
    Clean,
    Repaired,
    Damaged,
    Failed,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["clean", "repaired", "damaged", "failed"][self as usize]
    }
}

/// Which findings make a volume count as damaged.
#[derive(Debug, Clone, Default)]
pub struct Policy {
    pub strict: bool,
    pub ignored: Vec<IgnoreRule>,
}

#[derive(Serialize)]
pub struct Report {
    schema: u32,
    pub status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub volumes: Vec<VolumeReport>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub skipped: Vec<Skipped>,
    /// Of a write log, whose last state `volumes` describes.
    #[serde(flatten)]
    pub crashes: Option<Crashes>,
}

impl Report {
    pub fn new(volumes: Vec<VolumeReport>, skipped: Vec<Skipped>) -> Self {
        let status = volumes.iter().map(|volume| volume.status).max().unwrap_or(Status::Clean);
        let error = volumes.iter().find_map(|volume| volume.error.clone());
        Self { schema: 1, status, error, volumes, skipped, crashes: None }
    }

    pub fn with_crashes(self, crashes: Option<Crashes>) -> Self {
        let status = crashes.iter().map(Crashes::status).fold(self.status, Status::max);
        Self { status, crashes, ..self }
    }

    /// The report of a run that never got to an image.
    pub fn failure(error: String) -> Self {
        Self { status: Status::Failed, error: Some(error), ..Self::new(Vec::new(), Vec::new()) }
    }
}

/// A partition that holds none of our formats.
#[derive(Serialize)]
pub struct Skipped {
    pub image: String,
    pub partition: Option<u32>,
    pub offset: u64,
    pub reason: String,
}

#[derive(Default, Serialize)]
pub struct VolumeReport {
    pub image: String,
    pub partition: Option<u32>,
    pub offset: u64,
    pub format: Option<&'static str>,
    pub status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub stats: Option<Stats>,
    pub findings: Vec<FindingReport>,
    /// After a repair that was written, with the paths of the repaired volume.
    pub affected: Vec<Affected>,
    #[serde(skip)]
    pub tally: Tally,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub defrag: Option<DefragReport>,
    /// Host paths of what did not fit on the volume.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub salvaged: Vec<String>,
    /// What was done, and what to do next, in sentences.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub remarks: Vec<String>,
    /// The command that repairs it, if a plain check found that one would help.
    #[serde(skip)]
    pub repair_command: Option<String>,
}

impl VolumeReport {
    pub fn fail(&mut self, error: &Error) {
        (self.status, self.error) = (Status::Failed, Some(with_flags(error)));
    }

    /// Describes the volume's files. Only JSON names those that are not doubtful,
    /// and they may be all the files of a large volume, so they are listed only if `lists_all`.
    pub fn describe_files(&mut self, volume: &Volume, lists_all: bool) {
        let (stats, affected) = (volume.stats(), volume.affected_files());
        (self.format, self.stats) = (Some(volume.format), Some(stats));
        self.tally = Tally::new(stats.files, &affected);
        self.affected.clear();
        for (id, damage) in affected {
            if lists_all || damage.condition.is_doubtful() {
                self.affected.push(Affected::new(volume, id, damage));
            }
        }
    }

    /// Sets the status from the findings.
    pub fn judge(&mut self) {
        let status = |finding: &FindingReport| match (finding.fixed, finding.counts) {
            (true, _) => Status::Repaired,
            (false, true) => Status::Damaged,
            (false, false) => Status::Clean,
        };
        if self.status != Status::Failed {
            self.status = self.findings.iter().map(status).max().unwrap_or(Status::Clean);
        }
    }

    /// "card.img, partition 1".
    pub fn title(&self) -> String {
        title(&self.image, self.partition, self.offset)
    }
}

/// A file that is not sound.
#[derive(Serialize)]
pub struct Affected {
    pub path: String,
    /// The path's bytes, where they are not valid text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    pub condition: Condition,
    pub reason: std::borrow::Cow<'static, str>,
}

impl Affected {
    pub fn new(volume: &Volume, id: NodeId, damage: &Damage) -> Self {
        let (path, path_hex) = path_as_text(volume.listed_path(id));
        Self { path, path_hex, condition: damage.condition, reason: damage.reason.clone() }
    }

    /// The path and the reason, safe to print.
    pub fn sentence(&self) -> String {
        format!("{}: {}", text::escape(self.path.as_bytes()), self.reason)
    }
}

/// A path as text, and its bytes in hexadecimal if they are not valid text.
fn path_as_text(path: Vec<u8>) -> (String, Option<String>) {
    match String::from_utf8(path) {
        Ok(path) => (path, None),
        Err(raw) => {
            (String::from_utf8_lossy(raw.as_bytes()).into(), Some(text::hex(raw.as_bytes())))
        }
    }
}

fn title(image: &str, partition: Option<u32>, offset: u64) -> String {
    let image = text::escape(image.as_bytes());
    match (partition, offset) {
        (Some(number), _) => format!("{image}, partition {number}"),
        (None, 0) => image,
        (None, offset) => format!("{image}, at offset {offset}"),
    }
}

#[derive(Serialize)]
pub struct DefragReport {
    pub fragmented_before: u64,
    pub fragmented_after: u64,
    /// Runs in all, over every file and directory.
    pub fragments_before: u64,
    pub fragments_after: u64,
    pub bytes_to_move: u64,
    pub done: bool,
}

#[derive(Serialize)]
pub struct FindingReport {
    pub code: &'static str,
    pub severity: Severity,
    pub message: String,
    pub path: Option<String>,
    /// The path's bytes, where they are not valid text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    pub offset: Option<u64>,
    pub length: Option<u64>,
    pub count: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_paths: Vec<String>,
    pub fix: Option<FixReport>,
    pub fixed: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ignored: bool,
    #[serde(skip)]
    pub shown_path: Option<String>,
    #[serde(skip)]
    pub counts: bool,
}

#[derive(Serialize)]
pub struct FixReport {
    pub summary: String,
    pub lossy: bool,
    pub guessed: bool,
    /// What a plan writes for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub writes: Option<Writes>,
    /// Why it could not be made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
}

impl FixReport {
    /// Adds the loss that the proof measured: `bytes` that are in no file after the fix.
    pub fn record_loss(&mut self, bytes: u64) {
        if bytes > 0 && !self.lossy {
            self.lossy = true;
            self.summary += &format!("; this loses {} of data", text::count(bytes, "byte"));
        }
    }
}

/// `None` for a fix that is safe.
pub fn cost_of_fix(is_lossy: bool, is_guessed: bool) -> Option<&'static str> {
    match (is_lossy, is_guessed) {
        (true, true) => Some("a guess, loses data"),
        (true, false) => Some("loses data"),
        (false, true) => Some("a guess"),
        (false, false) => None,
    }
}

#[derive(Serialize)]
pub struct Writes {
    pub bytes: u64,
    pub places: usize,
}

impl Writes {
    pub fn of(spans: &[Span]) -> Self {
        Self { bytes: spans.iter().map(|span| span.len).sum(), places: spans.len() }
    }
}

impl FindingReport {
    /// `start` is the offset in the image that the finding's span counts from.
    pub fn new(finding: &Finding, volume: Option<&Volume>, start: u64, policy: &Policy) -> Self {
        let node = finding.node.zip(volume);
        let (path, path_hex) = node.map(|(node, volume)| path_as_text(volume.path(node))).unzip();
        let others = finding.others.iter().filter_map(|(node, _)| Some(volume?.shown((*node)?)));
        let fix = |fix: &crate::model::Fix| FixReport {
            summary: fix.summary.clone(),
            lossy: fix.lossy,
            guessed: fix.guessed,
            writes: None,
            obstacle: None,
        };
        let least = if policy.strict { Severity::Warning } else { Severity::Error };
        let ignored = finding.ignored_by(&policy.ignored, volume);
        let mut message = finding.message.clone();
        if ignored == Ignored::Partly {
            message += ". --ignore matches only some of them, so they count and none is fixed";
        }
        Self {
            code: finding.code.name(),
            severity: finding.severity(),
            message,
            path,
            path_hex: path_hex.flatten(),
            offset: finding.span.map(|span| span.shifted(start).start),
            length: finding.span.map(|span| span.len),
            count: finding.count,
            other_paths: others.take(MAX_PATHS).collect(),
            fix: finding.fix.as_ref().filter(|_| ignored != Ignored::Partly).map(fix),
            fixed: false,
            ignored: ignored == Ignored::Wholly,
            shown_path: node.map(|(node, volume)| volume.shown(node)),
            counts: finding.severity() <= least && ignored != Ignored::Wholly,
        }
    }

    /// The path and the message.
    pub fn sentence(&self) -> String {
        let message = &self.message;
        self.shown_path.as_ref().map_or(message.clone(), |path| format!("{path}: {message}"))
    }
}
