//! Walking the data of an MP4 or MOV that has no index.
//!
//! A picture states its length, and an AAC frame can be read to its end. PCM sound and the
//! camera's own data have no marks, so they are gaps, after which the next picture is searched for.
//! Two things can mislead that search:
//!
//! - Sound that looks like the header of a picture. A true picture has one of the few kinds of
//!   header that this camera writes, and its frame number counts on from the one before.
//! - An older video, in the free space after the recording. Its frame numbers do not count on,
//!   and the gap before its first picture is unlike the gaps so far.

use super::aac::Aac;
use super::old_data::{
    end_of_unknown_data, end_within, find_sector, is_file_start, looks_compressed,
};
use super::picture::Picture;
use super::slice::SliceSyntax;
use crate::device::Span;
use crate::recover::content::is_blank;
use crate::recover::content::reader::FileReader;
use crate::recover::destroyed::SECTOR;

/// More than a second of sound with eight channels of 24 bits.
const LONGEST_GAP: u64 = 2 << 20;
/// How many gaps show what is usual.
const ENOUGH_GAPS: u64 = 4;
/// How many pictures show the camera's kinds of header.
const ENOUGH_PICTURES: u64 = 16;
const MOST_KINDS: usize = 64;
/// How many AAC frames in a row cannot be chance.
const SURE_FRAMES: usize = 4;

#[derive(Debug, Clone, Copy)]
pub enum WalkStep {
    Picture(Picture),
    AacFrame(Span),
    /// Sound of another kind, or the camera's own data. A picture follows.
    Gap(Span),
    /// Damaged data, which was passed over.
    Damage(Span),
}

/// What is known of the camera, from a reference or from the recording so far.
#[derive(Clone, Default)]
pub struct Habits {
    /// `None` if it records only sound.
    pub syntax: Option<SliceSyntax>,
    pub aac: Option<Aac>,
    /// A reference says what the sound is, so it need not be guessed.
    pub is_sound_known: bool,
    /// See [`super::slice::Slice::kind`].
    pub kinds: Vec<u32>,
    pub longest_picture: u64,
}

/// What speaks for a picture that a search found.
#[derive(Clone, Copy)]
struct Signs {
    /// The next picture, or an AAC frame, starts exactly where it ends.
    is_followed: bool,
    is_known_kind: bool,
    has_usual_len: bool,
    is_compressed: bool,
    /// The gap before it is a whole number of the camera's blocks of sound.
    is_in_step: bool,
}

impl Signs {
    fn is_sure(self) -> bool {
        let is_usual = self.is_known_kind && self.has_usual_len;
        let is_likely = self.is_compressed || self.is_in_step;
        self.is_followed && (self.is_known_kind || is_likely) || is_usual && is_likely
    }

    fn count(self) -> usize {
        let Self { is_followed, is_known_kind, has_usual_len, is_compressed, is_in_step } = self;
        let all = [is_followed, is_known_kind, has_usual_len, is_compressed, is_in_step];
        all.iter().filter(|&&sign| sign).count()
    }
}

/// The gaps so far.
#[derive(Default)]
struct Gaps {
    count: u64,
    longest: u64,
    /// The greatest common divisor of their lengths.
    block: u64,
}

impl Gaps {
    fn add(&mut self, mut len: u64) {
        self.count += 1;
        self.longest = self.longest.max(len);
        while len > 0 {
            (self.block, len) = (len, self.block % len);
        }
    }

    fn has_blocks(&self) -> bool {
        /// A gap is seldom a multiple of this many bytes by chance.
        const LEAST_BLOCK: u64 = 256;
        self.count >= ENOUGH_GAPS && self.block >= LEAST_BLOCK
    }

    fn is_usual(&self, len: u64) -> bool {
        len <= 2 * self.longest && len.is_multiple_of(self.block)
    }
}

pub struct DataWalk {
    pub habits: Habits,
    /// The file is known to be one recording, so damage does not end the walk.
    is_one_recording: bool,
    start: u64,
    /// All before this offset was handed out.
    pub at: u64,
    last: Option<Picture>,
    /// Of the last AAC frame, without its first byte. Its end may be padding, which any data fits.
    last_frame_len: u64,
    /// The widths of the counter that fit all the pictures so far.
    widths: u32,
    gaps: Gaps,
    /// How many bytes the reader may have read, less a share for each byte that was walked.
    first_limit: u64,
    /// Where the first picture starts.
    pub first_picture: Option<u64>,
    pub pictures: u64,
    pub aac_frames: u64,
    /// The pictures that cannot be chance.
    sure_pictures: u64,
    /// The pictures that did not count on from the one before.
    pub jumps: u64,
}

