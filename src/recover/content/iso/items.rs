//! The items of a HEIC picture: its tiles, its thumbnail and its Exif data.

use super::{boxes, frames};
use crate::device::Span;
use crate::recover::content::reader::{Checked, FileReader, require};

/// A picture of 200 megapixels has about 800 tiles.
const MOST_EXTENTS: u64 = 1 << 16;

/// Checks the items that are H.265 pictures, and returns whether there are any. `meta` is the body
/// of that box.
pub fn check(reader: &mut FileReader, meta: Span) -> bool {
    let mut extents = extents(reader, meta).unwrap_or_default();
    extents.sort_unstable();
    let (mut has_tiles, mut done) = (false, 0);
    for extent in extents {
        // Other items fail at their first unit, and then nothing vouches for them.
        if extent.len > 0 && extent.start >= done && frames::starts_video(reader, extent) {
            has_tiles |= frames::check(reader, extent).is_ok();
            done = extent.end();
        }
    }
    has_tiles
}

/// The places that the `iloc` box lists (ISO 14496-12, 8.11.3).
fn extents(reader: &mut FileReader, meta: Span) -> Checked<Vec<Span>> {
    let inner = Span::between(meta.start + 4, meta.end());
    let Some(table) = boxes::find(reader, inner, &[b"iloc"])? else { return Ok(Vec::new()) };
    let [version, _, _, _, first, second] = reader.array(table.start)?;
    let mut at = table.start + 6;
    let mut field = |width: u8| {
        let start = at;
        at += u64::from(width);
        require(width <= 8 && at <= table.end(), start)?;
        reader.big(start, width.into()).map(|number| number.min(boxes::LONGEST))
    };
    let id_width = if version < 2 { 2 } else { 4 };
    let (method_width, index_width) = if version == 0 { (0, 0) } else { (2, second & 15) };
    let (mut found, mut listed) = (Vec::new(), 0);
    for _ in 0..field(id_width)? {
        let _id = field(id_width)?;
        let is_in_file = (field(method_width)? & 15, field(2)?) == (0, 0);
        let (base, count) = (field(second >> 4)?, field(2)?);
        listed += count;
        require(listed <= MOST_EXTENTS, table.start)?;
        for _ in 0..count {
            let _index = field(index_width)?;
            let extent = Span::new(base + field(first >> 4)?, field(first & 15)?);
            found.extend(is_in_file.then_some(extent));
        }
    }
    Ok(found)
}
