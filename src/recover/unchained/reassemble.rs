//! Finding the rest of a file that is not one run.
//!
//! The first path tried is the allocator's: on through the free clusters, in order. Where the
//! content stops decoding, the path is cut and joined to each free run that could go on from
//! there. The path that gets furthest is worked on next, until one reaches the file's end.
//!
//! A search that fails after it has reached any limit here is counted in the [`Budget`].

use std::collections::BinaryHeap;

use super::space::MOST_RUNS;
use super::{ClusterGrid, Space, UnchainedFile};
use crate::device::{Device, Span};
use crate::recover::budget::Budget;
use crate::recover::content::{
    self, Coverage, Expected, FileType, Fragment, Gathered, Verdict, Vouched,
};
use crate::recover::placement::first_part;

/// Paths tried for one file. Each is read from its first byte.
const MOST_TRIALS: usize = 256;
/// Continuations tried at one cut.
const MOST_CONTINUATIONS: usize = 40;
/// How many clusters at the start of each free run are looked at for one.
const LOOK_AHEAD: usize = 256;
/// How many clusters before a fault a cut is tried.
const LOOK_BACK: u64 = 16;
/// A part of a cluster is enough to tell a picture's data from other data.
const SAMPLE: u64 = 32 << 10;

pub struct Reassembled {
    pub pieces: Vec<Fragment>,
    pub len: u64,
    pub is_proved: bool,
    pub vouched: Vouched,
}

/// The work that all searches together may still do.
pub struct FragmentSearch {
    /// In bytes to read. It does not hold back the allocator's path. Each file that was given up
    /// at a limit is one skipped step.
    pub budget: Budget,
    /// What the budget keeps for the files after the present one.
    reserve: u64,
    /// The search for the present file has left something untried.
    hit_limit: bool,
}

/// Why a search found nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    /// Every candidate was tried.
    NotThere,
    GaveUp,
}

/// A file's type, its start, and its size if an entry gives that.
type SoughtFile = (FileType, u64, Option<u64>);

/// A path that failed: where, how much of it is known to be good, and its runs.
type FailedPath = (u64, u64, Vec<Span>);

fn as_pieces(path: &[Span]) -> Vec<Fragment> {
    path.iter().map(|run| (Some(run.start), run.len)).collect()
}

impl FragmentSearch {
    pub fn within(bytes: u64) -> Self {
        let budget = Budget::new("looking for the missing parts of files", bytes);
        Self { budget, reserve: 0, hit_limit: false }
    }

    /// Runs the search for one file. It gets a quarter of what is left, so that a file which cannot
    /// be completed does not cost the others their turn.
    fn for_one_file<T>(&mut self, work: impl FnOnce(&mut Self) -> Option<T>) -> Result<T, Miss> {
        (self.reserve, self.hit_limit) = (self.budget.left() / 4 * 3, false);
        match work(self) {
            Some(found) => Ok(found),
            None if self.hit_limit => {
                self.budget.skip(1);
                Err(Miss::GaveUp)
            }
            None => Err(Miss::NotThere),
        }
    }

    /// Whether the present file has used up its share, or reached the other limit that is given.
    fn must_stop(&mut self, is_at_limit: bool) -> bool {
        let must_stop = is_at_limit || self.budget.left() <= self.reserve;
        self.hit_limit |= must_stop;
        must_stop
    }

    /// The allocator's path for a file with no validator. A text takes only clusters of text.
    pub(super) fn follow(
        &mut self,
        device: &dyn Device,
        space: &Space,
        file: &UnchainedFile,
        start: u64,
    ) -> Result<Vec<Fragment>, Miss> {
        self.for_one_file(|search| search.follow_allocator(device, space, file, start))
    }

