//! An AVI that was never closed. Its header is complete but for the counts, and each chunk states
//! its stream and its length. So it needs only those counts, and an index.

use super::old_data::end_within;
use super::rebuilt::{MOST_SAMPLES, Rebuilt};
use super::riff_chunk::{RiffChunk, is_placeholder};
use crate::device::{Span, all_zero};
use crate::recover::content::reader::FileReader;
use crate::recover::destroyed::SECTOR;
use crate::text;

const MOST_HEADER_CHUNKS: usize = 1024;
const LONGEST_CHUNK: u64 = 64 << 20;
/// The offsets in an index have 32 bits, and the index itself must fit too.
const LONGEST_COPY: u64 = (4 << 30) - (128 << 20);
const HAS_INDEX: u64 = 0x10;
const IS_KEY_FRAME: u32 = 0x10;

struct AviStream {
    /// The body of its `strh` chunk.
    header: u64,
    is_video: bool,
}

#[derive(Default)]
pub struct Avi {
    /// The bodies of the `avih` and `dmlh` chunks.
    main_header: u64,
    extended_header: Option<u64>,
    streams: Vec<AviStream>,
    /// The chunks that point to the indexes of a file of several forms.
    super_indexes: Vec<u64>,
    /// Where the word `movi` is, which an index counts from.
    movie: u64,
}

/// What a walk through the data meets.
enum AviPart {
    Sample {
        stream: usize,
    },
    /// The header of a further form, or the index of an earlier one.
    Outdated,
    Other,
}

impl Avi {
    pub fn read(reader: &mut FileReader) -> Option<Self> {
        let (mut avi, mut at) = (Self::default(), 12);
        for _ in 0..MOST_HEADER_CHUNKS {
            let chunk = RiffChunk::at(reader, at)?;
            let body = chunk.body;
            if chunk.is_list(reader, b"movi") {
                avi.movie = body.start;
                return (avi.main_header > 0 && !avi.streams.is_empty()).then_some(avi);
            }
            match &chunk.name {
                b"avih" if body.len >= 20 => avi.main_header = body.start,
                b"dmlh" if body.len >= 4 => avi.extended_header = Some(body.start),
                b"strh" if body.len >= 48 => {
                    let is_video = reader.has(body.start, b"vids");
                    avi.streams.push(AviStream { header: body.start, is_video });
                }
                b"indx" => avi.super_indexes.push(at),
                _ => {}
            }
            let has_headers =
                [b"hdrl", b"strl", b"odml"].iter().any(|it| chunk.is_list(reader, it));
            at = if has_headers { body.start + 4 } else { chunk.next() };
        }
        None
    }

    /// Whether the last form has no length. A file of more than 1 GiB has several.
    fn is_open(&self, reader: &mut FileReader) -> bool {
        let mut at = 0;
        while let Some(form) = RiffChunk::at(reader, at)
            && (at == 0 || form.is_list(reader, b"AVIX"))
        {
            if is_placeholder(form.body.len) || form.body.end() < self.movie + 4 {
                return true;
            }
            at = form.next();
        }
        // Some recorders start with the lengths of a file that has no pictures.
        at == self.movie + 4 && self.part_at(reader, at).is_some()
    }

    /// The part at `at`, with all its bytes. Of a list, that is only the header.
    fn part_at(&self, reader: &mut FileReader, at: u64) -> Option<(AviPart, RiffChunk)> {
        let chunk = RiffChunk::at(reader, at)?;
        let header = |len| RiffChunk { body: Span::new(chunk.body.start, len), ..chunk };
        let part = match chunk.name {
            _ if chunk.is_list(reader, b"rec ") => return Some((AviPart::Other, header(4))),
            _ if chunk.is_list(reader, b"AVIX") => return Some((AviPart::Outdated, header(16))),
            [tens @ b'0'..=b'9', ones @ b'0'..=b'9', ..] => {
                let stream = usize::from((tens - b'0') * 10 + (ones - b'0'));
                self.streams.get(stream).map(|_| AviPart::Sample { stream })?
            }
            [b'i', b'd', b'x', b'1'] => AviPart::Outdated,
            [b'J', b'U', b'N', b'K'] | [b'i', b'x', b'0'..=b'9', _] => AviPart::Other,
            _ => return None,
        };
        (chunk.body.len <= LONGEST_CHUNK).then_some((part, chunk))
    }

    /// Whether nothing but padding is left in the sector at `at`.
    fn is_padding(reader: &mut FileReader, at: u64) -> bool {
        at <= reader.len()
            && !at.is_multiple_of(SECTOR)
            && all_zero(reader.up_to(at, SECTOR - at % SECTOR))
    }

