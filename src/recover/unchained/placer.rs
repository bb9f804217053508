//! The rules, in the order that the [module](super) gives.

use std::cmp::Reverse;

use super::file::{Certainty, File, Placement};
use super::reassemble::{Miss, Search};
use super::space::Space;
use crate::device::{Device, Span};
use crate::progress::Progress;
use crate::recover::content::{self, Coverage, Expected, FileType, Gathered, Verdict};
use crate::recover::destroyed::SECTOR;
use crate::sys::parallel;

/// How much content is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Each file's first sector, and the whole of those that compete for clusters: for a listing.
    Glance,
    Full,
}

/// A file whose start survives.
#[derive(Clone, Copy)]
struct Begun {
    index: usize,
    start: u64,
    file_type: Option<FileType>,
    /// Of the straight run, if that was read.
    verdict: Option<Verdict>,
    /// The entry allows another start, which is as good.
    has_rival_start: bool,
}

pub struct Placer<'a> {
    device: &'a dyn Device,
    files: &'a [File],
    depth: Depth,
    progress: &'a Progress,
    pub space: Space,
    pub search: Search,
    /// The files that are still to be placed, in order of start.
    pending: Vec<Begun>,
    placements: Vec<Option<Placement>>,
}

impl<'a> Placer<'a> {
    pub fn new(
        device: &'a dyn Device,
        files: &'a [File],
        (space, search): (Space, Search),
        depth: Depth,
        progress: &'a Progress,
    ) -> Self {
        let placements = files.iter().map(|_| None).collect();
        Self { device, files, depth, progress, space, search, pending: Vec::new(), placements }
    }

    /// Rules 1 to 3.
    pub fn place_straight(&mut self) {
        let indices: Vec<usize> = (0..self.files.len()).collect();
        self.pending =
            self.map(&indices, |&index| self.begin(index)).into_iter().flatten().collect();
        self.pending.sort_by_key(|begun| begun.start);
        let verdicts = self.map(&self.pending, |begun| self.read_straight(begun));
        for (begun, verdict) in self.pending.iter_mut().zip(verdicts) {
            begun.verdict = verdict;
        }
        self.settle(Self::proved_straight);
        self.settle(Self::likely_straight);
    }

    /// Whether a file that is still to be placed starts within `span`.
    pub fn is_awaited(&self, span: Span) -> bool {
        !self.starting_in(span).is_empty()
    }

    /// Rule 4. The lowest start goes first, since allocators fill the gaps in ascending order.
    pub fn place_scattered(&mut self) {
        self.space.add_starts(self.pending.iter().map(|begun| begun.start));
        let mut pending = std::mem::take(&mut self.pending);
        pending.sort_by_key(|begun| (begun.start, Reverse(self.files[begun.index].rank())));
        for begun in pending {
            let is_free = self.space.is_free(Span::new(begun.start, 1));
            if is_free && !self.progress.is_cancelled() {
                self.placements[begun.index] = Some(self.scattered(&begun));
            }
        }
    }

    /// One placement for each file. Those that no rule placed have lost their start.
    pub fn finish(self) -> impl Iterator<Item = Placement> {
        let Self { files, placements, space, .. } = self;
        files.iter().zip(placements).map(move |(file, placement)| {
            placement.unwrap_or_else(|| Placement {
                pieces: space.remains(file),
                certainty: Certainty::Headless,
                gave_up: false,
            })
        })
    }

    fn map<T: Sync, R: Send>(&self, items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
        /// A glance at fewer files takes less time than starting a thread.
        const WORTH_A_THREAD: usize = 256;
        let is_large = self.depth == Depth::Full || items.len() >= WORTH_A_THREAD;
        parallel::map(items, is_large, work)
    }

    /// Rule 1, and the choice among several possible starts.
    fn begin(&self, index: usize) -> Option<Begun> {
        let file = &self.files[index];
        let mut fitting = Vec::new();
        for &start in &file.starts {
            if self.space.is_taken(Span::new(start, 1)) || self.progress.is_cancelled() {
                continue;
            }
            let head = self.device.bytes(Span::new(start, file.size.min(SECTOR)));
            if file.expected.admits(&head) && (file.starts.len() == 1 || !content::is_blank(&head))
            {
                let file_type = FileType::of(&head);
                fitting.push(Begun {
                    index,
                    start,
                    file_type,
                    verdict: None,
                    has_rival_start: false,
                });
            }
        }
        if fitting.len() < 2 {
            return fitting.pop();
        }
        let is_whole = |begun: &&Begun| matches!(self.validate(begun), Some(Verdict::Whole { len, .. }) if len == file.size);
        let whole = fitting.iter().find(is_whole).copied();
        whole.or(Some(Begun { has_rival_start: true, ..fitting[0] }))
    }

