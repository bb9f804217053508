//! Signs that a recording has ended, and that what follows was on the card before.

use crate::device::Span;
use crate::recover::content::reader::FileReader;
use crate::recover::content::{FileType, is_blank};
use crate::recover::destroyed::SECTOR;

/// The first sector that starts within `span` and passes `test`.
pub fn find_sector(reader: &mut FileReader, span: Span, test: fn(&[u8]) -> bool) -> Option<u64> {
    let starts = span.start.next_multiple_of(SECTOR)..span.end().min(reader.len());
    starts.step_by(SECTOR as usize).find(|&start| test(reader.up_to(start, SECTOR)))
}

/// Whether every second byte is the high byte of a small sample.
pub fn is_quiet_sound(head: &[u8]) -> bool {
    let is_small = |byte: &u8| matches!(byte, 0 | 1 | 0xFE | 0xFF);
    head.len() >= 24 && [head, &head[1..]].iter().any(|bytes| bytes.iter().step_by(2).all(is_small))
}

/// The quiet samples -40 and -32 look like the start of a JPEG.
pub fn is_file_start(sector: &[u8]) -> bool {
    FileType::of(sector).is_some() && !is_quiet_sound(&sector[..sector.len().min(32)])
}

/// Where a recording ends that was cut somewhere in `doubtful`. It is better to keep some old data
/// than to lose the last picture, so only blank space or another file ends it earlier.
pub fn end_within(reader: &mut FileReader, doubtful: Span) -> u64 {
    let end = doubtful.end().next_multiple_of(SECTOR).min(reader.len());
    let other = find_sector(reader, Span::between(doubtful.start, end), is_file_start);
    let mut end = other.unwrap_or(end);
    while let Some(last) = end.checked_sub(1).map(|byte| byte / SECTOR * SECTOR)
        && last >= doubtful.start
        && is_blank(reader.up_to(last, end - last))
    {
        end = last;
    }
    end
}

/// Where data with no known marks ends, that goes on at `from`: at blank space or the next file.
pub fn end_of_unknown_data(reader: &mut FileReader, from: u64) -> u64 {
    let rest = Span::between(from, reader.len());
    let ends_it = |sector: &[u8]| is_blank(sector) || is_file_start(sector);
    find_sector(reader, rest, ends_it).unwrap_or(reader.len())
}

/// Whether `span` starts with compressed data. A sector of that has about 221 different bytes.
/// One of 16-bit sound has fewer than 200, unless it is noise at full volume.
pub fn looks_compressed(reader: &mut FileReader, span: Span) -> bool {
    let mut is_seen = [false; 256];
    for &byte in reader.up_to(span.start, span.len.min(SECTOR)) {
        is_seen[usize::from(byte)] = true;
    }
    is_seen.iter().filter(|&&is_seen| is_seen).count() > 204
}
