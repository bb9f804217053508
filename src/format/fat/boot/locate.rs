//! Finding the geometry: from the boot sector, its backup, or the tables and `.` entries.

use super::evidence::{Evidence, has_table_at, starts_table};
use crate::device::{Device, Span, stream_table};
use crate::format::Likelihood;
use crate::format::fat::directory::codepage::Codepage;
use crate::format::fat::directory::slot::{SlotClassifier, SlotContent, dot_cluster, slots};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, SECTOR_SIZES, SLOT, Width};
use crate::format::fat::layout::{BOOT_MARK, BOOT_SIZE, USUAL_BACKUP, bpb, bpb32};

/// How far in the first table is looked for, unless the user says that this is FAT.
const GLANCE: u64 = 128 << 10;
const SEARCH: u64 = 64 << 20;

pub fn boot_sector(device: &dyn Device, at: u64) -> Vec<u8> {
    device.bytes(Span::new(at, BOOT_SIZE as u64))
}

pub fn probe(device: &dyn Device) -> Likelihood {
    let boot = boot_sector(device, 0);
    let stated = Geometry::stated(&boot);
    if stated.is_valid() {
        let has_table = (0..stated.fats).any(|copy| has_table_at(device, stated.fat(copy).start));
        return if has_table { Likelihood::Sure } else { Likelihood::Damaged };
    }
    if find(device, &boot, None).is_some() { Likelihood::Damaged } else { Likelihood::No }
}

/// The sound FAT32 boot sector in the place of the backup, if there is one.
pub fn backup(device: &dyn Device, boot: &[u8]) -> Option<Vec<u8>> {
    let numbers = [bpb32::BACKUP.get32(boot), USUAL_BACKUP];
    let places = numbers.into_iter().flat_map(|n| SECTOR_SIZES.map(|size| (n, size)));
    places.filter(|&(number, _)| number != 0).find_map(|(number, size)| {
        let sector = boot_sector(device, u64::from(number) * u64::from(size));
        let stated = Geometry::stated(&sector);
        let belongs = stated.sector_size == size && bpb32::BACKUP.get32(&sector) == number;
        (belongs && stated.is_fat32() && stated.is_valid() && number < stated.reserved)
            .then_some(sector)
    })
}

/// The geometry that the volume bears out. `named` is the type that the user says it is.
pub fn find(device: &dyn Device, boot: &[u8], named: Option<Width>) -> Option<Geometry> {
    let stated = Geometry::stated(boot);
    let spare = backup(device, boot).map(|sector| Geometry::stated(&sector));
    let own = stated.is_valid().then(|| Evidence::weigh(device, &stated));
    let own = own.as_ref();
    let is_confirmed = spare.is_none_or(|spare| spare == stated || !stated.is_fat32());
    if own.is_some_and(|own| !own.has_doubts) && is_confirmed {
        return Some(stated);
    }
    let mut candidates = Vec::from_iter(spare);
    for frame in frames(device, boot, if named.is_some() { SEARCH } else { GLANCE }) {
        candidates.extend(completions(device, boot, frame));
    }
    let weighed = candidates.into_iter().map(|one| (one, Evidence::weigh(device, &one)));
    let convinces = |(one, evidence): &(Geometry, Evidence)| match own {
        // A boot sector that could be right gives way only to clearly better evidence.
        Some(own) if Some(*one) == spare => {
            (evidence.found, evidence.likely) > (own.found, own.likely)
        }
        Some(own) => {
            let is_near = one.distance(boot) == 1 && spare != Some(stated);
            let margin = if is_near { 1 } else { Evidence::ENOUGH };
            evidence.found >= own.found + margin
                && evidence.found + evidence.likely > own.found + own.likely
        }
        None if Some(*one) == spare || one.distance(boot) <= 1 => evidence.found >= 4,
        None => evidence.found >= if named.is_some() { 4 } else { Evidence::ENOUGH },
    };
    let rank = |(one, evidence): &(Geometry, Evidence)| {
        // With nothing else to go by, fewer changed fields, and what formatters do.
        let closeness = std::cmp::Reverse(one.distance(boot).min(4));
        let usual = (named == Some(one.width()), one.root_slots == 512, one.sector_size == 512);
        let fit = (evidence.endings(device), evidence.likely);
        (evidence.found, Some(*one) == spare, closeness, fit, usual, one.total)
    };
    let best = weighed.filter(convinces).max_by_key(rank).map(|(one, _)| one);
    best.or(own.map(|_| stated))
}

