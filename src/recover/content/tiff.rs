//! TIFF and the camera raws built on it: directories of tags that point at all the rest.
//!
//! The file ends with the last thing that a tag points at.

use super::exif::{EMBEDDED_JPEG, EXIF, MOST_TAGS, Tag, TiffHeader, exif_date, find};
use super::inflate::{Wrapping, inflate};
use super::reader::{Checked, FileReader, require};
use super::{Coverage, Verdict, jpeg};
use crate::device::Span;

const COMPRESSION: u64 = 259;
const PHOTOMETRIC: u64 = 262;
const MAKE: u64 = 271;
const DNG_VERSION: u64 = 50706;
/// Sub-images, Exif, GPS and interoperability.
const DIRECTORY_POINTERS: [u64; 4] = [330, EXIF, 34853, 40965];
/// The tags for the offsets and lengths of strips, tiles and an embedded JPEG.
const DATA_POINTERS: [(u64, u64); 3] = [(273, 279), (324, 325), EMBEDDED_JPEG];
const DEFLATE: [u64; 2] = [8, 32946];
/// The old way, the new way, and that of lossy DNG.
const JPEG: [u64; 3] = [6, 7, 34892];
/// The values of `PHOTOMETRIC` for sensor data: a colour filter array, and linear raw.
const SENSOR_DATA: [u64; 2] = [32803, 34892];
/// Sony's, Nikon's and Pentax's own values of `COMPRESSION`.
const RAW_COMPRESSION: [u64; 3] = [32767, 34713, 65535];
const RAW_MAKES: [(&str, &str); 3] = [("NIKON", "nef"), ("SONY", "arw"), ("PENTAX", "pef")];

/// A long fax has a directory to a page.
const MOST_DIRECTORIES: usize = 4096;

/// How the data of a strip is stored, as far as it can be checked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum StripCoding {
    Deflate,
    Jpeg,
    Other,
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let header = TiffHeader::at(reader, 0);
    reader.date = exif_date(reader, 0);
    let first = header.first_directory(reader)?;
    reader.extension = extension(reader, &first, false);
    let mut offsets = vec![header.number(reader, 4, 4)?];
    let (mut len, mut data) = (0, Vec::new());
    for index in 0..MOST_DIRECTORIES {
        let Some(&offset) = offsets.get(index) else { break };
        let (tags, link) = header.directory(reader, offset)?;
        reader.vouch(Span::between(offset, link));
        if has_any(reader, header, &tags, PHOTOMETRIC, &SENSOR_DATA)?
            || has_any(reader, header, &tags, COMPRESSION, &RAW_COMPRESSION)?
        {
            reader.extension = extension(reader, &first, true);
        }
        len = tags.iter().map(|tag| tag.values.end()).fold(len.max(link + 4), u64::max);
        let mut linked = vec![header.number(reader, link, 4)?];
        for id in DIRECTORY_POINTERS {
            linked.extend(header.numbers(reader, &tags, id)?);
        }
        reader.within_limit(linked.len() as u64 <= MOST_TAGS, link)?;
        for offset in linked {
            if offset != 0 && !offsets.contains(&offset) {
                reader.within_limit(offsets.len() < MOST_DIRECTORIES, link)?;
                offsets.push(offset);
            }
        }
        data.extend(image_data(reader, header, &tags)?);
        // Directories that all list the same strips must not use memory without bound.
        reader.within_limit(data.len() <= 1 << 20, link)?;
    }
    data.sort_unstable();
    data.dedup_by(|(next, _), (kept, _)| next.start < kept.end() && next.end() <= kept.end());
    require(!data.is_empty(), len)?;
    let len = data.iter().map(|(span, _)| span.end()).fold(len, u64::max);
    reader.reaches(len)?;
    let checked = check_data(reader, &data)?;
    // A raw's preview is a tenth of it or less, and says nothing about the sensor data.
    let coverage = if checked >= len / 4 * 3 { Coverage::Framing } else { Coverage::Outline };
    Ok(Verdict::Whole { len, coverage })
}

/// Whether the tag `id` has one of these values.
fn has_any(
    reader: &mut FileReader,
    header: TiffHeader,
    tags: &[Tag],
    id: u64,
    values: &[u64],
) -> Checked<bool> {
    Ok(header.numbers(reader, tags, id)?.first().is_some_and(|value| values.contains(value)))
}

/// Scanners and editors write the maker's name into a plain TIFF too, so it takes sensor data to
/// make a raw.
fn extension(reader: &mut FileReader, tags: &[Tag], has_sensor_data: bool) -> &'static str {
    if reader.has(8, b"CR\x02") {
        return "cr2";
    }
    if reader.has(0, b"IIRO") {
        return "orf";
    }
    if find(tags, DNG_VERSION).is_some() {
        return "dng";
    }
    let Some(make) = find(tags, MAKE).filter(|_| has_sensor_data) else { return "tif" };
    let raw = RAW_MAKES.iter().find(|(name, _)| reader.has(make.values.start, name.as_bytes()));
    raw.map_or("tif", |(_, extension)| extension)
}

/// The strips and tiles that a directory points at.
fn image_data(
    reader: &mut FileReader,
    header: TiffHeader,
    tags: &[Tag],
) -> Checked<Vec<(Span, StripCoding)>> {
    let coding = match header.numbers(reader, tags, COMPRESSION)?.first() {
        Some(method) if DEFLATE.contains(method) => StripCoding::Deflate,
        Some(method) if JPEG.contains(method) => StripCoding::Jpeg,
        _ => StripCoding::Other,
    };
    let mut data = Vec::new();
    for (offsets, lengths) in DATA_POINTERS {
        let coding = if offsets == EMBEDDED_JPEG.0 { StripCoding::Jpeg } else { coding };
        let offsets = header.numbers(reader, tags, offsets)?;
        for (offset, len) in offsets.into_iter().zip(header.numbers(reader, tags, lengths)?) {
            if len > 0 {
                data.push((Span::new(offset, len), coding));
            }
        }
    }
    Ok(data)
}

/// Walks those of the sorted strips that can be checked, and returns how many bytes they have.
fn check_data(reader: &mut FileReader, data: &[(Span, StripCoding)]) -> Checked<u64> {
    let (mut checked, mut done) = (0, 0);
    for &(span, coding) in data {
        if span.start < done {
            continue;
        }
        reader.good = span.start;
        if coding == StripCoding::Deflate {
            done = inflate(reader, span.start, Wrapping::Zlib)?.0;
        } else if coding == StripCoding::Jpeg && reader.has(span.start, jpeg::SIGNATURE) {
            done = jpeg::picture(reader, span.start)?.0;
        } else {
            continue;
        }
        checked += span.len;
    }
    Ok(checked)
}
