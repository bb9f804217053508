//! H.264 and H.265 video as ISO media stores it: NAL units, each after its length in four bytes.

use crate::device::{Span, all_zero};
use crate::recover::content::blank::reject_blank_sectors;
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};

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
            check_picture(reader, body)?;
        }
        reader.vouch_at(at + 3);
        at = body.end();
        reader.good = at;
    }
    Ok(())
}

/// The data cannot be proved right without decoding it, but two kinds of wrong data stand out:
/// blank sectors, and a piece of a JPEG, in which a zero follows every FF.
fn check_picture(reader: &mut FileReader, body: Span) -> Checked<()> {
    /// About 8 KiB of a JPEG.
    const MOST_STUFFED: u32 = 32;
    let (mut stuffed, mut is_like_jpeg) = (0, false);
    let walked = reader.stream(body, |at, bytes| {
        for next in memchr::memchr_iter(0xFF, bytes).filter_map(|index| bytes.get(index + 1)) {
            stuffed = if *next == 0 { stuffed + 1 } else { 0 };
            is_like_jpeg |= stuffed > MOST_STUFFED;
        }
        reject_blank_sectors(at, bytes)
    });
    if is_like_jpeg {
        reader.suspect(body.start);
    }
    let Err(BadByte(blank)) = walked else { return Ok(()) };
    // Some phones fill a unit up with zeros.
    reader.stream(Span::between(blank, body.end()), |_, bytes| require(all_zero(bytes), blank))?;
    reader.suspect(blank);
    Ok(())
}