/// The offsets of the first `most` sectors of `span` that pass `test`.
fn search(
    device: &dyn Device,
    span: Span,
    most: usize,
    test: impl Fn(&[u8]) -> bool,
) -> Vec<(u64, Vec<u8>)> {
    let mut found = Vec::new();
    for part in Span::between(span.start, span.end().min(device.len())).chunks(4 << 20) {
        stream_table(device, part, 512, |first, bytes| {
            for (index, sector) in (first..).zip(bytes.chunks(512)) {
                if found.len() < most && test(sector) {
                    found.push((part.start + index * 512, sector.to_vec()));
                }
            }
        });
        if found.len() == most {
            break;
        }
    }
    found
}

/// The tables of a volume, in bytes.
#[derive(Clone, Copy, PartialEq)]
struct Frame {
    start: u64,
    size: u64,
    copies: u32,
}

fn frames(device: &dyn Device, boot: &[u8], reach: u64) -> Vec<Frame> {
    let stated = Geometry::stated(boot);
    let sizes = [bpb::FAT_SIZE16.get32(boot), bpb32::FAT_SIZE.get32(boot)].map(|n| stated.bytes(n));
    let at_stated = Some(stated.bytes(stated.reserved)).filter(|&at| at > 0);
    // Another volume's boot sector comes before its own tables, which are not ours to claim.
    let is_foreign = |sector: &[u8]| {
        let other = Geometry::stated(sector);
        other.is_valid() && bpb::MARK.get(sector) == BOOT_MARK
    };
    let is_backup = |at: u64| SECTOR_SIZES.iter().any(|&size| at == u64::from(size * USUAL_BACKUP));
    // Other formats' end marks look like the media byte FF, which only the oldest floppies have.
    let is_table = |sector: &[u8]| {
        starts_table(sector)
            && (sector[0] != 0xFF
                || boot[bpb::MEDIA.at] == 0xFF && bpb::MARK.get(boot) == BOOT_MARK)
    };
    let marks = search(device, Span::between(512, reach), 3, |s| is_table(s) || is_foreign(s));
    let first = marks.into_iter().find(|(at, sector)| starts_table(sector) || !is_backup(*at));
    let first = first.filter(|(_, sector)| starts_table(sector)).map(|(at, _)| at);
    let start = first.or(at_stated.filter(|&at| has_table_at(device, at)));

    let mut frames = Vec::new();
    if let Some(start) = start {
        let head = device.bytes(Span::new(start, 512));
        // The largest table has four bytes for each sector, and some padding.
        let rest = Span::new(start + 512, (device.len() / 128).min(1 << 30) + (256 << 10));
        let is_twin = |sector: &[u8]| starts_table(sector) && sector[..3] == head[..3];
        let has_twin_at = |at: u64| is_twin(&device.bytes(Span::new(at, 512)));
        let at_size = sizes.into_iter().find(|&n| n > 0 && n % 512 == 0 && has_twin_at(start + n));
        let size = at_size.or_else(|| Some(search(device, rest, 1, is_twin).first()?.0 - start));
        // A single table reaches to the root.
        let classifier = SlotClassifier::lenient(device.len());
        let is_root = |sector: &[u8]| {
            classifier.classify(sector) == SlotContent::Entries
                && slots(sector).any(|slot| slot.is_live() && slot.modified().is_some())
        };
        let size = size.or_else(|| Some(search(device, rest, 1, is_root).first()?.0 - start));
        for size in size.into_iter().chain(sizes) {
            let more = (1..8).take_while(|n| size > 0 && has_twin_at(start + n * size));
            frames.push(Frame { start, size, copies: 1 + more.count() as u32 });
        }
    }
    if let Some(start) = at_stated.filter(|_| SECTOR_SIZES.contains(&stated.sector_size)) {
        frames.extend(sizes.map(|size| Frame { start, size, copies: stated.fats }));
    }
    let mut distinct = Vec::new();
    for frame in frames {
        let end = frame.start + frame.size * u64::from(frame.copies);
        if frame.size > 0 && end <= device.len() && !distinct.contains(&frame) {
            distinct.push(frame);
        }
    }
    distinct
}

