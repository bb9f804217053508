//! Comparing a file before a plan with the same file after it.
//!
//! Bytes are read only where the overlay cannot show that they came from the old place, so a proof
//! costs about as much as the metadata, however large the files are.

use crate::device::{CHUNK, Device, Overlay, Span};
use crate::format::Analysis;
use crate::model::{NodeId, Volume};

/// A part of a file: its offset in the volume, or `None` for zeros, and its length.
pub type FilePart = (Option<u64>, u64);

pub fn content_places(volume: &Volume, id: NodeId) -> Vec<FilePart> {
    volume.locate_content(id, Span::new(0, volume[id].size))
}

pub struct Comparison<'a> {
    before: &'a Analysis,
    after: &'a Analysis,
    image: &'a Overlay,
    written: Vec<Span>,
}

impl<'a> Comparison<'a> {
    /// `after` is the check of `image`.
    pub fn new(before: &'a Analysis, after: &'a Analysis, image: &'a Overlay) -> Self {
        let mut written: Vec<Span> = image.changes().into_iter().map(|(span, _)| span).collect();
        written.push(Span::between(image.len(), image.base().len()));
        Self { before, after, image, written: Span::merged(written) }
    }

    /// What the plan writes or cuts off. Sorted and joined.
    pub fn written(&self) -> &[Span] {
        &self.written
    }

    pub fn is_same(&self, old: NodeId, new: NodeId) -> bool {
        let (before, after) = (&self.before.volume, &self.after.volume);
        if before[old].size != after[new].size
            || before.readable_len(old) != after.readable_len(new)
        {
            return false;
        }
        self.is_untouched(old, new)
            || self.pairs(&content_places(before, old), &content_places(after, new)).all(
                |(from, to, len)| self.bytes_differing(from, to, len, |old, new| old != new) == 0,
            )
    }

    /// The usual case, which takes no allocation: the same units, and none of them written.
    fn is_untouched(&self, old: NodeId, new: NodeId) -> bool {
        let (before, after) = (&self.before.volume, &self.after.volume);
        let is_clear = |span: Span| {
            let next = self.written.partition_point(|written| written.end() <= span.start);
            self.written.get(next).is_none_or(|written| written.start >= span.end())
        };
        before.extents(old) == after.extents(new)
            && before.valid_len(old) == after.valid_len(new)
            && before.extents(old).iter().all(|&run| {
                let span = before.units.span(run);
                span == after.units.span(run) && is_clear(span)
            })
    }

    /// How many bytes at the `old` places, other than zeros, are not at the same position in `new`.
    pub fn bytes_lost(&self, old: &[FilePart], new: &[FilePart]) -> u64 {
        let held = self.pairs(old, new).filter(|(from, ..)| from.is_some());
        held.map(|(from, to, len)| {
            self.bytes_differing(from, to, len, |old, new| old != new && old != 0)
        })
        .sum()
    }

    /// Lays two lists of places side by side, for the length of the `old` one.
    fn pairs<'b>(
        &self,
        old: &'b [FilePart],
        new: &'b [FilePart],
    ) -> impl Iterator<Item = (Option<u64>, Option<u64>, u64)> + use<'b> {
        let (mut olds, mut news) = (old.iter().copied(), new.iter().copied());
        let (mut old, mut new) = (olds.next(), news.next());
        std::iter::from_fn(move || {
            let ((from, old_len), (to, new_len)) = (old?, new.unwrap_or((None, u64::MAX)));
            let len = old_len.min(new_len);
            let rest =
                |at: Option<u64>, had| (had > len).then(|| (at.map(|at| at + len), had - len));
            old = rest(from, old_len).or_else(|| olds.next());
            new = rest(to, new_len).or_else(|| news.next());
            Some((from, to, len))
        })
    }

    fn bytes_differing(
        &self,
        from: Option<u64>,
        to: Option<u64>,
        len: u64,
        counts: impl Fn(u8, u8) -> bool,
    ) -> u64 {
        match (from, to) {
            (None, None) => return 0,
            (Some(from), Some(to)) if self.image.mirrors(Span::new(to, len), from) => return 0,
            _ => {}
        }
        let sides = [(&self.before.device, from), (&self.after.device, to)];
        // A damaged size may state gigabytes that are holes on both sides.
        let mut with_data = Vec::new();
        for (device, at) in sides {
            let Some(at) = at else { continue };
            let parts = device.data_in(Span::new(at, len)).into_iter();
            with_data.extend(parts.map(|part| Span::new(part.start - at, part.len)));
        }
        let mut differing = 0;
        for chunk in Span::merged(with_data).into_iter().flat_map(|part| part.chunks(CHUNK)) {
            let [old, new] = sides.map(|(device, at)| match at {
                Some(at) => device.bytes(chunk.shifted(at)),
                None => vec![0; chunk.len as usize],
            });
            if old != new {
                differing += old.iter().zip(&new).filter(|&(&old, &new)| counts(old, new)).count();
            }
        }
        differing as u64
    }
}
