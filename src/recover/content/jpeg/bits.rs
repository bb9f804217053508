//! The bits of a scan, from one marker to the next, without the zeros stuffed after each FF.

use crate::recover::content::reader::{BadByte, Checked, FileReader, LONGEST_SEARCH};
use crate::recover::destroyed::SECTOR;

/// No block takes more bytes: 64 codes of 16 bits, each with 15 bits of value.
const LONGEST_BLOCK: usize = 256;
const BATCH: usize = 8 << 10;
/// A block that overruns the data reads stale bytes, and is refused afterwards.
const CAPACITY: usize = BATCH + SECTOR as usize + 2 * LONGEST_BLOCK;

pub struct Bits {
    bytes: Box<[u8; CAPACITY]>,
    filled: usize,
    /// In bits, from the start of `bytes`.
    pub position: usize,
    /// The offset in the file of the first byte that is not yet in `bytes`.
    pub next: u64,
    /// A marker, or whatever else cannot be data, is at `next`.
    has_ended: bool,
    /// Whether a sector of zeros counts as that.
    ends_at_zeros: bool,
    /// How many zeros come just before `next`.
    zeros: usize,
}

impl Bits {
    pub fn new(start: u64, ends_at_zeros: bool) -> Self {
        let bytes = Box::new([0; CAPACITY]);
        Self {
            bytes,
            filled: 0,
            position: 0,
            next: start,
            has_ended: false,
            ends_at_zeros,
            zeros: 0,
        }
    }

    pub fn restart_at(&mut self, start: u64) {
        (self.filled, self.position, self.next, self.has_ended) = (0, 0, start, false);
        self.zeros = 0;
    }

    /// The bits from `position` on, in the top of a word. At least 57 of them are real.
    #[inline]
    pub fn window(&self) -> u64 {
        let word = self.bytes.get(self.position / 8..).and_then(<[u8]>::first_chunk);
        word.map_or(0, |&word| u64::from_be_bytes(word)) << (self.position % 8)
    }

    /// Reads a number of at most 16 bits.
    #[inline]
    pub fn take(&mut self, count: u8) -> u64 {
        let value = self.window() >> 48 >> (16 - count);
        self.position += usize::from(count);
        value
    }

    #[inline]
    pub fn has_overrun(&self) -> bool {
        self.position > 8 * self.filled
    }

    /// The whole bytes that are buffered and not yet read.
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.position.div_ceil(8).min(self.filled)..self.filled]
    }

    /// The offset in the file that reading has got to.
    pub fn offset(&self) -> u64 {
        let unread = self.unread();
        self.next - (unread.len() + memchr::memchr_iter(0xFF, unread).count()) as u64
    }

    /// The fault of a block that does not decode. One that the file's end cuts off may fail a
    /// window's length before that end.
    pub fn fault(&self, file_len: u64) -> BadByte {
        let is_cut_off = self.next + 1 >= file_len && self.unread().len() <= size_of::<u64>();
        BadByte(if is_cut_off { file_len } else { self.offset() })
    }

    /// Makes sure that a whole block is buffered, unless the data ends first.
    #[inline]
    pub fn prepare(&mut self, reader: &mut FileReader) {
        if !self.has_ended && self.position / 8 + LONGEST_BLOCK > self.filled {
            self.refill(reader);
        }
    }

    /// Passes over all the data up to the next marker.
    pub fn skip_to_end(&mut self, reader: &mut FileReader) -> Checked<()> {
        let limit = self.next + LONGEST_SEARCH;
        while !self.has_ended {
            reader.within_limit(self.next < limit, self.next)?;
            self.position = 8 * self.filled;
            self.refill(reader);
        }
        Ok(())
    }

    fn refill(&mut self, reader: &mut FileReader) {
        let done = self.position / 8;
        self.bytes.copy_within(done..self.filled, 0);
        (self.filled, self.position) = (self.filled - done, self.position % 8);
        while !self.has_ended && self.filled < BATCH {
            let len = (SECTOR - self.next % SECTOR) as usize;
            // One byte more tells what an FF at the sector's end is.
            let raw = reader.up_to(self.next, len as u64 + 1);
            // In a picture inside another file, a blank sector can start anywhere.
            let part = &raw[..len.min(raw.len())];
            let leading = part.iter().take_while(|&&byte| byte == 0).count();
            let is_zeros = self.zeros + leading >= SECTOR as usize;
            let trailing = part.iter().rev().take_while(|&&byte| byte == 0).count();
            self.zeros = if trailing == part.len() { self.zeros + trailing } else { trailing };
            self.has_ended = raw.is_empty() || is_zeros && self.ends_at_zeros;
            if !self.has_ended {
                self.unstuff(raw, len.min(raw.len()));
            }
        }
    }

    /// Appends the first `len` bytes of `raw`, up to any marker.
    fn unstuff(&mut self, raw: &[u8], len: usize) {
        let mut at = 0;
        while at < len && !self.has_ended {
            let (kept, used) = match memchr::memchr(0xFF, &raw[at..len]) {
                None => (len - at, len - at),
                Some(plain) if raw.get(at + plain + 1) == Some(&0) => (plain + 1, plain + 2),
                Some(plain) => {
                    self.has_ended = true;
                    (plain, plain)
                }
            };
            self.bytes[self.filled..][..kept].copy_from_slice(&raw[at..][..kept]);
            (self.filled, at) = (self.filled + kept, at + used);
        }
        // The zero after an FF may be the first byte of the next sector.
        self.zeros += at.saturating_sub(len);
        self.next += at as u64;
    }
}
