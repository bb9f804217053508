//! The zeros after a file's last byte, which show where it ends.
//!
//! FAT and exFAT drivers fill the last sector with zeros, and leave old data in the rest of the
//! cluster. DUFS and xv6 clear the whole block. Callers pass the part that their format clears.

use crate::device::{Device, Span, all_zero, used_length};
use crate::recover::destroyed::SECTOR;
use crate::text;

/// Data may have this many zeros of its own: they are one 64-bit number.
pub const MIN_PADDING: usize = 8;

/// Where the data in a file's last block stops, compared with the file's size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DataEnd {
    /// Well before the size, or there is no data.
    Early,
    /// Just before the size. The last few zeros may be the file's own.
    Near,
    Exact,
    /// There is data past the size, where padding should be.
    Late,
}

impl DataEnd {
    /// `used` bytes come before the zeros, and the size says that `expected` are the file's.
    pub fn of(used: u64, expected: u64) -> Self {
        match expected.checked_sub(used) {
            None => Self::Late,
            Some(0) => Self::Exact,
            Some(zeros) if used > 0 && zeros <= MIN_PADDING as u64 => Self::Near,
            Some(_) => Self::Early,
        }
    }
}

/// The first run of at least [`MIN_PADDING`] zeros in some content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ZeroRun {
    None,
    /// It goes from this byte to the end of a sector, like the padding after a file.
    Padding(u64),
    /// It stops inside a sector. Zeros are common in such a file, and say nothing about its end.
    Inside,
}

impl ZeroRun {
    pub fn first_in(content: &[u8]) -> Self {
        let Some(at) = memchr::memmem::find(content, &[0; MIN_PADDING]) else { return Self::None };
        let sector_end = (at + 1).next_multiple_of(SECTOR as usize).min(content.len());
        if all_zero(&content[at..sector_end]) { Self::Padding(at as u64) } else { Self::Inside }
    }
}

pub fn ends_in_padding(bytes: &[u8]) -> bool {
    bytes.ends_with(&[0; MIN_PADDING])
}

/// Whether there are only zeros from byte `len` of `file` to the end of that sector.
pub fn is_padded_from(file: &dyn Device, len: u64) -> bool {
    file.is_zero(Span::between(len, len.next_multiple_of(SECTOR)))
}

/// The length of the text in a file's last block, if it holds only text and then zeros. Binary
/// data may end in zeros of its own, so its length cannot be found in this way.
pub fn text_before_padding(block: &[u8]) -> Option<usize> {
    let used = used_length(block);
    text::is_text(&block[..used]).then_some(used)
}
