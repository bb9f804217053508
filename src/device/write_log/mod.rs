//! A log of the writes to an image, in the format of Linux's dm-log-writes.
//!
//! Opening it reads only the entries' headers. The data stays in the file, and the image at any
//! [`CrashPoint`] is a device that looks up the last write to each byte.

mod index;
pub mod layout;
mod parse;
mod state;
#[cfg(test)]
mod tests;

use std::fmt;

use super::{Shared, Span};
use crate::error::{Error, Result};
use crate::text;
use index::Index;

/// A moment at which the power fails, and what reached the medium by then.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct CrashPoint {
    /// The last write that was made. The first is 1, so 0 is the image before the log.
    pub write: usize,
    /// An earlier write that was still in the disk's cache, and is lost.
    pub missing: Option<usize>,
    /// The last write is torn: only so many of its sectors were stored.
    pub sectors: Option<u64>,
}

impl From<usize> for CrashPoint {
    fn from(write: usize) -> Self {
        Self { write, missing: None, sectors: None }
    }
}

impl CrashPoint {
    pub fn is_in_order(self) -> bool {
        self == self.write.into()
    }
}

/// "after write 7, without write 5".
impl fmt::Display for CrashPoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.write, self.sectors) {
            (0, _) => write!(out, "before the first write")?,
            (write, None) => write!(out, "after write {write}")?,
            (write, Some(n)) => write!(out, "after {} of write {write}", text::count(n, "sector"))?,
        }
        self.missing.map_or(Ok(()), |missing| write!(out, ", without write {missing}"))
    }
}

/// An entry that carries data or discards it.
#[derive(Debug, Clone)]
pub struct LoggedWrite {
    /// In the image. It is whole sectors, unless the image ends inside the last one.
    pub span: Span,
    pub is_discard: bool,
    /// Force unit access: it went past the disk's cache.
    pub is_fua: bool,
    /// All earlier writes were on the medium before it began.
    pub follows_flush: bool,
    /// The marks between the write before and this one. Safe to print.
    pub marks: Vec<String>,
    /// Its place in [`WriteLog::patches`].
    patch: usize,
    image_len: u64,
}

/// A change to the image's bytes: a write, a discard, or the end that a shorter length cuts off.
struct Patch {
    span: Span,
    /// Where the bytes are in the log; `None` for zeros.
    data: Option<u64>,
}

pub struct WriteLog {
    pub sector_size: u64,
    pub flushes: u64,
    /// Why the log may not hold every write that was made.
    pub warning: Option<String>,
    file: Shared,
    /// The image before the first write.
    base: Shared,
    writes: Vec<LoggedWrite>,
    /// In the order of the log.
    patches: Vec<Patch>,
    index: Index,
    /// Every byte that some write has data for. Merged.
    written: Vec<Span>,
    final_len: u64,
}

impl WriteLog {
    pub fn count(&self) -> usize {
        self.writes.len()
    }

    /// The first has the number 1.
    pub fn write(&self, number: usize) -> &LoggedWrite {
        &self.writes[number - 1]
    }

    pub fn sectors_in(&self, number: usize) -> u64 {
        self.write(number).span.len.div_ceil(self.sector_size)
    }

    /// "sectors 19-20", or "discard of sector 7".
    pub fn place(&self, number: usize) -> String {
        let write = self.write(number);
        let first = write.span.start / self.sector_size;
        let kind = if write.is_discard { "discard of " } else { "" };
        match self.sectors_in(number) {
            1 => format!("{kind}sector {first}"),
            count => format!("{kind}sectors {first}-{}", first + count - 1),
        }
    }

    /// The last mark before a write that says what the program was doing.
    pub fn last_mark(&self, number: usize) -> Option<&str> {
        (1..=number).rev().find_map(|earlier| {
            let mut marks = self.write(earlier).marks.iter().map(String::as_str);
            marks.rfind(|&mark| {
                layout::length_in(mark).is_none()
                    && (mark != layout::MAPPED_MARK || earlier == number)
            })
        })
    }

    /// Refuses a point that the log does not have.
    pub fn require(&self, point: CrashPoint) -> Result<()> {
        let CrashPoint { write, missing, sectors } = point;
        let message = if write > self.count() {
            format!("there is no write {write}; choose from 0 (before the log) to {}", self.count())
        } else if missing.is_some_and(|missing| !(1..write).contains(&missing)) {
            format!("only a write before write {write} can be missing; the first is 1")
        } else if sectors.is_some() && write == 0 {
            "there is no write to tear; the first is 1".into()
        } else if sectors.is_some_and(|sectors| sectors >= self.sectors_in(write)) {
            let sectors = text::count(self.sectors_in(write), "sector");
            format!("write {write} has {sectors}; a torn write has fewer")
        } else {
            return Ok(());
        };
        Err(Error::not_found(message))
    }

    /// The spans outside which the image is the same at both points. `None` if its length
    /// differs, or if the points are too far apart for a list to be of use.
    pub fn spans_between(&self, one: CrashPoint, other: CrashPoint) -> Option<Vec<Span>> {
        const MAX_PATCHES: usize = 256;
        let [(from, len), (to, other_len)] = [one, other].map(|point| self.reach(point.write));
        if len != other_len || from.abs_diff(to) > MAX_PATCHES {
            return None;
        }
        let patches = &self.patches[from.min(to)..from.max(to)];
        let mut spans: Vec<Span> = patches.iter().map(|patch| patch.span).collect();
        if one.missing != other.missing {
            let missing = one.missing.into_iter().chain(other.missing);
            spans.extend(missing.map(|number| self.write(number).span));
        }
        match [one, other].map(|point| self.torn_off(point)) {
            [Some(a), Some(b)] if one.write == other.write => {
                spans.push(Span::between(a.start.min(b.start), a.start.max(b.start)));
            }
            tails => spans.extend(tails.into_iter().flatten()),
        }
        Some(Span::merged(spans))
    }

    /// The part of a torn write that was not stored.
    fn torn_off(&self, point: CrashPoint) -> Option<Span> {
        let stored = point.sectors? * self.sector_size;
        let span = self.write(point.write).span;
        Some(Span::between(span.start + stored, span.end()))
    }

    /// How many patches have been made after a write, and the image's length. A change of length
    /// counts with the write that follows it, or else with the last.
    fn reach(&self, write: usize) -> (usize, u64) {
        match write {
            _ if write == self.count() => (self.patches.len(), self.final_len),
            0 => (0, self.base.len()),
            _ => (self.write(write).patch + 1, self.write(write).image_len),
        }
    }
}
