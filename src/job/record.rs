//! Making a write log: an image that takes writes, and keeps them in the log alone.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::write_log::layout::{self, Entry, Super};
use crate::device::{Clip, Device, FileDevice, Overlay, Shared, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::file::PositionedIo;
use crate::write::journal;

const SECTOR: u64 = 512;

/// How a write reached us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteKind {
    Plain,
    /// The program waits until this write is on the medium, as with `O_SYNC`.
    Synchronous,
    /// The kernel wrote back a mapped page, at a time of its own choice.
    Mapped,
}

#[derive(Clone, Copy, Default)]
pub struct Recorded {
    pub writes: u64,
    pub flushes: u64,
    /// How many of the writes were mapped pages.
    pub mapped: u64,
}

pub struct Recorder {
    path: PathBuf,
    file: File,
    /// The same file, for reading. Memory does not grow with the data, since `image` points here.
    log: Shared,
    image: Overlay,
    entries: u64,
    /// Where the next entry goes.
    end: u64,
    recorded: Recorded,
    /// After a failure the log would have a gap, so it takes nothing more.
    failure: Option<Error>,
}

impl Recorder {
    /// Starts a log at `path`, which must not exist.
    pub fn create(image: Shared, path: &Path) -> Result<Self> {
        journal::refuse_existing(path)?;
        let cannot = |cause| Error::io("create", path, &cause);
        let file = File::create_new(path).map_err(cannot)?;
        let log = Arc::new(file.try_clone().and_then(FileDevice::new).map_err(cannot)?);
        let (image, recorded) = (Overlay::new(image), Recorded::default());
        let path = path.to_owned();
        let recorder =
            Self { path, file, log, image, entries: 0, end: SECTOR, recorded, failure: None };
        recorder.write_super(0).map_err(cannot)?;
        Ok(recorder)
    }

    pub fn image_len(&self) -> u64 {
        self.image.len()
    }

    /// The part of `span` that the image has.
    pub fn read(&self, span: Span) -> Result<Vec<u8>> {
        let span = Span::between(span.start, span.end().min(self.image.len()));
        let bytes = self.image.bytes(span);
        if self.image.unreadable().iter().any(|bad| bad.intersection(span).is_some()) {
            return Err(Error::new(ErrorKind::Io, "a sector of the image cannot be read"));
        }
        Ok(bytes)
    }

