//! What goes with setting a field of a FAT volume: long names' checksums, the label and times.

use super::create::encode_label;
use super::describe::{FatDriver, slot_at};
use super::directory::names;
use super::directory::slot::{self, DELETED, END, MAX_PARTS, RawSlot, Slot};
use super::geometry::{MAX_SLOTS, SLOT};
use super::layout::{DIRECTORY, LABEL, entry, identity, identity_at, long};
use crate::device::{Device, Overlay};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::{NodeId, Time, TimeKind};

impl FatDriver {
    /// Where the parts of the long name of the entry at `offset` start, and where the entry does.
    fn long_name_parts(&self, analysis: &Analysis, offset: u64) -> Option<(Vec<u64>, u64)> {
        let (dir, position) = self.directory_at(analysis, offset)?;
        let (index, base) = ((position / SLOT) as u32, offset - position % SLOT);
        let sum = names::checksum(Slot(&slot_at(analysis, base)).name());
        let is_own = |&at: &u64| {
            let part = slot_at(analysis, at);
            Slot(&part).is_name_part() && part[long::CHECKSUM.at] == sum
        };
        let before = (0..index).rev().take(MAX_PARTS.into());
        let before = before.map_while(|it| self.boot.geometry.slot_at(&analysis.volume, dir, it));
        Some((before.take_while(is_own).collect(), base))
    }

    /// Keeps a long name with its entry, if the change at `offset` was to the short name.
    pub(super) fn update_long_name(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        offset: u64,
    ) -> bool {
        let Some((parts, base)) = self.long_name_parts(analysis, offset) else { return false };
        let (old, mut new) = (slot_at(analysis, base), RawSlot::default());
        image.read(base, &mut new);
        let sum = names::checksum(Slot(&new).name());
        if Slot(&old).is_long()
            || !Slot(&new).is_live()
            || sum == names::checksum(Slot(&old).name())
        {
            return false;
        }
        for &at in &parts {
            image.write(long::CHECKSUM.span(at).start, &[sum]);
        }
        !parts.is_empty()
    }

    /// The label is an entry of the root directory, and is repeated in the boot sectors.
    pub(super) fn write_label(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        text: &str,
    ) -> Result<()> {
        let codepage = self.classifier.codepage;
        let label = encode_label(if text.is_empty() { "NO NAME" } else { text }, codepage)?;
        if self.boot.identity().is_some_and(|fields| identity::MARK.get(fields) == 0x29) {
            let start = identity_at(self.classifier.is_fat32) as u64;
            for sector in self.boot.sectors() {
                image.write(identity::NAME.span(sector + start).start, &label);
            }
        }
        let spans = self.boot.geometry.slot_spans(&analysis.volume, NodeId::ROOT);
        let places = spans.into_iter().flat_map(|span| span.chunks(SLOT)).take(MAX_SLOTS as usize);
        let slots: Vec<_> = places.map(|it| (it.start, slot_at(analysis, it.start))).collect();
        let end = slots.iter().position(|(_, raw)| raw[0] == END).unwrap_or(slots.len());
        let is_label = |slot: Slot| {
            let has_kind = slot.attributes() & (LABEL | DIRECTORY) == LABEL && !slot.is_long();
            slot.is_live() && has_kind && slot.size() == 0
        };
        if let Some(&(at, _)) = slots[..end].iter().find(|(_, raw)| is_label(Slot(raw))) {
            // mtools gives a label of mixed case a long name, which would keep the old text.
            for part in self.long_name_parts(analysis, at).unwrap_or_default().0 {
                image.write(part, &[DELETED]);
            }
            image.write(at, if text.is_empty() { &[DELETED] } else { &label });
            return Ok(());
        }
        if text.is_empty() {
            return Ok(());
        }
        // A deleted entry may still be wanted, so its slot is the last choice.
        let has_no_junk_after = slots.get(end + 1).is_none_or(|(_, raw)| raw[0] == END);
        let deleted = || slots[..end].iter().find(|(_, raw)| raw[0] == DELETED);
        let &(at, _) =
            slots.get(end).filter(|_| has_no_junk_after).or_else(deleted).ok_or_else(|| {
                Error::no_room(
                    "the root directory has no free slot for a label; move a file out of it",
                )
            })?;
        let mut fresh = slot::fresh(LABEL, Time::now());
        entry::NAME.set_bytes(&mut fresh, &label);
        image.write(at, &fresh);
        Ok(())
    }
}

pub fn set_time(raw: &mut [u8], kind: TimeKind, time: Time) {
    match kind {
        TimeKind::Modified => slot::set_modified(raw, time),
        TimeKind::Accessed => slot::set_accessed(raw, time),
        TimeKind::Created => {
            let fresh = slot::fresh(0, time);
            for field in [entry::CREATED_FINE, entry::CREATED_TIME, entry::CREATED_DATE] {
                field.set_bytes(raw, field.slice(&fresh));
            }
        }
    }
}
