//! One file of a container: its tables, its errors, and the files that it may lead to.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::disk::Place;
use crate::device::{FileDevice, Shared, Span};
use crate::error::{Error, Result};
use crate::sys::directory::directory_of;
use crate::sys::name;
use crate::text;

const PAGE: u64 = 4096;
const CACHED_PAGES: usize = 16;

pub struct ContainerFile {
    pub device: Shared,
    pub path: PathBuf,
    /// A pipe lies in no directory.
    has_neighbours: bool,
    /// Pages of its tables, each with its offset; the latest is last.
    pages: Mutex<Vec<(u64, Vec<u8>)>>,
}

impl ContainerFile {
    pub fn new(device: Shared, path: &Path, has_neighbours: bool) -> Arc<Self> {
        Arc::new(Self { device, path: path.into(), has_neighbours, pages: Mutex::default() })
    }

    pub fn open(path: &Path) -> Result<Arc<Self>> {
        let device = File::open(path).and_then(|file| FileDevice::watched(file, path));
        let device = device.map_err(|cause| Error::io("open", path, &cause))?;
        Ok(Self::new(Arc::new(device), path, true))
    }

    pub fn name(&self) -> String {
        text::host_path(&self.path)
    }

    /// All of `span`, which the caller bounds, unless some of it is missing or unreadable.
    pub fn exact(&self, span: Span) -> Option<Vec<u8>> {
        if span.end() > self.device.len() {
            return None;
        }
        let bytes = self.device.bytes(span);
        let is_bad = self.device.unreadable().iter().any(|bad| bad.intersection(span).is_some());
        (!is_bad).then_some(bytes)
    }

    /// Entry `index` of the table at `table`. A missing entry must not pass for zeros, which most
    /// formats take for a hole.
    pub fn entry<const N: usize>(&self, table: u64, index: u64) -> Result<[u8; N], Place> {
        let span = Span::new(table.saturating_add(index.saturating_mul(N as u64)), N as u64);
        if span.end() > self.device.len() {
            return Err(self.cut_short());
        }
        let start = span.start / PAGE * PAGE;
        let mut pages = self.pages.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(found) = pages.iter().rposition(|(at, _)| *at == start) {
            pages[found..].rotate_left(1);
        } else {
            // With the rest of an entry that starts at the end of the page.
            let page = Span::between(start, (start + PAGE + 16).min(self.device.len()));
            let bytes = self.exact(page).ok_or_else(|| self.lost("has an unreadable block map"))?;
            if pages.len() == CACHED_PAGES {
                pages.remove(0);
            }
            pages.push((start, bytes));
        }
        let entry =
            pages.last().and_then(|(_, page)| page[(span.start - start) as usize..].first_chunk());
        entry.copied().ok_or_else(|| self.cut_short())
    }

    /// `fault` follows the file's name.
    pub fn lost(&self, fault: &str) -> Place {
        Place::Lost(format!("{} {fault}", self.name()).into())
    }

    pub fn cut_short(&self) -> Place {
        self.lost("is cut short, or its block map points past its end")
    }

    pub fn bad_entry(&self) -> Place {
        self.lost("has a damaged block map")
    }

    /// "FILE is `what`; `advice`".
    pub fn declined(&self, what: &str, advice: &str) -> Error {
        Error::unrecognised(format!("{} is {what}; {advice}", self.name()))
    }

    pub fn damaged(&self, format: &str, fault: &str) -> Error {
        let what = format!("a damaged {format} image: {fault}");
        self.declined(&what, "get it again, or repair a copy with the program that made it")
    }

    /// Opens the file that this one names as its `role`, such as "backing file".
    ///
    /// The name comes from the image, and must not make us read just any file of the host. So only
    /// its last part counts, and only a regular file in the image's own directory is opened.
    pub fn beside(&self, named: &[u8], role: &str) -> Result<Arc<Self>> {
        let needs = format!("{} needs its {role} {}", self.name(), text::escape(named));
        if !self.has_neighbours {
            return Err(Error::refused(format!("{needs}; open it as a file, not through a pipe")));
        }
        let last = named.rsplit(|byte| b"/\\:".contains(byte)).next().unwrap_or_default();
        let whole = named.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        // A colon or a backslash ends a directory of Windows, but may be part of a name here.
        let is_listed = |path: &PathBuf| path.symlink_metadata().is_ok();
        // On Windows, even to look for `\\server\share` would connect to that server.
        let names = [whole, last].into_iter().filter(|it| name::is_storable(it));
        let mut paths = names.map(|it| self.path.with_file_name(name::from_bytes(it)));
        let Some(path) = paths.find(is_listed) else {
            return Err(Error::not_found(format!(
                "{needs}, which is missing from its directory. Files elsewhere are never opened; \
                 put it beside the image"
            )));
        };
        let target = path.canonicalize().map_err(|cause| Error::io("open", &path, &cause))?;
        let own = self.path.canonicalize().ok();
        let directories = [
            directory_of(&self.path).canonicalize().ok(),
            own.as_deref().map(|it| directory_of(it).into()),
        ];
        if !target.is_file() || !directories.contains(&target.parent().map(Path::to_owned)) {
            return Err(Error::refused(format!(
                "{needs}, which is no regular file in the same directory, and so is not opened; \
                 put the file itself beside the image"
            )));
        }
        if own == Some(target) {
            return Err(Error::refused(format!(
                "{needs}, which has the same name as the image itself; rename the image, and put \
                 that file beside it"
            )));
        }
        Self::open(&path)
    }

    /// For a parent disk that is not the one which this file was made from.
    pub fn wrong_parent(&self, parent: &Self) -> Error {
        Error::refused(format!(
            "{} holds changes to another disk than {}, or that has changed since; put the right \
             parent disk beside it",
            self.name(),
            parent.name()
        ))
    }
}
