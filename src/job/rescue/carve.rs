//! Finding files by their content alone, in what nothing else claims.
//!
//! Each start that the scan saw is walked to the file's end. Starts are taken in order, so that one
//! within a file, such as a thumbnail's, is passed over. Only bytes that were checked hide a start:
//! a file that was cut off may state a length that covers the files after it.

use jiff::civil::DateTime;

use super::marking::UNFINISHED;
use super::scan::ScanResults;
use super::{Source, counterfeit, recordings};
use crate::device::{Device, Span};
use crate::model::Condition;
use crate::progress::Progress;
use crate::recover::budget::Budget;
use crate::recover::content::FileType::{Gif, Jpeg, Png, Tiff, Zip};
use crate::recover::content::{
    self, Coverage, FileType, Fragment, Gathered, Validation, Verdict, Vouched,
};
use crate::recover::destroyed::SECTOR;
use crate::recover::placement::PlacingRule;
use crate::recover::unchained::{
    ClusterGrid, Miss, PlacedVideo, Placer, Reassembled, SoughtVideo, Space,
};
use crate::sys::parallel;

/// How many starts are walked side by side. Those that turn out to lie within another are wasted.
const BATCH: usize = 64;
/// A broken file is worth having from about a dozen rows of a picture on.
const LEAST_FRAGMENT: u64 = 4 << 10;
pub const FRAGMENTED: &str = "it was fragmented, and some parts may be from other files";
const TOO_LARGE: &str = "it is too large to check fully, so its end may be wrong";

pub struct Carved {
    pub fragments: Vec<Fragment>,
    pub len: u64,
    pub extension: &'static str,
    pub date: Option<DateTime>,
    pub is_unfinished: bool,
    pub condition: Condition,
    pub reason: &'static str,
}

#[derive(Clone, Copy)]
struct FileStart {
    start: u64,
    file_type: FileType,
    found: Validation,
}

fn walk(device: &dyn Device, span: Span) -> Option<FileStart> {
    let file_type = FileType::of(&device.bytes(Span::new(span.start, content::HEAD as u64)))?;
    let file = Gathered::new(device, [(Some(span.start), span.len)], span.len);
    Some(FileStart { start: span.start, file_type, found: content::validate(file_type, &file) })
}

fn mark_of(vouched: Vouched) -> (Condition, &'static str) {
    let is_certain = vouched.is_all_or_picture() || vouched == Vouched::MotionPhoto;
    (if is_certain { Condition::Nameless } else { Condition::Guessed }, vouched.describe())
}

pub struct Carver<'a> {
    device: &'a dyn Device,
    traces: &'a ScanResults,
    progress: &'a Progress,
    /// In bytes to read. Many starts that each fail late must not take for ever. Once it is
    /// used up, each start is still followed as far as the next.
    pub budget: Budget,
    broken: Vec<FileStart>,
    carved: Vec<Carved>,
}

impl<'a> Carver<'a> {
    pub fn new(device: &'a dyn Device, traces: &'a ScanResults, progress: &'a Progress) -> Self {
        let bytes = traces.scanned.saturating_mul(8).saturating_add(1 << 30);
        let budget = Budget::new("looking for the ends of files that lost their names", bytes);
        Self { device, traces, progress, budget, broken: Vec::new(), carved: Vec::new() }
    }

    pub fn finish(mut self) -> Vec<Carved> {
        // A photo that decodes is not doubted for its video, unless other files show damage.
        if self.carved.iter().any(|file| file.condition == Condition::Incomplete) {
            let is_motion_photo =
                |file: &&mut Carved| file.reason == Vouched::MotionPhoto.describe();
            for file in self.carved.iter_mut().filter(is_motion_photo) {
                file.condition = Condition::Guessed;
            }
        }
        self.carved
    }

    /// Whether no file has `start`, or any place where the medium repeats it.
    fn is_unclaimed(&self, space: &Space, start: u64) -> bool {
        let is_taken = |offset| space.is_taken(Span::new(offset, 1));
        let Some(period) = self.traces.period else { return !is_taken(start) };
        let mut copies = counterfeit::repeats(start % period, period, self.device.len());
        !copies.any(|copy| is_taken(copy) && counterfeit::is_same(self.device, start, copy))
    }

    /// Carves the files that are one run, and remembers the others.
    pub fn carve_straight(&mut self, placer: &mut Placer) {
        // The starts before this offset lie in the valid part of a broken file.
        let mut passed = 0;
        for batch in self.traces.file_starts.chunks(BATCH) {
            if self.progress.is_cancelled() {
                return;
            }
            let is_open = |&start: &u64| start >= passed && self.is_unclaimed(&placer.space, start);
            let open = batch.iter().copied().filter(is_open);
            let spans: Vec<Span> =
                open.map(|start| self.span_to_walk(&placer.space, start)).collect();
            let device = self.device;
            let files = parallel::map_each(&spans, |&span| walk(device, span));
            for (span, file) in spans.into_iter().zip(files) {
                let Some(mut file) = file else { continue };
                self.budget.charge(file.found.cost);
                self.progress.advance(file.found.cost);
                if file.start < passed || !self.is_unclaimed(&placer.space, file.start) {
                    continue;
                }
                file.found.hit_limit |= span.len < self.unclaimed_len(&placer.space, span.start)
                    && matches!(file.found.verdict, Verdict::Broken { at, .. } if at == span.len);
                self.budget.skip(file.found.hit_limit.into());
                if !self.take_straight(placer, file) {
                    // A stated length, unlike a checksum, may reach over the start of another file.
                    if let Verdict::Broken { good, .. } = file.found.verdict
                        && matches!(file.file_type, Jpeg | Png | Gif | Zip)
                    {
                        passed = file.start + good;
                    }
                    self.broken.push(file);
                }
            }
        }
    }

