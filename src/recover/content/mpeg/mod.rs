//! The MPEG streams: transport streams, program streams and MP3.
//!
//! A stream is a row of packets with no stated length, and any part of it looks like a file. So the
//! signatures in [`super::file_type`] match only what recorders write first, and the end is where
//! the packets stop following one another.

pub mod audio;
pub mod program;
pub mod transport;

use super::file_type::FileType;
use super::reader::FileReader;
use super::verdict::{Coverage, Verdict};
use crate::device::Span;
use crate::recover::destroyed::SECTOR;

/// The clocks of both video streams count 90,000 to the second, in 33 bits.
const SECOND: u64 = 90_000;
/// The standard allows less than a second between two readings. A time-lapse has more.
const LONGEST_STEP: u64 = 10 * SECOND;
/// How much of a recording may be missing, if what follows is to count as the same recording.
const LONGEST_GAP: u64 = 600 * SECOND;
/// The smallest cluster on most cards.
const USUAL_CLUSTER: u64 = 32 << 10;

/// How far the clock went on. A step back gives a very large number.
fn elapsed(from: u64, to: u64) -> u64 {
    to.wrapping_sub(from) % (1 << 33)
}

/// The type of stream that has a packet at the start of `head`, which may be in mid-file.
#[inline]
pub fn stream_type(head: &[u8]) -> Option<FileType> {
    match head {
        [0, 0, 1, program::PACK, ..] => Some(FileType::Program),
        _ if transport::stride(head).is_some() => Some(FileType::Transport),
        [0xFF, ..] if audio::starts_frame(head) => Some(FileType::Mp3),
        _ => None,
    }
}

/// The verdict on a stream whose last packet is `last`. `looks_closed` says that a recorder could
/// have stopped there. Where a cluster ends too, it is as likely that the rest lies elsewhere.
fn ended(reader: &mut FileReader, last: Span, looks_closed: bool) -> Verdict {
    let (len, coverage) = (last.end().min(reader.len()), Coverage::Framing);
    if reader.is_sized && len == reader.len() {
        // It plays, but it may be the start of a longer recording that was written over it.
        if !looks_closed || len < last.end() {
            reader.suspect(last.start.min(len - 1));
        }
        return Verdict::Whole { len, coverage };
    }
    let mut sectors = ((last.start + 1).next_multiple_of(SECTOR)..len).step_by(SECTOR as usize);
    if let Some(len) = sectors.find(|&at| FileType::of(reader.up_to(at, SECTOR)).is_some()) {
        return Verdict::Unfinished { len };
    }
    let is_closed = looks_closed && len % USUAL_CLUSTER != 0 || reader.is_padded_after(last);
    if is_closed && len == last.end() {
        Verdict::Whole { len, coverage }
    } else {
        Verdict::Unfinished { len }
    }
}
