//! An MP4 or MOV with no index: where its data ends, which reference fits it, and its new index.

use std::cmp::Reverse;

use super::moov::{self, NewTrack};
use super::rebuilt::{MOST_SAMPLES, Rebuilt};
use super::reference::{Pcm, Reference, brands, top_boxes};
use super::showing::ShowingOrder;
use super::slice::{SliceSyntax, VideoCodec};
use super::walk::{DataWalk, Habits, WalkStep};
use crate::device::{Device, Span, all_zero};
use crate::progress::Progress;
use crate::recover::content::Gathered;
use crate::recover::content::iso::{boxes, tracks};
use crate::recover::content::reader::FileReader;
use crate::recover::destroyed::SECTOR;
use crate::text;

/// How much of a recording a reference is tried on.
const TRIAL_STEPS: usize = 200;
const TRIAL_BYTES: u64 = 32 << 20;

/// Walks the first part of the data at `start`, with no reference. `None` if it is not H.264,
/// H.265 or AAC.
fn walk_unaided(reader: &mut FileReader, start: u64) -> Option<DataWalk> {
    let mut walks = Vec::new();
    for codec in [Some(VideoCodec::H264), Some(VideoCodec::H265), None] {
        let habits = Habits { syntax: codec.map(SliceSyntax::unknown), ..Habits::default() };
        let mut walk = DataWalk::new(reader, habits, start, false);
        walk.skip(reader, TRIAL_STEPS);
        if walk.is_credible() && walk.first_picture == Some(start) {
            return Some(walk);
        }
        walks.push(walk);
    }
    // A search with the wrong codec may get as far as an older video.
    let credible = walks.into_iter().filter(DataWalk::is_credible);
    credible.min_by_key(|walk| walk.first_picture.unwrap_or(u64::MAX))
}

/// Where the last picture or sound that is recognised ends, and where all the data does.
pub fn end_of_movie(reader: &mut FileReader, start: u64) -> Option<(u64, u64)> {
    let mut walk = walk_unaided(reader, start)?;
    walk.skip(reader, usize::MAX);
    Some((walk.at, walk.end(reader)))
}

/// How well a reference fits a recording. The fields are in order of weight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReferenceFit {
    /// The recording has no parameter set of its own that differs.
    has_same_sequence: bool,
    counts_on: bool,
    has_same_sound: bool,
    has_same_kinds: bool,
    has_same_brands: bool,
    /// How often the size of the pictures doubles from one to the other. A dashcam's front and
    /// rear cameras may differ in nothing else that shows.
    size_distance: Reverse<u32>,
}

impl ReferenceFit {
    pub const BEST: Self = Self {
        has_same_sequence: true,
        counts_on: true,
        has_same_sound: true,
        has_same_kinds: true,
        has_same_brands: true,
        size_distance: Reverse(0),
    };
}

pub struct UnindexedMovie<'a> {
    file: &'a dyn Device,
    brands: Vec<u8>,
    /// Of its data.
    start: u64,
    /// What its first part shows with no reference.
    unaided: Option<DataWalk>,
}

/// The samples that a walk found.
#[derive(Default)]
struct FoundSamples {
    pictures: Vec<Span>,
    showing: ShowingOrder,
    sound: Vec<Span>,
    /// The gaps that should be PCM, but are not a whole number of its blocks.
    odd_gaps: usize,
    damaged_bytes: u64,
}

impl<'a> UnindexedMovie<'a> {
    /// `None` if `file` has no data box, or has an index.
    pub fn read(file: &'a dyn Device) -> Option<Self> {
        let reader = &mut FileReader::new(file);
        let top = top_boxes(reader);
        // This is the index of a HEIC photo.
        if top.iter().any(|found| &found.name == b"meta") {
            return None;
        }
        for movie in top.iter().filter(|found| &found.name == b"moov") {
            let has_tracks = tracks::read(reader, movie.body).is_ok_and(|all| !all.is_empty());
            if has_tracks && movie.body.end() <= file.len() {
                return None;
            }
        }
        let data = top.iter().find(|found| &found.name == b"mdat")?;
        let (brands, start) = (brands(reader, &top), data.body.start);
        Some(Self { file, brands, start, unaided: walk_unaided(reader, start) })
    }

