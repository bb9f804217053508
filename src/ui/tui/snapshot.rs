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
    /// Copies all of a small image file, and otherwise the metadata. `None` if even that is too
    /// much, or if reading may harm the medium.
    pub fn take(opened: &OpenVolume) -> Option<Self> {
        let (analysis, device) = (&opened.analysis, &opened.analysis.device);
        if opened.image.medium == Medium::Stream || !device.unreadable().is_empty() {
            return None;
        }
        let whole = (opened.image.medium == Medium::File).then(|| vec![Span::new(0, device.len())]);
        for spans in whole.into_iter().chain([analysis.volume.metadata()]) {
            let data: Vec<Span> = spans.iter().flat_map(|&span| device.data_in(span)).collect();
            if data.iter().map(|span| span.len).sum::<u64>() > MAX_BYTES {
                continue;
            }
            let mut copy = Overlay::blank(device.len());
            for chunk in data.iter().flat_map(|span| span.chunks(CHUNK)) {
                copy.write(chunk.start, &device.bytes(chunk));
            }
            return Some(Self { analysis: analysis.clone(), start: opened.start, spans, copy });
        }
        None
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
        for span in within.iter().filter_map(|span| span.intersection(Span::new(0, old_len))) {
            bytes.paste(span.start, self.copy.cut(span));
        }
        within.push(Span::between(old_len, new.device.len()));
        let old = Analysis { device: Arc::new(bytes), ..self.analysis.as_ref().clone() };
        let sides = [Side::analysed(&old), Side::analysed(new)];
        let marks = Marks::between([&old, new], sides, &Span::merged(within), now.start);
        (!marks.runs.is_empty()).then_some(marks)
    }
}
