//! The index of a movie: for each track, where its samples lie.

use super::{boxes, frames};
use crate::device::Span;
use crate::recover::content::Coverage;
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};

const MOST_TRACKS: usize = 32;
/// Nine hours at 60 frames a second, in 8 MiB.
const MOST_ENTRIES: u64 = 2 << 20;
/// The sample formats that are NAL units, each with the box that gives the width of their lengths
/// and the place of that field.
const VIDEO: [(&[u8; 4], &[u8; 4], u64); 4] =
    [(b"avc1", b"avcC", 4), (b"avc3", b"avcC", 4), (b"hvc1", b"hvcC", 21), (b"hev1", b"hvcC", 21)];
/// The fields of a visual sample entry, before its boxes.
const VISUAL_ENTRY: u64 = 78;

/// The body of a track's sample table.
pub struct Track(Span);

pub fn read(reader: &mut FileReader, movie: Span) -> Checked<Vec<Track>> {
    let mut tracks = Vec::new();
    let all = boxes::children(reader, movie, b"trak")?;
    reader.hit_limit |= all.len() > MOST_TRACKS;
    for track in all.into_iter().take(MOST_TRACKS) {
        tracks.extend(boxes::find(reader, track, &[b"mdia", b"minf", b"stbl"])?.map(Track));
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
        let mut done = 0;
        track.visit_samples(reader, |reader, sample| {
            end = end.max(Some(sample.end()));
            // Samples that go back over the same bytes must not make us read them again.
            if is_video && sample.start >= done {
                (done, coverage) = (sample.end(), Coverage::Framing);
                frames::check(reader, sample)?;
            }
            reader.reaches(sample.end())
        })?;
    }
    Ok(end.map(|end| (end, coverage)))
}

/// The `count` numbers of `width` bytes from `start` on, which must end within `table`.
fn numbers(
    reader: &mut FileReader,
    table: Span,
    start: u64,
    count: u64,
    width: u64,
) -> Checked<Vec<u64>> {
    let entries = Span::new(table.start + start, count * width);
    require(entries.end() <= table.end(), entries.start)?;
    reader.hit_limit |= count > MOST_ENTRIES;
    let wanted = entries.chunks(width).take(MOST_ENTRIES as usize);
    wanted.map(|entry| reader.big(entry.start, width)).collect()
}

impl Track {
    fn table(&self, reader: &mut FileReader, name: &[u8; 4]) -> Checked<Option<Span>> {
        boxes::find(reader, self.0, &[name])
    }

    fn is_video(&self, reader: &mut FileReader) -> Checked<bool> {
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

    fn chunk_offsets(&self, reader: &mut FileReader) -> Checked<Vec<u64>> {
        for (name, width) in [(b"stco", 4), (b"co64", 8)] {
            if let Some(table) = self.table(reader, name)? {
                let count = reader.big(table.start + 4, 4)?;
                return numbers(reader, table, 8, count, width);
            }
        }
        Ok(Vec::new())
    }

    /// Tracks whose samples all have one size are skipped. They are audio, and old QuickTime
    /// files give a wrong size for it.
    fn visit_samples(
        &self,
        reader: &mut FileReader,
        mut visit: impl FnMut(&mut FileReader, Span) -> Checked<()>,
    ) -> Checked<()> {
        let tables = (self.table(reader, b"stsz")?, self.table(reader, b"stsc")?);
        let (Some(sizes), Some(runs)) = tables else { return Ok(()) };
        if reader.big(sizes.start + 4, 4)? != 0 {
            return Ok(());
        }
        let count = reader.big(sizes.start + 8, 4)?;
        let mut sizes = numbers(reader, sizes, 12, count, 4)?.into_iter();
        let count = reader.big(runs.start + 4, 4)?;
        let table = numbers(reader, runs, 8, 3 * count, 4)?;
        // Each run is a first chunk, the samples in each chunk from there on, and their format.
        let mut rest = table.as_chunks::<3>().0.iter().peekable();
        let mut per_chunk = 0;
        for (chunk, mut at) in (1..).zip(self.chunk_offsets(reader)?) {
            while let Some(run) = rest.next_if(|run| run[0] <= chunk) {
                per_chunk = run[1];
            }
            for size in sizes.by_ref().take(per_chunk as usize) {
                visit(reader, Span::new(at, size))?;
                at = at.checked_add(size).ok_or(BadByte(runs.start))?;
            }
        }
        Ok(())
    }
}
