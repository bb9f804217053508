//! BMP: two headers, a palette and the pixels. Nothing in the pixels can be checked.

use super::reader::{Checked, FileReader, require};
use super::{Coverage, Verdict};

/// The sizes of the second header in OS/2 and in each version of Windows.
const OLDEST_HEADER: u8 = 12;
const HEADERS: [u8; 8] = [OLDEST_HEADER, 16, 40, 52, 56, 64, 108, 124];
/// The methods that store whole rows: plain, and with masks for the colours.
const UNCOMPRESSED: [u64; 3] = [0, 3, 6];
/// Some programs round the file's size up.
const MOST_PADDING: u64 = 4;

/// Two letters are too little to go by, so this also asks for a header with one plane of pixels.
pub fn is_start(head: &[u8]) -> bool {
    let Some(&[size, 0, 0, 0, ref fields @ ..]) = head.get(14..) else { return false };
    let planes = fields.get(if size == OLDEST_HEADER { 4 } else { 8 }..);
    HEADERS.contains(&size)
        && matches!(planes, Some([1, 0, 0 | 1 | 2 | 4 | 8 | 16 | 24 | 32 | 64, 0, ..]))
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let (stated, pixels, header) = (reader.little(2, 4)?, reader.little(10, 4)?, reader.byte(14)?);
    let field = if header == OLDEST_HEADER { 2 } else { 4 };
    let width = reader.little(18, field)?;
    // A negative height says that the top row comes first.
    let height = (reader.little(18 + field, field)? as u32).cast_signed().unsigned_abs();
    let depth = reader.little(20 + 2 * field, 2)?;
    let method = if header >= 40 { reader.little(30, 4)? } else { 0 };
    let size = if UNCOMPRESSED.contains(&method) {
        ((width * depth).div_ceil(32) * 4).saturating_mul(height.into())
    } else {
        reader.little(34, 4)?.max(stated.saturating_sub(pixels))
    };
    require((1..1 << 32).contains(&size) && pixels >= 14 + u64::from(header), 30)?;
    let mut len = pixels + size;
    // The last version may end with a colour profile.
    if header == 124 && reader.has(70, b"DEBM") {
        len = len.max(14 + reader.little(126, 4)? + reader.little(130, 4)?);
    }
    // Viewers ignore the stated size, so it is often wrong.
    if (len..=reader.len().min(len + MOST_PADDING)).contains(&stated) {
        len = stated;
    }
    reader.good = pixels;
    reader.reaches(len)?;
    Ok(Verdict::Whole { len, coverage: Coverage::Outline })
}
