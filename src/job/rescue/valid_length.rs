//! Data past an exFAT file's valid length.
//!
//! A logger or a camera reserves a file, writes into it, and updates the valid length last. After
//! a power cut, drivers show zeros where the data is. But on a used card the same place may hold
//! only old data, and nothing tells the two apart, so what lies there is a guess.

use crate::device::{CHUNK, Span};
use crate::format::Analysis;
use crate::recover::content::is_blank;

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