    /// Whether its data is of a kind that a reference would help with.
    pub fn has_known_codec(&self) -> bool {
        self.unaided.is_some()
    }

    /// Whether it has AAC that the settings of `reference` cannot read.
    fn has_other_aac(&self, reference: &Reference) -> bool {
        let Some(unaided) = self.unaided.as_ref().filter(|it| it.aac_frames >= 4) else {
            return false;
        };
        let reader = &mut FileReader::new(self.file);
        let mut walk = DataWalk::new(reader, reference.habits.clone(), self.start, false);
        walk.skip(reader, TRIAL_STEPS);
        2 * walk.aac_frames < unaided.aac_frames
    }

    /// `None` if the recording cannot be read with the settings of `reference`.
    pub fn fit(&self, reference: &Reference) -> Option<ReferenceFit> {
        let head = Gathered::new(self.file, [(Some(0), self.file.len())], self.start + TRIAL_BYTES);
        let reader = &mut FileReader::new(&head);
        let mut walk = DataWalk::new(reader, reference.habits.clone(), self.start, true);
        let (mut found, mut strange, mut has_same_sequence) = (FoundSamples::default(), 0, true);
        for _ in 0..TRIAL_STEPS {
            let steps = walk.step(reader);
            if steps.is_empty() {
                break;
            }
            for step in steps {
                found.add(reader, reference, step);
                let WalkStep::Picture(picture) = step else { continue };
                strange += u64::from(!reference.habits.kinds.contains(&picture.slice.kind));
                if let Some(unit) = picture.sequence {
                    let unit = reader.up_to(unit.start, unit.len.min(1024));
                    let description = reference.video.iter().map(|video| &video.description);
                    let mut known = description.chain([&reference.sequence]);
                    has_same_sequence &= known.any(|it| memchr::memmem::find(it, unit).is_some());
                }
            }
        }
        let is_video_missed =
            reference.video.is_none() && self.unaided.as_ref().is_some_and(|it| it.pictures > 0);
        if !walk.is_credible() || 4 * walk.jumps > walk.pictures || is_video_missed {
            return None;
        }
        let bytes: u64 = found.pictures.iter().map(|picture| picture.len).sum();
        let sizes = [bytes / walk.pictures.max(1), reference.mean_picture_len].map(|it| it.max(1));
        Some(ReferenceFit {
            has_same_sequence,
            counts_on: walk.jumps == 0,
            has_same_sound: found.has_sound() == reference.sound.is_some()
                && !self.has_other_aac(reference),
            has_same_kinds: 8 * strange <= walk.pictures,
            has_same_brands: self.brands == reference.brands,
            size_distance: Reverse((sizes[0] / sizes[1]).max(sizes[1] / sizes[0]).ilog2()),
        })
    }

    /// `None` if no whole picture or sound is found, or the user stops it.
    pub fn rebuild(&self, reference: &Reference, progress: &Progress) -> Option<Rebuilt> {
        let reader = &mut FileReader::new(self.file);
        let mut walk = DataWalk::new(reader, reference.habits.clone(), self.start, true);
        let (mut found, mut last) = (FoundSamples::default(), None);
        while reader
            .within_limit(found.pictures.len() + found.sound.len() < MOST_SAMPLES, 0)
            .is_ok()
        {
            let (before, steps) = (walk.at, walk.step(reader));
            if progress.is_cancelled() {
                return None;
            }
            progress.advance(walk.at - before);
            last = steps.last().copied().or(last);
            if steps.is_empty() {
                break;
            }
            for step in steps {
                found.add(reader, reference, step);
            }
        }
        if let Some(WalkStep::Picture(picture)) = last {
            // The last picture was cut, unless the file is seen to end soon after it.
            let rest = Span::between(picture.span.end(), reader.len());
            let is_padding = rest.len < SECTOR && all_zero(reader.up_to(rest.start, rest.len));
            if picture.span.end() > reader.len() || rest.len > walk.longest_tail() && !is_padding {
                found.pictures.pop();
            } else if let Some(pcm) = reference.pcm {
                let start = rest.start + pcm.margins.0;
                found.add_pcm(pcm, Span::between(start, rest.end()));
            }
        }
        let mut copy = self.with_index(reference, found)?;
        copy.is_shortened = reader.hit_limit;
        Some(copy)
    }

