//! What became of the files that were copied.

use std::path::PathBuf;

use crate::format::Analysis;
use crate::model::{Condition, Flags, NodeId, Recovery, Tally};
use crate::text;

/// Together, about a screenful.
const DOUBTFUL_SHOWN: usize = 20;
const OTHERS_SHOWN: usize = 10;

/// What was extracted. Each `String` is a path in the volume, safe to print.
#[derive(Debug, Default)]
pub struct Extraction {
    pub files: u64,
    pub directories: u64,
    pub bytes: u64,
    pub tally: Tally,
    /// The files that are not sound, the worst first.
    pub affected: Vec<FileCondition>,
    /// What the host could not hold under its own name, and where it went.
    pub renamed: Vec<(String, PathBuf)>,
    /// Files with this many bytes missing.
    pub incomplete: Vec<(String, u64)>,
    /// Deleted files that now hold some of another file's bytes.
    pub overwritten: Vec<String>,
    /// Files that an error touches, copied as they would be after a repair.
    pub damaged: Vec<String>,
    /// What has no content to extract, and why.
    pub left_out: Vec<(String, &'static str)>,
    /// Directories that could not be read to the end, so that their files may be missing.
    pub unread_directories: Vec<String>,
    /// How many times the host refused to set a time.
    pub times_lost: u64,
}

pub fn lacks(missing: u64) -> String {
    format!("{} could not be read; any gap is filled with zeros", text::count(missing, "byte"))
}

/// The condition of a file that has just been read.
#[derive(Debug)]
pub struct FileCondition {
    /// Safe to print.
    pub path: String,
    pub condition: Condition,
    pub reason: String,
    /// Bytes that are missing.
    pub missing: u64,
}

impl FileCondition {
    /// `None` for a sound file. Ask after reading it: only that shows which sectors are unreadable.
    pub fn of(analysis: &Analysis, node: NodeId) -> Option<Self> {
        let volume = &analysis.volume;
        let damage = volume.damage.get(&node);
        let missing = analysis.missing_bytes(node).max(damage.map_or(0, |damage| damage.missing));
        let (condition, reason) = if volume[node].recovery() == Some(Recovery::PartlyOverwritten) {
            (Condition::Incomplete, "it was deleted, and some of it was overwritten".into())
        } else if missing > 0 && volume.condition(node) != Condition::Incomplete {
            (Condition::Incomplete, lacks(missing))
        } else {
            (damage?.condition, damage?.reason.to_string())
        };
        Some(Self { path: volume.shown(node), condition, reason, missing })
    }

    /// "guessed /a.jpg: its last 4 clusters are a guess".
    pub fn sentence(&self) -> String {
        format!("{} {}: {}", self.condition.name(), self.path, self.reason)
    }
}

/// The first of `lines`, and how many more of `what` there are.
fn first_of(lines: impl Iterator<Item = String>, shown: usize, what: &str) -> Vec<String> {
    let mut lines = lines.fuse();
    let mut first: Vec<String> = lines.by_ref().take(shown).collect();
    let more = lines.count();
    if more > 0 {
        first.push(format!("and {more} more {what}"));
    }
    first
}

impl Extraction {
    /// Counts a file that has been copied.
    pub(super) fn add_file(&mut self, analysis: &Analysis, node: NodeId) {
        let volume = &analysis.volume;
        self.files += 1;
        self.bytes += volume.readable_len(node);
        if volume[node].flags.has(Flags::DAMAGED) {
            self.damaged.push(volume.shown(node));
        }
        let Some(verdict) = FileCondition::of(analysis, node) else {
            return self.tally.count(Condition::Sound);
        };
        self.tally.count(verdict.condition);
        let is_overwritten = volume[node].recovery() == Some(Recovery::PartlyOverwritten);
        if is_overwritten {
            self.overwritten.push(verdict.path.clone());
        }
        if verdict.missing > 0 || verdict.condition == Condition::Incomplete && !is_overwritten {
            self.incomplete.push((verdict.path.clone(), verdict.missing));
        }
        self.affected.push(verdict);
    }

    pub fn is_whole(&self) -> bool {
        self.tally.of(Condition::Incomplete) == 0 && self.unread_directories.is_empty()
    }

    /// Names the doubtful files and what was left out, or the first ones if there are many.
    pub fn warnings(&self) -> Vec<String> {
        let doubtful = self.affected.iter().filter(|file| file.condition.is_doubtful());
        let mut warnings =
            first_of(doubtful.map(FileCondition::sentence), DOUBTFUL_SHOWN, "that may be damaged");
        let left_out = self.left_out.iter().map(|(path, why)| format!("{path}: not copied: {why}"));
        warnings.extend(first_of(left_out, OTHERS_SHOWN, "not copied"));
        let unread = (self.unread_directories.iter())
            .map(|path| format!("{path}: some of it cannot be read, so files may be missing"));
        warnings.extend(first_of(unread, OTHERS_SHOWN, "that cannot be read"));
        if self.times_lost > 0 {
            let files = text::count(self.times_lost, "file");
            warnings.push(format!("the date and time of {files} could not be set"));
        }
        warnings
    }

    /// The first of the names that were mapped.
    pub fn mappings(&self) -> Vec<String> {
        let lines =
            self.renamed.iter().map(|(path, host)| format!("{path} -> {}", text::host_path(host)));
        first_of(lines, OTHERS_SHOWN, "renamed")
    }

    /// Whether [`Self::warnings`] or [`Self::mappings`] stops short.
    pub fn is_abridged(&self) -> bool {
        let doubtful = self.tally.of(Condition::Guessed) + self.tally.of(Condition::Incomplete);
        doubtful > DOUBTFUL_SHOWN as u64
            || self.left_out.len().max(self.renamed.len()) > OTHERS_SHOWN
    }
}