    /// Where its data ends, if no length says so.
    pub fn unstated_end(&self, reader: &mut FileReader) -> Option<u64> {
        if !self.is_open(reader) {
            return None;
        }
        let (mut last, mut at) = (self.movie, self.movie + 4);
        while let Some((_, chunk)) = self.part_at(reader, at) {
            (last, at) = (chunk.body.start, chunk.next());
        }
        let end = end_within(reader, Span::between(last, at + 8));
        Some(if at < end && Self::is_padding(reader, at) { at } else { end })
    }

    /// The file with its counts and an index. `None` if it has no pictures, or was closed.
    pub fn rebuild(&self, reader: &mut FileReader) -> Option<Rebuilt> {
        let is_all_there = reader.little(4, 4).ok()? + 8 <= reader.len();
        if is_all_there && !self.is_open(reader) {
            return None;
        }
        let mut copy = Rebuilt::new(Span::new(0, self.movie + 4), "");
        // For each stream, its chunks and its bytes.
        let mut totals = vec![(0, 0); self.streams.len()];
        let mut index = Vec::new();
        let mut next = self.part_at(reader, copy.body.len);
        while let Some((part, chunk)) = next {
            next = self.part_at(reader, chunk.next());
            // The last chunk was cut, unless the file is seen to end with it.
            let left = reader.len().checked_sub(chunk.next());
            if left.is_none_or(|left| left >= 8 && next.is_none()) {
                break;
            }
            let entries = index.len() / 16 + copy.patches.len();
            if chunk.next() > LONGEST_COPY || entries >= MOST_SAMPLES {
                copy.is_shortened = true;
                break;
            }
            copy.body.len = chunk.next();
            match part {
                AviPart::Sample { stream } => {
                    totals[stream] = (totals[stream].0 + 1, totals[stream].1 + chunk.body.len);
                    let head = reader.up_to(chunk.body.start, chunk.body.len.min(256));
                    let is_key = !self.streams[stream].is_video || is_key_frame(head);
                    let (offset, len) =
                        ((chunk.start() - self.movie) as u32, chunk.body.len as u32);
                    index.extend(chunk.name);
                    index.extend(
                        [IS_KEY_FRAME * u32::from(is_key), offset, len]
                            .map(u32::to_le_bytes)
                            .concat(),
                    );
                }
                AviPart::Outdated => {
                    let len = (chunk.body.len as u32).to_le_bytes();
                    copy.patches.push((chunk.start(), [*b"JUNK", len].concat()));
                }
                AviPart::Other => {}
            }
        }
        if index.is_empty() {
            return None;
        }
        copy.tail = [b"idx1", &(index.len() as u32).to_le_bytes(), &index[..]].concat();
        self.fill_in_header(reader, &totals, &mut copy)?;
        Some(copy)
    }

    fn fill_in_header(
        &self,
        reader: &mut FileReader,
        totals: &[(u64, u64)],
        copy: &mut Rebuilt,
    ) -> Option<()> {
        let mut pictures = 0;
        for (stream, &(chunks, bytes)) in self.streams.iter().zip(totals) {
            let sample_size = reader.little(stream.header + 44, 4).ok()?;
            let samples = bytes.checked_div(sample_size).filter(|_| !stream.is_video);
            copy.patch_little(stream.header + 32, samples.unwrap_or(chunks));
            if stream.is_video {
                pictures = pictures.max(chunks);
            }
        }
        let flags = reader.little(self.main_header + 12, 4).ok()?;
        copy.patch_little(self.main_header + 12, flags | HAS_INDEX);
        for count in self.extended_header.into_iter().chain([self.main_header + 16]) {
            copy.patch_little(count, pictures);
        }
        copy.patches.extend(self.super_indexes.iter().map(|&at| (at, b"JUNK".to_vec())));
        copy.patch_little(self.movie - 4, copy.body.len - self.movie);
        copy.patch_little(4, copy.len() - 8);
        copy.summary = format!("it has a new index of {}", text::count(pictures, "picture"));
        Some(())
    }
}

/// Whether a player can start at the picture that begins with `head`. H.264 and MPEG-4 have start
/// codes. In the other codecs of cameras, such as Motion JPEG, every picture stands alone.
fn is_key_frame(head: &[u8]) -> bool {
    if !head.starts_with(&[0, 0, 1]) && !head.starts_with(&[0, 0, 0, 1]) {
        return !head.is_empty();
    }
    let mut units = memchr::memmem::find_iter(head, &[0, 0, 1]).map(|at| &head[at + 3..]);
    units.any(|unit| match *unit {
        [0xB6, coding, ..] => coding >> 6 == 0,
        [header @ 0x21..0x80, ..] => matches!(header & 0x1F, 5 | 7),
        _ => false,
    })
}
