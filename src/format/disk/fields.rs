//! Changing fields of a partition table in place, and telling its bytes from the rest of the disk.

use super::DiskLayout;
use super::gpt_copy::{GptCopy, entry, header};
use super::table::SECTOR_SIZES;
use crate::device::{Device, Overlay, Span};
use crate::format::Scrambler;

/// The disk's id, the entries and the signature: a boot record without its code.
const BOOT_RECORD_TABLE: Span = Span::between(440, 512);

/// The bytes of the partition table.
pub fn table_spans(image: &dyn Device, disk: &DiskLayout) -> Vec<Span> {
    let mut spans = disk.structures.clone();
    if disk.scheme.is_some() {
        // An extended boot record has a second entry, which leads to the next one.
        let sectors = disk.structures.iter().map(|span| (span.start / 512 * 512, span.start % 512));
        let records = sectors.filter(|&(_, within)| within == 446).map(|(start, _)| start);
        spans.extend(records.chain([0]).map(|start| BOOT_RECORD_TABLE.shifted(start)));
    }
    spans.extend(gpt_copies(image, disk).iter().filter(|copy| copy.is_sound).map(GptCopy::array));
    spans
}

fn gpt_copies(image: &dyn Device, disk: &DiskLayout) -> Vec<GptCopy> {
    let copy_at = |at: u64| {
        let mut sizes = SECTOR_SIZES.into_iter().filter(|&size| at.is_multiple_of(size));
        sizes.find_map(|size| GptCopy::read(image, at / size, size))
    };
    disk.structures.iter().filter_map(|span| copy_at(span.start)).collect()
}

/// Recalculates the checksums of the GPT copy that has the changed `field`, unless that is a
/// checksum itself. Returns whether there is such a copy.
pub fn update_checksums(image: &mut Overlay, disk: &DiskLayout, field: Span) -> bool {
    for old in gpt_copies(image.base().as_ref(), disk) {
        let own = Span::new(old.at(), old.header.len() as u64);
        let is_checksum = [header::CHECKSUM, header::ENTRIES_CHECKSUM]
            .iter()
            .any(|it| it.span(own.start) == field);
        if is_checksum || !own.contains(field.start) && !old.array().contains(field.start) {
            continue;
        }
        let new = GptCopy { header: image.bytes(own), entries: image.bytes(old.array()), ..old };
        // The header comes last. It stays where it is, whatever its fields now say.
        if let Some((_, bytes)) = new.patches().pop() {
            image.write(own.start, &bytes);
        }
        return true;
    }
    false
}

/// Scrambles the names of GPT partitions. A copy that fails its checksum goes on failing it.
pub fn scramble_names(image: &mut Overlay, disk: &DiskLayout, scrambler: &Scrambler) {
    for mut copy in gpt_copies(image.base().as_ref(), disk) {
        let numbers: Vec<u32> = copy.used().map(|(number, ..)| number).collect();
        for number in numbers {
            scrambler.utf16_fields([copy.entry_mut(number)].into_iter(), &[entry::NAME]);
        }
        let patches =
            if copy.is_sound { copy.patches() } else { vec![(copy.array().start, copy.entries)] };
        for (at, bytes) in patches {
            let present = image.len().saturating_sub(at).min(bytes.len() as u64);
            image.write(at, &bytes[..present as usize]);
        }
    }
}