    fn span_to_walk(&self, space: &Space, start: u64) -> Span {
        let span = Span::new(start, self.unclaimed_len(space, start));
        match space.starts_in(span).get(1) {
            Some(&next) if self.budget.left() == 0 => Span::between(start, next),
            _ => span,
        }
    }

    /// Returns whether the straight run is the file.
    fn take_straight(&mut self, placer: &mut Placer, file: FileStart) -> bool {
        let (len, coverage) = match file.found.verdict {
            Verdict::Whole { len, coverage } => (len, Some(coverage)),
            Verdict::Unfinished { len } => (len, None),
            Verdict::Broken { .. } | Verdict::Unknown => return false,
        };
        let run = Span::new(file.start, len);
        if coverage < Some(Coverage::Decoding) {
            // A raw picture holds its previews. Any other file with starts in it is fragmented.
            let holds_others = coverage == Some(Coverage::Outline)
                && !matches!(file.found.extension, "cr3" | "heic" | "raf")
                && file.file_type != Tiff
                && placer.space.starts_in(run).len() > 1;
            if holds_others || placer.is_awaited(run) {
                return false;
            }
        }
        let vouched = file.found.vouched(self.grid_near(run.start).unit, len);
        let mark = match coverage {
            None => (Condition::Guessed, UNFINISHED),
            Some(_) if file.found.hit_limit => (Condition::Guessed, TOO_LARGE),
            Some(_) => mark_of(vouched),
        };
        // Nothing follows the last tile of a HEIC photo to show that all of it is there.
        let is_checked = coverage >= Some(Coverage::Bounds)
            && (file.found.extension != "heic" || vouched.is_all());
        let own = if is_checked { len } else { self.length_before_others(&placer.space, run) };
        self.keep(&mut placer.space, file, vec![(Some(run.start), len)], (len, own), mark);
        true
    }

    /// How much of `run` lies before the first other file that starts on a cluster within it.
    fn length_before_others(&self, space: &Space, run: Span) -> u64 {
        let grid = self.grid_near(run.start);
        let mut others = space.starts_in(Span::between(run.start + 1, run.end())).iter();
        others.find(|&&other| grid.round_down(other) == other).map_or(run.len, |at| at - run.start)
    }

    /// The videos that are not one run. With no volume, any sector may start a cluster.
    pub fn broken_videos(&self, space: &Space) -> Vec<SoughtVideo> {
        let is_video = |file: &&FileStart| {
            file.file_type == FileType::Iso && self.is_unclaimed(space, file.start)
        };
        let sought = |&FileStart { start, .. }| {
            let (origin, len) = (start % SECTOR, self.device.len());
            let grid = ClusterGrid { origin, unit: SECTOR, end: len - (len - origin) % SECTOR };
            SoughtVideo { start, size: None, grid }
        };
        self.broken.iter().filter(is_video).map(sought).collect()
    }

    /// Keeps one of those, as its index has placed it.
    pub fn keep_video(&mut self, space: &mut Space, video: PlacedVideo) {
        let Ok(place) = self.broken.binary_search_by_key(&video.start, |file| file.start) else {
            return;
        };
        let file = FileStart { found: video.validation, ..self.broken[place] };
        let mark = match (video.rule, video.rule.doubt()) {
            (_, None) => mark_of(file.found.vouched(SECTOR, video.len)),
            (PlacingRule::FramesMissing, Some(why)) => (Condition::Incomplete, why),
            (_, Some(why)) => (Condition::Guessed, why),
        };
        space.claim(&video.own, u64::MAX, true);
        self.keep(space, file, video.pieces, (video.len, 0), mark);
    }

    /// Tries to reassemble the others, and keeps the valid start of those that stay broken.
    pub fn carve_scattered(&mut self, placer: &mut Placer) {
        for file in std::mem::take(&mut self.broken) {
            if !self.is_unclaimed(&placer.space, file.start) || self.progress.is_cancelled() {
                continue;
            }
            match self.reassemble(placer, file) {
                Ok(Reassembled { pieces: fragments, len, is_proved, vouched }) => {
                    let mark =
                        if is_proved { mark_of(vouched) } else { (Condition::Guessed, FRAGMENTED) };
                    self.keep(&mut placer.space, file, fragments, (len, len), mark);
                }
                Err(miss) => self.keep_start(&mut placer.space, file, miss),
            }
        }
    }

