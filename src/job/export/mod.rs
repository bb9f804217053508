//! Copying files out of a volume, without harm to anything that the host already has.

mod content;
mod copy;
mod names;
mod outcome;

use std::path::{Path, PathBuf};

pub use content::{Content, system_time, why_left_out};
pub use names::Names;
pub use outcome::{Outcome, Verdict, lacks};

use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::NodeId;
use crate::progress::Progress;
use crate::sys::directory::{self, Cursor};
use crate::sys::identity::FileId;

use copy::{Copier, Existing};

#[derive(Debug, Clone, Copy)]
pub struct Request {
    /// Replace files that exist. Otherwise one such file stops the job before it starts.
    pub overwrite: bool,
    /// Return only once everything would survive a power cut.
    pub sync: bool,
    /// The image, which is never replaced.
    pub image: Option<FileId>,
}

impl Request {
    pub fn out_of(image: &Path, overwrite: bool, sync: bool) -> Self {
        Self { overwrite, sync, image: FileId::at(image) }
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
    copier.refuse_obstacles(nodes, request.image)?;
    copier.copy(nodes)?;
    copier.outcome.affected.sort_by_key(|file| std::cmp::Reverse(file.condition));
    Ok(copier.outcome)
}

/// Saves a node durably under a free name in `directory`, and returns where it went.
pub fn salvage(analysis: &Analysis, node: NodeId, directory: &Path) -> Result<PathBuf> {
    let (cursor, progress) = (open_destination(directory, true)?, Progress::default());
    let mut copier = Copier::new(analysis, cursor, Existing::Avoid, true, &progress);
    copier.copy(&[node])?;
    Ok(copier.first.unwrap_or_else(|| directory.to_owned()))
}

fn open_destination(path: &Path, sync: bool) -> Result<Cursor> {
    directory::make_all(path, sync)
        .and_then(|()| Cursor::at(path))
        .map_err(|cause| Error::io("make the directory", path, &cause).then("Choose another one"))
}
