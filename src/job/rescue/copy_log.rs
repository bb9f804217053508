//! The log of the files that were copied, from which a rescue that was stopped goes on.
//!
//! A record is written before its file gets its name, so no copy is ever there without one. It is
//! `KEY SHA256 UNREAD PATH` and a zero byte, which no path has. The log is removed at the end.

use std::fs::{File, TryLockError};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Component, Path, PathBuf};

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::destination::WORK_FOLDER;
use super::source::HostCopy;
use super::{Rescue, Source};
use crate::device::Span;
use crate::error::{Error, ErrorKind, Result};
use crate::job::export::{self, ContentStream};
use crate::model::NodeId;
use crate::progress::Progress;
use crate::recover::destroyed::SECTOR;
use crate::sys::name::from_bytes;
use crate::text;

pub fn log_path(destination: &Path) -> PathBuf {
    destination.join(WORK_FOLDER).join("copied-1.log")
}

/// Is the same in the next search only if that finds the same file, in the same condition.
pub fn file_key(source: &Source, node: NodeId, path: &[u8]) -> u128 {
    let (analysis, volume) = (&source.analysis, source.volume());
    let time = analysis.modified(node).map(|time| time.to_string()).unwrap_or_default();
    let mut hash = Sha256::new().chain_update(path).chain_update([0]);
    hash.update(format!("{time} {} {}", volume.condition(node).name(), source.start));
    for (offset, len) in volume.locate_content(node, Span::new(0, u64::MAX)) {
        hash.update([offset.unwrap_or(u64::MAX), len].map(u64::to_le_bytes).as_flattened());
    }
    // Two cards from one camera may differ in nothing else. If the medium is gone, the copy says so.
    let mut head = [0; SECTOR as usize];
    hash.update(ContentStream::whole(analysis, node).next_into(&mut head).unwrap_or_default());
    hash.finalize()[..16].iter().fold(0, |key, &byte| key << 8 | u128::from(byte))
}

struct LoggedCopy {
    sha256: String,
    /// How many of its bytes lay in bad sectors.
    unread: u64,
    path: Vec<u8>,
}

fn parse_record(record: &[u8]) -> Option<(u128, LoggedCopy)> {
    let mut fields = record.splitn(4, |&byte| byte == b' ');
    let mut word = || str::from_utf8(fields.next()?).ok();
    let key = u128::from_str_radix(word()?, 16).ok()?;
    let (sha256, unread) = (word()?.into(), word()?.parse().ok()?);
    let path = fields.next()?.to_vec();
    let stays_inside =
        Path::new(&from_bytes(&path)).components().all(|step| matches!(step, Component::Normal(_)));
    stays_inside.then_some((key, LoggedCopy { sha256, unread, path }))
}

pub struct CopyLog {
    file: File,
    pub path: PathBuf,
}

impl CopyLog {
    /// Opens or starts the log, and keeps any other rescue out of the destination.
    pub fn open(destination: &Path) -> Result<Self> {
        let path = log_path(destination);
        // Windows cannot cut a file that is open for appending. `read` leaves the cursor at the end.
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(|cause| Error::io("write", &path, &cause))?;
        // A host that has no locks must not stop a rescue.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            let shown = text::host_path(destination);
            let message = format!("another rescue is copying into {shown}; wait until it ends");
            return Err(Error::refused(message));
        }
        Ok(Self { file, path })
    }

    pub fn add(&self, key: u128, sha256: &[u8], unread: u64, path: &[u8]) -> Result<()> {
        let fields = format!("{key:032x} {} {unread} ", text::hex(sha256));
        let written = (&self.file).write_all(&[fields.as_bytes(), path, &[0]].concat());
        written.map_err(|cause| Error::io("write", &self.path, &cause))
    }

    /// The last record of each file. Cuts off half a record, as a full disk leaves it.
    fn read(&self) -> io::Result<HashMap<u128, LoggedCopy>> {
        let (mut reader, mut record) = (BufReader::new(&self.file), Vec::new());
        let (mut logged, mut whole) = (HashMap::default(), 0);
        while reader.read_until(0, &mut record)? > 0 {
            let Some(fields) = record.strip_suffix(&[0]) else {
                self.file.set_len(whole)?;
                (&self.file).seek(SeekFrom::Start(whole))?;
                break;
            };
            logged.extend(parse_record(fields));
            whole += record.len() as u64;
            record.clear();
        }
        Ok(logged)
    }
}

impl Rescue {
    /// Takes over the copies that an earlier run made, where they are still there and unchanged.
    /// Returns how many those are.
    pub(super) fn take_over(
        &mut self,
        log: &CopyLog,
        destination: &Path,
        progress: &Progress,
    ) -> Result<u64> {
        let mut logged = log.read().map_err(|cause| Error::io("read", &log.path, &cause))?;
        if logged.is_empty() {
            return Ok(0);
        }
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (index, source) in self.sources.iter().enumerate() {
            for (node, path) in source.planned_paths() {
                if let Some(copy) = logged.remove(&file_key(source, node, &path)) {
                    bytes += source.volume().readable_len(node);
                    found.push((index, node, copy.path != path, copy));
                }
            }
        }
        // A failing card reads a little differently each time, so a few may be missing.
        if found.len() < logged.len() {
            return Err(Error::refused(format!(
                "{} holds an unfinished rescue of other files, probably from another medium. \
                 Nothing was copied; choose a new directory",
                text::host_path(destination)
            )));
        }
        progress.start(bytes);
        let on_host = |copy: &LoggedCopy| destination.join(from_bytes(&copy.path));
        let mut strays = logged.values().filter(|copy| on_host(copy).exists()).count();
        let mut taken = 0;
        for (index, node, is_renamed, copy) in found {
            let (source, path) = (&mut self.sources[index], on_host(&copy));
            let Ok(facts) = path.symlink_metadata() else { continue };
            let size = source.volume().readable_len(node);
            let could_be_same = facts.is_file() && facts.len() == size;
            let sha256 = could_be_same.then(|| hash_of(&path, progress).ok()).flatten();
            if progress.is_cancelled() {
                return Err(Error::new(ErrorKind::Cancelled, "stopped; nothing more was copied"));
            }
            let Some(sha256) = sha256.filter(|hash| text::hex(hash) == copy.sha256) else {
                // A power cut leaves empty files. Any other may be the user's own work by now.
                let is_empty = facts.is_file() && facts.len() == 0;
                strays += usize::from(!is_empty || std::fs::remove_file(&path).is_err());
                continue;
            };
            // This run does not read the file, so it may not meet the same bad sectors.
            if copy.unread > 0 {
                source.analysis.volume.mark_incomplete(node, 0, export::lacks(copy.unread));
            }
            let renamed = is_renamed.then(|| copy.path.into());
            source.copies.get_or_insert_default().insert(node, HostCopy { sha256, renamed });
            taken += 1;
        }
        if strays > 0 {
            self.notes.push(format!(
                "{} from the earlier run changed since then, here or on the medium. The old copies \
                 are kept, but not listed; a new copy has a name that ends like ~1",
                text::count(strays, "file")
            ));
        }
        Ok(taken)
    }
}

fn hash_of(path: &Path, progress: &Progress) -> io::Result<[u8; 32]> {
    let (mut file, mut hash, mut buffer) = (File::open(path)?, Sha256::new(), [0; 64 << 10]);
    while let len @ 1.. = file.read(&mut buffer)?
        && !progress.is_cancelled()
    {
        hash.update(&buffer[..len]);
        progress.advance(len as u64);
    }
    Ok(hash.finalize().into())
}
