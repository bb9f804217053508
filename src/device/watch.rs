//! Noticing that an image has shrunk, or that a card was pulled out, while it is being read.
//!
//! Both would otherwise look like data: the first like zeros, the second like endless bad sectors.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::{Error, ErrorKind, Result};
use crate::sys::disk::{self, FileKind};
use crate::text;

const NOWHERE: u64 = u64::MAX;

pub struct Watch {
    name: String,
    is_file: bool,
    /// The length that the image has, unless another program has cut it.
    len: AtomicU64,
    /// Where the first and the latest good read started.
    good_reads: [AtomicU64; 2],
    failure: OnceLock<Error>,
}

impl Watch {
    pub fn new(file: &File, path: &Path, len: u64) -> io::Result<Self> {
        Ok(Self {
            name: text::host_path(path),
            is_file: disk::kind_of(file, path)? == FileKind::Regular,
            len: len.into(),
            good_reads: [NOWHERE.into(), NOWHERE.into()],
            failure: OnceLock::new(),
        })
    }

    pub fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    /// For a change of length that we make ourselves.
    pub fn expect_len(&self, len: u64) {
        self.len.store(len, Relaxed);
    }

    /// Takes note of a read of `wanted` bytes that gave `got`.
    pub fn note_read(&self, file: &File, at: u64, wanted: usize, got: usize) {
        if got > 0 {
            let [first, latest] = &self.good_reads;
            let _ = first.compare_exchange(NOWHERE, at, Relaxed, Relaxed);
            latest.store(at, Relaxed);
        }
        let end = at.saturating_add(got as u64);
        if got < wanted && end < self.len.load(Relaxed) {
            if self.is_file {
                self.shrank_to(file.metadata().map_or(end, |facts| facts.len().min(end)));
            } else {
                self.vanished("it ends before the size that it had");
            }
        }
    }

    /// Takes note of a read that failed.
    pub fn note_error(&self, cause: &io::Error) {
        if disk::is_unplugged(cause) {
            self.vanished(&cause.to_string());
        }
    }

    /// Bad sectors are local. If places that were read before now fail too, the medium is gone.
    pub fn note_bad_sectors(&self, can_read: impl Fn(u64) -> bool) {
        let places = self.good_reads.each_ref().map(|at| at.load(Relaxed));
        if !places.contains(&NOWHERE) && !places.into_iter().any(can_read) {
            self.vanished("even sectors that were read before now fail");
        }
    }

    /// Looks at the length again, since a part that was cut off also passes for a hole.
    pub fn require_present(&self, file: &File) -> Result<()> {
        if self.is_file && !self.has_failed() {
            match file.metadata() {
                Ok(facts) if facts.len() < self.len.load(Relaxed) => self.shrank_to(facts.len()),
                Ok(_) => {}
                Err(cause) => self.note_error(&cause),
            }
        }
        self.failure.get().map_or(Ok(()), |failure| Err(failure.clone()))
    }

    fn shrank_to(&self, now: u64) {
        self.fail(format!(
            "{} shrank from {} to {now} bytes while it was being read. Another program is \
             changing it; wait until that has finished, then try again",
            self.name,
            self.len.load(Relaxed)
        ));
    }

    fn vanished(&self, sign: &str) {
        self.fail(format!(
            "{} was unplugged or has stopped responding: {sign}. Connect it again and \
             retry. If this keeps happening, copy it with ddrescue first",
            self.name
        ));
    }

    fn fail(&self, message: String) {
        let _ = self.failure.set(Error::new(ErrorKind::Io, message));
    }
}
