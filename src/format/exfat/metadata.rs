//! Which bytes of an exFAT volume are metadata, and where the names are among them.

use super::boot::region;
use super::describe::Exfat;
use super::layout::{BAD_CLUSTER, SLOT, UNITS_PER_SLOT, file, kind, label, name, stream};
use super::set::{self, Raw, Set};
use crate::device::{Overlay, Span, all_zero};
use crate::format::sift::{directories, entry_spans, rewrite, sift, spans_of};
use crate::format::{Analysis, Scrambler};
use crate::model::CaseTable;
use crate::recover::destroyed::SECTOR;

/// Whether a slot has a known type and the zeros of that type. A name has too few of those, and
/// counts only if it `follows_entry`.
fn is_entry(slot: &Raw, follows_entry: bool) -> bool {
    match slot[0] | kind::IN_USE {
        kind::FILE => all_zero(&slot[25..]),
        kind::STREAM => set::is_plausible_stream(slot),
        kind::NAME => follows_entry && slot[1] == 0,
        kind::BITMAP | kind::UPCASE => all_zero(&slot[8..20]),
        kind::LABEL => slot[label::LENGTH.at] <= 11 && all_zero(&slot[24..]),
        kind::GUID => all_zero(&slot[22..]),
        _ => all_zero(&slot[1..]),
    }
}

impl Exfat {
    pub(super) fn structures(&self, analysis: &Analysis) -> Vec<Span> {
        let (device, geometry, volume) =
            (analysis.device.as_ref(), &self.geometry, &analysis.volume);
        let mut kept = Vec::new();
        for span in [0, 1].map(|copy| geometry.boot_region(copy)) {
            let is_whole = region::has_checksum(&device.bytes(span));
            // An extended boot sector has only its signature, and the last one repeats a checksum.
            kept.extend(sift(device, [span], geometry.bytes(1u64), |sector| {
                let front = &sector[..sector.len() - 4];
                is_whole || region::has_name(sector) || all_zero(front) || front == &sector[4..]
            }));
        }
        // Formatters need not clear the FAT, since most of its entries mean nothing.
        let end = geometry.clusters().end();
        let tables =
            (0..geometry.fats).map(|copy| Span::new(geometry.fat(copy).start, 4 * u64::from(end)));
        kept.extend(sift(device, tables, 4, |word| {
            word.first_chunk()
                .is_some_and(|&word| !(end..BAD_CLUSTER).contains(&u32::from_le_bytes(word)))
        }));
        for node in [self.system.bitmap, self.system.upcase] {
            let places = volume.locate(node, Span::new(0, volume.readable_len(node)));
            kept.extend(places.into_iter().filter_map(|(at, len)| Some(Span::new(at?, len))));
        }
        let mut follows_entry = false;
        let slots = directories(analysis).flat_map(|dir| spans_of(analysis, dir));
        kept.extend(sift(device, slots, SLOT, |slot| {
            follows_entry = slot.first_chunk().is_some_and(|slot| is_entry(slot, follows_entry));
            follows_entry
        }));
        kept.extend(entry_spans(analysis));
        kept
    }

    pub(super) fn scramble(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        others: &[Span],
        scrambler: &Scrambler,
    ) {
        let scramble = |bytes: &mut [u8]| {
            scramble_slots(bytes.as_chunks_mut().0, &self.system.case, scrambler)
        };
        for span in Span::merged(others.iter().map(|span| span.aligned(SECTOR)).collect()) {
            rewrite(image, &[span], |bytes| {
                if bytes.chunks(SECTOR as usize).any(set::holds_entries) {
                    scramble(bytes);
                }
            });
        }
        for dir in directories(analysis) {
            rewrite(image, &spans_of(analysis, dir), scramble);
        }
    }
}

/// Hashes and checksums stay as right, or as wrong, as they were.
fn scramble_slots(slots: &mut [Raw], case: &CaseTable, scrambler: &Scrambler) {
    let old = slots.to_vec();
    let is =
        |index: usize, code: u8| old.get(index).is_some_and(|slot| slot[0] | kind::IN_USE == code);
    let mut index = 0;
    while index < old.len() {
        if is(index, kind::LABEL) {
            scrambler.utf16_fields([&mut slots[index][..]].into_iter(), &[label::TEXT]);
        }
        // A stream entry says where its name is, even if the type of a name entry is damaged.
        let stream = index.checked_sub(1).filter(|&before| {
            is(before, kind::STREAM)
                || before > 0 && is(before - 1, kind::FILE) && is(index, kind::NAME)
        });
        let length = stream.map_or(0, |at| usize::from(old[at][stream::NAME_LENGTH.at]));
        let is_name = |&at: &usize| {
            let is_due = (at - index) * UNITS_PER_SLOT < length;
            is(at, kind::NAME) || is_due && !is_entry(&old[at], false)
        };
        let names = index..index + (index..old.len()).take_while(is_name).count();
        let texts = slots[names.clone()].iter_mut().map(|slot| &mut slot[..]);
        scrambler.utf16_fields(texts, &[name::TEXT]);
        if let Some(at) = stream {
            let hash = |slots: &[Raw]| {
                let units = slots[names.clone()].iter().flat_map(|slot| name::TEXT.utf16(slot));
                u64::from(set::name_hash(&units.take(length).collect::<Vec<_>>(), case))
            };
            let new = stream::HASH.get(&old[at]) ^ hash(&old) ^ hash(slots);
            stream::HASH.set(&mut slots[at], new);
        }
        index = names.end.max(index + 1);
    }
    // By the entry after it too, since a file entry's type may be what is damaged.
    for head in (0..old.len())
        .filter(|&at| is(at, kind::FILE) || is(at + 1, kind::STREAM) && !all_zero(&old[at]))
    {
        let stated = head + 1 + usize::from(old[head][file::SECONDARIES.at]);
        let found = head + 2 + (head + 2..old.len()).take_while(|&at| is(at, kind::NAME)).count();
        let ends = [stated, found].map(|end| end.min(old.len()));
        // Most drivers leave the checksum of the set in use when they delete it.
        let sum = |set: &[Raw], revived: bool| {
            let mut set = set.to_vec();
            for slot in set.iter_mut().filter(|_| revived) {
                slot[0] |= kind::IN_USE;
            }
            u64::from(Set(&set).checksum())
        };
        let stored = file::CHECKSUM.get(&old[head]);
        let mut readings = ends.into_iter().flat_map(|end| [(end, false), (end, true)]);
        let right = readings.find(|&(end, revived)| sum(&old[head..end], revived) == stored);
        let (end, revived) = right.unwrap_or((ends[0], false));
        let new = stored ^ sum(&old[head..end], revived) ^ sum(&slots[head..end], revived);
        file::CHECKSUM.set(&mut slots[head], new);
    }
}
