//! Holding a geometry against the volume: is there a table, a root and a tree where it says?

use crate::check::chains::Next;
use crate::device::{Device, Span, all_zero};
use crate::format::fat::directory::codepage::Codepage;
use crate::format::fat::directory::slot::{
    END, Slot, SlotClassifier, SlotContent, dot_cluster, slots,
};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, Width};
use crate::format::fat::layout::is_media_byte;
use crate::model::Extent;

/// How much of each table, and of the root, is looked at.
const TABLE_SAMPLE: u64 = 8 << 10;
const ROOT_SAMPLE: u64 = 4 << 10;
const MAX_DIRECTORIES: usize = 8;
const MAX_SMALL_FILES: usize = 8;

/// Whether `bytes` start as a table does, with the media byte and an end mark.
pub fn starts_table(bytes: &[u8]) -> bool {
    matches!(*bytes, [media, 0xFF, 0xFF, ..] if is_media_byte(media))
        && bytes.iter().any(|&byte| byte != 0xFF)
}

pub fn has_table_at(device: &dyn Device, offset: u64) -> bool {
    starts_table(&device.bytes(Span::new(offset, 512)))
}

/// Only what is found counts for a geometry. Damage elsewhere lowers the score of every
/// candidate alike, so it cannot make a wrong one win.
#[derive(Debug, Default)]
pub struct Evidence {
    /// From the tables and the tree.
    pub found: u32,
    /// From sizes that a formatter would have chosen.
    pub likely: u32,
    /// Something is not where this geometry has it.
    pub has_doubts: bool,
    /// Where files of one cluster would be. Their chains fit any larger cluster too.
    small_files: Vec<Span>,
}

impl Evidence {
    /// Two tables, or one and a root.
    pub const ENOUGH: u32 = 8;

    pub fn weigh(device: &dyn Device, geometry: &Geometry) -> Self {
        let mut evidence = Self::default();
        let sample = |span: Span, most| device.bytes(Span::new(span.start, span.len.min(most)));
        let tables: Vec<_> =
            (0..geometry.fats.min(4)).map(|n| sample(geometry.fat(n), TABLE_SAMPLE)).collect();
        for table in &tables {
            evidence.note(starts_table(table), 4);
        }
        let units = geometry.units();
        let root = geometry.root.map(|cluster| units.span(Extent::unit(cluster)));
        let root = sample(root.unwrap_or(geometry.fixed_root()), ROOT_SAMPLE);
        let classifier = SlotClassifier::new(geometry, Codepage(437));
        let is_first =
            |slot: Slot| slot.0[0] != END && !slot.is_dot() && !classifier.is_garbage(slot);
        let is_unused = || tables.iter().all(|table| all_zero(&table[12..]));
        match classifier.classify(&root[..root.len().min(512)]) {
            SlotContent::Entries => evidence.note(slots(&root).next().is_some_and(is_first), 4),
            SlotContent::Blank => evidence.note(is_unused(), 0),
            SlotContent::Foreign => evidence.note(false, 0),
        }
        let (mut listings, mut directories) = (vec![root], 0);
        while let Some(listing) = listings.pop() {
            let is_entry = |slot: &Slot| slot.is_live() && !slot.is_label() && !slot.is_dot();
            let listed = slots(&listing).take_while(|slot| slot.0[0] != END);
            for slot in listed.filter(is_entry).filter(|&slot| !classifier.is_garbage(slot)) {
                let (first, size) = (slot.first(classifier.is_fat32), u64::from(slot.size()));
                if slot.is_dir() && directories < MAX_DIRECTORIES {
                    directories += 1;
                    // The same amount for every cluster size, so that none finds more by reading on.
                    let start = sample(units.span(Extent::unit(first)), 512);
                    let is_there = units.range.contains(first)
                        && dot_cluster(&start, classifier.is_fat32) == Some(first);
                    evidence.note(is_there, 8);
                    listings.extend(is_there.then_some(start));
                } else if !slot.is_dir() && size > 0 {
                    let wanted = units.holding(size);
                    let fits =
                        tables.iter().map(|table| fits(table, geometry.width(), first, wanted));
                    fits.max().flatten().inspect(|&fits| evidence.note(fits, 1));
                    if wanted == 1 && evidence.small_files.len() < MAX_SMALL_FILES {
                        evidence.small_files.push(Span::new(units.offset(first), size));
                    }
                }
            }
        }
        let needed = geometry.width().span(Extent::new(0, geometry.clusters().end())).len;
        let spare = geometry.fat(0).len - needed;
        // A formatter rounds the table up to a sector, or to a cluster.
        let snug =
            [1024, 2 * u64::from(units.size)].map(|slack| u32::from(spare < slack + needed / 16));
        let fills_image = geometry.bytes(geometry.total).abs_diff(device.len()) < 512;
        evidence.likely = snug[0] + snug[1] + u32::from(fills_image);
        evidence
    }

    /// How many small files have data up to their size and none after it. This reads content, so
    /// it is asked only to tell candidates apart.
    pub fn endings(&self, device: &dyn Device) -> usize {
        let edges = self.small_files.iter().map(|file| device.bytes(Span::new(file.end() - 1, 3)));
        edges
            .map(|edge| {
                usize::from(edge[0] != 0) + usize::from(edge[0] != 0 && edge[1..] == [0, 0])
            })
            .sum()
    }

    fn note(&mut self, is_there: bool, weight: u32) {
        self.found += if is_there { weight } else { 0 };
        self.has_doubts |= !is_there;
    }
}

/// Whether the chain from `cluster` has `wanted` clusters; `None` if it leaves the sample.
fn fits(table: &[u8], width: Width, mut cluster: u32, wanted: u32) -> Option<bool> {
    let known = (table.len() * 8 / width as usize) as u32;
    for length in 1..=wanted.min(known) {
        if cluster >= known {
            return None;
        }
        match width.meaning(width.get(table, cluster)) {
            Next::End => return Some(length == wanted),
            Next::Unit(next @ FIRST_CLUSTER..) => cluster = next,
            _ => break,
        }
    }
    Some(false)
}
