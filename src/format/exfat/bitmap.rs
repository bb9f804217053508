//! The allocation bitmap: one bit for each cluster, from cluster 2 on.

use super::layout::FIRST_CLUSTER;
use crate::check::UnitSet;
use crate::device::{Device, Span, stream_table};
use crate::editor::WorkingCopy;
use crate::model::{Action, Extent, NodeId, Volume};
use crate::recover::destroyed::EntryArray;

/// Where the bits of the heap's clusters `range` lie, counted from the start of the bitmap.
pub fn bits(range: Extent) -> EntryArray {
    EntryArray { range, start: 0, entry_bits: 1 }
}

/// The bytes of the bitmap that hold the bits of `clusters`.
pub fn bytes_of(clusters: Extent) -> Span {
    bits(Extent::between(FIRST_CLUSTER, clusters.end())).span_of(clusters)
}

/// The byte of the volume that holds the bit of `cluster` in the bitmap `node`.
pub fn span_of(volume: &Volume, node: NodeId, cluster: u32) -> Option<Span> {
    Some(Span::new(volume.offset_in(node, bytes_of(Extent::unit(cluster)).start)?, 1))
}

/// The clusters that the bitmap `node` marks as used.
pub fn read(device: &dyn Device, volume: &Volume, node: NodeId) -> UnitSet {
    let range = volume.units.range;
    let mut marked = UnitSet::new(range.end());
    let mut position = 0;
    for (offset, len) in volume.locate(node, bytes_of(range)) {
        if let Some(offset) = offset {
            stream_table(device, Span::new(offset, len), 8, |index, bytes| {
                marked.insert_bits(FIRST_CLUSTER + 8 * (position + 8 * index) as u32, bytes);
            });
        }
        position += len;
    }
    marked.remove(Extent::new(range.end(), 8));
    marked
}

/// Sets or clears the bits of `clusters` in `bytes`, which start at byte `at` of the bitmap.
pub fn set_bits(bytes: &mut [u8], at: u64, clusters: Extent, is_used: bool) {
    let start = u64::from(clusters.start - FIRST_CLUSTER);
    let end = start + u64::from(clusters.len);
    let Some(touched) = bytes_of(clusters).intersection(Span::new(at, bytes.len() as u64)) else {
        return;
    };
    for index in touched.start..touched.end() {
        let below = |bit: u64| ((1u16 << bit.saturating_sub(8 * index).min(8)) - 1) as u8;
        let (byte, mask) = (&mut bytes[(index - at) as usize], below(end) & !below(start));
        *byte = if is_used { *byte | mask } else { *byte & !mask };
    }
}

/// The bytes `wanted` of a bitmap in which all of `range` but the sorted runs `free` is used.
pub fn render(wanted: Span, range: Extent, free: &[Extent]) -> Vec<u8> {
    let (mut bytes, clusters) = (vec![0; wanted.len as usize], bits(range).entries_in(wanted));
    set_bits(&mut bytes, wanted.start, clusters, true);
    let first = free.partition_point(|run| run.end() <= clusters.start);
    for run in free[first..].iter().map_while(|run| run.intersection(clusters)) {
        set_bits(&mut bytes, wanted.start, run, false);
    }
    bytes
}

/// Marks `clusters` as used or free in the bitmap `node`.
pub fn mark(work: &mut WorkingCopy, node: NodeId, clusters: Extent, is_used: bool) {
    let span = bytes_of(clusters);
    let old = work.read_in(node, span);
    let mut new = old.clone();
    set_bits(&mut new, span.start, clusters, is_used);
    if new != old {
        work.write_in(node, span.start, &new);
    }
}

/// The actions that mark `clusters` as used, and leave the other bits of their bytes alone.
pub fn marking(volume: &Volume, node: NodeId, clusters: Extent) -> Vec<Action> {
    let span = bytes_of(clusters);
    let mut actions = Vec::new();
    for index in [span.start, span.end() - 1].into_iter().take(span.len as usize) {
        let mut mask = [0];
        set_bits(&mut mask, index, clusters, true);
        let at = volume.offset_in(node, index);
        actions.extend(at.map(|at| Action::Bits { at, mask: mask[0], value: 0xFF }));
    }
    for (at, len) in volume.locate(node, Span::between(span.start + 1, span.end() - 1)) {
        actions.extend(at.map(|at| Action::Write { at, bytes: vec![0xFF; len as usize] }));
    }
    actions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_bit_is_cluster_two_and_bits_past_the_end_are_clear() {
        let free = [Extent::unit(3), Extent::between(9, 19)];
        assert_eq!(render(Span::new(0, 4), Extent::new(2, 20), &free), [0x7D, 0, 0x0E, 0]);
    }
}
