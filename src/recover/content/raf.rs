//! Fujifilm's raw pictures: a header that points at a JPEG preview and at the sensor's data.

use super::reader::{Checked, FileReader, require};
use super::{Coverage, Verdict, jpeg};
use crate::device::Span;

pub const SIGNATURE: &[u8] = b"FUJIFILMCCD-RAW ";
/// Where the header has an offset and a length: for the preview, and for the sensor's settings and
/// its data. Some sensors take a second picture, for the highlights.
const PREVIEW: u64 = 84;
const SENSOR: [u64; 2] = [92, 100];
const SECOND_SENSOR: [u64; 2] = [120, 128];

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let preview = part(reader, PREVIEW)?;
    let mut len = preview.end();
    for field in SENSOR {
        len = len.max(part(reader, field)?.end());
    }
    require(preview.start >= 108 && len > preview.end(), 108)?;
    // The oldest cameras have a shorter header.
    if preview.start >= 136 {
        for field in SECOND_SENSOR {
            let second = part(reader, field)?;
            len = len.max(if second.start > 0 { second.end() } else { 0 });
        }
    }
    reader.reaches(preview.end())?;
    require(reader.has(preview.start, b"\xFF\xD8\xFF"), preview.start + 3)?;
    jpeg::picture(reader, preview.start)?;
    reader.reaches(len)?;
    Ok(Verdict::Whole { len, coverage: Coverage::Outline })
}

fn part(reader: &mut FileReader, field: u64) -> Checked<Span> {
    Ok(Span::new(reader.big(field, 4)?, reader.big(field + 4, 4)?))
}
