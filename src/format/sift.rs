//! What the formats share for telling their structures from other data, and for rewriting them.

use super::Analysis;
use crate::device::{CHUNK, Device, Overlay, Span, all_zero};
use crate::model::NodeId;

/// The parts of the table `span` that are not holes, in whole entries of `size` bytes.
pub fn filled_parts(device: &dyn Device, span: Span, size: u64) -> Vec<Span> {
    let whole_entries = |part: Span| {
        Span::new(part.start - span.start, part.len)
            .aligned(size)
            .shifted(span.start)
            .intersection(span)
    };
    let parts = Span::merged(device.data_in(span).into_iter().filter_map(whole_entries).collect());
    parts.into_iter().flat_map(|part| part.chunks(CHUNK / size * size)).collect()
}

/// Those entries of `size` bytes in `spans` that `is_structure` accepts.
pub fn sift(
    device: &dyn Device,
    spans: impl IntoIterator<Item = Span>,
    size: u64,
    mut is_structure: impl FnMut(&[u8]) -> bool,
) -> Vec<Span> {
    let mut kept: Vec<Span> = Vec::new();
    for part in spans.into_iter().flat_map(|span| filled_parts(device, span, size)) {
        let bytes = device.bytes(part);
        for (span, entry) in part.chunks(size).zip(bytes.chunks_exact(size as usize)) {
            if all_zero(entry) || is_structure(entry) {
                match kept.last_mut() {
                    Some(last) if last.end() == span.start => last.len += size,
                    _ => kept.push(span),
                }
            }
        }
    }
    kept
}

pub fn directories(analysis: &Analysis) -> impl Iterator<Item = NodeId> {
    analysis.volume.owning_ids().filter(|&id| analysis.volume[id].is_dir())
}

/// Where the units of a node lie, in order.
pub fn spans_of(analysis: &Analysis, node: NodeId) -> Vec<Span> {
    let runs = analysis.volume.extents(node).iter().filter(|run| !run.is_hole());
    runs.map(|&run| analysis.volume.units.span(run)).collect()
}

/// The entries of all nodes, which are structure however odd they look.
pub fn entry_spans(analysis: &Analysis) -> impl Iterator<Item = Span> {
    analysis.volume.ids().filter_map(|id| analysis.entry_span(id))
}

/// Lets `edit` change the bytes of `spans`, joined. It always starts from the base, so bytes that
/// two directories share are not changed twice over.
pub fn rewrite(image: &mut Overlay, spans: &[Span], edit: impl FnOnce(&mut [u8])) {
    /// No format has a larger directory.
    const MOST: u64 = 256 << 20;
    let mut left = MOST;
    let spans = spans.iter().flat_map(|span| span.chunks(CHUNK)).map_while(|span| {
        left = left.checked_sub(span.len)?;
        Some(span)
    });
    let spans: Vec<Span> = spans.collect();
    let old: Vec<u8> =
        spans.iter().map(|&span| image.base().bytes(span)).collect::<Vec<_>>().concat();
    let mut new = old.clone();
    edit(&mut new);
    let mut at = 0;
    for part in spans.iter().flat_map(|span| span.chunks(512)) {
        let range = at..at + part.len as usize;
        at = range.end;
        let present = image.len().saturating_sub(part.start).min(part.len) as usize;
        if old[range.clone()] != new[range.clone()] {
            image.write(part.start, &new[range][..present]);
        }
    }
}
