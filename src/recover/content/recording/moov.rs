//! Writing the index of an MP4 or MOV.

use super::reference::TrackSettings;
use super::showing::ShowingOrder;
use crate::device::Span;

/// The ticks in a second of the movie as a whole.
const MOVIE_RATE: u64 = 1000;
const NO_ROTATION: [u32; 9] = [1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30];
/// The first word of a box whose times have 64 bits.
const WIDE: u32 = 1 << 24;

pub struct NewTrack<'a> {
    settings: &'a TrackSettings,
    ticks_per_sample: u32,
    /// Each is one sample, or a run of PCM blocks.
    spans: Vec<Span>,
    pcm_block: Option<u64>,
    /// Only video has one.
    showing: Option<ShowingOrder>,
}

fn add_words(out: &mut Vec<u8>, words: impl IntoIterator<Item = u32>) {
    out.extend(words.into_iter().flat_map(u32::to_be_bytes));
}

fn halves(value: u64) -> [u32; 2] {
    [(value >> 32) as u32, value as u32]
}

fn add_box(out: &mut Vec<u8>, name: &[u8; 4], fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([[0; 4], *name].as_flattened());
    fill(out);
    let len = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&len.to_be_bytes());
}

fn add_word_box(out: &mut Vec<u8>, name: &[u8; 4], words: &[&[u32]]) {
    add_box(out, name, |out| add_words(out, words.concat()));
}

/// A box with a count, and that many entries.
fn add_table<const N: usize>(
    out: &mut Vec<u8>,
    name: &[u8; 4],
    entries: impl Iterator<Item = [u32; N]> + Clone,
) {
    add_box(out, name, |out| {
        add_words(out, [0, entries.clone().count() as u32]);
        add_words(out, entries.flatten());
    });
}

/// All that comes before the data.
pub fn file_head(brands: &[u8], data_len: u64) -> Vec<u8> {
    let mut out = Vec::new();
    if !brands.is_empty() {
        add_box(&mut out, b"ftyp", |out| out.extend(brands));
    }
    // A length of 1 says that the real one follows, in 64 bits.
    add_words(&mut out, [1, u32::from_be_bytes(*b"mdat")]);
    add_words(&mut out, halves(16 + data_len));
    out
}

/// `moved` gives the offset in the copy for an offset in the recording.
pub fn movie_box(tracks: &[NewTrack], moved: impl Fn(u64) -> u64) -> Vec<u8> {
    let mut out = Vec::new();
    let duration = halves(tracks.iter().map(NewTrack::duration).max().unwrap_or(0));
    add_box(&mut out, b"moov", |out| {
        let (times, next_id) = ([WIDE, 0, 0, 0, 0, MOVIE_RATE as u32], tracks.len() as u32 + 1);
        let speed_and_volume = [1 << 16, 1 << 24, 0, 0];
        let fields = [&times[..], &duration, &speed_and_volume, &NO_ROTATION, &[0; 6], &[next_id]];
        add_word_box(out, b"mvhd", &fields);
        for (id, track) in (1..).zip(tracks) {
            add_box(out, b"trak", |out| track.write(out, id, &moved));
        }
    });
    out
}

impl<'a> NewTrack<'a> {
    pub fn video(settings: &'a TrackSettings, spans: Vec<Span>, showing: ShowingOrder) -> Self {
        Self { showing: Some(showing), ..Self::sound(settings, spans, None) }
    }

    pub fn sound(settings: &'a TrackSettings, spans: Vec<Span>, pcm_block: Option<u64>) -> Self {
        Self {
            settings,
            ticks_per_sample: settings.ticks_per_sample,
            spans,
            pcm_block,
            showing: None,
        }
    }

    /// Of samples.
    pub fn count(&self) -> u64 {
        self.samples_in(&self.spans).into()
    }

    fn samples_in(&self, spans: &[Span]) -> u32 {
        let blocks = |block| spans.iter().map(|span| span.len / block).sum::<u64>();
        self.pcm_block.map_or(spans.len() as u64, blocks).try_into().unwrap_or(u32::MAX)
    }

    pub fn end(&self) -> u64 {
        self.spans.last().map_or(0, |last| last.end())
    }

    fn ticks(&self) -> u64 {
        self.count() * u64::from(self.ticks_per_sample)
    }

    /// In the movie's ticks.
    fn duration(&self) -> u64 {
        self.ticks().saturating_mul(MOVIE_RATE).div_ceil(self.settings.ticks_per_second.into())
    }

