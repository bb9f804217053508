//! The rules, in the order that the [module](super) gives.

use std::cmp::Reverse;

use super::file::{FileLocation, UnchainedFile};
use super::reassemble::{FragmentSearch, Miss};
use super::space::Space;
use super::video::{PlacedVideo, SoughtVideo};
use crate::device::{Device, Span};
use crate::progress::Progress;
use crate::recover::content::{
    self, Coverage, Expected, FileType, Gathered, Validation, Verdict, Vouched,
};
use crate::recover::destroyed::SECTOR;
use crate::recover::placement::PlacingRule;
use crate::sys::parallel;

/// How much content is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Each file's first sector, and the whole of those that compete for clusters: for a listing.
    Quick,
    Full,
}

/// A file whose start survives.
#[derive(Clone, Copy)]
struct FoundStart {
    index: usize,
    start: u64,
    file_type: Option<FileType>,
    /// Of the contiguous run, if that was read.
    validation: Option<Validation>,
    /// The entry allows another start, which is as good.
    has_rival_start: bool,
}

impl FoundStart {
    fn verdict(&self) -> Option<Verdict> {
        self.validation.map(|validation| validation.verdict)
    }
}

pub struct Placer<'a> {
    device: &'a dyn Device,
    files: &'a [UnchainedFile],
    depth: Depth,
    progress: &'a Progress,
    pub space: Space,
    pub search: FragmentSearch,
    /// The files that are still to be placed, in order of start.
    pending: Vec<FoundStart>,
    placements: Vec<Option<FileLocation>>,
    /// Some file is damaged where no known file lies, so any free cluster may have been overwritten.
    has_unexplained_damage: bool,
}

impl<'a> Placer<'a> {
    pub fn new(
        device: &'a dyn Device,
        files: &'a [UnchainedFile],
        (space, search): (Space, FragmentSearch),
        depth: Depth,
        progress: &'a Progress,
    ) -> Self {
        let placements = files.iter().map(|_| None).collect();
        Self {
            device,
            files,
            depth,
            progress,
            space,
            search,
            pending: Vec::new(),
            placements,
            has_unexplained_damage: false,
        }
    }

    /// Rules 1 to 3.
    pub fn place_contiguous(&mut self) {
        let indices: Vec<usize> = (0..self.files.len()).collect();
        self.pending =
            self.map(&indices, |&index| self.begin(index)).into_iter().flatten().collect();
        self.pending.sort_by_key(|found| found.start);
        let validations = self.map(&self.pending, |found| self.read_contiguous(found));
        for (found, validation) in self.pending.iter_mut().zip(validations) {
            found.validation = validation;
        }
        self.settle(Self::valid_contiguous);
        self.settle(Self::likely_contiguous);
    }

    /// Whether a file that is still to be placed starts within `span`.
    pub fn is_awaited(&self, span: Span) -> bool {
        !self.starting_in(span).is_empty()
    }

    /// The videos that are still to be placed. Of those with one start, the newest is first.
    pub fn pending_videos(&self) -> Vec<SoughtVideo> {
        let is_video = |found: &&FoundStart| {
            found.file_type == Some(FileType::Iso)
                && !self.space.is_taken(Span::new(found.start, 1))
        };
        let mut videos: Vec<&FoundStart> = self.pending.iter().filter(is_video).collect();
        videos.sort_by_key(|found| Reverse(self.files[found.index].rank()));
        let sought = |found: &FoundStart| {
            let file = &self.files[found.index];
            SoughtVideo { start: found.start, size: Some(file.size), grid: file.grid }
        };
        videos.into_iter().map(sought).collect()
    }

