//! A WAV whose lengths were never filled in.
//!
//! Samples have no marks. But each is close to the one before it, which is not so in the photos and
//! videos that a card held earlier. An older WAV cannot be told from the recording.

use super::old_data::{end_of_unknown_data, is_file_start};
use super::rebuilt::Rebuilt;
use super::riff_chunk::{RiffChunk, is_placeholder};
use crate::device::Span;
use crate::recover::content::reader::FileReader;
use crate::recover::content::{could_be_text, is_blank, signature_of};
use crate::recover::destroyed::SECTOR;

/// Some seconds of sound. A loud noise is shorter, and does not end the recording.
const LOOK_AHEAD: u64 = 512 << 10;
/// A run of zeros may be silence, if sound follows within this distance.
const LONGEST_SILENCE: u64 = 4 << 20;
const PCM: u64 = 1;
const FLOAT: u64 = 3;
const EXTENSIBLE: u64 = 0xFFFE;

pub struct Wav {
    encoding: u64,
    /// The bytes of one sample, and of one for each channel.
    width: u64,
    block: u64,
    data: RiffChunk,
    /// The chunk of an RF64 file that has its lengths in 64 bits.
    wide_lengths: Option<Span>,
}

impl Wav {
    pub fn read(reader: &mut FileReader) -> Option<Self> {
        const MOST_CHUNKS: usize = 64;
        let (mut at, mut format, mut wide_lengths) = (12, None, None);
        for _ in 0..MOST_CHUNKS {
            let chunk = RiffChunk::at(reader, at)?;
            match &chunk.name {
                b"fmt " => format = Some(chunk.body.start),
                b"ds64" if chunk.body.len >= 24 => wide_lengths = Some(chunk.body),
                b"data" => {
                    let format = format?;
                    let mut field = |at| reader.little(format + at, 2).ok();
                    let (channels, block) = (field(2)?, field(12).filter(|&block| block > 0)?);
                    let encoding = if field(0)? == EXTENSIBLE { field(24)? } else { field(0)? };
                    let width = block.checked_div(channels)?;
                    return Some(Self { encoding, width, block, data: chunk, wide_lengths });
                }
                _ => {}
            }
            at = chunk.next();
        }
        None
    }

    fn stated_len(&self, reader: &mut FileReader) -> u64 {
        let wide = self.wide_lengths.and_then(|lengths| reader.little(lengths.start + 8, 8).ok());
        wide.unwrap_or(self.data.body.len)
    }

    /// Where its sound ends, if no length says so.
    pub fn unstated_end(&self, reader: &mut FileReader) -> Option<u64> {
        let (start, stated) = (self.data.body.start, self.stated_len(reader));
        // A finished file with no sound has its length, and padding or more chunks.
        let is_empty = stated == 0
            && reader.little(4, 4).is_ok_and(|len| !is_placeholder(len) && len + 8 >= start)
            && (reader.up_to(start, SECTOR - start % SECTOR).iter().all(|&byte| byte == 0)
                || reader.little(4, 4).is_ok_and(|len| len + 8 > start));
        (is_placeholder(stated) && !is_empty).then(|| self.end_of_sound(reader))
    }

    fn end_of_sound(&self, reader: &mut FileReader) -> u64 {
        let mut end = self.data.body.start.next_multiple_of(SECTOR).min(reader.len());
        let is_pcm = matches!(self.encoding, PCM | FLOAT) && (1..=8).contains(&self.width);
        if !is_pcm {
            return end_of_unknown_data(reader, end);
        }
        let (mut at, mut checked_to) = (end, end);
        while at < reader.len() && at - end < LONGEST_SILENCE {
            let sector = reader.up_to(at, SECTOR);
            let next = at + sector.len() as u64;
            // These types hold data that is as smooth as sound.
            if is_file_start(sector)
                && matches!(signature_of(sector), Some("wav" | "avi" | "tif" | "bmp" | "db"))
            {
                break;
            }
            if !is_blank(sector) {
                let is_sound = self.is_sound(at, sector) && !is_file_start(sector);
                if !is_sound && at >= checked_to {
                    let Some(resumes) = self.resumption(reader, next) else { break };
                    checked_to = resumes;
                }
                end = next;
            }
            at = next;
        }
        end
    }

    /// Where the sound goes on after a noise, if it does. Old videos have sound between their
    /// pictures, so it must be a long run.
    fn resumption(&self, reader: &mut FileReader, from: u64) -> Option<u64> {
        let mut run_start = from;
        for at in (from..reader.len()).step_by(SECTOR as usize) {
            let sector = reader.up_to(at, SECTOR);
            if is_file_start(sector) || run_start - from > LOOK_AHEAD {
                return None;
            }
            if is_blank(sector) || !self.is_sound(at, sector) {
                run_start = at + SECTOR;
            } else if at - run_start >= LOOK_AHEAD / 2 {
                return Some(run_start);
            }
        }
        None
    }

    /// Whether the highest byte of each sample is near that of the sample before. In random data
    /// they are 64 apart on average.
    fn is_sound(&self, at: u64, sector: &[u8]) -> bool {
        const ROUGHEST: usize = 48;
        let into_sample = (at - self.data.body.start) % self.width;
        let first = (self.width - 1 - into_sample) as usize;
        // The highest bit of a float is its sign.
        let shift = u32::from(self.encoding == FLOAT);
        let pairs = sector.iter().zip(sector.iter().skip(self.block as usize));
        let steps = pairs.skip(first).step_by(self.width as usize).map(|(before, after)| {
            usize::from(((after << shift).wrapping_sub(before << shift) as i8).unsigned_abs())
        });
        let is_text =
            self.width > 1 && sector.len() >= 64 && sector.is_ascii() && could_be_text(sector);
        !is_text && steps.clone().sum::<usize>() <= ROUGHEST * steps.count()
    }

    /// The file with its lengths filled in. `None` if it has no sound, or they are right already.
    pub fn rebuild(&self, reader: &mut FileReader) -> Option<Rebuilt> {
        let (start, stated) = (self.data.body.start, self.stated_len(reader));
        let present = reader.len().saturating_sub(start);
        if stated <= present && !is_placeholder(stated) {
            return None;
        }
        let room = if self.wide_lengths.is_some() { u64::MAX } else { u64::from(u32::MAX - 2) };
        let len = present.min(room.saturating_sub(start)) / self.block * self.block;
        let padding = vec![0; (len % 2) as usize];
        let riff_len = start - 8 + len.next_multiple_of(2);
        let mut copy = Rebuilt::new(Span::new(0, start + len), "its lengths were filled in");
        (copy.tail, copy.is_shortened) = (padding, present - len >= self.block);
        if let Some(lengths) = self.wide_lengths {
            let all = [riff_len, len, len / self.block].map(u64::to_le_bytes);
            copy.patches.push((lengths.start, all.concat()));
        } else {
            copy.patch_little(4, riff_len);
            copy.patch_little(start - 4, len);
        }
        (len > 0).then_some(copy)
    }
}
