//! Moving a chain into one run.
//!
//! Given a node and a length, this picks the place. A free run that is long enough is taken as it
//! is. Otherwise the gaps (the free runs, and the node's own) are gathered by sliding down what
//! lies between them, where that moves the fewest units. Nothing slides across an obstacle: a bad
//! unit, or a node that must stay.
//!
//! For 4 units in `A..BBBB.C...`, where a dot is free, the last two gaps add up to 4 with one unit
//! between them. So C slides down by one, and the node gets the end: `A..BBBBCnnnn`.

use super::Editor;
use crate::error::{Error, Result};
use crate::model::{Extent, Flags, NodeId, Runs};
use crate::text;

/// Each node with its new chain.
type NewChains = Vec<(NodeId, Vec<Extent>)>;

impl Editor {
    /// Gives a node one run of `len` units, where it is if there is space after it.
    pub fn make_contiguous(&mut self, node: NodeId, len: u32) -> Result<()> {
        let placement = self.placement;
        (self.placement.contiguous, self.placement.may_slide) = (true, true);
        let outcome = self.resize_chain(node, len);
        self.placement = placement;
        outcome
    }

    /// Moves a node into one run of `len` units.
    pub fn relocate(&mut self, node: NodeId, len: u32) -> Result<()> {
        let had = self.volume().extents(node).total();
        if len > had.saturating_add(self.work.free.total()) {
            let most = self.largest_run(node);
            return Err(self.no_space(node, len - had).then(&format!("The {most}")));
        }
        let changes = match self.find_run(len) {
            Some(run) if !self.is_pinned_root(node) => Some(vec![(node, vec![run])]),
            _ if !self.placement.may_slide => None,
            _ if self.is_pinned_root(node) => self.slide_up(node, len),
            _ => self.slide_down(node, len),
        };
        let Some(changes) = changes else {
            let (path, run) = (self.volume().shown(node), self.volume().units.count(len));
            let most = self.largest_run(node);
            return Err(Error::no_room(format!(
                "no run of {run} can be made for {path}: the {most}; remove something first"
            )));
        };
        self.move_chains(&changes);
        Ok(())
    }

    /// For a refusal, to follow "the".
    fn largest_run(&self, node: NodeId) -> String {
        let len = if self.placement.may_slide {
            self.gaps_for(node).iter().map(|gaps| gaps.total()).max()
        } else {
            self.work.free.largest().map(|run| run.len)
        };
        let (len, units) = (len.unwrap_or(0), self.volume().units);
        format!("largest possible run is {} ({})", units.count(len), text::size(units.bytes(len)))
    }

    fn is_pinned_root(&self, node: NodeId) -> bool {
        node == NodeId::ROOT && self.rules.root_is_pinned
    }

    fn must_stay(&self, node: NodeId) -> bool {
        let (volume, flags) = (self.volume(), self.volume()[node].flags);
        let may_share_units = flags.has(Flags::DAMAGED) && !volume.cross_linked.is_empty();
        // With no entry, as in the middle of a rename, there is nowhere to write a new place.
        let has_no_entry = flags.has(Flags::UNRECORDED)
            || node != NodeId::ROOT && volume[node].parent() == NodeId::NONE;
        let is_pinned = volume.is_system(node) || self.is_pinned_root(node) || self.is_pinned(node);
        may_share_units || has_no_entry || is_pinned
    }

    /// The gaps that sliding can gather for `node`, in order, in one list for each area between
    /// two obstacles. A pinned node has only those from its start to the next obstacle.
    fn gaps_for(&self, node: NodeId) -> Vec<Vec<Extent>> {
        let volume = self.volume();
        let space = Extent::merged(self.work.free.runs().chain(volume.extents(node).to_vec()));
        let (mut passable, mut obstacles) = (space.clone(), Vec::new());
        for other in volume.owning_ids().filter(|&other| other != node) {
            let list = if self.must_stay(other) { &mut obstacles } else { &mut passable };
            list.extend(volume.extents(other));
        }
        obstacles.extend([Extent::new(0, u32::MAX - 1)].without(&Extent::merged(passable)));
        let pinned_at = if self.is_pinned_root(node) { volume.first_unit(node) } else { None };
        obstacles.extend(pinned_at.map(|start| Extent::new(0, start)));
        let obstacles = Extent::merged(obstacles);

        let area_of = |gap: &Extent| obstacles.partition_point(|it| it.start < gap.start);
        let gaps = space.without(&obstacles);
        let mut lists: Vec<Vec<Extent>> =
            gaps.chunk_by(|a, b| area_of(a) == area_of(b)).map(<[_]>::to_vec).collect();
        if self.is_pinned_root(node) {
            lists.retain(|gaps| Some(gaps[0].start) == pinned_at);
        }
        lists
    }

    /// Makes a run by sliding down what lies between the closest gaps that add up to `len`.
    fn slide_down(&mut self, node: NodeId, len: u32) -> Option<NewChains> {
        let windows = self.gaps_for(node).into_iter().filter_map(|gaps| best_window(&gaps, len));
        let (moved, window) = windows.min()?;
        let mut changes = self.packed(window, node, window.start);
        changes.push((node, vec![Extent::new(window.start + moved, len)]));
        Some(changes)
    }

    /// Makes space after a node that cannot move, by sliding its neighbours up.
    fn slide_up(&mut self, node: NodeId, len: u32) -> Option<NewChains> {
        let gathered = self.gaps_for(node).pop()?.part(0, len);
        if gathered.total() < len {
            return None;
        }
        let window = Extent::between(gathered.first()?.start, gathered.last()?.end());
        let mut changes = self.packed(window, node, window.start + len);
        changes.push((node, vec![Extent::new(window.start, len)]));
        Some(changes)
    }

    /// The chains that result when the runs in `window`, but for `node`'s, are packed from `at` on.
    fn packed(&mut self, window: Extent, node: NodeId, mut at: u32) -> NewChains {
        let mut moves = Vec::new();
        for (run, owner) in self.owners_in(window) {
            if owner != node {
                moves.push((owner, run, at));
                at += run.len;
            }
        }
        self.after_moves(moves)
    }
}

/// Of the windows whose gaps add up to `len` or more, the one with the fewest units in use, and
/// how many those are.
fn best_window(gaps: &[Extent], len: u32) -> Option<(u32, Extent)> {
    let mut windows = Vec::new();
    let (mut first, mut space) = (0, 0);
    for gap in gaps {
        space += gap.len;
        while space - gaps[first].len >= len.max(1) {
            space -= gaps[first].len;
            first += 1;
        }
        if space >= len {
            let window = Extent::between(gaps[first].start, gap.end());
            windows.push((window.len - space, window));
        }
    }
    windows.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gaps_with_the_least_between_them_are_gathered() {
        let gaps = [Extent::new(1, 2), Extent::new(7, 1), Extent::new(9, 3)];
        assert_eq!(best_window(&gaps, 4), Some((1, Extent::between(7, 12))));
        assert_eq!(best_window(&gaps, 5), Some((5, Extent::between(1, 12))));
        assert_eq!(best_window(&gaps, 7), None);
    }
}
