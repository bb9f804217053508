//! Noticing that another program has changed the image under the mount.
//!
//! Our lock is advisory, and `mcopy`, `dd` and `cp` ignore it. So each page of metadata has a hash
//! here. Before a batch is written, the pages that it touches are compared. All are compared when
//! the image's modification time has moved. The time alone would not do: a disk has none, and
//! `touch` or a file server moves it for no reason.

use std::collections::BTreeMap;
use std::fs::File;
use std::hash::BuildHasher;
use std::time::SystemTime;

use crate::device::{CHUNK, Device, Shared, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::mount::is_deleted;

const PAGE: u64 = 4096;

/// Offsets count from the start of the image.
pub struct ImageGuard {
    image: Shared,
    len: u64,
    hashes: BTreeMap<u64, u64>,
    file: Option<File>,
    /// The time at which all hashes were last known to be right.
    modified: Option<SystemTime>,
}

/// Calls `each` with the offset and the hash of every page that `spans` touch.
fn hash_pages(image: &dyn Device, spans: &[Span], mut each: impl FnMut(u64, u64)) {
    let runs = Span::merged(spans.iter().map(|span| span.aligned(PAGE)).collect());
    for chunk in runs.iter().flat_map(|run| run.chunks(CHUNK)) {
        for (page, bytes) in chunk.chunks(PAGE).zip(image.bytes(chunk).chunks(PAGE as usize)) {
            each(page.start, foldhash::quality::FixedState::default().hash_one(bytes));
        }
    }
}

fn stopped(what: &str) -> Error {
    Error::new(ErrorKind::Io, format!("another program {what}, so nothing more is written to it"))
}

impl ImageGuard {
    pub fn new(image: Shared, metadata: &[Span]) -> Self {
        let (len, hashes) = (image.len(), BTreeMap::new());
        let mut guard = Self { image, len, hashes, file: None, modified: None };
        guard.remember(metadata);
        guard
    }

    /// `file` is the image, for its modification time and its count of names.
    pub fn watch_file(&mut self, file: File) {
        self.file = Some(file);
        self.modified = self.modified_now();
    }

    fn modified_now(&self) -> Option<SystemTime> {
        self.file.as_ref()?.metadata().ok()?.modified().ok()
    }

    fn remember(&mut self, spans: &[Span]) {
        hash_pages(self.image.as_ref(), spans, |page, hash| {
            self.hashes.insert(page, hash);
        });
    }

    /// The pages with a hash that `spans` touch.
    fn known_pages(&self, spans: &[Span]) -> Vec<Span> {
        let known = |span: &Span| self.hashes.range(span.start / PAGE * PAGE..span.end());
        spans.iter().flat_map(known).map(|(&page, _)| Span::new(page, PAGE)).collect()
    }

    /// Fails if the image is not as we left it. `touched` is what we are about to write.
    pub fn check(&mut self, touched: &[Span]) -> Result<()> {
        let facts = self.file.as_ref().and_then(|file| file.metadata().ok());
        if facts.is_some_and(|facts| is_deleted(&facts)) {
            return Err(stopped("has deleted or replaced the image"));
        }
        let (modified, all) = (self.modified_now(), [Span::new(0, self.len)]);
        let pages = self.known_pages(if modified == self.modified { touched } else { &all });
        let mut is_same = self.image.len() == self.len;
        hash_pages(self.image.as_ref(), &pages, |page, hash| {
            is_same &= self.hashes.get(&page) == Some(&hash);
        });
        if !self.image.unreadable().is_empty() {
            return Err(Error::new(ErrorKind::Io, "some sectors of the image cannot be read"));
        }
        if !is_same {
            return Err(stopped("has changed the image"));
        }
        self.modified = modified;
        Ok(())
    }

    /// We have written `touched`. `metadata` is guarded from now on, if it was not before.
    pub fn note_write(&mut self, touched: &[Span], metadata: &[Span]) {
        // What a shorter image has lost reads as zeros now.
        let cut = Span::between(self.image.len().min(self.len), self.len);
        let mut pages = self.known_pages(&[touched, &[cut]].concat());
        for page in metadata.iter().flat_map(|span| span.aligned(PAGE).chunks(PAGE)) {
            if !self.hashes.contains_key(&page.start) {
                pages.push(page);
            }
        }
        self.remember(&pages);
        (self.len, self.modified) = (self.image.len(), self.modified_now());
    }
}
