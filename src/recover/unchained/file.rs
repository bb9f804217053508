//! What an entry says of a file with no chain, and the answer that it gets.

use jiff::civil::DateTime;

use crate::model::{Extent, Flags, NodeId, Runs, Time, Times, Units, Volume};
use crate::recover::content::{Expected, Fragment};

/// The clusters that a file can have, as bytes of the device.
#[derive(Debug, Clone, Copy)]
pub struct Grid {
    pub origin: u64,
    pub unit: u64,
    pub end: u64,
}

impl Grid {
    /// For a volume that starts at `base` of a device of `len` bytes.
    pub fn of(units: Units, base: u64, len: u64) -> Self {
        let all = units.span(units.range).shifted(base);
        Self { origin: all.start, unit: units.size.into(), end: all.end().min(len) }
    }

    pub fn round_down(self, offset: u64) -> u64 {
        offset - offset.saturating_sub(self.origin) % self.unit
    }

    pub fn round_up(self, offset: u64) -> u64 {
        self.origin + offset.saturating_sub(self.origin).next_multiple_of(self.unit)
    }
}

/// From when to when a file was being written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Lifetime {
    pub created: Option<DateTime>,
    pub modified: Option<DateTime>,
}

impl From<Times> for Lifetime {
    fn from(times: Times) -> Self {
        let created = times.created.or(times.modified).map(Time::civil);
        // A copy keeps the time of its original, but was written when it was made.
        Self { created, modified: times.modified.map(Time::civil).max(created) }
    }
}

#[derive(Debug, Clone)]
pub struct File {
    /// Where it may start, likeliest first. There are several if a part of the number is lost.
    pub starts: Vec<u64>,
    /// Not 0.
    pub size: u64,
    pub grid: Grid,
    pub expected: Expected,
    pub lifetime: Lifetime,
    pub is_deleted: bool,
    /// Its entry says that it was one run.
    pub is_contiguous: bool,
    /// A newer volume lies over its own.
    pub is_former: bool,
}

impl File {
    /// Of two entries that want a cluster, the greater wrote to it last.
    pub(super) fn rank(&self) -> (bool, bool, Option<DateTime>) {
        (!self.is_former, !self.is_deleted, self.lifetime.created)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Certainty {
    /// Its content is whole, and ends exactly at its size.
    Proved,
    /// Its straight run meets no other file, and nothing speaks against it. That is still a guess:
    /// a file that has left no entry may have had some of those clusters.
    Straight,
    /// Its straight run is the likeliest reading, but another file may have had a part of it.
    Contested,
    /// It is taken to run around other files.
    Scattered,
    /// Another entry has the same content under a later name.
    Renamed,
    /// Its start survives, and some of the rest does not.
    Broken,
    /// Its start is overwritten.
    Headless,
}

#[derive(Debug, Clone)]
pub struct Placement {
    /// Whole clusters.
    pub pieces: Vec<Fragment>,
    pub certainty: Certainty,
    /// The search for the rest of a broken file stopped at a limit.
    pub gave_up: bool,
}

impl Placement {
    /// Gives `node` these clusters, and the condition that goes with them.
    pub fn record(&self, volume: &mut Volume, node: NodeId, grid: Grid) {
        let (units, mut extents) = (volume.units, Vec::new());
        for &(offset, len) in &self.pieces {
            let unit = |offset| units.range.start + ((offset - grid.origin) / grid.unit) as u32;
            let len = units.holding(len);
            offset
                .map_or(Extent::hole(len), |at| Extent::new(unit(at), len))
                .push_onto(&mut extents);
        }
        extents.pop_if(|last| last.is_hole());
        volume.set_extents(node, &extents);
        let placed = Extent::merged(extents).total();
        let missing = volume[node].size.saturating_sub(units.bytes(placed));

        let flags = &mut volume[node].flags;
        let certainty = self.certainty;
        flags.set(
            Flags::UNCERTAIN,
            matches!(certainty, Certainty::Contested | Certainty::Scattered),
        );
        flags.set(Flags::OVERWRITTEN, matches!(certainty, Certainty::Broken | Certainty::Headless));
        flags.set(Flags::GONE, placed == 0);
        volume.damage.remove(&node);
        let guess = match certainty {
            Certainty::Proved => {
                return volume.mark_restored(node, "it has no chain, but its content is whole");
            }
            Certainty::Broken if self.gave_up => {
                let reason = "part of it was overwritten, or lies beyond the limit of the search";
                return volume.mark_incomplete(node, missing, reason);
            }
            Certainty::Broken => {
                let reason = "a part of it is overwritten, or was not found";
                return volume.mark_incomplete(node, missing, reason);
            }
            Certainty::Headless => {
                return volume.mark_incomplete(node, missing, "its start is overwritten");
            }
            Certainty::Straight | Certainty::Renamed => {
                "it has no chain, and is taken to run straight on"
            }
            Certainty::Contested => {
                "it has no chain, and another file may have had some of its place"
            }
            Certainty::Scattered => "it has no chain, and is taken to run around other files",
        };
        volume.mark_guessed(node, 0, guess);
    }
}
