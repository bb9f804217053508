//! Deleted entries, and the names that can still be read from them.

use super::names;
use super::slot::{
    self, DELETED, END, MAX_PARTS, RawSlot, Slot, SlotClassifier, dot_cluster, slots,
};
use crate::device::Span;
use crate::format::fat::geometry::{Geometry, MAX_SLOTS, SLOT};
use crate::format::fat::layout::long;
use crate::model::Kind;
use crate::recover::directory::UnitContent;
use crate::recover::directory::deleted::{OldDirectories, StrayEntry};

/// The long name before a deleted entry. Deletion overwrote the numbers of its slots, and the first
/// byte of the short name that their checksum is of.
pub struct LongName {
    pub name: Vec<u8>,
    /// How many slots it has.
    pub parts: usize,
    /// The one that gives the checksum.
    pub first_byte: u8,
    /// Some byte always does. This one is also what the name implies, or what the entry still has.
    pub is_certain: bool,
}

impl LongName {
    /// From the slots with one checksum before the entry at `index`, as far as they are wanted.
    pub fn before(
        slots: &[RawSlot],
        index: usize,
        is_wanted: impl Fn(Slot) -> bool,
    ) -> Option<Self> {
        let sum = slots[..index].last()?[long::CHECKSUM.at];
        let is_part = |part: &&RawSlot| {
            is_wanted(Slot(part)) && Slot(part).is_long() && part[long::CHECKSUM.at] == sum
        };
        let parts = slots[..index].iter().rev().take(MAX_PARTS.into()).take_while(is_part).count();
        let mut name = Vec::new();
        if names::push_long(&slots[index - parts..index], &mut name).is_some() {
            return None;
        }
        let mut short = *Slot(&slots[index]).name();
        let first_byte = (0..=u8::MAX).find(|&byte| {
            short[0] = byte;
            names::checksum(&short) == sum
        })?;
        let is_certain = match slots[index][0] {
            DELETED => {
                let is_foreign = !name[0].is_ascii() && first_byte > 0x7F && first_byte != DELETED;
                is_foreign || first_byte == names::alias(&name, 1)[0]
            }
            kept => first_byte == kept,
        };
        Some(Self { name, parts, first_byte, is_certain })
    }
}

/// The deleted entries among `bytes`; with `all`, for a deleted directory, the others too.
pub fn entries(bytes: &[u8], classifier: &SlotClassifier, all: bool) -> Vec<StrayEntry> {
    let slots: &[RawSlot] = bytes.as_chunks().0;
    let is_wanted = |slot: Slot| slot.0[0] == DELETED || all && slot.0[0] != END;
    let mut found = Vec::new();
    for (index, slot) in slots.iter().map(Slot).enumerate() {
        let is_file = !slot.is_label() && !slot.is_dot() && slot.name()[1] != 0;
        if !is_wanted(slot) || !is_file || !classifier.is_convincing(slot) {
            continue;
        }
        // Drivers differ in the short name that they give a name with an unusual first character.
        let is_likely = |long: &LongName| long.is_certain || !long.name[0].is_ascii_alphanumeric();
        let long_name = LongName::before(slots, index, is_wanted).filter(is_likely);
        let name = long_name.map(|long| long.name).unwrap_or_else(|| {
            let mut raw = *slot.0;
            if raw[0] == DELETED {
                raw[0] = b'_';
            }
            names::entry_name(&raw, classifier.codepage)
        });
        let is_deleted = slot.0[0] == DELETED;
        let size = if slot.is_dir() { 0 } else { slot.size().into() };
        found.push(StrayEntry {
            name,
            kind: if slot.is_dir() { Kind::Dir } else { Kind::File },
            place: (index as u32, index as u32),
            is_deleted,
            first: slot.first(classifier.is_fat32),
            may_lack_high_half: classifier.is_fat32 && is_deleted,
            size,
            valid_length: size,
            is_contiguous: false,
            times: slot.times(),
        });
    }
    found
}

pub struct OldSlots {
    pub geometry: Geometry,
    pub classifier: SlotClassifier,
}

impl OldDirectories for OldSlots {
    const MAX_LEN: u64 = MAX_SLOTS as u64 * SLOT;
    const MARKS_STARTS: bool = true;

    fn entries(&self, slots: &[u8], all: bool) -> Vec<StrayEntry> {
        entries(slots, &self.classifier, all)
    }

    fn content(&self, sector: &[u8], cluster: u32) -> UnitContent {
        let is_fat32 = self.classifier.is_fat32;
        match dot_cluster(sector, is_fat32) {
            Some(own) if own == cluster => {
                let parent = slots(sector).nth(1).map(|slot| slot.first(is_fat32));
                UnitContent::Start { parent: parent.filter(|&parent| parent != 0) }
            }
            Some(_) => UnitContent::Foreign,
            None => self.classifier.classify(sector),
        }
    }

    fn entry_continues(&self, bytes: &[u8], sector: &[u8]) -> Option<bool> {
        let (last, first) = (slots(bytes).next_back()?, slots(sector).next()?);
        if !last.is_long() || last.is_live() && first.is_live() {
            return slot::long_name_continues(last, first);
        }
        // Deletion overwrote the slots' numbers, and the first letter that the checksum covers.
        let sum = last.0[long::CHECKSUM.at];
        if first.is_long() {
            return Some(first.0[long::CHECKSUM.at] == sum);
        }
        let mut short = *first.name();
        if short[0] == DELETED {
            let mut name = Vec::new();
            names::push_long(&[*last.0], &mut name);
            short[0] = names::alias(&name, 1)[0];
        }
        Some(names::checksum(&short) == sum)
    }

    fn fixed_root(&self) -> Option<Span> {
        (!self.geometry.is_fat32()).then(|| self.geometry.fixed_root())
    }
}
