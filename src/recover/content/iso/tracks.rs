//! The index of a movie: for each track, where its samples lie.

use super::{boxes, frames};
use crate::device::Span;
use crate::recover::content::blank::reject_blank_sectors;
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};
use crate::recover::content::{Coverage, jpeg};

const MOST_TRACKS: usize = 32;
/// Nine hours at 60 frames a second.
const MOST_ENTRIES: u64 = 2 << 20;
/// The sample formats that are NAL units, each with the box that gives the width of their lengths
/// and the place of that field.
const VIDEO: [(&[u8; 4], &[u8; 4], u64); 4] =
    [(b"avc1", b"avcC", 4), (b"avc3", b"avcC", 4), (b"hvc1", b"hvcC", 21), (b"hev1", b"hvcC", 21)];
/// The fields of a visual sample entry, before its boxes.
const VISUAL_ENTRY: u64 = 78;

pub struct Track {
    /// The body of its `trak` box.
    pub body: Span,
    /// The body of its `stbl` box.
    pub tables: Span,
}

/// A frame of video or sound. Where all have one size, as in PCM, it is a whole chunk of them.
#[derive(Clone, Copy)]
pub struct MediaSample {
    pub span: Span,
    /// How many samples it stands for.
    pub count: u64,

    /// Old QuickTime files say that each sample of sound has 1 byte, so `span.len` is wrong.
    pub has_true_size: bool,
}

pub fn read(reader: &mut FileReader, movie: Span) -> Checked<Vec<Track>> {
    let mut tracks = Vec::new();
    let all = boxes::children(reader, movie, b"trak")?;
    reader.hit_limit |= all.len() > MOST_TRACKS;
    for body in all.into_iter().take(MOST_TRACKS) {
        let tables = boxes::find(reader, body, &[b"mdia", b"minf", b"stbl"])?;
        tracks.extend(tables.map(|tables| Track { body, tables }));
    }
    Ok(tracks)
}

/// Checks every frame of video. Returns where the last sample ends, if any is listed.
pub fn check_samples(
    reader: &mut FileReader,
    tracks: &[Track],
) -> Checked<Option<(u64, Coverage)>> {
    let (mut end, mut coverage) = (None, Coverage::Outline);
    for track in tracks {
        let is_video = track.is_video(reader)?;
        let format = track.format_name(reader)?;
        let is_prores =
            matches!(&format, b"apco" | b"apcs" | b"apcn" | b"apch" | b"ap4h" | b"ap4x");
        let is_jpeg = matches!(&format, b"jpeg" | b"mjpa");
        let mut done = 0;
        track.visit_samples(
            reader,
            |reader, MediaSample { span: sample, has_true_size, .. }| {
                if !has_true_size {
                    return Ok(());
                }
                end = end.max(Some(sample.end()));
                // Samples that go back over the same bytes must not make us read them again.
                if (is_video || is_prores || is_jpeg) && sample.start >= done && sample.len > 0 {
                    (done, coverage, reader.has_frames) = (sample.end(), Coverage::Framing, true);
                    if is_video {
                        frames::check(reader, sample)?;
                    } else if is_jpeg {
                        jpeg::check_embedded(reader, sample);
                    } else if reader.has(sample.start + 4, b"icpf") {
                        reader.vouch_at(sample.start + 4);
                    } else {
                        reader.has_broken_picture = true;
                    }
                }
                reader.reaches(sample.end())
            },
        )?;
        // These tables led to each frame, so they are right.
        if is_video {
            for name in [b"stsz", b"stco", b"co64"] {
                let table = track.table(reader, name)?.unwrap_or_default();
                // Zeros would give frames of no length, which pass.
                if reader.stream(table, reject_blank_sectors).is_ok() {
                    reader.vouch(table);
                }
            }
        }
    }
    Ok(end.map(|end| (end, coverage)))
}

/// The numbers of a table, read a few at a time: a long video has millions.
struct Numbers {
    unread: Span,
    width: u64,
    buffered: std::vec::IntoIter<u64>,
}

impl Numbers {
    /// `count` entries of `fields` numbers each follow the count, which is at `count_at` of `table`.
    fn new(
        reader: &mut FileReader,
        table: Span,
        count_at: u64,
        (fields, width): (u64, u64),
    ) -> Checked<Self> {
        let (count, start) = (reader.big(table.start + count_at, 4)?, table.start + count_at + 4);
        require(start + count * fields * width <= table.end(), start)?;
        reader.hit_limit |= count > MOST_ENTRIES;
        let unread = Span::new(start, count.min(MOST_ENTRIES) * fields * width);
        Ok(Self { unread, width, buffered: Vec::new().into_iter() })
    }