impl DataWalk {
    pub fn new(reader: &FileReader, habits: Habits, start: u64, is_one_recording: bool) -> Self {
        Self {
            widths: habits.syntax.map_or(0, |syntax| syntax.possible_widths()),
            habits,
            is_one_recording,
            start,
            at: start,
            last: None,
            last_frame_len: 0,
            gaps: Gaps::default(),
            first_limit: reader.cost + 32 * LONGEST_GAP,
            first_picture: None,
            pictures: 0,
            aac_frames: 0,
            sure_pictures: 0,
            jumps: 0,
        }
    }

    /// Whether what was walked is really video or sound of this kind.
    pub fn is_credible(&self) -> bool {
        match self.habits.syntax {
            Some(_) => self.sure_pictures > 0 && 2 * self.sure_pictures >= self.pictures,
            None => self.aac_frames >= SURE_FRAMES as u64,
        }
    }

    /// What comes next. It is empty at the end of the recording.
    pub fn step(&mut self, reader: &mut FileReader) -> Vec<WalkStep> {
        if self.at >= reader.len() || !self.is_within_limit(reader, self.at) {
            return Vec::new();
        }
        let next = self.habits.syntax.and_then(|syntax| Picture::at(reader, syntax, self.at));
        if let Some(picture) = next
            && (self.counts_on(&picture) || self.last.is_some() && self.is_known_kind(&picture))
            && self.is_followed(reader, &picture)
        {
            return vec![self.take(picture, true)];
        }
        if self.pictures + self.aac_frames == 0 {
            self.guess_sound(reader, Span::between(self.at, reader.len()));
        }
        if let Some(frame) = self.aac_frame(reader, self.at) {
            self.aac_frames += 1;
            (self.at, self.last_frame_len) = (frame.end(), frame.len - 1);
            return vec![WalkStep::AacFrame(frame)];
        }
        if let Some((picture, signs)) = self.search(reader) {
            let mut steps = self.take_gap(reader, Span::between(self.at, picture.span.start));
            let is_at_start = self.pictures == 0 && picture.span.start < self.start + 64;
            steps.push(self.take(picture, signs.is_sure() || signs.is_followed || is_at_start));
            return steps;
        }
        // A carved recording ends with a little old data, which may have pictures of its own.
        let has_more =
            self.is_one_recording && reader.len() - self.at > self.longest_tail() + 2 * SECTOR;
        match has_more.then(|| self.search_past_damage(reader)).flatten() {
            Some(picture) => {
                let damage = WalkStep::Damage(Span::between(self.at, picture.span.start));
                vec![damage, self.take(picture, true)]
            }
            None => Vec::new(),
        }
    }

    /// Takes at most `count` steps, to see how far they lead.
    pub fn skip(&mut self, reader: &mut FileReader, count: usize) {
        for _ in 0..count {
            if self.step(reader).is_empty() {
                break;
            }
        }
    }

    /// How much may follow the last picture or frame, and still be the recording's own.
    pub fn longest_tail(&self) -> u64 {
        self.gaps.longest.max(self.habits.aac.map_or(0, Aac::longest_frame))
    }

    /// Where the recording's data ends, once the walk has. It keeps the piece that was cut.
    pub fn end(&self, reader: &mut FileReader) -> u64 {
        if reader.hit_limit {
            return end_of_unknown_data(reader, self.at);
        }

        // A header that was cut in two, and the short units before it, are no picture yet.
        let tail = self.longest_tail() + 64;
        end_within(reader, Span::between(self.last_sure_byte(), self.at + tail))
    }

    /// A picture with nothing after it may have been cut anywhere after its header.
    fn last_sure_byte(&self) -> u64 {
        let last = self.last.filter(|last| last.span.end() == self.at);
        last.map_or(self.at.saturating_sub(self.last_frame_len), |last| last.slice_data.start + 1)
    }

    /// Data that is full of false starts must not be read again and again.
    fn is_within_limit(&self, reader: &mut FileReader, reached: u64) -> bool {
        const MOST_READS_OF_A_BYTE: u64 = 64;
        let limit = self.first_limit + MOST_READS_OF_A_BYTE * (reached - self.start);
        reader.within_limit(reader.cost <= limit, reached).is_ok()
    }

    fn take(&mut self, picture: Picture, is_sure: bool) -> WalkStep {
        let is_same_syntax = self.habits.syntax == Some(picture.syntax);
        let widths = self.widths_after(self.last.as_ref(), &picture);
        self.jumps += u64::from(widths == 0);
        self.widths =
            if widths != 0 && is_same_syntax { widths } else { picture.syntax.possible_widths() };
        let habits = &mut self.habits;
        habits.syntax = Some(picture.syntax);
        habits.longest_picture = habits.longest_picture.max(picture.span.len);
        if !habits.kinds.contains(&picture.slice.kind) && habits.kinds.len() < MOST_KINDS {
            habits.kinds.push(picture.slice.kind);
        }
        self.first_picture.get_or_insert(picture.span.start);
        self.pictures += 1;
        self.sure_pictures += u64::from(is_sure);
        (self.last, self.at) = (Some(picture), picture.span.end());
        WalkStep::Picture(picture)
    }

