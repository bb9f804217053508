//! Finding the runs of frames that an index lists.
//!
//! A frame in free space is looked up by its size and by how far into a cluster it starts. If the
//! index has such a frame, the frames before and after it are checked too. So one frame finds a whole
//! fragment, the fragments may lie in any order, and distant space only needs to be sampled.

use rangemap::RangeSet;

use super::index::Index;
use super::probe::Probe;
use super::{KnownRun, MOST_RUNS, SoughtVideo, VideoPlacer};
use crate::device::Span;
use crate::recover::content::{self, UnitHead, VideoCodec};
use crate::recover::placement::SpaceMap;

/// How much is read at once.
const STEP: u64 = 128 << 10;
/// How much free space after the end of a fragment is read in full.
const NEAR: u64 = 16 << 20;
/// How unlikely it must be that a run fits by chance, in bits. A medium holds millions of frames.
const STRONG_EVIDENCE: u32 = 24;
/// The same for a short run that fills a gap, once nothing better was found.
const WEAK_EVIDENCE: u32 = 12;
const MOST_WEAK_RUNS: usize = 16 << 10;
/// In one frame. Some cameras make a slice of each row of blocks.
const MOST_UNITS: usize = 256;

/// Consecutive frames that fit at one shift.
#[derive(Clone, Copy)]
struct FrameRun {
    run: KnownRun,
    /// How unlikely it is that they fit by chance, in bits.
    evidence: u32,
}

pub struct FrameSearch<'a> {
    placer: &'a VideoPlacer<'a>,
    probe: &'a Probe<'a>,
    video: SoughtVideo,
    codec: VideoCodec,
    frames: &'a [Span],
    longest_frame: u64,
    /// The numbers of the frames, in order of [`Self::key`].
    by_key: Vec<u32>,
    is_sought: Vec<bool>,
    sought: usize,
    /// In the order of the file.
    runs: Vec<KnownRun>,
    weak_runs: Vec<FrameRun>,
    /// The ends of runs that are still to be searched from: the next frame, and the place.
    loose_ends: Vec<(usize, u64)>,
    held: &'a mut RangeSet<u64>,
    /// What was read, or is known to be blank.
    seen: RangeSet<u64>,
}

impl<'a> FrameSearch<'a> {
    /// The runs of the video in order, and whether the search stopped at its limit.
    pub fn run(
        placer: &'a VideoPlacer<'a>,
        probe: &'a Probe<'a>,
        video: SoughtVideo,
        index: &'a Index,
        held: &'a mut RangeSet<u64>,
    ) -> (Vec<KnownRun>, bool) {
        let frames = index.list.frames.as_slice();
        let mut search = Self {
            placer,
            probe,
            video,
            // With no codec there are no frames to look for.
            codec: index.list.codec.unwrap_or(VideoCodec::H264),
            frames,
            longest_frame: frames.iter().map(|frame| frame.len).max().unwrap_or(0),
            by_key: Vec::new(),
            is_sought: vec![true; frames.len()],
            sought: frames.len(),
            runs: Vec::new(),
            weak_runs: Vec::new(),
            loose_ends: Vec::new(),
            held,
            seen: RangeSet::new(),
        };
        let mut by_key: Vec<u32> = (0..frames.len() as u32).collect();
        by_key.sort_unstable_by_key(|&number| search.key(number));
        search.by_key = by_key;

        for &run in &index.runs {
            search.insert(run);
        }
        for run in &index.runs {
            let next = search.frames_before(run.file.end());
            for number in [next, next.wrapping_sub(1)] {
                if let Some(found) = search.run_through(number, run.shift) {
                    search.insert(found.run);
                }
            }
        }
        search.follow_loose_ends();
        search.give_up_overwritten_frames();
        search.sample_starts_of_free_runs();
        search.sample_all();
        let has_stopped = search.must_stop();
        search.accept_weak_runs();
        (search.runs, has_stopped && search.sought > 0)
    }

    fn must_stop(&self) -> bool {
        self.sought == 0 || self.probe.is_spent() || self.runs.len() >= MOST_RUNS
    }

    /// How far into a cluster a frame starts, and its size.
    fn key(&self, number: u32) -> (u64, u64) {
        let frame = self.frames[number as usize];
        (frame.start % self.video.grid.unit, frame.len)
    }

    fn frames_before(&self, offset: u64) -> usize {
        self.frames.partition_point(|frame| frame.start < offset)
    }

    fn follow_loose_ends(&mut self) {
        while let Some((next, from)) = self.loose_ends.pop() {
            let mut read = 0;
            while self.is_sought[next]
                && read < NEAR
                && let Some(len) = self.read_next(Span::between(from, self.video.grid.end))
            {
                read += len;
            }
        }
    }