/// Every sound geometry with these tables that is worth weighing.
fn completions(device: &dyn Device, boot: &[u8], frame: Frame) -> Vec<Geometry> {
    let stated = Geometry::stated(boot);
    let after = frame.start + frame.size * u64::from(frame.copies);
    let dots = search(device, Span::new(after, SEARCH), 2, |s| dot_cluster(s, false).is_some());
    let fits = |size: u32| (frame.start | frame.size).is_multiple_of(size.into());
    let says = |size: u32| u64::from(size) * u64::from(stated.reserved) == frame.start;
    let sector_sizes = SECTOR_SIZES.into_iter().filter(|&size| fits(size));
    let sector_sizes = sector_sizes.filter(|&n| n == 512 || n == stated.sector_size || says(n));
    let mut all = Vec::new();
    for (sector_size, shift) in sector_sizes.flat_map(|size| (0..8).map(move |n| (size, n))) {
        let base = Geometry {
            sector_size,
            per_cluster: 1 << shift,
            reserved: u32::try_from(frame.start / u64::from(sector_size)).unwrap_or(0),
            fats: frame.copies,
            fat_size: u32::try_from(frame.size / u64::from(sector_size)).unwrap_or(0),
            root_slots: 0,
            total: 0,
            root: None,
        };
        // A `.` entry tells where the data area starts, and so how long a fixed root is.
        let by_dot = dots.iter().filter_map(|(at, sector)| {
            let before = dot_cluster(sector, false)?.checked_sub(FIRST_CLUSTER)?;
            let root = (at - after).checked_sub(u64::from(before) * u64::from(base.cluster_size()));
            u32::try_from(root? / SLOT).ok()
        });
        let fixed = [stated.root_slots, 512, 224, 112].into_iter().chain(by_dot);
        let roots = [bpb32::ROOT.get32(boot), FIRST_CLUSTER]
            .map(|root| Geometry { root: Some(root), ..base });
        let shapes = fixed.map(|root_slots| Geometry { root_slots, ..base }).chain(roots);
        for shape in shapes.filter(Geometry::has_shape) {
            let totals = [bpb::TOTAL16.get32(boot), bpb::TOTAL32.get32(boot)];
            let widths =
                Width::ALL.into_iter().filter(|&w| (w == Width::Fat32) == shape.is_fat32());
            let filled = widths.map(|width| shape.filling(device.len(), width));
            for one in totals.map(|total| Geometry { total, ..shape }).into_iter().chain(filled) {
                if one.is_valid() && !all.contains(&one) {
                    all.push(one);
                }
            }
        }
    }
    let in_place = Geometry { root: Some(FIRST_CLUSTER), ..stated };
    if stated.is_fat32() && all.contains(&in_place) {
        all.extend(moved_root(device, &stated).map(|root| Geometry { root: Some(root), ..stated }));
    }
    all
}

/// Where FAT32's root is, if the stated cluster cannot be it: the first cluster of entries that has
/// no `.` and lists the label or a directory whose `..` is 0.
fn moved_root(device: &dyn Device, geometry: &Geometry) -> Option<u32> {
    let (units, classifier) = (geometry.units(), SlotClassifier::new(geometry, Codepage(437)));
    let head = |cluster| device.bytes(Span::new(units.offset(cluster), 512));
    let could_be = |sector: &[u8]| {
        classifier.classify(sector) != SlotContent::Foreign && dot_cluster(sector, true).is_none()
    };
    if geometry.root.is_some_and(|root| units.range.contains(root) && could_be(&head(root))) {
        return None;
    }
    let names_root = |cluster| {
        let child = head(cluster);
        let parent = slots(&child).nth(1).map(|slot| slot.first(true));
        dot_cluster(&child, true) == Some(cluster) && parent == Some(0)
    };
    let is_root = |sector: &[u8]| {
        let mut entries = slots(sector).filter(|slot| slot.is_live() && !slot.is_long());
        classifier.classify(sector) == SlotContent::Entries
            && could_be(sector)
            && entries.any(|slot| slot.is_label() || slot.is_dir() && names_root(slot.first(true)))
    };
    let found = search(device, Span::new(units.origin, 16 * SEARCH), 1, is_root);
    units.at(found.first()?.0)
}
