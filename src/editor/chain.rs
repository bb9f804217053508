//! Replacing a node's chain: its content moves, and only the links that differ are written.

use super::{Editor, Link};
use crate::device::{Device, Span};
use crate::model::{Extent, Flags, NodeId, Runs};

/// A range of positions in which neither of two chains jumps.
struct AlignedRun {
    position: u32,
    old: Option<Extent>,
    new: Option<Extent>,
}

/// Lays two chains side by side.
fn align(old: &[Extent], new: &[Extent]) -> Vec<AlignedRun> {
    let (mut olds, mut news) = (old.iter().copied(), new.iter().copied());
    let (mut old, mut new, mut position) = (olds.next(), news.next(), 0);
    let mut aligned = Vec::new();
    while let Some(len) = old.iter().chain(&new).map(|extent| extent.len).min() {
        let front = |extent: Extent| Extent::new(extent.start, len);
        let rest = |e: Extent| {
            (e.len > len).then(|| Extent::new(e.start.saturating_add(len), e.len - len))
        };
        aligned.push(AlignedRun { position, old: old.map(front), new: new.map(front) });
        old = old.and_then(rest).or_else(|| olds.next());
        new = new.and_then(rest).or_else(|| news.next());
        position += len;
    }
    aligned
}

impl Editor {
    /// Gives each node its new chain, all at once, so that chains may trade places. Content
    /// follows, new positions hold zeros, and what is left behind is freed.
    pub fn move_chains(&mut self, changes: &[(NodeId, Vec<Extent>)]) {
        let units = self.volume().units;
        let mut contents = Vec::new();
        let mut relinks = Vec::new();
        let (mut left, mut entered) = (Vec::new(), Vec::new());
        for (node, new) in changes {
            let mut changed = Vec::new();
            for AlignedRun { position, old, new } in align(self.volume().extents(*node), new) {
                if old == new {
                    continue;
                }
                let old = old.filter(|extent| !extent.is_hole());
                left.extend(old);
                entered.extend(new);
                if let Some(new) = new {
                    // Copied before anything is written, since chains may move onto each other.
                    contents.push((new, old.map(|old| self.work.image.cut(units.span(old)))));
                }
                // The links on either side of a change point into it.
                let len = new.map_or(0, |extent| extent.len);
                changed.push(Extent::between(position.saturating_sub(1), position + len + 1));
            }
            relinks.push(Extent::merged(changed));
        }
        for extent in Extent::merged(left).without(&Extent::merged(entered)) {
            self.release(extent);
        }
        for (extent, content) in contents {
            self.work.free.remove(extent);
            match content {
                Some(clip) => self.work.image.paste(units.offset(extent.start), clip),
                None => self.work.image.zero(units.span(extent)),
            }
        }
        self.set_extents(changes);
        for ((node, _), positions) in changes.iter().zip(relinks) {
            self.link(*node, &positions);
        }
        for (node, _) in changes {
            self.write_node(*node);
        }
    }

    fn set_extents(&mut self, changes: &[(NodeId, Vec<Extent>)]) {
        if let Some(owners) = &mut self.owners {
            for extent in changes.iter().flat_map(|(node, _)| self.work.volume.extents(*node)) {
                owners.remove(&extent.start);
            }
            for (node, new) in changes {
                owners.extend(new.iter().map(|extent| (extent.start, (extent.len, *node))));
            }
        }
        for (node, new) in changes {
            self.work.volume.set_extents(*node, new);
        }
    }

    /// Writes the links of the given sorted positions of a node's chain.
    pub(super) fn link(&mut self, node: NodeId, positions: &[Extent]) {
        let chain = self.volume().extents(node).to_vec();
        let mut position = 0;
        for (index, &extent) in chain.iter().enumerate() {
            let held = Extent::new(position, extent.len);
            let first = positions.partition_point(|wanted| wanted.end() <= position);
            for part in positions[first..].iter().map_while(|wanted| wanted.intersection(held)) {
                let run = Extent::new(extent.start + (part.start - position), part.len);
                let before = index.checked_sub(1).map(|earlier| chain[earlier].last());
                let after = chain.get(index + 1).map(|later| later.start);
                let previous = if run.start > extent.start { Some(run.start - 1) } else { before };
                let next = if run.end() < extent.end() { Some(run.end()) } else { after };
                self.writer.link(&mut self.work, node, Link { extent: run, previous, next });
            }
            position = held.end();
        }
        self.needs_recompute = true;
    }

    pub(super) fn write_node(&mut self, node: NodeId) {
        if !self.volume()[node].flags.has(Flags::UNRECORDED) {
            self.writer.write_node(&mut self.work, node);
        }
    }

    pub fn release(&mut self, extent: Extent) {
        if extent.is_hole() {
            return;
        }
        self.writer.release(&mut self.work, extent);
        self.work.free.insert(extent);
        self.needs_recompute = true;
        let present = Span::new(0, self.work.image.len());
        if self.rules.free_is_zero
            && let Some(span) = self.volume().units.span(extent).intersection(present)
        {
            self.work.image.zero(span);
        }
    }

    /// The chains that result when each given part of a node's chain goes to the given unit.
    pub fn after_moves(&self, mut moves: Vec<(NodeId, Extent, u32)>) -> Vec<(NodeId, Vec<Extent>)> {
        moves.sort_unstable();
        let chain_after = |moves: &[(NodeId, Extent, u32)]| {
            let mut chain = Vec::new();
            for &extent in self.volume().extents(moves[0].0) {
                let first = moves.partition_point(|(_, from, _)| from.start < extent.start);
                let mut at = extent.start;
                for &(_, from, to) in moves[first..].iter().take_while(|m| m.1.start < extent.end())
                {
                    Extent::between(at, from.start).push_onto(&mut chain);
                    Extent::new(to, from.len).push_onto(&mut chain);
                    at = from.end();
                }
                Extent::between(at, extent.end()).push_onto(&mut chain);
            }
            (moves[0].0, chain)
        };
        moves.chunk_by(|a, b| a.0 == b.0).map(chain_after).collect()
    }
}
