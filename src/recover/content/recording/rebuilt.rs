//! A copy of a recording that plays, described without holding the recording's data.

use crate::device::Span;

/// How many pictures and pieces of sound a new index lists: three and a half hours of usual video.
/// Their table takes about 24 MiB while it is made.
pub const MOST_SAMPLES: usize = 1 << 20;

/// The copy is `head`, then `body` of the recording, then `tail`.
pub struct Rebuilt {
    pub head: Vec<u8>,
    pub body: Span,
    pub tail: Vec<u8>,
    /// Bytes that replace some of the body's, each with its offset in the copy.
    pub patches: Vec<(u64, Vec<u8>)>,
    /// What was done, for the user.
    pub summary: String,
    /// A limit of ours or of the format left out the end of the recording.
    pub is_shortened: bool,
}

impl Rebuilt {
    pub(super) fn new(body: Span, summary: impl Into<String>) -> Self {
        let (head, tail, patches, is_shortened) = Default::default();
        Self { head, body, tail, patches, summary: summary.into(), is_shortened }
    }

    pub fn len(&self) -> u64 {
        self.head.len() as u64 + self.body.len + self.tail.len() as u64
    }

    /// Sets a little-endian field of 32 bits.
    pub(super) fn patch_little(&mut self, at: u64, value: u64) {
        self.patches.push((at, u32::try_from(value).unwrap_or(u32::MAX).to_le_bytes().to_vec()));
    }
}
