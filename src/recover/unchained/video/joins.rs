//! Deciding where one fragment of a video ends and the next begins.
//!
//! Between the last frame of one run and the first of the next lie clusters in which no frame starts.
//! The first run can have them only as far as its next neighbour on the medium, and the second only
//! back to its own. Say 3 clusters are open, and a photo starts 1 cluster after the first run. Then
//! the second run has at least 2. That in turn limits any video that ends before the second run.

use rangemap::RangeSet;

use super::probe::Probe;
use super::{KnownRun, LEAST_SHARE, SoughtVideo, VideoPlacer};
use crate::device::Span;
use crate::recover::content::{self, Fragment, VideoCodec};
use crate::recover::destroyed::SECTOR;
use crate::recover::placement::{SpaceMap, first_part};

/// One round carries a limit along any row of fragments that are in order.
const MOST_ROUNDS: usize = 8;
/// Most cards have clusters of this size or a multiple.
const USUAL_CLUSTER: u64 = 32 << 10;

/// Phones end a unit with a few zeros.
const PADDING: u64 = 256;
/// How much of a cluster is read to tell whose it is.
const LONGEST_LOOK: u64 = 128 << 10;

/// What was found of one video.
pub struct VideoRuns {
    pub video: SoughtVideo,
    pub len: u64,
    pub codec: Option<VideoCodec>,
    /// In the order of the file. The first has the file's start.
    pub runs: Vec<KnownRun>,
    /// For each run, whether frames after it were not found.
    pub lacks_frames_after: Vec<bool>,
    pub gave_up: bool,
}

/// The clusters of a file after one of its runs, up to the next run or the file's end.
#[derive(Clone, Copy)]
struct Join<'a> {
    of: &'a VideoRuns,
    /// The number of the video, and of the run.
    place: (usize, usize),
    left: KnownRun,
    right: Option<KnownRun>,
    /// In the file.
    open: Span,
}

impl Join<'_> {
    fn lacks_frames(&self) -> bool {
        self.of.lacks_frames_after[self.place.1]
    }

    fn left_end(&self) -> u64 {
        self.left.on_medium(self.open.start)
    }
}

pub struct Joins<'a> {
    placer: &'a VideoPlacer<'a>,
    videos: &'a [VideoRuns],
    held: RangeSet<u64>,
}

impl<'a> Joins<'a> {
    pub fn new(placer: &'a VideoPlacer<'a>, videos: &'a [VideoRuns], held: RangeSet<u64>) -> Self {
        Self { placer, videos, held }
    }

    /// The fragments of each video.
    pub fn decide(mut self) -> Vec<Vec<Fragment>> {
        let mut joins = self.all();
        joins.sort_by_key(Join::left_end);
        for _ in 0..MOST_ROUNDS {
            let mut has_changed = false;
            for index in (0..joins.len()).chain((0..joins.len()).rev()) {
                has_changed |= self.narrow(&mut joins[index]);
            }
            if !has_changed {
                break;
            }
        }
        let mut filled = Vec::new();
        for join in &joins {
            let fragments = self.fill(join);
            for &(offset, len) in &fragments {
                if let Some(offset) = offset {
                    self.hold(Span::new(offset, len));
                }
            }
            filled.push((join, fragments));
        }
        filled.sort_by_key(|(join, _)| join.place);

        let mut all: Vec<Vec<Fragment>> = vec![Vec::new(); self.videos.len()];
        let mut done = 0;
        for (join, fragments) in filled {
            let start = if join.place.1 == 0 { 0 } else { done };
            let run = (Some(join.left.on_medium(start)), join.open.start - start);
            for fragment in std::iter::once(run).chain(fragments) {
                append(&mut all[join.place.0], fragment);
            }
            done = join.open.end();
        }
        all
    }

