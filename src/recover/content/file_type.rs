//! File types, as a file's first bytes and its name tell them. This is the only table of them.

use super::blank::is_blank;
use super::mpeg::{audio, program, stream_type, transport};
use super::text::could_start_text;
use super::{asf, bmp, gzip, raf, sqlite, tags};
use crate::device::used_length;
use crate::text;

/// How many bytes [`FileType::of`] looks at.
pub const HEAD: usize = 512;
/// No file that has a validator is shorter.
const SHORTEST: usize = 16;

/// The types that have a validator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileType {
    Jpeg,
    Png,
    Gif,
    Zip,
    Pdf,
    Riff,
    Tiff,
    Iso,
    Transport,
    Program,
    Mp3,
    Matroska,
    Flac,
    Ogg,
    Asf,
    Bmp,
    Raf,
    Sqlite,
    Gzip,
}

/// The extensions of each type, the usual one first, and its validator.
const EXTENSIONS: [(&str, Option<FileType>); 27] = [
    ("jpg jpeg jpe jfif mpo insp", Some(FileType::Jpeg)),
    ("png", Some(FileType::Png)),
    ("gif", Some(FileType::Gif)),
    ("zip docx xlsx pptx odt ods odp epub jar apk", Some(FileType::Zip)),
    ("pdf", Some(FileType::Pdf)),
    ("wav bwf", Some(FileType::Riff)),
    ("avi", Some(FileType::Riff)),
    ("webp", Some(FileType::Riff)),
    ("tif tiff cr2 nef arw dng pef orf", Some(FileType::Tiff)),
    ("mov qt", Some(FileType::Iso)),
    ("mp4 m4v m4a m4b 3gp 3g2 heic heif hif avif cr3 lrv lrf insv 360", Some(FileType::Iso)),
    ("ts m2t", Some(FileType::Transport)),
    ("mts m2ts tod", Some(FileType::Transport)),
    ("mpg mpeg vob mod", Some(FileType::Program)),
    ("mp3 mp2", Some(FileType::Mp3)),
    ("mkv webm mka", Some(FileType::Matroska)),
    ("flac", Some(FileType::Flac)),
    ("ogg oga ogv opus", Some(FileType::Ogg)),
    ("asf wmv wma", Some(FileType::Asf)),
    ("bmp", Some(FileType::Bmp)),
    ("raf", Some(FileType::Raf)),
    ("db sqlite sqlite3", Some(FileType::Sqlite)),
    ("gz tgz", Some(FileType::Gzip)),
    ("xz", None),
    ("elf", None),
    ("xml gpx", None),
    ("txt log csv md ini json htm html srt", None),
];

/// The usual extension of a file that starts with `head`, if it has a known signature.
#[inline]
pub fn signature_of(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [0xFF, 0xD8, 0xFF, 0xC0..=0xFE, ..] => "jpg",
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1A, b'\n', ..] => "png",
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => "gif",
        [b'P', b'K', 3, 4, ..] => "zip",
        [b'%', b'P', b'D', b'F', b'-', ..] => "pdf",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'A', b'V', b'E', ..] => "wav",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'A', b'V', b'I', b' ', ..] => "avi",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "webp",
        [b'R', b'F', b'6', b'4', 0xFF, 0xFF, 0xFF, 0xFF, b'W', b'A', b'V', b'E', ..] => "wav",
        [b'I', b'I', b'*', 0, ..] | [b'M', b'M', 0, b'*', ..] => "tif",
        [b'I', b'I', b'R', b'O', 8, 0, 0, 0, ..] => "tif",
        [0, 0, 0..=1, _, b'f', b't', b'y', b'p', b'q', b't', ..] => "mov",
        // Early cameras start with the header of a preview.
        [0, 0, 0, 20, b'p', b'n', b'o', b't', ..] => "mov",
        [0, 0, 0..=1, _, b'f', b't', b'y', b'p', ..] => "mp4",
        [0x1A, 0x45, 0xDF, 0xA3, ..] => "mkv",
        [0, 0, 1, program::PACK, ..] if program::is_start(head) => "mpg",
        [b'I', b'D', b'3', ..] if tags::id3_length(head).is_some() => "mp3",
        [0xFF, 0xE2..=0xFB, ..] if audio::is_start(head) => "mp3",
        [b'f', b'L', b'a', b'C', 0 | 0x80, 0, 0, 34, ..] => "flac",
        [b'O', b'g', b'g', b'S', 0, 2, ..] => "ogg",
        [0x30, 0x26, ..] if head.starts_with(asf::SIGNATURE) => "asf",
        [b'B', b'M', ..] if bmp::is_start(head) => "bmp",
        [b'F', b'U', ..] if head.starts_with(raf::SIGNATURE) => "raf",
        [0x1F, 0x8B, ..] if gzip::is_start(head) => "gz",
        [0xFD, b'7', b'z', b'X', b'Z', ..] => "xz",
        [0x7F, b'E', b'L', b'F', ..] => "elf",
        [b'S', ..] if head.starts_with(sqlite::SIGNATURE) => "db",
        [b'<', b'?', b'x', b'm', b'l', ..] => "xml",
        [0x47, 0x40, ..] | [_, _, _, _, 0x47, 0x40, ..] => transport::signature(head)?,
        _ => return None,
    })
}

/// An extension for a file that has lost its name, and starts with `head`.
pub fn guess_extension(head: &[u8]) -> &'static str {
    match signature_of(head) {
        Some(extension) => extension,
        None if text::is_text(&head[..used_length(head)]) => "txt",
        None => "bin",
    }
}

