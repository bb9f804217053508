//! Deleted entries, and the names that can still be read from them.

use super::names;
use super::slot::{DELETED, END, MAX_PARTS, Raw, Slot, SlotClassifier};
use crate::format::fat::layout::{entry, long};

pub struct Entry<'a> {
    pub index: usize,
    pub slot: Slot<'a>,
    pub name: Vec<u8>,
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
        let sum = index.checked_sub(1).map_or(0, |before| slots[before][long::CHECKSUM.at]);
        let is_part = |part: &&Raw| {
            is_wanted(Slot(part)) && Slot(part).is_long() && part[long::CHECKSUM.at] == sum
        };
        let count = slots[..index].iter().rev().take(MAX_PARTS.into()).take_while(is_part).count();
        let mut name = Vec::new();
        let fault = names::push_long(&slots[index - count..index], &mut name);
        // Some first byte always gives the checksum, so it must also be the one that the name implies.
        let mut short = *slot.name();
        short[0] = names::alias(&name, 1)[0];
        let is_ascii = name.first().is_some_and(u8::is_ascii_alphanumeric);
        if fault.is_some() || is_ascii && names::checksum(&short) != sum {
            short[0] = if slot.0[0] == DELETED { b'_' } else { slot.0[0] };
            name.clear();
            names::push_short(&short, slot.0[entry::CASE.at], classifier.codepage, &mut name);
        }
        found.push(Entry { index, slot, name });
    }
    found
}