    fn all(&self) -> Vec<Join<'a>> {
        let mut joins = Vec::new();
        for (number, of) in self.videos.iter().enumerate() {
            let unit = of.video.grid.unit;
            for (run, &left) in of.runs.iter().enumerate() {
                let right = of.runs.get(run + 1).copied();
                let end = right
                    .map_or(of.len.next_multiple_of(unit), |right| right.file.aligned(unit).start);
                let open = Span::between(left.file.aligned(unit).end(), end);
                joins.push(Join { of, place: (number, run), left, right, open });
            }
        }
        joins
    }

    fn hold(&mut self, span: Span) {
        if span.len > 0 {
            self.held.insert(span.start..span.end());
        }
    }

    /// The runs within `span` of the medium that no file is known to have or to start in.
    fn open_runs(&self, span: Span, join: &Join) -> impl Iterator<Item = Span> {
        let (space, grid) = (self.placer.space, join.of.video.grid);
        let span = Span::between(span.start.max(grid.origin), span.end().min(grid.end));
        let unheld = space.on(grid).free_runs(span).flat_map(move |free| {
            let gaps = self.held.gaps(&(free.start..free.end())).collect::<Vec<_>>();
            gaps.into_iter().map(|gap| Span::between(gap.start, gap.end))
        });
        let before_other_file = move |run: Span| {
            let other = space.starts_in(run).iter().find(|&&at| grid.round_down(at) == at);
            other.map_or(run, |&other| Span::between(run.start, other))
        };
        unheld.map(before_other_file).filter(|run| run.len > 0)
    }

    /// How far the left run could go on: at most one cluster more than is open.
    fn room_after_left(&self, join: &Join) -> u64 {
        let span = Span::new(join.left_end(), join.open.len + join.of.video.grid.unit);
        self.open_runs(span, join)
            .next()
            .filter(|run| run.start == span.start)
            .map_or(0, |run| run.len)
    }

    /// The same for the right run, backwards.
    fn room_before_right(&self, join: &Join, right: KnownRun) -> u64 {
        let (end, unit) = (right.on_medium(join.open.end()), join.of.video.grid.unit);
        let mut span = Span::between(end.saturating_sub(join.open.len + unit), end);
        // A file that starts there may be as short as one cluster.
        if let Some(&other) = self.placer.space.starts_in(span).last() {
            span = Span::between(join.of.video.grid.round_up(other + 1), end);
        }
        self.open_runs(span, join).last().filter(|run| run.end() == end).map_or(0, |run| run.len)
    }

    /// Where in the file the cut can be, from its start to its end, if the two runs can have all that is open.
    fn possible_cuts(&self, join: &Join) -> Option<(KnownRun, Span)> {
        let right = join.right.filter(|right| right.shift != join.left.shift)?;
        let open = join.open;
        let latest = open.start + self.room_after_left(join).min(open.len);
        let earliest = open.end() - self.room_before_right(join, right).min(open.len);
        (earliest <= latest && !join.lacks_frames())
            .then(|| (right, Span::between(earliest, latest)))
    }

    /// Gives each run the clusters that the other cannot have. Returns whether there were any.
    fn narrow(&mut self, join: &mut Join) -> bool {
        let open = join.open;
        if open.len == 0 {
            return false;
        }
        let Some((right, cuts)) = self.possible_cuts(join) else { return false };
        self.hold(Span::new(join.left_end(), cuts.start - open.start));
        self.hold(Span::new(right.on_medium(cuts.end()), open.end() - cuts.end()));
        join.open = cuts;
        cuts != open
    }

    /// The fragments that hold what is open.
    fn fill(&self, join: &Join) -> Vec<Fragment> {
        let (open, grid, left_end) = (join.open, join.of.video.grid, join.left_end());
        if open.len == 0 {
            return Vec::new();
        }
        if join.right.is_some_and(|right| right.shift == join.left.shift) {
            let mut fragments = self.placer.space.with_holes(Span::new(left_end, open.len), grid);
            let len: u64 = fragments.iter().map(|&(_, len)| len).sum();
            fragments.push((None, open.len - len));
            return fragments;
        }
        if let Some((right, cuts)) = self.possible_cuts(join) {
            let cut = self.likeliest_cut(join, right, cuts);
            let after = (Some(right.on_medium(cut)), open.end() - cut);
            return vec![(Some(left_end), cut - open.start), after];
        }
        // Fragments in which no frame starts are where an allocator would have put them.
        let end = join.right.map_or(grid.end, |right| right.on_medium(open.end()));
        let most = if join.right.is_some() { open.len + 1 } else { open.len };
        let path = first_part(self.open_runs(Span::between(left_end, end), join), most);
        let is_exact = path.iter().map(|run| run.len).sum::<u64>() == open.len;
        if is_exact && (join.right.is_some() || !join.lacks_frames()) {
            return path.iter().map(|run| (Some(run.start), run.len)).collect();
        }
        let mut kept = self.room_after_left(join).min(open.len);
        if join.lacks_frames() {
            kept =
                kept.min(join.left.unit_end.next_multiple_of(grid.unit).saturating_sub(open.start));
        }
        vec![(Some(left_end), kept), (None, open.len - kept)]
    }

    /// An allocator ends a fragment where another file is in its way, and starts the next where
    /// one ends. If those files are gone, what is left of their data may show the same.
    fn likeliest_cut(&self, join: &Join, right: KnownRun, cuts: Span) -> u64 {
        if cuts.len == 0 || self.room_after_left(join) <= join.open.len {
            return cuts.end();
        }
        // With no volume, the size of a cluster is not known. It divides the distance between runs.
        let unit = join.of.video.grid.unit;
        let distance = right.shift.abs_diff(join.left.shift);
        let mut step =
            if unit > SECTOR { unit } else { USUAL_CLUSTER.min(1 << distance.trailing_zeros()) };
        while cuts.start.next_multiple_of(step) > cuts.end() {
            step /= 2;
        }
        let (first, last) = (cuts.start.next_multiple_of(step), cuts.end() / step * step);
        let is_blocked = self.room_before_right(join, right) <= join.open.len;
        if is_blocked && unit > SECTOR {
            return first;
        }
        let probe = Probe::new(self.placer, LEAST_SHARE);
        let is_foreign = |run: KnownRun, start: u64| {
            let in_unit =
                Span::between(join.left.file.end(), join.left.unit_end.saturating_sub(PADDING));
            let part = Span::new(start, step).intersection(in_unit);
            let codec = join.of.codec.filter(|codec| codec.has_nal_units() && !probe.is_spent());
            part.zip(codec).is_some_and(|(part, codec)| {
                is_foreign(
                    &probe,
                    codec,
                    Span::new(run.on_medium(part.start), part.len.min(LONGEST_LOOK)),
                )
            })
        };
        let is_blank = |at| content::is_blank(&probe.bytes(Span::new(at, SECTOR)));
        let places = || (first / step..last / step).map(|index| index * step);
        let latest = places().find(|&start| is_foreign(join.left, start));
        let earliest = places().rfind(|&start| is_foreign(right, start)).map(|start| start + step);
        match (earliest, latest) {
            (_, Some(cut)) | (Some(cut), None) => cut,
            (None, None) if is_blocked => first,
            (None, None) if is_blank(join.left.on_medium(last)) => last,
            (None, None) => (first + last) / 2 / step * step,
        }
    }
}

