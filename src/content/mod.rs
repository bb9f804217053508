//! A file's content as a witness: what type it is, where it ends, and whether it is whole.
//!
//! Each type has a validator that walks the file from its first byte. None of them decodes pixels
//! or samples, and none holds more than a small window of the file.

mod gathered;
mod gif;
mod inflate;
mod iso;
mod jpeg;
mod pdf;
mod png;
mod reader;
mod riff;
#[cfg(test)]
pub mod tests;
mod text;
mod tiff;
mod zip;

pub use gathered::{Gathered, Piece};
use jiff::civil::DateTime;
use reader::{Checked, Fault, Reader};
pub use text::{could_be_text, could_start_text, has_text_extension, text_length};

use crate::check::destroyed::{SECTOR, is_erased};
use crate::device::{Device, all_zero};

/// How many bytes [`Type::of`] needs.
pub const HEAD: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Type {
    Jpeg,
    Png,
    Gif,
    Zip,
    Pdf,
    Riff,
    Tiff,
    Iso,
}

const EXTENSIONS: [(Type, &str); 8] = [
    (Type::Jpeg, "jpg jpeg jpe mpo"),
    (Type::Png, "png"),
    (Type::Gif, "gif"),
    (Type::Zip, "zip docx xlsx pptx odt ods odp epub jar apk"),
    (Type::Pdf, "pdf"),
    (Type::Riff, "wav avi webp"),
    (Type::Tiff, "tif tiff cr2 nef arw dng pef orf"),
    (Type::Iso, "mp4 m4v m4a mov 3gp heic heif avif cr3 lrv"),
];

fn has_extension_among(name: &[u8], extensions: &str) -> bool {
    let Some(dot) = memchr::memrchr(b'.', name) else { return false };
    // macOS keeps the metadata of `a.jpg` in `._a.jpg`, which is no picture.
    !name.starts_with(b"._")
        && extensions.split(' ').any(|known| name[dot + 1..].eq_ignore_ascii_case(known.as_bytes()))
}

impl Type {
    /// The type of a file that starts with `head`.
    #[inline]
    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head.first_chunk::<HEAD>()? {
            [0xFF, 0xD8, 0xFF, 0xC0..=0xFE, ..] => Self::Jpeg,
            [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1A, b'\n', ..] => Self::Png,
            [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Self::Gif,
            [b'P', b'K', 3, 4, ..] => Self::Zip,
            [b'%', b'P', b'D', b'F', b'-', ..] => Self::Pdf,
            [b'R', b'I', b'F', b'F', _, _, _, _, form @ ..] if riff::extension(form).is_some() => {
                Self::Riff
            }
            [b'I', b'I', b'*', 0, ..] | [b'M', b'M', 0, b'*', ..] => Self::Tiff,
            [b'I', b'I', b'R', b'O', 8, 0, 0, 0, ..] => Self::Tiff,
            [0, 0, 0..=1, _, b'f', b't', b'y', b'p', ..] => Self::Iso,
            _ => return None,
        })
    }

    /// The type that a file's name promises.
    pub fn named_by(name: &[u8]) -> Option<Self> {
        let found = EXTENSIONS.iter().find(|(_, extensions)| has_extension_among(name, extensions));
        found.map(|&(file_type, _)| file_type)
    }

    /// Whether `head` starts a variant that has this type's extensions, but no validator here.
    pub fn has_variant(self, head: &[u8]) -> bool {
        let marks: &[(usize, &[u8])] = match self {
            Self::Jpeg | Self::Png | Self::Gif => &[(0, b"BM")],
            // An empty archive, a split one, and an encrypted office document.
            Self::Zip => &[(0, b"PK"), (0, b"\xD0\xCF\x11\xE0")],
            Self::Pdf => &[(1, b"%PDF"), (2, b"%PDF"), (3, b"%PDF")],
            Self::Riff => &[(0, b"RF64"), (0, b"RIFX"), (0, b"BW64"), (0, b"ID3")],
            Self::Tiff => &[(0, b"II"), (0, b"MM")],
            Self::Iso => &[(4, b"moov"), (4, b"mdat"), (4, b"wide"), (4, b"free"), (4, b"skip")],
        };
        marks.iter().any(|(at, mark)| head.get(*at..).is_some_and(|rest| rest.starts_with(mark)))
    }

    /// Reads on from "is no".
    pub fn noun(self) -> &'static str {
        match self {
            Self::Jpeg => "JPEG picture",
            Self::Png => "PNG picture",
            Self::Gif => "GIF picture",
            Self::Zip => "ZIP archive",
            Self::Pdf => "PDF document",
            Self::Riff => "RIFF file",
            Self::Tiff => "TIFF or raw picture",
            Self::Iso => "ISO media file",
        }
    }

    /// Whether `bytes` could come from the middle of such a file. This is a quick first sieve.
    pub fn could_contain(self, bytes: &[u8]) -> bool {
        match self {
            Self::Jpeg => !is_blank(bytes) && jpeg::could_be_scan(bytes),
            Self::Png | Self::Gif => !is_blank(bytes),
            _ => true,
        }
    }
}

