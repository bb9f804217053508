//! Copying one source's files to the host.
//!
//! A file gets its name only when it is complete. One that the host refuses is noted and skipped.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::Source;
use super::copy_log::{CopyLog, file_key};
use super::destination::WORK_FOLDER;
use super::report::GrowingReport;
use super::source::{HostCopies, HostCopy};
use crate::device::Span;
use crate::error::{Error, ErrorKind, Result};
use crate::job::export::{self, FileWriter, Names};
use crate::model::{Condition, NodeId};
use crate::progress::Progress;
use crate::sys::directory::Cursor;

/// A file that the host did not take.
pub struct NotCopied {
    /// Where it would have gone, from the destination on.
    pub path: Vec<u8>,
    pub reason: String,
}

/// A directory that is being filled.
struct OpenDirectory {
    node: NodeId,
    /// The lengths of its planned path and of its path on the host.
    lens: (usize, usize),
    names: Names,
    entries: std::vec::IntoIter<(NodeId, Vec<u8>)>,
    /// Why it, or one above it, could not be made.
    refusal: Option<String>,
}

pub struct Copying<'a> {
    destination: &'a Path,
    log: &'a CopyLog,
    report: GrowingReport,
    progress: &'a Progress,
    writer: FileWriter,
    /// Where a file lies until it is complete.
    partial: PathBuf,
    pub not_copied: Vec<NotCopied>,
}

impl<'a> Copying<'a> {
    pub fn new(
        destination: &'a Path,
        log: &'a CopyLog,
        report: GrowingReport,
        progress: &'a Progress,
    ) -> Self {
        let partial = destination.join(WORK_FOLDER).join("partial");
        // A run that was killed leaves it behind.
        let _ = std::fs::remove_file(&partial);
        let (writer, not_copied) = Default::default();
        Self { destination, log, report, progress, writer, partial, not_copied }
    }

    /// Copies the wanted files that are not yet among `copies`, and adds them there.
    pub fn copy(&mut self, source: &Source, copies: &mut HostCopies) -> Result<()> {
        let volume = source.volume();
        let cannot = |verb, cause| Error::io(verb, self.destination, &cause);
        let mut cursor = Cursor::at(self.destination).map_err(|cause| cannot("open", cause))?;
        let entries = vec![(NodeId::ROOT, source.folder.clone().into_bytes())].into_iter();
        let (names, lens, refusal) = Default::default();
        let mut stack = vec![OpenDirectory { node: NodeId::NONE, lens, names, entries, refusal }];
        let (mut planned, mut host) = (Vec::new(), Vec::new());
        while let Some(parent) = stack.last_mut() {
            let Some((node, mut name)) = parent.entries.next() else {
                if parent.refusal.is_none() && parent.node != NodeId::NONE {
                    export::stamp(cursor.here(), source.analysis.modified(parent.node));
                    cursor.leave().map_err(|cause| Error::io("use", self.destination, &cause))?;
                }
                stack.pop();
                continue;
            };
            if self.progress.is_cancelled() {
                return Err(stopped());
            }
            if source.unwanted.contains(&node) || copies.contains_key(&node) {
                continue;
            }
            planned.truncate(parent.lens.0);
            planned.extend(&name);
            host.truncate(parent.lens.1);

            let mut refusal = parent.refusal.clone();
            if refusal.is_none() {
                let names = &mut parent.names;
                let done = if volume[node].is_dir() {
                    names.until_accepted(&mut name, |name| make_and_enter(&mut cursor, name))
                } else {
                    let place =
                        HostPlace { cursor: &cursor, folder: &host, names, name: &mut name };
                    let copy = self.copy_file(source, node, &planned, place);
                    copy.map(|copy| drop(copies.insert(node, copy)))
                };
                if let Err(cause) = done {
                    refusal = Some(refusal_or_stop(cause, &cursor.path(&name), self.progress)?);
                }
            }
            if volume[node].is_dir() {
                planned.push(b'/');
                host.extend(name.iter().chain(b"/"));
                let (mut names, lens) = (Names::default(), (planned.len(), host.len()));
                let entries = names.assign(volume, volume.children(node)).into_iter();
                stack.push(OpenDirectory { node, lens, names, entries, refusal });
            } else if let Some(reason) = refusal {
                self.not_copied.push(NotCopied { path: planned.clone(), reason });
            }
        }
        source.analysis.device.require_present()
    }

