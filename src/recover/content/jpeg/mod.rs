//! JPEG: marker segments, and scans whose codes are counted against the picture's blocks.
//!
//! Decoders forgive damage and do not say where it starts, so this walks the entropy-coded data
//! itself. Section numbers are those of ITU-T T.81.

mod bits;
mod huffman;
pub mod marker;
mod scan;
mod trailer;

use huffman::HuffmanTable;
use marker::{
    END, EXIF, FIRST_RESTART, HUFFMAN_TABLES, LAST_RESTART, MULTI_PICTURE, RESTART_INTERVAL, SCAN,
    marker_at, skip_spare_bytes,
};
use scan::{Frame, JpegScan};
pub use trailer::is_rest_of_older_picture;

use super::blank::reject_blank_sectors;
use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, Verdict, exif};
use crate::device::Span;
use crate::recover::destroyed::SECTOR;

pub const SIGNATURE: &[u8] = b"\xFF\xD8\xFF";

/// Encoders write about ten scans. Each costs a pass over all blocks, however short it is.
const MOST_SCANS: u32 = 100;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let mut main = Picture::default();
    let (mut len, mut coverage) = main.walk(reader, 0)?;
    // Editors spoil thumbnails, so a bad one is no fault. But its cluster may have been
    // overwritten, so the picture alone does not confirm the file then.
    if main.thumbnail.is_some_and(|thumbnail| !check_extra(reader, thumbnail)) {
        coverage = coverage.min(Coverage::Framing);
    }
    // Cameras append a preview, and phones a depth map. An editor may keep the index and drop them.
    for offset in main.appended {
        if offset >= len && reader.has(offset, SIGNATURE) {
            let (end, other) = picture(reader, offset)?;
            (len, coverage) = (end, coverage.min(other));
        } else if offset >= len {
            reader.suspect(offset);
        }
    }
    let (len, has_video) = trailer::walk(reader, len)?;
    if has_video {
        coverage = coverage.min(Coverage::Framing);
    }
    Ok(Verdict::Whole { len, coverage })
}

/// Checks a picture that is only a part of its file: a frame of a video, or a figure in a PDF.
/// Such a file opens even if the picture is bad.
pub fn check_embedded(reader: &mut FileReader, span: Span) {
    if reader.has_broken_picture {
        return;
    }
    match reader.nested(span, |inner| picture(inner, 0)) {
        Ok(_) => {}
        Err(BadByte(at)) if at < span.end().min(reader.len()) => reader.has_broken_picture = true,
        // Some cameras leave out the end mark, or cut a frame that does not fit their buffer.
        Err(_) => reader.suspect(span.start),
    }
}

/// Whether a thumbnail or a cover decodes. If it does not, that is no fault of its file.
pub fn check_extra(reader: &mut FileReader, span: Span) -> bool {
    let before = (reader.suspect_at, reader.hit_limit);
    let decodes =
        reader.has(span.start, SIGNATURE) && reader.nested(span, |inner| picture(inner, 0)).is_ok();
    (reader.suspect_at, reader.hit_limit) = before;
    decodes
}

/// Walks a picture within another file, and returns where it ends.
pub fn picture(reader: &mut FileReader, start: u64) -> Checked<(u64, Coverage)> {
    let date = reader.date;
    let outcome = Picture::default().walk(reader, start);
    reader.date = date.or(reader.date);
    outcome
}

#[derive(Default)]
struct Picture {
    frame: Option<Frame>,
    /// Four for DC coefficients, then four for AC.
    tables: [Option<Box<HuffmanTable>>; 8],
    restart_interval: u64,
    scans: u32,
    /// Some scan could not be counted, or had extra bytes.
    is_inexact: bool,
    /// Where the pictures after this one start.
    appended: Vec<u64>,
    thumbnail: Option<Span>,
}

