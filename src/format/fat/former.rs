//! Opening a FAT volume whose boot sector is gone, from what a scan of the medium found of it.
//!
//! It is given the data area and the clusters that hold directories. It looks before the area for
//! a root and a table that survive, makes a boot sector in memory that describes them, and opens
//! that like any volume. A table shows by its links: most entries name the next cluster, so a
//! sector that holds 129, 130, 131... is 128 entries into one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::boot;
use super::boot::check::BootSector;
use super::boot::dots::Dot;
use super::describe::FatDriver;
use super::directory::codepage::Codepage;
use super::directory::deleted::{self, OldSlots};
use super::directory::slot::{Slot, SlotClassifier, dot_cluster, slots};
use super::geometry::{FIRST_CLUSTER, Geometry, SLOT, Width};
use super::layout::{BOOT_MARK, DISK_MEDIA, LONG_NAME, bpb, bpb32, entry, long};
use super::scan;
use crate::check::Scan;
use crate::device::{Device, Overlay, Shared, Span, Window, stream_table};
use crate::format::former::{DataArea, Family, Remains, Sector, Trace};
use crate::format::{Analysis, Options};
use crate::model::Extent;
use crate::recover::destroyed::SECTOR;
use crate::recover::directory::deleted::{StrayEntry, Undeleter};

pub const FAMILY: Family = Family {
    names: &["fat12", "fat16", "fat32"],
    largest_cluster: 64 << 10,
    states_runs: false,
    trace,
    areas,
    entries,
    open,
};

/// Formatters give a fixed root 512 slots, and none gives it more than 2,048.
const USUAL_ROOT: u64 = 512 * SLOT;
const LARGEST_ROOT: u64 = 2048 * SLOT;

fn trace(sector: &Sector) -> Option<Trace> {
    if sector[bpb::MARK.at..] == (BOOT_MARK as u16).to_le_bytes() {
        let stated = Geometry::stated(sector);
        if stated.is_valid() {
            let backup = if stated.is_fat32() { bpb32::BACKUP.get32(sector) } else { 0 };
            return Some(Trace::Boot { backup_at: stated.bytes(backup) });
        }
    }
    if !slots(sector).take(2).all(has_shape_of_slot) || sector[0] == 0 {
        return None;
    }
    if let Some(dot) = Dot::at(0, sector) {
        return Some(Trace::DirectoryAt(dot.cluster));
    }
    // With no volume to compare it with, one doubtful slot disqualifies a sector.
    let classifier = SlotClassifier::lenient(u32::MAX.into());
    let is_sure = |slot: Slot| {
        let is_unused = slot.0.iter().all(|&byte| byte == 0);
        let is_dated =
            slot.is_long() || slot.modified().is_some() && slot.impossible_time().is_none();
        is_unused || has_shape_of_slot(slot) && is_dated && classifier.is_convincing(slot)
    };
    slots(sector).all(is_sure).then_some(Trace::Entries)
}

/// Of random bytes, one slot in 256 passes.
#[inline]
fn has_shape_of_slot(slot: Slot) -> bool {
    let case_flags = if slot.attributes() == LONG_NAME { 0 } else { 0x18 };
    const _: () = assert!(entry::CASE.at == long::TYPE.at);
    slot.attributes() < 0x40 && slot.0[entry::CASE.at] & !case_flags == 0
}

fn areas(starts: &[(u64, u32)]) -> Vec<DataArea> {
    let dots: Vec<Dot> = starts.iter().map(|&(offset, cluster)| Dot { offset, cluster }).collect();
    DataArea::fitting(&dots).into_iter().map(|(area, _)| area).collect()
}

fn entries(bytes: &[u8]) -> Vec<StrayEntry> {
    let mut classifier = SlotClassifier::lenient(u32::MAX.into());
    classifier.is_fat32 = true;
    deleted::entries(bytes, &classifier, true)
}