    /// Logs the whole sectors that the write leaves.
    pub fn write(&mut self, at: u64, bytes: &[u8], kind: WriteKind) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let written = Span::new(at, bytes.len() as u64);
        self.grow_to(written.end())?;
        let sectors = written.aligned(SECTOR);
        let mut data = self.read(Span::between(sectors.start, at))?;
        data.extend(bytes);
        data.extend(self.read(Span::between(written.end(), sectors.end()))?);
        if kind == WriteKind::Mapped {
            self.mark(layout::MAPPED_MARK)?;
            self.recorded.mapped += 1;
        }
        // The image may end inside the last sector.
        let changed = Span::new(self.end + SECTOR, data.len() as u64);
        data.resize(sectors.len as usize, 0);
        let flags = if kind == WriteKind::Synchronous { layout::FUA } else { 0 };
        self.append(&[entry_for(sectors, flags), data].concat())?;
        self.image.paste(sectors.start, Clip::of(&self.log, changed));
        self.recorded.writes += 1;
        Ok(())
    }

    /// Makes the part of `span` that the image has read as zeros. Whole sectors are discarded.
    pub fn discard(&mut self, span: Span) -> Result<()> {
        let Some(span) = span.intersection(Span::new(0, self.image.len())) else { return Ok(()) };
        let start = span.start.next_multiple_of(SECTOR).min(span.end());
        let whole = Span::between(start, span.end() / SECTOR * SECTOR);
        let zeros = |len: u64| vec![0; len as usize];
        self.write(span.start, &zeros(start - span.start), WriteKind::Plain)?;
        if whole.len > 0 {
            self.append(&entry_for(whole, layout::DISCARD))?;
            self.image.zero(whole);
            self.recorded.writes += 1;
        }
        self.write(whole.end(), &zeros(span.end() - whole.end()), WriteKind::Plain)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.append(&entry_for(Span::default(), layout::FLUSH))?;
        self.recorded.flushes += 1;
        Ok(())
    }

    pub fn grow_to(&mut self, len: u64) -> Result<()> {
        self.set_len(len.max(self.image.len()))
    }

    pub fn set_len(&mut self, len: u64) -> Result<()> {
        if len > layout::MAX_IMAGE_LEN {
            return Err(Error::no_room("no image can be so long"));
        }
        if len != self.image.len() {
            self.mark(&layout::length_mark(len))?;
            self.image.set_len(len);
        }
        Ok(())
    }

    /// Syncs the log. Fails if it lacks a write that the program made.
    pub fn finish(&mut self) -> Result<Recorded> {
        let ended = Error::refused("the recording has ended");
        if let Some(failure) = self.failure.replace(ended) {
            return Err(failure.then("The log has only the writes before that"));
        }
        self.image.require_present()?;
        self.file.sync_all().map_err(|cause| Error::io("write", &self.path, &cause))?;
        Ok(self.recorded)
    }

    fn mark(&mut self, text: &str) -> Result<()> {
        let entry = Entry { flags: layout::MARK, data_len: text.len() as u64, ..Entry::default() };
        self.append(&entry.encode(text.as_bytes(), SECTOR))
    }

    /// The count follows each entry, so a recording that is killed leaves a whole log.
    fn append(&mut self, entry: &[u8]) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let written = self.file.write_all_at(entry, self.end);
        if let Err(cause) = written.and_then(|()| self.write_super(self.entries + 1)) {
            let _ = self.file.set_len(self.end);
            return Err(self.failure.insert(Error::io("write", &self.path, &cause)).clone());
        }
        self.entries += 1;
        self.end += entry.len() as u64;
        Ok(())
    }

    fn write_super(&self, entries: u64) -> io::Result<()> {
        let header = Super { version: layout::VERSION, entries, sector_size: SECTOR };
        self.file.write_all_at(&header.encode(), 0)
    }
}

fn entry_for(sectors: Span, flags: u64) -> Vec<u8> {
    let (first_sector, sectors) = (sectors.start / SECTOR, sectors.len / SECTOR);
    Entry { first_sector, sectors, flags, data_len: 0 }.encode(&[], SECTOR)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Memory;
    use crate::device::write_log::WriteLog;

    #[test]
    fn the_stand_in_and_the_log_both_end_as_a_plain_file_would() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (directory, mut model) = (tempfile::tempdir().unwrap(), vec![0xEE; 3000]);
            let base: Shared = Arc::new(Memory(model.clone()));
            let path = directory.path().join("w.log");
            let mut recorder = Recorder::create(base.clone(), &path).unwrap();
            for step in 1..30 {
                let (at, len) = (random.usize(..4000), random.usize(1..1500));
                match random.u8(..6) {
                    0 => {
                        recorder.set_len(at as u64).unwrap();
                        model.resize(at, 0);
                    }
                    1 => {
                        recorder.discard(Span::new(at as u64, len as u64)).unwrap();
                        model.iter_mut().skip(at).take(len).for_each(|byte| *byte = 0);
                    }
                    other => {
                        let kind = if other == 2 { WriteKind::Mapped } else { WriteKind::Plain };
                        recorder.write(at as u64, &vec![step; len], kind).unwrap();
                        model.resize(model.len().max(at + len), 0);
                        model[at..at + len].fill(step);
                    }
                }
                assert!(recorder.read(Span::new(0, 9000)).unwrap() == model, "seed {seed}");
                let file = Arc::new(Memory(std::fs::read(&path).unwrap()));
                let log = Arc::new(WriteLog::open(file, "w.log", base.clone()).unwrap());
                let state = log.state(log.count().into());
                assert!(state.bytes(Span::new(0, state.len())) == model, "seed {seed}");
                assert_eq!(log.count() as u64, recorder.recorded.writes);
                let is_only_resized = log.count() == 0 && model.len() != 3000;
                assert_eq!(log.warning.is_some(), is_only_resized, "seed {seed}");
            }
        }
    }
}