/// Whether a JPEG could end within `bytes`, so that what follows is another file's.
pub fn has_end_mark(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, &[0xFF, jpeg::END]).is_some()
}

/// How well a walk to the end vouches for the bytes on the way, weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Proof {
    /// The headers give the length, but most bytes could be anything: a WAV's samples.
    Outline,
    /// Marks all along the file are in their places, with unchecked bytes between: a video's frames.
    Framing,
    /// Every bit decodes, and the data runs out exactly at the last pixel. A cluster from a like
    /// picture gets through about once in a hundred tries.
    Decoding,
    /// Checksums cover the data.
    Checksums,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The file ends after `len` bytes, which may be fewer than were offered.
    Whole { len: u64, proof: Proof },
    /// A recording that was never closed. Its data seems to end after `len` bytes.
    Unfinished { len: u64 },
    /// The first `good` bytes passed, and something before byte `at` cannot be right.
    Broken { good: u64, at: u64 },
    /// A legal variant that says nothing about its end.
    Unknown,
}

/// What a validator found.
#[derive(Debug, Clone, Copy)]
pub struct Validation {
    pub verdict: Verdict,
    pub extension: &'static str,
    /// When the file says that it was made.
    pub date: Option<DateTime>,
    /// How many bytes were read, for callers that have a budget.
    pub cost: u64,
}

/// Walks `file`, whose first bytes are those of `file_type`.
pub fn validate(file_type: Type, file: &dyn Device) -> Validation {
    let reader = &mut Reader::new(file);
    let (extension, walk): (_, fn(&mut Reader) -> Checked<Verdict>) = match file_type {
        Type::Jpeg => ("jpg", jpeg::validate),
        Type::Png => ("png", png::validate),
        Type::Gif => ("gif", gif::validate),
        Type::Zip => ("zip", zip::validate),
        Type::Pdf => ("pdf", pdf::validate),
        Type::Riff => ("riff", riff::validate),
        Type::Tiff => ("tif", tiff::validate),
        Type::Iso => ("mp4", iso::validate),
    };
    reader.extension = extension;
    let verdict = walk(reader).unwrap_or_else(|Fault(at)| {
        let at = at.min(file.len());
        Verdict::Broken { good: reader.good.min(at), at }
    });
    Validation { verdict, extension: reader.extension, date: reader.date, cost: reader.cost }
}

/// Whether `bytes` are what unwritten or erased flash holds.
pub fn is_blank(bytes: &[u8]) -> bool {
    match bytes.first() {
        Some(0) => all_zero(bytes),
        Some(0xFF) => is_erased(bytes),
        _ => false,
    }
}

/// Where the first blank sector lies in `bytes`, which are at offset `at` of a file.
fn first_blank_sector(at: u64, bytes: &[u8]) -> Option<u64> {
    let start = at.next_multiple_of(SECTOR);
    let mut sectors = bytes.get((start - at) as usize..)?.chunks_exact(SECTOR as usize);
    sectors.position(is_blank).map(|index| start + index as u64 * SECTOR)
}

/// A date from its digits, with or without separators: `2024:05:01 09:30:00`, `20240501093000`.
fn parse_date(text: &[u8]) -> Option<DateTime> {
    let digits: String =
        text.iter().filter(|byte| byte.is_ascii_digit()).take(14).map(|&b| char::from(b)).collect();
    DateTime::strptime("%Y%m%d%H%M%S", digits).ok()
}
