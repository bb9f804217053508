//! SQLite databases: pages of one size, whose number the header gives.
//!
//! A free page, and one with the rest of a long value, may hold anything. The others look the same
//! in every database, and lie at the same places in a cluster. So only the first is vouched for.

use super::reader::{Checked, FileReader, require};
use super::{Coverage, FileType, HEAD, Verdict};
use crate::device::Span;

pub const SIGNATURE: &[u8] = b"SQLite format 3\0";
const HEADER: usize = 100;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let size = match reader.big(16, 2)? {
        1 => 1 << 16,
        size => size,
    };
    require(size >= 512 && size.is_power_of_two(), 18)?;
    // Versions before 3.7 do not keep the number of pages, and then these two counters differ.
    let len = size * reader.big(28, 4)?;
    if len == 0 || reader.big(24, 4)? != reader.big(92, 4)? {
        return Ok(Verdict::Unknown);
    }
    require(is_first_page(reader.bytes(0, size)?), size)?;
    reader.good = size;
    reader.reaches(len)?;
    let mut coverage = Coverage::Framing;
    for page in Span::between(size, len).chunks(size) {
        if FileType::of(reader.bytes(page.start, HEAD as u64)?).is_some() {
            // The database may lie around another file.
            coverage = Coverage::Outline;
        }
    }
    Ok(Verdict::Whole { len, coverage })
}

/// Whether `page` has the header of a table's page after that of the file, and a list of cells that
/// all lie in the part that is in use.
fn is_first_page(page: &[u8]) -> bool {
    let number = |at: usize| usize::from(u16::from_be_bytes([page[at], page[at + 1]]));
    let list = match page[HEADER] {
        5 => HEADER + 12,
        13 => HEADER + 8,
        _ => return false,
    };
    let list_end = list + 2 * number(HEADER + 3);
    let used = Some(number(HEADER + 5)).filter(|&at| at > 0).unwrap_or(1 << 16);
    (list_end..=page.len()).contains(&used)
        && (list..list_end).step_by(2).all(|at| (used..page.len()).contains(&number(at)))
}
