//! Inferring a FAT geometry: proposing those that the landmarks allow, and ranking them.
//!
//! Given the boot sector, which may be anything, and the [`FatLandmarks`], this builds each geometry
//! from three choices:
//!
//! 1. **The FATs.** Two heads give their place and size. One head and the first directory give
//!    three readings: a single FAT, or two of which either has lost its head.
//! 2. **The cluster size.** Every one is tried.
//! 3. **The root.** A cluster, on FAT32. Otherwise it reaches to the data area, whose start follows
//!    from a `.` entry, from the first sector of file data, or from a usual root size.
//!
//! The sector size and count move no file, so they are then filled in by rule.
//!
//! Take a 32 GiB card whose first 4 MiB are gone. The only head is at 32 MiB + 16 KiB, and the first
//! directory is 32 MiB after it. So a FAT has 32 MiB, there is room for another before this one, and
//! that starts at the usual sector 32. Only with 4 KiB clusters do the root's entries lead to `.`
//! entries that name the same clusters. No other geometry comes close, so this one is determined.

use std::ops::ControlFlow::{Break, Continue};

use super::evidence::GeometryEvidence;
use super::floppy::Floppy;
use super::landmarks::{FatLandmarks, SECTOR, search, stated_table_sizes, table_media};
use super::sector;
use crate::device::{Device, Span, all_zero};
use crate::format::data_area::DataArea;
use crate::format::fat::directory::slot::{SlotClassifier, dot_cluster};
use crate::format::fat::geometry::{
    FIRST_CLUSTER, Geometry, MAX_PER_CLUSTER, MAX_SLOTS, SECTOR_SIZES, SLOT, Width, cluster_sizes,
};
use crate::format::fat::layout::{bpb, bpb32};

/// The root of a hard disk has this many slots, and those of floppies and large cards the others.
const USUAL_ROOT: u32 = 512;
const OTHER_ROOTS: [u32; 4] = [64, 112, 224, 1024];
/// The sector size of raw flash, and the only one besides 512 that today's devices have.
const FLASH_SECTOR: u32 = 4096;

/// A geometry, with the evidence for it.
#[derive(Debug, Clone)]
pub struct Hypothesis {
    pub geometry: Geometry,
    pub evidence: GeometryEvidence,
    /// How many of its values the boot sector still has.
    pub agreement: usize,
    /// It is the standard floppy of this length and media byte.
    pub is_floppy: bool,
    pub fills_image: bool,
    pub sector_size_is_guess: bool,
}

impl Hypothesis {
    /// What was found on the volume, strongest first. A `.` entry in the very sector that an entry
    /// predicts is no chance; a chain's length leaves the root size open; content can mislead.
    pub fn structures(&self) -> impl Ord + use<> {
        let GeometryEvidence { directories, chains, tables, has_root, starts, ends, .. } =
            self.evidence;
        // One `.` fits any cluster size, and those beyond file data may be an image file's own.
        let GeometryEvidence { dots, root_is_clean, .. } = self.evidence;
        let are_own = root_is_clean || self.has_usual_root();
        let agreeing_dots = if dots >= 2 && are_own { dots } else { 0 };
        (directories, agreeing_dots, chains, tables, has_root, starts + ends)
    }

    /// The facts that can determine a geometry.
    pub fn proof(&self) -> impl Ord + use<> {
        (self.structures(), self.agreement, self.evidence.dots)
    }

    /// The facts first, and where they tie, what formatters usually do.
    pub fn rank(&self) -> impl Ord + use<> {
        let (geometry, evidence) = (&self.geometry, &self.evidence);
        // Stray `.` entries come after a clean root, since an image file inside has its own.
        let hints =
            (evidence.root_is_clean, evidence.dots, evidence.width_fits, evidence.filled_edges);
        let habits = (
            self.is_floppy,
            geometry.has_tight_table(),
            self.fills_image,
            has_usual_reserve(geometry),
            geometry.fats == 2,
            self.has_usual_root(),
            geometry.count(),
        );
        (self.structures(), self.agreement, hints, habits)
    }

    pub fn has_usual_root(&self) -> bool {
        self.is_floppy || self.geometry.is_fat32() || self.geometry.root_slots == USUAL_ROOT
    }

