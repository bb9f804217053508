//! What a healthy MP4 or MOV shows about the camera that made it.

use foldhash::HashMap;

use super::aac::Aac;
use super::picture::Picture;
use super::slice::{SliceSyntax, VideoCodec};
use super::walk::Habits;
use crate::device::{Device, Span};
use crate::recover::content::iso::boxes::{self, MediaBox};
use crate::recover::content::iso::tracks::{self, MediaSample, Track};
use crate::recover::content::reader::{FileReader, require};

/// How many samples of a track are looked at.
const SAMPLES: usize = 128;
const LONGEST_DESCRIPTION: u64 = 64 << 10;
const NO_INDEX: &str = "it is not a complete MP4 or MOV file";
const NO_TRACK: &str = "it has no H.264 or H.265 video, and no AAC sound";

/// What a new index copies from one of the reference's tracks.
pub struct TrackSettings {
    /// The body of the `stsd` box, which has the codec's settings.
    pub description: Vec<u8>,
    /// The end of the track's header: its rotation, width and height.
    pub geometry: Vec<u8>,
    pub ticks_per_second: u32,
    pub ticks_per_sample: u32,
    /// What the index gives as the size of every sample, or 0.
    pub common_size: u32,
}

/// Where the sound lies in a gap between pictures.
#[derive(Clone, Copy)]
pub struct Pcm {
    /// The bytes of one sample for each channel.
    pub block: u64,
    /// How many bytes of the camera's own data come before and after the sound.
    pub margins: (u64, u64),
}

#[derive(Default)]
pub struct Reference {
    /// The body of its `ftyp` box.
    pub(super) brands: Vec<u8>,
    pub(super) habits: Habits,
    pub(super) video: Option<TrackSettings>,
    pub(super) sound: Option<TrackSettings>,
    pub(super) pcm: Option<Pcm>,
    /// It has sound, in a codec that is not known here.
    pub(super) has_other_sound: bool,
    /// The sequence parameter set in its first picture, where some cameras keep it.
    pub(super) sequence: Vec<u8>,
    pub(super) mean_picture_len: u64,
}

/// The boxes at the top of a file, as far as they can be followed.
pub fn top_boxes(reader: &mut FileReader) -> Vec<MediaBox> {
    const MOST: usize = 256;
    let (mut found, mut at) = (Vec::new(), 0);
    while let Ok(next) = MediaBox::at(reader, at)
        && found.len() < MOST
    {
        let is_last = next.is_open;
        at = next.body.end();
        found.push(next);
        if is_last {
            break;
        }
    }
    found
}

pub fn brands(reader: &mut FileReader, top: &[MediaBox]) -> Vec<u8> {
    let found = top.first().filter(|first| &first.name == b"ftyp");
    found.map(|it| reader.up_to(it.body.start, it.body.len.min(256)).to_vec()).unwrap_or_default()
}

