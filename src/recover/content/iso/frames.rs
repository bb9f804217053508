//! H.264 and H.265 video as ISO media stores it: NAL units, each after its length in four bytes.

use crate::device::Span;
use crate::recover::content::blank::reject_blank_sectors;
use crate::recover::content::reader::{Checked, FileReader, require};

/// A frame of 8K video at the highest level is smaller.
const LONGEST_UNIT: u64 = 1 << 25;

/// The header and the rest of the unit at the start of `room`.
fn unit(reader: &mut FileReader, room: Span) -> Checked<(u8, Span)> {
    let body = Span::new(room.start + 4, reader.big(room.start, 4)?);
    let header = reader.byte(body.start)?;
    let fits = (1..LONGEST_UNIT).contains(&body.len) && body.end() <= room.end();
    require(fits && header < 0x80, body.start + 1)?;
    Ok((header, body))
}

/// Whether the unit is a slice in H.264 or a picture's slice in H.265. Other kinds may be filler.
fn is_picture(header: u8) -> bool {
    matches!(header & 0x1F, 1 | 5) || matches!(header, 0x02 | 0x28 | 0x2A)
}

pub fn starts_video(reader: &mut FileReader, data: Span) -> bool {
    unit(reader, data).is_ok()
}

/// Checks that units fill `span` exactly, and that no picture has a blank sector.
pub fn check(reader: &mut FileReader, span: Span) -> Checked<()> {
    let mut at = span.start;
    while at < span.end() {
        let (header, body) = unit(reader, Span::between(at, span.end()))?;
        if is_picture(header) {
            reader.stream(body, reject_blank_sectors)?;
        }
        at = body.end();
        reader.good = at;
    }
    Ok(())
}
