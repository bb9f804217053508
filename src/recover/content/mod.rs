//! A file's content as a witness: what type it is, where it ends, and whether it is whole.
//!
//! Each type has a validator that walks the file from its first byte. None of them decodes pixels
//! or samples, and none holds more than a small window of the file.

mod blank;
mod date;
mod exif;
mod file_type;
mod gathered;
mod gif;
mod inflate;
mod iso;
mod jpeg;
mod pdf;
mod png;
mod reader;
mod riff;
mod sieve;
#[cfg(test)]
pub mod tests;
mod text;
mod tiff;
mod validate;
mod verdict;
mod zip;

pub use blank::is_blank;
pub use file_type::{HEAD, Type};
pub use gathered::{Gathered, Piece};
pub use sieve::{could_be_part, ends_like, has_end_mark};
pub use text::{could_be_text, could_start_text, has_text_extension, text_length};
pub use validate::{Validation, validate};
pub use verdict::{Proof, Verdict};
