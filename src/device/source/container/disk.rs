//! The device that a block map describes.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rangemap::RangeMap;

use super::chunk::Encoding;
use super::file::ContainerFile;
use crate::device::{Device, Shared, Span};
use crate::error::Result;

/// The largest VHDX.
const MAX_LEN: u64 = 64 << 40;
/// How many blocks one walk of the map looks at: 64 GiB of data in the usual blocks.
const MAX_STEPS: usize = 1 << 20;
/// Data is reported in runs of up to this many bytes, so that a question about one sector is cheap.
const DATA_RUN: u64 = 4 << 20;
const CACHED_CHUNKS: usize = 8;
const FEW_FILES: usize = 8;

/// Where the bytes of a block are.
#[derive(Clone)]
pub enum Place {
    Zeros,
    /// These four bytes, over and over.
    Fill([u8; 4]),
    /// In a file, from this offset on.
    Stored(Arc<ContainerFile>, u64),
    /// Within `stored`. It decodes to at most `size` bytes.
    Chunk {
        file: Arc<ContainerFile>,
        stored: Span,
        encoding: Encoding,
        size: u64,
    },
    /// Nowhere, with the reason.
    Lost(Arc<str>),
}

/// A part of the disk, and the place of its first byte.
pub type Block = (Span, Place);

pub trait BlockMap: Send + Sync {
    /// The block that holds the byte `at` of the disk.
    fn locate(&self, at: u64) -> Block;
}

/// The block of `size` bytes that holds `at`.
pub fn block_around(at: u64, size: u64) -> Span {
    Span::new(at / size * size, size)
}

/// The disk that shows through where a container has no data. Past its end are zeros.
#[derive(Clone, Default)]
pub struct Backing {
    pub disk: Option<Arc<ContainerFile>>,
    /// Where the container starts on it.
    pub start: u64,
}

impl Backing {
    pub fn of(disk: Option<Arc<ContainerFile>>) -> Self {
        Self { disk, start: 0 }
    }

    /// The block at `at`, within the unallocated `span`.
    pub fn locate(&self, at: u64, span: Span) -> Block {
        let end = self.disk.as_ref().map_or(0, |disk| disk.device.len().saturating_sub(self.start));
        match &self.disk {
            Some(disk) if at < end => (
                Span::between(at, span.end().min(end)),
                Place::Stored(disk.clone(), self.start + at),
            ),
            _ => (Span::between(at, span.end()), Place::Zeros),
        }
    }
}

