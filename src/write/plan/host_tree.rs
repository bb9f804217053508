//! Files and directories of the host, on their way into a volume.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::{FileDevice, HostFile, Shared};
use crate::error::{Error, Hint, Result};
use crate::model::{Kind, Time};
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
        self.path.file_name().map_or(&[], |name| name.as_encoded_bytes())
    }

    pub fn kind(&self) -> Kind {
        if self.content.is_some() { Kind::File } else { Kind::Dir }
    }

    /// A file or directory, with links followed. `-` and pipes are read to their end first.
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |error| Error::io("read", path, &error);
        if path == Path::new("-") {
            return Self::spooled(path, &mut std::io::stdin().lock());
        }
        let facts = fs::metadata(path).map_err(failed)?;
        let mut content: Option<Shared> = None;
        if !facts.is_dir() {
            // Opened even if it is read later, so that a lack of permission shows at once.
            let mut file = File::open(path).map_err(failed)?;
            if !facts.is_file() {
                return Self::spooled(path, &mut file);
            }
            content = Some(Arc::new(HostFile::new(path.into(), facts.len())));
        }
        Ok(Self {
            path: path.into(),
            content,
            modified: facts
                .modified()
                .ok()
                .and_then(|time| time.try_into().ok())
                .map(Time::Instant),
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
    list_below(vec![HostEntry::open(root)?], 0)
}

/// A directory that holds each of `sources` under its own name, and all below them.
pub fn list_several(sources: &[PathBuf], recursive: bool) -> Result<Vec<HostEntry>> {
    let children = 1..sources.len() + 1;
    let mut entries =
        vec![HostEntry { path: PathBuf::new(), content: None, modified: None, children }];
    let mut by_name = foldhash::HashMap::default();
    for source in sources {
        let shown = text::host_path(source);
        let Some(name) = source.file_name().filter(|_| source != Path::new("-")) else {
            return Err(Error::refused(format!(
                "{shown} has no name to store it under; put it on its own"
            )));
        };
        if let Some(other) = by_name.insert(name, source) {
            let other = text::host_path(other);
            return Err(Error::refused(format!(
                "{other} and {shown} would get the same name; put one on its own"
            )));
        }
        let entry = HostEntry::open(source)?;
        if entry.kind() == Kind::Dir && !recursive {
            return Err(Error::refused(format!("{shown} is a directory")).hint(Hint::Recurse));
        }
        entries.push(entry);
    }
    list_below(entries, 1)
}

/// Adds all that lies below the entries from `next` on.
fn list_below(mut entries: Vec<HostEntry>, mut next: usize) -> Result<Vec<HostEntry>> {
    while let Some(entry) = entries.get(next) {
        if entry.kind() == Kind::Dir {
            let listing =
                read_sorted(&entry.path).map_err(|error| Error::io("list", &entry.path, &error))?;
            entries[next].children = entries.len()..entries.len() + listing.len();
            for (path, kind) in listing {
                require_storable(&path, kind)?;
                entries.push(HostEntry::open(&path)?);
            }
        }
        next += 1;
    }
    Ok(entries)
}

fn read_sorted(directory: &Path) -> std::io::Result<Vec<(PathBuf, fs::FileType)>> {
    let mut listing = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        listing.push((entry.path(), entry.file_type()?));
    }
    listing.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(listing)
}

fn require_storable(path: &Path, kind: fs::FileType) -> Result<()> {
    let obstacle = if kind.is_symlink() && leads_back(path) {
        "is a link to a directory above itself, which makes a loop"
    } else if kind.is_dir() || kind.is_file() || path.is_file() || path.is_dir() {
        return Ok(());
    } else {
        "is not a file, a directory or a link to one, so no volume can hold it"
    };
    Err(Error::refused(format!("{} {obstacle}; move it out of the tree", text::host_path(path))))
}

fn leads_back(link: &Path) -> bool {
    let Ok(target) = link.canonicalize() else { return false };
    link.ancestors()
        .skip(1)
        .filter_map(|above| above.canonicalize().ok())
        .any(|above| above.starts_with(&target))
}
