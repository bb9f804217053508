//! What a check says of one state of a write log, in little memory.

use serde::Serialize;

use super::{FindingReport, Policy, Status};
use crate::error::Result;
use crate::format::disk::Selection;
use crate::format::{Analysis, Options};
use crate::job::image::Image;
use crate::model::{Condition, Finding};
use crate::text;

/// How many files a verdict names. A log has thousands of states, and a state may have as many
/// files in doubt.
const MAX_FILES: usize = 100;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Verdict {
    pub status: Status,
    /// Of all findings, also those that do not count. Sorted, and each once.
    pub codes: Vec<&'static str>,
    /// The findings that count.
    pub faults: Vec<Fault>,
    /// How many files are guessed or incomplete.
    pub doubtful: u64,
    /// The first files that a repair would leave without their name or some of their bytes.
    pub harmed: Vec<(Condition, String)>,
    /// A fix gives up data.
    pub is_lossy: bool,
    /// A finding that counts has no fix.
    pub is_unfixable: bool,
    /// Why a volume could not be checked.
    pub error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub code: &'static str,
    /// Both are safe to print.
    pub path: Option<String>,
    pub message: String,
}

impl Fault {
    /// Whether it is the same fault in another state, where its numbers may differ.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.code, &self.path) == (other.code, &other.path)
    }

    /// The path and the message.
    pub fn sentence(&self) -> String {
        let message = &self.message;
        self.path.as_ref().map_or(message.clone(), |path| format!("{path}: {message}"))
    }
}

impl Verdict {
    /// Checks every volume of `image`, as a plain run of `dufs-fsck` does.
    pub fn of(image: &Image, selection: &Selection, policy: &Policy) -> Self {
        let mut verdict = Self::default();
        if let Err(error) = verdict.add_disk(image, selection, policy) {
            verdict.error = Some(error.message().into());
        }
        verdict.codes.sort_unstable();
        verdict.codes.dedup();
        if verdict.error.is_some() {
            verdict.status = Status::Failed;
        } else if !verdict.faults.is_empty() {
            verdict.status = Status::Damaged;
        }
        verdict
    }

    /// The volumes are read as the repair of the partition table would leave them.
    fn add_disk(&mut self, image: &Image, selection: &Selection, policy: &Policy) -> Result<()> {
        let report = |finding: &Finding| FindingReport::new(finding, None, 0, policy);
        let table = image.plan_table(selection, &mut |finding| Ok(!report(finding).ignored))?;
        let image = image.with_table(&table);
        let (locations, error) = match image.find_volumes(selection) {
            Ok(disk_layout) => (disk_layout.locations, None),
            Err(error) => (Vec::new(), Some(error)),
        };
        let options = Options { may_count: true, ..selection.options };
        for location in &locations {
            match location.open(&image.device, &options) {
                Ok(analysis) => self.add_volume(&analysis, policy),
                Err(error) => self.error = Some(error.message().into()),
            }
        }
        for finding in image.unfinished.iter().chain(table.outcomes.iter().map(|it| &it.finding)) {
            self.add_finding(report(finding));
        }
        error.filter(|_| !table.has_error()).map_or(Ok(()), Err)
    }

    fn add_volume(&mut self, analysis: &Analysis, policy: &Policy) {
        let volume = &analysis.volume;
        for finding in &analysis.findings {
            self.add_finding(FindingReport::new(finding, Some(volume), 0, policy));
        }
        for (node, damage) in volume.affected_files() {
            self.doubtful += u64::from(damage.condition.is_doubtful());
            if damage.condition > Condition::Restored && self.harmed.len() < MAX_FILES {
                let path = volume.listed_path(node);
                let path =
                    String::from_utf8(path).unwrap_or_else(|raw| text::escape(raw.as_bytes()));
                self.harmed.push((damage.condition, path));
            }
        }
    }

    fn add_finding(&mut self, finding: FindingReport) {
        let FindingReport { code, shown_path: path, message, counts, fix, .. } = finding;
        self.codes.push(code);
        if counts {
            self.is_unfixable |= fix.is_none();
            self.is_lossy |= fix.is_some_and(|fix| fix.lossy);
            self.faults.push(Fault { code, path, message });
        }
    }
}