    /// Whether both read the same bytes for every file.
    pub fn places_files_like(&self, other: &Self) -> bool {
        let place = |one: &Geometry| (DataArea::of(one), one.width(), one.root);
        place(&self.geometry) == place(&other.geometry)
    }
}

/// The copies of the FAT, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct FatCopies {
    start: u64,
    size: u64,
    copies: u32,
}

impl FatCopies {
    /// The readings of a single `head` before `end`: the only FAT, the first of two, or the second.
    fn around_one_head(head: u64, end: u64) -> impl Iterator<Item = Self> {
        let size = end - head;
        let as_second = head.checked_sub(size).map(|start| Self { start, size, copies: 2 });
        let as_first = Self { start: head, size: size / 2, copies: 2 };
        [Self { start: head, size, copies: 1 }, as_first].into_iter().chain(as_second)
    }

    fn end(self) -> u64 {
        self.start + self.size * u64::from(self.copies)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RootLocation {
    Slots(u32),
    Cluster(u32),
}

pub struct Inference<'a> {
    device: &'a dyn Device,
    boot: &'a [u8],
    landmarks: FatLandmarks,
    sector_size_by_summary: Option<u32>,
}

impl<'a> Inference<'a> {
    pub fn new(device: &'a dyn Device, boot: &'a [u8], is_named: bool) -> Self {
        let landmarks = FatLandmarks::find(device, boot, is_named);
        Self { device, boot, landmarks, sector_size_by_summary: sector::size_by_summary(device) }
    }

    /// Whether anything shows that the volume starts where we were told it does.
    pub fn has_start(&self, candidate: &Hypothesis) -> bool {
        candidate.agreement > 0 || self.sector_size_by_summary.is_some()
    }

    /// Every sound geometry that is worth testing against the volume.
    pub fn proposals(&self) -> Vec<Geometry> {
        let mut all: Vec<_> = Floppy::of_length(self.device.len()).map(|f| f.geometry).collect();
        for tables in self.tables() {
            let first_data = self.first_data(tables);
            for cluster_size in cluster_sizes() {
                for root in self.roots(tables, first_data, cluster_size) {
                    let is_fat32 = matches!(root, RootLocation::Cluster(_));
                    for width in Width::ALL.into_iter().filter(|&w| (w == Width::Fat32) == is_fat32)
                    {
                        all.extend(self.in_sectors(tables, cluster_size, root, width));
                    }
                }
            }
        }
        all
    }

    pub fn examine(&self, geometry: Geometry) -> Hypothesis {
        let evidence = GeometryEvidence::gather(self.device, &geometry);
        let media = table_media(self.device, &geometry);
        let floppy = media.and_then(|media| Floppy::matching(self.device.len(), media));
        let is_floppy = floppy.is_some_and(|floppy| floppy.geometry == geometry);
        Hypothesis {
            geometry,
            evidence: evidence.with_content(self.device, &geometry, &self.landmarks.dots),
            agreement: geometry.agreement(self.boot),
            is_floppy,
            fills_image: self.fills_image(&geometry),
            sector_size_is_guess: !is_floppy && self.sector_size_is_guess(&geometry),
        }
    }

    fn tables(&self) -> Vec<FatCopies> {
        let stated = Geometry::stated(self.boot);
        let mut all = Vec::new();
        if SECTOR_SIZES.contains(&stated.sector_size) {
            let (start, copies) = (stated.bytes(stated.reserved), stated.fats);
            all.extend(stated_table_sizes(self.boot).map(|size| FatCopies { start, size, copies }));
        }
        if let [head, ref later @ ..] = self.landmarks.heads[..] {
            let by_heads = self.tables_from_heads(head, later);
            let is_settled = |end| by_heads.iter().any(|one| one.copies > 1 && one.end() == end);
            for end in self.table_ends() {
                if end > head && !is_settled(end) {
                    all.extend(FatCopies::around_one_head(head, end));
                }
            }
            if later.is_empty() {
                // With the root gone too, the usual place of a first FAT gives the second's size.
                let starts = [SECTOR, FLASH_SECTOR.into(), 32 * SECTOR].into_iter();
                let starts = starts.filter(|&start| start < head);
                all.extend(starts.map(|start| FatCopies { start, size: head - start, copies: 2 }));
            }
            all.extend(by_heads);
        }
        all.retain(|tables| tables.copies > 0 && tables.end() <= self.device.len());
        all.sort_unstable();
        all.dedup();
        all
    }

