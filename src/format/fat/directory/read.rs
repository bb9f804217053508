//! Reading and checking the slots of one directory.

use std::ops::Range;

use super::names::{self, ShortName};
use super::slot::{self, DELETED, DOTS, END, LAST_PART, MAX_PARTS, Raw, Slot};
use super::tree::Tree;
use crate::check::Scan;
use crate::check::chains::{Claim, Next};
use crate::check::names::NameSet;
use crate::device::{Span, used_length};
use crate::format::fat::geometry::SLOT;
use crate::format::fat::geometry::read_spans;
use crate::format::fat::layout::{DIRECTORY, LABEL, LONG_NAME, entry, long};
use crate::model::{Action, Code, FieldDef, Finding, Fix, Flags, Kind, NodeId, fold_case};
use crate::text;

/// Kept from one directory to the next, so that reading a name allocates nothing.
#[derive(Default)]
pub struct Buffers {
    bytes: Vec<u8>,
    name: Vec<u8>,

    key: Vec<u8>,
    seen: NameSet,
}

pub struct Reading<'a, 'b, 'c> {
    tree: &'a mut Tree<'b>,
    scan: &'a mut Scan<'c>,
    dir: NodeId,
    /// Slots that are to be marked as deleted, by the reason.
    unowned_parts: Vec<usize>,
    garbage: Vec<usize>,
    stray_dots: Vec<usize>,
}

impl<'a, 'b, 'c> Reading<'a, 'b, 'c> {
    pub fn run(
        tree: &'a mut Tree<'b>,
        scan: &'a mut Scan<'c>,
        dir: NodeId,
        claims: &mut Vec<Claim>,
    ) {
        let mut bytes = std::mem::take(&mut tree.buffers.bytes);
        read_spans(scan.device, &tree.geometry.slot_spans(&scan.volume, dir), &mut bytes);
        let (unowned_parts, garbage, stray_dots) = Default::default();
        let mut reading = Self { tree, scan, dir, unowned_parts, garbage, stray_dots };
        let slots = reading.up_to_end(bytes.as_chunks_mut().0);
        let entries = slots.iter().filter(|slot| !Slot(slot).is_long()).count();
        reading.tree.buffers.seen.reset(entries + entries.min(slots.len() - entries));
        reading.read_entries(slots, claims);
        reading.check_dots(slots);
        reading.report_leftovers();
        reading.tree.buffers.bytes = bytes;
    }

    fn offset(&self, index: usize) -> u64 {
        self.tree.geometry.slot_at(&self.scan.volume, self.dir, index as u32).unwrap_or(0)
    }

    fn span(&self, index: usize) -> Span {
        Span::new(self.offset(index), SLOT)
    }

    fn deleting(&self, indices: &[usize]) -> Vec<Action> {
        let delete = |&index| Action::Write { at: self.offset(index), bytes: vec![DELETED] };
        indices.iter().map(delete).collect()
    }

