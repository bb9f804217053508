//! Copying files out of a volume, without harm to anything that the host already has.

mod content;
mod copy;
mod names;
mod outcome;
mod writer;

use std::path::{Path, PathBuf};

pub use content::{ContentStream, system_time, why_left_out};
pub use names::Names;
pub use outcome::{Extraction, FileCondition, lacks};
pub use writer::{FileWriter, stamp};

use crate::device::Span;
use crate::error::{Error, Hint, Result};
use crate::format::Analysis;
use crate::model::{Flags, NodeId, Region, Volume};
use crate::progress::Progress;
use crate::sys::directory::{self, Cursor};
use crate::sys::identity::FileId;
use crate::text;

use copy::{Copier, Existing};

/// How many times the size of the medium the copies may take. Live, deleted, old and carved files
/// can each cover it once. More than that needs cross-linked entries, which could fill the host.
const SIZE_LIMIT: u64 = 4;

#[derive(Debug, Clone, Copy)]
pub struct CopyOptions {
    /// Replace files that exist. Otherwise one such file stops the job before it starts.
    pub overwrite: bool,
    /// Return only once everything would survive a power cut.
    pub sync: bool,
    /// Go on though the files add up to more than [`SIZE_LIMIT`] times the medium.
    pub ignore_size_limit: bool,
    /// The image, which is never replaced.
    pub image: Option<FileId>,
}

impl CopyOptions {
    pub fn out_of(image: &Path, overwrite: bool, sync: bool) -> Self {
        Self { overwrite, sync, ignore_size_limit: false, image: FileId::at(image) }
    }

    /// Refuses to store `bytes` from a medium that cannot have held them.
    pub fn require_plausible(&self, bytes: u64, medium_len: u64) -> Result<()> {
        if self.ignore_size_limit || bytes <= medium_len.saturating_mul(SIZE_LIMIT) {
            return Ok(());
        }
        let message = format!(
            "the files add up to {}, more than {SIZE_LIMIT} times the {} that holds them, because \
             many entries point to the same data. Nothing was written; copy only the files that \
             you need",
            text::size(bytes),
            text::size(medium_len)
        );
        Err(Error::refused(message).or_hint(Hint::IgnoreSizeLimit))
    }
}

/// The files that a copy of `node` makes.
fn files_of(volume: &Volume, node: NodeId) -> impl Iterator<Item = NodeId> {
    let all = volume.walk(node).map(|(id, _)| id).chain([node]);
    all.filter(|&id| !volume[id].is_dir() && why_left_out(&volume[id]).is_none())
}

/// How many bytes of the medium a copy of `node` reads. Holes take no room in a copy, and hard
/// links are meant to share their data, so neither counts.
pub fn bytes_to_store(Analysis { volume, device, .. }: &Analysis, node: NodeId) -> u64 {
    let files = files_of(volume, node).filter(|&id| !volume[id].flags.has(Flags::ALIAS));
    let places = files.flat_map(|id| volume.locate_content(id, Span::new(0, u64::MAX)));
    let present = places.filter_map(|(at, len)| Some(len.min(device.len().checked_sub(at?)?)));
    present.fold(0, u64::saturating_add)
}

/// Copies the root's children into `destination`, or any other node to `destination/NAME`.
pub fn extract(
    analysis: &Analysis,
    node: NodeId,
    destination: &Path,
    request: &CopyOptions,
    progress: &Progress,
) -> Result<Extraction> {
    let volume = &analysis.volume;
    let nodes = if node == NodeId::ROOT { volume.children(node) } else { &[node] };
    request.require_plausible(bytes_to_store(analysis, node), analysis.device.len())?;
    progress.start(files_of(volume, node).map(|id| volume.readable_len(id)).sum());

    let existing = if request.overwrite { Existing::Replace } else { Existing::Refuse };
    let cursor = open_destination(destination, request.sync)?;
    let mut copier = Copier::new(analysis, cursor, existing, request.sync, progress);
    copier.refuse_obstacles(nodes, request.image)?;
    copier.copy(nodes)?;
    copier.outcome.affected.sort_by_key(|file| std::cmp::Reverse(file.condition));
    copier.outcome.unread_directories = unread_directories(analysis, node);
    Ok(copier.outcome)
}

/// The directories from `node` down of which some bytes are missing.
fn unread_directories(analysis: &Analysis, node: NodeId) -> Vec<String> {
    let (volume, unreadable) = (&analysis.volume, analysis.device.unreadable());
    let fixed_root = volume.regions.iter().find(|region| region.name == Region::FIXED_ROOT);
    let is_root_unread = fixed_root
        .is_some_and(|root| unreadable.iter().any(|bad| bad.intersection(root.span).is_some()));
    let all = [node].into_iter().chain(volume.walk(node).map(|(id, _)| id));
    all.filter(|&id| volume[id].is_dir())
        .filter(|&id| id == NodeId::ROOT && is_root_unread || analysis.missing_bytes(id) > 0)
        .map(|id| volume.shown(id))
        .collect()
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
