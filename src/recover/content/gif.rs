//! GIF: blocks up to the trailer, with each frame's LZW codes counted against its pixels.

use super::reader::{BadByte, Checked, FileReader, require};
use super::{Coverage, Verdict};
use crate::device::Span;

const EXTENSION: u8 = 0x21;
const FRAME: u8 = 0x2C;
const TRAILER: u8 = 0x3B;
const WIDEST_CODE: u32 = 12;

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let mut at = 13 + palette_size(reader.byte(10)?);
    let mut has_frame = false;
    loop {
        at = match reader.byte(at)? {
            EXTENSION => sub_blocks(reader, at + 2, |_| true)?,
            FRAME => {
                has_frame = true;
                let end = frame(reader, at)?;
                reader.good = end;
                end
            }
            TRAILER if has_frame => {
                reader.vouch_at(at);
                return Ok(Verdict::Whole { len: at + 1, coverage: Coverage::Decoding });
            }
            _ => return Err(BadByte(at + 1)),
        };
    }
}

fn palette_size(flags: u8) -> u64 {
    if flags & 0x80 == 0 { 0 } else { 6 << (flags & 7) }
}

/// Returns where the run of sub-blocks at `at` ends, if `accept` takes each.
fn sub_blocks(
    reader: &mut FileReader,
    mut at: u64,
    mut accept: impl FnMut(&[u8]) -> bool,
) -> Checked<u64> {
    let start = at;
    loop {
        let len = u64::from(reader.byte(at)?);
        // Erased flash reads as full sub-blocks, one after another.
        if at % (32 << 10) <= len {
            reader.reject_filler(at)?;
        }
        let is_accepted = accept(reader.bytes(at + 1, len)?);
        at += 1 + len;
        require(is_accepted, at)?;
        if len == 0 {
            reader.vouch(Span::between(start, at));
            return Ok(at);
        }
    }
}

fn frame(reader: &mut FileReader, at: u64) -> Checked<u64> {
    let pixels = reader.little(at + 5, 2)? * reader.little(at + 7, 2)?;
    let data = at + 10 + palette_size(reader.byte(at + 9)?);
    let root_bits = u32::from(reader.byte(data)?);
    require((1..WIDEST_CODE).contains(&root_bits), data + 1)?;
    let mut codes = Lzw::new(root_bits);
    let end = sub_blocks(reader, data + 1, |bytes| codes.feed(bytes) && codes.pixels <= pixels)?;
    require(codes.pixels == pixels, end)?;
    Ok(end)
}

/// An LZW decoder that keeps only the length of each string.
struct Lzw {
    clear: usize,
    lengths: Vec<u16>,
    previous: Option<u16>,
    held: u32,
    held_bits: u32,
    pixels: u64,
    has_ended: bool,
}

impl Lzw {
    fn new(root_bits: u32) -> Self {
        let clear = 1 << root_bits;
        let (previous, held, held_bits, pixels, has_ended) = Default::default();
        Self { clear, lengths: vec![1; clear + 2], previous, held, held_bits, pixels, has_ended }
    }

    fn width(&self) -> u32 {
        (self.lengths.len().ilog2() + 1).min(WIDEST_CODE)
    }

    /// Returns whether every code so far has a string.
    fn feed(&mut self, bytes: &[u8]) -> bool {
        for &byte in bytes {
            if self.has_ended {
                break;
            }
            self.held |= u32::from(byte) << self.held_bits;
            self.held_bits += 8;
            while !self.has_ended && self.held_bits >= self.width() {
                let width = self.width();
                let code = self.held & ((1 << width) - 1);
                (self.held, self.held_bits) = (self.held >> width, self.held_bits - width);
                if !self.take(code as usize) {
                    return false;
                }
            }
        }
        true
    }

    fn take(&mut self, code: usize) -> bool {
        if code == self.clear || code == self.clear + 1 {
            self.has_ended = code != self.clear;
            self.lengths.truncate(self.clear + 2);
            self.previous = None;
            return true;
        }
        if let Some(previous) = self.previous
            && self.lengths.len() < 1 << WIDEST_CODE
        {
            self.lengths.push(previous + 1);
        }
        self.previous = self.lengths.get(code).copied();
        self.pixels += u64::from(self.previous.unwrap_or(0));
        self.previous.is_some()
    }
}
