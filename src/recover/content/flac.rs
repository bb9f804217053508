//! FLAC: blocks of metadata, then numbered frames that each end with a CRC.
//!
//! A frame does not state its length, so its codes are counted to find the CRC.

use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, Verdict, tags};
use crate::device::{Span, all_zero};
use crate::recover::destroyed::SECTOR;

pub const SIGNATURE: &[u8] = b"fLaC";
const PADDING: u8 = 1;
const PICTURE: u8 = 6;
/// Twice the 65,535 samples of 32 bits in 8 channels that a frame holds at most.
const LONGEST_FRAME: u64 = 4 << 20;

const CRC16: [u16; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < 256 {
        let (mut crc, mut bit) = ((index as u16) << 8, 0);
        while bit < 8 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x8005 };
            bit += 1;
        }
        table[index] = crc;
        index += 1;
    }
    table
};

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    validate_from(reader, 0)
}

/// The signature is at `start`, which is after any tags.
pub fn validate_from(reader: &mut FileReader, start: u64) -> Checked<Verdict> {
    reader.extension = "flac";
    let facts = reader.big(start + 18, 8)?;
    // A recorder fills in the number of samples last, and an encoder in a pipe never does.
    let (depth, stated) = ((facts >> 36 & 0x1F) + 1, facts & 0xF_FFFF_FFFF);
    let (mut at, unchecked) = skip_metadata(reader, start + 4)?;
    let (mut samples, mut expected) = (0, None);
    while stated == 0 || samples < stated {
        let frame = match frame_at(reader, at, depth) {
            Ok(frame) if expected.is_none_or(|number| number == frame.number) => frame,
            outcome => {
                let end = tags::skip_trailing(reader, at);
                // The CRC covers the last byte, so only a file's end leaves no frame in mid-sector.
                let is_end = end == reader.len() && reader.is_sized
                    || stated == 0 && reader.could_go_on(at) && !reader.has(at, &[0xFF]);
                if is_end && samples > 0 {
                    if stated > 0 {
                        reader.suspect(0);
                    }
                    break;
                }
                if stated == 0 && samples > 0 && !reader.is_sized {
                    return Ok(Verdict::Unfinished { len: at });
                }
                return Err(outcome.err().unwrap_or(BadByte(at + 4)));
            }
        };
        reader.vouch(Span::new(at, frame.len));
        (at, samples, expected) = (at + frame.len, samples + frame.samples, Some(frame.next));
        reader.good = at;
    }
    let len = tags::skip_trailing(reader, at);
    // The tags have no CRC.
    let is_all_checked = start + unchecked + (len - at) < SECTOR;
    let coverage = if is_all_checked { Coverage::Checksums } else { Coverage::Framing };
    Ok(Verdict::Whole { len, coverage })
}

/// Returns where the frames start, and how many bytes before them could be anything.
fn skip_metadata(reader: &mut FileReader, mut at: u64) -> Checked<(u64, u64)> {
    let (first, mut unchecked) = (at, 0);
    loop {
        let (flags, body) = (reader.byte(at)?, Span::new(at + 4, reader.big(at + 1, 3)?));
        let kind = flags & 0x7F;
        require(kind < 0x7F && (kind == 0) == (at == first), body.start)?;
        reader.reaches(body.end())?;
        reader.vouch_at(at);
        if kind == PADDING && reader.stream(body, |at, bytes| require(all_zero(bytes), at)).is_ok()
        {
            reader.vouch(body);
        } else {
            unchecked += body.len;
        }
        if kind == PICTURE {
            tags::check_cover(reader, body);
        }
        at = body.end();
        if flags & 0x80 != 0 {
            return Ok((at, unchecked));
        }
    }
}

struct SoundFrame {
    len: u64,
    samples: u64,
    /// Its own number, and that of the frame after it.
    number: u64,
    next: u64,
}

