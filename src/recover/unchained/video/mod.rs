//! Putting a fragmented MP4 or MOV together by its index.
//!
//! The index gives the offset and size of every frame, and a frame shows its own size. So a frame
//! that is found on the medium ties a place in the file to a place on the medium.
//!
//! 1. [`index`] finds the index that belongs to a video's first bytes.
//! 2. [`search`] finds the runs of frames that it lists.
//! 3. [`joins`] decides where one fragment ends and the next begins. No frame starts there, so it
//!    goes by the neighbours on the medium. These may be another video that was recorded at the same
//!    time, so it does this for all videos together.
//!
//! Each video may read a few times its own size, however large the medium is.

mod index;
mod joins;
mod probe;
mod search;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use rangemap::RangeSet;

use super::{ClusterGrid, Space};
use crate::device::{Device, Span};
use crate::progress::Progress;
use crate::recover::budget::Budget;
use crate::recover::content::{
    self, FileType, FirstBox, Fragment, Gathered, Validation, Verdict, VideoCodec, Vouched,
};
use crate::recover::placement::PlacingRule;
use index::Index;
use joins::{Joins, VideoRuns};
use probe::Probe;
use search::FrameSearch;

/// What one video may read: this much, and [`TIMES_ITS_SIZE`].
const LEAST_SHARE: u64 = 96 << 20;
const TIMES_ITS_SIZE: u64 = 4;
/// Of one video, and of all the videos before the last.
const MOST_RUNS: usize = 64 << 10;
/// Makers add data after a video's last box. An entry that is longer still is an older file's.
const LONGEST_TRAILER: u64 = 16 << 20;

/// A video whose contiguous run is not valid.
#[derive(Clone, Copy)]
pub struct SoughtVideo {
    pub start: u64,
    /// If an entry gives it.
    pub size: Option<u64>,
    pub grid: ClusterGrid,
}

impl SoughtVideo {
    fn first_box(self, device: &dyn Device) -> Option<FirstBox> {
        let run = (Some(self.start), self.grid.end.saturating_sub(self.start));
        FirstBox::of(&Gathered::new(device, [run], u64::MAX))
    }
}

pub struct PlacedVideo {
    pub start: u64,
    /// Whole clusters.
    pub pieces: Vec<Fragment>,
    /// Those of them that no other file may be given.
    pub own: Vec<Fragment>,
    pub len: u64,
    pub validation: Validation,
    pub rule: PlacingRule,
    /// The search for its frames stopped at a limit.
    pub gave_up: bool,
}

/// A part of a video that is known to be one run on the medium.
#[derive(Clone, Copy)]
struct KnownRun {
    /// In the file, from the first byte that was recognised to the last.
    file: Span,
    /// What to add to an offset in the file, to get the offset on the medium.
    shift: i64,
    /// Where in the file the unit ends whose head was recognised last.
    unit_end: u64,
}

impl KnownRun {
    fn new(file: Span, on_medium: u64) -> Self {
        Self { file, shift: on_medium as i64 - file.start as i64, unit_end: file.end() }
    }

    fn on_medium(&self, offset: u64) -> u64 {
        offset.saturating_add_signed(self.shift)
    }

    /// Its clusters on the medium.
    fn clusters(&self, unit: u64) -> Span {
        let file = self.file.aligned(unit);
        Span::new(self.on_medium(file.start), file.len)
    }
}

pub struct VideoPlacer<'a> {
    pub device: &'a dyn Device,
    pub space: &'a Space,
    /// Where the medium has indexes that no file holds, in order.
    pub indexes: &'a [Span],
    /// In bytes to read, for all videos together.
    pub budget: &'a Budget,
    pub progress: &'a Progress,
}

