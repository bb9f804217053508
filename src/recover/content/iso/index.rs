//! A movie's index (its `moov` box) apart from its data: finding it, checking it, and listing its
//! frames.

use memchr::memmem;

use super::boxes::MediaBox;
use super::codec::VideoCodec;
use super::tracks;
use crate::device::{Device, Span};
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};

/// An index's length and name, and those of the first box in it.
pub const INDEX_HEAD: usize = 16;
/// A day of video has a smaller index.
const LONGEST_INDEX: u64 = 256 << 20;
/// Nine hours at 60 frames a second, in 32 MiB.
const MOST_FRAMES: usize = 2 << 20;
/// No count of samples or chunks and no size of a sample is as large. Most random numbers are.
const LARGEST_NUMBER: u64 = 1 << 26;
/// The boxes on the way to the sample tables, outermost first.
const CONTAINERS: [&[u8; 4]; 5] = [b"moov", b"trak", b"mdia", b"minf", b"stbl"];

fn is_name(name: &[u8]) -> bool {
    name.iter().all(|byte| matches!(byte, b' '..=b'~' | 0xA9))
}

/// Where indexes start in `bytes`, with their lengths.
pub fn indexes_in(bytes: &[u8]) -> impl Iterator<Item = Span> + '_ {
    memmem::find_iter(bytes, b"moov").filter_map(|at| {
        let start = at.checked_sub(4)?;
        let [len, _, first_len, first_name] = bytes.get(start..start + INDEX_HEAD)?.as_chunks().0
        else {
            return None;
        };
        let [len, first_len] = [len, first_len].map(|len| u64::from(u32::from_be_bytes(*len)));
        let is_index =
            first_len >= 8 && first_len + 8 <= len && len <= LONGEST_INDEX && is_name(first_name);
        is_index.then(|| Span::new(start as u64, len))
    })
}

/// Whichever of its two large boxes a movie starts with.
#[derive(Clone, Copy)]
pub enum FirstBox {
    /// The whole box.
    Index(Span),
    /// The body of the box.
    Data(Span),
}

impl FirstBox {
    pub fn of(file: &dyn Device) -> Option<Self> {
        /// Real files have two or three boxes before it.
        const MOST_BOXES: usize = 32;
        let (reader, mut at) = (&mut FileReader::new(file), 0);
        for _ in 0..MOST_BOXES {
            let next = MediaBox::at(reader, at).ok().filter(|next| !next.is_open)?;
            match &next.name {
                b"mdat" => return Some(Self::Data(next.body)),
                b"moov" if next.body.len < LONGEST_INDEX => {
                    return Some(Self::Index(Span::between(at, next.body.end())));
                }
                _ => at = next.body.end(),
            }
        }
        None
    }
}

/// Whether a few boxes fill `span` exactly.
pub fn is_filled_by_boxes(device: &dyn Device, span: Span) -> bool {
    let (reader, mut at) = (&mut FileReader::new(device), span.start);
    for _ in 0..8 {
        match MediaBox::at(reader, at) {
            Ok(next) if at < span.end() && !next.is_open && is_name(&next.name) => {
                at = next.body.end();
            }
            _ => break,
        }
    }
    at == span.end()
}

/// How far an index looks right.
pub struct IndexCheck {
    /// The last byte that was checked and passed is before this offset.
    pub good: u64,
    /// Where the first wrong bytes end.
    pub fault: Option<u64>,
    /// How many bytes were read.
    pub cost: u64,
}

impl IndexCheck {
    /// Checks the box `index` of `file`. Its tables are known to be right before offset `from`.
    pub fn of(file: &dyn Device, index: Span, from: u64) -> Self {
        let reader = &mut FileReader::new(file);
        let fault = check_boxes(reader, index, from, 0).err().map(|BadByte(at)| at);
        Self { good: reader.good, fault, cost: reader.cost }
    }
}

fn check_boxes(reader: &mut FileReader, parent: Span, from: u64, depth: usize) -> Checked<()> {
    let mut at = parent.start;
    while at + 8 <= parent.end() {
        let child = MediaBox::at(reader, at)?;
        let fits = !child.is_open && child.body.end() <= parent.end();
        require(fits && is_name(&child.name), at + 8)?;
        reader.good = child.body.start;
        if CONTAINERS.get(depth) == Some(&&child.name) {
            check_boxes(reader, child.body, from, depth + 1)?;
        } else if depth == CONTAINERS.len() {
            check_table(reader, &child, from)?;
        }
        at = child.body.end();
    }
    Ok(())
}

/// Checks the first number of each entry: offsets and positions rise, and sizes and counts are small.
fn check_table(reader: &mut FileReader, table: &MediaBox, from: u64) -> Checked<()> {
    let (header, entry_len, width, must_rise) = match &table.name {
        b"stts" | b"ctts" => (8, 8, 4, false),
        b"stsz" => (12, 4, 4, false),
        b"stsc" => (8, 12, 4, true),
        b"stss" | b"stco" => (8, 4, 4, true),
        b"co64" => (8, 8, 8, true),
        _ => return Ok(()),
    };
    let is_offsets = matches!(&table.name, b"stco" | b"co64");
    let first = table.body.start + header;
    let count = reader.big(first - 4, 4)?.min(table.body.len.saturating_sub(header) / entry_len);
    let mut previous = None;
    for entry in (from.saturating_sub(first) / entry_len).saturating_sub(1)..count {
        let at = first + entry * entry_len;
        let number = reader.big(at, width)?;
        let is_right = match previous {
            Some(previous) if must_rise => {
                number >= previous
                    && number - previous < if is_offsets { 1 << 30 } else { LARGEST_NUMBER }
            }
            _ => is_offsets || number < LARGEST_NUMBER,
        };
        require(is_right, at + width)?;
        (previous, reader.good) = (Some(number), at + width);
    }
    Ok(())
}

/// What an index says of the places in its file.
#[derive(Default)]
pub struct FrameList {
    pub codec: Option<VideoCodec>,
    /// The frames of that codec, in order. None overlaps another.
    pub frames: Vec<Span>,
    /// Where the last sample of any track ends.
    pub data_end: u64,
    /// Some frames are not listed, since there are too many.
    pub hit_limit: bool,
}

impl FrameList {
    /// Reads the box `index` of `file`.
    pub fn of(file: &dyn Device, index: Span) -> Option<Self> {
        Self::read(&mut FileReader::new(file), index).ok()
    }

    fn read(reader: &mut FileReader, index: Span) -> Checked<Self> {
        let (mut list, movie) = (Self::default(), MediaBox::at(reader, index.start)?.body);
        for track in tracks::read(reader, movie)? {
            let mut codec = None;
            if let Some(formats) = track.table(reader, b"stsd")? {
                codec = VideoCodec::named(&reader.array(formats.start + 12)?);
            }
            if codec.is_some_and(VideoCodec::has_nal_units) && !track.is_video(reader)? {
                codec = None;
            }
            list.codec = list.codec.or(codec);
            let is_wanted = codec.is_some() && codec == list.codec;
            track.visit_samples(reader, |reader, sample| {
                list.data_end = list.data_end.max(sample.span.end());
                if is_wanted && sample.span.len > 4 {
                    let has_room = list.frames.len() < MOST_FRAMES;
                    list.frames.extend(has_room.then_some(sample.span));
                    reader.hit_limit |= !has_room;
                }
                Ok(())
            })?;
        }
        list.frames.sort_unstable();
        list.frames.dedup_by(|next, kept| next.start < kept.end());
        list.hit_limit = reader.hit_limit;
        Ok(list)
    }
}