    /// The FATs from `start` on, sized by a `later` head or by the boot sector.
    fn tables_from_heads(&self, start: u64, later: &[u64]) -> Vec<FatCopies> {
        let stated = Geometry::stated(self.boot);
        // The sector size may be the field at fault. The head's place then gives the right one.
        let sector_size = start.checked_div(stated.reserved.into()).unwrap_or(0);
        let rescaled = sector_size.saturating_mul(stated.fat_size.into());
        let sizes = later.iter().map(|head| head - start).chain(stated_table_sizes(self.boot));
        let sizes = sizes.chain([rescaled]).filter(|size| (1..=self.device.len()).contains(size));
        let with_size = |size| {
            let more = (1..).take_while(|copy| later.contains(&(start + copy * size)));
            FatCopies { start, size, copies: 1 + more.count() as u32 }
        };
        sizes.map(with_size).collect()
    }

    /// Where the FATs may end: at the first directory, or, where the root is lost or has moved, at
    /// the data area of the `.` entries or a usual root before that.
    fn table_ends(&self) -> Vec<u64> {
        let Some(directory) = self.landmarks.directory else { return Vec::new() };
        let mut ends = vec![directory];
        if let Some((area, _)) = DataArea::fitting(&self.landmarks.dots).first() {
            let roots = [0, USUAL_ROOT].into_iter().chain(OTHER_ROOTS);
            let before = roots.filter_map(|slots| area.start.checked_sub(u64::from(slots) * SLOT));
            // Where the root is in place, they end at it and no earlier.
            let has_root = self.landmarks.dots[0].offset != directory && directory < area.start;
            ends.extend(before.filter(|&end| end < directory && !has_root));
        }
        ends
    }

    /// The first sector after the FATs that cannot belong to a fixed root.
    fn first_data(&self, tables: FatCopies) -> Option<u64> {
        let classifier = SlotClassifier::lenient(self.device.len());
        let largest_root = Span::new(tables.end(), u64::from(MAX_SLOTS) * SLOT);
        search(self.device, largest_root, |at, sector| {
            let is_root = all_zero(sector)
                || dot_cluster(sector, false).is_none() && classifier.holds_entries(sector);
            if is_root { Continue(()) } else { Break(at) }
        })
    }

    fn roots(
        &self,
        tables: FatCopies,
        first_data: Option<u64>,
        cluster_size: u32,
    ) -> Vec<RootLocation> {
        let by_dots = self.landmarks.dots.iter().take(4).filter_map(|dot| dot.area(cluster_size));
        let data_starts = by_dots.map(|area| area.start).chain(first_data);
        let sizes = data_starts.filter_map(|start| start.checked_sub(tables.end()));
        let measured = sizes.filter_map(|size| u32::try_from(size / SLOT).ok());
        // The stated size is believed only if a field before it is intact too.
        let stated = Geometry::stated(self.boot);
        let is_credible =
            stated.fats == tables.copies || SECTOR_SIZES.contains(&stated.sector_size);
        let stated = is_credible.then_some(stated.root_slots);
        let listed = OTHER_ROOTS.into_iter().chain([USUAL_ROOT]).chain(stated);
        let mut roots: Vec<RootLocation> =
            measured.chain(listed).map(RootLocation::Slots).collect();
        roots.extend([bpb32::ROOT.get32(self.boot), FIRST_CLUSTER].map(RootLocation::Cluster));
        roots.sort_unstable();
        roots.dedup();
        roots
    }

