//! The types that have a validator, as their first bytes and their names tell them.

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

pub fn has_extension_among(name: &[u8], extensions: &str) -> bool {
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
            [b'R', b'I', b'F', b'F', _, _, _, _, form @ ..] if riff_extension(form).is_some() => {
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
        }
    }
}

/// The extension for the RIFF form type at the start of `form`.
pub fn riff_extension(form: &[u8]) -> Option<&'static str> {
    match form.first_chunk()? {
        b"WAVE" => Some("wav"),
        b"AVI " => Some("avi"),
        b"WEBP" => Some("webp"),
        _ => None,
    }
}
