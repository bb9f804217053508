//! Editing that goes on for long, as under a mount: one editor, whose changes leave in batches.
//!
//! A batch must cost what it changes, so the volume cannot be read again to prove each one.
//! Instead the work earns credit, and a batch is proved whenever the credit pays for a reading.
//! That is every batch of a small volume, and ever fewer of a larger one.

use std::sync::Arc;

use foldhash::HashMap;

use super::edit::require_editable;
use super::{Change, never_written, proof};
use crate::device::{Device, Overlay, Shared, WriteLimit};
use crate::editor::{Editor, FreeSpace};
use crate::error::Result;
use crate::format::{Analysis, Driver, Options};
use crate::model::{Extent, Kind, NodeId, Runs, Time, Times, Volume};

/// Credit is counted in the time that a check spends on one node, about a microsecond. It reads
/// about this many bytes of a table in that time.
const TABLE_BYTES_PER_CREDIT: u64 = 2048;
/// The syncs of a batch take a millisecond or more.
const CREDIT_PER_BATCH: u64 = 1000;
/// Taking in a change and writing it costs several times as much as checking it.
const CHANGED_BYTES_PER_CREDIT: u64 = 4096;

pub struct BatchEditor {
    pub editor: Editor,
    driver: Arc<dyn Driver>,
    options: Options,
    /// What is free on the image itself, and so can be written without the journal. A unit that
    /// was freed since the last batch is not: a crash would bring its file back.
    free_on_image: FreeSpace,
    credit: u64,
    /// The length of the model's arena of extents at which it is worth compacting.
    compact_at: usize,
}

impl BatchEditor {
    /// `base` has the bytes that `analysis` was made from.
    pub fn new(analysis: &Analysis, base: &Shared) -> Result<Self> {
        require_editable(analysis)?;
        if let WriteLimit::ReadOnly(what) = base.write_limit() {
            return Err(never_written(what));
        }
        let mut editor = analysis.editor(base, Time::now())?;
        let free_on_image = editor.work.free.clone();
        editor.work.free.take_changed();
        let (driver, options) = (analysis.driver.clone(), analysis.options);
        Ok(Self { editor, driver, options, free_on_image, credit: 0, compact_at: 0 })
    }

    pub fn times(&self, node: NodeId) -> Times {
        let work = &self.editor.work;
        let on_image = || self.driver.times(&work.image, &work.volume, node);
        self.editor.cached_times(node).unwrap_or_else(on_image)
    }

    /// How many names a node has, if the format stores that. The count on the image may lag
    /// until the end of the batch, so this one comes from the model.
    pub fn link_count(&self, node: NodeId) -> Option<u32> {
        let volume = self.editor.volume();
        self.driver.link_count(&self.editor.work.image, volume, node)?;
        let subdirectories = volume.children(node).iter().filter(|&&id| volume[id].is_dir());
        Some((self.editor.hard_links.names(volume, node).count() + subdirectories.count()) as u32)
    }

    /// For a format with no fixed size: by how many bytes the image, as it is, may still grow.
    pub fn room_to_grow(&self) -> Option<u64> {
        let end = self.free_on_image.runs().next_back()?.start;
        let mut most = self.editor.max_len()?;
        if let WriteLimit::Partition(len) = self.editor.work.image.write_limit() {
            most = most.min(len);
        }
        Some(most.saturating_sub(self.editor.volume().units.offset(end)))
    }

    /// Keeps the model from growing with every chain that was ever replaced. It is cheap to call often.
    pub fn compact(&mut self) {
        let volume = &mut self.editor.work.volume;
        if volume.extent_arena_len() > self.compact_at {
            volume.compact_extents();
            self.compact_at = 2 * (volume.extent_arena_len() + volume.node_count());
        }
    }

    /// Hands the changes so far to `write`, which returns the volume's bytes as they then are.
    /// After a failure the editor no longer has those changes, and must not be used.
    pub fn commit(&mut self, write: impl FnOnce(Change) -> Result<Shared>) -> Result<()> {
        self.editor.recompute(false)?;
        let image = Arc::new(std::mem::replace(&mut self.editor.work.image, Overlay::blank(0)));
        self.prove_if_paid_for(&image)?;
        let spare = self.take_spare();
        let base = write(Change::batch(image, &self.editor, spare))?;
        self.editor.work.image = Overlay::new(base);
        Ok(())
    }

    /// The free units of the image that this batch may fill. Notes what is free after it.
    fn take_spare(&mut self) -> Vec<Extent> {
        let free = &mut self.editor.work.free;
        let Some(changed) = free.take_changed() else {
            // The format has laid the whole volume out anew.
            let after = FreeSpace::new(&free.runs().collect::<Vec<_>>());
            return std::mem::replace(&mut self.free_on_image, after).runs().collect();
        };
        let mut spare = Vec::new();
        for extent in changed {
            spare.extend(self.free_on_image.runs_in(extent));
            self.free_on_image.remove(extent);
            for run in free.runs_in(extent) {
                self.free_on_image.insert(run);
            }
        }
        spare
    }

    fn prove_if_paid_for(&mut self, image: &Arc<Overlay>) -> Result<()> {
        let changed: u64 = image.changes().iter().map(|(span, _)| span.len).sum();
        self.credit += CREDIT_PER_BATCH + changed / CHANGED_BYTES_PER_CREDIT;
        let volume = self.editor.volume();
        let tables = volume.units.origin.min(image.len());
        if self.credit < volume.node_count() as u64 + tables / TABLE_BYTES_PER_CREDIT {
            return Ok(());
        }
        self.credit = 0;
        let after = proof::reopen_healthy(&self.options, image)?;
        match self.first_difference(&after.volume) {
            Some(node) => Err(proof::unproved(&format!("it would change {}", volume.shown(node)))),
            None => Ok(()),
        }
    }

    /// A node of the editor's model that `read`, which comes from the bytes, does not have so.
    fn first_difference(&self, read: &Volume) -> Option<NodeId> {
        let model = self.editor.volume();
        let content = |volume: &Volume, id| (volume[id].size, volume.extents(id).part(0, u32::MAX));
        let mut pending = vec![(NodeId::ROOT, NodeId::ROOT)];
        while let Some((dir, read_dir)) = pending.pop() {
            let entries = read.children(read_dir).iter();
            let mut entries: HashMap<(&[u8], Kind), NodeId> =
                entries.map(|&id| ((read.name(id), read[id].kind), id)).collect();
            for &node in model.children(dir) {
                let owner = self.editor.hard_links.owner(model, node).unwrap_or(node);
                match entries.remove(&(model.name(node), model[node].kind)) {
                    Some(twin) if model[node].is_dir() => pending.push((node, twin)),
                    Some(twin) if content(model, owner) == content(read, twin) => {}
                    _ => return Some(node),
                }
            }
            if !entries.is_empty() {
                return Some(dir);
            }
        }
        None
    }
}
