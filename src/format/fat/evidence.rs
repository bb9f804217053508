//! Holding a geometry against the volume: is there a table, a root and a tree where it says?

use super::geometry::{FIRST_CLUSTER, Geometry, Width};
use super::layout::is_media_byte;
use super::slot::{DOTS, END, Judge, Slot, Texture, slots};
use crate::check::chains::Next;
use crate::codepage::Codepage;
use crate::device::{Device, Span, all_zero};
use crate::model::Extent;

/// How much of each table, and of the root, is looked at.
const TABLE_SAMPLE: u64 = 8 << 10;
const ROOT_SAMPLE: u64 = 4 << 10;
const MOST_DIRECTORIES: usize = 8;

/// Whether `bytes` start as a table does, with the media byte and an end mark.
pub fn starts_table(bytes: &[u8]) -> bool {
    matches!(*bytes, [media, 0xFF, 0xFF, ..] if is_media_byte(media))
        && bytes.iter().any(|&byte| byte != 0xFF)
}

pub fn has_table_at(device: &dyn Device, offset: u64) -> bool {
    starts_table(&device.bytes(Span::new(offset, 512)))
}

/// The cluster that the `.` entry at the start of `bytes` names.
pub fn dot_cluster(bytes: &[u8], is_fat32: bool) -> Option<u32> {
    let dot = slots(bytes).next().filter(|slot| slot.name() == DOTS[0])?;
    Some(dot.first(is_fat32))
}

/// Only what is found counts for a geometry. Damage elsewhere lowers the score of every
/// candidate alike, so it cannot make a wrong one win.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    /// From the tables and the tree.
    pub found: u32,
    /// From sizes that a formatter would have chosen.
    pub likely: u32,
    /// Something is not where this geometry has it.
    pub has_doubts: bool,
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
        let judge = Judge::new(geometry, Codepage(437));
        let is_first = |slot: Slot| slot.0[0] != END && !slot.is_dot() && !judge.is_garbage(slot);
        let is_unused = || tables.iter().all(|table| all_zero(&table[12..]));
        match judge.texture(&root[..root.len().min(512)]) {
            Texture::Entries => evidence.note(slots(&root).next().is_some_and(is_first), 4),
            Texture::Blank => evidence.note(is_unused(), 0),
            Texture::Foreign => evidence.note(false, 0),
        }
        let is_entry = |slot: &Slot| slot.is_live() && !slot.is_label() && !slot.is_dot();
        let listed = || slots(&root).take_while(|slot| slot.0[0] != END);
        let entries = || listed().filter(is_entry).filter(|&slot| !judge.is_garbage(slot));
        for slot in entries().filter(|slot| slot.is_dir()).take(MOST_DIRECTORIES) {
            let cluster = slot.first(judge.is_fat32);
            let start = device.bytes(Span::new(units.offset(cluster), 32));
            let is_there = dot_cluster(&start, judge.is_fat32) == Some(cluster);
            evidence.note(is_there && units.range.contains(cluster), 8);
        }
        for slot in entries().filter(|slot| !slot.is_dir() && slot.size() > 0) {
            let (first, wanted) = (slot.first(judge.is_fat32), units.holding(slot.size().into()));
            let fits = tables.iter().map(|table| fits(table, geometry.width(), first, wanted));
            if let Some(fits) = fits.max().flatten() {
                evidence.note(fits, 1);
            }
        }
        let needed = geometry.width().span(Extent::new(0, geometry.clusters().end())).len;
        let spare = geometry.fat(0).len - needed;
        let is_snug = spare < u64::from(units.size) * 2 + needed / 16;
        let fills_image = geometry.bytes(geometry.total).abs_diff(device.len()) < 512;
        evidence.likely = u32::from(is_snug) + u32::from(fills_image);
        evidence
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
