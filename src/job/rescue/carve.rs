//! Finding files by their content alone, in what nothing else claims.
//!
//! Each start that the scan saw is walked to the file's end. Starts are taken in order, so that one
//! within a file, such as a thumbnail's, is passed over. Only bytes that were checked hide a start:
//! a file that was cut off may state a length that covers the files after it.

use jiff::civil::DateTime;

use super::counterfeit;
use super::scan::ScanResults;
use super::verify::UNFINISHED;
use crate::device::{Device, Span};
use crate::model::Condition;
use crate::progress::Progress;
use crate::recover::budget::Budget;
use crate::recover::content::{self, Coverage, FileType, Fragment, Gathered, Validation, Verdict};
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{Grid, Miss, Placer, Reassembled, Space};
use crate::sys::parallel;

/// How many starts are walked side by side. Those that turn out to lie within another are wasted.
const BATCH: usize = 64;
/// A broken file is worth having from about a dozen rows of a picture on.
const LEAST_FRAGMENT: u64 = 4 << 10;
const NO_ENTRY: &str = "it has no entry, but its content is whole";
const TOO_LARGE: &str = "it is too large to check in full, so its end is a guess";

pub struct Carved {
    pub pieces: Vec<Fragment>,
    pub len: u64,
    pub extension: &'static str,
    pub date: Option<DateTime>,
    pub condition: Condition,
    pub reason: &'static str,
}

#[derive(Clone, Copy)]
struct FileStart {
    start: u64,
    file_type: FileType,
    found: Validation,
}

fn walk(device: &dyn Device, room: Span) -> Option<FileStart> {
    let file_type = FileType::of(&device.bytes(Span::new(room.start, content::HEAD as u64)))?;
    let file = Gathered::new(device, [(Some(room.start), room.len)], room.len);
    Some(FileStart { start: room.start, file_type, found: content::validate(file_type, &file) })
}

pub struct Carver<'a> {
    device: &'a dyn Device,
    traces: &'a ScanResults,
    progress: &'a Progress,
    /// In bytes to read. Starts that each lead far and fail must not cost their product. Once it is
    /// used up, each start is still followed as far as the next.
    pub budget: Budget,
    broken: Vec<FileStart>,
    carved: Vec<Carved>,
}

impl<'a> Carver<'a> {
    pub fn new(device: &'a dyn Device, traces: &'a ScanResults, progress: &'a Progress) -> Self {
        let bytes = traces.scanned.saturating_mul(8).saturating_add(1 << 30);
        let budget = Budget::new("looking for the ends of files that have no entry", bytes);
        Self { device, traces, progress, budget, broken: Vec::new(), carved: Vec::new() }
    }

    pub fn finish(self) -> Vec<Carved> {
        self.carved
    }

    /// Whether no file has `start`, or any place where the medium repeats it.
    fn is_unclaimed(&self, space: &Space, start: u64) -> bool {
        let is_taken = |offset| space.is_taken(Span::new(offset, 1));
        let Some(period) = self.traces.period else { return !is_taken(start) };
        let mut copies = (start % period..self.device.len()).step_by(period as usize);
        !copies.any(|copy| is_taken(copy) && counterfeit::is_same(self.device, start, copy))
    }

    /// Carves the files that are one run, and remembers the others.
    pub fn carve_straight(&mut self, placer: &mut Placer) {
        // The starts before this offset lie in the sound part of a broken file.
        let mut passed = 0;
        for batch in self.traces.file_starts.chunks(BATCH) {
            if self.progress.is_cancelled() {
                return;
            }
            let is_open = |&start: &u64| start >= passed && self.is_unclaimed(&placer.space, start);
            let open = batch.iter().copied().filter(is_open);
            let rooms: Vec<Span> =
                open.map(|start| self.room_to_walk(&placer.space, start)).collect();
            let device = self.device;
            let walks = parallel::map_each(&rooms, |&room| walk(device, room));
            for (room, walked) in rooms.into_iter().zip(walks) {
                let Some(mut walked) = walked else { continue };
                self.budget.charge(walked.found.cost);
                self.progress.advance(walked.found.cost);
                if walked.start < passed || !self.is_unclaimed(&placer.space, walked.start) {
                    continue;
                }
                walked.found.hit_limit |= room.len < self.room_at(&placer.space, room.start)
                    && matches!(walked.found.verdict, Verdict::Broken { at, .. } if at == room.len);
                self.budget.skip(walked.found.hit_limit.into());
                if !self.take_straight(placer, walked) {
                    // A stated length, unlike a checksum, may reach over the start of another file.
                    if let Verdict::Broken { good, .. } = walked.found.verdict
                        && matches!(
                            walked.file_type,
                            FileType::Jpeg | FileType::Png | FileType::Gif | FileType::Zip
                        )
                    {
                        passed = walked.start + good;
                    }
                    self.broken.push(walked);
                }
            }
        }
    }

    fn room_to_walk(&self, space: &Space, start: u64) -> Span {
        let room = Span::new(start, self.room_at(space, start));
        match space.starts_in(room).get(1) {
            Some(&next) if self.budget.left() == 0 => Span::between(start, next),
            _ => room,
        }
    }

