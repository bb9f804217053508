//! JPEG: marker segments, and scans whose codes are counted against the picture's blocks.
//!
//! Decoders forgive damage and do not say where it starts, so this walks the entropy-coded data
//! itself. Section numbers are those of ITU-T T.81.

mod bits;
mod huffman;
pub mod marker;
mod scan;

use huffman::HuffmanTable;
use marker::{END, EXIF, HUFFMAN_TABLES, MULTI_PICTURE, RESTART_INTERVAL, SCAN, marker_at};
use scan::{Frame, JpegScan};

use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, FileType, Verdict, exif, iso};
use crate::device::Span;
use crate::recover::destroyed::SECTOR;

/// Encoders write about ten scans. Each costs a pass over all blocks, however short it is.
const MOST_SCANS: u32 = 100;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let mut main = Picture::default();
    let (mut len, mut coverage) = main.walk(reader, 0)?;
    // Cameras append a preview, and phones a depth map. An editor may keep the index and drop them.
    for offset in main.appended {
        if offset >= len && reader.has(offset, b"\xFF\xD8\xFF") {
            let (end, other) = picture(reader, offset)?;
            (len, coverage) = (end, coverage.min(other));
        }
    }
    // A motion photo ends with a video. One that starts on a sector is the next file.
    if len % SECTOR != 0 && FileType::of(reader.up_to(len, SECTOR)) == Some(FileType::Iso) {
        (len, coverage) = (iso::embedded(reader, len), coverage.min(Coverage::Framing));
    }
    Ok(Verdict::Whole { len, coverage })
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
}

impl Picture {
    fn walk(&mut self, reader: &mut FileReader, start: u64) -> Checked<(u64, Coverage)> {
        let mut at = start + 2;
        loop {
            let (marker, after) = marker_at(reader, at)?;
            if marker == END {
                require(self.frame.as_ref().is_some_and(Frame::is_covered), after)?;
                reader.good = after;
                return Ok((
                    after,
                    if self.is_inexact { Coverage::Outline } else { Coverage::Decoding },
                ));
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