    /// An [`Error`] inside the result is not about this file alone.
    fn copy_file(
        &mut self,
        source: &Source,
        node: NodeId,
        planned: &[u8],
        HostPlace { cursor, folder, names, name }: HostPlace,
    ) -> io::Result<HostCopy> {
        let key = file_key(source, node, planned);
        let placed = self.write_partial(source, node).and_then(|sha256| {
            let bad_sectors = Span::merged(source.analysis.device.unreadable());
            let unread = source.volume().bytes_within(node, &bad_sectors);
            names.until_accepted(name, |name| {
                if cursor.look(name).is_some() {
                    return Err(io::ErrorKind::AlreadyExists.into());
                }
                let path = [folder, name].concat();
                self.log.add(key, &sha256, unread, &path).map_err(io::Error::other)?;
                cursor.move_in(&self.partial, name).map(|()| (sha256, unread, path))
            })
        });
        let (sha256, unread, path) =
            placed.inspect_err(|_| drop(std::fs::remove_file(&self.partial)))?;
        let renamed = (path != planned).then(|| path.as_slice().into());
        // The bad sectors that this copy met are marked in the volume only at the end.
        let gaps = (unread > 0).then(|| export::lacks(unread));
        let mut file = source.rescued(node, path, None);
        if let Some(gaps) = gaps.as_deref() {
            (file.condition, file.reason) = (Condition::Incomplete, Some(gaps));
        }
        if let Err(error) = self.report.add(&file) {
            // No file may be there without its condition.
            let _ = cursor.remove(name);
            return Err(io::Error::other(error));
        }
        Ok(HostCopy { sha256, renamed })
    }

    fn write_partial(&mut self, source: &Source, node: NodeId) -> io::Result<[u8; 32]> {
        let (file, mut hash) = (File::create_new(&self.partial)?, Sha256::new());
        self.writer
            .fill(&file, &source.analysis, node, self.progress, |bytes| hash.update(bytes))?;
        Ok(hash.finalize().into())
    }
}

/// Where a file is to go. The name changes if the host has it already, or cannot store it.
struct HostPlace<'a> {
    cursor: &'a Cursor,
    /// The cursor's path from the destination on, with a `/` at its end.
    folder: &'a [u8],
    names: &'a mut Names,
    name: &'a mut Vec<u8>,
}

/// An earlier run may have made the directory already.
fn make_and_enter(cursor: &mut Cursor, name: &[u8]) -> io::Result<()> {
    if !cursor.look(name).is_some_and(|found| found.is_dir) {
        cursor.make_directory(name)?;
    }
    cursor.enter(name)
}

fn stopped() -> Error {
    Error::new(ErrorKind::Cancelled, "stopped")
}

/// Why the host refused `path`, or an error if no other file would fare better.
fn refusal_or_stop(cause: io::Error, path: &Path, progress: &Progress) -> Result<String> {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    let cause = match cause.downcast::<Error>() {
        Ok(error) => return Err(error),
        Err(cause) => cause,
    };
    match cause.kind() {
        _ if progress.is_cancelled() => Err(stopped()),
        StorageFull | QuotaExceeded | ReadOnlyFilesystem => Err(Error::io("write", path, &cause)),
        FileTooLarge => Ok("it is too large for the destination (FAT32 takes up to 4 GiB)".into()),
        _ => Ok(format!("the destination refused it: {cause}")),
    }
}