impl VideoPlacer<'_> {
    /// Places those of `videos` whose index is found.
    pub fn place(&self, mut videos: Vec<SoughtVideo>) -> Vec<PlacedVideo> {
        // The clusters that these videos are known to have.
        let mut held = RangeSet::new();
        // A short video may not read all of a long one that it was recorded with, so that goes first.
        videos.sort_by_cached_key(|video| match video.first_box(self.device) {
            Some(FirstBox::Data(data)) => Reverse(data.end()),
            _ => Reverse(video.size.unwrap_or(0)),
        });
        let (mut found, mut runs) = (Vec::new(), 0);
        for video in videos {
            if runs > MOST_RUNS {
                self.budget.skip(1);
            } else if let Some(video) = self.find_runs(video, &mut held) {
                runs += video.runs.len();
                found.push(video);
            }
        }
        let pieces = Joins::new(self, &found, held).decide();
        found.iter().zip(pieces).map(|(runs, pieces)| self.check(runs, pieces)).collect()
    }

    fn find_runs(&self, mut video: SoughtVideo, held: &mut RangeSet<u64>) -> Option<VideoRuns> {
        let probe = Probe::new(self, LEAST_SHARE);
        let Some(index) = Index::find(self, &probe, video, held) else {
            self.budget.skip(probe.is_spent().into());
            return None;
        };
        let (len, codec, is_cut_short) = (index.file_len(), index.list.codec, index.list.hit_limit);
        video.size = video.size.filter(|size| (len..=len + LONGEST_TRAILER).contains(size));
        let probe = Probe::new(self, LEAST_SHARE + TIMES_ITS_SIZE * len);
        let (runs, has_stopped) = FrameSearch::run(self, &probe, video, &index, held);
        let gave_up = has_stopped || is_cut_short;
        self.budget.skip(gave_up.into());
        let frames = &index.list.frames;
        let frames_before = |offset| frames.partition_point(|frame| frame.start < offset);
        let next_starts = runs.iter().skip(1).map(|next| next.file.start).chain([u64::MAX]);
        let lacks_frames_after = std::iter::zip(&runs, next_starts)
            .map(|(run, next)| frames_before(run.file.end()) < frames_before(next))
            .collect();
        let len = video.size.unwrap_or(len);
        Some(VideoRuns { video, len, codec, runs, lacks_frames_after, gave_up })
    }

    /// Reads the video as it was put together, to say how sure that is.
    fn check(&self, found: &VideoRuns, mut pieces: Vec<Fragment>) -> PlacedVideo {
        let VideoRuns { video: SoughtVideo { start, size, grid }, mut len, gave_up, .. } = *found;
        // With no entry, only the boxes after the index show where the file ends.
        let mut longer = pieces.clone();
        if let Some((Some(offset), last_len)) = longer.last_mut() {
            let end = self.space.next_taken(*offset).unwrap_or(grid.end).min(grid.end);
            *last_len = end.saturating_sub(*offset).max(*last_len);
        }
        let file = Gathered::new(self.device, longer, size.unwrap_or(len + LONGEST_TRAILER));
        let validation = content::validate(FileType::Iso, &file);
        // A frame of Motion JPEG that starts a sector was carved as a photo, and is still the video's.
        let holds_photos = found.codec == Some(VideoCodec::MotionJpeg);
        let is_own = |&(offset, len): &Fragment| {
            offset
                .is_some_and(|offset| holds_photos || !self.space.is_taken(Span::new(offset, len)))
        };
        // In other codecs, the validator lets a wrong frame pass.
        let is_unconfirmed = !found.codec.is_some_and(VideoCodec::has_nal_units)
            && found.lacks_frames_after.contains(&true);
        let (rule, own) = match validation.verdict {
            Verdict::Whole { len: end, .. } if pieces.iter().all(is_own) && !is_unconfirmed => {
                if let (None, Some((_, last_len))) = (size, pieces.last_mut())
                    && end > len
                {
                    *last_len += end.next_multiple_of(grid.unit) - len.next_multiple_of(grid.unit);
                    len = end;
                }
                let rule = match validation.vouched(grid.unit, len) {
                    Vouched::All(_) => PlacingRule::ValidContent,
                    Vouched::Frames => PlacingRule::ByIndex,
                    _ => PlacingRule::Fragmented,
                };
                (rule, pieces.clone())
            }
            _ => {
                let runs = found.runs.iter().map(|run| run.clusters(grid.unit));
                (PlacingRule::FramesMissing, runs.map(|run| (Some(run.start), run.len)).collect())
            }
        };
        PlacedVideo { start, pieces, own, len, rule, gave_up, validation }
    }
}
