//! TIFF and the camera raws built on it: directories of tags that point at all the rest.
//!
//! The file ends with the last thing that a tag points at. Exif has the same directories.

use jiff::civil::DateTime;

use super::inflate::{Wrapping, inflate};
use super::reader::{Checked, Fault, Reader, require};
use super::{Proof, Verdict, jpeg, parse_date};
use crate::device::Span;

const COMPRESSION: u64 = 259;
const MAKE: u64 = 271;
const DATE: u64 = 306;
const EXIF: u64 = 34665;
const DATE_TAKEN: u64 = 36867;
const DNG_VERSION: u64 = 50706;
/// Sub-images, Exif, GPS and interoperability.
const DIRECTORY_POINTERS: [u64; 4] = [330, EXIF, 34853, 40965];
/// The tags for the offsets and lengths of strips, tiles and an embedded JPEG.
const DATA_POINTERS: [(u64, u64); 3] = [(273, 279), (324, 325), (513, 514)];
const DEFLATE: [u64; 2] = [8, 32946];
const RAW_MAKES: [(&str, &str); 3] = [("NIKON", "nef"), ("SONY", "arw"), ("PENTAX", "pef")];

/// A long fax has a directory to a page; a raw has about 60 tags to a directory.
const MOST_DIRECTORIES: usize = 4096;
const MOST_TAGS: u64 = 1024;

#[derive(Clone, Copy)]
pub struct Tag {
    pub id: u64,
    /// Bytes in one value.
    width: u64,
    pub values: Span,
}

/// A TIFF header. All offsets count from it.
#[derive(Clone, Copy)]
pub struct Header {
    base: u64,
    is_big_endian: bool,
}

impl Header {
    pub fn at(reader: &mut Reader, base: u64) -> Self {
        Self { base, is_big_endian: reader.has(base, b"MM") }
    }

    pub fn number(self, reader: &mut Reader, at: u64, width: u64) -> Checked<u64> {
        if self.is_big_endian { reader.big(at, width) } else { reader.little(at, width) }
    }

    pub fn first_directory(self, reader: &mut Reader) -> Checked<Vec<Tag>> {
        let offset = self.number(reader, self.base + 4, 4)?;
        Ok(self.directory(reader, offset)?.0)
    }

    /// The tags of a directory, and where it keeps the offset of the next.
    fn directory(self, reader: &mut Reader, offset: u64) -> Checked<(Vec<Tag>, u64)> {
        let start = self.base + offset + 2;
        let count = self.number(reader, start - 2, 2)?;
        require(offset >= 8 && count <= MOST_TAGS, start)?;
        let mut tags = Vec::new();
        for at in (0..count).map(|index| start + 12 * index) {
            let width = match self.number(reader, at + 2, 2)? {
                1 | 2 | 6 | 7 => 1,
                3 | 8 => 2,
                4 | 9 | 11 | 13 => 4,
                5 | 10 | 12 | 16..=18 => 8,
                _ => return Err(Fault(at + 4)),
            };
            let len = width * self.number(reader, at + 4, 4)?;
            let place =
                if len <= 4 { at + 8 } else { self.base + self.number(reader, at + 8, 4)? };
            let id = self.number(reader, at, 2)?;
            tags.push(Tag { id, width, values: Span::new(place, len) });
        }
        Ok((tags, start + 12 * count))
    }

    /// The values of the tag `id`; none if there is no such tag.
    fn numbers(self, reader: &mut Reader, tags: &[Tag], id: u64) -> Checked<Vec<u64>> {
        // A strip to a row, in a picture far taller than any.
        const MOST_VALUES: u64 = 1 << 18;
        let Some(tag) = find(tags, id) else { return Ok(Vec::new()) };
        require(tag.values.len / tag.width <= MOST_VALUES, tag.values.start)?;
        let values = tag.values.chunks(tag.width);
        values.map(|value| self.number(reader, value.start, value.len.min(4))).collect()
    }
}

fn find(tags: &[Tag], id: u64) -> Option<Tag> {
    tags.iter().copied().find(|tag| tag.id == id)
}

