//! Finding files by their content alone, in what nothing else claims.
//!
//! Each start that the scan saw is walked to the file's end. Starts are taken in order, so that one
//! within a file, such as a thumbnail's, is passed over.

use jiff::civil::DateTime;

use super::scan::Traces;
use super::verify::UNFINISHED;
use crate::device::{Device, Span};
use crate::model::Condition;
use crate::progress::Progress;
use crate::recover::content::{self, Gathered, Piece, Proof, Type, Validation, Verdict};
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{Grid, Placer, Space};
use crate::sys::parallel;

/// How many starts are walked side by side. Those that turn out to lie within another are wasted.
const BATCH: usize = 64;
/// Pictures and documents are smaller. The bound keeps a search for a missing end mark short.
const LONGEST_STILL: u64 = 1 << 30;
/// A broken file is worth having from about a dozen rows of a picture on.
const LEAST_FRAGMENT: u64 = 4 << 10;
const NO_ENTRY: &str = "it has no entry, but its content is whole";

pub struct Carved {
    pub pieces: Vec<Piece>,
    pub len: u64,
    pub extension: &'static str,
    pub date: Option<DateTime>,
    pub condition: Condition,
    pub reason: &'static str,
}

#[derive(Clone, Copy)]
struct Walked {
    start: u64,
    file_type: Type,
    found: Validation,
}

pub struct Carver<'a> {
    device: &'a dyn Device,
    traces: &'a Traces,
    progress: &'a Progress,
    /// In bytes to read. Starts that each lead far and fail must not cost their product.
    budget: u64,
    pub was_cut_short: bool,
    broken: Vec<Walked>,
    carved: Vec<Carved>,
}

impl<'a> Carver<'a> {
    pub fn new(device: &'a dyn Device, traces: &'a Traces, progress: &'a Progress) -> Self {
        let budget = 8 * traces.scanned + LONGEST_STILL;
        let (was_cut_short, broken, carved) = Default::default();
        Self { device, traces, progress, budget, was_cut_short, broken, carved }
    }

    pub fn finish(self) -> Vec<Carved> {
        self.carved
    }

    /// Whether no file has `start`, or any place where the medium repeats it.
    fn is_unclaimed(&self, space: &Space, start: u64) -> bool {
        let step = self.traces.period.unwrap_or(u64::MAX);
        let mut copies = (start..self.device.len()).step_by(step as usize);
        start < step && copies.all(|copy| !space.is_taken(Span::new(copy, 1)))
    }

    fn walk(&self, space: &Space, start: u64) -> Option<Walked> {
        let file_type = Type::of(&self.device.bytes(Span::new(start, content::HEAD as u64)))?;
        let room = self.room_at(space, start);
        let most = if matches!(file_type, Type::Iso | Type::Riff | Type::Zip) {
            room
        } else {
            LONGEST_STILL
        };
        let file = Gathered::new(self.device, [(Some(start), room)], most);
        Some(Walked { start, file_type, found: content::validate(file_type, &file) })
    }

    /// Carves the files that are one run, and remembers the others.
    pub fn carve_straight(&mut self, placer: &mut Placer) {
        // The starts before this offset lie in the sound part of a broken file.
        let mut passed = 0;
        for batch in self.traces.file_starts.chunks(BATCH) {
            self.was_cut_short |= self.budget == 0;
            if self.budget == 0 || self.progress.is_cancelled() {
                return;
            }
            let is_open = |&start: &u64| start >= passed && self.is_unclaimed(&placer.space, start);
            let open: Vec<u64> = batch.iter().copied().filter(is_open).collect();
            let space = &placer.space;
            for walked in
                parallel::map_each(&open, |&start| self.walk(space, start)).into_iter().flatten()
            {
                self.budget = self.budget.saturating_sub(walked.found.cost);
                self.progress.advance(walked.found.cost);
                if walked.start < passed || placer.space.is_taken(Span::new(walked.start, 1)) {
                    continue;
                }
                if !self.take_straight(placer, walked) {
                    // A frame's length, unlike a checksum, may reach over the start of another file.
                    if let Verdict::Broken { good, .. } = walked.found.verdict
                        && !matches!(walked.file_type, Type::Iso | Type::Riff)
                    {
                        passed = walked.start + good;
                    }
                    self.broken.push(walked);
                }
            }
        }
    }

    /// Returns whether the straight run is the file.
    fn take_straight(&mut self, placer: &mut Placer, walked: Walked) -> bool {
        let (len, proof) = match walked.found.verdict {
            Verdict::Whole { len, proof } => (len, Some(proof)),
            Verdict::Unfinished { len } => (len, None),
            Verdict::Broken { .. } | Verdict::Unknown => return false,
        };
        let run = Span::new(walked.start, len);
        if proof < Some(Proof::Decoding) {
            // A raw picture holds its previews. Another file that seems to has run around them.
            let holds_others = proof == Some(Proof::Outline)
                && !matches!(walked.found.extension, "cr3" | "heic")
                && walked.file_type != Type::Tiff
                && placer.space.starts_in(run).len() > 1;
            if holds_others || placer.is_awaited(run) {
                return false;
            }
        }
        let mark = match proof {
            None => (Condition::Guessed, UNFINISHED),
            Some(Proof::Outline) => {
                (Condition::Guessed, "it has no entry, and its type has no checks")
            }
            Some(_) => (Condition::Nameless, NO_ENTRY),
        };
        self.keep(&mut placer.space, walked, vec![(Some(run.start), len)], len, mark);
        true
    }

    /// Tries to piece together the others, and keeps the sound start of those that stay broken.
    pub fn carve_scattered(&mut self, placer: &mut Placer) {
        let Placer { space, search, .. } = placer;
        for walked @ Walked { start, file_type, found } in std::mem::take(&mut self.broken) {
            if !self.is_unclaimed(space, start) || self.progress.is_cancelled() {
                continue;
            }
            let wanted = (file_type, start, None);
            // These have nothing that would tell a right path from a wrong one.
            if !matches!(file_type, Type::Riff | Type::Tiff)
                && let Some(whole) =
                    search.reassemble(self.device, space, self.grid_near(start), wanted)
            {
                let guess =
                    (Condition::Guessed, "it has no entry, and is pieced together by guessing");
                let mark = if whole.is_proved { (Condition::Nameless, NO_ENTRY) } else { guess };
                self.keep(space, walked, whole.pieces, whole.len, mark);
                continue;
            }
            let (good, at) = match found.verdict {
                Verdict::Broken { good, at } => (good, at),
                Verdict::Whole { len, .. } | Verdict::Unfinished { len } => (1, len),
                Verdict::Unknown => continue,
            };
            let doubtful = Span::between(start + good.max(1), start + at);
            let ends = [space.starts_in(doubtful).first().copied(), space.next_taken(start)];
            let len = ends.into_iter().flatten().fold(start + at, u64::min) - start;
            if good > 0 && len >= LEAST_FRAGMENT {
                let mark = (Condition::Incomplete, "it has no entry, and only its start was found");
                self.keep(space, walked, vec![(Some(start), len)], len, mark);
            }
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
            let rest = Gathered::new(self.device, [(Some(start), room)], LONGEST_STILL);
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

    fn keep(
        &mut self,
        space: &mut Space,
        Walked { found: Validation { extension, date, .. }, .. }: Walked,
        pieces: Vec<Piece>,
        len: u64,
        (condition, reason): (Condition, &'static str),
    ) {
        space.claim(&pieces, len, true);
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