    /// These regions as a boot sector would state them, in the likeliest sector size.
    fn in_sectors(
        &self,
        tables: FatCopies,
        cluster_size: u32,
        root: RootLocation,
        width: Width,
    ) -> Option<Geometry> {
        let (root_slots, root) = match root {
            RootLocation::Slots(slots) => (slots, None),
            RootLocation::Cluster(cluster) => (0, Some(cluster)),
        };
        // An old root may end inside a sector, but only the boot sector could tell us that.
        let is_stated = root_slots == bpb::ROOT_SLOTS.get32(self.boot);
        let root_size = if is_stated { 0 } else { u64::from(root_slots) * SLOT };
        let with_size = |sector_size: u32| {
            let sectors = |bytes: u64| {
                let whole = bytes.is_multiple_of(sector_size.into());
                whole.then(|| u32::try_from(bytes / u64::from(sector_size)).ok())?
            };
            sectors(root_size)?;
            let shape = Geometry {
                sector_size,
                per_cluster: sectors(cluster_size.into())?,
                reserved: sectors(tables.start)?,
                fats: tables.copies,
                fat_size: sectors(tables.size)?,
                root_slots,
                total: 0,
                root,
            };
            shape.has_shape().then(|| self.with_total(shape, width))?
        };
        SECTOR_SIZES.into_iter().filter_map(with_size).max_by_key(|geometry| {
            let by_summary =
                geometry.is_fat32() && self.sector_size_by_summary == Some(geometry.sector_size);
            let smallest = std::cmp::Reverse(geometry.sector_size);
            // Only FreeDOS reads clusters of 256 sectors.
            let is_standard = geometry.per_cluster <= MAX_PER_CLUSTER;
            let is_suggested = suggests_sector_size(geometry);
            (geometry.agreement(self.boot), by_summary, is_standard, is_suggested, smallest)
        })
    }

    /// Gives `shape` the boot sector's sector count if that is credible, and else all the image.
    fn with_total(&self, shape: Geometry, width: Width) -> Option<Geometry> {
        let is_sound = |one: &Geometry| one.is_valid() && one.width() == width;
        // An image with too few clusters for this width is cut short, and the FAT gives the length.
        let lengths = [self.device.len(), u64::MAX];
        let whole = lengths.into_iter().map(|length| shape.filling(length, width)).find(is_sound);
        if shape.agreement(self.boot) == 0 {
            // Among noise, a count that fits is chance.
            return whole;
        }
        // A FAT that was made for the whole image shows that a much lower count is damage too.
        let is_made_for_image =
            whole.is_some_and(|one| one.has_tight_table() && self.fills_image(&one));
        let totals = [bpb::TOTAL16, bpb::TOTAL32].map(|field| field.get32(self.boot));
        let mut stated = totals.into_iter().map(|total| Geometry { total, ..shape });
        stated.find(|one| is_sound(one) && (one.has_tight_table() || !is_made_for_image)).or(whole)
    }

    fn fills_image(&self, geometry: &Geometry) -> bool {
        // Formatters round down to a cluster or a track.
        let margin = u64::from(geometry.cluster_size()).max(64 * SECTOR);
        geometry.length().abs_diff(self.device.len()) < margin
    }

    /// Whether the same regions could as well be stated in the other common sector size.
    fn sector_size_is_guess(&self, geometry: &Geometry) -> bool {
        if geometry.agreement(self.boot) > 0 || self.sector_size_by_summary.is_some() {
            return false;
        }
        let edges = [geometry.fat(0).start, geometry.fat(0).len, geometry.data_start()];
        let suits_flash = geometry.cluster_size() >= FLASH_SECTOR
            && edges.iter().all(|edge| edge.is_multiple_of(FLASH_SECTOR.into()));
        // From 4 MiB on, mkfs.fat pads 512-byte sectors to a cluster, which then looks like one.
        let may_be_padding =
            geometry.per_cluster == 1 && geometry.fats == 2 && geometry.length() > 4 << 20;
        suits_flash && (!suggests_sector_size(geometry) || may_be_padding && !geometry.is_fat32())
    }
}

/// Whether the first FAT starts where formatters put it, unless they align it.
fn has_usual_reserve(geometry: &Geometry) -> bool {
    geometry.reserved == if geometry.is_fat32() { 32 } else { 1 }
}

/// Whether the first FAT's place suggests this sector size.
fn suggests_sector_size(geometry: &Geometry) -> bool {
    // Windows and mkfs.fat pad the reserved area of FAT16 with two copies, so there it says little.
    let is_unpadded = geometry.width() == Width::Fat12 || geometry.fats == 1;
    // Nor does a reserved area of just one cluster, unless that has the size of flash's sectors.
    let is_telling = geometry.per_cluster > 1 || geometry.sector_size == FLASH_SECTOR;
    has_usual_reserve(geometry) && (geometry.is_fat32() || is_unpadded && is_telling)
}
