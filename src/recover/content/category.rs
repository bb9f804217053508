//! What people keep in each type of file. Most of these types have no validator.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Category {
    Photo,
    Video,
    Audio,
    Document,
}

impl Category {
    const ALL: [Self; 4] = [Self::Photo, Self::Video, Self::Audio, Self::Document];

    pub fn name(self) -> &'static str {
        match self {
            Self::Photo => "photo",
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Document => "document",
        }
    }

    fn extensions(self) -> &'static str {
        match self {
            Self::Photo => {
                "jpg jpeg jpe jfif mpo png gif bmp webp heic heif hif avif jxl jp2 psd tif tiff insp \
                 dng cr2 cr3 crw nef nrw arw srf sr2 pef orf raf rw2 rwl raw srw x3f 3fr iiq mrw gpr"
            }
            Self::Video => {
                "mp4 m4v mov qt 3gp 3g2 lrv lrf insv 360 avi mts m2ts m2t ts mkv webm mpg mpeg vob \
                 mod tod wmv asf flv ogv mxf dv h264 h265 braw r3d"
            }
            Self::Audio => {
                "wav bwf mp3 mp2 m4a m4b aac ac3 flac ogg oga opus mka wma amr aif aiff dss ds2 mid"
            }
            Self::Document => {
                "pdf doc docx xls xlsx ppt pptx odt ods odp odg rtf epub pages numbers txt md csv \
                 htm html xml json log"
            }
        }
    }

    /// `photo` or `photos`, in lower case.
    pub fn named(word: &str) -> Option<Self> {
        let singular = word.strip_suffix('s').unwrap_or(word);
        Self::ALL.into_iter().find(|category| category.name() == singular)
    }

    pub fn of_extension(extension: &[u8]) -> Option<Self> {
        let is_own = |known: &str| extension.eq_ignore_ascii_case(known.as_bytes());
        Self::ALL.into_iter().find(|category| category.extensions().split(' ').any(is_own))
    }
}

/// What follows the last dot of `name`; empty if it has none.
pub fn extension_of(name: &[u8]) -> &[u8] {
    memchr::memrchr(b'.', name).map_or(&[], |dot| &name[dot + 1..])
}
