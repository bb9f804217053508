//! What goes with setting a field of an exFAT volume: checksums and hashes, the label and times.

use super::boot::region;
use super::create::label_entry;
use super::describe::{Exfat, slot_at};
use super::layout::{MAX_DIRECTORY, SLOT, file, kind, stream, system_file};
use super::set::{self, MAX_SET, Raw, Set};
use super::upcase;
use crate::device::{Device, Overlay, Span};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::{NodeId, Time, TimeKind};

impl Exfat {
    /// Recalculates what sums the byte at `offset`, unless that byte is the sum's own.
    pub(super) fn update_sums(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        offset: u64,
    ) -> Vec<&'static str> {
        let volume = &analysis.volume;
        let mut regions = [0, 1].map(|copy| self.geometry.boot_region(copy)).into_iter();
        if let Some(span) = regions.find(|span| span.contains(offset)) {
            let old = image.bytes(span);
            let mut new = old.clone();
            region::update_checksum(&mut new);
            if new == old || offset >= span.end() - self.geometry.bytes(1u64) {
                return Vec::new();
            }
            image.write(span.start, &new);
            return vec!["boot checksum"];
        }
        let owner = volume.units.at(offset).and_then(|cluster| volume.owner_of(cluster));
        let updated = match owner {
            Some(dir) if volume[dir].is_dir() => self.update_set(analysis, image, dir, offset),
            Some(node) if node == self.system.upcase => self.update_table_sum(analysis, image),
            _ => None,
        };
        updated.unwrap_or_default()
    }

    fn update_table_sum(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
    ) -> Option<Vec<&'static str>> {
        let (volume, node) = (&analysis.volume, self.system.upcase);
        let mut table = vec![0; volume.readable_len(node).min(upcase::MAX_SIZE) as usize];
        volume.read(&*image, node, 0, &mut table);
        let field = system_file::CHECKSUM;
        let at = field.span(analysis.entry_span(node)?.start).start;
        image.write(at, &field.encode(upcase::checksum(&table)));
        Some(vec![field.name])
    }

    fn update_set(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        dir: NodeId,
        offset: u64,
    ) -> Option<Vec<&'static str>> {
        let volume = &analysis.volume;
        let changed = volume.position_in(dir, offset)? / SLOT;
        let place = |index: u64| volume.offset_in(dir, index * SLOT);
        let read = |at: u64| {
            let mut slot = Raw::default();
            image.read(at, &mut slot);
            slot
        };
        // The changed byte may be a type, which was right before or is right now.
        let has_sum = |slot: Raw| matches!(slot[0] | kind::IN_USE, kind::FILE | kind::GUID);
        let is_head = |at: u64| has_sum(read(at)) || has_sum(slot_at(analysis, at));
        let first = (0..=changed).rev().take(MAX_SET).find(|&it| place(it).is_some_and(is_head))?;
        let last = first + file::SECONDARIES.get(&read(place(first)?));
        let places: Vec<u64> = (first..=last).map(place).collect::<Option<_>>()?;
        if changed > last || file::CHECKSUM.span(places[0]).contains(offset) {
            return None;
        }
        let mut slots: Vec<Raw> = places.iter().map(|&at| read(at)).collect();
        let old: Vec<Raw> = places.iter().map(|&at| slot_at(analysis, at)).collect();
        let mut updated = Vec::new();
        if slots.len() > 2 && Set(&slots).name_units() != Set(&old).name_units() {
            let hash = set::name_hash(&Set(&slots).name_units(), &self.system.case);
            stream::HASH.set(&mut slots[1], hash);
            updated.push(stream::HASH.name);
        }
        if !Set(&slots).has_checksum() {
            set::update_checksum(&mut slots);
            updated.push(file::CHECKSUM.name);
        }
        for (&at, slot) in places.iter().zip(&slots) {
            image.write(at, slot);
        }
        Some(updated)
    }
}

/// Puts the label in the root's entry for it, or else in a free slot.
pub fn write_label(analysis: &Analysis, image: &mut Overlay, text: &str) -> Result<()> {
    let entry = label_entry(text)?;
    let runs = analysis.volume.locate(NodeId::ROOT, Span::new(0, MAX_DIRECTORY));
    let spans = runs.into_iter().filter_map(|(at, len)| Some(Span::new(at?, len)));
    let mut places = spans.flat_map(|span| span.chunks(SLOT)).map(|slot| slot.start);
    let (mut own, mut unused, mut end) = (None, None, None);
    for at in places.by_ref() {
        match slot_at(analysis, at)[0] {
            kind::LABEL => {
                image.write(at, &entry);
                return Ok(());
            }
            kind::END => {
                end = Some(at);
                break;
            }
            code if code | kind::IN_USE == kind::LABEL => own = own.or(Some(at)),
            code if code & kind::IN_USE == 0 => unused = unused.or(Some(at)),
            _ => {}
        }
    }
    if !text.is_empty() {
        let has_no_junk_after =
            places.next().is_none_or(|at| slot_at(analysis, at)[0] == kind::END);
        // A deleted entry may still be wanted, so its slot is the last choice.
        let at = own.or(end.filter(|_| has_no_junk_after)).or(unused).ok_or_else(|| {
            Error::no_room("the root directory has no free slot for a label; move a file out of it")
        })?;
        image.write(at, &entry);
    }
    Ok(())
}

pub fn set_time(head: &mut [u8], kind: TimeKind, time: Time) {
    let fields: &[_] = match kind {
        TimeKind::Modified => &[file::MODIFIED, file::MODIFIED_FINE, file::MODIFIED_ZONE],
        TimeKind::Accessed => &[file::ACCESSED, file::ACCESSED_ZONE],
        TimeKind::Created => &[file::CREATED, file::CREATED_FINE, file::CREATED_ZONE],
    };
    let fresh = set::fresh_head(0, time);
    for field in fields {
        field.set_bytes(head, field.slice(&fresh));
    }
}
