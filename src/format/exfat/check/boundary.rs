//! What the slots at the edge of a directory's cluster say about the next one.

use super::heap::Heap;
use crate::device::Span;
use crate::format::exfat::layout::{SLOT, file, kind};
use crate::format::exfat::set::{self, MAX_SET, Raw, Set};

impl Heap<'_> {
    /// As many slots as one set can have, or all that a cluster has if those are fewer.
    fn slots_at(&self, offset: u64) -> Vec<Raw> {
        self.device.bytes(Span::new(offset, self.edge_len())).as_chunks().0.to_vec()
    }

    fn edge_len(&self) -> u64 {
        u64::from(self.units.size).min(MAX_SET as u64 * SLOT)
    }

    pub fn first_slots(&self, cluster: u32) -> Vec<Raw> {
        self.slots_at(self.units.offset(cluster))
    }

    /// Whether the directory may go on after this cluster, since nothing in it marks the end.
    pub fn is_full(&self, cluster: u32) -> bool {
        self.device.bytes(Span::new(self.span_of(cluster).end() - SLOT, 1))[0] != kind::END
    }

    /// The entries of a file's set that the end of a cluster cuts off from the rest.
    pub fn cut_set(&self, cluster: u32) -> Option<Vec<Raw>> {
        let mut tail = self.slots_at(self.span_of(cluster).end() - self.edge_len());
        let start = tail.iter().rposition(|slot| !set::is_secondary(slot))?;
        let part = tail.split_off(start);
        (part[0][0] == kind::FILE && part.len() <= part[0][file::SECONDARIES.at].into())
            .then_some(part)
    }

    /// Whether `after` starts with the rest of the set that `before` ends in. `None` if neither
    /// has part of a set at that edge, or if the set is too long to tell.
    pub fn shares_set(&self, before: u32, after: u32) -> Option<bool> {
        let head = self.first_slots(after);
        let Some(part) = self.cut_set(before) else {
            // With clusters of one sector, a set may fill the whole of one.
            let is_inside_set = self.first_slots(before).iter().all(set::is_secondary);
            return (set::is_secondary(&head[0]) && !is_inside_set).then_some(false);
        };
        let slots = [part, head].concat();
        (slots.len() > slots[0][file::SECONDARIES.at].into()).then(|| Set::valid(&slots).is_some())
    }
}
