//! The log: a committed transaction is part of the volume, so it is replayed before any check.

use std::sync::Arc;

use super::geometry::Geometry;
use super::layout::{log_head, log_home};
use crate::check::Scan;
use crate::device::{Device, Overlay, Shared, Span};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs, Structure, Target};
use crate::recover::destroyed::{Fill, SECTOR};
use crate::text;

pub enum Log {
    Empty,
    /// The home block of each copy.
    Committed(Vec<u32>),
    /// What is wrong, to follow "the log's header".
    Damaged(String),
    Destroyed(Fill),
}

fn header(geometry: &Geometry) -> Span {
    geometry.blocks(geometry.log_start(), geometry.log_start() + geometry.log_blocks.min(1))
}

impl Log {
    pub fn read(device: &dyn Device, geometry: &Geometry) -> Self {
        let bytes = device.bytes(header(geometry));
        let count = log_head::COUNT.get32(&bytes);
        if count == 0 {
            return Self::Empty;
        }
        let words = bytes.chunks(log_home::SIZE).skip(1).map(|word| log_home::BLOCK.get32(word));
        let words: Vec<u32> = words.collect();
        // Unused words are zeros or old block numbers, so a sector mostly of others is not a header.
        let in_sector = &words[..SECTOR as usize / log_home::SIZE - 1];
        let junk = in_sector.iter().filter(|&&word| word >= geometry.size).count();
        let room = words.len().min((geometry.log_blocks - geometry.before_log) as usize - 1);
        let Some(homes) = words[..room].get(..count as usize) else {
            if 2 * junk > in_sector.len() {
                return Self::Destroyed(Fill::of(&bytes[..SECTOR as usize]));
            }
            return Self::Damaged(format!(
                "counts {} blocks, but the log has room for {room}",
                count as i32
            ));
        };
        let writable = geometry.inode_start()..geometry.data_end();
        match homes.iter().find(|home| !writable.contains(home)) {
            Some(home) => {
                Self::Damaged(format!("names block {home}, which no transaction can write"))
            }
            None => Self::Committed(homes.to_vec()),
        }
    }

    /// Each block of a committed transaction, with the offset that it goes to.
    pub fn copies(&self, geometry: &Geometry) -> Vec<(Span, u64)> {
        let Self::Committed(homes) = self else { return Vec::new() };
        let copy_of =
            |(copy, &home)| (geometry.blocks(copy, copy + 1), geometry.dialect.offset(home));
        (geometry.log_start() + 1..).zip(homes).map(copy_of).collect()
    }

    /// The volume as the kernel will see it.
    pub fn replayed(&self, device: &Shared, geometry: &Geometry) -> Shared {
        let Self::Committed(_) = self else { return device.clone() };
        let mut replayed = Overlay::new(device.clone());
        for (from, to) in self.copies(geometry) {
            replayed.copy(from, to);
        }
        Arc::new(replayed)
    }

    pub fn report(&self, scan: &mut Scan, geometry: &Geometry) {
        const EMPTY_IT: &str = "empty the log without replaying it";
        let start = header(geometry).start;
        let (span, clear) =
            (log_head::COUNT.span(start), Action::set(&log_head::COUNT, start, 0u32));
        match self {
            Self::Empty => {}
            Self::Committed(homes) => {
                let replay =
                    self.copies(geometry).into_iter().map(|(from, to)| Action::Copy { from, to });
                let fix = Fix::new("replay it", replay.chain([clear]).collect::<Vec<_>>());
                let count = text::count(homes.len(), "block");
                let homes = Extent::merged(homes.iter().copied().map(Extent::unit)).listed();
                let message = format!("the log holds a committed transaction of {count}: {homes}");
                scan.report(Finding::new(Code::LogPending, message).at(span).fix(fix));
            }
            Self::Damaged(fault) => {
                let finding = Finding::new(Code::LogDamaged, format!("the log's header {fault}"));
                scan.report(finding.at(span).fix(Fix::new(EMPTY_IT, [clear])));
            }
            Self::Destroyed(fill) => {
                let sector = Span::new(start, SECTOR);
                let fix = Fix::new(EMPTY_IT, [Action::Zero(sector)]);
                scan.report_destroyed("the log's header", (sector, *fill), &[], fix);
            }
        }
    }
}

pub fn structure_at(device: &dyn Device, geometry: &Geometry, offset: u64) -> Option<Structure> {
    let header = header(geometry);
    if !geometry.log().contains(offset) {
        return None;
    }
    if !header.contains(offset) {
        let block = (offset / header.len) as u32;
        let name = format!("log block {}", block - geometry.log_start() - 1);
        return Some(Structure::plain(name, geometry.blocks(block, block + 1)));
    }
    let Some(place) = ((offset - header.start) / log_home::SIZE as u64).checked_sub(1) else {
        return Some(Structure::decode("log header", &log_head::LAYOUT, device, header.start));
    };
    let base = offset - offset % log_home::SIZE as u64;
    let mut home =
        Structure::decode(format!("home of log block {place}"), &log_home::LAYOUT, device, base);
    let block = log_home::BLOCK.get32(&device.bytes(home.span));
    home.field_mut(&log_home::BLOCK)?.target = (block > 0 && block < geometry.size)
        .then(|| Target::Offset(geometry.dialect.offset(block)));
    Some(home)
}
