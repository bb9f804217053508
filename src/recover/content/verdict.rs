//! What a validator says of a file.

/// How a validator checks a file, weakest first. [`super::Vouched`] says whether that reached
/// every cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    /// The headers give the length, but most bytes could be anything: a WAV's samples.
    Outline,
    /// What follows the data is in its place, but the data is unchecked: an encrypted PDF.
    Bounds,
    /// Marks all along the file are in their places, with unchecked bytes between: a video's frames.
    Framing,
    /// Every bit decodes, and the data runs out exactly at the last pixel. A cluster from a
    /// similar picture can still pass by chance.
    Decoding,
    /// Checksums cover the data.
    Checksums,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The file ends after `len` bytes, which may be fewer than were offered.
    Whole { len: u64, coverage: Coverage },
    /// A recording that was never closed. Its data seems to end after `len` bytes.
    Unfinished { len: u64 },
    /// The first `good` bytes passed, and something before byte `at` cannot be right. If the file
    /// merely stops too early, `at` is its length.
    Broken { good: u64, at: u64 },
    /// A legal variant that says nothing about its end.
    Unknown,
}
