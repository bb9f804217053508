//! Which slots of a directory count: not those in destroyed sectors, but some that are hidden behind
//! an end mark or deleted. The slots are changed in memory as the fix will change them on the volume.

use std::ops::Range;

use super::decode::Decoding;
use super::listing::{EntryFault, HiddenEntry, Revived, Undeleted};
use super::slot::{DELETED, END, LAST_PART, PER_SECTOR, RawSlot, Slot};
use crate::device::{Span, all_zero};
use crate::format::fat::geometry::SLOT;
use crate::model::{Action, Code, Finding, Fix};
use crate::recover::chains::LostEntries;
use crate::recover::destroyed::{Fill, is_erased};
use crate::text;

/// A deleted entry that is live again: its slot, and the fix.
pub(super) type Undeletion = (usize, Fix, Undeleted);

impl Decoding<'_> {
    /// Marks the slots of erased sectors and of other data as deleted.
    pub(super) fn blank_destroyed(&mut self, slots: &mut [RawSlot]) {
        for start in (0..slots.len()).step_by(PER_SECTOR) {
            let end = slots.len().min(start + PER_SECTOR);
            let (junk, fill) = if is_erased(slots[start..end].as_flattened()) {
                (start..end, Fill::Erased)
            } else if let Some(junk) = self.decoder.classifier.junk_in(slots, start..end) {
                (junk, Fill::Noise)
            } else {
                continue;
            };
            for slot in &mut slots[junk.clone()] {
                slot[0] = DELETED;
            }
            self.note_destroyed(junk, fill);
        }
    }

    fn note_destroyed(&mut self, slots: Range<usize>, fill: Fill) {
        let follows_on = |last: &Range<usize>| {
            last.end == slots.start
                && self.dir.span(last.end - 1).end() == self.dir.offset(last.end)
        };
        match self.destroyed.last_mut() {
            Some((last, last_fill)) if *last_fill == fill && follows_on(last) => {
                last.end = slots.end
            }
            _ => self.destroyed.push((slots, fill)),
        }
    }

    pub(super) fn has_lost_dots(&self) -> bool {
        self.destroyed.iter().any(|(slots, _)| slots.start < 2)
    }

    pub(super) fn report_destroyed(&mut self) {
        for (slots, fill) in std::mem::take(&mut self.destroyed) {
            self.listing.cut = Some(LostEntries::Likely);
            let span = Span::new(self.dir.offset(slots.start), slots.len() as u64 * SLOT);
            // What is left of the long names that reached into it is the same fault.
            let cut_names = std::mem::take(&mut self.unowned_parts);
            let mut actions = self.deleting(slots.clone().chain(cut_names));
            if slots.start < 2 && self.dir.needs_dots {
                actions.push(Action::Rebuild(self.dir.node));
            }
            let summary = "mark those entries as deleted; their files are recovered separately";
            self.listing.faults.push(EntryFault::Destroyed(span, fill, Fix::new(summary, actions)));
        }
    }

    /// Makes the `revived` deleted entries live.
    pub(super) fn undelete(&self, slots: &mut [RawSlot], revived: &Revived) -> Vec<Undeletion> {
        let mut undeleted = Vec::new();
        if revived.deleted.is_empty() {
            return undeleted;
        }
        for index in 0..slots.len() {
            let Some(entry) = revived.deleted.get(&self.dir.offset(index)) else { continue };
            let mut actions = Vec::new();
            for ordinal in 0..=entry.parts.min(index) {
                let byte = match ordinal {
                    0 => entry.first_byte,
                    _ if ordinal == entry.parts => ordinal as u8 | LAST_PART,
                    _ => ordinal as u8,
                };
                slots[index - ordinal][0] = byte;
                actions.push(Action::Write {
                    at: self.dir.offset(index - ordinal),
                    bytes: vec![byte],
                });
            }
            undeleted.push((index, Fix::new("undelete its entry", actions), *entry));
        }
        undeleted
    }

    pub(super) fn report_undeleted(&mut self, undeleted: Vec<Undeletion>) {
        for (index, fix, entry) in undeleted {
            let entries = &self.listing.entries;
            let Ok(number) = entries.binary_search_by_key(&(index as u32), |entry| entry.slots.1)
            else {
                continue;
            };
            let message = "its entry is deleted, but its clusters are still in use; a move or a \
                           deletion was probably interrupted";
            let finding = Finding::new(Code::Orphaned, message).at(self.dir.span(index));
            self.listing
                .faults
                .extend(entry.name_doubt.map(|why| EntryFault::NameInDoubt(number, why)));
            if !entry.is_confirmed {
                let why = "its size comes from a deleted entry, which may belong to an older file";
                self.listing.faults.push(EntryFault::EndInDoubt(number, why));
            }
            self.listing.faults.push(EntryFault::OfEntry(number, finding.fix(fix)));
        }
    }

    /// The slots before the end mark. Entries after it are brought back if they are revived, and
    /// else dropped.
    pub(super) fn up_to_end<'s>(&mut self, slots: &'s mut [RawSlot]) -> &'s [RawSlot] {
        let mark = slots.iter().position(|slot| slot[0] == END).unwrap_or(slots.len());
        let late: Vec<usize> = (mark..slots.len()).filter(|&n| Slot(&slots[n]).is_live()).collect();
        let are_wiped = |gap: Range<usize>| {
            !gap.is_empty()
                && [gap.start, gap.end].iter().all(|index| index.is_multiple_of(PER_SECTOR))
                && slots.get(gap).is_some_and(|gap| all_zero(gap.as_flattened()))
        };
        if mark == slots.len() || are_wiped(mark..mark + PER_SECTOR) {
            let last = slots[..mark].last().map(Slot);
            let is_unfinished = last.is_none_or(|slot| slot.is_name_part());
            self.listing.cut =
                Some(if is_unfinished { LostEntries::Likely } else { LostEntries::Possible });
        }
        if late.is_empty() {
            return &slots[..mark];
        }
        let resumes = (mark..late[0]).find(|&index| slots[index][0] != END).unwrap_or(late[0]);
        let follows_wipe = are_wiped(mark..resumes);
        let classifier = self.decoder.classifier;
        let mut is_kept = vec![false; slots.len()];
        let (mut end, mut revived) = (mark, 0usize);
        for &index in &late {
            let (slot, offset) = (Slot(&slots[index]), self.dir.offset(index));
            if slot.is_long() || self.decoder.is_no_entry(slots, index) {
                continue;
            }
            let first = slot.first(classifier.is_fat32);
            self.listing.hidden.push(HiddenEntry { offset, first, follows_wipe });
            if self.decoder.revived.is_some_and(|all| all.hidden.contains(&offset)) {
                let before = slots[..index].iter().rev().map(Slot);
                let parts = before.take_while(|slot| slot.is_name_part()).count();
                is_kept[index - parts..=index].fill(true);
                (end, revived) = (index + 1, revived + 1);
            }
        }
        // Whole sectors of zeros with live entries after them were wiped.
        for start in (mark.next_multiple_of(PER_SECTOR)..end).step_by(PER_SECTOR) {
            let sector = start..end.min(start + PER_SECTOR);
            if all_zero(slots[sector.clone()].as_flattened()) {
                for slot in &mut slots[sector.clone()] {
                    slot[0] = DELETED;
                }
                self.note_destroyed(sector, Fill::Zeros);
            }
        }
        let gaps = (mark..end).filter(|&index| slots[index][0] == END);
        let dropped: Vec<usize> = gaps.chain(late.into_iter().filter(|&n| !is_kept[n])).collect();
        for &index in &dropped {
            slots[index][0] = DELETED;
        }
        if !dropped.is_empty() {
            self.gaps.clone_from(&dropped);
            self.gaps.sort_unstable();
            self.report_early_end(mark, revived, dropped);
        }
        &slots[..end]
    }

    fn report_early_end(&mut self, mark: usize, revived: usize, dropped: Vec<usize>) {
        let (message, summary) = if revived == 0 {
            let slots = text::count(dropped.len(), "slot");
            let message = format!("has {slots} with old data after its end mark");
            (message, "mark them as deleted; no file is affected")
        } else {
            let entries = text::count(revived, "entry");
            let message = format!("has an end mark in slot {mark}, which hides {entries}");
            (message, "remove the end mark, so that every system sees those entries")
        };
        let finding = Finding::new(Code::DirectoryEndsEarly, message).at(self.dir.span(mark));
        let fix = Fix::new(summary, self.deleting(dropped));
        self.listing.faults.push(EntryFault::OfDirectory(finding.fix(fix)));
    }
}
