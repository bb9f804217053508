//! Which of the volumes that were found are partitions.
//!
//! Of two that overlap, at most one is. The inner one may be an image file in the outer, or the
//! remains of an older volume. Or it may be the newer, made over the outer without touching its
//! header. Where the bytes allow both readings there are two layouts.

use std::cmp::Ordering;

use super::detected::Detected;
use super::found::Found;
use super::survey::{MIB, Survey};
use crate::device::{Shared, Span};
use crate::format::{Analysis, Options};
use crate::model::{Code, Flags, Time};
use crate::text;

/// Formatters round a volume's length down by up to this.
pub const SLACK: u64 = MIB;
/// How far apart two tools put the first partition of one disk.
const FIRST_STARTS: u64 = 16 * MIB;

/// Volumes in order, of which none overlap.
pub type Layout = Vec<Found>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    ImageFile,
    OuterIsNewer,
    InnerIsNewer,
    Either,
}

pub struct Witness {
    found: Found,
    /// `None` for a foreign volume, and for one that cannot be opened.
    pub analysis: Option<Analysis>,
}

impl Witness {
    pub fn new(image: &Shared, found: Found) -> Self {
        Self {
            found,
            analysis: found.open(image, &Options { deleted: true, ..Options::default() }),
        }
    }

    pub fn is_damaged(&self) -> bool {
        let Some(analysis) = &self.analysis else { return self.found.content.is_ours() };
        analysis.errors().any(|error| !error.is_bookkeeping() && error.code != Code::VolumeDirty)
    }

    fn is_sound(&self) -> bool {
        self.analysis.is_some() && !self.is_damaged()
    }

    fn last_written(&self) -> Option<Time> {
        let Some(analysis) = &self.analysis else { return self.found.written };
        let times = analysis.volume.owning_ids().map(|id| analysis.times(id));
        times.flat_map(|it| [it.modified, it.created]).flatten().max_by_key(|time| time.unix())
    }

    /// `Greater` if it was written later than `other`.
    pub fn compare_dates(&self, other: &Self) -> Option<Ordering> {
        Some(self.last_written()?.unix().cmp(&other.last_written()?.unix()))
    }

    /// Whether one of its files, deleted or not, starts with `inner` or has room for all of it.
    pub fn has_in_file(&self, inner: Span) -> bool {
        let Some(Analysis { volume, .. }) = &self.analysis else { return false };
        volume.ids().filter(|&id| !volume[id].is_dir()).any(|id| {
            let position = volume.position_in(id, inner.start - self.found.span.start);
            let is_record = !volume[id].flags.has(Flags::UNRECORDED);
            position.is_some_and(|at| is_record && (at == 0 || at + inner.len <= volume[id].size))
        })
    }

    /// Whether it needs the byte at `offset` of the disk.
    fn uses(&self, offset: u64) -> bool {
        let Some(Analysis { volume, .. }) = &self.analysis else { return false };
        match volume.units.at(offset - self.found.span.start) {
            Some(unit) => volume.owner_of(unit).is_some(),
            // Formatters leave parts of the space before the first unit as they were.
            None => self.is_damaged(),
        }
    }