impl Reference {
    /// The error says why the file cannot be used.
    pub fn read(file: &dyn Device) -> Result<Self, &'static str> {
        let reader = &mut FileReader::new(file);
        let top = top_boxes(reader);
        let movie = top.iter().find(|found| &found.name == b"moov").ok_or(NO_INDEX)?;
        let tracks = tracks::read(reader, movie.body).map_err(|_| NO_INDEX)?;
        let mut reference = Self { brands: brands(reader, &top), ..Self::default() };
        reference.habits.is_sound_known = true;
        let videos: Vec<_> = tracks.iter().filter(|it| has_handler(reader, it, b"vide")).collect();
        let pictures = videos.iter().find_map(|track| reference.read_video(reader, track));
        if let Some(track) = tracks.iter().find(|track| has_handler(reader, track, b"soun")) {
            let pictures = pictures.as_deref().unwrap_or_default();
            reference.has_other_sound = reference.read_sound(reader, track, pictures).is_none();
        }
        let is_usable = pictures.is_some() || videos.is_empty() && reference.habits.aac.is_some();
        if is_usable { Ok(reference) } else { Err(NO_TRACK) }
    }

    /// Returns the first pictures.
    fn read_video(&mut self, reader: &mut FileReader, track: &Track) -> Option<Vec<MediaSample>> {
        track.is_video(reader).ok().filter(|&is_video| is_video)?;
        let settings = TrackSettings::read(reader, track)?;
        let mut syntax = syntax_of(&settings.description)?;
        let samples = first_samples(reader, track);
        let mut kinds = Vec::new();
        for sample in &samples {
            let Some(picture) = Picture::at(reader, syntax, sample.span.start) else { continue };
            if let Some(unit) = picture.sequence.filter(|_| self.sequence.is_empty()) {
                self.sequence = reader.up_to(unit.start, unit.len.min(1024)).to_vec();
            }
            syntax = picture.syntax;
            kinds.push(picture.slice.kind);
        }
        kinds.sort_unstable();
        kinds.dedup();
        let lengths = samples.iter().map(|sample| sample.span.len);
        self.habits.longest_picture = lengths.clone().max()?;
        self.mean_picture_len = lengths.sum::<u64>() / samples.len() as u64;
        (self.habits.syntax, self.habits.kinds) = (Some(syntax), kinds);
        self.video = Some(settings);
        Some(samples)
    }

    fn read_sound(
        &mut self,
        reader: &mut FileReader,
        track: &Track,
        pictures: &[MediaSample],
    ) -> Option<()> {
        let settings = TrackSettings::read(reader, track)?;
        if settings.description.get(12..16)? == b"mp4a" {
            self.habits.aac = Some(Aac::of_config(aac_config(&settings.description)?)?);
        } else {
            let block = pcm_block(&settings).filter(|&block| block > 0)?;
            let to_span = |chunk: MediaSample| Span::new(chunk.span.start, chunk.count * block);
            let chunks = first_samples(reader, track).into_iter().map(to_span).collect();
            self.pcm = Some(Pcm { block, margins: margins(&Span::merged(chunks), pictures) });
        }
        self.sound = Some(settings);
        Some(())
    }
}

impl TrackSettings {
    fn read(reader: &mut FileReader, track: &Track) -> Option<Self> {
        const GEOMETRY: u64 = 44;
        let description = track.table(reader, b"stsd").ok()??;
        let header = boxes::find(reader, track.body, &[b"tkhd"]).ok()??;
        let media = boxes::find(reader, track.body, &[b"mdia", b"mdhd"]).ok()??;
        let rate_at = if reader.byte(media.start).ok()? == 1 { 20 } else { 12 };
        let sizes = track.table(reader, b"stsz").ok()??;
        require(description.len <= LONGEST_DESCRIPTION && header.len >= GEOMETRY, 0).ok()?;
        Some(Self {
            description: reader.bytes(description.start, description.len).ok()?.to_vec(),
            geometry: reader.bytes(header.end() - GEOMETRY, GEOMETRY).ok()?.to_vec(),
            ticks_per_second: reader.big(media.start + rate_at, 4).ok().filter(|&it| it > 0)?
                as u32,
            ticks_per_sample: usual_duration(reader, track)?,
            common_size: reader.big(sizes.start + 4, 4).ok()? as u32,
        })
    }
}

fn has_handler(reader: &mut FileReader, track: &Track, kind: &[u8; 4]) -> bool {
    let handler = boxes::find(reader, track.body, &[b"mdia", b"hdlr"]).ok().flatten();
    handler.is_some_and(|handler| reader.has(handler.start + 8, kind))
}

fn first_samples(reader: &mut FileReader, track: &Track) -> Vec<MediaSample> {
    let mut samples = Vec::new();
    // The error only ends the visit.
    let _ = track.visit_samples(reader, |_, sample| {
        samples.push(sample);
        require(samples.len() < SAMPLES, 0)
    });
    samples
}

