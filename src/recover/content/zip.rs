//! ZIP and the formats made of it: members with their CRCs, then a directory that points at them.
//!
//! The `zip` crate starts from the end of an archive, and here the end is not known.

use super::inflate::{Wrapping, inflate};
use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, Verdict};
use crate::device::Span;
use crate::model::Time;

const MEMBER: &[u8] = b"PK\x03\x04";
const DESCRIPTOR: &[u8] = b"PK\x07\x08";
const DIRECTORY_ENTRY: &[u8] = b"PK\x01\x02";
const END64: &[u8] = b"PK\x06\x06";
const END64_LOCATOR: &[u8] = b"PK\x06\x07";
const END: &[u8] = b"PK\x05\x06";

const ENCRYPTED: u64 = 1;
const SIZES_FOLLOW: u64 = 8;
const STORED: u64 = 0;
const DEFLATED: u64 = 8;
/// In a 32-bit field: the value is in the Zip64 extra field.
const WIDE: u64 = 0xFFFF_FFFF;
/// Android's signing block lies before the directory, and is a few KiB.
const LONGEST_GAP: u64 = 64 << 10;

/// The start of a member's name, the start of its content, and the extension that they imply.
const FLAVOURS: [(&str, &str, &str); 8] = [
    ("word/", "", "docx"),
    ("xl/", "", "xlsx"),
    ("ppt/", "", "pptx"),
    ("AndroidManifest.xml", "", "apk"),
    ("mimetype", "application/vnd.oasis.opendocument.text", "odt"),
    ("mimetype", "application/vnd.oasis.opendocument.spreadsheet", "ods"),
    ("mimetype", "application/vnd.oasis.opendocument.presentation", "odp"),
    ("mimetype", "application/epub+zip", "epub"),
];

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let (clock, date) = (reader.little(10, 2)? as u16, reader.little(12, 2)? as u16);
    // Office programs write 1980 for every member.
    if date >> 9 > 0 {
        let time = Time::from_clock_word(1980 + (date >> 9), date >> 5 & 15, date & 31, clock);
        reader.date = time.map(Time::civil);
    }
    let (mut at, mut members, mut coverage) = (0, Vec::new(), Coverage::Checksums);
    while reader.has(at, MEMBER) {
        members.push(at);
        reader.vouch_at(at);
        let (end, member_coverage) = member(reader, at)?;
        (at, coverage) = (end, coverage.min(member_coverage));
        // Without a checksum, only the next header shows that the member was not cut off.
        if member_coverage == Coverage::Checksums || reader.has(at, MEMBER) {
            reader.good = at;
        }
    }
    if !reader.has(at, DIRECTORY_ENTRY) {
        // The longest descriptor has 24 bytes, and a file may be cut off within it.
        let fault = if at + 24 > reader.len() { reader.len() } else { at + 4 };
        at =
            reader.find(Span::new(at, LONGEST_GAP), DIRECTORY_ENTRY).map_err(|_| BadByte(fault))?;
        coverage = coverage.min(Coverage::Framing);
    }
    Ok(Verdict::Whole { len: directory(reader, at, &members)?, coverage })
}