    /// `inner` starts inside this volume. The last of the volumes that do ends at `reach`.
    fn judge(&self, image: &Shared, inner: Found, reach: u64) -> Verdict {
        let (own, other) = (self.found.span, inner.span);
        if self.has_in_file(other) {
            return Verdict::ImageFile;
        }
        // These hold other volumes by design.
        let holds_volumes =
            matches!(self.found.content, Detected::Foreign(it) if it.is("LVM") || it.is("RAID"));
        if holds_volumes && !inner.states_start && other.end() <= own.end() {
            return Verdict::ImageFile;
        }
        // Many formats keep copies of their header.
        if let (Detected::Foreign(one), Detected::Foreign(two)) =
            (self.found.content, inner.content)
            && one == two
            && own.len == other.len
        {
            return Verdict::OuterIsNewer;
        }
        let inner = Witness::new(image, inner);
        let age = inner.compare_dates(self);
        // A newer layout that has spared this header starts close behind it. Further in, a later
        // date may be that of an image file in a volume whose files we cannot see.
        let is_first = other.start - own.start <= FIRST_STARTS;
        let are_ours = self.analysis.is_some() && inner.analysis.is_some();
        let is_later =
            age == Some(Ordering::Greater) && (are_ours || is_first || inner.found.states_start);
        if inner.is_damaged() && (self.is_sound() || !self.is_damaged() && !is_later) {
            return Verdict::OuterIsNewer;
        }
        let has_overwritten = self.uses(other.start) && !inner.is_damaged();
        if has_overwritten && inner.is_sound() && (self.is_damaged() || inner.has_files()) {
            return Verdict::InnerIsNewer;
        }
        let sticks_out = other.end() > own.end() + SLACK;
        let takes_its_place = is_first && other.end() + SLACK >= own.end();
        let is_undated_rival = match age {
            Some(Ordering::Equal) => is_first && reach + SLACK >= own.end(),
            None => {
                is_first
                    && (reach + SLACK >= own.end()
                        || inner.found.states_start && self.analysis.is_none())
            }
            _ => false,
        };
        let is_sounder = self.is_damaged() && inner.is_sound();
        if has_overwritten
            || sticks_out
            || takes_its_place
            || is_later
            || is_undated_rival
            || is_sounder
        {
            Verdict::Either
        } else {
            Verdict::OuterIsNewer
        }
    }

    pub fn has_files(&self) -> bool {
        self.analysis.as_ref().is_some_and(|analysis| analysis.volume.stats().files > 0)
    }
}

/// None, one, or two layouts that the bytes allow.
pub fn possible(image: &Shared, survey: &Survey) -> Vec<Layout> {
    let is_placed = |it: &&Found| it.states_start || survey.is_likely_start(it.span.start);
    let mut pending: Vec<Found> = survey.volumes.iter().filter(is_placed).rev().copied().collect();
    let mut kept: Layout = Vec::new();
    while let Some(outer) = pending.pop() {
        let inside = pending.partition_point(|later| later.span.start >= outer.span.end());
        let inner = pending.split_off(inside);
        let mut verdicts = Vec::new();
        if !inner.is_empty() {
            let witness = Witness::new(image, outer);
            let reach = inner.iter().map(|it| it.span.end()).fold(0, u64::max);
            verdicts.extend(inner.iter().map(|&inner| witness.judge(image, inner, reach)));
        }
        let is_replaced = verdicts.contains(&Verdict::InnerIsNewer);
        let mut rivals = Vec::new();
        // If this volume may be the older one, what lies behind its rival may be a partition too.
        let mut rival_end = kept.iter().map(|it| it.span.end()).find(|&end| end > outer.span.start);
        for (inner, verdict) in inner.into_iter().zip(verdicts).rev() {
            let follows_rival = rival_end.is_some_and(|end| end <= inner.span.start);
            if verdict == Verdict::Either
                || (is_replaced || follows_rival) && verdict != Verdict::ImageFile
            {
                rival_end = rival_end.or(Some(inner.span.end()));
                rivals.push(inner);
            }
        }
        pending.extend(rivals.into_iter().rev());
        if !is_replaced {
            kept.push(outer);
        }
    }
    let first = without_overlaps(&kept);
    let Some(disputed) = kept.windows(2).position(|two| two[1].span.start < two[0].span.end())
    else {
        return if first.is_empty() { Vec::new() } else { vec![first] };
    };
    kept.remove(disputed);
    vec![first, without_overlaps(&kept)]
}

fn without_overlaps(volumes: &[Found]) -> Layout {
    let mut layout = volumes.to_vec();
    layout.dedup_by(|later, kept| later.span.start < kept.span.end());
    layout
}

/// `fat32 "BOOT"`, or `an NTFS volume`.
pub fn name(image: &Shared, found: &Found) -> String {
    if let Detected::Foreign(foreign) = found.content {
        return foreign.what().into();
    }
    match found.open(image, &Options { may_count: true, ..Options::default() }) {
        Some(Analysis { volume, .. }) if volume.label.is_empty() => volume.format.into(),
        Some(Analysis { volume, .. }) => {
            format!("{} \"{}\"", volume.format, text::escape(&volume.label))
        }
        None if found.content.is_ours() => "a damaged volume".into(),
        None => "no known format".into(),
    }
}

/// The date of the newest file or write, which helps a person to choose between two layouts.
pub fn last_written(image: &Shared, found: Found) -> Option<Time> {
    Witness::new(image, found).last_written()
}
