//! Matroska and WebM: nested elements, each with an id and a size. The frames are in groups.
//!
//! A live recorder leaves the sizes of the whole and of the groups unknown. Each then ends before
//! the first element that cannot be a part of it.

use jiff::civil::{DateTime, date};

use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, Verdict};
use crate::device::Span;

const HEADER: u64 = 0x1A45_DFA3;
const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_A966;
/// The standard calls it a cluster.
const GROUP: u64 = 0x1F43_B675;
const DATE: u64 = 0x4461;
const CRC: u64 = 0xBF;
const VOID: u64 = 0xEC;
const SIMPLE_BLOCK: u64 = 0xA3;
/// Also the seek table, the tracks, the index, attachments, chapters and tags.
const IN_SEGMENT: [u64; 10] = [
    GROUP,
    INFO,
    VOID,
    CRC,
    0x114D_9B74,
    0x1654_AE6B,
    0x1C53_BB6B,
    0x1941_A469,
    0x1043_A770,
    0x1254_C367,
];
/// Also its time, two positions, silent tracks, and two other kinds of block.
const IN_GROUP: [u64; 9] = [SIMPLE_BLOCK, VOID, CRC, 0xE7, 0xA7, 0xAB, 0x5854, 0xA0, 0xAF];

#[derive(Clone, Copy)]
struct Element {
    id: u64,
    start: u64,
    body: u64,
    /// `None` if its size is unknown.
    end: Option<u64>,
}

impl Element {
    fn at(reader: &mut FileReader, start: u64) -> Checked<Self> {
        // The first set bit of a number tells how many bytes it has.
        let mut number = |at: u64, widest: u64| {
            let width = u64::from(reader.byte(at)?.leading_zeros()) + 1;
            require(width <= widest, at + 1)?;
            Ok((reader.big(at, width)?, width))
        };
        let (id, id_width) = number(start, 4)?;
        let (size, width) = number(start + id_width, 8)?;
        let (body, unknown) = (start + id_width + width, (1 << (7 * width)) - 1);
        let end = Some(size & unknown).filter(|&size| size != unknown).map(|size| body + size);
        Ok(Self { id, start, body, end })
    }

    /// Its end, which must be known and no later than `limit`.
    fn end_within(self, limit: Option<u64>) -> Checked<u64> {
        self.end.filter(|&end| limit.is_none_or(|limit| end <= limit)).ok_or(BadByte(self.body))
    }

    fn vouch(self, reader: &mut FileReader) {
        reader.vouch(Span::between(self.start, self.body));
        reader.good = self.start;
    }
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let mut start = 0;
    loop {
        let header = Element::at(reader, start)?;
        let mut at = header.end_within(Some(start + 1024))?;
        if reader.find(Span::between(header.body, at), b"webm").is_ok() {
            reader.extension = "webm";
        }
        if let Ok(void @ Element { id: VOID, .. }) = Element::at(reader, at) {
            at = void.end_within(None)?;
        }
        let mut segment = Element::at(reader, at)?;
        require(segment.id == SEGMENT, segment.body)?;
        segment.end = segment.end.filter(|&end| end > segment.body);
        let len = match walk_segment(reader, segment) {
            Ok(len) => len,
            Err(_) if segment.end.is_none() && !reader.is_sized && reader.good > segment.body => {
                return Ok(Verdict::Unfinished { len: reader.good });
            }
            Err(fault) => return Err(fault),
        };
        if !reader.could_go_on(len) || reader.big(len, 4).ok() != Some(HEADER) {
            return Ok(Verdict::Whole { len, coverage: Coverage::Framing });
        }
        start = len;
    }
}

fn walk_segment(reader: &mut FileReader, segment: Element) -> Checked<u64> {
    let (mut at, mut last) = (segment.body, VOID);
    while segment.end.is_none_or(|end| at < end) {
        let child = match Element::at(reader, at) {
            Ok(child) if IN_SEGMENT.contains(&child.id) => child,
            // A later version of the standard may add to these.
            Ok(child) if segment.end.is_some() && child.id >> 28 == 1 => child,
            other => {
                let fault = other.map_or_else(|fault| fault, |child| BadByte(child.body));
                let is_end =
                    segment.end.is_none() && last != VOID && could_end_at(reader, at, last);
                return if is_end { Ok(at) } else { Err(fault) };
            }
        };
        child.vouch(reader);
        at = match child.id {
            GROUP => walk_group(reader, child, segment.end)?,
            _ => child.end_within(segment.end)?,
        };
        reader.reaches(at)?;
        if child.id != VOID {
            check_crc(reader, Span::between(child.body, at), child.id == GROUP)?;
            last = child.id;
        }
        if child.id == INFO {
            reader.date = recording_date(reader, Span::between(child.body, at));
        }
    }
    Ok(at)
}

/// Whether a file of unknown size could end at `at`, after an element with the id `last`. Nothing
/// checks the last frame, so the sector must be padded after it.
fn could_end_at(reader: &mut FileReader, at: u64, last: u64) -> bool {
    if at == reader.len() || reader.big(at, 4).ok() == Some(HEADER) {
        return true;
    }
    !reader.is_sized && (last != GROUP || reader.is_padded_after(Span::between(reader.good, at)))
}

fn walk_group(reader: &mut FileReader, group: Element, limit: Option<u64>) -> Checked<u64> {
    let limit = if group.end.is_some() { Some(group.end_within(limit)?) } else { limit };
    let mut at = group.body;
    while limit.is_none_or(|limit| at < limit) {
        let child = match Element::at(reader, at) {
            Ok(child) if IN_GROUP.contains(&child.id) => child,
            _ if group.end.is_none() => break,
            other => return Err(BadByte(other?.body)),
        };
        at = child.end_within(limit)?;
        // A block starts with the number of its track, which has one or two bytes.
        require(child.id != SIMPLE_BLOCK || reader.byte(child.body)? >= 0x40, child.body + 1)?;
        child.vouch(reader);
    }
    Ok(at)
}

/// Checks `body` if it starts with a CRC. Tag editors leave old ones behind, so a wrong one is a
/// fault only in a group of frames.
fn check_crc(reader: &mut FileReader, body: Span, is_group: bool) -> Checked<()> {
    if body.len < 6 || !reader.has(body.start, &[CRC as u8, 0x84]) {
        return Ok(());
    }
    let stated = reader.little(body.start + 2, 4)?;
    if u64::from(reader.crc32(Span::between(body.start + 6, body.end()))?) == stated {
        reader.vouch(body);
    } else if is_group {
        reader.good = body.start;
        return Err(BadByte(body.end()));
    }
    Ok(())
}

fn recording_date(reader: &mut FileReader, info: Span) -> Option<DateTime> {
    let mut child = Element::at(reader, info.start).ok()?;
    while child.id != DATE {
        child = Element::at(reader, child.end.filter(|&end| end < info.end())?).ok()?;
    }
    let nanoseconds = reader.big(child.body, 8).ok().filter(|&it| it > 0)?.cast_signed();
    let since = jiff::SignedDuration::from_secs(nanoseconds / 1_000_000_000);
    date(2001, 1, 1).at(0, 0, 0, 0).checked_add(since).ok()
}