    fn with_index(&self, reference: &Reference, mut found: FoundSamples) -> Option<Rebuilt> {
        let has_other_aac = self.has_other_aac(reference);
        if !found.has_sound() || has_other_aac {
            found.sound.clear();
        }
        let video =
            reference.video.as_ref().map(|it| NewTrack::video(it, found.pictures, found.showing));
        let block = reference.pcm.map(|pcm| pcm.block);
        let sound = reference.sound.as_ref().map(|it| NewTrack::sound(it, found.sound, block));
        let (mut video, sound) = (video, sound.filter(|track| track.count() > 0));
        if video.as_ref().or(sound.as_ref())?.count() == 0 {
            return None;
        }
        if let (Some(video), Some(sound), 0) = (&mut video, &sound, found.damaged_bytes) {
            video.keep_pace_with(sound);
        }
        let mut summary = match (&video, &sound) {
            (Some(video), Some(_)) => {
                format!("{} with sound", text::count(video.count(), "picture"))
            }
            (Some(video), None) => text::count(video.count(), "picture"),
            (None, _) => "its sound".into(),
        };
        if has_other_aac {
            summary += " (no sound, since the reference has other settings for that)";
        } else if reference.has_other_sound {
            summary += " (no sound, since that is neither AAC nor PCM)";
        } else if sound.is_none() {
            summary += " (no sound was found)";
        }
        if found.damaged_bytes > 0 {
            summary += &format!(", without {} of damaged data", text::size(found.damaged_bytes));
        }
        let tracks: Vec<NewTrack> = video.into_iter().chain(sound).collect();
        let body = Span::between(self.start, tracks.iter().map(NewTrack::end).max()?);
        let mut copy = Rebuilt::new(body, format!("it has a new index of {summary}"));
        copy.head = moov::file_head(&reference.brands, body.len);
        copy.tail = moov::movie_box(&tracks, |at| at - self.start + copy.head.len() as u64);
        Some(copy)
    }
}

impl FoundSamples {
    fn add(&mut self, reader: &mut FileReader, reference: &Reference, step: WalkStep) {
        match step {
            WalkStep::Picture(picture) => match self.pictures.last_mut() {
                Some(last) if last.end() == picture.span.start && self.showing.joins(&picture) => {
                    last.len += picture.span.len;
                }
                _ => {
                    self.pictures.push(picture.span);
                    self.showing.add(&picture);
                }
            },
            WalkStep::AacFrame(frame) => self.sound.push(frame),
            WalkStep::Gap(gap) => {
                let Some(pcm) = reference.pcm else { return };
                let (before, after) = pcm.margins;
                let inner = Span::between(gap.start + before, gap.end().saturating_sub(after));
                // A time code may come before the first picture.
                if inner.len > 64 || !self.pictures.is_empty() {
                    let parts =
                        if before + after > 0 { vec![inner] } else { outside_boxes(reader, gap) };
                    for part in parts {
                        self.odd_gaps += usize::from(!part.len.is_multiple_of(pcm.block));
                        self.add_pcm(pcm, part);
                    }
                }
            }
            WalkStep::Damage(span) => self.damaged_bytes += span.len,
        }
    }

    fn add_pcm(&mut self, pcm: Pcm, span: Span) {
        if span.len >= pcm.block {
            self.sound.push(Span::new(span.start, span.len / pcm.block * pcm.block));
        }
    }

    /// Other data that is played as PCM is a loud noise, which is worse than no sound.
    fn has_sound(&self) -> bool {
        4 * self.odd_gaps < self.sound.len()
    }
}

/// The parts of `gap` around the `free` boxes in which dashcams keep their position.
fn outside_boxes(reader: &mut FileReader, gap: Span) -> Vec<Span> {
    let (mut parts, mut start, mut from) = (Vec::new(), gap.start, gap.start + 4);
    while let Ok(name) = reader.find(Span::between(from, gap.end()), b"free") {
        from = name + 1;
        if let Ok(found) = boxes::MediaBox::at(reader, name - 4)
            && !found.is_open
            && found.body.end() <= gap.end()
        {
            parts.push(Span::between(start, name - 4));
            (start, from) = (found.body.end(), found.body.end() + 4);
        }
    }
    parts.push(Span::between(start, gap.end()));
    parts
}
