//! Copying files out of a volume, without harm to anything that the host already has.

mod content;
mod copy;
mod host;
mod names;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub use content::Content;
pub use names::Names;

use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::{Kind, Node, NodeId, Recovery, Time};
use crate::progress::Progress;
use crate::text;
use copy::{Copier, Existing};

#[derive(Debug, Clone, Copy)]
pub struct Request {
    /// Replace files that exist. Otherwise one such file stops the job before it starts.
    pub overwrite: bool,
    /// Return only once everything would survive a power cut.
    pub sync: bool,
    /// The device and inode of the image, which is never replaced.
    pub image: Option<(u64, u64)>,
}

impl Request {
    pub fn out_of(image: &Path, overwrite: bool, sync: bool) -> Self {
        Self {
            overwrite,
            sync,
            image: image.metadata().ok().map(|facts| (facts.dev(), facts.ino())),
        }
    }
}

/// What was extracted. Each `String` is a path in the volume, safe to print.
#[derive(Debug, Default)]
pub struct Outcome {
    pub files: u64,
    pub directories: u64,
    pub bytes: u64,
    /// What the host could not hold under its own name, and where it went.
    pub renamed: Vec<(String, PathBuf)>,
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

/// Copies the root's children into `destination`, or any other node to `destination/NAME`.
pub fn extract(
    analysis: &Analysis,
    node: NodeId,
    destination: &Path,
    request: &Request,
    progress: &Progress,
) -> Result<Outcome> {
    let volume = &analysis.volume;
    let nodes = if node == NodeId::ROOT { volume.children(node) } else { &[node] };
    let all = volume.walk(node).map(|(id, _)| id).chain([node]);
    let files = all.filter(|&id| !volume[id].is_dir() && why_left_out(&volume[id]).is_none());
    progress.start(files.map(|id| volume.readable_len(id)).sum());

    let existing = if request.overwrite { Existing::Replace } else { Existing::Refuse };
    let cursor = open_destination(destination, request.sync)?;
    let mut copier = Copier::new(analysis, cursor, existing, request.sync, progress);
    copier.check_way(nodes, request.image)?;
    copier.copy(nodes)?;
    Ok(copier.outcome)
}

/// Saves a node durably under a free name in `directory`, and returns where it went.
pub fn salvage(analysis: &Analysis, node: NodeId, directory: &Path) -> Result<PathBuf> {
    let (cursor, progress) = (open_destination(directory, true)?, Progress::default());
    let mut copier = Copier::new(analysis, cursor, Existing::Avoid, true, &progress);
    copier.copy(&[node])?;
    Ok(copier.first.unwrap_or_else(|| directory.to_owned()))
}

fn open_destination(path: &Path, sync: bool) -> Result<host::Cursor> {
    host::make_directories(path, sync)
        .and_then(|()| host::Cursor::at(path))
        .map_err(|cause| Error::io("make the directory", path, &cause).then("Choose another one"))
}

/// Why there is nothing to copy, if that is so.
pub fn why_left_out(node: &Node) -> Option<&'static str> {
    match (node.kind, node.recovery()) {
        (Kind::Device, _) => Some("it is a device, which has no content"),
        (Kind::File, Some(Recovery::Gone)) => Some("it was deleted, and its content is gone"),
        _ => None,
    }
}

pub fn system_time(time: Time) -> SystemTime {
    let seconds = time.unix();
    let distance = Duration::from_secs(seconds.unsigned_abs());
    if seconds < 0 { SystemTime::UNIX_EPOCH - distance } else { SystemTime::UNIX_EPOCH + distance }
}