/// Whether `span` of the medium cannot be from the middle of a NAL unit. Those have no run of zeros,
/// no other units, and not the many FF 00 of a JPEG.
fn is_foreign(probe: &Probe, codec: VideoCodec, span: Span) -> bool {
    const LONGEST_UNIT: u64 = 1 << 20;
    let bytes = probe.bytes(span);
    let unit_len =
        |head| codec.stated_len(head).filter(|&len| len < LONGEST_UNIT && codec.starts_unit(head));
    let starts_two_units = |index: usize| {
        let len = bytes[index..].first_chunk().and_then(|&head| unit_len(head));
        len.is_some_and(|len| unit_len(probe.head(span.start + index as u64 + len)).is_some())
    };
    content::is_blank(&bytes)
        || memchr::memmem::find_iter(&bytes, &[0xFF, 0]).count() > 4 + bytes.len() / 4096
        || memchr::memchr_iter(0, &bytes)
            .any(|index| matches!(bytes[index..], [0, 0, 0..=2, ..]) || starts_two_units(index))
}

fn append(fragments: &mut Vec<Fragment>, (offset, len): Fragment) {
    match fragments.last_mut() {
        Some((last, last_len)) if last.map(|last| last + *last_len) == offset => *last_len += len,
        _ if len > 0 => fragments.push((offset, len)),
        _ => {}
    }
}
