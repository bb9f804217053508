//! Whether a disk with no table, which starts like a damaged volume, is that volume.
//!
//! Two other disks look the same. One has lost its table and the boot sector of its first partition,
//! whose FAT then passes for that of a bare volume. The other was one volume before it was partitioned.

use std::cmp::Ordering;

use super::USUAL_STARTS;
use super::detect::outweighs_bare_volume;
use super::found::{Found, length_in_boot_sector};
use super::layouts::{self, Layout, SLACK, Witness};
use super::lost::Disk;
use super::survey::{MIB, NEAR, Survey};
use crate::device::{Shared, Span};
use crate::format::overhang::{nodes_past, volume_end};
use crate::model::Code;

/// The first bytes of the FAT of a partition, and how far behind its boot sector they may lie.
const FAT_HEAD: [u8; 3] = [0xF8, 0xFF, 0xFF];
const MOST_RESERVED: u64 = 128 << 10;

impl Disk<'_> {
    /// The layouts that the bytes allow. There are none if the disk is surely one volume.
    pub(super) fn layouts_instead_of_bare(&self) -> Vec<Layout> {
        let (image, is_ours) = (self.image, self.whole.is_ours());
        let near = Survey::of(image, Span::new(0, NEAR)).volumes;
        let all = || layouts::possible(image, self.survey());
        if is_ours && near.first().is_some_and(|it| outweighs_bare_volume(image, it.span.start)) {
            return all();
        }
        let start = is_ours.then(|| start_before_first_fat(image)).flatten();
        if near.is_empty() && start.is_none() {
            return Vec::new();
        }
        let whole = Found::at(image, 0, 0).filter(|_| !is_ours);
        let whole = whole.unwrap_or_else(|| Found::listed(image, Span::new(0, image.len())));
        let bare = Witness::new(image, whole);
        if let Some(layouts) = start.and_then(|start| self.behind_lost_boot_sector(&bare, start)) {
            return layouts;
        }
        // We cannot see the files of a foreign volume, so only a stated start rules out an image file.
        let lacks_header = is_ours && length_in_boot_sector(image.as_ref()).is_none();
        let is_rival = |it: &Found| {
            it.states_start
                || lacks_header && self.is_surely_partition(it) && !bare.has_in_file(it.span)
        };
        let Some(rival) = near.into_iter().find(is_rival) else { return Vec::new() };
        let (states_start, rival) = (rival.states_start, Witness::new(image, rival));
        match rival.compare_dates(&bare) {
            _ if is_ours && states_start && !bare.has_files() => all(),
            Some(Ordering::Greater) if is_ours && states_start => all(),
            Some(Ordering::Less) => Vec::new(),
            Some(Ordering::Equal) | None if rival.is_damaged() || !is_ours => Vec::new(),
            _ => all().into_iter().take(1).chain([vec![whole]]).collect(),
        }
    }

    /// The layouts that begin with a partition at `start`, which has the FAT and the files of `bare`.
    /// `None` unless other volumes follow it.
    fn behind_lost_boot_sector(&self, bare: &Witness, start: u64) -> Option<Vec<Layout>> {
        let analysis = bare.analysis.as_ref()?;
        let end = volume_end(&analysis.volume);
        // No formatter puts that much before a FAT, unless fields of its own say so.
        let is_misplaced =
            start >= MIB && analysis.findings.iter().any(|it| it.code == Code::GeometryGuessed);
        if !is_misplaced && end + SLACK >= self.image.len() {
            return None;
        }
        let mut layouts = layouts::possible(self.image, self.survey());
        for layout in &mut layouts {
            // The FAT gives the most that the volume can have had. A volume in the first half of
            // that, or among its files, is not its neighbour.
            layout.retain(|it| {
                it.span.start > start.midpoint(end)
                    && nodes_past(&analysis.volume, it.span.start).is_empty()
            });
            if !is_misplaced && layout.last()?.span.end() <= end + SLACK {
                return None;
            }
            let own = Span::between(start, end.min(layout.first()?.span.start));
            layout
                .insert(0, Some(Found::listed(self.image, own)).filter(|it| it.content.is_ours())?);
        }
        // A volume that was left out may be newer than the FAT.
        let next = layouts.first()?[1].span.start;
        let is_rival = |it: &Found| {
            it.span.start < next
                && self.is_surely_partition(it)
                && !bare.has_in_file(it.span)
                && Witness::new(self.image, *it).compare_dates(bare) != Some(Ordering::Less)
        };
        (!self.survey().volumes.iter().any(is_rival)).then_some(layouts)
    }
}

/// Where a partition would start whose FAT is the first on the disk.
fn start_before_first_fat(image: &Shared) -> Option<u64> {
    let head = (0..NEAR.min(image.len())).step_by(MIB as usize).find_map(|at| {
        let bytes = image.bytes(Span::new(at, MIB));
        let index = bytes.chunks(512).position(|sector| sector.starts_with(&FAT_HEAD))?;
        Some(at + 512 * index as u64)
    })?;
    let starts = USUAL_STARTS.into_iter().chain([head / MIB * MIB]);
    starts.filter(|&start| start > 0 && start < head && head - start <= MOST_RESERVED).max()
}
