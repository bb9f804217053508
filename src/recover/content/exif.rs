//! Directories of tags, as TIFF and Exif have them.

use jiff::civil::DateTime;

use super::date::parse_date;
use super::reader::{Checked, FileReader, require};
use crate::device::Span;

const DATE: u64 = 306;
pub const EXIF: u64 = 34665;
/// The tags for its offset and its length.
pub const EMBEDDED_JPEG: (u64, u64) = (513, 514);
const DATE_TAKEN: u64 = 36867;
/// A raw picture has about 60 to a directory.
pub const MOST_TAGS: u64 = 1024;

#[derive(Clone, Copy)]
pub struct Tag {
    pub id: u64,
    /// Bytes in one value.
    width: u64,
    pub values: Span,
}

/// A TIFF header. All offsets count from it.
#[derive(Clone, Copy)]
pub struct TiffHeader {
    base: u64,
    is_big_endian: bool,
}

impl TiffHeader {
    pub fn at(reader: &mut FileReader, base: u64) -> Self {
        Self { base, is_big_endian: reader.has(base, b"MM") }
    }

    pub fn number(self, reader: &mut FileReader, at: u64, width: u64) -> Checked<u64> {
        if self.is_big_endian { reader.big(at, width) } else { reader.little(at, width) }
    }

    pub fn first_directory(self, reader: &mut FileReader) -> Checked<Vec<Tag>> {
        let offset = self.number(reader, self.base + 4, 4)?;
        Ok(self.directory(reader, offset)?.0)
    }

    /// The tags of a directory, and where it keeps the offset of the next.
    pub fn directory(self, reader: &mut FileReader, offset: u64) -> Checked<(Vec<Tag>, u64)> {
        let start = self.base + offset + 2;
        let count = self.number(reader, start - 2, 2)?;
        require(offset >= 8 && count <= MOST_TAGS, start)?;
        let mut tags = Vec::new();
        for at in (0..count).map(|index| start + 12 * index) {
            let width = match self.number(reader, at + 2, 2)? {
                // 129 is UTF-8 text, since Exif 3.0.
                1 | 2 | 6 | 7 | 129 => 1,
                3 | 8 => 2,
                4 | 9 | 11 | 13 => 4,
                5 | 10 | 12 | 16..=18 => 8,
                // Readers skip a field of a type that they do not know.
                _ => continue,
            };
            let len = width * self.number(reader, at + 4, 4)?;
            let place =
                if len <= 4 { at + 8 } else { self.base + self.number(reader, at + 8, 4)? };
            let id = self.number(reader, at, 2)?;
            tags.push(Tag { id, width, values: Span::new(place, len) });
        }
        // In other data, hardly any would have a known type.
        require(2 * tags.len() as u64 >= count, start)?;
        Ok((tags, start + 12 * count))
    }

    /// The values of the tag `id`; none if there is no such tag.
    pub fn numbers(self, reader: &mut FileReader, tags: &[Tag], id: u64) -> Checked<Vec<u64>> {
        // A strip to a row, in a picture far taller than any.
        const MOST_VALUES: u64 = 1 << 18;
        let Some(tag) = find(tags, id) else { return Ok(Vec::new()) };
        reader.reaches(tag.values.end())?;
        reader.within_limit(tag.values.len / tag.width <= MOST_VALUES, tag.values.start)?;
        let values = tag.values.chunks(tag.width);
        values.map(|value| self.number(reader, value.start, value.len.min(4))).collect()
    }
}

pub fn find(tags: &[Tag], id: u64) -> Option<Tag> {
    tags.iter().copied().find(|tag| tag.id == id)
}

/// The thumbnail in the Exif data at `base`.
pub fn thumbnail_span(reader: &mut FileReader, base: u64) -> Option<Span> {
    let header = TiffHeader::at(reader, base);
    let first = header.number(reader, base + 4, 4).ok()?;
    let (_, link) = header.directory(reader, first).ok()?;
    let second = header.number(reader, link, 4).ok()?;
    let (tags, _) = header.directory(reader, second).ok()?;
    let mut value = |id| header.numbers(reader, &tags, id).ok()?.first().copied();
    Some(Span::new(base + value(EMBEDDED_JPEG.0)?, value(EMBEDDED_JPEG.1)?))
}

/// When the picture was taken, by the Exif data at `base`.
pub fn exif_date(reader: &mut FileReader, base: u64) -> Option<DateTime> {
    let header = TiffHeader::at(reader, base);
    let main = header.first_directory(reader).ok()?;
    let exif = header.numbers(reader, &main, EXIF).ok()?.first().copied();
    let exif = exif.and_then(|offset| header.directory(reader, offset).ok());
    let tag = exif.and_then(|(tags, _)| find(&tags, DATE_TAKEN)).or(find(&main, DATE))?;
    parse_date(reader.up_to(tag.values.start, 19))
}
