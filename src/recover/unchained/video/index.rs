//! Finding the index that belongs to a video's first bytes.
//!
//! An index that comes first is read from there. Otherwise the length of the data says where in the
//! file the index is, and so how far into a cluster. Of the indexes that lie so, the right one lists
//! the video's first frames, or ends where its data ends.

use rangemap::RangeSet;

use super::probe::Probe;
use super::{KnownRun, SoughtVideo, VideoPlacer};
use crate::device::{Device, Span};
use crate::recover::content::{
    self, FirstBox, Fragment, FrameList, Gathered, IndexCheck, VideoCodec,
};
use crate::recover::destroyed::SECTOR;

/// How far into the free space the next fragment of an index is sought. After that, only the first
/// cluster of each free run is tried.
const NEAR: u64 = 16 << 20;
/// How many clusters before its fault an index may have been cut.
const LOOK_BACK: usize = 8;

pub struct Index {
    /// Its place in the file.
    span: Span,
    /// The start of the file and the fragments of the index, in order.
    pub runs: Vec<KnownRun>,
    pub list: FrameList,
}

impl Index {
    pub fn find(
        placer: &VideoPlacer,
        probe: &Probe,
        video: SoughtVideo,
        held: &RangeSet<u64>,
    ) -> Option<Self> {
        let SoughtVideo { start, grid, .. } = video;
        let finder = IndexFinder { placer, probe, video };
        let data = match video.first_box(placer.device)? {
            FirstBox::Data(data) => data,
            FirstBox::Index(span) => {
                let mut index = finder.read(span, start + span.start)?;
                index.runs[0].file = Span::between(0, index.runs[0].file.end());
                // With no frames to look for, such an index tells nothing new.
                return Some(index).filter(|index| !index.list.frames.is_empty());
            }
        };
        let head = KnownRun::new(Span::new(0, data.start), start);
        let (before, after) =
            placer.indexes.split_at(placer.indexes.partition_point(|index| index.start < start));
        // Most indexes follow their data at once, and that costs no read to test.
        for follows_at_once in [true, false] {
            for &found in after.iter().chain(before) {
                probe.charge(16);
                if probe.is_spent() {
                    return None;
                }
                let distance =
                    (finder.phase(found.start) + grid.unit - data.end() % grid.unit) % grid.unit;
                if (distance == 0) == follows_at_once
                    && !held.contains(&found.start)
                    && let Some(offset) = finder.offset_in_file(found, data.end(), distance)
                    && let Some(mut index) = finder.read(Span::new(offset, found.len), found.start)
                    && index.lists(probe, data, head.shift)
                {
                    index.runs.insert(0, head);
                    return Some(index);
                }
            }
        }
        None
    }

    /// Whether this is the index of `data`, which starts at `shift`.
    fn lists(&self, probe: &Probe, data: Span, shift: i64) -> bool {
        let FrameList { codec, frames, data_end, .. } = &self.list;
        let has_first_frames = |codec: VideoCodec| {
            let first = frames.get(..if codec.states_length() { 1 } else { 2 });
            first.is_some_and(|first| {
                first.iter().all(|&frame| probe.frame_at(codec, frame, shift).is_some())
            })
        };
        let Some(unlisted) = data.end().checked_sub(*data_end) else { return false };
        *data_end > data.start && unlisted < SECTOR || codec.is_some_and(has_first_frames)
    }

    /// The least length that the file has.
    pub fn file_len(&self) -> u64 {
        self.span.end().max(self.list.data_end)
    }
}

struct IndexFinder<'a> {
    placer: &'a VideoPlacer<'a>,
    probe: &'a Probe<'a>,
    video: SoughtVideo,
}

