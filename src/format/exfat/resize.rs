//! Other sizes of an exFAT volume.

use super::bitmap;
use super::boot::region;
use super::create::MIN_SIZE;
use super::geometry::Geometry;
use super::layout::{
    BAD_CLUSTER, END_OF_CHAIN, FAT_HEAD, FIRST_CLUSTER, MAX_CLUSTERS, PERCENT_UNKNOWN, boot, kind,
    primary, state, system_file,
};
use super::set::{self, Allocation, Raw, Set};
use super::system::SystemNodes;
use crate::device::{CHUNK, Clip, Overlay, Span, all_zero};
use crate::editor::resize::{ChainTable, NeededRun, NewGeometry, Outline, Renumbering, Resizer};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::{Extent, NodeId, Runs};

pub struct ExfatResizer<'a> {
    pub analysis: &'a Analysis,
    pub geometry: Geometry,
    pub system: &'a SystemNodes,
}

impl ExfatResizer<'_> {
    /// The sectors of a FAT for all the clusters in `sectors`.
    fn table_for(&self, sectors: u64) -> u64 {
        let entries = (sectors >> self.geometry.cluster_shift) + u64::from(FIRST_CLUSTER);
        (4 * entries).div_ceil(self.geometry.bytes(1u64))
    }

    /// The geometry of `length` sectors whose heap starts at sector `heap`, if it is possible.
    fn with_heap(&self, length: u64, heap: u64) -> Option<Geometry> {
        let (old, data) = (self.geometry, length.checked_sub(heap)?);
        let room = heap.checked_sub(old.fat_offset.into())?;
        let fat_length = self.table_for(data).max(room.min(old.fat_length.into()));
        let geometry = Geometry {
            length,
            fat_length: fat_length.try_into().ok()?,
            heap_offset: heap.try_into().ok()?,
            count: (data >> old.cluster_shift).try_into().ok()?,
            root: FIRST_CLUSTER,
            ..old
        };
        geometry.is_valid().then_some(geometry)
    }
}

impl Resizer for ExfatResizer<'_> {
    fn length(&self) -> u64 {
        // Some cameras state one sector too many.
        self.geometry.bytes(self.geometry.length).min(self.analysis.device.len())
    }

    fn sector_size(&self) -> u64 {
        self.geometry.bytes(1u64)
    }

    fn geometries(&self, len: u64) -> Result<Vec<Box<dyn NewGeometry + '_>>> {
        if len < MIN_SIZE {
            return Err(Error::refused("exFAT needs at least 1 MiB"));
        }
        let old = self.geometry;
        let (length, old_heap) = (len >> old.sector_shift, u64::from(old.heap_offset));
        let fat = u64::from(old.fat_offset);
        let fat_end = fat + self.table_for(length.saturating_sub(fat));
        let nearest = fat_end + old_heap.wrapping_sub(fat_end) % (1 << old.cluster_shift);
        // A heap that stays where it is keeps every cluster's number, which is worth some waste.
        let may_stay = length > old.length || old_heap.saturating_sub(nearest) <= length / 32;
        let heaps = may_stay.then_some(old_heap).into_iter().chain([nearest]);
        let geometries: Vec<_> = (heaps.filter_map(|heap| self.with_heap(length, heap)))
            .map(|new| Box::new(NewExfat { from: self, new, unchained: Vec::new() }) as _)
            .collect();
        match geometries.is_empty() {
            false => Ok(geometries),
            true if length < old.length => Err(Error::no_room("no cluster would be left")),
            true => Err(Error::refused(format!("exFAT has at most {MAX_CLUSTERS} clusters"))),
        }
    }
}

struct NewExfat<'a> {
    from: &'a ExfatResizer<'a>,
    new: Geometry,
    /// The first clusters of the runs whose entries say that they have no chain.
    unchained: Vec<u32>,
}

