//! A validator's buffered view of a file, and what it has found so far.

use jiff::civil::DateTime;

use super::gathered::Gathered;
use super::vouched::VouchedBlocks;
use crate::device::{Device, Span, all_zero};
use crate::recover::destroyed::SECTOR;

/// The window starts small, since most false starts end in their first sector, and doubles up to
/// what stays in the processor's cache.
const SMALLEST_WINDOW: u64 = 4 << 10;
const LARGEST_WINDOW: u64 = 128 << 10;

/// How far an end mark is looked for where no length is stated. Half a file has none, and must not
/// cost a read of the whole medium.
pub const LONGEST_SEARCH: u64 = 256 << 20;

/// The offset at which a file was seen to be wrong, or to end too early.
#[derive(Debug, Clone, Copy)]
pub struct BadByte(pub u64);

pub type Checked<T> = Result<T, BadByte>;

pub fn require(holds: bool, at: u64) -> Checked<()> {
    if holds { Ok(()) } else { Err(BadByte(at)) }
}

pub struct FileReader<'a> {
    file: &'a dyn Device,
    buffer: Vec<u8>,
    window: Span,
    /// The bytes before this offset have passed.
    pub good: u64,
    pub extension: &'static str,
    pub date: Option<DateTime>,
    pub cost: u64,
    /// Some limit of ours was reached, so the verdict may be wrong.
    pub hit_limit: bool,
    pub vouched: VouchedBlocks,
    /// Where this file starts in the one that `vouched` describes.
    base: u64,
    /// The first place that looks wrong, but could have been written so.
    pub suspect_at: Option<u64>,
    /// A frame of its video, or a figure, breaks off in the middle.
    pub has_broken_picture: bool,
    /// The frames of a video were found through its index.
    pub has_frames: bool,
    /// The file's length is its size, and not just as far as it could reach.
    pub is_sized: bool,
}

impl<'a> FileReader<'a> {
    pub fn new(file: &'a dyn Device) -> Self {
        let (buffer, window, good, extension, date, cost, hit_limit) = Default::default();
        let (vouched, base, suspect_at, has_frames) = Default::default();
        Self {
            file,
            buffer,
            window,
            good,
            extension,
            date,
            cost,
            hit_limit,
            vouched,
            base,
            suspect_at,
            has_frames,
            has_broken_picture: false,
            is_sized: false,
        }
    }

    /// Notes that a checksum or a decoder has proved the bytes of `span`.
    pub fn vouch(&mut self, span: Span) {
        self.vouched.add(span.shifted(self.base));
    }

    /// Notes that the byte at `at` is part of a mark that foreign data would not have.
    pub fn vouch_at(&mut self, at: u64) {
        self.vouch(Span::new(at, 1));
    }

    /// Notes something that decoders forgive, but that may be damage.
    pub fn suspect(&mut self, at: u64) {
        self.suspect_at = Some(self.suspect_at.map_or(at, |first| first.min(at)));
    }

    pub fn is_nested(&self) -> bool {
        self.base > 0
    }

    /// Walks `span` as a file of its own, such as the video in a motion photo.
    pub fn nested<T>(
        &mut self,
        span: Span,
        walk: impl FnOnce(&mut FileReader) -> Checked<T>,
    ) -> Checked<T> {
        let len = span.len.min(self.len().saturating_sub(span.start));
        let file = Gathered::new(self.file, [(Some(span.start), len)], len);
        let mut inner = FileReader::new(&file);
        (inner.vouched, inner.base) = (std::mem::take(&mut self.vouched), self.base + span.start);
        let outcome = walk(&mut inner);
        self.vouched = inner.vouched;
        self.cost += inner.cost;
        self.hit_limit |= inner.hit_limit;
        self.has_frames |= inner.has_frames;
        self.has_broken_picture |= inner.has_broken_picture;
        if let Some(at) = inner.suspect_at {
            self.suspect(span.start + at);
        }
        outcome.map_err(|BadByte(at)| BadByte(span.start + at.min(len)))
    }

    pub fn len(&self) -> u64 {
        self.file.len()
    }

    /// Fails unless the file reaches to `end`.
    pub fn reaches(&self, end: u64) -> Checked<()> {
        require(end <= self.len(), self.len())
    }

    /// Whether what lies at `at` could belong to this file, if it looks as if it did. Where the size
    /// is not known, what starts on a sector is more likely another file.
    pub fn could_go_on(&self, at: u64) -> bool {
        self.is_sized || !at.is_multiple_of(SECTOR)
    }

    /// Whether `last` ends inside a sector, with data before that and only zeros after it.
    pub fn is_padded_after(&mut self, last: Span) -> bool {
        let used = last.end() % SECTOR;
        let own = used.min(last.len);
        !all_zero(self.up_to(last.end() - own, own))
            && all_zero(self.up_to(last.end(), SECTOR - used))
    }