impl Picture {
    fn walk(&mut self, reader: &mut FileReader, start: u64) -> Checked<(u64, Coverage)> {
        let mut at = start + 2;
        loop {
            // Some Samsung phones leave out the end mark before their trailer.
            if self.scans > 0 && trailer::samsung_data(reader, at).is_some() {
                return self.end(reader, at);
            }
            let (next, _) = skip_spare_bytes(reader, at)?;
            // What was skipped may be the end of a foreign cluster, where a table should be.
            if next / SECTOR != at / SECTOR {
                reader.suspect(at);
            }
            let (marker, after) = marker_at(reader, next)?;
            // A table that ends in an erased sector seems to be followed by fill bytes.
            if after - next > 2 {
                let start = next / SECTOR * SECTOR;
                reject_blank_sectors(start, reader.bytes(start, after - start)?)?;
            }
            reader.vouch(Span::between(next, after));
            if marker == END {
                return self.end(reader, after);
            }
            if (FIRST_RESTART..=LAST_RESTART).contains(&marker) {
                at = after;
                continue;
            }
            let len = reader.big(after, 2)?;
            require(matches!(marker, 0xC0..=0xCF | SCAN..) && len >= 2, after + 2)?;
            let body = Span::new(after + 2, len - 2);
            at = if marker == SCAN {
                self.scan(reader, body)?
            } else {
                self.segment(reader, marker, body)?;
                body.end()
            };
        }
    }

    fn end(&self, reader: &mut FileReader, at: u64) -> Checked<(u64, Coverage)> {
        require(self.frame.as_ref().is_some_and(Frame::is_covered), at)?;
        reader.good = at;
        Ok((at, if self.is_inexact { Coverage::Outline } else { Coverage::Decoding }))
    }

    fn segment(&mut self, reader: &mut FileReader, marker: u8, body: Span) -> Checked<()> {
        let malformed = BadByte(body.end());
        match marker {
            HUFFMAN_TABLES => {
                let mut rest = reader.bytes(body.start, body.len)?;
                while let Some((&id, table)) = rest.split_first() {
                    require(id & !0x13 == 0, body.end())?;
                    let (table, after) = HuffmanTable::parse(table).ok_or(malformed)?;
                    self.tables[usize::from(id >> 2 | id & 3)] = Some(table);
                    rest = after;
                }
            }
            // C8 is reserved, and CC conditions the arithmetic coder.
            0xC0..=0xC7 | 0xC9..=0xCB | 0xCD..=0xCF => {
                let header = reader.bytes(body.start, body.len)?;
                self.frame = Some(Frame::parse(marker, header).ok_or(malformed)?);
            }
            RESTART_INTERVAL => self.restart_interval = reader.big(body.start, 2)?,
            EXIF if reader.has(body.start, b"Exif\0") => {
                reader.date = exif::exif_date(reader, body.start + 6);
                let thumbnail = exif::thumbnail_span(reader, body.start + 6);
                self.thumbnail = thumbnail.and_then(|span| span.intersection(body));
            }
            MULTI_PICTURE if reader.has(body.start, b"MPF\0") => {
                self.appended = appended_pictures(reader, body.start + 4).unwrap_or_default();
            }
            _ => {}
        }
        Ok(())
    }

    /// Walks the scan after the `header`, and returns where it ends.
    fn scan(&mut self, reader: &mut FileReader, header: Span) -> Checked<u64> {
        let malformed = BadByte(header.end());
        self.scans += 1;
        reader.within_limit(self.scans <= MOST_SCANS, header.end())?;
        let frame = self.frame.as_mut().ok_or(malformed)?;
        let fields = reader.bytes(header.start, header.len)?;
        let scan = JpegScan::parse(fields, frame, &self.tables).ok_or(malformed)?;
        reader.good = header.end();
        let (end, is_exact) = scan.walk(reader, header.end(), self.restart_interval)?;
        self.is_inexact |= !is_exact;
        Ok(end)
    }
}

/// The offsets in the index of the Multi-Picture Format (CIPA DC-007) at `base`.
fn appended_pictures(reader: &mut FileReader, base: u64) -> Checked<Vec<u64>> {
    const ENTRIES: u64 = 0xB002;
    /// The index lies in one segment, which has no room for more.
    const MOST_PICTURES: usize = 4096;
    let header = exif::TiffHeader::at(reader, base);
    let tags = header.first_directory(reader)?;
    let entries = tags.iter().filter(|tag| tag.id == ENTRIES).flat_map(|tag| tag.values.chunks(16));
    let offset = |entry: Span| Ok(base + header.number(reader, entry.start + 8, 4)?);
    entries.skip(1).take(MOST_PICTURES).map(offset).collect()
}
