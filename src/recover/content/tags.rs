//! The tags that taggers put before and after a sound file of any type: ID3, APE and Lyrics3.

use super::jpeg;
use super::reader::{Checked, FileReader};
use crate::device::Span;

/// The length of the ID3v2 tag that starts `head`. Its size has seven bits to a byte.
pub fn id3_length(head: &[u8]) -> Option<u64> {
    let &[b'I', b'D', b'3', version @ 2..=4, 0, flags, ref size @ ..] = head.get(..10)? else {
        return None;
    };
    let footer = if version == 4 && flags & 0x10 != 0 { 10 } else { 0 };
    let len = size.iter().fold(0, |sum, &byte| sum << 7 | u64::from(byte));
    size.is_ascii().then_some(10 + len + footer)
}

/// Where the ID3v2 tags at `at` end.
pub fn skip_leading(reader: &mut FileReader, mut at: u64) -> Checked<u64> {
    while let Some(len) = id3_length(reader.up_to(at, 10)) {
        reader.reaches(at + len)?;
        reader.vouch_at(at);
        check_cover(reader, Span::new(at, len));
        at += len;
    }
    Ok(at)
}

/// Vouches for the picture in a tag, if it is a JPEG that decodes.
pub fn check_cover(reader: &mut FileReader, tag: Span) {
    let Ok(start) = reader.find(tag, b"\xFF\xD8\xFF") else { return };
    jpeg::check_extra(reader, Span::between(start, tag.end()));
}

/// Where the tags that follow the sound at `at` end.
pub fn skip_trailing(reader: &mut FileReader, mut at: u64) -> u64 {
    while let Some(len) = trailing_length(reader, at).filter(|len| at + len <= reader.len()) {
        reader.vouch_at(at);
        at += len;
    }
    at
}

fn trailing_length(reader: &mut FileReader, at: u64) -> Option<u64> {
    const LONGEST_LYRICS: u64 = 64 << 10;
    if reader.has(at, b"TAG+") && reader.has(at + 227, b"TAG") {
        Some(227)
    } else if reader.has(at, b"TAG") {
        Some(128)
    } else if reader.has(at, b"APETAGEX") {
        // The size leaves out the header. With no header and no items, this is the footer.
        let is_header = reader.byte(at + 23).ok()? & 0x20 != 0;
        Some(32 + if is_header { reader.little(at + 12, 4).ok()? } else { 0 })
    } else if reader.has(at, b"LYRICSBEGIN") {
        let rest = Span::new(at, LONGEST_LYRICS);
        let end = reader.find(rest, b"LYRICS200").or_else(|_| reader.find(rest, b"LYRICSEND"));
        Some(end.ok()? + 9 - at)
    } else {
        // Only a tag with a footer may come last. Any other starts the next file.
        let has_footer = reader.byte(at + 5).ok()? & 0x10 != 0;
        id3_length(reader.up_to(at, 10)).filter(|_| has_footer)
    }
}
