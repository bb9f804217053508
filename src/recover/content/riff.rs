//! RIFF (WAV, AVI, WebP): nested chunks that fill the length in the header.

use super::date::parse_date;
use super::file_type::signature_of;
use super::jpeg;
use super::reader::{BadByte, Checked, FileReader, require};
use super::recording;
use super::verdict::{Coverage, Verdict};
use crate::device::Span;

/// AVI nests lists three deep.
const DEEPEST: u32 = 8;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    reader.extension = signature_of(&reader.array::<12>(0)?).ok_or(BadByte(12))?;
    if let Some(len) = length_of_rf64(reader) {
        reader.reaches(len)?;
        return Ok(Verdict::Whole { len, coverage: Coverage::Outline });
    }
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

/// RF64 is WAV for more than 4 GiB. Its first chunk has the length, or 0 until the file is closed.
fn length_of_rf64(reader: &mut FileReader) -> Option<u64> {
    if !reader.has(0, b"RF64") || !reader.has(12, b"ds64") {
        return None;
    }
    let len = reader.little(20, 8).ok().filter(|len| (28..1 << 48).contains(len))?;
    reader.good = 28;
    if let Ok(chunk) = reader.find(Span::new(0, 512), b"bext") {
        reader.date = date_of_broadcast_wav(reader, chunk + 8);
    }
    Some(8 + len)
}

/// Field recorders write a `bext` chunk.
fn date_of_broadcast_wav(reader: &mut FileReader, body: u64) -> Option<jiff::civil::DateTime> {
    parse_date(reader.up_to(body + 320, 18))
}

/// Checks the chunk at the start of `room`, and returns where it ends, without its padding.
fn chunk(reader: &mut FileReader, room: Span, depth: u32) -> Checked<u64> {
    let name = reader.array::<4>(room.start)?;
    let body = Span::new(room.start + 8, reader.little(room.start + 4, 4)?);
    let is_name = name.iter().all(|byte| (b' '..=b'~').contains(byte));
    require(is_name && body.end() <= room.end() && depth < DEEPEST, body.start)?;
    reader.good = body.start;
    reader.vouch_at(room.start + 4);
    match &name {
        b"RIFF" | b"LIST" => {
            let mut at = body.start + 4;
            while at + 8 <= body.end() {
                at = chunk(reader, Span::between(at, body.end()), depth + 1)?.next_multiple_of(2);
            }
        }
        b"bext" => reader.date = date_of_broadcast_wav(reader, body.start),
        [_, _, b'd', b'c' | b'b'] if reader.has(body.start, jpeg::SIGNATURE) => {
            jpeg::check_embedded(reader, body);
        }
        // Each entry of the index starts with the name of a chunk, such as `00dc`.
        b"idx1" => {
            for entry in body.chunks(16) {
                if let [b'0', b'0'..=b'9', b'a'..=b'z', b'a'..=b'z'] = reader.array(entry.start)? {
                    reader.vouch_at(entry.start);
                }
            }
        }
        _ => {}
    }
    Ok(body.end())
}
