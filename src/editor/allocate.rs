//! Choosing the free units that a chain grows into.
//!
//! A chain goes on where it ends if that is free. Otherwise it takes the shortest run that is long
//! enough, which keeps long runs for long files, or else the longest runs one by one.

use super::{Editor, FreeSpace};
use crate::error::{Error, Result};
use crate::model::{Extent, NodeId, Runs};
use crate::text;

impl Editor {
    pub(super) fn no_space(&self, node: NodeId, needed: u32) -> Error {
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

    /// The best run of `free` for `len` units, with headspace on both sides where there is space.
    fn find_run_in(&self, free: &FreeSpace, len: u32) -> Option<Extent> {
        let spare = self.placement.headspace;
        let with_spare = free.best_fit(len.saturating_add(spare.saturating_mul(2)));
        let start =
            with_spare.map(|run| run.start + spare).or_else(|| Some(free.best_fit(len)?.start))?;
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
            return Err(self.no_space(node, len));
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
        let free_after = end.and_then(|end| Some(self.work.free.run_at(end)?.end() - end));
        let stays_whole = old.part(0, len).len() <= 1 && extra <= free_after.unwrap_or(0);
        if self.must_be_one_run(node) && !stays_whole {
            match self.relocate(node, len) {
                // A repair accepts a fragmented directory for now, and joins it in a later round.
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
}