    /// Phones slow their pictures down in the dark, and the reference may have another rate. The
    /// sound's rate is fixed, so it tells how long the pictures took.
    pub fn keep_pace_with(&mut self, sound: &NewTrack) {
        /// Cameras store sound up to this far ahead of its pictures, or behind them.
        const SLACK: u64 = 3 * MOVIE_RATE / 2;
        let (own, heard) = (self.duration(), sound.duration());
        if own.abs_diff(heard) > SLACK && own / 4 < heard && heard / 4 < own {
            let ticks = u128::from(self.ticks_per_sample) * u128::from(heard);
            let ticks = (ticks + u128::from(own / 2)) / u128::from(own);
            self.ticks_per_sample = ticks.clamp(1, u32::MAX.into()) as u32;
        }
    }

    fn write(&self, out: &mut Vec<u8>, id: u32, moved: impl Fn(u64) -> u64) {
        const IS_ENABLED: u32 = 3;
        const NO_LANGUAGE: u32 = 0x55C4 << 16;
        let (is_video, duration) = (self.showing.is_some(), halves(self.duration()));
        add_box(out, b"tkhd", |out| {
            let volume = if is_video { 0 } else { 1 << 24 };
            add_words(out, [WIDE | IS_ENABLED, 0, 0, 0, 0, id, 0]);
            add_words(out, duration.into_iter().chain([0, 0, 0, volume]));
            out.extend(&self.settings.geometry);
        });
        // No picture may be shown before it is stored. So all are delayed, and an edit takes
        // that time away again.
        let delays =
            self.showing.as_ref().map(|it| it.delays(self.spans.len())).unwrap_or_default();
        let lead = -delays.iter().copied().min().unwrap_or(0);
        let ticks =
            |delay: i32| (delay + lead).unsigned_abs().saturating_mul(self.ticks_per_sample);
        if lead > 0 {
            let edit = [&[WIDE, 1][..], &duration, &[0, ticks(0), 1 << 16]];
            add_box(out, b"edts", |out| add_word_box(out, b"elst", &edit));
        }
        add_box(out, b"mdia", |out| {
            let times = [WIDE, 0, 0, 0, 0, self.settings.ticks_per_second];
            add_word_box(out, b"mdhd", &[&times, &halves(self.ticks()), &[NO_LANGUAGE]]);
            let handler = u32::from_be_bytes(if is_video { *b"vide" } else { *b"soun" });
            add_word_box(out, b"hdlr", &[&[0, 0, handler, 0, 0, 0, 0]]);
            add_box(out, b"minf", |out| {
                if is_video {
                    add_word_box(out, b"vmhd", &[&[1, 0, 0]]);
                } else {
                    add_word_box(out, b"smhd", &[&[0, 0]]);
                }
                let in_this_file = [0, 1, 12, u32::from_be_bytes(*b"url "), 1];
                add_box(out, b"dinf", |out| add_word_box(out, b"dref", &[&in_this_file]));
                add_box(out, b"stbl", |out| {
                    add_box(out, b"stsd", |out| out.extend(&self.settings.description));
                    add_table(
                        out,
                        b"stts",
                        [[self.count() as u32, self.ticks_per_sample]].into_iter(),
                    );
                    if lead > 0 {
                        let runs = delays.chunk_by(i32::eq);
                        add_table(out, b"ctts", runs.map(|run| [run.len() as u32, ticks(run[0])]));
                    }
                    self.write_places(out, moved);
                });
            });
        });
    }

    fn write_places(&self, out: &mut Vec<u8>, moved: impl Fn(u64) -> u64) {
        let count = self.count() as u32;
        if let Some(showing) = &self.showing {
            let keys = showing.key_frames.iter().filter(|&&key| key <= count);
            add_table(out, b"stss", keys.map(|&key| [key]));
        }
        let chunks = self.spans.chunk_by(|one, next| one.end() == next.start);
        let mut previous = None;
        let runs =
            (1..).zip(chunks.clone()).map(|(number, chunk)| [number, self.samples_in(chunk), 1]);
        add_table(out, b"stsc", runs.filter(move |run| previous.replace(run[1]) != Some(run[1])));
        add_box(out, b"stsz", |out| match self.pcm_block {
            Some(block) => {
                let size = if self.settings.common_size == 1 { 1 } else { block as u32 };
                add_words(out, [0, size, count]);
            }
            None => {
                add_words(out, [0, 0, count]);
                add_words(out, self.spans.iter().map(|span| span.len as u32));
            }
        });
        let offsets = chunks.map(|chunk| moved(chunk[0].start));
        if moved(self.end()) <= u32::MAX.into() {
            add_table(out, b"stco", offsets.map(|offset| [offset as u32]));
        } else {
            add_table(out, b"co64", offsets.map(halves));
        }
    }
}
