//! MP3, and its older layers: frames whose headers give their lengths, with tags around them.

use super::ended;
use crate::device::Span;
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};
use crate::recover::content::verdict::{Coverage, Verdict};
use crate::recover::content::{flac, tags};
use crate::recover::destroyed::SECTOR;

/// In units of 8 kbit/s, for the codes 1 to 14: the layers 1 to 3 of MPEG-1, then layer 1 and the
/// other two of MPEG-2.
const BIT_RATES: [[u8; 14]; 5] = [
    [4, 8, 12, 16, 20, 24, 28, 32, 36, 40, 44, 48, 52, 56],
    [4, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48],
    [4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40],
    [4, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 24, 28, 32],
    [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20],
];
/// Noise has this many like frames in a row once in some 10^19 places.
const SURE_ROW: usize = 4;

#[derive(Clone, Copy)]
struct FrameHeader {
    len: u64,
    /// These two stay the same all through a recording.
    layer: u8,
    sample_rate: u64,
    /// Where an encoder's summary starts, if the frame holds that in place of sound.
    summary_at: usize,
}

impl FrameHeader {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let &[0xFF, kind @ 0xE0..=0xFF, rates, mode, ..] = bytes else { return None };
        let (version, layer) = (kind >> 3 & 3, 4 - (kind >> 1 & 3));
        if version == 1 || layer == 4 {
            return None;
        }
        let is_mpeg1 = version == 3;
        let row = if is_mpeg1 { layer - 1 } else { 2 + layer.min(2) };
        let code = usize::from(rates >> 4).checked_sub(1)?;
        let bytes_a_second = 1000 * u64::from(*BIT_RATES[usize::from(row)].get(code)?);
        let sample_rate: u64 =
            [44_100, 48_000, 32_000].get(usize::from(rates >> 2 & 3))? >> (3 - version.max(1));
        let padding = u64::from(rates >> 1 & 1);
        let len = match layer {
            1 => (96 * bytes_a_second / sample_rate + padding) * 4,
            3 if !is_mpeg1 => 576 * bytes_a_second / sample_rate + padding,
            _ => 1152 * bytes_a_second / sample_rate + padding,
        };
        let summary_at = match (is_mpeg1, mode >> 6 == 3) {
            (true, false) => 36,
            (false, true) => 13,
            _ => 21,
        };
        Some(Self { len, layer, sample_rate, summary_at })
    }

    fn at(reader: &mut FileReader, at: u64) -> Option<Self> {
        Self::parse(reader.up_to(at, 4))
    }

    fn is_like(self, other: Self) -> bool {
        (self.layer, self.sample_rate) == (other.layer, other.sample_rate)
    }
}

/// How many frames the summary at the start of `head` counts: 0 if it does not say.
fn summary(head: &[u8]) -> Option<u64> {
    let rest = head.get(FrameHeader::parse(head)?.summary_at..)?;
    let count = match rest.first_chunk()? {
        b"Xing" | b"Info" if rest.get(7)? & 1 == 0 => return Some(0),
        b"Xing" | b"Info" => rest.get(8..)?,
        _ => head.get(36..)?.strip_prefix(b"VBRI")?.get(10..)?,
    };
    Some(u32::from_be_bytes(*count.first_chunk()?).into())
}

/// Whether `head` is an encoder's summary, which only a file's first frame is.
pub fn is_start(head: &[u8]) -> bool {
    summary(head).is_some()
}

/// Whether `head` starts with a frame of layer 3.
pub fn starts_frame(head: &[u8]) -> bool {
    FrameHeader::parse(head).is_some_and(|first| {
        let next = head.get(first.len as usize..).filter(|next| next.len() >= 4);
        let follows = |next| FrameHeader::parse(next).is_some_and(|next| next.is_like(first));
        first.layer == 3 && next.is_none_or(follows)
    })
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let start = tags::skip_leading(reader, 0)?;
    if reader.has(start, flac::SIGNATURE) {
        return flac::validate_from(reader, start);
    }
    // Other kinds of sound have these tags too, and a frame of a free bit rate has no length.
    let Some(mut at) = first_frame(reader, start) else { return Ok(Verdict::Unknown) };
    let mut first = FrameHeader::at(reader, at).ok_or(BadByte(at))?;
    let stated = summary(reader.up_to(at, 64)).filter(|&count| count > 0);
    let (mut last, mut count) = (Span::default(), 0);
    let end = loop {
        let is_past_end = stated.is_some_and(|stated| count > stated) && !reader.could_go_on(at);
        if let Some(frame) = FrameHeader::at(reader, at).filter(|frame| frame.is_like(first))
            && !is_past_end
        {
            reader.vouch_at(at);
            (reader.good, last, count) = (at, Span::new(at, frame.len), count + 1);
            at = last.end();
            continue;
        }
        // Files are joined with their tags, and a player skips a few stray bytes.
        let end = tags::skip_trailing(reader, at);
        let next = tags::skip_leading(reader, end).unwrap_or(end);
        let reach = if reader.is_sized { SECTOR } else { 1 };
        match find_row(reader, Span::new(next, reach)).filter(|_| reader.could_go_on(end)) {
            Some(row) => {
                // A cluster of another MP3 looks the same: its frames are out of step with ours.
                if row.0 > next || next == at {
                    reader.suspect(at);
                }
                (at, first) = row;
            }
            None => break end,
        }
    };
    if reader.is_sized {
        require(find_row(reader, Span::between(end, reader.len())).is_none(), at + 4)?;
    }
    // Encoders differ in whether they count the summary itself.
    let is_complete = stated.is_none_or(|stated| count >= stated);
    if !is_complete {
        reader.suspect(0);
    }
    if end <= reader.len() && (end > at || is_complete && stated.is_some()) {
        return Ok(Verdict::Whole { len: end, coverage: Coverage::Framing });
    }
    let is_as_written = reader.is_sized && end >= reader.len() || reader.is_padded_after(last);
    require(is_complete || is_as_written, at + 4)?;
    Ok(ended(reader, last, reader.is_sized && end == reader.len()))
}

/// Taggers leave zeros after a tag, and a part of a frame where a file was cut.
fn first_frame(reader: &mut FileReader, start: u64) -> Option<u64> {
    const MOST_ZEROS: u64 = 64 << 10;
    const LONGEST_FRAME: u64 = 2881;
    if is_start(reader.up_to(start, 64)) || start == 0 && FrameHeader::at(reader, 0).is_some() {
        return Some(start);
    }
    let zeros = reader.up_to(start, MOST_ZEROS).iter().take_while(|&&byte| byte == 0).count();
    find_row(reader, Span::new(start + zeros as u64, LONGEST_FRAME)).map(|(at, _)| at)
}

/// The first row of like frames that starts within `span`, and its first header.
fn find_row(reader: &mut FileReader, span: Span) -> Option<(u64, FrameHeader)> {
    let mut from = span.start;
    while let Ok(start) = reader.find(Span::between(from, span.end()), &[0xFF]) {
        from = start + 1;
        let Some(first) = FrameHeader::at(reader, start) else { continue };
        let next = |&at: &u64| {
            FrameHeader::at(reader, at).filter(|it| it.is_like(first)).map(|it| at + it.len)
        };
        if std::iter::successors(Some(start), next).nth(SURE_ROW).is_some() {
            return Some((start, first));
        }
    }
    None
}
