//! Directories of the host.

use std::io;
use std::path::{Path, PathBuf};

pub use super::host::directory::{Cursor, long_path, sync};
use super::identity::FileId;
use super::name::from_bytes;

/// How many steps of a path are shown.
const SHOWN_DEPTH: usize = 64;

/// What a name in a directory stands for.
#[derive(Clone, Copy)]
pub struct Found {
    pub id: FileId,
    pub is_dir: bool,
}

/// The path of `name`, below the `steps` that a [`Cursor`] took from `start`.
pub(super) fn shown_path<T>(start: &Path, steps: &[(Vec<u8>, T)], name: &[u8]) -> PathBuf {
    let hidden = steps.len().saturating_sub(SHOWN_DEPTH);
    let steps = steps[hidden..].iter().map(|(step, _)| step.as_slice());
    let all = (hidden > 0).then_some(&b"..."[..]).into_iter().chain(steps).chain([name]);
    let mut path = start.to_owned();
    path.extend(all.map(from_bytes));
    path
}

/// Makes a directory with its parents. If `durably`, each new name survives a power cut.
pub fn make_all(path: &Path, durably: bool) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|step| !step.exists()).count();
    std::fs::create_dir_all(&path)?;
    if durably {
        for parent in path.ancestors().skip(1).take(missing) {
            sync(parent)?;
        }
    }
    Ok(())
}

/// The directory that holds `path`.
pub fn directory_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}
