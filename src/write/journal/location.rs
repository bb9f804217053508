//! Where the journal of an image is.
//!
//! A file's journal is beside it. A disk's is in a state directory, under the name that the
//! disk had then. That name proves nothing: a card that was pulled as `/dev/sdb` in the middle of a
//! job comes back as `/dev/sdc`, and another card takes `/dev/sdb`. So every journal there, also
//! one that was set aside, is compared with the content of the disk.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::identity::{ImageMatch, compare};
use super::job_log::{self, JournalContents, Phase};
use crate::device::{Device, FileDevice, Shared};
pub(super) use crate::sys::directory::directory_of;
use crate::sys::disk::{is_disk, plain_name};
use crate::sys::file::is_protected;

const SYSTEM_DIRECTORY: &str = "/var/lib/dufs-tools";
/// For early in a boot, when nothing else can be written. It does not survive a power cut.
const BOOT_DIRECTORY: &str = "/run/dufs-tools";

/// Comparing a finished repair can mean reading all metadata, so only the newest few are tried.
/// Unfinished jobs are all tried.
const MAX_FINISHED: usize = 8;

/// Which journals a search is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JournalSearch {
    /// A job that was interrupted, which is all that concerns a reader.
    Unfinished,
    /// Failing that, a repair that can still be undone.
    Any,
}

/// Where a new journal goes: `IMAGE.undo`, or for a disk a file in the state directory.
pub fn default_path(image: &Path) -> PathBuf {
    // Every name of an image must lead to the same journal.
    if is_disk(image) {
        state_directory().join(format!("{}.undo", plain_name(image)))
    } else if image.is_symlink() {
        fs::canonicalize(image).unwrap_or_else(|_| image.into()).with_added_extension("undo")
    } else {
        image.with_added_extension("undo")
    }
}

/// The journal that is about `content`, the bytes of `image`; else where a new one goes.
pub fn find(image: &Path, content: &dyn Device, wanted: JournalSearch) -> PathBuf {
    let usual = default_path(image);
    if !is_disk(image) {
        return usual;
    }
    let mut directories = vec![state_directory(), SYSTEM_DIRECTORY.into(), BOOT_DIRECTORY.into()];
    directories.dedup();
    search(&directories, &usual, content, wanted).unwrap_or(usual)
}

fn search(
    directories: &[PathBuf],
    usual: &Path,
    disk: &dyn Device,
    wanted: JournalSearch,
) -> Option<PathBuf> {
    let entries = directories.iter().flat_map(fs::read_dir).flatten().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    let modified = |path: &Path| path.metadata().and_then(|facts| facts.modified()).ok();
    paths.sort_by_cached_key(|path| (path != usual, Reverse(modified(path))));

    let mut finished = Vec::new();
    for path in paths {
        let Some(file) = open_for_reading(&path) else { continue };
        let JournalContents::Jobs(mut jobs) = job_log::read(file.as_ref()) else { continue };
        let Some(job) = jobs.pop() else { continue };
        if job.phase == Phase::Done {
            // New jobs go on top of a finished one, so it must be where new jobs belong.
            let is_in_place = path.parent() == usual.parent();
            if wanted == JournalSearch::Any
                && is_in_place
                && job.new_len == disk.len()
                && finished.len() < MAX_FINISHED
            {
                finished.push((path, file, job));
            }
            continue;
        }
        match compare(disk, file.as_ref(), &job) {
            ImageMatch::Foreign => {}
            // This may be a clone of the card that was interrupted. It is whole without the job, and
            // must not use up the journal that the other card needs.
            ImageMatch::Untouched if path != usual => {}
            _ => return Some(path),
        }
    }
    let found = finished
        .into_iter()
        .find(|(_, file, job)| compare(disk, file.as_ref(), job) != ImageMatch::Foreign);
    found.map(|(path, ..)| path)
}

pub fn state_directory() -> PathBuf {
    let variable =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    if let Some(state) = variable("XDG_STATE_HOME") {
        return state.join("dufs-tools");
    }
    if let Some(local) = variable("LOCALAPPDATA").filter(|_| cfg!(windows)) {
        return local.join("dufs-tools");
    }
    if let Some(home) = variable("HOME") {
        return home.join(".local/state/dufs-tools");
    }
    let nearest = Path::new(SYSTEM_DIRECTORY).ancestors().find(|path| path.exists());
    if nearest.is_some_and(is_protected) { BOOT_DIRECTORY.into() } else { SYSTEM_DIRECTORY.into() }
}

pub fn open_for_reading(journal: &Path) -> Option<Shared> {
    // Opening a named pipe would wait for ever.
    if !journal.is_file() {
        return None;
    }
    let device = File::open(journal).and_then(FileDevice::new).ok()?;
    Some(Arc::new(device))
}
