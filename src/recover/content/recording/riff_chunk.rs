//! A chunk of a WAV or an AVI, whose length may not be true yet.

use crate::device::Span;
use crate::recover::content::reader::FileReader;

/// Whether this is what recorders write in place of a length that they do not know yet.
pub fn is_placeholder(len: u64) -> bool {
    matches!(len, 0 | 0x7FFF_FFFF | 0xFFFF_FFFF | 0x3F3F_3F3F | u64::MAX)
}

#[derive(Clone, Copy)]
pub struct RiffChunk {
    pub name: [u8; 4],
    pub body: Span,
}

impl RiffChunk {
    pub fn at(reader: &mut FileReader, at: u64) -> Option<Self> {
        let name: [u8; 4] = reader.array(at).ok()?;
        let body = Span::new(at + 8, reader.little(at + 4, 4).ok()?);
        name.iter().all(|byte| (b' '..=b'~').contains(byte)).then_some(Self { name, body })
    }

    pub fn start(self) -> u64 {
        self.body.start - 8
    }

    /// Where the chunk after it starts.
    pub fn next(self) -> u64 {
        self.body.start + self.body.len.next_multiple_of(2)
    }

    pub fn is_list(self, reader: &mut FileReader, kind: &[u8; 4]) -> bool {
        matches!(&self.name, b"LIST" | b"RIFF") && reader.has(self.body.start, kind)
    }
}
