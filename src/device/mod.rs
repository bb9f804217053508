//! Bytes: files, windows onto them, and overlays that hold changes in memory.

mod file;
mod host_file;
mod masked;
mod overlay;
mod raw;
mod read_log;
mod window;

use std::sync::Arc;

pub use file::FileDevice;
pub use host_file::HostFile;
pub use masked::Masked;
pub use overlay::{Clip, Overlay};
pub use raw::is_disk;
pub use read_log::ReadLog;
pub use window::Window;

/// How much is read or written at a time when streaming.
pub const CHUNK: u64 = 1 << 20;

/// A range of bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Span {
    pub start: u64,
    pub len: u64,
}

impl Span {
    pub const fn new(start: u64, len: u64) -> Self {
        Self { start, len }
    }

    pub const fn between(start: u64, end: u64) -> Self {
        Self { start, len: end.saturating_sub(start) }
    }

    pub const fn end(self) -> u64 {
        self.start.saturating_add(self.len)
    }

    pub fn contains(self, offset: u64) -> bool {
        (self.start..self.end()).contains(&offset)
    }

    pub fn shifted(self, by: u64) -> Self {
        Self::new(self.start.saturating_add(by), self.len)
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let both = Self::between(self.start.max(other.start), self.end().min(other.end()));
        (both.len > 0).then_some(both)
    }

    /// Widened to multiples of `size` at both ends.
    pub fn aligned(self, size: u64) -> Self {
        let end = self.end().checked_next_multiple_of(size).unwrap_or(u64::MAX);
        Self::between(self.start / size * size, end)
    }

    pub fn chunks(self, size: u64) -> impl Iterator<Item = Span> {
        (0..self.len.div_ceil(size))
            .map(move |n| Self::new(self.start + n * size, size.min(self.len - n * size)))
    }

    /// Sorts the spans and joins those that touch.
    pub fn merged(mut spans: Vec<Span>) -> Vec<Span> {
        spans.retain(|span| span.len > 0);
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let touches = next.start <= kept.end();
            if touches {
                *kept = Self::between(kept.start, kept.end().max(next.end()));
            }
            touches
        });
        spans
    }

    /// Cuts this span at the edges of the merged `others`; `true` marks a part inside one.
    pub fn split_by(self, others: &[Span]) -> Vec<(Span, bool)> {
        let first = others.partition_point(|other| other.end() <= self.start);
        let mut parts = Vec::new();
        let mut at = self.start;
        for inside in others[first..].iter().map_while(|other| other.intersection(self)) {
            parts.extend([(Self::between(at, inside.start), false), (inside, true)]);
            at = inside.end();
        }
        parts.push((Self::between(at, self.end()), false));
        parts.retain(|(part, _)| part.len > 0);
        parts
    }
}

/// How far a change to a device may reach, when it is written back to the image.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteLimit {
    Unbounded,
    /// The length of a partition, of which the image may hold less.
    Partition(u64),
    /// With what the volume is, to follow "the volume is".
    ReadOnly(&'static str),
}

/// A source of bytes.
///
/// Reading cannot fail, so that one bad sector does not end a run: what lies past the end or
/// cannot be read comes back as zeros. Whoever shows or copies bytes asks [`Device::unreadable`].
pub trait Device: Send + Sync {
    fn len(&self) -> u64;

    fn read(&self, at: u64, buffer: &mut [u8]);

    /// The first stretch at or after `at` that is not known to be zeros.
    fn next_data(&self, at: u64) -> Option<Span> {
        (at < self.len()).then(|| Span::between(at, self.len()))
    }

    /// The spans that reads so far could not get.
    fn unreadable(&self) -> Vec<Span> {
        Vec::new()
    }

    /// Whether bytes that were copied into it from another device could not be read.
    fn has_failed_source(&self) -> bool {
        false
    }

    fn write_limit(&self) -> WriteLimit {
        WriteLimit::Unbounded
    }

    /// The caller bounds `span`: this allocates all of it.
    fn bytes(&self, span: Span) -> Vec<u8> {
        let mut bytes = vec![0; span.len as usize];
        self.read(span.start, &mut bytes);
        bytes
    }

    /// The parts of `span` that are not holes.
    fn data_in(&self, span: Span) -> Vec<Span> {
        let mut parts = Vec::new();
        let mut at = span.start;
        while at < span.end()
            && let Some(part) = self.next_data(at).and_then(|data| data.intersection(span))
        {
            parts.push(part);
            at = part.end();
        }
        parts
    }

    fn is_zero(&self, span: Span) -> bool {
        const STEP: u64 = 64 << 10;
        let parts = if span.len > STEP { self.data_in(span) } else { vec![span] };
        parts.iter().flat_map(|part| part.chunks(STEP)).all(|chunk| all_zero(&self.bytes(chunk)))
    }
}

pub type Shared = Arc<dyn Device>;

pub fn all_zero(bytes: &[u8]) -> bool {
    // No early exit inside a block, so that the compiler can use wide words.
    bytes.chunks(256).all(|block| block.iter().fold(0, |all, byte| all | byte) == 0)
}

/// The length of `bytes` without its trailing zeros.
pub fn used_length(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}

/// Copies `bytes` from `at` on into `buffer`, and zeros after their end.
pub fn read_slice(bytes: &[u8], at: u64, buffer: &mut [u8]) {
    let rest = usize::try_from(at).ok().and_then(|at| bytes.get(at..)).unwrap_or_default();
    let (present, missing) = buffer.split_at_mut(rest.len().min(buffer.len()));
    present.copy_from_slice(&rest[..present.len()]);
    missing.fill(0);
}

/// An image held in memory.
pub struct Memory(pub Vec<u8>);

impl Device for Memory {
    fn len(&self) -> u64 {
        self.0.len() as u64
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        read_slice(&self.0, at, buffer);
    }
}

/// Streams a table of `width`-byte entries to `visit`, as the index of an entry and the bytes from
/// there on. Holes in the image are skipped, so entries that are not visited are zeros.
pub fn stream_table(
    device: &dyn Device,
    table: Span,
    width: u64,
    mut visit: impl FnMut(u64, &[u8]),
) {
    // Small enough to stay in the processor's cache between the read and the scan.
    let step = (128 << 10) / width * width;
    let mut buffer = vec![0; step.min(table.len) as usize];
    let mut done = 0;
    for data in device.data_in(table) {
        let start = ((data.start - table.start) / width * width).max(done);
        done = (data.end() - table.start).next_multiple_of(width).min(table.len);
        for chunk in Span::between(start, done).chunks(step) {
            let bytes = &mut buffer[..chunk.len as usize];
            device.read(table.start + chunk.start, bytes);
            visit(chunk.start / width, bytes);
        }
    }
}
