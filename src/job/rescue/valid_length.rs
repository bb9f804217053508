//! Data past an exFAT file's valid length.
//!
//! A logger or a camera reserves a file, writes into it, and updates the valid length last. After
//! a power cut, drivers show zeros where the data is. But on a used card the same place may hold
//! only old data, and nothing tells the two apart, so what lies there is a guess.

use super::Source;
use crate::device::{CHUNK, Device, Span};
use crate::format::Analysis;
use crate::model::Flags;
use crate::recover::content::{self, FileType, Gathered, HEAD, Verdict, is_blank};
use crate::recover::unchained::Space;

/// Claims the content that runs on past a valid length, so that no thumbnail is carved from it.
pub fn claim_complete_files(source: &Source, space: &mut Space) {
    let (volume, device) = (source.volume(), source.analysis.device.as_ref());
    for (&node, _) in volume.valid_lengths.iter().filter(|&(_, &valid)| valid > 0) {
        let file = Gathered::of_node(device, volume, node, volume[node].size);
        if !volume[node].flags.has(Flags::DELETED)
            && let Some(file_type) = FileType::of(&file.bytes(Span::new(0, HEAD as u64)))
            && let Verdict::Whole { len, .. } = content::validate(file_type, &file).verdict
        {
            for (at, len) in volume.locate(node, Span::new(0, len)) {
                space.take(at.map(|at| Span::new(source.start + at, len)).unwrap_or_default());
            }
        }
    }
}

pub fn include_data_past_it(Analysis { volume, device, .. }: &mut Analysis) {
    for (node, valid) in volume.valid_lengths.clone() {
        let places = volume.locate(node, Span::between(valid, volume.readable_len(node)));
        let spans = places.into_iter().filter_map(|(at, len)| Some(Span::new(at?, len)));
        let mut chunks =
            spans.flat_map(|span| device.data_in(span)).flat_map(|it| it.chunks(CHUNK));
        if !volume[node].is_dir() && chunks.any(|chunk| !is_blank(&device.bytes(chunk))) {
            volume.valid_lengths.remove(&node);
            let reason = format!(
                "only its first {valid} bytes are recorded as written; the rest may be its own \
                 data or old data"
            );
            volume.mark_guessed(node, valid, reason);
        }
    }
}