    fn follow_allocator(
        &mut self,
        device: &dyn Device,
        space: &Space,
        file: &UnchainedFile,
        start: u64,
    ) -> Option<Vec<Fragment>> {
        let (unit, mut path, mut done) = (file.grid.unit, Vec::new(), 0);
        let wanted = file.size.next_multiple_of(unit);
        let runs = space.onward_between_starts(start, file.grid);
        self.hit_limit |= space.has_too_many_runs(file.grid) || runs.len() >= MOST_RUNS;
        if file.expected != Expected::Text {
            let path = first_part(runs, wanted);
            return (path.iter().map(|run| run.len).sum::<u64>() >= file.size)
                .then(|| as_pieces(&path));
        }
        for run in runs {
            let mut misses = 0;
            for cluster in run.chunks(unit) {
                let len = (file.size - done).min(unit).min(SAMPLE);
                if content::could_be_text(&device.bytes(Span::new(cluster.start, len))) {
                    path.push(cluster);
                    done += unit;
                } else {
                    misses += 1;
                    self.budget.charge(len);
                }
                if done >= wanted {
                    return (path[0].start == start).then(|| as_pieces(&path));
                }
                if misses > 0 && self.must_stop(misses > LOOK_AHEAD) {
                    break;
                }
            }
        }
        None
    }

    /// A path from the file's start along which its content is whole.
    pub fn reassemble(
        &mut self,
        device: &dyn Device,
        space: &Space,
        grid: ClusterGrid,
        wanted: SoughtFile,
    ) -> Result<Reassembled, Miss> {
        self.for_one_file(|search| search.try_paths(device, space, grid, wanted))
    }

    fn try_paths(
        &mut self,
        device: &dyn Device,
        space: &Space,
        grid: ClusterGrid,
        wanted @ (file_type, start, size): SoughtFile,
    ) -> Option<Reassembled> {
        let most = size.map_or(u64::MAX, |size| size.next_multiple_of(grid.unit));
        let natural = first_part(space.onward(start, grid), most);
        if natural.first()?.start != start {
            return None;
        }
        let mut failures = BinaryHeap::new();
        match self.attempt(device, grid, wanted, natural, true) {
            Ok(found) => return Some(found),
            Err(failure) => failures.push(failure),
        }
        self.hit_limit |= space.has_too_many_runs(grid);
        let mut trials = 0;
        while let Some((at, good, path)) = failures.pop() {
            self.hit_limit |= at - good > LOOK_BACK * grid.unit;
            for cut in cuts(&path, Span::between(good, at), grid.unit) {
                let kept = first_part(path.iter().copied(), cut);
                let own = Span::merged(kept.clone());
                let is_new = |run: &Span| run.split_by(&own).iter().all(|(_, is_own)| !is_own);
                for next in self.continuations(device, space, grid, file_type, &kept) {
                    if self.must_stop(trials == MOST_TRIALS) {
                        return None;
                    }
                    trials += 1;
                    let rest = space.onward(next, grid).take_while(is_new);
                    let path = first_part(kept.iter().copied().chain(rest), most);
                    match self.attempt(device, grid, wanted, path, false) {
                        Ok(found) => return Some(found),
                        // A wrong continuation fails within its first cluster in most cases.
                        Err(failure) if failure.0 > at.max(cut + grid.unit) => {
                            failures.push(failure)
                        }
                        Err(_) => {}
                    }
                }
            }
        }
        None
    }

