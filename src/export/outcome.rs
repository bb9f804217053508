//! What became of the files that were copied.

use std::path::PathBuf;

use crate::model::NodeId;
use crate::text;

/// What was extracted. Each `String` is a path in the volume, safe to print.
#[derive(Debug, Default)]
pub struct Outcome {
    pub files: u64,
    pub directories: u64,
    pub bytes: u64,
    /// What the host could not hold under its own name, and where it went.
    pub renamed: Vec<(String, PathBuf)>,
    /// The names that those nodes got instead.
    pub host_names: foldhash::HashMap<NodeId, Vec<u8>>,
    /// Files with this many bytes that could not be had.
    pub incomplete: Vec<(String, u64)>,
    /// Deleted files that now hold some of another file's bytes.
    pub overwritten: Vec<String>,
    /// Files that an error touches, so that their content is a best reading.
    pub damaged: Vec<String>,
    /// What has no content to extract, and why.
    pub left_out: Vec<(String, &'static str)>,
    /// How many times the host refused to set a time.
    pub times_lost: u64,
}

pub const OVERWRITTEN: &str = "it was deleted, and some of its bytes are another file's now";

pub fn lacks(missing: u64) -> String {
    if missing == 0 {
        return "some of its bytes are known to be wrong".into();
    }
    format!("{} could not be had, and zeros stand in any gap", text::count(missing, "byte"))
}

impl Outcome {
    /// Every reason why a copy may not be what was stored.
    pub fn warnings(&self) -> Vec<String> {
        let damaged = self
            .damaged
            .iter()
            .map(|path| format!("{path}: an error touches it, so check the copy"));
        let incomplete =
            self.incomplete.iter().map(|(path, missing)| format!("{path}: {}", lacks(*missing)));
        let overwritten = self.overwritten.iter().map(|path| format!("{path}: {OVERWRITTEN}"));
        let left_out = self.left_out.iter().map(|(path, why)| format!("{path}: left out: {why}"));
        let times = (self.times_lost > 0)
            .then(|| format!("the host refused to set {}", text::count(self.times_lost, "time")));
        damaged.chain(incomplete).chain(overwritten).chain(left_out).chain(times).collect()
    }
}
