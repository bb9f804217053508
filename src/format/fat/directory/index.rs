//! What the writer knows of one directory: which slots are free and which names are taken.

use foldhash::HashMap;

use super::codepage::Codepage;
use super::names::{self, ShortName};
use super::slot::{END, RawSlot, Slot};
use crate::editor::{FreeSpace, WorkingCopy};
use crate::format::fat::geometry::{Geometry, MAX_SLOTS, SLOT, read_spans};
use crate::model::{Extent, NodeId};

/// Where new entries can go in a directory.
#[derive(Clone)]
pub struct FreeSlots {
    free: FreeSpace,
    /// The first slot that has never been used.
    end: u32,
}

impl FreeSlots {
    pub fn new(free: FreeSpace, end: u32) -> Self {
        Self { free, end }
    }

    pub fn vacate(&mut self, slots: Extent) {
        self.free.insert(slots);
    }

    /// Where `count` slots go, in a directory that has room for `capacity`. Deleted entries are
    /// overwritten last, since their files may yet be wanted.
    pub fn find(&self, count: u32, capacity: u32) -> Option<Extent> {
        let fresh = Extent::new(self.end, count);
        let start = if fresh.end() <= capacity && self.has(fresh) {
            fresh.start
        } else {
            self.free.best_fit(count)?.start
        };
        Some(Extent::new(start, count))
    }

    pub fn has(&self, slots: Extent) -> bool {
        self.free.run_at(slots.start).is_some_and(|run| run.end() >= slots.end())
    }

    pub fn take(&mut self, slots: Extent) {
        self.free.remove(slots);
        self.end = self.end.max(slots.end());
    }
}

pub struct SlotIndex {
    pub free_slots: FreeSlots,
    /// The slots of the dot entries, which nothing else may have.
    dots: u32,
    /// The entries by the keys of their long and short names.
    users: HashMap<Vec<u8>, Vec<NodeId>>,
    /// For each first alias, the number to try next.
    next_number: HashMap<ShortName, u32>,
    codepage: Codepage,
}

impl SlotIndex {
    pub fn read(work: &WorkingCopy, geometry: &Geometry, dir: NodeId, codepage: Codepage) -> Self {
        let mut bytes = Vec::new();
        read_spans(&work.image, &geometry.slot_spans(&work.volume, dir), &mut bytes);
        let slots: &[RawSlot] = bytes.as_chunks().0;
        let dots = if dir == NodeId::ROOT { 0 } else { 2 };
        let limit = if geometry.is_fixed_root(dir) { geometry.root_slots } else { MAX_SLOTS };
        let mut free = FreeSpace::new(&[Extent::between(dots, limit)]);
        let mut live = Vec::new();
        for (index, _) in (0..).zip(slots).filter(|(_, slot)| Slot(slot).is_live()) {
            Extent::unit(index).push_onto(&mut live);
        }
        for run in live {
            free.remove(run);
        }
        let unused = slots.iter().skip(dots as usize).position(|slot| slot[0] == END);
        let end = unused.map_or(slots.len() as u32, |index| dots + index as u32).max(dots);
        let (users, next_number) = Default::default();
        let mut slot_index =
            Self { free_slots: FreeSlots { free, end }, dots, users, next_number, codepage };
        for &child in work.volume.children(dir) {
            if let Some(slot) = slots.get(work.volume[child].slot as usize) {
                slot_index.note(work, child, Slot(slot).name());
            }
        }
        slot_index
    }

    /// How many slots the directory has now.
    pub fn capacity(work: &WorkingCopy, geometry: &Geometry, dir: NodeId) -> u32 {
        let bytes: u64 = geometry.slot_spans(&work.volume, dir).iter().map(|span| span.len).sum();
        (bytes / SLOT) as u32
    }

    fn keys(&self, work: &WorkingCopy, node: NodeId, short: &ShortName) -> Vec<Vec<u8>> {
        let name = work.volume.name_key(work.volume.name(node));
        let mut keys = vec![name, names::short_key(short, self.codepage)];
        keys.dedup();
        keys
    }

    pub fn note(&mut self, work: &WorkingCopy, node: NodeId, short: &ShortName) {
        for key in self.keys(work, node, short) {
            self.users.entry(key).or_default().push(node);
        }
    }

    pub fn forget(&mut self, work: &WorkingCopy, node: NodeId, short: &ShortName) {
        for key in self.keys(work, node, short) {
            let users = self.users.entry(key).or_default();
            if let Some(index) = users.iter().rposition(|&user| user == node) {
                users.swap_remove(index);
            }
        }
    }

    pub fn vacate(&mut self, slots: Extent) {
        self.free_slots.vacate(Extent::between(slots.start.max(self.dots), slots.end()));
    }

    pub fn users_of(&self, key: &[u8]) -> &[NodeId] {
        self.users.get(key).map_or(&[], Vec::as_slice)
    }

    pub fn is_free(&self, short: &ShortName) -> bool {
        self.users_of(&names::short_key(short, self.codepage)).is_empty()
    }

    /// A short name for `name` that no entry has.
    pub fn new_alias(&mut self, name: &[u8]) -> ShortName {
        let family = names::alias(name, 1);
        let mut number = self.next_number.get(&family).copied().unwrap_or(1);
        while !self.is_free(&names::alias(name, number)) {
            // Long numbers leave few letters, so families collide; a larger step finds a free one sooner.
            number += if number < 100 { 1 } else { 1 + self.users.len() as u32 % 997 };
        }
        self.next_number.insert(family, number + 1);
        names::alias(name, number)
    }
}
