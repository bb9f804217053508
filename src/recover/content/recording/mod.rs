//! Recordings that were cut off: where their data ends, and a copy of them that plays.
//!
//! A recorder writes its lengths and its index last, so a power cut leaves only the data. An AVI
//! or a WAV still has its settings in its header. An MP4 or MOV has them in its index, so they
//! come from a [`Reference`]: a healthy recording of the same camera.

mod aac;
mod aac_tables;
mod avi;
mod bits;
mod moov;
mod movie;
mod old_data;
mod picture;
mod rebuilt;
mod reference;
mod riff_chunk;
mod showing;
mod slice;
#[cfg(test)]
mod tests;
mod walk;
mod wav;

pub(super) use movie::end_of_movie;
pub use movie::{ReferenceFit, UnindexedMovie};
pub(super) use old_data::end_of_unknown_data;
pub use rebuilt::Rebuilt;
pub use reference::Reference;
pub(super) use riff_chunk::is_placeholder;

use super::reader::FileReader;
use super::signature_of;
use crate::device::Device;

/// Where the data of an AVI or a WAV ends, if its lengths were never filled in.
pub(super) fn end_of_open_riff(reader: &mut FileReader) -> Option<u64> {
    match signature_of(reader.up_to(0, 16))? {
        "avi" => avi::Avi::read(reader)?.unstated_end(reader),
        "wav" => wav::Wav::read(reader)?.unstated_end(reader),
        _ => None,
    }
}

/// A copy that plays, if `file` is an AVI or a WAV that was cut off.
pub fn rebuild_riff(file: &dyn Device) -> Option<Rebuilt> {
    let reader = &mut FileReader::new(file);
    match signature_of(reader.up_to(0, 16))? {
        "avi" => avi::Avi::read(reader)?.rebuild(reader),
        "wav" => wav::Wav::read(reader)?.rebuild(reader),
        _ => None,
    }
}
