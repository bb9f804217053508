//! Copying a tree to the host.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use foldhash::HashSet;

use super::content::why_left_out;
use super::names::Names;
use super::outcome::Extraction;
use super::writer::{FileWriter, stamp};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::model::NodeId;
use crate::progress::Progress;
use crate::sys::directory::Cursor;
use crate::sys::file::sync_all;
use crate::sys::identity::FileId;
use crate::text;

const COPIED_ARE_GOOD: &str =
    "The files copied before that are not affected; the rest were not copied";

/// What to do about a name that the destination already has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    /// Share a directory, and refuse anything else.
    Refuse,
    /// Share a directory, and replace a file.
    Replace,
    /// Take another name.
    Avoid,
}

/// A directory that is being filled.
struct Level {
    /// The directory, unless the host had it before.
    made: Option<NodeId>,
    names: Names,
    entries: std::vec::IntoIter<(NodeId, Vec<u8>)>,
}

pub struct Copier<'a> {
    analysis: &'a Analysis,
    progress: &'a Progress,
    existing: Existing,
    sync: bool,
    cursor: Cursor,
    writer: FileWriter,
    /// The files written. A host that ignores case must not have them replaced.
    written: HashSet<FileId>,
    pub outcome: Extraction,
    /// Where the first entry went.
    pub first: Option<PathBuf>,
}

impl<'a> Copier<'a> {
    pub fn new(
        analysis: &'a Analysis,
        cursor: Cursor,
        existing: Existing,
        sync: bool,
        progress: &'a Progress,
    ) -> Self {
        let (writer, written, outcome, first) = Default::default();
        Self { analysis, progress, existing, sync, cursor, writer, written, outcome, first }
    }

    fn level(&self, made: Option<NodeId>, nodes: &[NodeId]) -> Level {
        let mut names = Names::default();
        let entries = names.assign(&self.analysis.volume, nodes).into_iter();
        Level { made, names, entries }
    }

    fn cannot(&self, verb: &str, name: &[u8], cause: &io::Error) -> Error {
        Error::io(verb, &self.cursor.path(name), cause)
    }

    /// Refuses, before anything is written, if something on the host is in the way.
    pub fn refuse_obstacles(&mut self, nodes: &[NodeId], image: Option<FileId>) -> Result<()> {
        let volume = &self.analysis.volume;
        let mut stack = vec![self.level(None, nodes)];
        while let Some(level) = stack.last_mut() {
            let Some((node, name)) = level.entries.next() else {
                stack.pop();
                self.cursor.leave().map_err(|cause| self.cannot("leave", b"", &cause))?;
                continue;
            };
            if why_left_out(&volume[node]).is_some() {
                continue;
            }
            let found = self.cursor.look(&name);
            let is_image = found.map(|found| found.id) == image;
            let obstacle = match (found.map(|found| found.is_dir), volume[node].is_dir()) {
                (None, _) => continue,
                (Some(true), true) => {
                    self.cursor.enter(&name).map_err(|cause| self.cannot("open", &name, &cause))?;
                    stack.push(self.level(None, volume.children(node)));
                    continue;
                }
                _ if is_image => "is the image itself; move it away",
                (Some(false), false) if self.existing == Existing::Replace => continue,
                (Some(false), false) => {
                    let path = text::host_path(&self.cursor.path(&name));
                    let message = format!(
                        "{path} already exists. Nothing was written; choose another destination"
                    );
                    return Err(Error::refused(message).or_hint(Hint::Overwrite));
                }
                (Some(true), false) => "is a directory, where a file must go; move it away",
                (Some(false), true) => "is a file or link, where a directory must go; move it away",
            };
            let path = text::host_path(&self.cursor.path(&name));
            return Err(Error::refused(format!(
                "{path} {obstacle}, or choose another destination. Nothing was written"
            )));
        }
        Ok(())
    }

