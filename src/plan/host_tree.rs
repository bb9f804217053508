//! Files and directories of the host, on their way into a volume.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::{FileDevice, HostFile, Shared};
use crate::error::{Error, Result};
use crate::model::Time;
use crate::text;

pub struct HostEntry {
    pub path: PathBuf,
    /// `None` for a directory.
    pub content: Option<Shared>,
    pub modified: Option<Time>,
    /// Indices of a directory's entries, in order of name.
    pub children: std::ops::Range<usize>,
}

impl HostEntry {
    pub fn name(&self) -> &[u8] {
        self.path.file_name().map_or(&[], OsStrExt::as_bytes)
    }

    /// A file or directory, with links followed. `-` and pipes are read to their end first.
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |error| Error::io("read", path, &error);
        if path == Path::new("-") {
            return Self::spooled(path, &mut std::io::stdin().lock());
        }
        let facts = fs::metadata(path).map_err(failed)?;
        let content: Option<Shared> = match facts.is_dir() {
            true => None,
            false => match File::open(path).map_err(failed)? {
                _ if facts.is_file() => Some(Arc::new(HostFile::new(path.into(), facts.len()))),
                mut stream => return Self::spooled(path, &mut stream),
            },
        };
        Ok(Self {
            path: path.into(),
            content,
            modified: Time::from_unix(facts.mtime()),
            children: 0..0,
        })
    }

    fn spooled(path: &Path, stream: &mut dyn std::io::Read) -> Result<Self> {
        let spool = tempfile::tempfile().and_then(|mut spool| {
            std::io::copy(stream, &mut spool)?;
            FileDevice::new(spool)
        });
        let spool = spool.map_err(|error| Error::io("make a temporary copy of", path, &error))?;
        Ok(Self {
            path: path.into(),
            content: Some(Arc::new(spool)),
            modified: None,
            children: 0..0,
        })
    }
}

/// `root` and all below it, each directory before its entries.
pub fn list(root: &Path) -> Result<Vec<HostEntry>> {
    let mut entries = vec![HostEntry::open(root)?];
    let mut next = 0;
    while let Some(entry) = entries.get(next) {
        if entry.content.is_none() {
            let listing = fs::read_dir(&entry.path).and_then(|listing| {
                listing
                    .map(|found| {
                        let found = found?;
                        Ok((found.path(), found.file_type()?))
                    })
                    .collect::<std::io::Result<Vec<_>>>()
            });
            let mut listing = listing.map_err(|error| Error::io("list", &entry.path, &error))?;
            listing.sort_by(|a, b| a.0.cmp(&b.0));
            entries[next].children = entries.len()..entries.len() + listing.len();
            for (path, kind) in listing {
                if kind.is_symlink() && leads_back(&path) {
                    return Err(Error::refused(format!(
                        "{} is a link to a directory above itself, so the tree has no end; move it out of the tree",
                        text::host_path(&path)
                    )));
                }
                if !(kind.is_dir() || kind.is_file() || path.is_file() || path.is_dir()) {
                    return Err(Error::refused(format!(
                        "{} is not a file, a directory or a link to one, so a volume cannot hold it; move it out of the tree",
                        text::host_path(&path)
                    )));
                }
                entries.push(HostEntry::open(&path)?);
            }
        }
        next += 1;
    }
    Ok(entries)
}

fn leads_back(link: &Path) -> bool {
    let Ok(target) = link.canonicalize() else { return false };
    link.ancestors()
        .skip(1)
        .filter_map(|above| above.canonicalize().ok())
        .any(|above| above.starts_with(&target))
}