    /// Between two runs with one shift the video was contiguous, so its frames are nowhere else.
    fn give_up_overwritten_frames(&mut self) {
        for place in 1..self.runs.len() {
            if self.runs[place - 1].shift == self.runs[place].shift {
                self.stop_seeking(self.frames_in_gap(place - 1));
            }
        }
    }

    /// Reads enough from `start` on to meet a frame, if the video lies there.
    fn sample(&mut self, start: u64) {
        let end = (start + self.sample_len()).min(self.video.grid.end);
        while self.read_next(Span::between(start, end)).is_some() {}
        self.follow_loose_ends();
    }

    fn sample_len(&self) -> u64 {
        let end = self.frames.last().map_or(0, |last| last.end());
        (2 * end / self.frames.len().max(1) as u64).clamp(STEP, NEAR)
    }

    /// An allocator goes on where a free run starts. This may use half of what is left.
    fn sample_starts_of_free_runs(&mut self) {
        let (SoughtVideo { start, grid, .. }, space) = (self.video, self.placer.space);
        let reserve = self.probe.left() / 2;
        for free in space.free_runs_from(start, grid) {
            if self.must_stop() || self.probe.left() < reserve {
                return;
            }
            self.sample(free.start);
        }
    }

    /// Samples ever more closely, until all is read. Each doubling of the distance from the video's
    /// start gets as many samples, so near space is searched best.
    fn sample_all(&mut self) {
        let SoughtVideo { start, grid, .. } = self.video;
        let (len, sample_len) = (grid.end.saturating_sub(grid.origin), self.sample_len());
        let mut samples = 4;
        while !self.must_stop() {
            let mut distance = 0;
            while distance < len && !self.must_stop() {
                self.sample(grid.origin + (start - grid.origin + distance) % len);
                distance += (distance / samples).max(sample_len);
            }
            if len / samples <= sample_len {
                return;
            }
            samples *= 4;
        }
    }

    /// Searches the first free bytes in `span` that are new. Returns how many there were.
    fn read_next(&mut self, mut span: Span) -> Option<u64> {
        /// What it costs to pass over space that need not be read.
        const SKIP: u64 = 16;
        while span.len > 0 && !self.must_stop() {
            self.probe.charge(SKIP);
            let unseen = self.seen.gaps(&(span.start..span.end())).next()?;
            let unseen = Span::between(unseen.start, unseen.end);
            let free = self.placer.space.on(self.video.grid).first_free(unseen);
            let open = free.and_then(|free| self.held.gaps(&(free.start..free.end())).next());
            let open = open.map(|open| Span::between(open.start, open.end));
            let data =
                open.and_then(|open| self.placer.device.next_data(open.start)?.intersection(open));
            let part = data.map(|data| Span::new(data.start, data.len.min(STEP)));
            let end = part.or(open).or(free).unwrap_or(unseen).end();
            self.seen.insert(unseen.start..end);
            if let Some(part) = part {
                self.search_in(part);
                return Some(part.len);
            }
            span = Span::between(end, span.end());
        }
        None
    }

    fn search_in(&mut self, part: Span) {
        let bytes =
            self.probe.bytes(Span::new(part.start, part.len + size_of::<UnitHead>() as u64));
        if content::is_blank(&bytes) {
            return;
        }
        let probe = self.probe;
        let head_at = |at: u64| {
            let skip = usize::try_from(at - part.start).ok();
            let buffered = skip.and_then(|skip| bytes.get(skip..)?.first_chunk());
            buffered.copied().unwrap_or_else(|| probe.head(at))
        };
        for index in memchr::memchr_iter(self.codec.first_byte(), &bytes[..part.len as usize]) {
            let start = part.start + index as u64;
            // The frame may end after any of its units.
            let mut len = 0;
            for _ in 0..MOST_UNITS {
                let head = head_at(start + len);
                let stated = self.codec.stated_len(head);
                len += stated.unwrap_or(0);
                if !self.codec.starts_unit(head) || len > self.longest_frame {
                    break;
                }
                self.try_frames_like(start, stated.map(|_| len));
                if !self.codec.has_nal_units() || self.must_stop() {
                    break;
                }
            }
        }
    }

    /// Tries the frames that could start at this offset of the medium, and have this length.
    fn try_frames_like(&mut self, start: u64, len: Option<u64>) {
        let phase = start - self.video.grid.round_down(start);
        let keys = (phase, len.unwrap_or(0))..=(phase, len.unwrap_or(u64::MAX));
        let first = self.by_key.partition_point(|&number| self.key(number) < *keys.start());
        for place in first..self.by_key.len() {
            let number = self.by_key[place];
            if !keys.contains(&self.key(number)) || self.must_stop() || self.held.contains(&start) {
                return;
            }
            self.probe.charge(1);
            let shift = KnownRun::new(self.frames[number as usize], start).shift;
            let Some(found) = self.run_through(number as usize, shift) else { continue };
            if found.evidence >= self.sought.ilog2() + STRONG_EVIDENCE {
                self.insert(found.run);
            } else if found.evidence >= WEAK_EVIDENCE && self.weak_runs.len() < MOST_WEAK_RUNS {
                self.weak_runs.push(found);
            }
        }
    }