/// Checks the member at `at`, and returns where it ends.
fn member(reader: &mut FileReader, at: u64) -> Checked<(u64, Coverage)> {
    let (flags, method) = (reader.little(at + 6, 2)?, reader.little(at + 8, 2)?);
    let name = Span::new(at + 30, reader.little(at + 26, 2)?);
    let extra = Span::new(name.end(), reader.little(at + 28, 2)?);
    let start = extra.end();
    for (prefix, content, extension) in FLAVOURS {
        if reader.has(name.start, prefix.as_bytes()) && reader.has(start, content.as_bytes()) {
            reader.extension = extension;
        }
    }
    let stated = match reader.little(at + 18, 4)? {
        WIDE => wide_size(reader, extra)?,
        size => size,
    };
    let is_plain = flags & ENCRYPTED == 0;
    let (end, crc) = if is_plain && method == DEFLATED {
        let (end, crc) = inflate(reader, start, Wrapping::Raw)?;
        (end, Some(crc))
    } else {
        let is_stated = flags & SIZES_FOLLOW == 0 || stated > 0;
        let end = if is_stated { start.saturating_add(stated) } else { find_end(reader, start)? };
        reader.reaches(end)?;
        // Half an archive may state gigabytes, which are not worth reading if nothing follows them.
        require(end - start <= LONGEST_GAP || has_header_near(reader, end), end)?;
        let is_stored = is_plain && method == STORED;
        (end, if is_stored { Some(reader.crc32(Span::between(start, end))?) } else { None })
    };
    let (crc_at, next) =
        if flags & SIZES_FOLLOW == 0 { (at + 14, end) } else { descriptor(reader, end)? };
    let Some(crc) = crc else { return Ok((next, Coverage::Bounds)) };
    require(reader.little(crc_at, 4)? == u64::from(crc), end)?;
    reader.vouch(Span::between(at, next));
    Ok((next, Coverage::Checksums))
}

/// Whether a member or the directory starts soon after `at`, or the file ends there.
fn has_header_near(reader: &mut FileReader, at: u64) -> bool {
    let near = Span::new(at, LONGEST_GAP);
    near.end() > reader.len()
        || reader.find(near, MEMBER).is_ok()
        || reader.find(near, DIRECTORY_ENTRY).is_ok()
}

/// The packed size in the Zip64 field among `extra`.
fn wide_size(reader: &mut FileReader, extra: Span) -> Checked<u64> {
    let mut at = extra.start;
    while at < extra.end() {
        if reader.little(at, 2)? == 1 {
            return reader.little(at + 12, 8);
        }
        at += 4 + reader.little(at + 2, 2)?;
    }
    Err(BadByte(extra.end()))
}

/// Data of unstated length ends at the first descriptor that states its distance from `start`.
fn find_end(reader: &mut FileReader, start: u64) -> Checked<u64> {
    let mut at = start;
    loop {
        at = reader.search(start, at, DESCRIPTOR)?;
        if reader.little(at + 8, 4)? == (at - start) & WIDE {
            return Ok(at);
        }
        at += 1;
    }
}

/// Where the descriptor at `at` has its CRC, and where it ends. Its mark is optional, and nothing
/// says whether its two sizes have four bytes or eight.
fn descriptor(reader: &mut FileReader, at: u64) -> Checked<(u64, u64)> {
    let crc_at = if reader.has(at, DESCRIPTOR) { at + 4 } else { at };
    let is_followed =
        |reader: &mut FileReader, end| reader.has(end, MEMBER) || reader.has(end, DIRECTORY_ENTRY);
    let is_wide = !is_followed(reader, crc_at + 12) && is_followed(reader, crc_at + 20);
    Ok((crc_at, crc_at + if is_wide { 20 } else { 12 }))
}

/// Returns where the archive ends. An entry that points at no member shows that the walk did not
/// start at the archive's first byte.
fn directory(reader: &mut FileReader, mut at: u64, members: &[u64]) -> Checked<u64> {
    while reader.has(at, DIRECTORY_ENTRY) {
        reader.vouch_at(at);
        let member = reader.little(at + 42, 4)?;
        require(member == WIDE || members.binary_search(&member).is_ok(), at + 46)?;
        let (name, extra) = (reader.little(at + 28, 2)?, reader.little(at + 30, 2)?);
        at += 46 + name + extra + reader.little(at + 32, 2)?;
    }
    if reader.has(at, END64) {
        at += 12 + reader.little(at + 4, 4)?;
    }
    if reader.has(at, END64_LOCATOR) {
        at += 20;
    }
    require(reader.has(at, END), at + 4)?;
    reader.vouch(Span::new(at, 22));
    let end = at + 22 + reader.little(at + 20, 2)?;
    reader.reaches(end).map(|()| end)
}
