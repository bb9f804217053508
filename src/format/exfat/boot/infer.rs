//! Working out the geometry of a volume that has lost both boot regions.
//!
//! The up-case table is found by its checksum, and the root by its entries for that table and the
//! bitmap. The table's offset and cluster number give one heap offset for each cluster size, and
//! three tests choose among them.
//!
//! For example, the table is cluster 3 at byte 0x21000. With clusters of 4 KiB the heap starts at
//! 0x20000, where the bitmap marks itself, and the FAT links the table's clusters 3 and 4. With 8 KiB
//! neither is true.

use crate::device::{Device, Span, stream_table};
use crate::format::exfat::geometry::{Geometry, MAX_CLUSTER_SHIFT};
use crate::format::exfat::layout::{
    FAT_HEAD, FIRST_CLUSTER, MAX_CLUSTERS, MAX_DIRECTORY, REGION_SECTORS, kind, system_file,
};
use crate::format::exfat::set::{Raw, holds_entries};
use crate::format::exfat::table::Fat;
use crate::format::exfat::upcase;
use crate::model::Runs;
use crate::recover::chains::Next;
use crate::recover::destroyed::SECTOR;

/// Where formatters put the FAT: mkfs.exfat and Windows on large volumes, Windows and macOS on
/// small ones, FatFs, the least that is allowed, and the SD Association's formatter.
const USUAL_FATS: [u64; 7] =
    [1 << 20, 128 * SECTOR, 32 * SECTOR, 24 * SECTOR, 8 << 20, 16 << 20, 32 << 20];
/// Alignment before the FAT and the heap, and three clusters of the largest size.
const MAX_PADDING: u64 = 224 << 20;
/// Every up-case table starts by mapping the units 0 to 3 to themselves.
const TABLE_HEAD: [u8; 8] = [0, 0, 1, 0, 2, 0, 3, 0];
/// A volume has one of each, so further matches are files that look alike.
const MAX_MATCHES: usize = 8;

pub fn has_usual_fat(device: &dyn Device) -> bool {
    USUAL_FATS.iter().any(|&at| device.bytes(Span::new(at, 8)) == FAT_HEAD)
}

/// A sector of the root that has both system entries.
struct RootSector {
    at: u64,
    bitmap: Raw,
    table: Raw,
}

#[derive(Default)]
struct SystemSectors {
    fat: Option<u64>,
    tables: Vec<u64>,
    roots: Vec<RootSector>,
}

impl SystemSectors {
    fn note(&mut self, at: u64, sector: &[u8]) {
        if sector.starts_with(&FAT_HEAD) {
            self.fat = self.fat.or(Some(at));
        } else if sector.starts_with(&TABLE_HEAD) && self.tables.len() < MAX_MATCHES {
            self.tables.push(at);
        }
        let entry = |kind| sector.as_chunks().0.iter().copied().find(|slot: &Raw| slot[0] == kind);
        if let Some(bitmap) = entry(kind::BITMAP)
            && let Some(table) = entry(kind::UPCASE)
            && self.roots.len() < MAX_MATCHES
            && holds_entries(sector)
        {
            self.roots.push(RootSector { at, bitmap, table });
        }
    }

    /// Each root with each table that has the checksum which the root states.
    fn pairs(&self, device: &dyn Device) -> Vec<(&RootSector, u64)> {
        let mut pairs = Vec::new();
        for root in &self.roots {
            let size = system_file::LENGTH.get(&root.table).min(upcase::MAX_SIZE);
            for &at in &self.tables {
                let sum = upcase::checksum(&device.bytes(Span::new(at, size)));
                if sum == system_file::CHECKSUM.get32(&root.table) {
                    pairs.push((root, at));
                }
            }
        }
        pairs
    }
}

/// The geometry that the volume's own structures show.
pub struct Inferred {
    pub geometry: Geometry,
    /// Why it is a guess, if it is one.
    pub doubt: Option<&'static str>,
    /// How many clusters the bitmap has bits for.
    max_count: u64,
}

impl Inferred {
    /// `stated` is from a boot region that fails its checksum. If it has the heap, the root and the
    /// FAT in the right places, this returns it with its counts corrected.
    pub fn correct(&self, device: &dyn Device, mut stated: Geometry) -> Option<Geometry> {
        let (units, found) = (stated.units(), self.geometry);
        let is_fat = |fat: Span| device.bytes(Span::new(fat.start, 8)) == FAT_HEAD;
        // The system entries need not be in the root's first cluster.
        let root = Fat::new(device, stated).follow(stated.root, units.holding(MAX_DIRECTORY));
        if (units.origin, units.size) != (found.units().origin, found.units().size)
            || stated.root != found.root && root.runs.position(found.root).is_none()
            || is_fat(found.fat(0)) && !is_fat(stated.fat(0))
        {
            return None;
        }
        if stated.fats == 2 && !is_fat(stated.fat(1)) {
            (stated.fats, stated.active) = (1, 0);
        }
        if stated.count < found.count || u64::from(stated.count) > self.max_count {
            let most = Geometry { count: found.count, ..stated };
            stated.count = most.shrunk_to(stated.bytes(stated.length)).count;
        }
        stated.is_valid().then_some(stated)
    }
}

