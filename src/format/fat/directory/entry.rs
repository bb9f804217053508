//! Decoding and checking one entry: its names and its fields.

use std::ops::Range;

use super::decode::Decoding;
use super::listing::{EntryFault, ListedEntry, field_wrong};
use super::names;
use super::slot::{self, DELETED, RawSlot, Slot, own_parts, whole_name};
use crate::device::{Span, used_length};
use crate::format::fat::layout::{DIRECTORY, LABEL, LONG_NAME, entry, long};
use crate::model::{Action, Code, FieldDef, Finding, Fix, NodeId, fold_case};
use crate::recover::chains::Next;

impl Decoding<'_> {
    /// Adds the entry after `parts`, and takes its long name off their end.
    #[inline]
    pub(super) fn add_entry(&mut self, slots: &[RawSlot], parts: &mut Range<usize>) {
        let (index, classifier) = (parts.end, &self.decoder.classifier);
        let (slot, number) = (Slot(&slots[index]), self.listing.entries.len());
        let short_fault = names::short_fault(slot.name(), classifier.codepage);
        let long_parts = match whole_name(&slots[parts.clone()]) {
            // A checksum that fails only because the short name is damaged says nothing.
            Some((count, sum)) if sum == names::checksum(slot.name()) || short_fault.is_some() => {
                count
            }
            _ => 0,
        };
        parts.end -= long_parts;
        let names = &mut self.listing.names;
        let name_start = names.len();
        let mut long_fault = None;
        if long_parts > 0 {
            long_fault = names::push_long(&slots[parts.end..index], names);
        }
        let has_long_name = names.len() > name_start;
        if !has_long_name {
            names::push_entry_name(slot.0, classifier.codepage, names);
        }
        let slots_before = self.dir.slots_before;
        self.listing.entries.push(ListedEntry {
            name_end: names.len() as u32,
            size: slot.size(),
            clusters: u64::from(slot.size()).div_ceil(1 << self.cluster_shift) as u32,
            first: match slot.first(classifier.is_fat32) {
                0 => Next::End,
                cluster => self.decoder.links.pointer(cluster),
            },
            slots: ((slots_before + parts.end) as u32, (slots_before + index) as u32),
            is_dir: slot.is_dir(),
            has_long_name,
        });
        match (long_fault, short_fault) {
            (None, None) => {}
            (Some(fault), _) => {
                self.listing.faults.push(EntryFault::InvalidName(
                    number,
                    self.dir.span(index - 1),
                    fault,
                ));
            }
            (None, Some(fault)) if long_parts > 0 => {
                self.report_alias(number, Code::NameInvalid, &fault)
            }
            (None, Some(fault)) => {
                self.listing.faults.push(EntryFault::InvalidName(
                    number,
                    self.name_span(number),
                    fault,
                ));
            }
        }
        if long_parts == 0 && self.has_lost_long_name(slots, index) {
            self.listing.faults.push(EntryFault::NameInDoubt(number, "its long name is lost"));
        } else if long_parts == 0 && self.may_have_lost_case(slots, index) {
            let why = "it may have had a long name that was overwritten";
            self.listing.faults.push(EntryFault::NameInDoubt(number, why));
        }
        self.check_fields(number, slots, parts.end..index);
    }

    /// Whether the entry in slot `index`, which has no whole long name, had one.
    fn has_lost_long_name(&self, slots: &[RawSlot], index: usize) -> bool {
        let Some(before) = index.checked_sub(1) else { return false };
        let (short, part) = (Slot(&slots[index]).name(), Slot(&slots[before]));
        if part.is_name_part() {
            // With another checksum it may be left from an earlier file, unless the names are alike.
            let starts_alike = part.0[long::TEXT1.at].eq_ignore_ascii_case(&short[0]);
            return part.0[long::CHECKSUM.at] == names::checksum(short)
                || short.contains(&b'~')
                || starts_alike;
        }
        self.follows_destroyed(slots, index) && short.contains(&b'~')
    }

    /// `Notes.txt` has a long name too, and nothing in `NOTES.TXT` shows it. A camera's directory
    /// has no long names, though, so there the short name is all that there was.
    fn may_have_lost_case(&self, slots: &[RawSlot], index: usize) -> bool {
        self.follows_destroyed(slots, index)
            && slots[index][entry::CASE.at] == 0
            && slots.iter().map(Slot).any(|slot| slot.is_name_part())
    }

    fn follows_destroyed(&self, slots: &[RawSlot], index: usize) -> bool {
        let Some(before) = index.checked_sub(1) else { return false };
        // Noise can pass for a part of a name, or for a deleted slot behind more noise.
        let slot = Slot(&slots[before]);
        let may_be_noise =
            slot.is_name_part() || self.garbage.last().is_some_and(|n| n + 1 == before);
        self.destroyed.iter().any(|(slots, _)| slots.end == index)
            || self.garbage.last() == Some(&before)
            || self.gaps.binary_search(&before).is_ok()
            || may_be_noise && self.decoder.classifier.is_garbage(slot)
    }

    fn name_span(&self, number: usize) -> Span {
        let index = self.listing.entries[number].slots.1 as usize - self.dir.slots_before;
        entry::NAME.span(self.dir.offset(index))
    }

    /// Long and short names share one space. Where an alias is involved, only the alias changes.
    #[inline]
    pub(super) fn check_unique(&mut self, number: usize, slots: &[RawSlot]) {
        let (seen, key) = (&mut self.buffers.seen, &mut self.buffers.key);
        let (entry, name) = (&self.listing.entries[number], self.listing.name(number));
        let short = Slot(&slots[entry.slots.1 as usize - self.dir.slots_before]).name();
        let id = NodeId((self.dir.entries_before + number) as u32);
        // Short names in ASCII are compared as they lie, which saves decoding them.
        let by_short = if short.is_ascii() && short[0] >= b' ' {
            seen.insert(names::ascii_key(short), id)
        } else {
            seen.insert(&names::duplicate_key(short, self.decoder.classifier.codepage)[..], id)
        };
        let by_name = if !entry.has_long_name {
            by_short
        } else if let Some(shape) = names::short_shape(name) {
            seen.insert(names::ascii_key(&shape), id)
        } else if let Some(ascii) = names::AnyCase::new(name) {
            seen.insert(ascii, id)
        } else {
            key.clear();
            fold_case(name, key);
            seen.insert(&key[..], id)
        };
        // A clash with an earlier part is put down to this entry. The careful reading has no parts.
        match by_name
            .map(|other| other.index().checked_sub(self.dir.entries_before).unwrap_or(number))
        {
            Some(other) if folded(self.listing.name(other)) == folded(name) => {
                self.listing.faults.push(EntryFault::DuplicateName(number, self.name_span(number)));
            }
            Some(other) => {
                self.report_alias(other, Code::NameDuplicate, "is the name of another entry")
            }
            None if by_short.is_some() => {
                self.report_alias(number, Code::NameDuplicate, "is also used by an earlier entry");
            }
            None => {}
        }
    }

    fn report_alias(&mut self, number: usize, code: Code, fault: &str) {
        let finding = Finding::new(code, format!("its short name {fault}"));
        self.listing.faults.push(EntryFault::Alias(number, finding.at(self.name_span(number))));
    }

    #[inline]
    fn check_fields(&mut self, number: usize, slots: &[RawSlot], parts: Range<usize>) {
        let (index, slot, dir) = (parts.end, Slot(&slots[parts.end]), self.dir);
        let mut report = |finding| self.listing.faults.push(EntryFault::OfEntry(number, finding));
        for part in parts.filter(|&part| fixed_fields(&slots[part]).iter().any(is_wrong)) {
            for (field, said, right) in fixed_fields(&slots[part]).into_iter().filter(is_wrong) {
                let message = format!("a slot of its long name has {said} for its {}", field.name);
                report(field_wrong(field, dir.offset(part), right, message));
            }
        }
        if slot.is_label() {
            let span = entry::ATTRIBUTES.span(dir.offset(index));
            let clear = [Action::Bits { at: span.start, mask: LABEL, value: 0 }];
            let message = "is wrongly marked as the volume label";
            let finding = Finding::new(Code::KindWrong, message).at(span);
            report(finding.fix(Fix::new("clear its label bit", clear)));
        }
        let case = slot.0[entry::CASE.at];
        if case & (names::NO_SHORT_NAME | names::ENCRYPTED) == names::NO_SHORT_NAME {
            let message =
                format!("its case flags are {case:#04x}, which says it has no short name");
            let right = case & !names::NO_SHORT_NAME;
            report(field_wrong(&entry::CASE, dir.offset(index), right, message));
        }
        if let Some(field) = slot.impossible_time() {
            let message = format!("its {} is {}", field.name, field.decode(0, slot.0).value);
            report(Finding::new(Code::TimeInvalid, message).at(field.span(dir.offset(index))));
        }
    }

    /// Whether the entry after `parts`, which has the label bit, is a label and not a file. A
    /// label's own long name is taken off their end.
    pub(super) fn take_label(&mut self, slots: &[RawSlot], parts: &mut Range<usize>) -> bool {
        let (index, is_fat32) = (parts.end, self.decoder.classifier.is_fat32);
        let slot = Slot(&slots[index]);
        let first = slot.first(is_fat32);
        let owns_chain = self.decoder.links.run_at(first).is_some()
            && (slot.size() > 0 || slot.is_dir() && self.decoder.start_at(first).is_some());
        let own_parts = own_parts(&slots[parts.clone()], slot);
        // mtools gives a label of mixed case a long name, so that alone does not make a file.
        let is_only_label = slot.attributes() == LABEL && slot.size() == 0 && first == 0;
        let is_named_file = own_parts > 0 && !is_only_label;
        let is_repeat = self.listing.label.as_ref() == Some(slot.name());
        let has_place = self.dir.node == NodeId::ROOT && self.listing.label.is_none();
        if owns_chain || !is_repeat && (is_named_file || !has_place) {
            return false;
        }
        if !is_repeat {
            parts.end -= own_parts;
        }
        let mut right = *slot.0;
        right[used_length(slot.name())..entry::NAME.len].fill(b' ');
        right[entry::ATTRIBUTES.at] &= !DIRECTORY;
        entry::LENGTH.set(&mut right, 0u32);
        slot::set_first(&mut right, 0, is_fat32);
        self.listing.label = Some(*Slot(&right).name());
        let differs = |field: &&FieldDef| field.slice(slot.0) != field.slice(&right);
        let (message, summary) = match entry::LAYOUT.fields.iter().find(differs) {
            _ if is_repeat => ("has a second copy of the label".into(), "delete the copy"),
            Some(field) => (
                format!("the label's entry has an invalid {}", field.name),
                "correct it; the label stays",
            ),
            None => return true,
        };
        let bytes = if is_repeat { vec![DELETED] } else { right.to_vec() };
        let fix = Fix::new(summary, [Action::Write { at: self.dir.offset(index), bytes }]);
        let finding = Finding::new(Code::LabelInvalid, message).at(self.dir.span(index));
        self.listing.faults.push(EntryFault::OfDirectory(finding.fix(fix)));
        true
    }
}

/// The fields of a long-name slot that can have only one value: what each has, and that value.
#[inline(always)]
fn fixed_fields(part: &RawSlot) -> [(&'static FieldDef, u64, u8); 3] {
    [
        (&long::ATTRIBUTES, long::ATTRIBUTES.get(part), LONG_NAME),
        (&long::TYPE, long::TYPE.get(part), 0),
        (&long::FIRST, long::FIRST.get(part), 0),
    ]
}

fn is_wrong(&(_, said, right): &(&FieldDef, u64, u8)) -> bool {
    said != u64::from(right)
}

fn folded(name: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    fold_case(name, &mut key);
    key
}