    /// The slots in use. Entries after an end mark are brought back or dropped, as the fix will.
    fn up_to_end<'s>(&mut self, slots: &'s mut [Raw]) -> &'s [Raw] {
        let mark = slots.iter().position(|slot| slot[0] == END).unwrap_or(slots.len());
        let late: Vec<usize> = (mark..slots.len()).filter(|&n| Slot(&slots[n]).is_live()).collect();
        if late.is_empty() {
            return &slots[..mark];
        }
        let classifier = self.tree.classifier;
        let is_entry =
            |&&n: &&usize| !Slot(&slots[n]).is_long() && !classifier.is_garbage(Slot(&slots[n]));
        let entries: Vec<usize> = late.iter().filter(is_entry).copied().collect();
        let owned =
            entries.iter().map(|&n| (self.offset(n), Slot(&slots[n]).first(classifier.is_fat32)));
        self.tree.hidden.push(owned.collect());
        let is_revived = |&n: &usize| {
            self.tree.revived.as_ref().is_some_and(|set| set.contains(&self.offset(n)))
        };
        let revived: Vec<usize> = entries.into_iter().filter(is_revived).collect();
        let mut kept = vec![false; slots.len()];
        for &index in &revived {
            let parts =
                slots[..index].iter().rev().take_while(|s| Slot(s).is_live() && Slot(s).is_long());
            kept[index - parts.count()..=index].fill(true);
        }
        let end = revived.last().map_or(mark, |last| last + 1);
        let gaps = (mark..end).filter(|&n| slots[n][0] == END);
        let dropped: Vec<usize> = gaps.chain(late.iter().copied().filter(|&n| !kept[n])).collect();
        dropped.iter().for_each(|&index| slots[index][0] = DELETED);
        let (message, summary) = match revived.len() {
            0 => (
                format!(
                    "has {} of stale bytes after its end mark",
                    text::count(late.len(), "slot")
                ),
                "mark them as deleted, since they own nothing",
            ),
            count => (
                format!(
                    "has an end mark in slot {mark}, which hides {}",
                    text::count(count, "entry")
                ),
                "turn the gap into deleted slots, so that every system sees them",
            ),
        };
        let finding =
            Finding::new(Code::DirectoryEndsEarly, message).on(self.dir).at(self.span(mark));
        self.scan.report(finding.fix(Fix::new(summary, self.deleting(&dropped))));
        &slots[..end]
    }

    fn read_entries(&mut self, slots: &[Raw], claims: &mut Vec<Claim>) {
        // The long-name slots since the last entry start here.
        let mut parts_start = 0;
        for (index, slot) in slots.iter().map(Slot).enumerate() {
            if slot.is_live() && slot.is_long() {
                continue;
            }
            let mut parts = parts_start..index;
            parts_start = index + 1;
            let is_usual = slot.attributes() & !0x37 == 0 && self.tree.classifier.is_in_range(slot);
            if !slot.is_live() {
            } else if self.is_dot(index, slot) {
                // They are in the way of the dot entries, which is one fault.
                self.stray_dots.extend(std::mem::take(&mut parts));
                let is_placed =
                    self.dir != NodeId::ROOT && index < 2 && slot.name() != DOTS[1 - index];
                self.stray_dots.extend((!is_placed).then_some(index));
            } else if !is_usual && self.tree.classifier.is_garbage(slot) {
                self.garbage.push(index);
            } else if !slot.is_label() || !self.take_label(slots, &mut parts) {
                claims.push(self.add_entry(slots, &mut parts));
            }
            self.unowned_parts.extend(parts);
        }
        self.unowned_parts.extend(parts_start..slots.len());
    }

    /// The clusters that `.` and `..` should name. An orphan's parent is yet to be chosen.
    fn dot_clusters(&self) -> [Option<u32>; 2] {
        let volume = &self.scan.volume;
        let parent = volume[self.dir].parent();
        let above = if parent == NodeId::ROOT {
            Some(0)
        } else {
            (parent != NodeId::NONE).then(|| volume.first_unit(parent)).flatten()
        };
        [volume.first_unit(self.dir), above]
    }

    /// A dot entry with a damaged name is known by its place and its cluster.
    #[inline]
    fn is_dot(&self, index: usize, slot: Slot) -> bool {
        slot.is_dot()
            || index < 2
                && self.dir != NodeId::ROOT
                && slot.is_dir()
                && self.dot_clusters()[index] == Some(slot.first(self.tree.classifier.is_fat32))
    }

    fn check_dots(&mut self, slots: &[Raw]) {
        let stray = std::mem::take(&mut self.stray_dots);
        let node = self.scan.volume[self.dir];
        let has_own = self.dir != NodeId::ROOT && !node.flags.has(Flags::UNRECORDED);
        let fault = |(index, right): (usize, Option<u32>)| {
            let name = &".."[..=index];
            let slot = slots.get(index).map(Slot).filter(|slot| slot.name() == DOTS[index]);
            let Some(slot) = slot else {
                return Some((self.span(index), format!("has no `{name}` in slot {index}")));
            };
            let (said, right) = (slot.first(self.tree.classifier.is_fat32), right?);
            let (field, fault) = match slot.attributes() & (DIRECTORY | LABEL) {
                _ if said != right => (entry::FIRST, format!("names cluster {said}, not {right}")),
                DIRECTORY if slot.size() == 0 => return None,
                DIRECTORY => (entry::LENGTH, "has a size".into()),
                _ => (entry::ATTRIBUTES, "is not marked as a directory".into()),
            };
            Some((field.span(self.offset(index)), format!("its `{name}` entry {fault}")))
        };
        let mut actions = self.deleting(&stray);
        let found =
            has_own.then(|| self.dot_clusters().into_iter().enumerate().find_map(fault)).flatten();
        let (span, message, summary) = match (found, stray.first()) {
            (Some((span, message)), _) => {
                actions.push(Action::Rebuild(self.dir));
                (span, message, "write `.` and `..` in their slots, moving any entry that is there")
            }
            (None, Some(&index)) => (
                self.span(index),
                format!("has a stray dot entry in slot {index}"),
                "delete the slot only",
            ),
            (None, None) => return self.check_own_size(),
        };
        let finding = Finding::new(Code::DotEntryWrong, message).on(self.dir).at(span);
        self.scan.report(finding.fix(Fix::new(summary, actions)));
        self.check_own_size();
    }

    fn check_own_size(&mut self) {
        let size = std::mem::take(&mut self.scan.volume[self.dir].size);
        if size != 0
            && let Some(base) = self.tree.geometry.entry_at(&self.scan.volume, self.dir)
        {
            let message = format!("is a directory, but has a size of {size}");
            self.report_field(self.dir, entry::LENGTH, base, 0, message);
        }
    }

    fn report_field(
        &mut self,
        node: NodeId,
        field: FieldDef,
        base: u64,
        right: u8,
        message: String,
    ) {
        let fix = Fix::new(
            format!("set the {} to {right}", field.name),
            [Action::set(&field, base, right)],
        );
        self.scan
            .report(Finding::new(Code::FieldWrong, message).on(node).at(field.span(base)).fix(fix));
    }

    /// Whether the entry after `parts`, which has the label bit, is a label and not a file. A
    /// label's own long name is taken off their end.
    fn take_label(&mut self, slots: &[Raw], parts: &mut Range<usize>) -> bool {
        let (index, is_fat32) = (parts.end, self.tree.classifier.is_fat32);
        let slot = Slot(&slots[index]);
        let first = slot.first(is_fat32);
        let owns_chain = self.tree.links.run_at(first).is_some()
            && (slot.size() > 0 || slot.is_dir() && self.tree.start_at(self.scan, first).is_some());
        let own_parts = whole_name(&slots[parts.clone()])
            .filter(|&(_, sum)| sum == names::checksum(slot.name()))
            .map_or(0, |(count, _)| count);
        // mtools gives a label of mixed case a long name, so that alone does not make a file.
        let is_only_label = slot.attributes() == LABEL && slot.size() == 0 && first == 0;
        let is_named_file = own_parts > 0 && !is_only_label;
        let is_repeat = self.tree.label.as_ref() == Some(slot.name());
        let has_place = self.dir == NodeId::ROOT && self.tree.label.is_none();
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
        self.tree.label = Some(*Slot(&right).name());
        let differs = |field: &&FieldDef| field.slice(slot.0) != field.slice(&right);
        let (message, summary) = match entry::LAYOUT.fields.iter().find(differs) {
            _ if is_repeat => ("has a second copy of the label".into(), "delete the copy"),
            Some(field) => (
                format!("the label's entry has a malformed {}", field.name),
                "correct it; the label stays",
            ),
            None => return true,
        };
        let bytes = if is_repeat { vec![DELETED] } else { right.to_vec() };
        let fix = Fix::new(summary, [Action::Write { at: self.offset(index), bytes }]);
        self.scan.report(
            Finding::new(Code::LabelInvalid, message).on(self.dir).at(self.span(index)).fix(fix),
        );
        true
    }

    /// Adds the entry after `parts`, and takes its long name off their end.
    fn add_entry(&mut self, slots: &[Raw], parts: &mut Range<usize>) -> Claim {
        let (index, classifier) = (parts.end, self.tree.classifier);
        let slot = Slot(&slots[index]);
        let short_fault = names::short_fault(slot.name(), classifier.codepage);
        // A checksum that fails only because the short name is damaged says nothing.
        let is_its_own =
            |&(_, sum): &(usize, u8)| sum == names::checksum(slot.name()) || short_fault.is_some();
        let own_parts =
            whole_name(&slots[parts.clone()]).filter(is_its_own).map_or(0, |(count, _)| count);
        parts.end -= own_parts;
        let name = &mut self.tree.buffers.name;
        name.clear();
        let long_fault =
            (own_parts > 0).then(|| names::push_long(&slots[parts.end..index], name)).flatten();
        let alias = (!name.is_empty()).then(|| slot.name());
        if alias.is_none() {
            names::push_entry_name(slot.0, classifier.codepage, name);
        }
        let volume = &mut self.scan.volume;
        let node = volume.add(self.dir, name, if slot.is_dir() { Kind::Dir } else { Kind::File });
        let added = &mut volume[node];
        (added.size, added.slot, added.number) =
            (slot.size().into(), index as u32, parts.end as u32);

        match (long_fault, short_fault) {
            (Some(fault), _) => self.scan.report_invalid_name(node, self.span(index - 1), &fault),
            (None, Some(fault)) if own_parts > 0 => {
                self.report_alias(node, Code::NameInvalid, &fault)
            }
            (None, Some(fault)) => {
                self.scan.report_invalid_name(node, entry::NAME.span(self.offset(index)), &fault)
            }
            (None, None) => {}
        }
        self.check_unique(node, slot.name(), alias.is_some());
        self.check_fields(node, slots, parts.end..index);
        let first = match slot.first(classifier.is_fat32) {
            0 => Next::End,
            cluster => self.tree.links.pointer(cluster),
        };
        Claim { node, first, wanted: Some(self.scan.volume.units.holding(slot.size().into())) }
    }

    /// Long and short names share one space. Where an alias is involved, only the alias changes.
    fn check_unique(&mut self, node: NodeId, short: &ShortName, has_long_name: bool) {
        let Buffers { name, key, seen, .. } = &mut self.tree.buffers;
        // Short names in ASCII are compared as they lie, which saves decoding them.
        let mut insert_short = || {
            if short.is_ascii() && short[0] >= b' ' {
                return seen.insert(names::ascii_key(short), node);
            }
            seen.insert(&names::duplicate_key(short, self.tree.classifier.codepage)[..], node)
        };
        let (by_alias, by_name) = if has_long_name {
            let by_alias = insert_short();
            let by_name = match names::short_shape(name) {
                Some(shape) => seen.insert(names::ascii_key(&shape), node),
                None => {
                    key.clear();
                    fold_case(name, key);
                    seen.insert(&key[..], node)
                }
            };
            (by_alias, by_name)
        } else {
            (None, insert_short())
        };
        let volume = &self.scan.volume;
        match by_name {
            Some(other) if volume.name_key(volume.name(other)) == volume.name_key(name) => {
                let span = entry::NAME.span(self.offset(volume[node].slot as usize));
                self.scan.report_duplicate_name(node, span);
            }
            Some(other) => self.report_alias(other, Code::NameDuplicate, "is another entry's name"),
            None if by_alias.is_some() => {
                self.report_alias(node, Code::NameDuplicate, "is also an earlier entry's")
            }
            None => {}
        }
    }

    fn report_alias(&mut self, node: NodeId, code: Code, fault: &str) {
        let span = entry::NAME.span(self.offset(self.scan.volume[node].slot as usize));
        let fix = Fix::new("give it a new short name; the long one stays", [Action::Rename(node)]);
        self.scan.report(
            Finding::new(code, format!("its short name {fault}")).on(node).at(span).fix(fix),
        );
    }

    fn check_fields(&mut self, node: NodeId, slots: &[Raw], parts: Range<usize>) {
        let (index, slot) = (parts.end, Slot(&slots[parts.end]));
        for part in parts {
            for (field, right) in
                [(&long::ATTRIBUTES, LONG_NAME), (&long::TYPE, 0), (&long::FIRST, 0)]
            {
                let said = field.get(&slots[part]);
                if said != u64::from(right) {
                    let message =
                        format!("a slot of its long name has {said} for its {}", field.name);
                    self.report_field(node, *field, self.offset(part), right, message);
                }
            }
        }
        if slot.is_label() {
            let span = entry::ATTRIBUTES.span(self.offset(index));
            let fix = Fix::new(
                "clear its label bit",
                [Action::Bits { at: span.start, mask: LABEL, value: 0 }],
            );
            let message = "is marked as the volume's label, which it cannot be";
            self.scan.report(Finding::new(Code::KindWrong, message).on(node).at(span).fix(fix));
        }
        let case = slot.0[entry::CASE.at];
        if case & (names::NO_SHORT_NAME | names::ENCRYPTED) == names::NO_SHORT_NAME {
            let message =
                format!("its case flags are {case:#04x}, which says it has no short name");
            let right = case & !names::NO_SHORT_NAME;
            self.report_field(node, entry::CASE, self.offset(index), right, message);
        }
        if let Some(field) = slot.impossible_time() {
            let message = format!("its {} is {}", field.name, field.decode(0, slot.0).value);
            self.scan.report(
                Finding::new(Code::TimeInvalid, message)
                    .on(node)
                    .at(field.span(self.offset(index))),
            );
        }
    }

    fn report_leftovers(&mut self) {
        let kinds = [
            (
                &self.unowned_parts,
                Code::LongNameBroken,
                "of long names that are broken or have no entry",
            ),
            (&self.garbage, Code::EntryDangling, "of bytes that are no entry"),
        ];
        let describe = |(indices, code, what): (&Vec<usize>, Code, &str)| {
            let first = *indices.first()?;
            let message =
                format!("has {} {what}, from slot {first} on", text::count(indices.len(), "slot"));
            let fix = Fix::new(
                "mark them as deleted; every file keeps its content",
                self.deleting(indices),
            );
            Some(Finding::new(code, message).on(self.dir).at(self.span(first)).fix(fix))
        };
        let findings: Vec<Finding> = kinds.into_iter().filter_map(describe).collect();
        findings.into_iter().for_each(|finding| self.scan.report(finding));
    }
}

/// How many slots at the end of `parts` make one whole long name, and their checksum.
#[inline]
fn whole_name(parts: &[Raw]) -> Option<(usize, u8)> {
    let sum = parts.last()?[long::CHECKSUM.at];
    for (part, ordinal) in parts.iter().rev().zip(1..=MAX_PARTS) {
        if part[0] & !LAST_PART != ordinal || part[long::CHECKSUM.at] != sum {
            return None;
        }
        if part[0] & LAST_PART != 0 {
            return Some((ordinal.into(), sum));
        }
    }
    None
}