    /// Returns whether the straight run is the file.
    fn take_straight(&mut self, placer: &mut Placer, walked: FileStart) -> bool {
        let (len, coverage) = match walked.found.verdict {
            Verdict::Whole { len, coverage } => (len, Some(coverage)),
            Verdict::Unfinished { len } => (len, None),
            Verdict::Broken { .. } | Verdict::Unknown => return false,
        };
        let run = Span::new(walked.start, len);
        if coverage < Some(Coverage::Decoding) {
            // A raw picture holds its previews. Another file that seems to has run around them.
            let holds_others = coverage == Some(Coverage::Outline)
                && !matches!(walked.found.extension, "cr3" | "heic")
                && walked.file_type != FileType::Tiff
                && placer.space.starts_in(run).len() > 1;
            if holds_others || placer.is_awaited(run) {
                return false;
            }
        }
        let mark = match coverage {
            None => (Condition::Guessed, UNFINISHED),
            Some(_) if walked.found.hit_limit => (Condition::Guessed, TOO_LARGE),
            Some(Coverage::Outline) => {
                (Condition::Guessed, "it has no entry, and its type has no checks")
            }
            Some(_) => (Condition::Nameless, NO_ENTRY),
        };
        let is_checked = coverage >= Some(Coverage::Framing);
        let own = if is_checked { len } else { self.length_before_others(&placer.space, run) };
        self.keep(&mut placer.space, walked, vec![(Some(run.start), len)], (len, own), mark);
        true
    }

    /// How much of `run` lies before the first other file that starts on a cluster within it.
    fn length_before_others(&self, space: &Space, run: Span) -> u64 {
        let grid = self.grid_near(run.start);
        let mut others = space.starts_in(Span::between(run.start + 1, run.end())).iter();
        others.find(|&&other| grid.round_down(other) == other).map_or(run.len, |at| at - run.start)
    }

    /// Tries to piece together the others, and keeps the sound start of those that stay broken.
    pub fn carve_scattered(&mut self, placer: &mut Placer) {
        for walked in std::mem::take(&mut self.broken) {
            if !self.is_unclaimed(&placer.space, walked.start) || self.progress.is_cancelled() {
                continue;
            }
            match self.reassemble(placer, walked) {
                Ok(Reassembled { pieces, len, is_proved }) => {
                    let guess =
                        (Condition::Guessed, "it has no entry, and is pieced together by guessing");
                    let mark = if is_proved { (Condition::Nameless, NO_ENTRY) } else { guess };
                    self.keep(&mut placer.space, walked, pieces, (len, len), mark);
                }
                Err(miss) => self.keep_start(&mut placer.space, walked, miss),
            }
        }
    }

    fn reassemble(&self, placer: &mut Placer, walked: FileStart) -> Result<Reassembled, Miss> {
        let FileStart { start, file_type, found } = walked;
        // These have nothing that would tell a right path from a wrong one.
        if matches!(file_type, FileType::Riff | FileType::Tiff) {
            return Err(Miss::NotThere);
        }
        // The first path that is tried costs about as much as the straight one did.
        if found.hit_limit || !self.budget.spend(found.cost) {
            return Err(Miss::GaveUp);
        }
        let wanted = (file_type, start, None);
        placer.search.reassemble(self.device, &placer.space, self.grid_near(start), wanted)
    }

    fn keep_start(&mut self, space: &mut Space, walked: FileStart, miss: Miss) {
        let start = walked.start;
        let (good, at) = match walked.found.verdict {
            Verdict::Broken { good, at } => (good, at),
            Verdict::Whole { len, .. } | Verdict::Unfinished { len } => (1, len),
            Verdict::Unknown => return,
        };
        let doubtful = Span::between(start + good.max(1), start + at);
        let ends = [space.starts_in(doubtful).first().copied(), space.next_taken(start)];
        let len = ends.into_iter().flatten().fold(start + at, u64::min) - start;
        if good > 0 && len >= LEAST_FRAGMENT {
            let reason = match miss {
                Miss::NotThere => "it has no entry, and only its start was found",
                Miss::GaveUp => "only its start was found before the search reached its limit",
            };
            let own = self.length_before_others(space, Span::new(start, len));
            let mark = (Condition::Incomplete, reason);
            self.keep(space, walked, vec![(Some(start), len)], (len, own), mark);
        }
    }

    /// Text has no start or end of its own, so it comes last and is always a guess. A stretch counts
    /// if it starts a cluster, and is padded with zeros as a file's last sector is.
    pub fn carve_text(&mut self, space: &mut Space) {
        for &start in &self.traces.text_starts {
            if !self.is_unclaimed(space, start) || self.progress.is_cancelled() {
                continue;
            }
            let room = self.room_at(space, start);
            let rest = Gathered::new(self.device, [(Some(start), room)], room);
            let Some(len) = content::text_length(&rest) else { continue };
            let padding = Span::between(len, (len + 1).next_multiple_of(SECTOR));
            let grid = self.grid_near(start);
            if len > 0 && grid.round_down(start) == start && rest.is_zero(padding) {
                let pieces = vec![(Some(start), len)];
                let (condition, reason) =
                    (Condition::Guessed, "it has no entry, and may be only a part of a text");
                self.carved.push(Carved {
                    pieces,
                    len,
                    extension: "txt",
                    date: None,
                    condition,
                    reason,
                });
            }
            // Kept or not, it need not be read again for a start within it.
            space.take(Span::new(start, len));
        }
    }

    fn room_at(&self, space: &Space, start: u64) -> u64 {
        space.next_taken(start).unwrap_or(u64::MAX).min(self.device.len()).saturating_sub(start)
    }

    /// Other files may still be carved from what lies past the first `own` bytes.
    fn keep(
        &mut self,
        space: &mut Space,
        FileStart { found: Validation { extension, date, .. }, .. }: FileStart,
        pieces: Vec<Fragment>,
        (len, own): (u64, u64),
        (condition, reason): (Condition, &'static str),
    ) {
        space.claim(&pieces, own, true);
        self.carved.push(Carved { pieces, len, extension, date, condition, reason });
    }

    /// The clusters around `offset`: the largest that nearly all the files near it start on.
    fn grid_near(&self, offset: u64) -> Grid {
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
        Grid { origin, unit, end: self.device.len() - (self.device.len() - origin) % unit }
    }
}