    /// Like [`require`], for a limit that is ours and not the format's.
    pub fn within_limit(&mut self, holds: bool, at: u64) -> Checked<()> {
        self.hit_limit |= !holds;
        require(holds, at)
    }

    /// Fails if a short pattern repeats for 128 KiB from `at` on, as in blank or wiped space.
    /// Compressed data never does, yet a decoder may accept the pattern without end. Even the
    /// stored blocks of deflate have a header every 64 KiB.
    pub fn reject_filler(&mut self, at: u64) -> Checked<()> {
        const LONGEST_PATTERN: usize = 1024;
        const PROBE: usize = 32;
        let Ok(head) = self.bytes(at, (LONGEST_PATTERN + PROBE) as u64) else { return Ok(()) };
        let Some(index) = memchr::memmem::find(&head[1..], &head[..PROBE]) else { return Ok(()) };
        let Ok(bytes) = self.bytes(at, LARGEST_WINDOW) else { return Ok(()) };
        let period = index + 1;
        require(bytes[period..] != bytes[..bytes.len() - period], at)
    }

    /// At least `least` bytes from `at` on, and as many more as are buffered.
    pub fn at_least(&mut self, at: u64, least: u64) -> Checked<&[u8]> {
        let wanted = Span::new(at, least);
        if at < self.window.start || wanted.end() > self.window.end() {
            self.reaches(wanted.end())?;
            let goes_on = at >= self.window.start && at <= self.window.end() + LARGEST_WINDOW;
            let len = if goes_on { 2 * self.window.len } else { 0 };
            let end = at + len.clamp(SMALLEST_WINDOW, LARGEST_WINDOW).max(least);
            // Ending on a sector boundary lets `stream` pass on whole sectors.
            self.window = Span::between(at, end.next_multiple_of(SECTOR).min(self.len()));
            self.buffer.resize(self.window.len as usize, 0);
            self.file.read(at, &mut self.buffer);
            self.cost += self.window.len;
        }
        Ok(&self.buffer[(at - self.window.start) as usize..])
    }

    /// The caller bounds `len`.
    pub fn bytes(&mut self, at: u64, len: u64) -> Checked<&[u8]> {
        Ok(&self.at_least(at, len)?[..len as usize])
    }

    /// `most` bytes, or fewer where the file ends.
    pub fn up_to(&mut self, at: u64, most: u64) -> &[u8] {
        self.bytes(at, most.min(self.len().saturating_sub(at))).unwrap_or_default()
    }

    pub fn has(&mut self, at: u64, mark: &[u8]) -> bool {
        self.up_to(at, mark.len() as u64) == mark
    }

    pub fn array<const N: usize>(&mut self, at: u64) -> Checked<[u8; N]> {
        self.at_least(at, N as u64)?.first_chunk().copied().ok_or(BadByte(at))
    }

    pub fn byte(&mut self, at: u64) -> Checked<u8> {
        Ok(self.array::<1>(at)?[0])
    }

    /// A big-endian number of `width` bytes.
    pub fn big(&mut self, at: u64, width: u64) -> Checked<u64> {
        Ok(self.bytes(at, width)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    /// A little-endian number of `width` bytes.
    pub fn little(&mut self, at: u64, width: u64) -> Checked<u64> {
        Ok(self.bytes(at, width)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    /// Passes the bytes of `span` to `visit`, a part at a time, each with its offset.
    pub fn stream(
        &mut self,
        span: Span,
        mut visit: impl FnMut(u64, &[u8]) -> Checked<()>,
    ) -> Checked<()> {
        let mut at = span.start;
        while at < span.end() {
            let bytes = self.at_least(at, 1)?;
            let len = (span.end() - at).min(bytes.len() as u64);
            visit(at, &bytes[..len as usize])?;
            at += len;
        }
        Ok(())
    }

    pub fn crc32(&mut self, span: Span) -> Checked<u32> {
        let mut crc = crc32fast::Hasher::new();
        self.stream(span, |_, bytes| {
            crc.update(bytes);
            Ok(())
        })?;
        Ok(crc.finalize())
    }

    /// Where the next `mark` starts, at any distance up to [`LONGEST_SEARCH`] from `origin`.
    pub fn search(&mut self, origin: u64, from: u64, mark: &[u8]) -> Checked<u64> {
        let end = origin.saturating_add(LONGEST_SEARCH);
        let found = self.find(Span::between(from, end), mark);
        self.hit_limit |= found.is_err() && end < self.len();
        found
    }

    /// Where `mark` first starts within `span`.
    pub fn find(&mut self, span: Span, mark: &[u8]) -> Checked<u64> {
        let mut at = span.start;
        while at < span.end() {
            let bytes = self.at_least(at, mark.len() as u64)?;
            if let Some(index) = memchr::memmem::find(bytes, mark) {
                let found = at + index as u64;
                return require(found < span.end(), span.end()).map(|()| found);
            }
            at += (bytes.len() + 1 - mark.len()) as u64;
        }
        Err(BadByte(span.end()))
    }
}
