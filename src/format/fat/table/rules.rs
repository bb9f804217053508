//! FAT as the chain solver sees it.

use crate::check::Scan;
use crate::device::Span;
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, SLOT, Width};
use crate::format::fat::layout::{bpb32, entry};
use crate::model::{Action, Extent, NodeId, Volume};
use crate::recover::chains::ChainRules;

#[derive(Clone)]
pub struct FatChains {
    pub geometry: Geometry,
    /// The copies of the table that are in use. Findings point into the first.
    pub copies: Vec<u32>,
    pub media: u8,
    pub dffs: bool,
    /// Entries 0 and 1 are zeros in all of those copies.
    pub has_zeroed_head: bool,
}

impl FatChains {
    /// Entries 0 and 1 as a formatter writes them.
    pub fn reserved_entries(&self) -> Vec<u8> {
        let width = self.geometry.width();
        let mut bytes = vec![0; width.span(Extent::new(0, FIRST_CLUSTER)).len as usize];
        width.set(&mut bytes, 0, width.mask() & !0xFF | u32::from(self.media));
        width.set(&mut bytes, 1, width.mask());
        bytes
    }
}

impl ChainRules for FatChains {
    fn link_span(&self, cluster: u32) -> Span {
        self.geometry.entries(self.copies[0], Extent::unit(cluster))
    }

    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        match node {
            NodeId::ROOT => Some(bpb32::ROOT.span(0)),
            _ => Some(entry::FIRST.span(self.geometry.entry_at(volume, node)?)),
        }
    }

    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        Some(entry::LENGTH.span(self.geometry.entry_at(volume, node)?))
    }

    fn max_units(&self) -> u32 {
        u32::MAX / self.geometry.cluster_size()
    }

    fn written(&self, scan: &Scan, node: NodeId) -> Option<u64> {
        let base = self.geometry.entry_at(&scan.volume, node)?;
        let slot = scan.device.bytes(Span::new(base, SLOT));
        Some(entry::DATE.get(&slot) << 16 | entry::TIME.get(&slot))
    }

    fn zeros_read_as_free(&self) -> bool {
        true
    }

    fn has_zeroed_head(&self) -> bool {
        self.has_zeroed_head
    }

    fn clear_entries(&self, clusters: Extent, span: Span) -> Vec<Action> {
        let mut actions = Vec::new();
        for &copy in &self.copies {
            let table = self.geometry.fat(copy).start;
            let within = span.start - self.geometry.fat(self.copies[0]).start;
            let mut bytes = Span::new(table + within, span.len);
            // An entry of FAT12 at either end may share a byte with a neighbour that survives.
            if self.geometry.width() == Width::Fat12 {
                if within % 3 == 1 {
                    actions.push(Action::Bits { at: bytes.start, mask: 0xF0, value: 0 });
                    bytes = Span::between(bytes.start + 1, bytes.end());
                }
                if (within + span.len) % 3 == 2 && clusters.end() < self.geometry.clusters().end() {
                    actions.push(Action::Bits { at: bytes.end() - 1, mask: 0x0F, value: 0 });
                    bytes = Span::between(bytes.start, bytes.end() - 1);
                }
            }
            actions.push(Action::Zero(bytes));
            if clusters.start == FIRST_CLUSTER {
                actions.push(Action::Write { at: table, bytes: self.reserved_entries() });
            }
        }
        actions
    }

    fn is_contiguous(&self) -> bool {
        self.dffs
    }
}