    fn run(&self, begun: &Begun) -> Span {
        Span::new(begun.start, self.files[begun.index].size)
    }

    fn straight(&self, begun: &Begun) -> Gathered<'a> {
        let (file, start) = (&self.files[begun.index], begun.start);
        Gathered::new(self.device, [(Some(start), file.grid.end.saturating_sub(start))], file.size)
    }

    fn validate(&self, begun: &Begun) -> Option<Verdict> {
        Some(content::validate(begun.file_type?, &self.straight(begun)).verdict)
    }

    fn starting_in(&self, span: Span) -> &[Begun] {
        let index = |offset| self.pending.partition_point(|begun| begun.start < offset);
        &self.pending[index(span.start)..index(span.end())]
    }

    fn read_straight(&self, begun: &Begun) -> Option<Verdict> {
        let run = self.run(begun);
        let is_alone = self.starting_in(run).len() == 1 && self.space.is_free(run);
        let is_plain = is_alone && begun.file_type == self.files[begun.index].expected.file_type();
        if self.depth == Depth::Glance && is_plain || self.progress.is_cancelled() {
            return None;
        }
        self.progress.advance(run.len);
        self.validate(begun)
    }

    /// Offers each pending file to `rule`, the one with the best right to its clusters first.
    fn settle(&mut self, rule: fn(&Self, &Begun) -> Option<Certainty>) {
        let mut order: Vec<usize> = (0..self.pending.len()).collect();
        order.sort_by_key(|&place| Reverse(self.files[self.pending[place].index].rank()));
        for place in order {
            let begun = self.pending[place];
            let (file, run) = (&self.files[begun.index], self.run(&begun));
            let certainty = if self.has_placed_twin(&begun) {
                Certainty::Renamed
            } else if let Some(certainty) = rule(self, &begun) {
                certainty
            } else {
                continue;
            };
            let pieces = vec![(Some(run.start), run.len.next_multiple_of(file.grid.unit))];
            // Nothing vouches for a file of unknown type, so it must not hide a picture that lies there.
            let is_vouched_for = begun.file_type.is_some() || file.expected == Expected::Text;
            self.space.claim(&pieces, run.len, is_vouched_for);
            self.placements[begun.index] = Some(Placement { pieces, certainty, gave_up: false });
        }
        self.pending.retain(|begun| self.placements[begun.index].is_none());
    }

    /// The files with this start. A crafted directory could list one start a million times.
    fn sharing_start(&self, begun: &Begun) -> impl Iterator<Item = &Begun> {
        const MOST: usize = 64;
        let others = self.starting_in(Span::new(begun.start, 1)).iter().take(MOST);
        others.filter(move |other| other.index != begun.index)
    }

    /// Renaming or moving a file leaves a deleted entry with the same start, size and time.
    fn has_placed_twin(&self, begun: &Begun) -> bool {
        let facts = |index: usize| (self.files[index].size, self.files[index].lifetime.created);
        self.sharing_start(begun).any(|other| {
            self.placements[other.index].is_some() && facts(other.index) == facts(begun.index)
        })
    }

    /// Rule 2.
    fn proved_straight(&self, begun: &Begun) -> Option<Certainty> {
        let (Verdict::Whole { len, coverage }, run) = (begun.verdict?, self.run(begun)) else {
            return None;
        };
        (len == run.len && coverage >= Coverage::Framing && !self.space.is_taken(run))
            .then_some(Certainty::Proved)
    }

    /// Rule 3.
    fn likely_straight(&self, begun: &Begun) -> Option<Certainty> {
        let (file, run) = (&self.files[begun.index], self.run(begun));
        let is_broken = matches!(begun.verdict, Some(Verdict::Broken { .. }));
        if is_broken || run.end() > file.grid.end || !self.space.is_open_to(file, run) {
            return None;
        }
        let later = self.starting_in(Span::between(run.start + 1, run.end()));
        // A file that was never deleted has more right to a cluster than one that was.
        let is_in_the_way = |other: &Begun| {
            let other_is_stale = self.files[other.index].is_deleted && !file.is_deleted;
            !other_is_stale && !file.is_contiguous && self.placements[other.index].is_none()
        };
        if later.iter().any(is_in_the_way) || self.is_not_text(begun) || self.is_interleaved(begun)
        {
            return None;
        }
        let is_outranked = |other: &Begun| self.files[other.index].rank() > file.rank();
        if begun.verdict.is_none() && self.sharing_start(begun).any(is_outranked) {
            return None;
        }
        if let Some(Verdict::Whole { len, .. }) = begun.verdict
            && len < run.len
        {
            // What follows a picture is its maker's trailer, unless other files start there. Then
            // the picture is a later, shorter one.
            let is_trailer = !self.space.has_start_in(Span::between(run.start + len, run.end()));
            let is_promised = begun.file_type == file.expected.file_type();
            return (is_trailer && is_promised).then_some(Certainty::Contested);
        }
        let is_sole = later.is_empty() && !begun.has_rival_start && !self.has_equal_rival(begun);
        Some(if is_sole { Certainty::Straight } else { Certainty::Contested })
    }

    fn is_not_text(&self, begun: &Begun) -> bool {
        let file = &self.files[begun.index];
        file.expected == Expected::Text
            && content::text_length(&self.straight(begun)).is_some_and(|len| len < file.size)
    }

    /// The other files whose straight runs hold this one's start.
    fn reaching(&self, begun: &Begun) -> impl Iterator<Item = &Begun> {
        /// A run reaches over few starts; this bounds the look back where one does not.
        const LOOK_BACK: usize = 16;
        let before = self.starting_in(Span::between(0, begun.start + 1)).iter().rev();
        let reaches =
            |other: &&Begun| other.index != begun.index && self.run(other).contains(begun.start);
        before.take(LOOK_BACK).filter(reaches)
    }

    /// Whether a file that must run around this one's start grew while this one was unfinished.
    /// The two then took their clusters in turns.
    fn is_interleaved(&self, begun: &Begun) -> bool {
        let own = self.files[begun.index].lifetime;
        self.reaching(begun).any(|other| {
            let grew = self.files[other.index].lifetime.modified;
            other.start < begun.start && own.created <= grew && grew < own.modified
        })
    }

    /// Whether an entry that is no older has this start, or a straight run over it. That file may
    /// have overwritten this one, as well as run around it.
    fn has_equal_rival(&self, begun: &Begun) -> bool {
        let file = &self.files[begun.index];
        self.reaching(begun).any(|other| {
            let (rival, is_same_start) = (&self.files[other.index], other.start == begun.start);
            let is_later = rival.rank() > file.rank()
                || is_same_start && rival.size != file.size && rival.rank() == file.rank();
            // If the rival had overwritten it, it would not start as its name promises.
            let could_be_rivals = begun.file_type.is_none() || is_same_start;
            is_later && could_be_rivals
        })
    }

    fn scattered(&mut self, begun: &Begun) -> Placement {
        let (file, run) = (&self.files[begun.index], self.run(begun));
        if matches!(begun.verdict, Some(Verdict::Whole { len, .. }) if len < run.len) {
            let pieces = self.space.remains(file);
            return Placement { pieces, certainty: Certainty::Headless, gave_up: false };
        }
        // Only content can show that a file ran around what a newer volume has since written.
        let could_run_around = !file.is_contiguous
            && (begun.file_type.is_some() || !self.space.is_overwritten(file, run));
        let found = if could_run_around { self.path_of(begun) } else { Err(Miss::NotThere) };
        let placement = found.unwrap_or_else(|miss| Placement {
            gave_up: miss == Miss::GaveUp,
            pieces: self.space.with_holes(run, file.grid),
            certainty: Certainty::Broken,
        });
        let sure_len = match (placement.certainty, begun.verdict) {
            (Certainty::Broken, Some(Verdict::Broken { good, .. })) => good.max(1),
            (Certainty::Broken, _) => 1,
            _ => file.size,
        };
        self.space.claim(&placement.pieces, sure_len, true);
        placement
    }

    fn path_of(&mut self, begun: &Begun) -> Result<Placement, Miss> {
        let file = &self.files[begun.index];
        let (pieces, is_proved) = match begun.file_type {
            Some(file_type) => {
                let wanted = (file_type, begun.start, Some(file.size));
                let found = self.search.reassemble(self.device, &self.space, file.grid, wanted)?;
                (found.pieces, found.is_proved)
            }
            None => (self.search.follow(self.device, &self.space, file, begun.start)?, false),
        };
        let certainty = if is_proved { Certainty::Proved } else { Certainty::Scattered };
        Ok(Placement { pieces, certainty, gave_up: false })
    }
}