fn open(medium: &Shared, remains: &Remains, options: &Options) -> Option<(u64, Analysis)> {
    let area = remains.area;
    let count = medium.len().checked_sub(area.start)? / u64::from(area.cluster_size);
    let is_near = |run: &&Span| run.start + LARGEST_ROOT >= area.start;
    let fixed_root = remains.before_area.iter().find(is_near).map(|run| run.start);
    let has_root_cluster = remains.directories.first() == Some(&FIRST_CLUSTER)
        && dot_cluster(&medium.bytes(Span::new(area.start, SLOT)), false).is_none();

    let table = find_table(medium.as_ref(), remains, count);
    let fits_fat16 = count <= u64::from(*Width::Fat16.counts().end());
    let is_fat32 = match table {
        Some((_, width)) => width == Width::Fat32,
        None => fixed_root.is_none() && (has_root_cluster || !fits_fat16),
    };
    let root_len = if table.is_some() { USUAL_ROOT } else { SECTOR };
    let table_end =
        if is_fat32 { area.start } else { fixed_root.or(area.start.checked_sub(root_len))? };
    let width = if is_fat32 { Width::Fat32 } else { Width::Fat16 };
    let needed = ((count + 2) * width as u64 / 8).next_multiple_of(SECTOR);
    let table_start = table.map_or(table_end.saturating_sub(needed).max(SECTOR), |(at, _)| at);
    let start = table_start.checked_sub(SECTOR)?;

    let sectors = |bytes: u64| u32::try_from(bytes / SECTOR).ok();
    let shape = Geometry {
        sector_size: SECTOR as u32,
        per_cluster: sectors(area.cluster_size.into())?,
        reserved: 1,
        fats: 1,
        fat_size: sectors(table_end.checked_sub(table_start)?)?,
        root_slots: ((area.start - table_end) / SLOT) as u32,
        total: 0,
        root: is_fat32.then_some(FIRST_CLUSTER),
    };
    let geometry = shape.has_shape().then(|| shape.filling(medium.len() - start, width))?;
    if !geometry.is_valid() {
        return None;
    }
    let device = with_boot_sector(medium, start, &geometry, remains.overwritten);
    let options = Options { format: None, deleted: false, can_grow: false, ..*options };
    let has_table = table.is_some();
    let boot = BootSector::new(device.as_ref(), &device.bytes(geometry.sector(0)), geometry);
    let classifier = SlotClassifier::new(&geometry, Codepage(options.codepage));
    let mut analysis = if has_table {
        scan::analyse(&device, &boot, &options)
    } else {
        let mut volume = scan::empty_volume(&boot);
        volume.free = vec![geometry.clusters()];
        let scan = Scan::new(device.as_ref(), volume);
        Analysis::new(&device, scan, FatDriver { boot, classifier }, &options)
    };
    let has_stray_root = if is_fat32 { has_root_cluster } else { fixed_root.is_some() };
    let (format, strays) = (OldSlots { geometry, classifier }, Some(&remains.directories[..]));
    let mut undeleter = Undeleter::new(device.as_ref(), &mut analysis.volume, format, strays);
    if has_table {
        undeleter.add_deleted();
    } else if has_stray_root {
        undeleter.add_root(geometry.root);
    }
    remains.budget.skip(undeleter.finish().0.is_cut_short().into());
    Some((start, analysis))
}

/// The medium from `start` on, with a boot sector that states `geometry`. Where newer volumes have
/// their own tables, this one's is zeros.
fn with_boot_sector(
    medium: &Shared,
    start: u64,
    geometry: &Geometry,
    overwritten: &[Span],
) -> Shared {
    let mut image = Overlay::new(Window::onto(medium, Span::between(start, u64::MAX)));
    let metadata = Span::new(start, geometry.data_start());
    for part in overwritten.iter().filter_map(|span| span.intersection(metadata)) {
        image.zero(Span::new(part.start - start, part.len));
    }
    image.write(0, &boot::sector::new(geometry, DISK_MEDIA));
    Arc::new(image)
}

