//! Which units are in the way of a new geometry, and where they go.
//!
//! First come the things that cannot be split: bad units and pinned files, which stay, and the
//! nodes that must be one run. Those may push other data aside. Then every piece that has lost its
//! place takes free units, so that a volume can be filled to its last unit.

use std::cmp::Reverse;

use foldhash::HashSet;

use super::{NeededRun, Outline, Renumbering};
use crate::device::Span;
use crate::editor::FreeSpace;
use crate::error::{Error, Result};
use crate::model::{Extent, NodeId, Runs, Units, Volume};
use crate::text;

/// Fits `volume` into `outline`, or says why that cannot be done.
pub fn place(volume: &Volume, outline: &Outline, pinned: &[NodeId]) -> Result<Renumbering> {
    let mut placer = Placer {
        volume,
        numbers: Renumbering::new(volume.units, outline.units),
        unclaimed: FreeSpace::new(&[outline.units.range]),
        whole: outline.needed_runs.iter().map(|run| run.node).collect(),
        pools: Default::default(),
    };
    placer.keep_bad_units()?;
    placer.require_capacity(&outline.needed_runs)?;
    placer.keep_pinned(pinned)?;
    let homeless = placer.claim_known_places(&outline.needed_runs, pinned);
    placer.gather_free_units();
    for needed in homeless {
        placer.find_run(needed)?;
    }
    placer.move_pieces();
    let Placer { mut numbers, pools: [.., free], .. } = placer;
    numbers.moves.sort_unstable();
    numbers.free = free.runs().collect();
    Ok(numbers)
}

struct Placer<'a> {
    volume: &'a Volume,
    numbers: Renumbering,
    /// The new units that are not bad, and not given to a node of `whole`.
    unclaimed: FreeSpace,
    /// The nodes that are not placed piece by piece.
    whole: HashSet<NodeId>,
    /// Free units, the best first. Those past the old end hold no deleted file. Those that were free
    /// before can be filled without the journal. The last pool has all of them.
    pools: [FreeSpace; 3],
}

/// The units that lie wholly in `span`.
fn units_within(units: Units, span: Span) -> Option<Extent> {
    let span = span.intersection(units.span(units.range))?;
    let first = units.holding(span.start - units.origin);
    let end = ((span.end() - units.origin) / u64::from(units.size)) as u32;
    (first < end).then(|| Extent::new(units.range.start + first, end - first))
}