    /// The AAC frames in `gap`, or else the gap itself.
    fn take_gap(&mut self, reader: &mut FileReader, gap: Span) -> Vec<WalkStep> {
        if gap.len == 0 {
            return Vec::new();
        }
        self.guess_sound(reader, gap);
        let frames = self.aac_frames_in(reader, gap);
        let other = gap.len - frames.iter().map(|frame| frame.len).sum::<u64>();
        // What lies before the first picture, such as a time code, is not repeated.
        if other > 0 && (self.last.is_some() || other > 64) {
            self.gaps.add(other);
        }
        if frames.is_empty() {
            return vec![WalkStep::Gap(gap)];
        }
        self.aac_frames += frames.len() as u64;
        frames.into_iter().map(WalkStep::AacFrame).collect()
    }

    fn widths_after(&self, previous: Option<&Picture>, next: &Picture) -> u32 {
        match previous {
            Some(previous) => {
                next.syntax.widths_counting_on(self.widths, &previous.slice, &next.slice)
            }
            None if next.slice.is_intra => self.widths,
            None => 0,
        }
    }

    fn counts_on(&self, picture: &Picture) -> bool {
        self.widths_after(self.last.as_ref(), picture) != 0
    }

    fn is_known_kind(&self, picture: &Picture) -> bool {
        self.habits.kinds.contains(&picture.slice.kind)
    }

    fn is_followed(&self, reader: &mut FileReader, picture: &Picture) -> bool {
        let end = picture.span.end();
        let next = Picture::at(reader, picture.syntax, end);
        next.is_some_and(|next| self.widths_after(Some(picture), &next) != 0)
            || self.aac_frame(reader, end).is_some()
    }

    fn signs(&self, reader: &mut FileReader, picture: &Picture) -> Signs {
        let (habits, gaps) = (&self.habits, &self.gaps);

        Signs {
            is_followed: self.is_followed(reader, picture),
            is_known_kind: self.is_known_kind(picture),
            has_usual_len: picture.span.len <= 4 * habits.longest_picture,
            is_compressed: looks_compressed(reader, picture.slice_data),
            is_in_step: gaps.has_blocks() && gaps.is_usual(picture.span.start - self.at),
        }
    }

    /// The next picture of this recording, after a gap or not.
    fn search(&mut self, reader: &mut FileReader) -> Option<(Picture, Signs)> {
        let (syntax, end) = (self.habits.syntax?, self.at + LONGEST_GAP);
        let (mut from, mut fallback, mut has_passed_video) = (self.at, None, false);
        while self.is_within_limit(reader, self.at)
            && let Some(picture) = Picture::find(reader, syntax, Span::between(from, end))
        {
            from = picture.span.start + 1;
            let (gap, signs) = (Span::between(self.at, from - 1), self.signs(reader, &picture));
            let is_usual = signs.is_known_kind && signs.has_usual_len;
            if !self.counts_on(&picture) {
                // The camera may have dropped a picture.
                if is_usual && (gap.len == 0 || signs.is_in_step) {
                    return Some((picture, signs));
                }
                // This is the middle of another video.
                if signs.is_followed && (is_usual || signs.is_compressed) {
                    break;
                }
                has_passed_video |= is_usual && signs.is_compressed;
                continue;
            }
            if self.is_old_data(reader, gap, has_passed_video) {
                break;
            }
            if signs.is_sure() {
                return Some((picture, signs));
            }
            let is_strange = !signs.is_known_kind && self.pictures >= ENOUGH_PICTURES;
            if is_strange && !signs.is_in_step && gap.len > 0 {
                let could_be_next = self.gaps.is_usual(gap.len) && signs.has_usual_len;
                fallback = fallback.or(could_be_next.then_some((picture, signs)));
            } else if !self.has_rival(reader, &picture, signs) {
                return Some((picture, signs));
            }
        }
        fallback
    }

