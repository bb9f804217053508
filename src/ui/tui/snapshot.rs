//! A copy of a volume's bytes. Once another program has written to the image, it is all that is
//! left to say what the bytes were.

use std::sync::Arc;

use super::marks::Marks;
use crate::device::source::Medium;
use crate::device::{CHUNK, Overlay, Span};
use crate::format::Analysis;
use crate::job::diff::Side;
use crate::job::image::OpenVolume;

const MAX_BYTES: u64 = 64 << 20;

pub struct Snapshot {
    analysis: Arc<Analysis>,
    start: u64,
    /// The parts of the volume that were copied. `copy` has zeros elsewhere, and for their holes.
    spans: Vec<Span>,
    copy: Overlay,
}

impl Snapshot {
    /// Copies all of a small image file, and otherwise the metadata. `None` for a stream, which
    /// cannot change, and for a failing medium, which more reading may harm.
    pub fn take(opened: &OpenVolume) -> Option<Self> {
        let (analysis, device) = (&opened.analysis, &opened.analysis.device);
        if opened.image.medium == Medium::Stream || !device.unreadable().is_empty() {
            return None;
        }
        let whole = Span::new(0, device.len());
        let is_small = opened.image.medium == Medium::File
            && device.data_in(whole).iter().map(|span| span.len).sum::<u64>() <= MAX_BYTES;
        let mut wanted = if is_small { vec![whole] } else { analysis.volume.metadata() };
        // If not all fits, directories say more than the end of a large table.
        wanted.sort_by_key(|span| span.len);
        let (mut copy, mut spans, mut copied) = (Overlay::blank(whole.len), Vec::new(), 0);
        for mut span in wanted.into_iter().filter_map(|span| span.intersection(whole)) {
            for chunk in device.data_in(span).into_iter().flat_map(|data| data.chunks(CHUNK)) {
                if copied + chunk.len > MAX_BYTES {
                    span = Span::between(span.start, chunk.start);
                    break;
                }
                copy.write(chunk.start, &device.bytes(chunk));
                copied += chunk.len;
            }
            spans.push(span);
        }
        Some(Self { analysis: analysis.clone(), start: opened.start, spans, copy })
    }

    /// What has changed since. Bytes that were not copied count as unchanged.
    pub fn compare(&self, now: &OpenVolume) -> Option<Marks> {
        if now.start != self.start {
            return None;
        }
        let (new, old_len) = (now.analysis.as_ref(), self.analysis.device.len());
        let mut bytes = Overlay::new(new.device.clone());
        bytes.set_len(old_len);
        let mut within = self.spans.clone();
        for &span in &within {
            bytes.paste(span.start, self.copy.cut(span));
        }
        within.push(Span::between(old_len, new.device.len()));
        let old = Analysis { device: Arc::new(bytes), ..self.analysis.as_ref().clone() };
        let sides = [Side::analysed(&old), Side::analysed(new)];
        let marks = Marks::between([&old, new], sides, &Span::merged(within), now.start);
        (!marks.runs.is_empty() || marks.files.total > 0).then_some(marks)
    }
}
