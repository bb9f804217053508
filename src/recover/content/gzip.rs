//! gzip: one or more members, each a deflate stream between a header and a CRC.

use super::date::date_since_1970;
use super::inflate::{Wrapping, inflate};
use super::reader::{Checked, FileReader, require};
use super::{Coverage, Verdict};
use crate::device::Span;

const HAS_HEADER_CRC: u8 = 2;
const HAS_EXTRA: u8 = 4;
const HAS_NAME: u8 = 8;
const HAS_COMMENT: u8 = 16;
const LONGEST_TEXT: u64 = 64 << 10;

/// After the mark come the flags, the time, the level, and the system that wrote it.
#[inline]
pub fn is_start(head: &[u8]) -> bool {
    matches!(head, [0x1F, 0x8B, 8, 0..0x20, _, _, _, _, 0..=9, 0..=19 | 0xFF, ..])
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    reader.date = date_since_1970(reader.little(4, 4)?);
    let mut len = member(reader, 0)?;
    while reader.could_go_on(len) && is_start(reader.up_to(len, 10)) {
        len = member(reader, len)?;
    }
    Ok(Verdict::Whole { len, coverage: Coverage::Checksums })
}

/// Returns where the member at `start` ends.
fn member(reader: &mut FileReader, start: u64) -> Checked<u64> {
    let (flags, mut at) = (reader.byte(start + 3)?, start + 10);
    if flags & HAS_EXTRA != 0 {
        at += 2 + reader.little(at, 2)?;
    }
    for text in [HAS_NAME, HAS_COMMENT] {
        if flags & text != 0 {
            at = reader.find(Span::new(at, LONGEST_TEXT), &[0])? + 1;
        }
    }
    if flags & HAS_HEADER_CRC != 0 {
        at += 2;
    }
    reader.good = at;
    let (end, crc) = inflate(reader, at, Wrapping::Raw)?;
    reader.reaches(end + 8)?;
    require(reader.little(end, 4)? == u64::from(crc), end + 4)?;
    reader.good = end + 8;
    Ok(end + 8)
}