/// Nothing but a boot region shows the sector size, so the caller gives that.
pub fn geometry(device: &dyn Device, sector_shift: u32) -> Option<Inferred> {
    // With the smallest clusters, the FAT and the bitmap take just over a 128th of the volume.
    let searched = Span::new(0, device.len().min(device.len() / 120 + MAX_PADDING));
    let mut sectors = SystemSectors::default();
    for step in searched.chunks(4 << 20) {
        stream_table(device, step, SECTOR, |first, bytes| {
            for (index, sector) in (first..).zip(bytes.chunks(SECTOR as usize)) {
                sectors.note(step.start + index * SECTOR, sector);
            }
        });
        for (root, table) in sectors.pairs(device) {
            if let Some(found) = solve(device, sectors.fat, root, table, sector_shift) {
                return Some(found);
            }
        }
    }
    None
}

fn solve(
    device: &dyn Device,
    fat: Option<u64>,
    root: &RootSector,
    table: u64,
    sector_shift: u32,
) -> Option<Inferred> {
    let mut candidates: Vec<(usize, Geometry)> = (sector_shift..=MAX_CLUSTER_SHIFT)
        .filter_map(|shift| lay_out(device.len(), fat, root, table, [sector_shift, shift]))
        .map(|geometry| (confirmations(device, &geometry, root), geometry))
        .collect();
    candidates.sort_by_key(|&(confirmations, _)| confirmations);
    let (best, geometry) = candidates.pop()?;
    if best < 2 && !fills_image(device, &geometry, root) {
        return None;
    }
    let doubt = if candidates.last().is_some_and(|&(second, _)| second == best) {
        Some("two cluster sizes fit equally well")
    } else if fat.is_none() {
        Some("the start of the FAT was not found")
    } else if best < 2 {
        Some("only the length of the image confirms it")
    } else {
        None
    };
    let max_count = system_file::LENGTH.get(&root.bitmap).saturating_mul(8);
    Some(Inferred { geometry, doubt, max_count })
}

/// The geometry that follows from the shifts of the bytes in a sector and in a cluster.
fn lay_out(
    image: u64,
    fat: Option<u64>,
    root: &RootSector,
    table: u64,
    [sector_shift, shift]: [u32; 2],
) -> Option<Geometry> {
    let before_table = system_file::FIRST.get(&root.table).checked_sub(FIRST_CLUSTER.into())?;
    let heap = table.checked_sub(before_table << shift)?;
    let before_root = root.at.checked_sub(heap).filter(|bytes| bytes % (1 << shift) == 0)?;
    let bits = system_file::LENGTH.get(&root.bitmap).saturating_mul(8);
    let count = (image.saturating_sub(heap) >> shift).min(bits).min(MAX_CLUSTERS.into());
    let fat_size = (4 * (count + 2)).next_multiple_of(1 << sector_shift);
    let has_space = |&at: &u64| at >= (2 * REGION_SECTORS) << sector_shift && at + fat_size <= heap;
    let fat = fat.or_else(|| USUAL_FATS.into_iter().find(has_space))?;
    let sectors = |bytes: u64| u32::try_from(bytes >> sector_shift).ok();
    let geometry = Geometry {
        sector_shift,
        cluster_shift: shift - sector_shift,
        length: image.min(heap + ((count + 1) << shift) - 1) >> sector_shift,
        fat_offset: sectors(fat)?,
        fat_length: sectors(fat_size)?,
        fats: 1,
        active: 0,
        heap_offset: sectors(heap)?,
        count: count as u32,
        root: u32::try_from((before_root >> shift) + u64::from(FIRST_CLUSTER)).ok()?,
    };
    (geometry.is_valid() && (heap | fat) % (1 << sector_shift) == 0).then_some(geometry)
}

/// How many of the three tests confirm a geometry.
fn confirmations(device: &dyn Device, geometry: &Geometry, root: &RootSector) -> usize {
    let (units, fat) = (geometry.units(), Fat::new(device, *geometry));
    let is_chained = |entry: &Raw| {
        let wanted = units.holding(system_file::LENGTH.get(entry));
        fat.follow(system_file::FIRST.get32(entry), wanted).fits(wanted)
    };
    let fat_agrees = is_chained(&root.bitmap)
        && is_chained(&root.table)
        && matches!(fat.next(geometry.root), Next::End | Next::Unit(_));

    let bitmap = system_file::FIRST.get32(&root.bitmap);
    let is_marked = |cluster: u32| {
        let bit = u64::from(cluster.saturating_sub(FIRST_CLUSTER));
        device.bytes(Span::new(units.offset(bitmap) + bit / 8, 1))[0] >> (bit % 8) & 1 == 1
    };
    let bitmap_agrees = units.range.contains(bitmap)
        && [bitmap, system_file::FIRST.get32(&root.table), geometry.root]
            .into_iter()
            .all(is_marked);

    [fat_agrees, bitmap_agrees, fills_image(device, geometry, root)].map(usize::from).iter().sum()
}

/// Whether the bitmap has exactly the bits for a heap that reaches the end of the image.
fn fills_image(device: &dyn Device, geometry: &Geometry, root: &RootSector) -> bool {
    let clusters = (device.len() - geometry.units().origin) / u64::from(geometry.units().size);
    // Some formatters round the bitmap's length up to whole words.
    system_file::LENGTH.get(&root.bitmap).abs_diff(clusters.div_ceil(8)) <= 8
}
