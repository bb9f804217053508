//! ASF (WMV, WMA): a header, packets that are all of one size, and indexes.
//!
//! Each part is an object that starts with a GUID and its size.

use super::date::date_since_1970;
use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, Verdict};
use crate::device::Span;

pub const SIGNATURE: &[u8] = b"\x30\x26\xB2\x75\x8E\x66\xCF\x11\xA6\xD9\x00\xAA\x00\x62\xCE\x6C";
/// The other GUIDs, by their first four bytes.
const FILE_PROPERTIES: u64 = 0x8CAB_DCA1;
const STREAM_PROPERTIES: u64 = 0xB7DC_0791;
const VIDEO: u64 = 0xBC19_EFC0;
const DATA: u64 = 0x75B2_2636;
const INDEXES: [u64; 4] = [0x3300_0890, 0xD6E2_29D3, 0xFEB1_03F8, 0x3CB7_3FD0];
const OBJECT_HEADER: u64 = 24;
const DATA_HEADER: u64 = 50;
const SECONDS_FROM_1601_TO_1970: u64 = 11_644_473_600;
/// In milliseconds. Packets whose times differ by more are not neighbours.
const LONGEST_STEP: u64 = 60_000;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let (_, header) = object(reader, 0)?;
    let properties = walk_header(reader, header)?;
    let seconds = reader.little(properties + 48, 8)? / 10_000_000;
    reader.date = seconds.checked_sub(SECONDS_FROM_1601_TO_1970).and_then(date_since_1970);
    // While it is recorded or broadcast, the sizes are not filled in.
    let is_live = reader.byte(properties + 88)? & 1 != 0;
    let packet_size = reader.little(properties + 96, 4)?;
    require(reader.little(header.end(), 4)? == DATA && packet_size >= 16, header.end() + 4)?;
    let data = object(reader, header.end()).ok().map(|(_, data)| data);
    let end = data.filter(|data| data.len > DATA_HEADER && !is_live).map(Span::end);

    let (mut at, mut time) = (header.end() + DATA_HEADER, None);
    while end.is_none_or(|end| at + packet_size <= end) {
        let now = send_time(reader.up_to(at, 32));
        let follows_on =
            time.zip(now).is_none_or(|(a, b): (u64, u64)| a.abs_diff(b) <= LONGEST_STEP);
        if end.is_none() && (now.is_none() || !follows_on || at + packet_size > reader.len()) {
            break;
        }
        require(now.is_some(), at + 32)?;
        if !follows_on {
            reader.suspect(at);
        }
        reader.vouch_at(at);
        (reader.good, time) = (at, now);
        at += packet_size;
    }
    let packets_end = end.unwrap_or(at);
    let mut len = packets_end;
    while let Ok((id, index)) = object(reader, len)
        && INDEXES.contains(&id)
    {
        reader.vouch_at(len);
        len = index.end();
    }
    // A broadcast ends with a mark of 12 bytes.
    if end.is_none() && reader.has(len, b"$E") {
        reader.vouch_at(len);
        len += 12;
    }
    reader.reaches(len)?;
    // It plays without its indexes, but they may have been overwritten.
    if end.is_some() && reader.little(properties + 40, 8)? > len {
        reader.suspect(0);
    }
    if end.is_none() && len == packets_end && !(reader.is_sized && len == reader.len()) {
        require(time.is_some(), len)?;
        return Ok(Verdict::Unfinished { len });
    }
    Ok(Verdict::Whole { len, coverage: Coverage::Framing })
}

fn object(reader: &mut FileReader, at: u64) -> Checked<(u64, Span)> {
    let (id, len) = (reader.little(at, 4)?, reader.little(at + 16, 8)?);
    require((OBJECT_HEADER..1 << 48).contains(&len), at + OBJECT_HEADER)?;
    Ok((id, Span::new(at, len)))
}

/// Returns where the file's properties are.
fn walk_header(reader: &mut FileReader, header: Span) -> Checked<u64> {
    let (mut at, mut properties) = (OBJECT_HEADER + 6, None);
    while at + OBJECT_HEADER <= header.end() {
        let (id, child) = object(reader, at)?;
        reader.vouch_at(at);
        if id == FILE_PROPERTIES {
            properties = Some(at);
        } else if id == STREAM_PROPERTIES && reader.little(at + OBJECT_HEADER, 4)? == VIDEO {
            reader.extension = "wmv";
        }
        at = child.end();
    }
    properties.ok_or(BadByte(header.end()))
}

/// When the packet that starts with `head` is to be sent, if it is a packet.
fn send_time(head: &[u8]) -> Option<u64> {
    // The standard allows only one form of error correction data.
    let fields = head.strip_prefix(&[0x82, 0, 0]).unwrap_or(head);
    let &[widths @ 0..0x80, properties, ..] = fields else { return None };
    // The packet's length, a number and the padding's length each have 0, 1, 2 or 4 bytes.
    let skipped: usize = [1, 3, 5].map(|shift| 1 << (widths >> shift & 3) >> 1).iter().sum();
    let time = u32::from_le_bytes(*fields.get(2 + skipped..)?.first_chunk()?);
    (properties & 0xF3 == 0x51).then_some(time.into())
}
