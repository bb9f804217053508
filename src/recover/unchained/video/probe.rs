//! Reading the medium for one video, within its share of the budget.

use std::cell::Cell;

use super::{KnownRun, VideoPlacer};
use crate::device::Span;
use crate::recover::content::{UnitHead, VideoCodec};

/// What it costs to read a few bytes.
const SMALL_READ: u64 = 256;
/// How many bytes at the start of a unit cannot be there by chance, in every codec.
const MARK: u64 = 3;

pub struct Probe<'a> {
    placer: &'a VideoPlacer<'a>,
    left: Cell<u64>,
}

impl<'a> Probe<'a> {
    /// It gets half of the budget at most, so that one video does not cost the others their turn.
    pub fn new(placer: &'a VideoPlacer<'a>, share: u64) -> Self {
        Self { placer, left: share.min(placer.budget.left() / 2).into() }
    }

    pub fn charge(&self, bytes: u64) {
        self.left.set(self.left().saturating_sub(bytes));
        self.placer.budget.charge(bytes);
    }

    pub fn left(&self) -> u64 {
        self.left.get()
    }

    pub fn is_spent(&self) -> bool {
        self.left() == 0 || self.placer.progress.is_cancelled()
    }

    pub fn bytes(&self, span: Span) -> Vec<u8> {
        self.charge(span.len.max(SMALL_READ));
        self.placer.device.bytes(span)
    }

    pub fn head(&self, at: u64) -> UnitHead {
        let mut head = UnitHead::default();
        self.charge(SMALL_READ);
        self.placer.device.read(at, &mut head);
        head
    }

    /// The run that `frame` makes, if it lies at `shift`.
    pub fn frame_at(&self, codec: VideoCodec, frame: Span, shift: i64) -> Option<KnownRun> {
        let (run, end) = self.units_at(codec, frame, shift)?;
        (end == frame.end()).then_some(run)
    }

    /// Follows the units in `part` of a frame while they fit. Returns their run, and where it ends.
    fn units_at(&self, codec: VideoCodec, part: Span, shift: i64) -> Option<(KnownRun, u64)> {
        let (mut at, mut last_head) = (part.start, None);
        while at < part.end() && !self.is_spent() {
            let head = self.head(at.checked_add_signed(shift)?);
            let Some(end) = unit_end(codec, head, Span::between(at, part.end())) else { break };
            (last_head, at) = (Some(at), end);
        }
        let file = Span::between(part.start, last_head? + MARK);
        Some((KnownRun { file, shift, unit_end: at }, at))
    }

    /// For a frame that starts in the fragment of `left` and ends in that of `right`, makes each
    /// run take in the units that it has. Returns whether the frame is such a one.
    pub fn split_frame(
        &self,
        codec: VideoCodec,
        frame: Span,
        unit: u64,
        [left, right]: &mut [KnownRun; 2],
    ) -> bool {
        let first = self.units_at(codec, frame, left.shift);
        let at = first.map_or(frame.start, |(_, end)| end);
        let rest = Span::between(at, frame.end());
        let (left_end, unit_end, right_start) =
            match (first, self.frame_at(codec, rest, right.shift)) {
                (Some((first, _)), Some(_)) => (first.file.end(), at, at),
                // The fragment may end within the head of a unit.
                _ => {
                    let cut = (at + 1).next_multiple_of(unit);
                    let mut head = self.head(right.on_medium(at));
                    let Some(start) = head.get_mut(..(cut - at) as usize) else { return false };
                    start.copy_from_slice(&self.head(left.on_medium(at))[..start.len()]);
                    let Some(end) = unit_end(codec, head, rest) else { return false };
                    let rest = Span::between(end, frame.end());
                    if rest.len > 0 && self.frame_at(codec, rest, right.shift).is_none() {
                        return false;
                    }
                    (cut, cut, cut)
                }
            };
        if left_end.next_multiple_of(unit) > right_start.min(right.file.start) {
            return false;
        }
        (left.file, left.unit_end) = (Span::between(left.file.start, left_end), unit_end);
        right.file = Span::between(right_start, right.file.end());
        true
    }
}

/// Where the unit with this head ends, if it fits into the rest of its frame.
fn unit_end(codec: VideoCodec, head: UnitHead, rest: Span) -> Option<u64> {
    let len = codec.stated_len(head).unwrap_or(rest.len);
    (codec.starts_unit(head) && len <= rest.len).then_some(rest.start + len)
}