    /// The longest run of sought frames at `shift` that has frame `number`.
    fn run_through(&self, number: usize, shift: i64) -> Option<FrameRun> {
        let fitting = |number: usize| {
            let frame = self.frames.get(number).filter(|_| self.is_sought[number])?;
            let run = self.probe.frame_at(self.codec, *frame, shift)?;
            let (grid, start) = (self.video.grid, run.on_medium(frame.start));
            (start >= grid.origin && run.on_medium(run.file.end()) <= grid.end).then_some(run)
        };
        let (mut run, mut numbers) = (fitting(number)?, number..number + 1);
        while let Some(next) = fitting(numbers.end) {
            run = KnownRun { file: Span::between(run.file.start, next.file.end()), ..next };
            numbers.end += 1;
        }
        while let Some(previous) = fitting(numbers.start.wrapping_sub(1)) {
            run.file = Span::between(previous.file.start, run.file.end());
            numbers.start -= 1;
        }
        // Where frames do not state their size, only the start of the next frame confirms it.
        if !self.codec.states_length() {
            numbers.end -= 1;
        }
        // Sizes are not even, and phones round them. A size that repeats tells nothing.
        let frames = &self.frames[numbers];
        let is_new = |&index: &usize| {
            frames[index.saturating_sub(4)..index]
                .iter()
                .all(|other| other.len != frames[index].len)
        };
        let bits =
            (0..frames.len()).filter(is_new).map(|index| frames[index].len.ilog2().max(7) - 6);
        Some(FrameRun { run, evidence: self.video.grid.unit.ilog2() + bits.sum::<u32>() })
    }

    /// Takes the short runs that are unlikely to fit by chance, for the size of the gap they fill.
    fn accept_weak_runs(&mut self) {
        let mut weak_runs = std::mem::take(&mut self.weak_runs);
        weak_runs.sort_by_key(|found| std::cmp::Reverse(found.evidence));
        for FrameRun { run, evidence } in weak_runs {
            let place = self.runs.partition_point(|other| other.file.start <= run.file.start);
            let in_gap = self.frames_in_gap(place - 1).len();
            let clusters = run.clusters(self.video.grid.unit);
            if self.is_sought[self.frames_before(run.file.start)]
                && evidence >= in_gap.max(1).ilog2() + WEAK_EVIDENCE
                && !self.held.overlaps(&(clusters.start..clusters.end()))
            {
                self.insert(run);
            }
        }
    }

    /// The frames between the run at `place` and the next.
    fn frames_in_gap(&self, place: usize) -> std::ops::Range<usize> {
        let end = self.runs.get(place + 1).map_or(u64::MAX, |next| next.file.start);
        self.frames_before(self.runs[place].file.end())..self.frames_before(end)
    }

    /// Adds a run, unless it gives a cluster of the file a second place.
    fn insert(&mut self, run: KnownRun) {
        let unit = self.video.grid.unit;
        let place = self.runs.partition_point(|other| other.file.start < run.file.start);
        let clashes = |other: &KnownRun| {
            let unit = if other.shift == run.shift { 1 } else { unit };
            other.file.aligned(unit).intersection(run.file).is_some()
        };
        if self.runs[place.saturating_sub(1)..].iter().take(2).any(clashes) {
            return;
        }
        self.runs.insert(place, run);
        self.record(run);
        if place > 0 {
            self.close_gap(place - 1);
        }
        self.close_gap(place);
        let gap = self.frames_in_gap(place);
        if !gap.is_empty() {
            self.loose_ends.push((gap.start, run.clusters(unit).end()));
        }
    }

    fn record(&mut self, run: KnownRun) {
        let clusters = run.clusters(self.video.grid.unit);
        if clusters.len > 0 {
            self.held.insert(clusters.start..clusters.end());
        }
        self.stop_seeking(self.frames_before(run.file.start)..self.frames_before(run.file.end()));
    }

    fn stop_seeking(&mut self, numbers: std::ops::Range<usize>) {
        for is_sought in &mut self.is_sought[numbers] {
            self.sought -= usize::from(std::mem::take(is_sought));
        }
    }

    /// Settles a frame that is split between the run at `place` and the next.
    fn close_gap(&mut self, place: usize) {
        let Some(&(mut pair)) = self.runs[place..].first_chunk::<2>() else { return };
        let gap = self.frames_in_gap(place);
        if pair[0].shift != pair[1].shift
            && let [frame] = self.frames[gap]
            && self.probe.split_frame(self.codec, frame, self.video.grid.unit, &mut pair)
        {
            self.runs[place..place + 2].copy_from_slice(&pair);
            pair.into_iter().for_each(|run| self.record(run));
        }
    }
}
