//! Giving nodes units, and moving content between them.

use super::{Editor, FreeSpace, Link};
use crate::device::{Device, Span};
use crate::error::{Error, Result};
use crate::model::{Extent, Flags, NodeId, Runs};
use crate::text;

/// A stretch of positions over which neither of two chains jumps.
struct Stretch {
    position: u32,
    old: Option<Extent>,
    new: Option<Extent>,
}

/// Lays two chains side by side.
fn align(old: &[Extent], new: &[Extent]) -> Vec<Stretch> {
    let (mut olds, mut news) = (old.iter().copied(), new.iter().copied());
    let (mut old, mut new, mut position) = (olds.next(), news.next(), 0);
    let mut stretches = Vec::new();
    while let Some(len) = old.iter().chain(&new).map(|extent| extent.len).min() {
        let front = |extent: Extent| Extent::new(extent.start, len);
        let rest = |e: Extent| {
            (e.len > len).then(|| Extent::new(e.start.saturating_add(len), e.len - len))
        };
        stretches.push(Stretch { position, old: old.map(front), new: new.map(front) });
        old = old.and_then(rest).or_else(|| olds.next());
        new = new.and_then(rest).or_else(|| news.next());
        position += len;
    }
    stretches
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
            for Stretch { position, old, new } in align(self.volume().extents(*node), new) {
                if old == new {
                    continue;
                }
                let old = old.filter(|extent| !extent.is_hole());
                left.extend(old);
                entered.extend(new);
                contents.extend(
                    new.map(|new| (new, old.map(|old| self.work.image.cut(units.span(old))))),
                );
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

    pub(super) fn set_extents(&mut self, changes: &[(NodeId, Vec<Extent>)]) {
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
    fn link(&mut self, node: NodeId, positions: &[Extent]) {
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

    pub(super) fn out_of_room(&self, node: NodeId, needed: u32) -> Error {
        let units = self.volume().units;
        Error::no_room(format!(
            "no space for {}: it needs {} more, and {} are free; remove something or use a larger volume",
            self.volume().shown(node),
            text::size(units.bytes(needed)),
            text::size(units.bytes(self.work.free.total())),
        ))
    }

    pub(super) fn find_run(&self, len: u32) -> Option<Extent> {
        let free = &self.work.free;
        self.find_run_in(free.preferred_for(len), len).or_else(|| self.find_run_in(free, len))
    }

    /// The best run of `free` for `len` units, with headspace on both sides where there is room.
    fn find_run_in(&self, free: &FreeSpace, len: u32) -> Option<Extent> {
        let spare = self.placement.headspace;
        let roomy = free.best_fit(len.saturating_add(spare.saturating_mul(2)));
        let start =
            roomy.map(|run| run.start + spare).or_else(|| Some(free.best_fit(len)?.start))?;
        Some(Extent::new(start, len))
    }

    /// Takes `len` free units, in one run if there is one, and from `near` on if that is free.
    pub(super) fn allocate(
        &mut self,
        node: NodeId,
        mut len: u32,
        near: Option<u32>,
    ) -> Result<Vec<Extent>> {
        if len > self.work.free.total() {
            return Err(self.out_of_room(node, len));
        }
        let mut taken = Vec::new();
        let mut nearby = near.and_then(|unit| {
            Some(Extent::between(unit, self.work.free.preferred_for(len).run_at(unit)?.end()))
        });
        while len > 0
            && let free = self.work.free.preferred_for(len)
            && let Some(run) =
                nearby.take().or_else(|| self.find_run_in(free, len)).or(free.largest())
        {
            let piece = Extent::new(run.start, run.len.min(len));
            self.work.free.remove(piece);
            piece.push_onto(&mut taken);
            len -= piece.len;
        }
        Ok(taken)
    }

    pub(super) fn must_be_one_run(&self, node: NodeId) -> bool {
        self.placement.contiguous
            || self.rules.contiguous_directories && self.volume()[node].is_dir()
    }

    /// Grows or shrinks a node's chain to `len` units.
    pub(super) fn resize_chain(&mut self, node: NodeId, len: u32) -> Result<()> {
        let old = self.volume().extents(node).to_vec();
        let extra = len.saturating_sub(old.total());
        let end = old.last().map(|extent| extent.end());
        let room_behind = end.and_then(|end| Some(self.work.free.run_at(end)?.end() - end));
        let stays_whole = old.part(0, len).len() <= 1 && extra <= room_behind.unwrap_or(0);
        if self.must_be_one_run(node) && !stays_whole {
            match self.relocate(node, len) {
                // A repair takes a directory in pieces for now, and joins them in a later round.
                Err(_) if !self.placement.may_slide => {}
                outcome => return outcome,
            }
        }
        if len != old.total() {
            let new = old.part(0, len).joined(&self.allocate(node, extra, end)?);
            self.move_chains(&[(node, new)]);
        }
        Ok(())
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

    /// Writes a node's whole chain and its size as the model has them. Holes get fresh units, and
    /// the `borrowed` positions get copies.
    pub fn store(&mut self, node: NodeId, borrowed: &[Extent]) -> Result<()> {
        let units = self.volume().units;
        let old = self.volume().extents(node).to_vec();
        let wanted = match self.volume()[node].is_dir() {
            true if old.is_empty() => self.writer.directory_units(&self.work, node, None)?,
            true => 0,
            false => self.writer.file_units(self.volume()[node].size)?,
        };
        let mut padded = old.clone();
        Extent::hole(wanted.saturating_sub(old.total())).push_onto(&mut padded);
        let (mut new, mut position) = (Vec::new(), 0);
        for extent in padded {
            let held = Extent::new(position, extent.len);
            let own = if extent.is_hole() { Vec::new() } else { [held].without(borrowed) };
            let mut at = held.start;
            for kept in own.into_iter().chain([Extent::new(held.end(), 0)]) {
                let copy =
                    self.allocate(node, kept.start - at, new.last().map(|e: &Extent| e.end()))?;
                for piece in copy {
                    let source = Extent::new(extent.start.saturating_add(at - position), piece.len);
                    match extent.is_hole() {
                        true => self.work.image.zero(units.span(piece)),
                        false => {
                            self.work.image.copy(units.span(source), units.offset(piece.start))
                        }
                    }
                    piece.push_onto(&mut new);
                    at += piece.len;
                }
                Extent::new(extent.start.saturating_add(kept.start - position), kept.len)
                    .push_onto(&mut new);
                at = kept.end();
            }
            position = held.end();
        }
        self.owners = None;
        self.work.volume.set_extents(node, &new);
        self.link(node, &[Extent::new(0, new.total())]);
        self.write_node(node);
        Ok(())
    }
}