impl IndexFinder<'_> {
    /// How far into a cluster an offset of the medium is.
    fn phase(&self, offset: u64) -> u64 {
        offset - self.video.grid.round_down(offset)
    }

    /// Where the index `found` would be in the file: `distance` after the data if other boxes fill
    /// that, or else at the file's end.
    fn offset_in_file(&self, found: Span, data_end: u64, distance: u64) -> Option<u64> {
        if distance == 0 {
            return Some(data_end);
        }
        self.probe.charge(SECTOR);
        let between = Span::new(found.start.checked_sub(distance)?, distance);
        if content::is_filled_by_boxes(self.placer.device, between) {
            return Some(data_end + distance);
        }
        let last = self.video.size?.checked_sub(found.len)?;
        (last > data_end && last % self.video.grid.unit == self.phase(found.start)).then_some(last)
    }

    /// The file, as far as the `runs` of its index give it. Each goes on to the next.
    fn file(&self, runs: &[KnownRun], end: u64) -> Gathered<'_> {
        let ends = runs.iter().skip(1).map(|next| next.file.start).chain([end]);
        let fragments = runs.iter().zip(ends).map(|(run, end)| -> Fragment {
            (Some(run.on_medium(run.file.start)), end - run.file.start)
        });
        let before = (None, runs[0].file.start);
        Gathered::new(self.placer.device, std::iter::once(before).chain(fragments), end)
    }

    fn check(&self, runs: &[KnownRun], span: Span) -> IndexCheck {
        let from = runs.last().map_or(0, |last| last.file.start);
        let check = IndexCheck::of(&self.file(runs, span.end()), span, from);
        self.probe.charge(check.cost);
        check
    }

    /// Reads the index that is `span` of the file, and starts at `on_medium`.
    fn read(&self, span: Span, on_medium: u64) -> Option<Index> {
        let mut runs = vec![KnownRun::new(span, on_medium)];
        let mut check = self.check(&runs, span);
        while check.fault.is_some() {
            let next;
            (next, check) = self.next_fragment(&runs, span, &check)?;
            let last = runs.last_mut()?;
            last.file = Span::between(last.file.start, next.file.start);
            runs.push(next);
        }
        let file = self.file(&runs, span.end());
        self.probe.charge(file.len() - span.start);
        let list = FrameList::of(&file, span)?;
        let last = runs.last_mut()?;
        last.file = Span::between(last.file.start, check.good);
        Some(Index { span, runs, list })
    }

    /// The fragment with which a broken index gets furthest, and its check.
    fn next_fragment(
        &self,
        runs: &[KnownRun],
        span: Span,
        broken: &IndexCheck,
    ) -> Option<(KnownRun, IndexCheck)> {
        let (grid, last, fault) = (self.video.grid, runs.last()?, broken.fault?);
        // A few entries of a table may pass by chance, so the cut may be before the last good one.
        let earliest = broken.good.saturating_sub(SECTOR).max(last.file.start + 1);
        let clusters = (earliest.div_ceil(grid.unit)..fault.div_ceil(grid.unit)).rev();
        let cuts: Vec<u64> = clusters.take(LOOK_BACK).map(|index| index * grid.unit).collect();
        let &latest = cuts.first()?;
        let from = last.on_medium(*cuts.last()?).min(grid.end);

        let (mut near, mut best, mut furthest) = (NEAR, None, fault + SECTOR / 2);
        let mut trial = runs.to_vec();
        for free in self.placer.space.free_runs_from(from, grid) {
            let part = Span::new(free.start, free.len.min(near.max(grid.unit)));
            near = near.saturating_sub(part.len);
            for cluster in part.chunks(grid.unit) {
                if self.probe.is_spent() {
                    return None;
                }
                let len = span.end().saturating_sub(latest).min(SECTOR);
                if !could_be_index(&self.probe.bytes(Span::new(cluster.start, len))) {
                    continue;
                }
                for &cut in &cuts {
                    let next = KnownRun::new(Span::between(cut, span.end()), cluster.start);
                    trial.truncate(runs.len());
                    trial.push(next);
                    let check = self.check(&trial, span);
                    match check.fault {
                        None => return Some((next, check)),
                        Some(at) if at > furthest => (best, furthest) = (Some((next, check)), at),
                        Some(_) => {}
                    }
                }
            }
        }
        best
    }
}

/// The numbers in an index are small, or close to the one before. Video and photos are not so.
fn could_be_index(bytes: &[u8]) -> bool {
    let is_plain = |window: &&[u8]| window[4] == 0 || window[4] == window[0];
    !content::is_blank(bytes) && bytes.windows(5).filter(is_plain).count() >= bytes.len() / 8
}