    pub fn copy(&mut self, nodes: &[NodeId]) -> Result<()> {
        let volume = &self.analysis.volume;
        let mut stack = vec![self.level(None, nodes)];
        while let Some(level) = stack.last_mut() {
            let Some((node, mut name)) = level.entries.next() else {
                let made = stack.pop().and_then(|level| level.made);
                self.close_directory(made).map_err(|cause| self.cannot("finish", b"", &cause))?;
                continue;
            };
            if let Some(why) = why_left_out(&volume[node]) {
                self.outcome.left_out.push((volume.shown(node), why));
            } else if volume[node].is_dir() {
                let made = self.make_directory(&mut name, &mut level.names)?;
                self.record(node, &name);
                self.cursor.enter(&name).map_err(|cause| self.cannot("open", &name, &cause))?;
                stack.push(self.level(made.then_some(node), volume.children(node)));
            } else {
                self.copy_file(node, &mut name, &mut level.names)?;
                self.record(node, &name);
            }
        }
        self.analysis.device.require_present().map_err(|error| error.then(COPIED_ARE_GOOD))
    }

    /// Runs `make`, changing `name` until the host accepts it.
    fn under_free_name<T>(
        &self,
        name: &mut Vec<u8>,
        names: &mut Names,
        make: impl Fn(&Cursor, &[u8]) -> io::Result<T>,
    ) -> Result<T> {
        if self.progress.is_cancelled() {
            return Err(cancelled());
        }
        let made = names.until_accepted(name, |name| make(&self.cursor, name));
        made.map_err(|cause| self.cannot("create", name, &cause))
    }

    /// Returns whether the directory is new.
    fn make_directory(&self, name: &mut Vec<u8>, names: &mut Names) -> Result<bool> {
        let shared = self.existing != Existing::Avoid
            && self.cursor.look(name).is_some_and(|found| found.is_dir);
        if !shared {
            self.under_free_name(name, names, Cursor::make_directory)?;
        }
        Ok(!shared)
    }

    fn close_directory(&mut self, made: Option<NodeId>) -> io::Result<()> {
        if let Some(node) = made {
            self.outcome.times_lost +=
                u64::from(!stamp(self.cursor.here(), self.analysis.modified(node)));
        }
        if self.sync {
            self.cursor.sync()?;
        }
        self.cursor.leave()
    }

    /// A file that is replaced stays until the new one is complete. No partial file is left.
    fn copy_file(&mut self, node: NodeId, name: &mut Vec<u8>, names: &mut Names) -> Result<()> {
        let replaces = self.existing == Existing::Replace
            && self.cursor.look(name).is_some_and(|old| !self.written.contains(&old.id));
        let mut work = if replaces { b".dufs-partial".to_vec() } else { name.clone() };
        let file = self.under_free_name(&mut work, names, Cursor::create)?;
        if !replaces {
            name.clone_from(&work);
        }
        let filled = self.fill(&file, node);
        let placed =
            filled.and_then(|()| if replaces { self.cursor.rename(&work, name) } else { Ok(()) });
        placed.map_err(|cause| {
            let _ = self.cursor.remove(&work);
            match cause.downcast::<Error>() {
                Ok(failure) => failure.then(COPIED_ARE_GOOD),
                Err(_) if self.progress.is_cancelled() => cancelled(),
                Err(cause) => self.cannot("write", name, &cause),
            }
        })
    }

    fn fill(&mut self, file: &File, node: NodeId) -> io::Result<()> {
        let has_time = self.writer.fill(file, self.analysis, node, self.progress, |_| {})?;
        if self.existing == Existing::Replace {
            self.written.insert(FileId::of(file)?);
        }
        self.outcome.times_lost += u64::from(!has_time);
        if self.sync { sync_all(file) } else { Ok(()) }
    }

    fn record(&mut self, node: NodeId, name: &[u8]) {
        let (volume, outcome) = (&self.analysis.volume, &mut self.outcome);
        self.first.get_or_insert_with(|| self.cursor.path(name));
        if name != volume.name(node) {
            outcome.renamed.push((volume.shown(node), self.cursor.path(name)));
        }
        if volume[node].is_dir() {
            outcome.directories += 1;
        } else {
            outcome.add_file(self.analysis, node);
        }
    }
}

fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "stopped; the files extracted so far are complete")
}
