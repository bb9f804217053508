//! Plain text. It has no structure to check, but binary data in it stands out.

use super::blank::{is_blank, reject_blank_sectors};
use super::reader::{BadByte, FileReader, require};
use crate::device::{Device, Span};

/// Any byte above the controls is allowed, since the encoding is not known.
fn is_text_byte(byte: u8) -> bool {
    (byte >= b' ') | (0x07..=0x0D).contains(&byte) | (0x1A..=0x1B).contains(&byte)
}

/// Whether `bytes` hold nothing that text in an 8-bit encoding would not.
#[inline]
pub fn could_be_text(bytes: &[u8]) -> bool {
    // No early exit inside a block, so that the compiler can use wide words.
    let is_text = |block: &[u8]| block.iter().fold(true, |all, &byte| all & is_text_byte(byte));
    bytes.chunks(32).all(is_text) && !is_blank(bytes)
}

/// How many bytes at the start of `file` are text. `None` for UTF-16, where any byte may occur.
pub fn text_length(file: &dyn Device) -> Option<u64> {
    let mut reader = FileReader::new(file);
    if matches!(reader.array(0), Ok([0xFF, 0xFE] | [0xFE, 0xFF])) {
        return None;
    }
    let walked = reader.stream(Span::new(0, file.len()), |at, bytes| {
        let first_other = || bytes.iter().position(|&byte| !is_text_byte(byte));
        let len = if could_be_text(bytes) { None } else { first_other() }.unwrap_or(bytes.len());
        reject_blank_sectors(at, &bytes[..len])?;
        require(len == bytes.len(), at + len as u64)
    });
    Some(walked.map_or_else(|BadByte(at)| at, |()| file.len()))
}

/// Whether a text file may start with `head`, in UTF-16 or an 8-bit encoding.
pub fn could_start_text(head: &[u8]) -> bool {
    matches!(head, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]) || could_be_text(head)
}