/// What cannot be read is zeros, and is listed as unreadable with its reason.
pub struct VirtualDisk {
    len: u64,
    map: Box<dyn BlockMap>,
    /// All that the map leads to.
    files: Vec<Arc<ContainerFile>>,
    lost: Mutex<RangeMap<u64, Arc<str>>>,
    /// Decoded chunks by their offset in the disk; the latest is last.
    chunks: Mutex<Vec<(u64, Arc<Vec<u8>>)>>,
    /// The last search for data: where it began, and what it found.
    last_search: Mutex<Option<(u64, Option<Span>)>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl VirtualDisk {
    /// `files` starts with the container's own.
    pub fn open(
        len: u64,
        map: impl BlockMap + 'static,
        files: impl IntoIterator<Item = Arc<ContainerFile>>,
    ) -> Result<Shared> {
        let files = Vec::from_iter(files);
        if let Some(file) = files.first().filter(|_| len > MAX_LEN) {
            let advice = "its header is probably damaged, so get it again";
            return Err(file.declined("said to hold a disk of more than 64 TiB", advice));
        }
        let (lost, chunks, last_search) = Default::default();
        let disk = Self { len, map: Box::new(map), files, lost, chunks, last_search };
        // A check reads no file's content. Without this it would call a cut-off download clean.
        for (part, block) in disk.blocks(Span::new(0, len)).take(MAX_STEPS) {
            disk.note_losses(part, &block);
        }
        Ok(Arc::new(disk))
    }

    /// The blocks that `span` touches, each after its part of `span`.
    fn blocks(&self, span: Span) -> impl Iterator<Item = (Span, Block)> {
        let (mut at, end) = (span.start, span.end().min(self.len));
        std::iter::from_fn(move || {
            let block = (at < end).then(|| self.map.locate(at))?;
            assert!(block.0.contains(at), "a block map must answer for the byte that is asked");
            let part = Span::between(at, block.0.end().min(end));
            at = part.end();
            Some((part, block))
        })
    }

    fn lose(&self, span: Span, reason: Arc<str>) {
        if let Some(span) = span.intersection(Span::new(0, self.len)) {
            locked(&self.lost).insert(span.start..span.end(), reason);
        }
    }

    /// Records what is known to be missing from a `part` of a block, without reading it.
    fn note_losses(&self, part: Span, (span, place): &Block) {
        match place {
            Place::Lost(reason) => self.lose(part, reason.clone()),
            Place::Stored(file, start) => {
                let stored = Span::new(start.saturating_add(part.start - span.start), part.len);
                let present = file.device.len().saturating_sub(stored.start);
                if present < part.len {
                    let missing = Span::between(part.start + present, part.end());
                    self.note_losses(missing, &(missing, file.cut_short()));
                }
                for bad in
                    file.device.unreadable().iter().filter_map(|bad| bad.intersection(stored))
                {
                    let reason = file.device.why_missing(bad.start);
                    let reason =
                        reason.unwrap_or_else(|| format!("{} has bad sectors", file.name()));
                    self.lose(
                        Span::new(part.start + (bad.start - stored.start), bad.len),
                        reason.into(),
                    );
                }
            }
            Place::Chunk { file, stored, .. } if stored.start >= file.device.len() => {
                self.note_losses(part, &(part, file.cut_short()));
            }
            _ => {}
        }
    }

    /// The bytes of a block that is a chunk. One that does not decode is lost as a whole.
    fn decoded(&self, (span, place): &Block) -> Option<Arc<Vec<u8>>> {
        let Place::Chunk { file, stored, encoding, size } = place else { return None };
        if let Some((_, bytes)) = locked(&self.chunks).iter().find(|(at, _)| *at == span.start) {
            return Some(bytes.clone());
        }
        if locked(&self.lost).contains_key(&span.start) {
            return None;
        }
        let needed = span.len.min(self.len - span.start) as usize;
        let present = Span::between(stored.start, stored.end().min(file.device.len()));
        let bytes = file.exact(present).and_then(|it| encoding.decode(&it, needed, *size as usize));
        let Some(bytes) = bytes.map(Arc::new) else {
            self.lose(*span, format!("a chunk of {} {}", file.name(), encoding.failure()).into());
            return None;
        };
        let mut chunks = locked(&self.chunks);
        if chunks.len() == CACHED_CHUNKS {
            chunks.remove(0);
        }
        chunks.push((span.start, bytes.clone()));
        Some(bytes)
    }

    /// The first run of `part` that is not known to be zeros. What is lost is not known.
    fn data_of(part: Span, (span, place): &Block) -> Option<Span> {
        let Place::Stored(file, start) = place else {
            return (!matches!(place, Place::Zeros)).then_some(part);
        };
        let stored = Span::new(start.saturating_add(part.start - span.start), part.len);
        let past_end = Span::between(file.device.len(), u64::MAX);
        let data = file.device.next_data(stored.start).unwrap_or(past_end).intersection(stored)?;
        Some(Span::new(part.start + (data.start - stored.start), data.len))
    }

    fn search(&self, at: u64) -> Option<Span> {
        let mut found: Option<Span> = None;
        for (step, (part, block)) in self.blocks(Span::between(at, self.len)).enumerate() {
            let data = if step == MAX_STEPS { Some(part) } else { Self::data_of(part, &block) };
            match (&mut found, data) {
                (None, _) => found = data,
                (Some(run), Some(more)) if more.start == run.end() => run.len += more.len,
                _ => break,
            }
            if found.is_some_and(|run| run.len >= DATA_RUN || run.end() < part.end()) {
                break;
            }
        }
        found
    }
}

impl Device for VirtualDisk {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let present = self.len.saturating_sub(at).min(buffer.len() as u64);
        buffer[present as usize..].fill(0);
        for (part, block) in self.blocks(Span::new(at, present)) {
            let out = &mut buffer[(part.start - at) as usize..][..part.len as usize];
            let skip = part.start - block.0.start;
            match &block.1 {
                Place::Zeros | Place::Lost(_) => out.fill(0),
                Place::Fill(pattern) => {
                    let pattern = pattern.iter().cycle().skip((skip % 4) as usize);
                    out.iter_mut().zip(pattern).for_each(|(byte, &value)| *byte = value);
                }
                Place::Stored(file, start) => file.device.read(start.saturating_add(skip), out),
                Place::Chunk { .. } => match self.decoded(&block) {
                    Some(bytes) => out.copy_from_slice(&bytes[skip as usize..][..out.len()]),
                    None => out.fill(0),
                },
            }
            self.note_losses(part, &block);
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        let mut last = locked(&self.last_search);
        let found = match *last {
            Some((from, found)) if from <= at && found.is_none_or(|data| at < data.end()) => found,
            _ => last.insert((at, self.search(at))).1,
        };
        found.map(|data| Span::between(data.start.max(at), data.end()))
    }

    fn unreadable(&self) -> Vec<Span> {
        let lost = locked(&self.lost);
        Span::merged(lost.iter().map(|(range, _)| Span::between(range.start, range.end)).collect())
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        locked(&self.lost).get(&at).map(|reason| reason.to_string())
    }

    fn require_present(&self) -> Result<()> {
        // This is asked after each read, and costs a system call for each file. Among many pieces,
        // a read has noticed if its own has failed, and that one is then unreadable.
        let is_few = self.files.len() <= FEW_FILES;
        let mut files =
            self.files.iter().filter(|file| is_few || !file.device.unreadable().is_empty());
        files.try_for_each(|file| file.device.require_present())
    }
}
