//! RIFF (WAV, AVI, WebP): nested chunks that fill the length in the header.

use super::blank::reject_blank_sectors;
use super::date::parse_date;
use super::file_type::signature_of;
use super::reader::{BadByte, Checked, FileReader, require};
use super::recording;
use super::verdict::{Coverage, Verdict};
use crate::device::Span;

/// AVI nests lists three deep.
const DEEPEST: u32 = 8;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    reader.extension = signature_of(&reader.array::<12>(0)?).ok_or(BadByte(12))?;
    if let Some(len) = recording::end_of_open_riff(reader) {
        return Ok(Verdict::Unfinished { len });
    }
    // A program that writes to a pipe cannot go back to fill in the length.
    if recording::is_placeholder(reader.little(4, 4)?) {
        return Ok(Verdict::Unknown);
    }
    let mut len = chunk(reader, Span::between(0, u64::MAX), 0)?;
    // An AVI of more than 1 GiB goes on in further forms.
    while reader.has(len, b"RIFF") && reader.has(len + 8, b"AVIX") {
        len = chunk(reader, Span::between(len, u64::MAX), 0)?;
    }
    reader.reaches(len)?;
    let coverage = if reader.extension == "avi" { Coverage::Framing } else { Coverage::Outline };
    Ok(Verdict::Whole { len, coverage })
}

/// Checks the chunk at the start of `room`, and returns where it ends, without its padding.
fn chunk(reader: &mut FileReader, room: Span, depth: u32) -> Checked<u64> {
    let name = reader.array::<4>(room.start)?;
    let body = Span::new(room.start + 8, reader.little(room.start + 4, 4)?);
    let is_name = name.iter().all(|byte| (b' '..=b'~').contains(byte));
    require(is_name && body.end() <= room.end() && depth < DEEPEST, body.start)?;
    reader.good = body.start;
    match &name {
        b"RIFF" | b"LIST" => {
            let mut at = body.start + 4;
            while at + 8 <= body.end() {
                at = chunk(reader, Span::between(at, body.end()), depth + 1)?.next_multiple_of(2);
            }
        }
        // Broadcast WAV, which field recorders write.
        b"bext" => reader.date = parse_date(reader.up_to(body.start + 320, 18)),
        // Lossy WebP is arithmetically coded, and never has a blank sector.
        b"VP8 " => reader.stream(body, reject_blank_sectors)?,
        _ => {}
    }
    Ok(body.end())
}