    /// Gives `video` to the entry with its start and size. Returns whether there is one.
    pub fn accept_video(&mut self, video: &PlacedVideo) -> bool {
        let indices = self.starting_in(Span::new(video.start, 1)).iter().map(|found| found.index);
        let fitting = indices.filter(|&index| self.files[index].size == video.len);
        let Some(index) = fitting.max_by_key(|&index| self.files[index].rank()) else {
            return false;
        };
        self.space.claim(&video.own, u64::MAX, true);
        let PlacedVideo { rule, gave_up, .. } = *video;
        let vouched = video.validation.vouched(self.files[index].grid.unit, video.len);
        let vouched = (rule == PlacingRule::ValidContent).then_some(vouched);
        self.placements[index] =
            Some(FileLocation { pieces: video.pieces.clone(), rule, gave_up, vouched });
        true
    }

    /// Rule 4. The lowest start goes first, since allocators fill the gaps in ascending order.
    pub fn place_fragmented(&mut self) {
        self.space.add_starts(self.pending.iter().map(|found| found.start));
        let mut pending = std::mem::take(&mut self.pending);
        pending.sort_by_key(|found| (found.start, Reverse(self.files[found.index].rank())));
        for found in pending {
            let is_free = self.space.is_free(Span::new(found.start, 1));
            if is_free && !self.progress.is_cancelled() {
                self.placements[found.index] = Some(self.fragmented(&found));
            }
        }
    }

    /// One placement for each file. Those that no rule placed have lost their start.
    pub fn finish(self) -> impl Iterator<Item = FileLocation> {
        let Self { files, placements, space, has_unexplained_damage, .. } = self;
        files.iter().zip(placements).map(move |(file, placement)| {
            let mut placement = placement
                .unwrap_or_else(|| FileLocation::new(space.remains(file), PlacingRule::StartLost));
            // A photo that decodes is not doubted for its trailer, unless there is a cause.
            if has_unexplained_damage && placement.vouched == Some(Vouched::Picture) {
                placement.rule = PlacingRule::PartlyChecked;
            }
            placement
        })
    }

    fn map<T: Sync, R: Send>(&self, items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
        /// A quick look at fewer files takes less time than starting a thread.
        const WORTH_A_THREAD: usize = 256;
        let is_large = self.depth == Depth::Full || items.len() >= WORTH_A_THREAD;
        parallel::map(items, is_large, work)
    }

    /// Rule 1, and the choice among several possible starts.
    fn begin(&self, index: usize) -> Option<FoundStart> {
        let file = &self.files[index];
        let mut fitting = Vec::new();
        for &start in &file.starts {
            if self.space.is_taken(Span::new(start, 1)) || self.progress.is_cancelled() {
                continue;
            }
            let head = self.device.bytes(Span::new(start, file.size.min(SECTOR)));
            if file.expected.admits(&head) && (file.starts.len() == 1 || !content::is_blank(&head))
            {
                let (file_type, has_rival_start) = (file.expected.type_of(&head), false);
                fitting.push(FoundStart {
                    index,
                    start,
                    file_type,
                    validation: None,
                    has_rival_start,
                });
            }
        }
        if fitting.len() < 2 {
            return fitting.pop();
        }
        let is_whole = |found: &&FoundStart| matches!(self.validate(found).map(|it| it.verdict), Some(Verdict::Whole { len, .. }) if len == file.size);
        let whole = fitting.iter().find(is_whole).copied();
        whole.or(Some(FoundStart { has_rival_start: true, ..fitting[0] }))
    }

    fn run(&self, found: &FoundStart) -> Span {
        Span::new(found.start, self.files[found.index].size)
    }

