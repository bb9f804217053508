//! Which of the volumes that were found are partitions.
//!
//! Of two that overlap, at most one is. The inner one may be an image file in the outer, or the
//! remains of an older volume. Or it may be the newer, made over the outer without touching its
//! header. Where the bytes allow both readings there are two layouts.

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

struct Witness {
    found: Found,
    /// `None` for a foreign volume, and for one that cannot be opened.
    analysis: Option<Analysis>,
}

impl Witness {
    fn new(image: &Shared, found: Found) -> Self {
        Self {
            found,
            analysis: found.open(image, &Options { deleted: true, ..Options::default() }),
        }
    }

    fn is_damaged(&self) -> bool {
        let Some(analysis) = &self.analysis else { return self.found.content.is_ours() };
        analysis.errors().any(|error| !error.is_bookkeeping() && error.code != Code::VolumeDirty)
    }

    fn is_sound(&self) -> bool {
        self.analysis.is_some() && !self.is_damaged()
    }

    fn last_written(&self) -> Option<Time> {
        let analysis = self.analysis.as_ref()?;
        let times = analysis.volume.owning_ids().map(|id| analysis.times(id));
        times.flat_map(|it| [it.modified, it.created]).flatten().max_by_key(|time| time.unix())
    }

    /// Whether one of its files, deleted or not, starts with `inner` or has room for all of it.
    fn has_in_file(&self, inner: Span) -> bool {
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

    /// `inner` starts inside this volume.
    fn judge(&self, image: &Shared, inner: Found) -> Verdict {
        let (own, other) = (self.found.span, inner.span);
        if self.has_in_file(other) {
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
        if inner.is_damaged() && !self.is_damaged() {
            return Verdict::OuterIsNewer;
        }
        let has_overwritten = self.uses(other.start) && !inner.is_damaged();
        if has_overwritten && inner.is_sound() && (self.is_damaged() || inner.has_files()) {
            return Verdict::InnerIsNewer;
        }
        let sticks_out = other.end() > own.end() + SLACK;
        let takes_its_place =
            other.start - own.start <= FIRST_STARTS && other.end() + SLACK >= own.end();
        let has_later_files = (self.last_written().zip(inner.last_written()))
            .is_some_and(|(own, other)| other.unix() > own.unix());
        let is_sounder = self.is_damaged() && inner.is_sound();
        if has_overwritten || sticks_out || takes_its_place || has_later_files || is_sounder {
            Verdict::Either
        } else {
            Verdict::OuterIsNewer
        }
    }

    fn has_files(&self) -> bool {
        self.analysis.as_ref().is_some_and(|analysis| analysis.volume.stats().files > 0)
    }
}

/// None, one, or two layouts that the bytes allow.
pub fn possible(image: &Shared, survey: &Survey) -> Vec<Layout> {
    let is_placed = |it: &&Found| it.states_start || survey.is_likely_start(it.span.start);
    let mut pending: Vec<Found> = survey.volumes.iter().filter(is_placed).rev().copied().collect();
    let mut kept = Vec::new();
    while let Some(outer) = pending.pop() {
        let inside = pending.partition_point(|later| later.span.start >= outer.span.end());
        let inner = pending.split_off(inside);
        let mut verdicts = Vec::new();
        if !inner.is_empty() {
            let witness = Witness::new(image, outer);
            verdicts.extend(inner.iter().map(|&inner| witness.judge(image, inner)));
        }
        let is_replaced = verdicts.contains(&Verdict::InnerIsNewer);
        for (inner, verdict) in inner.into_iter().zip(verdicts) {
            if verdict == Verdict::Either || is_replaced && verdict != Verdict::ImageFile {
                pending.push(inner);
            }
        }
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

/// The date of the newest file, which helps a person to choose between two layouts.
pub fn last_written(image: &Shared, found: Found) -> Option<Time> {
    Witness::new(image, found).last_written()
}