impl NewExfat<'_> {
    fn renumber_allocation(&mut self, slot: &mut Raw, old: Allocation, numbers: &Renumbering) {
        let Some(first) = numbers.unit(old.first).filter(|_| old.size > 0) else { return };
        let run = Extent::new(old.first, numbers.old.holding(old.size));
        let is_contiguous = old.is_contiguous && numbers.runs(&[run]).len() == 1;
        if is_contiguous {
            self.unchained.push(first);
        }
        Allocation { first, is_contiguous, ..old }.write(slot);
    }

    /// A file's set, or that of a benign entry such as a vendor's.
    fn renumber_set(&mut self, slots: &mut [Raw], numbers: &Renumbering) {
        let mut edited = slots.to_vec();
        set::edit(&mut edited, |set| {
            if set[0][0] == kind::FILE && set.len() >= 2 {
                let old = Set(set).allocation();
                self.renumber_allocation(&mut set[1], old, numbers);
            }
            for slot in set.iter_mut().filter(|slot| set::is_benign(slot)) {
                if let Some(old) = Allocation::of_benign(slot) {
                    self.renumber_allocation(slot, old, numbers);
                }
            }
        });
        slots.copy_from_slice(&edited);
    }

    fn write_boot_regions(&self, image: &mut Overlay, numbers: &Renumbering) {
        let Analysis { device, volume, .. } = self.from.analysis;
        let root = numbers.first_unit(volume, NodeId::ROOT).unwrap_or(FIRST_CLUSTER);
        let count = u64::from(self.new.count);
        let percent = 100 * (count - u64::from(numbers.free.total())) / count;
        for span in [0, 1].map(|copy| self.new.boot_region(copy)) {
            let mut bytes = device.bytes(span);
            if !region::has_checksum(&bytes) {
                bytes = device.bytes(self.new.boot_region(0));
            }
            bytes[boot::FLAGS.at] &= !state::CLEAR_TO_ZERO;
            if boot::PERCENT.get(&bytes) != PERCENT_UNKNOWN {
                boot::PERCENT.set(&mut bytes, percent);
            }
            region::describe(&mut bytes, &Geometry { root, ..self.new });
            image.write(span.start, &bytes);
        }
    }

    fn write_fat(&mut self, image: &mut Overlay, numbers: &Renumbering) {
        self.unchained.sort_unstable();
        let table = ChainTable::new(&self.from.analysis.volume, numbers, |chain| {
            chain.first().is_some_and(|run| self.unchained.binary_search(&run.start).is_err())
        });
        let end = table.end();
        let table = table.encoded(end, [0; 4], |run, cluster| {
            let last = if run.is_bad() { BAD_CLUSTER } else { END_OF_CHAIN };
            run.next_of(cluster).filter(|_| !run.is_bad()).unwrap_or(last).to_le_bytes()
        });
        let fat = self.new.fat(0);
        image.zero(fat);
        image.paste(fat.start, Clip::of(&table, Span::new(0, table.len())));
        image.write(fat.start, &FAT_HEAD);
    }

    fn write_bitmap(&self, image: &mut Overlay, numbers: &Renumbering) {
        let run = numbers.chain(&self.from.analysis.volume, self.from.system.bitmap)[0];
        let place = numbers.new.span(run);
        image.zero(place);
        for step in Span::new(0, self.new.bitmap_size()).chunks(CHUNK) {
            let bytes = bitmap::render(step, self.new.clusters(), &numbers.free);
            if !all_zero(&bytes) {
                image.write(place.start + step.start, &bytes);
            }
        }
    }
}

/// Keeps a deleted file's entry true to where its data is. `slots` start with its set.
fn renumber_deleted(slots: &mut [Raw], numbers: &Renumbering) {
    let Some(mut edited) = set::undeleted(slots).filter(|set| set.len() >= 2) else { return };
    let old = Set(&edited).allocation();
    let first = numbers.deleted_unit(old.first, Set(&edited).is_dir()).unwrap_or(0);
    if first == old.first {
        return;
    }
    Allocation { first, ..old }.write(&mut edited[1]);
    set::update_checksum(&mut edited);
    for (slot, new) in slots.iter_mut().zip(edited) {
        slot[1..].copy_from_slice(&new[1..]);
    }
}

impl NewGeometry for NewExfat<'_> {
    fn outline(&self) -> Outline {
        let (volume, system) = (&self.from.analysis.volume, self.from.system);
        let units = self.new.units();
        // Linux reads the bitmap and the up-case table as one run each, whatever the FAT says.
        let whole = |node| NeededRun {
            node,
            len: volume.extents(node).total(),
            start: None,
            is_new: false,
        };
        let len = units.holding(self.new.bitmap_size());
        let bitmap = NeededRun { len, is_new: true, ..whole(system.bitmap) };
        let mut needed_runs = vec![bitmap, whole(system.upcase)];
        // Formatters put these three first, and simple drivers and recovery tools look there.
        if units.origin != volume.units.origin || len > volume.extents(system.bitmap).total() {
            needed_runs.push(whole(NodeId::ROOT));
            let mut at = FIRST_CLUSTER;
            for run in &mut needed_runs {
                run.start = Some(at);
                at += run.len;
            }
        }
        let len = self.new.bytes(self.new.length);
        Outline { format: volume.format, len, units, needed_runs, notes: Vec::new() }
    }

    fn renumber(&mut self, directory: &mut [u8], numbers: &Renumbering) {
        let (volume, system) = (&self.from.analysis.volume, self.from.system);
        let first_of = |node| numbers.first_unit(volume, node).unwrap_or(0);
        let slots: &mut [Raw] = directory.as_chunks_mut().0;
        for at in 0..slots.len() {
            let slot = &mut slots[at];
            match slot[0] {
                kind::END => break,
                kind::BITMAP => {
                    system_file::FIRST.set(slot, first_of(system.bitmap));
                    system_file::LENGTH.set(slot, self.new.bitmap_size());
                }
                kind::UPCASE => system_file::FIRST.set(slot, first_of(system.upcase)),
                kind::LABEL | kind::PADDING => {}
                deleted if deleted == kind::FILE & !kind::IN_USE => {
                    renumber_deleted(&mut slots[at..], numbers)
                }
                _ if set::is_in_use(slot) && !set::is_secondary(slot) => {
                    let end = at + 1 + primary::SECONDARIES.get(slot) as usize;
                    if let Some(set) = slots.get_mut(at..end) {
                        self.renumber_set(set, numbers);
                    }
                }
                _ => {}
            }
        }
    }

    fn write_tables(&mut self, image: &mut Overlay, numbers: &Renumbering) {
        self.write_boot_regions(image, numbers);
        self.write_fat(image, numbers);
        self.write_bitmap(image, numbers);
    }
}