/// The median. Phones give each picture a duration of its own, and the first is often longer.
fn usual_duration(reader: &mut FileReader, track: &Track) -> Option<u32> {
    let table = track.table(reader, b"stts").ok()??;
    let mut runs = Vec::new();
    for entry in Span::between(table.start + 8, table.end()).chunks(8).take(4096) {
        runs.push((reader.big(entry.start + 4, 4).ok()?, reader.big(entry.start, 4).ok()?));
    }
    runs.sort_unstable();
    let (total, mut passed) = (runs.iter().map(|(_, count)| count).sum::<u64>(), 0);
    let median = runs.into_iter().find(|&(ticks, count)| {
        passed += count;
        2 * passed >= total && ticks > 0
    });
    median.map(|(ticks, _)| ticks as u32)
}

/// What follows the first `name` in a description.
fn after<'a>(description: &'a [u8], name: &[u8; 4]) -> Option<&'a [u8]> {
    memchr::memmem::find(description, name).map(|at| &description[at + 4..])
}

/// Reads the parameter sets in an `avcC` or `hvcC` box.
fn syntax_of(description: &[u8]) -> Option<SliceSyntax> {
    fn learn_units<'a>(
        syntax: &mut SliceSyntax,
        count: u16,
        mut rest: &'a [u8],
    ) -> Option<&'a [u8]> {
        for _ in 0..count {
            let (len, units) = rest.split_first_chunk()?;
            let (unit, others) = units.split_at_checked(u16::from_be_bytes(*len).into())?;
            syntax.learn(unit);
            rest = others;
        }
        Some(rest)
    }
    if description.get(12..15)? == b"avc" {
        let (mut syntax, config) =
            (SliceSyntax::unknown(VideoCodec::H264), after(description, b"avcC")?);
        learn_units(&mut syntax, (config.get(5)? & 0x1F).into(), &config[6..])?;
        return Some(syntax);
    }
    let mut syntax = SliceSyntax::unknown(VideoCodec::H265);
    let (&lists, mut rest) = after(description, b"hvcC")?.get(22..)?.split_first()?;
    for _ in 0..lists {
        let (&[_, high, low], units) = rest.split_first_chunk()?;
        rest = learn_units(&mut syntax, u16::from_be_bytes([high, low]), units)?;
    }
    Some(syntax)
}

/// The AudioSpecificConfig, which is in the third of the nested descriptors of an `esds` box.
fn aac_config(description: &[u8]) -> Option<&[u8]> {
    let mut rest = after(description, b"esds")?.get(4..)?;
    for (tag, fields) in [(3, 3), (4, 13), (5, 0)] {
        rest = rest.strip_prefix(&[tag])?;
        let len_bytes = rest.iter().position(|&byte| byte < 0x80)? + 1;
        rest = rest.get(len_bytes + fields..)?;
    }
    Some(rest)
}

fn pcm_block(settings: &TrackSettings) -> Option<u64> {
    let (name, entry) = settings.description.get(12..)?.split_first_chunk::<4>()?;
    let field = |at: usize, width: usize| {
        Some(entry.get(at..at + width)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    let width = match name {
        b"ulaw" | b"alaw" => 1,
        b"in24" => 3,
        b"in32" | b"fl32" => 4,
        b"fl64" => 8,
        b"sowt" | b"twos" | b"raw " | b"NONE" | b"lpcm" | b"ipcm" | b"fpcm" => field(18, 2)? / 8,
        _ => return None,
    };
    match field(8, 2)? {
        _ if settings.common_size > 1 => Some(settings.common_size.into()),
        2 => field(56, 4),
        _ => Some(width * field(16, 2)?),
    }
}

/// The most usual number of bytes between a picture and the sound after it, and from there to the
/// next picture.
fn margins(sound: &[Span], pictures: &[MediaSample]) -> (u64, u64) {
    let mut counts: HashMap<(u64, u64), usize> = HashMap::default();
    for pair in pictures.windows(2) {
        let gap = Span::between(pair[0].span.end(), pair[1].span.start);
        for chunk in sound.iter().filter(|&&chunk| gap.intersection(chunk) == Some(chunk)) {
            *counts.entry((chunk.start - gap.start, gap.end() - chunk.end())).or_default() += 1;
        }
    }
    let usual =
        counts.into_iter().max_by_key(|&(margins, count)| (count, std::cmp::Reverse(margins)));
    usual.map_or((0, 0), |(margins, _)| margins)
}
