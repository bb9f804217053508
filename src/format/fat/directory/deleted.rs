//! Deleted entries, and the names that can still be read from them.

use super::names;
use super::slot::{DELETED, END, MAX_PARTS, Raw, Slot, SlotClassifier};
use crate::format::fat::layout::long;

pub struct Entry<'a> {
    pub index: usize,
    pub slot: Slot<'a>,
    pub name: Vec<u8>,
}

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
    pub fn before(slots: &[Raw], index: usize, is_wanted: impl Fn(Slot) -> bool) -> Option<Self> {
        let sum = slots[..index].last()?[long::CHECKSUM.at];
        let is_part = |part: &&Raw| {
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
pub fn entries<'a>(bytes: &'a [u8], classifier: &SlotClassifier, all: bool) -> Vec<Entry<'a>> {
    let slots: &[Raw] = bytes.as_chunks().0;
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
        found.push(Entry { index, slot, name });
    }
    found
}
