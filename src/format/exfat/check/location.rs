//! Where the entries of a node lie on the volume.

use crate::check::Scan;
use crate::device::Span;
use crate::format::exfat::layout::{SLOT, file};
use crate::model::{FieldDef, NodeId, Volume};

pub fn slot_span(volume: &Volume, dir: NodeId, index: usize) -> Option<Span> {
    Some(Span::new(volume.offset_in(dir, index as u64 * SLOT)?, SLOT))
}

/// Where `field` of entry `index` of a node's set lies.
pub fn field_span(volume: &Volume, node: NodeId, index: u32, field: &FieldDef) -> Option<Span> {
    let dir = Some(volume[node].parent()).filter(|&dir| dir != NodeId::NONE)?;
    Some(field.span(slot_span(volume, dir, (volume[node].slot + index) as usize)?.start))
}

/// When a file was last written, as a number that grows with time.
pub fn written(scan: &Scan, node: NodeId) -> Option<u64> {
    let start = field_span(&scan.volume, node, 0, &file::TYPE)?.start;
    let head = scan.device.bytes(Span::new(start, SLOT));
    let stamp = file::MODIFIED.get(&head);
    (stamp != 0).then(|| stamp << 8 | file::MODIFIED_FINE.get(&head))
}
