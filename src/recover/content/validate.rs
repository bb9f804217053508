//! Handing a file to the validator of its type.

use jiff::civil::DateTime;

use super::file_type::FileType;
use super::reader::{BadByte, Checked, FileReader};
use super::verdict::{Coverage, Verdict};
use super::vouched::Vouched;
use super::{
    asf, bmp, flac, gif, gzip, iso, jpeg, matroska, mpeg, ogg, pdf, png, raf, riff, sqlite, tiff,
    zip,
};
use crate::device::Device;
use crate::recover::destroyed::SECTOR;

/// What a validator found.
#[derive(Debug, Clone, Copy)]
pub struct Validation {
    pub verdict: Verdict,
    pub extension: &'static str,
    /// When the file says that it was made.
    pub date: Option<DateTime>,
    /// How many bytes were read, for callers that have a budget.
    pub cost: u64,
    /// The walk stopped at a limit of ours, so the file may be longer, or have no fault.
    pub hit_limit: bool,
    /// With clusters of this size or larger, each one was checked.
    smallest_cluster: u64,
    suspect_at: Option<u64>,
    has_broken_picture: bool,
    file_type: FileType,
    has_frames: bool,
}

impl Validation {
    /// What was checked of a whole file in clusters of `cluster` bytes. Its `size` is more than the
    /// verdict's length if it has a trailer.
    pub fn vouched(&self, cluster: u64, size: u64) -> Vouched {
        let Verdict::Whole { len, coverage } = self.verdict else { return Vouched::Suspect };
        let is_all = self.smallest_cluster <= cluster.max(SECTOR)
            && size.div_ceil(cluster) <= len.div_ceil(cluster);
        let is_jpeg = self.file_type == FileType::Jpeg;
        match coverage {
            _ if self.has_broken_picture => Vouched::BrokenPicture,
            _ if self.suspect_at.is_some_and(|at| at < size) => Vouched::Suspect,
            Coverage::Outline => Vouched::Length,
            Coverage::Bounds => Vouched::Structure,
            _ if is_all => Vouched::All(coverage),
            Coverage::Decoding if is_jpeg => Vouched::Picture,
            _ if is_jpeg && self.has_frames => Vouched::MotionPhoto,
            _ if self.has_frames => Vouched::Frames,
            _ => Vouched::Structure,
        }
    }
}

/// Walks `file`, whose first bytes are those of `file_type`. Other data may follow its end.
pub fn validate(file_type: FileType, file: &dyn Device) -> Validation {
    validate_as(file_type, file, false)
}

/// Like [`validate`], where `file` has the size that its entry gives. A stream states no length of
/// its own, so only this tells a gap in it from its end.
pub fn validate_sized(file_type: FileType, file: &dyn Device) -> Validation {
    validate_as(file_type, file, true)
}

fn validate_as(file_type: FileType, file: &dyn Device, is_sized: bool) -> Validation {
    let reader = &mut FileReader::new(file);
    reader.is_sized = is_sized;
    let (extension, walk): (_, fn(&mut FileReader) -> Checked<Verdict>) = match file_type {
        FileType::Jpeg => ("jpg", jpeg::validate),
        FileType::Png => ("png", png::validate),
        FileType::Gif => ("gif", gif::validate),
        FileType::Zip => ("zip", zip::validate),
        FileType::Pdf => ("pdf", pdf::validate),
        FileType::Riff => ("riff", riff::validate),
        FileType::Tiff => ("tif", tiff::validate),
        FileType::Iso => ("mp4", iso::validate),
        FileType::Transport => ("ts", mpeg::transport::validate),
        FileType::Program => ("mpg", mpeg::program::validate),
        FileType::Mp3 => ("mp3", mpeg::audio::validate),
        FileType::Matroska => ("mkv", matroska::validate),
        FileType::Flac => ("flac", flac::validate),
        FileType::Ogg => ("ogg", ogg::validate),
        FileType::Asf => ("wma", asf::validate),
        FileType::Bmp => ("bmp", bmp::validate),
        FileType::Raf => ("raf", raf::validate),
        FileType::Sqlite => ("db", sqlite::validate),
        FileType::Gzip => ("gz", gzip::validate),
    };
    reader.extension = extension;
    reader.vouch_at(0);
    let verdict = walk(reader).unwrap_or_else(|BadByte(at)| {
        let at = at.min(file.len());
        Verdict::Broken { good: reader.good.min(at), at }
    });
    let smallest_cluster = match verdict {
        Verdict::Whole { coverage: Coverage::Checksums, .. } => SECTOR,
        Verdict::Whole { len, .. } => std::mem::take(&mut reader.vouched).smallest_cluster(len),
        _ => u64::MAX,
    };
    let FileReader { extension, date, cost, hit_limit, suspect_at, has_frames, .. } = *reader;
    Validation {
        verdict,
        extension,
        date,
        cost,
        hit_limit,
        smallest_cluster,
        suspect_at,
        has_broken_picture: reader.has_broken_picture,
        file_type,
        has_frames,
    }
}
