//! Changing the size and the bytes of a file.

use super::Editor;
use crate::device::{Clip, Shared, Span};
use crate::error::Result;
use crate::model::{NodeId, Runs};

impl Editor {
    /// The size that a file gets when `size` is asked for.
    pub fn stored_size(&self, size: u64) -> u64 {
        self.writer.stored_size(size)
    }

    /// How many units a file of `size` bytes has. Refuses a size that the format cannot store.
    pub fn file_units(&self, size: u64) -> Result<u32> {
        self.writer.file_units(self.stored_size(size))
    }

    /// Sets a file's size. What it gains holds zeros, and so does the rest of its last unit.
    /// A file that shrinks loses its headroom. After a refusal the file is as it was.
    pub fn set_size(&mut self, node: NodeId, size: u64) -> Result<()> {
        let (old_size, had) = (self.volume()[node].size, self.volume().extents(node).total());
        let (stored, needed) = (self.stored_size(size), self.file_units(size)?);
        let len = if stored >= old_size { needed.max(had) } else { needed };
        // A writer finds a file's index block by its size, so the size changes before the chain.
        let old_valid = self.volume().valid_lengths.get(&node).copied();
        self.set_lengths(node, stored, old_valid.map(|valid| valid.min(stored)));
        if let Err(refusal) = self.resize_chain(node, len) {
            self.set_lengths(node, old_size, old_valid);
            return Err(refusal);
        }
        let gained = Span::between(old_size.min(size), self.volume().units.bytes(needed));
        self.work.zero_in(node, gained);
        self.write_node(node);
        self.needs_recompute = true;
        Ok(())
    }

    fn set_lengths(&mut self, node: NodeId, size: u64, valid_len: Option<u64>) {
        self.work.volume[node].size = size;
        if let Some(valid_len) = valid_len {
            self.work.volume.valid_lengths.insert(node, valid_len);
        }
    }

    /// Readies a file for a write that ends at `end`: what read as zeros up to there becomes zeros.
    fn extend_valid(&mut self, node: NodeId, end: u64) {
        let Some(&valid) = self.volume().valid_lengths.get(&node) else { return };
        if valid < end {
            self.work.zero_in(node, Span::between(valid, end));
            self.work.volume.valid_lengths.insert(node, end);
            self.write_node(node);
        }
    }

    fn prepare_write(&mut self, node: NodeId, written: Span) -> Result<()> {
        if written.len == 0 {
            return Ok(());
        }
        if written.end() > self.volume()[node].size {
            self.set_size(node, written.end())?;
        }
        self.extend_valid(node, written.end());
        Ok(())
    }

    /// Writes `bytes` into a file from `at` on, growing it if need be.
    pub fn write_bytes(&mut self, node: NodeId, at: u64, bytes: &[u8]) -> Result<()> {
        self.prepare_write(node, Span::new(at, bytes.len() as u64))?;
        self.work.write_in(node, at, bytes);
        Ok(())
    }

    /// Like [`Self::write_bytes`]. `content` is not read before the change is written.
    pub fn write_content(&mut self, node: NodeId, at: u64, content: &Shared) -> Result<()> {
        let written = Span::new(at, content.len());
        self.prepare_write(node, written)?;
        let mut done = 0;
        for (offset, len) in self.volume().locate(node, written) {
            if let Some(offset) = offset {
                self.work.image.paste(offset, Clip::of(content, Span::new(done, len)));
            }
            done += len;
        }
        Ok(())
    }

    /// Makes `content` all that a file holds.
    pub fn replace_content(&mut self, node: NodeId, content: &Shared) -> Result<()> {
        let (size, had) = (content.len(), self.volume().extents(node).total());
        let needed = self.file_units(size)?;
        let has_headroom = had > self.file_units(self.volume()[node].size)?;
        let fits_beside = needed <= self.work.free.total()
            && (!self.must_be_one_run(node) || self.find_run(needed).is_some());
        if had > 0 && fits_beside && !has_headroom {
            // Free space is written directly, whereas the old units would go through the journal.
            let new = self.allocate(node, needed, None)?;
            self.work.volume[node].size = self.stored_size(size);
            self.work.volume.valid_lengths.remove(&node);
            self.move_chains(&[(node, new)]);
        }
        self.set_size(node, size)?;
        if has_headroom {
            self.resize_chain(node, had.max(needed))?;
        }
        self.write_content(node, 0, content)
    }
}