/// The usual extension for the type that `name` stands for: `jpg` for `A.JPEG`.
pub fn usual_extension(name: &[u8]) -> Option<&'static str> {
    // These are not what their extensions say: the metadata that macOS and the Windows recycle
    // bin keep about a file, and the lock file of an office document.
    let is_companion = matches!(name, [b'.', b'_', ..] | [b'$', b'I', ..] | [b'~', b'$', ..]);
    let dot = memchr::memrchr(b'.', name).filter(|_| !is_companion)?;
    let is_own = |known: &str| name[dot + 1..].eq_ignore_ascii_case(known.as_bytes());
    let (extensions, _) = EXTENSIONS.iter().find(|(all, _)| all.split(' ').any(is_own))?;
    extensions.split(' ').next()
}

impl FileType {
    /// The type of a file that starts with `head`.
    #[inline]
    pub fn of(head: &[u8]) -> Option<Self> {
        Self::with_extension(signature_of(head).filter(|_| head.len() >= SHORTEST)?)
    }

    /// The type that a file's name stands for. Many kinds of file are called `.db`.
    pub fn named_by(name: &[u8]) -> Option<Self> {
        Self::with_extension(usual_extension(name)?).filter(|&named| named != Self::Sqlite)
    }

    fn with_extension(usual: &str) -> Option<Self> {
        EXTENSIONS.iter().find(|(all, _)| all.starts_with(usual))?.1
    }

    /// Whether it may hold sectors of zeros, or of any other data, with nothing to check them by.
    pub fn has_plain_data(self) -> bool {
        matches!(self, Self::Riff | Self::Tiff | Self::Bmp | Self::Raf | Self::Sqlite)
    }

    /// Whether `head` starts a variant that has this type's extensions, but no validator here.
    fn has_variant(self, head: &[u8]) -> bool {
        let marks: &[(usize, &[u8])] = match self {
            Self::Jpeg | Self::Png | Self::Gif => &[(0, b"BM")],
            // An empty archive, a split one, and an encrypted office document.
            Self::Zip => &[(0, b"PK"), (0, b"\xD0\xCF\x11\xE0")],
            Self::Pdf => &[(1, b"%PDF"), (2, b"%PDF"), (3, b"%PDF")],
            Self::Riff => &[(0, b"RF64"), (0, b"RIFX"), (0, b"BW64"), (0, b"ID3")],
            Self::Tiff => &[(0, b"II"), (0, b"MM")],
            Self::Iso => &[(4, b"moov"), (4, b"mdat"), (4, b"wide"), (4, b"free"), (4, b"skip")],
            // Players look past whatever comes before the first packet. `.ts` is also TypeScript.
            Self::Transport | Self::Program | Self::Mp3 => return !is_blank(head),
            Self::Flac | Self::Ogg => &[(0, b"fLaC"), (0, b"OggS"), (0, b"ID3")],
            Self::Bmp => &[(0, b"BM"), (0, b"BA")],
            Self::Gzip => &[(0, b"\x1F")],
            Self::Matroska | Self::Asf | Self::Raf | Self::Sqlite => &[],
        };
        marks.iter().any(|(at, mark)| head.get(*at..).is_some_and(|rest| rest.starts_with(mark)))
    }

    /// Reads on from "is not".
    pub fn noun(self) -> &'static str {
        match self {
            Self::Jpeg => "a JPEG picture",
            Self::Png => "a PNG picture",
            Self::Gif => "a GIF picture",
            Self::Zip => "a ZIP archive",
            Self::Pdf => "a PDF document",
            Self::Riff => "a WAV, AVI or WebP file",
            Self::Tiff => "a TIFF or raw picture",
            Self::Iso => "an MP4, MOV or HEIC file",
            Self::Transport => "a TS or MTS video",
            Self::Program => "an MPEG video",
            Self::Mp3 => "an MP3 file",
            Self::Matroska => "a Matroska or WebM file",
            Self::Flac => "a FLAC file",
            Self::Ogg => "an Ogg file",
            Self::Asf => "a WMV or WMA file",
            Self::Bmp => "a BMP picture",
            Self::Raf => "a Fujifilm raw picture",
            Self::Sqlite => "an SQLite database",
            Self::Gzip => "a gzip file",
        }
    }
}

/// What a file's name says of its content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expected {
    Typed(FileType),
    Text,
    Anything,
}

impl Expected {
    pub fn of(name: &[u8]) -> Self {
        match FileType::named_by(name) {
            Some(file_type) => Self::Typed(file_type),
            None if matches!(usual_extension(name), Some("txt" | "xml")) => Self::Text,
            None => Self::Anything,
        }
    }

    pub fn file_type(self) -> Option<FileType> {
        if let Self::Typed(file_type) = self { Some(file_type) } else { None }
    }

    /// The type of such a file that starts with `head`. The name confirms a stream that has packets
    /// but no signature.
    pub fn type_of(self, head: &[u8]) -> Option<FileType> {
        FileType::of(head).or_else(|| stream_type(head).filter(|&it| self == Self::Typed(it)))
    }

    /// Whether such a file may start with `head`. People do call a PNG `photo.jpg`.
    pub fn admits(self, head: &[u8]) -> bool {
        match self {
            Self::Typed(file_type) => FileType::of(head).is_some() || file_type.has_variant(head),
            Self::Text => could_start_text(head),
            Self::Anything => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recover::content::Category;

    #[test]
    fn a_filter_by_type_knows_every_picture_and_recording_that_is_checked() {
        use FileType::{Gzip, Sqlite, Zip};
        for (all, file_type) in EXTENSIONS {
            let is_media = !matches!(file_type, None | Some(Zip | Sqlite | Gzip));
            for extension in all.split(' ').filter(|_| is_media) {
                assert!(Category::of_extension(extension.as_bytes()).is_some(), "{extension}");
                assert_eq!(FileType::named_by(format!("a.{extension}").as_bytes()), file_type);
            }
        }
    }
}
