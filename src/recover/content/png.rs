//! PNG: chunks, each with a CRC, up to `IEND`.

use jiff::civil::DateTime;

use super::reader::{Checked, FileReader, require};
use super::{Coverage, Verdict, exif};
use crate::device::Span;

const SIGNATURE: u64 = 8;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let (mut at, mut has_pixels) = (SIGNATURE, false);
    loop {
        let (len, name) = (reader.big(at, 4)?, reader.array::<4>(at + 4)?);
        require(len < 1 << 31 && name.iter().all(u8::is_ascii_alphabetic), at + 8)?;
        let body = Span::new(at + 8, len);
        reader.reaches(body.end() + 4)?;
        let crc = reader.crc32(Span::between(at + 4, body.end()))?;
        at = body.end() + 4;
        require(reader.big(body.end(), 4)? == u64::from(crc), at)?;
        reader.good = at;
        match &name {
            b"IDAT" => has_pixels = true,
            b"eXIf" => reader.date = exif::exif_date(reader, body.start).or(reader.date),
            b"tIME" => reader.date = reader.date.or(reader.array(body.start).ok().and_then(date)),
            b"IEND" => {
                require(has_pixels, at)?;
                return Ok(Verdict::Whole { len: at, coverage: Coverage::Checksums });
            }
            _ => {}
        }
    }
}

fn date([high, low, rest @ ..]: [u8; 7]) -> Option<DateTime> {
    let [month, day, hour, minute, second] = rest.map(u8::cast_signed);
    DateTime::new(i16::from_be_bytes([high, low]), month, day, hour, minute, second, 0).ok()
}
