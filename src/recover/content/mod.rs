//! What a file's content shows: what type it is, where it ends, and whether it is complete.
//!
//! Each type has a validator that walks the file from its first byte. None of them decodes pixels
//! or samples, and none holds more than a small window of the file.

mod asf;
mod blank;
mod bmp;
mod category;
mod date;
mod exif;
mod file_type;
mod flac;
mod gathered;
mod gif;
mod gzip;
mod inflate;
mod iso;
mod jpeg;
mod matroska;
mod mpeg;
mod ogg;
mod padding;
mod pdf;
mod png;
mod quick_tests;
mod raf;
mod reader;
pub mod recording;
mod riff;
mod sqlite;
#[cfg(test)]
mod stream_tests;
mod tags;
#[cfg(test)]
pub mod tests;
mod text;
mod thumbnail;
mod tiff;
mod validate;
#[cfg(test)]
mod variant_tests;
mod verdict;
mod vouched;
mod zip;

pub use blank::is_blank;
pub use category::{Category, extension_of};
pub use file_type::{Expected, FileType, HEAD, guess_extension, signature_of, usual_extension};
pub use gathered::{Fragment, Gathered};
pub use iso::codec::{UnitHead, VideoCodec};
pub use iso::index::{FirstBox, FrameList, INDEX_HEAD, IndexCheck, indexes_in, is_filled_by_boxes};
pub use jpeg::is_rest_of_older_picture;
pub use mpeg::stream_type;
pub use mpeg::transport::is_mid_stream;
pub use padding::{
    DataEnd, MIN_PADDING, ZeroRun, ends_in_padding, is_padded_from, text_before_padding,
};
pub use quick_tests::{could_be_part, ends_like, has_end_mark};
pub use text::{could_be_text, text_length};
pub use thumbnail::thumbnail;
pub use validate::{Validation, validate, validate_sized};
pub use verdict::{Coverage, Verdict};
pub use vouched::Vouched;
