//! What an entry says of a file with no chain, and where it is placed.

use jiff::civil::DateTime;

use crate::model::{Extent, Flags, NodeId, Runs, Time, Times, Units, Volume};
use crate::recover::content::{Expected, Fragment, Vouched};
use crate::recover::placement::PlacingRule;

/// The clusters that a file can have, as bytes of the device.
#[derive(Debug, Clone, Copy)]
pub struct ClusterGrid {
    pub origin: u64,
    pub unit: u64,
    pub end: u64,
}

impl ClusterGrid {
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
pub struct UnchainedFile {
    /// Where it may start, likeliest first. There are several if a part of the number is lost.
    pub starts: Vec<u64>,
    /// Not 0.
    pub size: u64,
    pub grid: ClusterGrid,
    pub expected: Expected,
    pub lifetime: Lifetime,
    pub is_deleted: bool,
    /// Its entry says that it was one run.
    pub is_contiguous: bool,
    /// A newer volume lies over its own.
    pub is_former: bool,
}

impl UnchainedFile {
    /// Of two entries that want a cluster, the greater wrote to it last.
    pub(super) fn rank(&self) -> (bool, bool, Option<DateTime>) {
        (!self.is_former, !self.is_deleted, self.lifetime.created)
    }
}

#[derive(Debug, Clone)]
pub struct FileLocation {
    /// Whole clusters.
    pub pieces: Vec<Fragment>,
    pub rule: PlacingRule,
    /// The search for the rest of a broken file stopped at a limit.
    pub gave_up: bool,
    /// What was checked, if that decides its condition.
    pub vouched: Option<Vouched>,
}

impl FileLocation {
    pub fn new(pieces: Vec<Fragment>, rule: PlacingRule) -> Self {
        Self { pieces, rule, gave_up: false, vouched: None }
    }

    /// Gives `node` these clusters, and the condition that goes with them.
    pub fn record(&self, volume: &mut Volume, node: NodeId, grid: ClusterGrid) {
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
        let rule = self.rule;
        let is_partial = matches!(
            rule,
            PlacingRule::PartlyLost | PlacingRule::FramesMissing | PlacingRule::StartLost
        );
        flags.set(
            Flags::UNCERTAIN,
            matches!(rule, PlacingRule::Contested | PlacingRule::ByIndex | PlacingRule::Fragmented),
        );
        flags.set(Flags::OVERWRITTEN, is_partial);
        flags.set(Flags::GONE, placed == 0);
        volume.damage.remove(&node);
        let checked = self.vouched.map(Vouched::describe);
        match rule.doubt() {
            None => volume.mark_restored(node, checked.unwrap_or("its content is complete")),
            Some(why) if self.gave_up => {
                volume.mark_incomplete(node, missing, format!("{why} within the search limit"));
            }
            Some(why) if is_partial => volume.mark_incomplete(node, missing, why),
            Some(why) => match checked {
                Some(checked) => {
                    volume.mark_guessed(node, 0, format!("its chain is lost; {checked}"))
                }
                None => volume.mark_guessed(node, 0, why),
            },
        }
    }
}
