//! The small JPEG picture that a camera puts into a photo or a video.

use super::exif::TiffHeader;
use super::jpeg::marker::{END, SCAN, marker_at};
use super::reader::{Checked, FileReader, require};
use crate::device::{Device, Span};

const JPEG_START: &[u8] = b"\xFF\xD8\xFF";
const QUANTISATION_TABLES: u8 = 0xDB;

const ORIENTATION: u64 = 274;
const SUB_IMAGES: u64 = 330;
/// The tags for the offset of an embedded JPEG, and of a picture's strips.
const PICTURE_POINTERS: [u64; 2] = [513, 273];

/// How much of a file is searched where no tag leads to a picture.
const SEARCHED: u64 = 256 << 10;
/// Anything longer is a second copy of the photo.
const LONGEST: u64 = 1 << 20;
/// Cameras write one to three pictures into a file, each with a dozen segments.
const MOST_PICTURES: usize = 8;
const MOST_SEGMENTS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Thumbnail {
    /// A whole JPEG file.
    pub span: Span,
    /// How a viewer must turn it, as Exif's number from 1 to 8.
    pub orientation: u8,
}

/// The file's own thumbnail, if it has one that a browser can show.
pub fn thumbnail(file: &dyn Device) -> Option<Thumbnail> {
    let reader = &mut FileReader::new(file);
    let is_tiff = reader.has(0, b"II") || reader.has(0, b"MM");
    let exif = || FileReader::new(file).find(Span::new(0, 4096), b"Exif\0\0").ok();
    let base = if is_tiff { Some(0) } else { exif().map(|at| at + 6) };
    let (tagged, orientation) =
        base.and_then(|base| read_tags(reader, base).ok()).unwrap_or((Vec::new(), 1));
    let pictures = tagged.into_iter().filter_map(|start| picture_at(reader, start).ok());
    let span = pictures.min_by_key(|span| span.len).or_else(|| search(reader))?;
    // A browser turns a picture that has its own Exif data.
    let turns_itself = reader.has(span.start + 6, b"Exif\0");
    Some(Thumbnail { span, orientation: if turns_itself { 1 } else { orientation } })
}

/// Where the tags at `base` say that pictures start, and the photo's orientation.
fn read_tags(reader: &mut FileReader, base: u64) -> Checked<(Vec<u64>, u8)> {
    let header = TiffHeader::at(reader, base);
    let first = header.number(reader, base + 4, 4)?;
    let (main, link) = header.directory(reader, first)?;
    let orientation = match header.numbers(reader, &main, ORIENTATION)?[..] {
        [value @ 1..=8] => value as u8,
        _ => 1,
    };
    let mut directories = vec![first, header.number(reader, link, 4)?];
    directories.extend(header.numbers(reader, &main, SUB_IMAGES)?);
    let mut starts = Vec::new();
    for offset in directories.into_iter().take(MOST_PICTURES) {
        let Ok((tags, _)) = header.directory(reader, offset) else { continue };
        for id in PICTURE_POINTERS {
            if let Ok([offset]) = header.numbers(reader, &tags, id).as_deref() {
                starts.push(base + offset);
            }
        }
    }
    Ok((starts, orientation))
}

/// The first picture near the file's start. In a JPEG only the headers count, since its trailer
/// may hold an older photo from the camera's memory.
fn search(reader: &mut FileReader) -> Option<Span> {
    let end = if reader.has(0, JPEG_START) { headers(reader, 0).ok()?.0 } else { SEARCHED };
    let mut start = 0;
    for _ in 0..MOST_PICTURES {
        start = reader.find(Span::between(start + 1, end.min(SEARCHED)), JPEG_START).ok()?;
        if let Ok(span) = picture_at(reader, start) {
            return Some(span);
        }
    }
    None
}

/// Where the first scan of the JPEG at `start` begins, and whether a browser can decode it.
/// The sensor data of a raw photo is a lossless JPEG, and a TIFF's strips may lack their tables.
fn headers(reader: &mut FileReader, start: u64) -> Checked<(u64, bool)> {
    let (mut at, mut has_tables, mut is_lossy) = (start + 2, false, false);
    for _ in 0..MOST_SEGMENTS {
        let (marker, after) = marker_at(reader, at)?;
        match marker {
            SCAN => return Ok((at, has_tables && is_lossy)),
            QUANTISATION_TABLES => has_tables = true,
            0xC0..=0xC2 => is_lossy = true,
            _ => {}
        }
        at = after + reader.big(after, 2)?;
    }
    Ok((at, false))
}

fn picture_at(reader: &mut FileReader, start: u64) -> Checked<Span> {
    require(reader.has(start, JPEG_START), start)?;
    let (scan, is_viewable) = headers(reader, start)?;
    require(is_viewable, scan)?;
    let end = reader.find(Span::between(scan, start + LONGEST), &[0xFF, END])?;
    Ok(Span::between(start, end + 2))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Memory;
    use crate::recover::content::tests::sample;

    fn found(file: Vec<u8>) -> Option<(Vec<u8>, u8)> {
        let file = Memory(file);
        thumbnail(&file).map(|it| (file.bytes(it.span), it.orientation))
    }

    /// A TIFF header that gives orientation 6, then `gap` bytes, then the `picture` that it points at.
    fn tags(gap: usize, picture: &[u8]) -> Vec<u8> {
        let directory = |id: u16, value: u32, next: u32| {
            let (id, value, next) = (id.to_le_bytes(), value.to_le_bytes(), next.to_le_bytes());
            [&[1, 0][..], &id, &[4, 0, 1, 0, 0, 0], &value, &next].concat()
        };
        let directories = [directory(274, 6, 26), directory(513, 44 + gap as u32, 0)].concat();
        [b"II*\0\x08\0\0\0", &directories[..], &vec![0; gap], picture].concat()
    }

    #[test]
    fn the_tags_of_a_jpeg_or_a_raw_photo_lead_to_its_thumbnail() {
        let (photo, small) = (sample("restarts.jpg"), sample("grey.jpg"));
        let exif = [b"Exif\0\0", &tags(0, &small)[..]].concat();
        let len = (exif.len() as u16 + 2).to_be_bytes();
        let jpeg = [&[0xFF, 0xD8, 0xFF, 0xE1][..], &len, &exif, &photo[2..]].concat();
        assert_eq!(found(jpeg), Some((small.clone(), 6)));
        assert_eq!(found(tags(2 * SEARCHED as usize, &small)), Some((small, 6)));
    }

    #[test]
    fn another_format_is_searched_but_a_trailer_is_not() {
        let (photo, small) = (sample("restarts.jpg"), sample("grey.jpg"));
        let other = [b"some header \xFF\xD8\xFF\0", &small[..], b"more data"].concat();
        assert_eq!(found(other), Some((small.clone(), 1)));
        assert_eq!(found([photo, small].concat()), None);
    }

    #[test]
    fn half_a_thumbnail_is_none() {
        let raw = tags(0, &sample("grey.jpg"));
        for len in (0..raw.len()).step_by(7) {
            assert_eq!(found(raw[..len].to_vec()), None, "{len}");
        }
    }
}