    fn next(&mut self, reader: &mut FileReader) -> Checked<Option<u64>> {
        const STEP: u64 = 64 << 10;
        if self.buffered.len() == 0 && self.unread.len > 0 {
            let part = Span::new(self.unread.start, self.unread.len.min(STEP));
            let numbers = part.chunks(self.width).map(|one| reader.big(one.start, one.len));
            self.buffered = numbers.collect::<Checked<Vec<u64>>>()?.into_iter();
            self.unread = Span::between(part.end(), self.unread.end());
        }
        Ok(self.buffered.next())
    }

    /// An entry of `stsc`: a first chunk, and the number of samples in each chunk from there on.
    fn next_chunk_run(&mut self, reader: &mut FileReader) -> Checked<Option<(u64, u64)>> {
        let run = self.next(reader)?.zip(self.next(reader)?);
        let _format = self.next(reader)?;
        Ok(run)
    }
}

impl Track {
    pub fn table(&self, reader: &mut FileReader, name: &[u8; 4]) -> Checked<Option<Span>> {
        boxes::find(reader, self.tables, &[name])
    }

    /// The four letters that name its codec.
    fn format_name(&self, reader: &mut FileReader) -> Checked<[u8; 4]> {
        self.table(reader, b"stsd")?.map_or(Ok([0; 4]), |formats| reader.array(formats.start + 12))
    }

    pub fn is_video(&self, reader: &mut FileReader) -> Checked<bool> {
        let Some(formats) = self.table(reader, b"stsd")? else { return Ok(false) };
        let entry = boxes::MediaBox::at(reader, formats.start + 8)?;
        let Some((_, settings, field)) = VIDEO.iter().find(|(name, ..)| **name == entry.name)
        else {
            return Ok(false);
        };
        let inner = Span::between(entry.body.start + VISUAL_ENTRY, entry.body.end());
        let Ok(Some(settings)) = boxes::find(reader, inner, &[settings]) else { return Ok(false) };
        Ok(reader.byte(settings.start + field)? & 3 == 3)
    }

    fn chunk_offsets(&self, reader: &mut FileReader) -> Checked<Option<Numbers>> {
        for (name, width) in [(b"stco", 4), (b"co64", 8)] {
            if let Some(table) = self.table(reader, name)? {
                return Numbers::new(reader, table, 4, (1, width)).map(Some);
            }
        }
        Ok(None)
    }

    /// Visits the samples in the order in which they are decoded.
    pub fn visit_samples(
        &self,
        reader: &mut FileReader,
        mut visit: impl FnMut(&mut FileReader, MediaSample) -> Checked<()>,
    ) -> Checked<()> {
        let tables = (self.table(reader, b"stsz")?, self.table(reader, b"stsc")?);
        let (Some(sizes), Some(runs)) = tables else { return Ok(()) };
        let Some(mut chunks) = self.chunk_offsets(reader)? else { return Ok(()) };
        let (common_size, mut left) =
            (reader.big(sizes.start + 4, 4)?, reader.big(sizes.start + 8, 4)?);
        let mut sizes = Numbers::new(reader, sizes, 8, ((common_size == 0).into(), 4))?;
        let bad_table = BadByte(runs.start);
        let mut runs = Numbers::new(reader, runs, 4, (3, 4))?;
        let is_one_by_one = common_size == 0 || self.is_video(reader)?;
        let (mut next_run, mut per_chunk, mut chunk) = (runs.next_chunk_run(reader)?, 0, 0);
        reader.hit_limit |= is_one_by_one && left > MOST_ENTRIES;
        if is_one_by_one {
            left = left.min(MOST_ENTRIES);
        }
        while let Some(mut at) = chunks.next(reader)? {
            chunk += 1;
            while let Some((_, samples)) = next_run.filter(|&(first, _)| first <= chunk) {
                (per_chunk, next_run) = (samples, runs.next_chunk_run(reader)?);
            }
            let samples = per_chunk.min(left);
            left -= samples;
            let count = if is_one_by_one { 1 } else { samples.max(1) };
            for _ in 0..samples / count {
                let size = sizes.next(reader)?.unwrap_or(common_size);
                let span = Span::new(at, size * count);
                at = at
                    .checked_add(span.len)
                    .filter(|&end| end < boxes::LONGEST)
                    .ok_or(bad_table)?;
                let has_true_size = common_size != 1;
                visit(reader, MediaSample { span, count, has_true_size })?;
            }
        }
        Ok(())
    }
}
