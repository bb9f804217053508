//! Telling whether two paths lead to one file. A hard link or a bind mount gives it another path.

use std::path::Path;
use std::time::SystemTime;

/// Each host says how it is found: `FileId::of` an open file, or `FileId::at` a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId {
    pub(super) device: u64,
    pub(super) inode: u64,
}

/// Differs after a file was written to or replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Revision {
    file: FileId,
    modified: Option<SystemTime>,
}

impl Revision {
    pub fn at(path: &Path) -> Option<Self> {
        Some(Self { file: FileId::at(path)?, modified: path.metadata().ok()?.modified().ok() })
    }
}
