//! Telling whether two paths lead to one file. A hard link or a bind mount gives it another path.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId {
    pub(super) device: u64,
    pub(super) inode: u64,
}

impl FileId {
    pub fn of(facts: &Metadata) -> Self {
        Self { device: facts.dev(), inode: facts.ino() }
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::of)
    }
}

/// Two device files are the same if they stand for one disk.
pub fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        return one.rdev() == other.rdev();
    }
    FileId::of(one) == FileId::of(other)
}

/// Differs after a file was written to or replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Revision {
    file: FileId,
    modified: (i64, i64),
}

impl Revision {
    pub fn at(path: &Path) -> Option<Self> {
        let facts = path.metadata().ok()?;
        Some(Self { file: FileId::of(&facts), modified: (facts.mtime(), facts.mtime_nsec()) })
    }
}