/// When the picture was taken, by the Exif data at `base`.
pub fn exif_date(reader: &mut Reader, base: u64) -> Option<DateTime> {
    let header = Header::at(reader, base);
    let main = header.first_directory(reader).ok()?;
    let exif = header.numbers(reader, &main, EXIF).ok()?.first().copied();
    let exif = exif.and_then(|offset| header.directory(reader, offset).ok());
    let tag = exif.and_then(|(tags, _)| find(&tags, DATE_TAKEN)).or(find(&main, DATE))?;
    parse_date(reader.up_to(tag.values.start, 19))
}

pub fn validate(reader: &mut Reader) -> Checked<Verdict> {
    let header = Header::at(reader, 0);
    reader.date = exif_date(reader, 0);
    let first = header.first_directory(reader)?;
    reader.extension = extension(reader, &first);
    let mut offsets = vec![header.number(reader, 4, 4)?];
    let (mut len, mut data) = (0, Vec::new());
    for index in 0..MOST_DIRECTORIES {
        let Some(&offset) = offsets.get(index) else { break };
        let (tags, link) = header.directory(reader, offset)?;
        len = tags.iter().map(|tag| tag.values.end()).fold(len.max(link + 4), u64::max);
        let mut linked = vec![header.number(reader, link, 4)?];
        for id in DIRECTORY_POINTERS {
            linked.extend(header.numbers(reader, &tags, id)?.into_iter().take(MOST_TAGS as usize));
        }
        for offset in linked {
            if offset != 0 && offsets.len() < MOST_DIRECTORIES && !offsets.contains(&offset) {
                offsets.push(offset);
            }
        }
        data.extend(image_data(reader, header, &tags)?);
        // Directories that all list the same strips must not cost their product.
        require(data.len() <= 1 << 20, link)?;
    }
    data.sort_unstable();
    data.dedup_by(|(next, _), (kept, _)| next.start < kept.end() && next.end() <= kept.end());
    require(!data.is_empty(), len)?;
    let len = data.iter().map(|(span, _)| span.end()).fold(len, u64::max);
    reader.reaches(len)?;
    let checked = check_data(reader, &data)?;
    // A raw's preview is a tenth of it or less, and must not vouch for the sensor's data.
    let proof = if checked >= len / 4 * 3 { Proof::Framing } else { Proof::Outline };
    Ok(Verdict::Whole { len, proof })
}

fn extension(reader: &mut Reader, tags: &[Tag]) -> &'static str {
    if reader.has(8, b"CR\x02") {
        return "cr2";
    }
    if reader.has(0, b"IIRO") {
        return "orf";
    }
    if find(tags, DNG_VERSION).is_some() {
        return "dng";
    }
    let Some(make) = find(tags, MAKE) else { return "tif" };
    let raw = RAW_MAKES.iter().find(|(name, _)| reader.has(make.values.start, name.as_bytes()));
    raw.map_or("tif", |(_, extension)| extension)
}

/// The pieces of image that a directory points at; `true` marks one that is deflated.
fn image_data(reader: &mut Reader, header: Header, tags: &[Tag]) -> Checked<Vec<(Span, bool)>> {
    let compression = header.numbers(reader, tags, COMPRESSION)?;
    let is_deflated = compression.iter().any(|method| DEFLATE.contains(method));
    let mut data = Vec::new();
    for (offsets, lengths) in DATA_POINTERS {
        let offsets = header.numbers(reader, tags, offsets)?;
        for (offset, len) in offsets.into_iter().zip(header.numbers(reader, tags, lengths)?) {
            if len > 0 {
                data.push((Span::new(offset, len), is_deflated));
            }
        }
    }
    Ok(data)
}

/// Walks those of the sorted pieces that can be checked, and returns how many bytes they have.
fn check_data(reader: &mut Reader, data: &[(Span, bool)]) -> Checked<u64> {
    let (mut checked, mut done) = (0, 0);
    for &(span, is_deflated) in data {
        if span.start < done {
            continue;
        }
        reader.good = span.start;
        if is_deflated {
            done = inflate(reader, span.start, Wrapping::Zlib)?.0;
        } else if span.len > 4 && reader.has(span.start, b"\xFF\xD8\xFF") {
            done = jpeg::picture(reader, span.start)?.0;
        } else {
            continue;
        }
        checked += span.len;
    }
    Ok(checked)
}
