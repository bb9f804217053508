//! A file of the host that is to be copied into a volume.

use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{Device, Span};
use crate::sys::file::PositionedIo;

/// It is opened for each read, so a tree of any size needs one descriptor. A file that has shrunk
/// or gone counts as unreadable.
pub struct HostFile {
    path: PathBuf,
    len: u64,
    failed: AtomicBool,
}

impl HostFile {
    pub fn new(path: PathBuf, len: u64) -> Self {
        Self { path, len, failed: AtomicBool::new(false) }
    }
}

impl Device for HostFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let present = self.len.saturating_sub(at).min(buffer.len() as u64);
        let (present, missing) = buffer.split_at_mut(present as usize);
        missing.fill(0);
        if File::open(&self.path).and_then(|file| file.read_exact_at(present, at)).is_err() {
            present.fill(0);
            self.failed.store(true, Relaxed);
        }
    }

    fn unreadable(&self) -> Vec<Span> {
        if self.failed.load(Relaxed) { vec![Span::new(0, self.len)] } else { Vec::new() }
    }
}
