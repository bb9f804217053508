//! What every source of bytes offers.

use std::sync::Arc;

use super::{Span, all_zero};
use crate::error::Result;

/// How far a change to a device may reach, when it is written back to the image.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteLimit {
    Unbounded,
    /// The length of a partition, of which the image may hold less.
    Partition(u64),
    /// With what the volume is, to follow "the volume is".
    ReadOnly(&'static str),
}

/// A source of bytes.
///
/// Reading cannot fail, so that one bad sector does not end a run: what lies past the end or
/// cannot be read comes back as zeros. Whoever shows or copies bytes asks [`Device::unreadable`].
pub trait Device: Send + Sync {
    fn len(&self) -> u64;

    fn read(&self, at: u64, buffer: &mut [u8]);

    /// The first range at or after `at` that is not known to be zeros.
    fn next_data(&self, at: u64) -> Option<Span> {
        (at < self.len()).then(|| Span::between(at, self.len()))
    }

    /// The spans that reads so far could not get.
    fn unreadable(&self) -> Vec<Span> {
        Vec::new()
    }

    /// Why the byte at `at`, which is unreadable or past the end, cannot be had, if a container
    /// knows. It is a clause that names the file, and is safe to print.
    fn why_missing(&self, _at: u64) -> Option<String> {
        None
    }

    /// The first few different reasons for what is [unreadable](Self::unreadable), as one clause.
    fn why_unreadable(&self) -> Option<String> {
        let mut reasons = Vec::new();
        for reason in self.unreadable().iter().filter_map(|bad| self.why_missing(bad.start)) {
            if reasons.len() < 3 && !reasons.contains(&reason) {
                reasons.push(reason);
            }
        }
        (!reasons.is_empty()).then(|| reasons.join(", and "))
    }

    /// Fails once the image has shrunk or was unplugged. From then on all of it is unreadable, and
    /// what was read lately may be wrong: ask after reading, and before using the bytes.
    fn require_present(&self) -> Result<()> {
        Ok(())
    }

    /// Whether bytes that were copied into it from another device could not be read.
    fn has_failed_source(&self) -> bool {
        false
    }

    fn write_limit(&self) -> WriteLimit {
        WriteLimit::Unbounded
    }

    /// The caller bounds `span`: this allocates all of it.
    fn bytes(&self, span: Span) -> Vec<u8> {
        let mut bytes = vec![0; span.len as usize];
        self.read(span.start, &mut bytes);
        bytes
    }

    /// Like [`Self::bytes`], for a place that is often a hole. To read one, the host would fill its
    /// cache with zeros, and read ahead more of them.
    fn sparse_bytes(&self, span: Span) -> Vec<u8> {
        let is_hole = self.next_data(span.start).is_none_or(|data| data.start >= span.end());
        if is_hole { vec![0; span.len as usize] } else { self.bytes(span) }
    }

    /// The parts of `span` that are not holes.
    fn data_in(&self, span: Span) -> Vec<Span> {
        let mut parts = Vec::new();
        let mut at = span.start;
        while at < span.end()
            && let Some(part) = self.next_data(at).and_then(|data| data.intersection(span))
        {
            parts.push(part);
            at = part.end();
        }
        parts
    }

    fn is_zero(&self, span: Span) -> bool {
        const STEP: u64 = 64 << 10;
        const MIN_HOLE: u64 = 4 << 10;
        let parts = if span.len >= MIN_HOLE { self.data_in(span) } else { vec![span] };
        parts.iter().flat_map(|part| part.chunks(STEP)).all(|chunk| all_zero(&self.bytes(chunk)))
    }
}

pub type Shared = Arc<dyn Device>;