    fn attempt(
        &mut self,
        device: &dyn Device,
        grid: ClusterGrid,
        (file_type, _, size): SoughtFile,
        path: Vec<Span>,
        is_natural: bool,
    ) -> Result<Reassembled, FailedPath> {
        let file = Gathered::new(device, as_pieces(&path), size.unwrap_or(u64::MAX));
        let validate =
            if size == Some(file.len()) { content::validate_sized } else { content::validate };
        let validation = validate(file_type, &file);
        if !is_natural {
            self.budget.charge(validation.cost);
        }
        self.hit_limit |= validation.hit_limit;
        let (len, coverage) = match validation.verdict {
            Verdict::Whole { len, coverage } if size.is_none_or(|size| size == len) => {
                (len, coverage)
            }
            // The rest may be the camera's trailer, which nothing can prove. A wrong path may end
            // the picture by chance, but hardly so near to the size.
            Verdict::Whole { len, coverage: Coverage::Decoding }
                if (is_natural || len >= file.len() / 8 * 7)
                    && file_type == FileType::Jpeg
                    && size == Some(file.len())
                    && !content::is_rest_of_older_picture(&file, len) =>
            {
                let (pieces, vouched) = (as_pieces(&path), Vouched::Picture);
                return Ok(Reassembled { pieces, len: file.len(), is_proved: false, vouched });
            }
            Verdict::Whole { len, .. } => return Err((len, 0, path)),
            Verdict::Broken { good, at } => return Err((at, good, path)),
            Verdict::Unfinished { .. } | Verdict::Unknown => return Err((0, 0, path)),
        };
        let vouched = validation.vouched(grid.unit, len);
        // A wrong continuation often leaves a few bytes over.
        if vouched == Vouched::Suspect && file_type == FileType::Jpeg && !is_natural {
            return Err((len, 0, path));
        }
        // Among hundreds of tries, one picture's tail may have as many blocks as another lacks.
        // That it also ends at the very byte that the entry gives cannot be chance.
        let is_proved = coverage == Coverage::Checksums
            || coverage == Coverage::Decoding
                && (is_natural || size.is_some())
                && vouched.is_all_or_picture();
        let pieces = as_pieces(&first_part(path, len.next_multiple_of(grid.unit)));
        Ok(Reassembled { pieces, len, is_proved, vouched })
    }

    /// The clusters after `kept` that start a run of what could be this type's data.
    fn continuations(
        &mut self,
        device: &dyn Device,
        space: &Space,
        grid: ClusterGrid,
        file_type: FileType,
        kept: &[Span],
    ) -> Vec<u64> {
        let Some(end) = kept.last().map(|last| last.end()) else { return Vec::new() };
        let mut found = Vec::new();
        for run in space.free_runs_from(end, grid) {
            let mut is_within_data = run.start == end;
            self.hit_limit |= run.len > LOOK_AHEAD as u64 * grid.unit;
            for cluster in run.chunks(grid.unit).take(LOOK_AHEAD) {
                if self.must_stop(found.len() == MOST_CONTINUATIONS) {
                    return found;
                }
                let bytes = device.bytes(Span::new(cluster.start, cluster.len.min(SAMPLE)));
                self.budget.charge(bytes.len() as u64);
                let is_start = space.has_start_in(Span::new(cluster.start, 1));
                let fits = content::could_be_part(file_type, &bytes);
                let is_own = kept.iter().any(|run| run.contains(cluster.start));
                if fits && !is_start && !is_within_data && !is_own {
                    found.push(cluster.start);
                }
                let is_last = !is_start && content::has_end_mark(file_type, &bytes);
                is_within_data = (fits || is_start) && !is_last && !content::is_blank(&bytes);
            }
        }
        found
    }
}

/// Where to cut a path whose fault lies in the part `doubtful` of the file, likeliest first: at
/// the ends of its runs, then at the cluster where the fault showed, and back from there. What is
/// left of a like picture may decode for a long way.
fn cuts(path: &[Span], doubtful: Span, unit: u64) -> Vec<u64> {
    let ends = path.iter().scan(0, |end, run| {
        *end += run.len;
        Some(*end)
    });
    let passed: Vec<u64> = ends.take_while(|&end| end <= doubtful.end()).collect();
    let last = doubtful.end().saturating_sub(1) / unit * unit;
    let before = (0..=LOOK_BACK).map(|clusters| last.saturating_sub(clusters * unit));
    let mut cuts = Vec::new();
    for cut in passed.into_iter().rev().take(2).chain(before) {
        if cut > 0 && cut + unit > doubtful.start && !cuts.contains(&cut) {
            cuts.push(cut);
        }
    }
    cuts
}