fn frame_at(reader: &mut FileReader, at: u64, depth: u64) -> Checked<SoundFrame> {
    let (left, mut least) = (reader.len().saturating_sub(at), 1);
    loop {
        let bytes = reader.at_least(at, least)?;
        let mut bits = BitCursor { bytes, at: 0 };
        let frame = bits.frame(depth);
        let (len, offered) = (bits.at.div_ceil(8), bytes.len() as u64);
        if len <= offered {
            let step =
                |crc: u16, &byte: &u8| crc << 8 ^ CRC16[usize::from(crc >> 8 ^ u16::from(byte))];
            let is_intact = bytes[..len as usize].iter().fold(0, step) == 0;
            return frame.filter(|_| is_intact).ok_or(BadByte(at + len));
        }
        require(offered < left.min(LONGEST_FRAME), at + offered)?;
        least = (2 * offered).max(32 << 10).min(left);
    }
}

/// Reads zeros past the end of `bytes`, and then `at` shows that more were needed.
struct BitCursor<'a> {
    bytes: &'a [u8],
    at: u64,
}

impl BitCursor<'_> {
    /// The next 57 bits or more, at the top of the word.
    #[inline]
    fn peek(&self) -> u64 {
        let rest = self.bytes.get((self.at / 8) as usize..).unwrap_or_default();
        let word = rest
            .first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0)));
        u64::from_be_bytes(word) << (self.at % 8)
    }

    fn take(&mut self, count: u64) -> u64 {
        let value = self.peek() >> (64 - count);
        self.at += count;
        value
    }

    /// Counts the zeros before the next one.
    #[inline]
    fn unary(&mut self) -> Option<u64> {
        let start = self.at;
        while self.peek() == 0 {
            self.at += 56;
            if self.at > 8 * self.bytes.len() as u64 {
                return None;
            }
        }
        self.at += u64::from(self.peek().leading_zeros()) + 1;
        Some(self.at - start - 1)
    }

    fn frame(&mut self, usual_depth: u64) -> Option<SoundFrame> {
        if self.take(15) != 0x7FFC {
            return None;
        }
        let [counts_samples, size, rate, layout, depth, _] =
            [1, 4, 4, 4, 3, 1].map(|n| self.take(n));
        // The number is written as a character of UTF-8 is.
        let lead = self.take(8);
        let ones = (lead as u8).leading_ones().min(7);
        let number = (1..ones).fold(lead & 0x7F >> ones, |sum, _| sum << 6 | self.take(8) & 0x3F);
        let samples = match size {
            0 => return None,
            1 => 192,
            2..=5 => 144 << size,
            6 | 7 => self.take(8 * (size - 5)) + 1,
            _ => 1 << size,
        };
        // An unusual sample rate, and the header's own CRC, which the frame's covers.
        self.at += match rate {
            12 => 16,
            13 | 14 => 24,
            _ => 8,
        };
        let depth = [usual_depth, 8, 12, 0, 16, 20, 24, 32][depth as usize];
        // The difference between two channels needs one bit more.
        let (channels, difference) = match layout {
            0..=7 => (layout + 1, None),
            8 | 10 => (2, Some(1)),
            9 => (2, Some(0)),
            _ => return None,
        };
        for channel in 0..channels {
            self.channel(samples, depth + u64::from(difference == Some(channel)))?;
        }
        self.at = self.at.next_multiple_of(8) + 16;
        let next = number + if counts_samples == 1 { samples } else { 1 };
        Some(SoundFrame { len: self.at / 8, samples, number, next })
    }

    fn channel(&mut self, samples: u64, depth: u64) -> Option<()> {
        let kind = self.take(7);
        let unused = if self.take(1) == 1 { self.unary()? + 1 } else { 0 };
        let depth = depth.checked_sub(unused)?;
        let order = match kind {
            0 | 1 => {
                self.at += if kind == 0 { depth } else { depth * samples };
                return Some(());
            }
            8..=12 => kind - 8,
            32..=63 => kind - 31,
            _ => return None,
        };
        self.at += order * depth;
        if kind >= 32 {
            let precision = self.take(4) + 1;
            self.at += 5 + order * precision;
        }
        let (width, parts) = (4 + Some(self.take(2)).filter(|&it| it < 2)?, 1 << self.take(4));
        for part in 0..parts {
            let count = (samples / parts).checked_sub(if part == 0 { order } else { 0 })?;
            let low_bits = self.take(width);
            if low_bits == (1 << width) - 1 {
                let plain_bits = self.take(5);
                self.at += count * plain_bits;
                continue;
            }
            for _ in 0..count {
                self.unary()?;
                self.at += low_bits;
            }
        }
        Some(())
    }
}
