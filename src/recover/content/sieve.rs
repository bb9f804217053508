//! Quick tests of one cluster, before a whole file is read with it.

use super::blank::is_blank;
use super::file_type::Type;
use super::jpeg::marker;

/// Whether `bytes` could come from the middle of a file of this type.
pub fn could_be_part(file_type: Type, bytes: &[u8]) -> bool {
    match file_type {
        Type::Jpeg => !is_blank(bytes) && marker::could_be_scan(bytes),
        Type::Png | Type::Gif => !is_blank(bytes),
        _ => true,
    }
}

/// Whether a file of this type is seen to end within `bytes`, so that what follows is another's.
pub fn has_end_mark(file_type: Type, bytes: &[u8]) -> bool {
    file_type == Type::Jpeg && memchr::memmem::find(bytes, &[0xFF, marker::END]).is_some()
}