    fn contiguous(&self, found: &FoundStart) -> Gathered<'a> {
        let (file, start) = (&self.files[found.index], found.start);
        Gathered::new(self.device, [(Some(start), file.grid.end.saturating_sub(start))], file.size)
    }

    fn validate(&self, found: &FoundStart) -> Option<Validation> {
        Some(content::validate_sized(found.file_type?, &self.contiguous(found)))
    }

    fn starting_in(&self, span: Span) -> &[FoundStart] {
        let index = |offset| self.pending.partition_point(|found| found.start < offset);
        &self.pending[index(span.start)..index(span.end())]
    }

    fn read_contiguous(&self, found: &FoundStart) -> Option<Validation> {
        let run = self.run(found);
        let is_alone = self.starting_in(run).len() == 1 && self.space.is_free(run);
        let is_plain = is_alone && !self.is_misnamed(found);
        if self.depth == Depth::Quick && is_plain || self.progress.is_cancelled() {
            return None;
        }
        self.progress.advance(run.len);
        self.validate(found)
    }

    /// Offers each pending file to `test`, the one with the best right to its clusters first.
    fn settle(&mut self, test: fn(&Self, &FoundStart) -> Option<PlacingRule>) {
        let mut order: Vec<usize> = (0..self.pending.len()).collect();
        order.sort_by_key(|&place| Reverse(self.files[self.pending[place].index].rank()));
        for place in order {
            let found = self.pending[place];
            let (file, run) = (&self.files[found.index], self.run(&found));
            let rule = if self.has_placed_twin(&found) {
                PlacingRule::Renamed
            } else if let Some(rule) = test(self, &found) {
                rule
            } else {
                continue;
            };
            let pieces = vec![(Some(run.start), run.len.next_multiple_of(file.grid.unit))];
            // Nothing confirms a file of unknown type, so it must not hide a picture that lies there.
            // Neither its name nor its size confirms a misnamed file with a trailer.
            let may_be_other = self.is_misnamed(&found) && self.content_len(&found) < run.len;
            let is_confirmed =
                !may_be_other && (found.file_type.is_some() || file.expected == Expected::Text);
            // Nor must a trailer.
            let first_other = self.starts_after_content(&found).next();
            let own_len = first_other.map_or(run.len, |start| start - run.start);
            self.space.claim(&pieces, own_len, is_confirmed);
            if own_len < run.len {
                self.space.claim(&pieces, run.len, false);
            }
            let is_by_content =
                matches!(rule, PlacingRule::ValidContent | PlacingRule::PartlyChecked);
            let vouched = self.vouched(&found).filter(|_| is_by_content);
            self.placements[found.index] =
                Some(FileLocation { vouched, ..FileLocation::new(pieces, rule) });
        }
        self.pending.retain(|found| self.placements[found.index].is_none());
    }

    /// The files with this start. A crafted directory could list one start a million times.
    fn sharing_start(&self, found: &FoundStart) -> impl Iterator<Item = &FoundStart> {
        const MOST: usize = 64;
        let others = self.starting_in(Span::new(found.start, 1)).iter().take(MOST);
        others.filter(move |other| other.index != found.index)
    }

    /// Renaming or moving a file leaves a deleted entry with the same start, size and time.
    fn has_placed_twin(&self, found: &FoundStart) -> bool {
        let facts = |index: usize| (self.files[index].size, self.files[index].lifetime.created);
        self.sharing_start(found).any(|other| {
            self.placements[other.index].is_some() && facts(other.index) == facts(found.index)
        })
    }

    /// What was checked of the contiguous run, if that is a whole file.
    fn vouched(&self, found: &FoundStart) -> Option<Vouched> {
        let file = &self.files[found.index];
        let whole = found.validation.filter(|it| matches!(it.verdict, Verdict::Whole { .. }))?;
        Some(whole.vouched(file.grid.unit, file.size))
    }

    /// [`Self::finish`] may still doubt what a camera put around a picture.
    fn rule_by_content(&self, found: &FoundStart) -> PlacingRule {
        match self.vouched(found) {
            Some(vouched) if vouched.is_all_or_picture() => PlacingRule::ValidContent,
            _ => PlacingRule::PartlyChecked,
        }
    }

    /// Rule 2.
    fn valid_contiguous(&self, found: &FoundStart) -> Option<PlacingRule> {
        let (Verdict::Whole { len, coverage }, run) = (found.verdict()?, self.run(found)) else {
            return None;
        };
        (len == run.len && coverage >= Coverage::Framing && !self.space.is_taken(run))
            .then(|| self.rule_by_content(found))
    }

    /// Rule 3.
    fn likely_contiguous(&self, found: &FoundStart) -> Option<PlacingRule> {
        let (file, run) = (&self.files[found.index], self.run(found));
        let is_broken = matches!(found.verdict(), Some(Verdict::Broken { .. }));
        if is_broken || run.end() > file.grid.end || !self.space.is_open_to(file, run) {
            return None;
        }
        let later = self.starting_in(Span::between(run.start + 1, run.end()));
        // A file that was never deleted has more right to a cluster than one that was.
        let is_in_the_way = |other: &FoundStart| {
            let other_is_stale = self.files[other.index].is_deleted && !file.is_deleted;
            !other_is_stale && !file.is_contiguous && self.placements[other.index].is_none()
        };
        if later.iter().any(is_in_the_way) || self.is_not_text(found) || self.is_interleaved(found)
        {
            return None;
        }
        let is_outranked = |other: &FoundStart| self.files[other.index].rank() > file.rank();
        if found.verdict().is_none() && self.sharing_start(found).any(is_outranked) {
            return None;
        }
        if let Some(Verdict::Whole { len, .. }) = found.verdict()
            && len < run.len
        {
            return self.with_trailer(found, len);
        }
        let is_sole = later.is_empty() && !found.has_rival_start && !self.has_equal_rival(found);
        Some(match found.verdict() {
            _ if !is_sole => PlacingRule::Contested,
            Some(Verdict::Whole { .. }) => PlacingRule::PartlyChecked,
            _ => PlacingRule::Contiguous,
        })
    }

    /// For a run whose content ends after `len` bytes. The rest is its maker's trailer, unless a
    /// later, shorter file was written over this one.
    fn with_trailer(&self, found: &FoundStart, len: u64) -> Option<PlacingRule> {
        let file = &self.files[found.index];
        let content = self.contiguous(found);
        // Some cameras write their whole buffer, with old files in it. But another photo or video
        // there was more likely taken after this picture.
        let is_from_camera = |start: u64| {
            let head = self.device.bytes(Span::new(start, content::HEAD as u64));
            matches!(FileType::of(&head), Some(FileType::Jpeg | FileType::Tiff | FileType::Iso))
        };
        let holds_file = self.starts_after_content(found).any(is_from_camera);
        // Content that is not what the name says may be a later file. Such a file is padded, or
        // leaves the end of the older one after it.
        let is_misnamed = self.is_misnamed(found);
        let tail = content.bytes(Span::between(file.size.saturating_sub(SECTOR), file.size));
        let has_older_end =
            file.expected.file_type().is_some_and(|it| content::ends_like(it, &tail));
        let is_padded = content::is_padded_from(&content, len);
        let has_more_sectors = len.div_ceil(SECTOR) < file.size.div_ceil(SECTOR);
        if holds_file && is_padded
            || is_misnamed && (is_padded && has_more_sectors || has_older_end)
        {
            return None;
        }
        let is_contested = holds_file
            || is_misnamed
            || found.has_rival_start
            || self.has_equal_rival(found)
            || content::is_rest_of_older_picture(&content, len);
        Some(if is_contested { PlacingRule::Contested } else { self.rule_by_content(found) })
    }

    fn is_misnamed(&self, found: &FoundStart) -> bool {
        found.file_type != self.files[found.index].expected.file_type()
    }

    /// The files that start in the run, after its content has ended. A preview in a trailer may
    /// start on a sector, but only a file starts on a cluster.
    fn starts_after_content(&self, found: &FoundStart) -> impl Iterator<Item = u64> {
        let (grid, run) = (self.files[found.index].grid, self.run(found));
        let rest = Span::between(run.start + self.content_len(found), run.end());
        self.space.starts_in(rest).iter().copied().filter(move |&at| grid.round_down(at) == at)
    }

    /// The length of the contiguous run without any trailer.
    fn content_len(&self, found: &FoundStart) -> u64 {
        match found.verdict() {
            Some(Verdict::Whole { len, .. }) => len,
            _ => self.files[found.index].size,
        }
    }

    fn is_not_text(&self, found: &FoundStart) -> bool {
        let file = &self.files[found.index];
        file.expected == Expected::Text
            && content::text_length(&self.contiguous(found)).is_some_and(|len| len < file.size)
    }

    /// The other files whose contiguous runs hold this one's start.
    fn reaching(&self, found: &FoundStart) -> impl Iterator<Item = &FoundStart> {
        /// A run rarely covers more starts. Missing one can only turn one guess into another.
        const LOOK_BACK: usize = 16;
        let before = self.starting_in(Span::between(0, found.start + 1)).iter().rev();
        let reaches = |other: &&FoundStart| {
            other.index != found.index && self.run(other).contains(found.start)
        };
        before.take(LOOK_BACK).filter(reaches)
    }

    /// Whether a file that must run around this one's start grew while this one was unfinished.
    /// The two then took their clusters in turns.
    fn is_interleaved(&self, found: &FoundStart) -> bool {
        let own = self.files[found.index].lifetime;
        self.reaching(found).any(|other| {
            let grew = self.files[other.index].lifetime.modified;
            other.start < found.start && own.created <= grew && grew < own.modified
        })
    }

    /// Whether an entry that is no older has this start, or a contiguous run over it. That file may
    /// have overwritten this one, as well as run around it.
    fn has_equal_rival(&self, found: &FoundStart) -> bool {
        let file = &self.files[found.index];
        self.reaching(found).any(|other| {
            let (rival, is_same_start) = (&self.files[other.index], other.start == found.start);
            let is_later = rival.rank() > file.rank()
                || is_same_start && rival.size != file.size && rival.rank() == file.rank();
            // If the rival had overwritten it, it would not start with the signature of its type.
            let could_be_rivals = found.file_type.is_none() || is_same_start;
            is_later && could_be_rivals
        })
    }

    fn fragmented(&mut self, found: &FoundStart) -> FileLocation {
        let (file, run) = (&self.files[found.index], self.run(found));
        if matches!(found.verdict(), Some(Verdict::Whole { len, .. }) if len < run.len) {
            let pieces = self.space.remains(file);
            return FileLocation::new(pieces, PlacingRule::StartLost);
        }
        // Only content can show that a file ran around what a newer volume has since written.
        let could_run_around = !file.is_contiguous
            && (found.file_type.is_some() || !self.space.is_overwritten(file, run));
        let path = if could_run_around { self.path_of(found) } else { Err(Miss::NotThere) };
        let placement = path.unwrap_or_else(|miss| FileLocation {
            gave_up: miss == Miss::GaveUp,
            ..FileLocation::new(self.space.with_holes(run, file.grid), PlacingRule::PartlyLost)
        });
        self.has_unexplained_damage |=
            placement.rule == PlacingRule::PartlyLost && self.space.is_open_to(file, run);
        let sure_len = match (placement.rule, found.verdict()) {
            (PlacingRule::PartlyLost, Some(Verdict::Broken { good, .. })) => good.max(1),
            (PlacingRule::PartlyLost, _) => 1,
            _ => file.size,
        };
        self.space.claim(&placement.pieces, sure_len, true);
        placement
    }

    fn path_of(&mut self, found: &FoundStart) -> Result<FileLocation, Miss> {
        let file = &self.files[found.index];
        let Some(file_type) = found.file_type else {
            let pieces = self.search.follow(self.device, &self.space, file, found.start)?;
            return Ok(FileLocation::new(pieces, PlacingRule::Fragmented));
        };
        let wanted = (file_type, found.start, Some(file.size));
        let whole = self.search.reassemble(self.device, &self.space, file.grid, wanted)?;
        let rule =
            if whole.is_proved { PlacingRule::ValidContent } else { PlacingRule::Fragmented };
        let vouched = whole.is_proved.then_some(whole.vouched);
        Ok(FileLocation { vouched, ..FileLocation::new(whole.pieces, rule) })
    }
}
