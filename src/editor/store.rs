//! For repairs: putting on disk the chain that the check has worked out for a node.

use super::Editor;
use crate::error::Result;
use crate::model::{Extent, NodeId, Runs};

impl Editor {
    /// Writes a node's whole chain and its size as the model has them. Holes get fresh units, and
    /// the `borrowed` positions get copies.
    pub fn store(&mut self, node: NodeId, borrowed: &[Extent]) -> Result<()> {
        let mut old = self.volume().extents(node).to_vec();
        let wanted = if !self.volume()[node].is_dir() {
            self.writer.file_units(self.volume()[node].size)?
        } else if old.is_empty() {
            self.writer.directory_units(&self.work, node, None)?
        } else {
            0
        };
        Extent::hole(wanted.saturating_sub(old.total())).push_onto(&mut old);
        let (mut new, mut position) = (Vec::new(), 0);
        for extent in old {
            let positions = Extent::new(position, extent.len);
            let units_at = |part: Extent| {
                Extent::new(extent.start.saturating_add(part.start - position), part.len)
            };
            let own = if extent.is_hole() { Vec::new() } else { [positions].without(borrowed) };
            let mut at = positions.start;
            for kept in own {
                self.push_copy(node, units_at(Extent::between(at, kept.start)), &mut new)?;
                units_at(kept).push_onto(&mut new);
                at = kept.end();
            }
            self.push_copy(node, units_at(Extent::between(at, positions.end())), &mut new)?;
            position = positions.end();
        }
        self.owners = None;
        self.work.volume.set_extents(node, &new);
        self.link(node, &[Extent::new(0, new.total())]);
        self.write_node(node);
        Ok(())
    }

    /// Adds fresh units to `chain` that hold what `source` does, or zeros for a hole.
    fn push_copy(&mut self, node: NodeId, source: Extent, chain: &mut Vec<Extent>) -> Result<()> {
        let (units, mut done) = (self.volume().units, 0);
        for piece in self.allocate(node, source.len, chain.last().map(|last| last.end()))? {
            if source.is_hole() {
                self.work.image.zero(units.span(piece));
            } else {
                let from = units.span(Extent::new(source.start + done, piece.len));
                self.work.image.copy(from, units.offset(piece.start));
            }
            piece.push_onto(chain);
            done += piece.len;
        }
        Ok(())
    }

    /// Cuts a node's chain before the first of the `borrowed` positions, and its size with it.
    pub fn store_own_part(&mut self, node: NodeId, borrowed: &[Extent]) -> Result<()> {
        let chain = self.volume().extents(node).to_vec();
        let mut kept = borrowed.first().map_or(chain.total(), |shared| shared.start);
        kept = kept.min(chain.iter().take_while(|extent| !extent.is_hole()).map(|e| e.len).sum());
        let mut size = self.volume()[node].size.min(self.volume().units.bytes(kept));
        // An index block may take one of the units that are kept.
        while size > 0 && self.writer.file_units(size)? > kept {
            size = self.volume().units.bytes(self.volume().units.holding(size) - 1);
        }
        kept = kept.min(self.writer.file_units(size)?);
        for positions in [Extent::between(kept, chain.total())].without(borrowed) {
            for run in chain.part(positions.start, positions.len) {
                self.release(run);
            }
        }
        self.work.volume.set_extents(node, &chain.part(0, kept));
        self.work.volume[node].size = size;
        if self.writer.file_units(size)? > kept + self.work.free.total() {
            return self.remove(node, false);
        }
        self.store(node, &[])
    }
}