    fn reassemble(&self, placer: &mut Placer, file: FileStart) -> Result<Reassembled, Miss> {
        let FileStart { start, file_type, found } = file;
        // These have nothing that would tell a right path from a wrong one.
        if file_type.has_plain_data() {
            return Err(Miss::NotThere);
        }
        // The first path that is tried costs about as much as the straight one did.
        if found.hit_limit || !self.budget.spend(found.cost) {
            return Err(Miss::GaveUp);
        }
        let wanted = (file_type, start, None);
        placer.search.reassemble(self.device, &placer.space, self.grid_near(start), wanted)
    }

    fn keep_start(&mut self, space: &mut Space, file: FileStart, miss: Miss) {
        let start = file.start;
        let (good, at) = match file.found.verdict {
            Verdict::Broken { good, at } => (good, at),
            Verdict::Whole { len, .. } | Verdict::Unfinished { len } => (1, len),
            Verdict::Unknown => return,
        };
        let doubtful = Span::between(start + good.max(1), start + at);
        let ends = [space.starts_in(doubtful).first().copied(), space.next_taken(start)];
        let len = ends.into_iter().flatten().fold(start + at, u64::min) - start;
        if good > 0 && len >= LEAST_FRAGMENT {
            let reason = match miss {
                Miss::NotThere => "only its start was found",
                Miss::GaveUp => "only its start was found before the search reached its limit",
            };
            let own = self.length_before_others(space, Span::new(start, len));
            let mark = (Condition::Incomplete, reason);
            self.keep(space, file, vec![(Some(start), len)], (len, own), mark);
        }
    }

    /// Call it when the other files have their places.
    pub fn follow_recordings(&mut self, sources: &[Source], space: &mut Space) {
        recordings::follow_around_files(
            self.device,
            &mut self.carved,
            sources,
            space,
            &self.budget,
        );
    }

    /// Text has no start or end of its own, so it comes last and is always a guess. Text counts
    /// if it starts a cluster, and is padded with zeros as a file's last sector is.
    pub fn carve_text(&mut self, space: &mut Space) {
        for &start in &self.traces.text_starts {
            // The start of an allocation table can look like text.
            let is_metadata = space.is_newer(Span::new(start, 1));
            if is_metadata || !self.is_unclaimed(space, start) || self.progress.is_cancelled() {
                continue;
            }
            let most = self.unclaimed_len(space, start);
            let rest = Gathered::new(self.device, [(Some(start), most)], most);
            let Some(len) = content::text_length(&rest) else { continue };
            let padding = Span::between(len, (len + 1).next_multiple_of(SECTOR));
            let grid = self.grid_near(start);
            if len > 0 && grid.round_down(start) == start && rest.is_zero(padding) {
                self.carved.push(Carved {
                    fragments: vec![(Some(start), len)],
                    len,
                    extension: "txt",
                    date: None,
                    is_unfinished: false,
                    condition: Condition::Guessed,
                    reason: "it may be only a part of a text file",
                });
            }
            // Kept or not, it need not be read again for a start within it.
            space.take(Span::new(start, len));
        }
    }

    fn unclaimed_len(&self, space: &Space, start: u64) -> u64 {
        space.next_taken(start).unwrap_or(u64::MAX).min(self.device.len()).saturating_sub(start)
    }

    /// Other files may still be carved from what lies past the first `own` bytes.
    fn keep(
        &mut self,
        space: &mut Space,
        FileStart { found: Validation { extension, date, verdict, .. }, .. }: FileStart,
        fragments: Vec<Fragment>,
        (len, own): (u64, u64),
        (condition, reason): (Condition, &'static str),
    ) {
        space.claim(&fragments, own, true);
        let is_unfinished =
            matches!(verdict, Verdict::Unfinished { .. }) && condition == Condition::Guessed;
        let carved = Carved { fragments, len, extension, date, is_unfinished, condition, reason };
        self.carved.push(carved);
    }

    /// The clusters around `offset`: the largest that nearly all the files near it start on. One
    /// or two may be off the grid, since a thumbnail can fall on a sector boundary by chance.
    fn grid_near(&self, offset: u64) -> ClusterGrid {
        const NEIGHBOURS: usize = 8;
        /// Beyond this size, a few files are as likely to be that far apart by chance.
        const LARGEST_SHIFT: u32 = 18;
        let starts = &self.traces.file_starts;
        let index = starts.partition_point(|&other| other < offset);
        let near =
            &starts[index.saturating_sub(NEIGHBOURS)..(index + NEIGHBOURS).min(starts.len())];
        let anchor = starts.get(index).or(starts.last()).copied().unwrap_or(offset);
        let is_shared = |&unit: &u64| {
            let sharing = near.iter().filter(|other| other.abs_diff(anchor) % unit == 0).count();
            near.len() >= NEIGHBOURS && sharing * 8 >= near.len() * 7
        };
        let unit =
            (10..=LARGEST_SHIFT).rev().map(|shift| 1 << shift).find(is_shared).unwrap_or(SECTOR);
        let origin = anchor % unit;
        ClusterGrid { origin, unit, end: self.device.len() - (self.device.len() - origin) % unit }
    }
}