impl Placer<'_> {
    fn keep_bad_units(&mut self) -> Result<()> {
        for &run in &self.volume.bad {
            if self.volume.units.offset(run.start) < self.numbers.new.origin {
                let name = self.volume.units.name(&[Extent::unit(run.start)]);
                return Err(Error::refused(format!("the larger tables would lie on bad {name}")));
            }
            if let Some(place) = self.numbers.in_place(run) {
                self.unclaimed.remove(place);
                self.numbers.bad.push(place);
            }
        }
        Ok(())
    }

    fn pieces_in_use(&self) -> impl Iterator<Item = Extent> + '_ {
        let nodes = self.volume.owning_ids().filter(|node| !self.whole.contains(node));
        nodes.flat_map(|node| self.volume.extents(node)).copied()
    }

    fn require_capacity(&self, needed_runs: &[NeededRun]) -> Result<()> {
        let lengths = self.pieces_in_use().map(|run| run.len);
        let needed: u64 = lengths.chain(needed_runs.iter().map(|run| run.len)).map(u64::from).sum();
        if needed <= self.unclaimed.total().into() {
            return Ok(());
        }
        let size = text::size(needed * u64::from(self.volume.units.size));
        Err(Error::no_room(format!("the files and directories take {size}, and would not fit")))
    }

    fn keep_pinned(&mut self, pinned: &[NodeId]) -> Result<()> {
        for &node in pinned {
            self.whole.insert(node);
            for &run in self.volume.extents(node) {
                let Some(place) = self.numbers.in_place(run).filter(|it| it.len == run.len) else {
                    return Err(Error::refused(format!(
                        "{} would have to move, and a boot loader finds it by its place. Remove \
                         it, resize, and install the boot loader again",
                        self.volume.shown(node)
                    )));
                };
                self.unclaimed.remove(place);
            }
        }
        Ok(())
    }

    /// Gives each run the start that it asks for, or else the place that it has. Returns the
    /// others, the longest first.
    fn claim_known_places(
        &mut self,
        needed_runs: &[NeededRun],
        pinned: &[NodeId],
    ) -> Vec<NeededRun> {
        let mut others: Vec<NeededRun> =
            needed_runs.iter().filter(|needed| !pinned.contains(&needed.node)).copied().collect();
        others.retain(|&needed| !needed.start.is_some_and(|start| self.claim(needed, start)));
        others.retain(|&needed| {
            let first = self.volume.extents(needed.node).first();
            let front =
                first.filter(|run| run.len >= needed.len).map(|run| Extent::unit(run.start));
            let place = front.and_then(|unit| self.numbers.in_place(unit));
            !place.is_some_and(|place| self.claim(needed, place.start))
        });
        others.sort_by_key(|needed| Reverse(needed.len));
        others
    }

    /// Puts a run at `start`, unless another has claimed some of that. Pieces there will move.
    fn claim(&mut self, needed: NeededRun, start: u32) -> bool {
        if self.unclaimed.run_at(start).is_none_or(|room| room.end() - start < needed.len) {
            return false;
        }
        let run = Extent::new(start, needed.len);
        self.unclaimed.remove(run);
        self.take(run);
        if needed.is_new {
            self.numbers.made.push((needed.node, run));
            return true;
        }
        let mut to = start;
        for &from in self.volume.extents(needed.node) {
            if self.numbers.in_place(from) != Some(Extent::new(to, from.len)) {
                self.numbers.moves.push((from, to));
            }
            to += from.len;
        }
        true
    }

    fn gather_free_units(&mut self) {
        let (old, new) = (self.numbers.old, self.numbers.new);
        let vacated = self.whole.iter().flat_map(|&node| self.volume.extents(node));
        let in_use =
            [old.range].without(&Extent::merged(vacated.chain(&self.volume.free).copied()));
        let in_use: Vec<Extent> =
            in_use.into_iter().filter_map(|run| self.numbers.in_place(run)).collect();
        let all = FreeSpace::new(&self.unclaimed.runs().collect::<Vec<_>>().without(&in_use));
        let free_within = |spans: &[Span]| {
            let runs = spans.iter().filter_map(|&span| units_within(new, span));
            FreeSpace::new(&runs.flat_map(|run| all.runs_in(run)).collect::<Vec<_>>())
        };
        let added = Span::between(old.span(old.range).end(), u64::MAX);
        let unused: Vec<Span> =
            self.volume.free.iter().map(|&run| old.span(run)).chain([added]).collect();
        self.pools = [free_within(&[added]), free_within(&unused), all];
    }

    fn take(&mut self, run: Extent) {
        for pool in &mut self.pools {
            pool.remove(run);
        }
    }

    fn find_run(&mut self, needed: NeededRun) -> Result<()> {
        let free_run = self.pools.iter().find_map(|pool| pool.best_fit(needed.len));
        let room = free_run.or_else(|| self.unclaimed.best_fit(needed.len));
        if room.is_some_and(|room| self.claim(needed, room.start)) {
            return Ok(());
        }
        Err(Error::no_room(format!(
            "{} must stay in one piece, and there would be no run of {} for it",
            self.volume.shown(needed.node),
            self.volume.units.count(needed.len)
        )))
    }

    /// Moves what lies outside the new units, or under a claimed run. The capacity is known to do.
    fn move_pieces(&mut self) {
        let staying = self.unclaimed.runs().filter_map(|run| self.numbers.old_place(run));
        let staying: Vec<Extent> = staying.collect();
        let mut pieces: Vec<Extent> =
            self.pieces_in_use().flat_map(|run| [run].without(&staying)).collect();
        pieces.sort_by_key(|piece| Reverse(piece.len));
        for mut piece in pieces {
            while piece.len > 0
                && let Some(room) = self.room_for(piece.len)
            {
                let len = room.len.min(piece.len);
                self.take(Extent::new(room.start, len));
                self.numbers.moves.push((Extent::new(piece.start, len), room.start));
                piece = Extent::between(piece.start + len, piece.end());
            }
        }
    }

    /// A free run for `len` units, or for the first of them.
    fn room_for(&self, len: u32) -> Option<Extent> {
        let [added, unused, all] = &self.pools;
        let whole = added.best_fit(len).or_else(|| unused.best_fit(len));
        whole.or_else(|| unused.largest()).or_else(|| all.best_fit(len)).or_else(|| all.largest())
    }
}
