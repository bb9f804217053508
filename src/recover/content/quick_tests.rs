//! Quick tests of one cluster, before a whole file is read with it.

use super::blank::is_blank;
use super::file_type::FileType;
use super::jpeg::marker;

/// Whether a fragment of a file of this type could start with `bytes`. Nothing shows whose a blank
/// cluster is.
pub fn could_be_part(file_type: FileType, bytes: &[u8]) -> bool {
    !is_blank(bytes) && (file_type != FileType::Jpeg || marker::could_be_scan(bytes))
}

/// Whether `tail`, the last bytes of a file, is how a file of this type ends.
pub fn ends_like(file_type: FileType, tail: &[u8]) -> bool {
    match file_type {
        FileType::Jpeg => tail.ends_with(&[0xFF, marker::END]),
        FileType::Png => tail.ends_with(b"IEND\xAE\x42\x60\x82"),
        FileType::Pdf => tail.trim_ascii_end().ends_with(b"%%EOF"),
        FileType::Zip => tail.last_chunk::<22>().is_some_and(|end| end.starts_with(b"PK\x05\x06")),
        _ => false,
    }
}

/// Whether a file of this type is seen to end within `bytes`, so that what follows is another's.
pub fn has_end_mark(file_type: FileType, bytes: &[u8]) -> bool {
    file_type == FileType::Jpeg && memchr::memmem::find(bytes, &[0xFF, marker::END]).is_some()
}
