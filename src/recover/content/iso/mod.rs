//! ISO media (MP4, MOV, HEIC, CR3): a row of boxes, one with the data and one with its index.

pub(super) mod boxes;
pub(super) mod codec;
mod frames;
pub(super) mod index;
mod items;
pub(super) mod tracks;

use boxes::MediaBox;

use super::date::date_since_1970;
use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, MIN_PADDING, Verdict, recording};
use crate::device::{Span, all_zero};
use crate::recover::destroyed::SECTOR;

/// The usual boxes at the top. Any other is a maker's own, or past the file's end.
const TOP_LEVEL: [&[u8; 4]; 19] = [
    b"moov", b"mdat", b"meta", b"free", b"skip", b"wide", b"uuid", b"udta", b"moof", b"mfra",
    b"sidx", b"styp", b"pdin", b"pnot", b"meco", b"emsg", b"prft", b"mpvd", b"sefd",
];

const BRANDS: [(&[u8], &str); 8] = [
    (b"qt", "mov"),
    (b"hei", "heic"),
    (b"mif1", "heic"),
    (b"avi", "avif"),
    (b"crx", "cr3"),
    (b"M4A", "m4a"),
    (b"M4V", "m4v"),
    (b"3g", "3gp"),
];

/// Seconds from 1904, where these files count from, to 1970.
const EPOCH: u64 = 2_082_844_800;

/// The boxes at the top of a file.
#[derive(Default)]
struct TopLevel {
    end: u64,
    movie: Option<Span>,
    /// The index of a still picture.
    items: Option<Span>,
    /// The video of a motion photo.
    video: Option<Span>,
    /// It is written in fragments, and nothing says that the last one found is the last.
    may_go_on: bool,
    has_index: bool,
    data: Option<Span>,
    /// Some box was found where the length of a data box said that it would be.
    has_box_after_data: bool,
    /// Where the data starts, if its box has no length.
    open_data: Option<u64>,
}

impl TopLevel {
    /// Makers add boxes of their own, with any printable name. But once the file has its data and
    /// its index, old data may follow, and that looks like a long box now and then.
    fn accepts_private(&self, next: &MediaBox, file_len: u64) -> bool {
        let is_complete = self.has_index && self.data.is_some();
        let is_named = next.name.iter().all(|byte| matches!(byte, b' '..=b'~' | 0xA9));
        // Four letters of text, read as a length, give at least 512 MiB.
        let longest = if is_complete { 1 << 24 } else { 1 << 29 };
        let fits = next.body.len < longest && next.body.end() < file_len;
        let starts_file = matches!(&next.name, b"ftyp" | b"jP  ");
        is_named && !starts_file && (fits || next.body.end() == file_len)
    }

    fn read(reader: &mut FileReader) -> Checked<Self> {
        let mut outline = Self { end: MediaBox::at(reader, 0)?.body.end(), ..Self::default() };
        while let Ok(next) = MediaBox::at(reader, outline.end)
            && (TOP_LEVEL.contains(&&next.name) || outline.accepts_private(&next, reader.len()))
            && (!outline.end.is_multiple_of(SECTOR)
                || &next.name != b"pnot"
                || outline.data.is_none())
        {
            reader.vouch_at(outline.end + 4);
            outline.has_box_after_data |= outline.data.is_some();
            outline.has_index |= matches!(&next.name, b"moov" | b"meta");
            match &next.name {
                b"mdat" if next.is_open => {
                    outline.open_data = Some(next.body.start);
                    break;
                }
                _ if next.is_open => break,
                b"mdat" => outline.data = outline.data.or(Some(next.body)),
                b"moov" => outline.movie = Some(next.body),
                b"meta" => outline.items = Some(next.body),
                b"mpvd" => outline.video = Some(next.body),
                // It plays up to here, whatever became of the rest.
                b"moof" => (outline.may_go_on, reader.good) = (true, outline.end),
                b"mfra" => outline.may_go_on = false,
                _ => {}
            }
            outline.end = next.body.end();
        }
        Ok(outline)
    }
}