    /// Whether a likelier picture fits in the place of this one, and comes before any that would
    /// count on from it.
    fn has_rival(&self, reader: &mut FileReader, picture: &Picture, signs: Signs) -> bool {
        let (mut from, end) = (picture.span.start + 1, self.at + LONGEST_GAP);
        // Its own later units look like a picture without the first ones.
        from = from.max(picture.slice_data.start);
        while self.is_within_limit(reader, self.at)
            && let Some(other) = Picture::find(reader, picture.syntax, Span::between(from, end))
        {
            from = other.span.start + 1;
            let is_after = other.span.start >= picture.span.end();
            if is_after && self.widths_after(Some(picture), &other) != 0 {
                return false;
            }
            // Past its end, a rival must be near: any older video has one that counts on.
            let is_near =
                other.span.start - self.at <= 2 * self.gaps.longest || self.last.is_none();
            if is_after && !is_near {
                return false;
            }
            if self.counts_on(&other) && self.signs(reader, &other).count() > signs.count() {
                return true;
            }
        }
        false
    }

    /// Whether `gap` is not this recording's, so that a picture after it is another's too.
    fn is_old_data(&mut self, reader: &mut FileReader, gap: Span, has_video: bool) -> bool {
        if gap.len == 0 || self.gaps.is_usual(gap.len) {
            return false;
        }
        // The last picture's length may lead past the start of the next file.
        let doubtful = Span::between(self.last_sure_byte(), gap.end());
        if has_video || find_sector(reader, doubtful, is_file_start).is_some() {
            return true;
        }
        let is_settled = self.gaps.count + self.aac_frames >= ENOUGH_GAPS
            || self.pictures >= 8 * ENOUGH_PICTURES;
        let is_far = gap.len > 16 * self.longest_tail().max(4 << 10);
        // Where all gaps were PCM, an old video's sound may come before the rest of its picture.
        let probed =
            if self.gaps.has_blocks() { gap } else { Span::new(gap.start, gap.len.min(SECTOR)) };
        // A blank sector is damage, which explains why the sound around it cannot be read.
        is_settled
            && self.last.is_some()
            && (is_far || probed.chunks(SECTOR).any(|part| looks_compressed(reader, part)))
            && (is_far || find_sector(reader, gap, is_blank).is_none())
            && !self.guess_sound(reader, gap)
    }

    fn search_past_damage(&self, reader: &mut FileReader) -> Option<Picture> {
        let (syntax, mut from) = (self.habits.syntax?, self.at);
        while self.is_within_limit(reader, from) {
            let picture = Picture::find(reader, syntax, Span::between(from, reader.len()))?;
            let signs = self.signs(reader, &picture);
            let can_start = self.last.is_some() || picture.slice.is_intra;
            if can_start && signs.is_known_kind && signs.is_sure() {
                return Some(picture);
            }
            from = picture.span.start + 1;
        }
        None
    }

    fn aac_frame(&self, reader: &mut FileReader, at: u64) -> Option<Span> {
        aac_frame(reader, self.habits.aac?, at)
    }

    /// Looks for the settings with which `gap` starts with AAC. Returns whether there are any.
    fn guess_sound(&mut self, reader: &mut FileReader, gap: Span) -> bool {
        let guess = Aac::usual()
            .filter(|_| !self.habits.is_sound_known)
            .find(|&aac| is_sure_run(&aac_run(reader, aac, gap, SURE_FRAMES), gap));
        self.habits.aac = guess.or(self.habits.aac);
        guess.is_some()
    }

    /// The AAC frames that lie among other data.
    fn aac_frames_in(&self, reader: &mut FileReader, gap: Span) -> Vec<Span> {
        let (mut frames, mut at) = (Vec::new(), gap.start);
        let Some(aac) = self.habits.aac else { return frames };
        while at < gap.end() {
            let rest = Span::between(at, gap.end());
            let could_start = reader
                .array(at)
                .is_ok_and(|head: [u8; 4]| aac.could_start(head[0]) && head != [0; 4]);
            let run = if could_start { aac_run(reader, aac, rest, usize::MAX) } else { Vec::new() };
            match run.last() {
                Some(last) if is_sure_run(&run, gap) => {
                    at = last.end();
                    frames.extend(run);
                }
                _ => at += 1,
            }
        }
        frames
    }
}

fn aac_frame(reader: &mut FileReader, aac: Aac, at: u64) -> Option<Span> {
    aac.frame_len(reader.up_to(at, aac.longest_frame())).map(|len| Span::new(at, len))
}

/// Up to `most` frames in a row, from the start of `room` on.
fn aac_run(reader: &mut FileReader, aac: Aac, room: Span, most: usize) -> Vec<Span> {
    let mut run: Vec<Span> = Vec::new();
    while run.len() < most
        && let Some(frame) = aac_frame(reader, aac, run.last().map_or(room.start, |it| it.end()))
        && frame.end() <= room.end()
    {
        run.push(frame);
    }
    run
}

fn is_sure_run(run: &[Span], gap: Span) -> bool {
    run.len() >= SURE_FRAMES || run.last().is_some_and(|last| last.end() == gap.end())
}
