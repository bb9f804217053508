//! Where each unit of a volume is after a resize.

use crate::model::{Extent, NodeId, Units, Volume};

pub struct Renumbering {
    pub old: Units,
    pub new: Units,
    /// The old units whose bytes are a unit of the new geometry too. Empty if the two are not aligned.
    pub(super) kept: Extent,
    /// The new number of the first of those.
    kept_at: u32,
    /// Old units that are copied, each run with its new start. Sorted.
    pub moves: Vec<(Extent, u32)>,
    /// The nodes that the format makes anew.
    pub(super) made: Vec<(NodeId, Extent)>,
    /// In new numbers, and sorted.
    pub free: Vec<Extent>,
    /// In new numbers, and sorted.
    pub bad: Vec<Extent>,
}

impl Renumbering {
    pub(super) fn new(old: Units, new: Units) -> Self {
        let is_aligned = old.origin.abs_diff(new.origin).is_multiple_of(old.size.into());
        let shared = old.span(old.range).intersection(new.span(new.range)).filter(|_| is_aligned);
        let in_both = shared.and_then(|span| {
            Some((Extent::new(old.at(span.start)?, old.holding(span.len)), new.at(span.start)?))
        });
        let (kept, kept_at) = in_both.unwrap_or((Extent::new(0, 0), 0));
        let (moves, made, free, bad) = Default::default();
        Self { old, new, kept, kept_at, moves, made, free, bad }
    }

    /// Whether the units that stay where they are get other numbers.
    pub fn is_shifted(&self) -> bool {
        self.old.origin != self.new.origin
    }

    /// The new numbers of the place of `run`, as far as that still exists.
    pub fn in_place(&self, run: Extent) -> Option<Extent> {
        let part = run.intersection(self.kept)?;
        Some(Extent::new(part.start - self.kept.start + self.kept_at, part.len))
    }

    /// The reverse of [`Self::in_place`].
    pub(super) fn old_place(&self, run: Extent) -> Option<Extent> {
        let part = run.intersection(Extent::new(self.kept_at, self.kept.len))?;
        Some(Extent::new(part.start - self.kept_at + self.kept.start, part.len))
    }

    /// The pieces of an old run that is in use, each with its new start.
    pub fn pieces(&self, run: Extent) -> Vec<(Extent, u32)> {
        let staying = |start, end| {
            let part = Extent::between(start, end);
            self.in_place(part).map(|place| (part, place.start))
        };
        let first = self.moves.partition_point(|(from, _)| from.end() <= run.start);
        let (mut pieces, mut at) = (Vec::new(), run.start);
        for &(from, to) in &self.moves[first..] {
            let Some(part) = from.intersection(run) else { break };
            pieces.extend(staying(at, part.start));
            pieces.push((part, to + (part.start - from.start)));
            at = part.end();
        }
        pieces.extend(staying(at, run.end()));
        pieces
    }

    /// Where the content of old `runs` is now.
    pub fn runs(&self, runs: &[Extent]) -> Vec<Extent> {
        let mut chain = Vec::new();
        for (from, to) in runs.iter().flat_map(|&run| self.pieces(run)) {
            Extent::new(to, from.len).push_onto(&mut chain);
        }
        chain
    }

    /// Where the content of an old unit is now.
    pub fn unit(&self, unit: u32) -> Option<u32> {
        self.pieces(Extent::unit(unit)).first().map(|&(_, to)| to)
    }

    /// The first unit for the entry of a deleted file, whose data is never moved. `None` if that
    /// place is gone. The entries in a deleted directory keep their old numbers and would lead to
    /// the wrong data, so it loses its place when the numbers change.
    pub fn deleted_unit(&self, unit: u32, is_dir: bool) -> Option<u32> {
        let place = self.in_place(Extent::unit(unit))?;
        (!is_dir || !self.is_shifted()).then_some(place.start)
    }

    /// The new chain of a node of the old `volume`.
    pub fn chain(&self, volume: &Volume, node: NodeId) -> Vec<Extent> {
        match self.made.iter().find(|(made, _)| *made == node) {
            Some(&(_, run)) => vec![run],
            None => self.runs(volume.extents(node)),
        }
    }

    pub fn first_unit(&self, volume: &Volume, node: NodeId) -> Option<u32> {
        self.chain(volume, node).first().map(|run| run.start)
    }
}
