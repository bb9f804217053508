//! The journal's framing: a header, then records whose checksums form a chain.

use std::io;
use std::sync::Arc;

use super::WritableFile;
use crate::device::{CHUNK, Device, Span};

pub const MAGIC: &[u8; 8] = b"DUFSUNDO";
pub const VERSION: u32 = 1;
pub const HEADER_LEN: u64 = 12;
const FRAME_LEN: u64 = 12;
/// An offset, and a chunk of old and of new bytes.
const MAX_PAYLOAD: u64 = 8 + 2 * CHUNK;

/// A place between two records.
#[derive(Debug, Clone, Copy)]
pub struct Position {
    pub offset: u64,
    /// The checksum of the record before. It seeds the next, so that what an earlier job left
    /// further on in the file can never pass for a part of this one.
    checksum: u32,
}

impl Position {
    pub const START: Self = Self { offset: HEADER_LEN, checksum: 0 };

    fn after(self, head: &[u8], payload: &[&[u8]]) -> Self {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
        hasher.update(head);
        for part in payload {
            hasher.update(part);
        }
        let len: usize = payload.iter().map(|part| part.len()).sum();
        Self { offset: self.offset + FRAME_LEN + len as u64, checksum: hasher.finalize() }
    }
}

pub struct JournalRecord {
    pub tag: [u8; 4],
    pub payload: Vec<u8>,
    pub payload_at: u64,
    pub end: Position,
}

/// The record at `at`; `None` at the end of the file, and where it is torn or damaged.
pub fn read(file: &dyn Device, at: Position) -> Option<JournalRecord> {
    let frame = file.bytes(Span::new(at.offset, FRAME_LEN));
    let &[tag, len, checksum] = frame.as_chunks::<4>().0 else { return None };
    let span = Span::new(at.offset + FRAME_LEN, u32::from_le_bytes(len).into());
    if span.len > MAX_PAYLOAD || span.end() > file.len() {
        return None;
    }
    let payload = file.bytes(span);
    let end = at.after(&frame[..8], &[&payload]);
    (end.checksum == u32::from_le_bytes(checksum)).then_some(JournalRecord {
        tag,
        payload,
        payload_at: span.start,
        end,
    })
}

/// Adds records to the journal.
pub struct Appender {
    file: Arc<dyn WritableFile>,
    pub end: Position,
    buffer: Vec<u8>,
}

impl Appender {
    pub fn new(file: Arc<dyn WritableFile>, end: Position) -> Self {
        let is_first = end.offset == HEADER_LEN;
        let buffer =
            if is_first { [&MAGIC[..], &VERSION.to_le_bytes()].concat() } else { Vec::new() };
        Self { file, end, buffer }
    }

    /// Returns the offset of the payload.
    pub fn push(&mut self, tag: [u8; 4], payload: &[&[u8]]) -> io::Result<u64> {
        let len = payload.iter().map(|part| part.len() as u32).sum::<u32>();
        let head = [tag, len.to_le_bytes()];
        let payload_at = self.end.offset + FRAME_LEN;
        self.end = self.end.after(head.as_flattened(), payload);
        self.buffer.extend_from_slice(head.as_flattened());
        self.buffer.extend_from_slice(&self.end.checksum.to_le_bytes());
        for part in payload {
            self.buffer.extend_from_slice(part);
        }
        if self.buffer.len() as u64 >= CHUNK {
            self.flush()?;
        }
        Ok(payload_at)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.buffer.is_empty() {
            self.file.write(self.end.offset - self.buffer.len() as u64, &self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.flush()?;
        self.file.sync()
    }
}
