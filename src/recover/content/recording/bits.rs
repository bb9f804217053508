//! Reading the headers of video and sound, whose fields are not whole bytes.

/// Reads the highest bit of each byte first. Every read fails past the end.
pub struct BitCursor<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> BitCursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    /// The next 32 bits, with zeros for those past the end.
    pub fn peek(&self) -> u32 {
        let rest = &self.bytes[self.at / 8..];
        let word = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut word = [0; 8];
            word[..rest.len()].copy_from_slice(rest);
            word
        });
        (u64::from_be_bytes(word) << (self.at % 8) >> 32) as u32
    }

    pub fn skip(&mut self, count: u32) -> Option<()> {
        let end = self.at.checked_add(count as usize)?;
        (end <= 8 * self.bytes.len()).then(|| self.at = end)
    }

    /// `count` is at most 32.
    pub fn read(&mut self, count: u32) -> Option<u32> {
        let value = self.peek().checked_shr(32 - count).unwrap_or(0);
        self.skip(count).map(|()| value)
    }

    pub fn flag(&mut self) -> Option<bool> {
        Some(self.read(1)? == 1)
    }

    /// An Exp-Golomb number. A signed one has the same length, and can be skipped with this.
    pub fn golomb(&mut self) -> Option<u32> {
        let zeros = self.peek().leading_zeros();
        holds(zeros < 32)?;
        self.skip(zeros)?;
        Some(self.read(zeros + 1)? - 1)
    }

    pub fn golomb_up_to(&mut self, most: u32) -> Option<u32> {
        self.golomb().filter(|&value| value <= most)
    }

    /// Reads on to the start of a byte.
    pub fn align(&mut self) -> Option<u32> {
        self.read((self.at.next_multiple_of(8) - self.at) as u32)
    }

    pub fn bytes_read(&self) -> usize {
        self.at.div_ceil(8)
    }
}

/// Lets `?` end a parse whose input breaks a rule.
pub fn holds(rule: bool) -> Option<()> {
    rule.then_some(())
}
