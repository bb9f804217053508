//! A copy of a failing medium, with the parts that were never read.

use super::{Device, Shared, Span, WriteLimit};
use crate::error::Result;

/// Whatever the copy holds in an unread part counts as a bad sector: it reads as zeros, and is
/// listed as unreadable from the start.
pub struct Masked {
    pub copy: Shared,
    /// Merged.
    pub unread: Vec<Span>,
}

impl Device for Masked {
    fn len(&self) -> u64 {
        self.copy.len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        for (part, is_unread) in Span::new(at, buffer.len() as u64).split_by(&self.unread) {
            let bytes = &mut buffer[(part.start - at) as usize..][..part.len as usize];
            if is_unread { bytes.fill(0) } else { self.copy.read(part.start, bytes) }
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        self.copy.next_data(at)
    }

    fn require_present(&self) -> Result<()> {
        self.copy.require_present()
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        self.copy.why_missing(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        Span::merged([self.copy.unreadable(), self.unread.clone()].concat())
    }

    fn write_limit(&self) -> WriteLimit {
        self.copy.write_limit()
    }
}
