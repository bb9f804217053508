//! A file is known by its device and its inode.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::sys::identity::FileId;

impl FileId {
    pub(super) fn in_metadata(facts: &Metadata) -> Self {
        Self { device: facts.dev(), inode: facts.ino() }
    }

    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::in_metadata(&file.metadata()?))
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::in_metadata)
    }
}