/// Checks a video that starts at `start` of another file, and returns where it ends.
pub fn embedded(reader: &mut FileReader, start: u64) -> Checked<u64> {
    match reader.nested(Span::between(start, reader.len()), validate)? {
        Verdict::Whole { len, .. } => Ok(start + len),
        _ => {
            reader.suspect(start);
            Ok(start)
        }
    }
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    if reader.has(4, b"pnot") {
        reader.extension = "mov";
    } else if let Some((_, extension)) = BRANDS.iter().find(|(brand, _)| reader.has(8, brand)) {
        reader.extension = extension;
    }
    let outline = TopLevel::read(reader)?;
    let tracks = match outline.movie {
        Some(movie) => {
            reader.date = creation_date(reader, movie);
            tracks::read(reader, movie)?
        }
        None => Vec::new(),
    };
    let samples = tracks::check_samples(reader, &tracks)?;
    if let Some(start) = outline.open_data {
        return Ok(match samples {
            Some((len, coverage)) => Verdict::Whole { len, coverage },
            None if outline.has_index => Verdict::Unknown,
            None => unfinished(reader, start),
        });
    }
    let data = outline.data.ok_or(BadByte(outline.end + 8))?;
    // Before the first frame is written, some recorders give the data box a length of 0.
    if data.len == 0 && !outline.has_index {
        return Ok(unfinished(reader, data.start));
    }
    let mut coverage = samples.map_or(Coverage::Outline, |(_, coverage)| coverage);
    // If the index is lost or compressed, the frames can still be walked from the first one.
    if tracks.is_empty() && reader.extension == "mp4" && frames::starts_video(reader, data) {
        let walked = frames::check(reader, data);
        // Audio between the frames stops this walk too, so without the index it decides nothing.
        if outline.has_index {
            walked?;
            coverage = Coverage::Framing;
        }
    }
    require(outline.has_index, outline.end + 8)?;
    reader.reaches(outline.end)?;
    if outline.has_box_after_data {
        coverage = coverage.max(Coverage::Bounds);
    }
    if outline.items.is_some_and(|meta| items::check(reader, meta)) {
        coverage = Coverage::Framing;
    }
    if let Some(video) = outline.video.filter(|video| reader.has(video.start + 4, b"ftyp"))
        && !reader.is_nested()
        && reader.nested(video, validate).is_err()
    {
        reader.suspect(video.start);
    }
    if outline.may_go_on {
        coverage = coverage.min(Coverage::Bounds);
    }
    Ok(Verdict::Whole { len: outline.end, coverage })
}

fn creation_date(reader: &mut FileReader, movie: Span) -> Option<jiff::civil::DateTime> {
    let header = boxes::find(reader, movie, &[b"mvhd"]).ok()??;
    let width = if reader.byte(header.start).ok()? == 1 { 8 } else { 4 };
    let seconds = reader.big(header.start + 4, width).ok()?;
    date_since_1970(seconds.checked_sub(EPOCH)?)
}

/// A recording whose data starts at `start`, and has neither a length nor an index.
fn unfinished(reader: &mut FileReader, start: u64) -> Verdict {
    reader.good = start;
    // This follows units of any content, but only as far as the first sound.
    let _ = frames::check(reader, Span::between(start, reader.len()));
    let last_unit = reader.good;
    let padding = reader.up_to(last_unit, last_unit.next_multiple_of(SECTOR) - last_unit);
    let (is_padded, is_long_padding) = (all_zero(padding), padding.len() >= MIN_PADDING);
    let len = match recording::end_of_movie(reader, start) {
        Some((recognised, end))
            if recognised > last_unit || recognised == last_unit && !is_padded =>
        {
            end
        }
        _ if is_padded && is_long_padding && last_unit > start => last_unit,
        _ => match recording::end_of_unknown_data(reader, last_unit) {
            end if is_padded && end <= last_unit.next_multiple_of(SECTOR) => last_unit,
            end => end,
        },
    };
    Verdict::Unfinished { len }
}
