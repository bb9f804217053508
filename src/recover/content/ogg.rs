//! Ogg (Vorbis, Opus, Theora): pages with a CRC, from each track's first page to its last.

use super::reader::{Checked, FileReader, require};
use super::{Coverage, Verdict, tags};
use crate::device::Span;
use crate::recover::destroyed::SECTOR;

const PAGE_START: &[u8] = b"OggS\0";
const HEADER: u64 = 27;
const FIRST_PAGE: u8 = 2;
const LAST_PAGE: u8 = 4;
/// A film has one for each language.
const MOST_TRACKS: usize = 256;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    // The serial numbers of the tracks that have not ended, each with its next page's number.
    let mut open: Vec<(u64, u64)> = Vec::new();
    let (mut at, mut has_data) = (0, false);
    while reader.has(at, PAGE_START) {
        let flags = reader.byte(at + 5)?;
        let (serial, number) = (reader.little(at + 14, 4)?, reader.little(at + 18, 4)?);
        // A recording of a radio station skips pages, and chains one song to the next.
        let follows_on = open.contains(&(serial, number)) || flags & FIRST_PAGE != 0 && !has_data;
        if !follows_on && !reader.could_go_on(at) {
            break;
        }
        let body = page(reader, at)?;
        if reader.has(body.start, b"\x80theora") {
            reader.extension = "ogv";
        } else if at == 0 && reader.has(body.start, b"OpusHead") {
            reader.extension = "opus";
        }
        if flags & FIRST_PAGE != 0 && has_data {
            open.clear();
        }
        open.retain(|&(other, _)| other != serial);
        if flags & LAST_PAGE == 0 {
            reader.within_limit(open.len() < MOST_TRACKS, at)?;
            open.push((serial, number + 1));
        }
        reader.vouch(Span::between(at, body.end()));
        (at, has_data) = (body.end(), flags & FIRST_PAGE == 0);
        reader.good = at;
    }
    // Some recorders mark no last page. The CRC covers a page's last byte, so if nothing follows
    // in the same sector, the file ends there.
    let len = tags::skip_trailing(reader, at);
    let rest = reader.up_to(at, PAGE_START.len() as u64);
    let is_within_header = rest.first() == PAGE_START.first();
    let stops = if reader.is_sized { len == reader.len() } else { reader.could_go_on(at) };
    require(has_data && (open.is_empty() || stops && !is_within_header), at + HEADER)?;
    let coverage = if len - at < SECTOR { Coverage::Checksums } else { Coverage::Framing };
    Ok(Verdict::Whole { len, coverage })
}

/// Checks the page at `at`, and returns its body.
fn page(reader: &mut FileReader, at: u64) -> Checked<Span> {
    let count = u64::from(reader.byte(at + HEADER - 1)?);
    let len = reader.bytes(at + HEADER, count)?.iter().map(|&len| u64::from(len)).sum();
    let (body, stated) = (Span::new(at + HEADER + count, len), reader.little(at + 22, 4)?);
    // This is the usual CRC-32 with its bits in the other order, and none inverted.
    let bytes = reader.bytes(at, body.end() - at)?;
    let mut mirrored: Vec<u8> = bytes.iter().map(|byte| byte.reverse_bits()).collect();
    mirrored[22..26].fill(0);
    let mut crc = crc32fast::Hasher::new_with_initial(u32::MAX);
    crc.update(&mirrored);
    require(u64::from((!crc.finalize()).reverse_bits()) == stated, body.end())?;
    Ok(body)
}