/// Where the last surviving copy of the table starts, and its width. FAT12 is not looked for.
fn find_table(medium: &dyn Device, remains: &Remains, count: u64) -> Option<(u64, Width)> {
    // Formatters pad a table by up to an erase block.
    const PADDING: u64 = 4 << 20;
    // Two copies for each of a few formats that the medium has had.
    const MAX_TABLES: usize = 8;
    let end = remains.area.start;
    let before = Span::between(end.saturating_sub(2 * (4 * count + PADDING)), end);
    let mut votes: BTreeMap<(u64, u32), u32> = BTreeMap::new();
    for (part, _) in
        before.split_by(remains.overwritten).into_iter().filter(|(_, is_gone)| !is_gone)
    {
        stream_table(medium, part, SECTOR, |first, bytes| {
            for (number, sector) in (first..).zip(bytes.chunks_exact(SECTOR as usize)) {
                for width in [Width::Fat16, Width::Fat32] {
                    let offset = part.start + number * SECTOR;
                    if let Some(start) = table_start(offset, sector, width) {
                        *votes.entry((start, width as u32)).or_default() += 1;
                    }
                }
            }
        });
    }
    let mut tables: Vec<_> = votes.into_iter().collect();
    tables.sort_by_key(|&((start, _), sectors)| std::cmp::Reverse((sectors, start)));
    let with_width =
        |((start, bits), _)| (start, if bits == 16 { Width::Fat16 } else { Width::Fat32 });
    let untried = tables.len().saturating_sub(MAX_TABLES);
    let mut likeliest = tables.into_iter().take(MAX_TABLES).map(with_width);
    let own = likeliest.find(|&table| is_own_table(medium, remains, table));
    if own.is_none() {
        remains.budget.skip(untried as u64);
    }
    own
}

/// Where the table starts that `sector` is a part of, if half of it or more is links to the next.
fn table_start(offset: u64, sector: &[u8], width: Width) -> Option<u64> {
    let entries = (sector.len() * 8 / width as usize) as u32;
    // The sector's first cluster is a multiple of its entries, so a link to the next names it.
    let first_cluster = |index: u32| {
        width.get(sector, index).checked_sub(index + 1).filter(|first| first % entries == 0)
    };
    let first = [entries / 4, entries / 2, entries / 4 * 3].into_iter().find_map(first_cluster)?;
    let links = (0..entries).filter(|&index| first_cluster(index) == Some(first)).count();
    let before = width.span(Extent::new(0, first)).len;
    if links < entries as usize / 2 { None } else { offset.checked_sub(before) }
}

/// Whether the table ends the chains of this volume's files where their sizes say. One that another
/// format of the medium left does so only by chance.
fn is_own_table(medium: &dyn Device, remains: &Remains, (start, width): (u64, Width)) -> bool {
    const SAMPLE: usize = 64;
    let (area, (mut agreeing, mut differing)) = (remains.area, (0, 0));
    let step = remains.directories.len().div_ceil(SAMPLE).max(1);
    for offset in remains.directories.iter().step_by(step).filter_map(|&dir| area.offset(dir)) {
        let bytes = medium.bytes(Span::new(offset, area.cluster_size.min(2048).into()));
        for slot in
            slots(&bytes).filter(|slot| slot.is_live() && !slot.is_long() && slot.size() > 0)
        {
            let clusters = slot.size().div_ceil(area.cluster_size);
            let last = slot.first(width == Width::Fat32).saturating_add(clusters - 1);
            let entry = medium.bytes(width.span(Extent::unit(last)).shifted(start));
            match width.get(&entry, 0) {
                0 => {}
                value if value > width.mask() - 8 => agreeing += 1,
                _ => differing += 1,
            }
        }
    }
    agreeing > differing
}
