//! Handing a file to the validator of its type.

use jiff::civil::DateTime;

use super::file_type::FileType;
use super::reader::{BadByte, Checked, FileReader};
use super::verdict::Verdict;
use super::{gif, iso, jpeg, pdf, png, riff, tiff, zip};
use crate::device::Device;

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
}

/// Walks `file`, whose first bytes are those of `file_type`.
pub fn validate(file_type: FileType, file: &dyn Device) -> Validation {
    let reader = &mut FileReader::new(file);
    let (extension, walk): (_, fn(&mut FileReader) -> Checked<Verdict>) = match file_type {
        FileType::Jpeg => ("jpg", jpeg::validate),
        FileType::Png => ("png", png::validate),
        FileType::Gif => ("gif", gif::validate),
        FileType::Zip => ("zip", zip::validate),
        FileType::Pdf => ("pdf", pdf::validate),
        FileType::Riff => ("riff", riff::validate),
        FileType::Tiff => ("tif", tiff::validate),
        FileType::Iso => ("mp4", iso::validate),
    };
    reader.extension = extension;
    let verdict = walk(reader).unwrap_or_else(|BadByte(at)| {
        let at = at.min(file.len());
        Verdict::Broken { good: reader.good.min(at), at }
    });
    let FileReader { extension, date, cost, hit_limit, .. } = *reader;
    Validation { verdict, extension, date, cost, hit_limit }
}
