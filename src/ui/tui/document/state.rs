//! A document as one state of an image that changes.

use super::Document;
use crate::device::{Shared, Span};
use crate::error::{Error, Result};
use crate::format::{Analysis, detached};
use crate::model::{Extent, Flags, NodeId, Units, Volume};

/// Stands for the volume in an image that has none: no files, and plain bytes.
pub fn without_volume(device: &Shared) -> Analysis {
    let units = Units { noun: "sector", size: 512, range: Extent::new(0, 1), origin: 0 };
    let mut volume = Volume::new(super::NO_VOLUME, units);
    volume.add_region(super::NO_VOLUME, Span::new(0, device.len().max(512)));
    detached::analysis(device, volume, Default::default())
}

impl Document {
    /// The node here that `node` of an `earlier` state has become.
    pub fn counterpart(&self, earlier: &Document, node: NodeId) -> Option<NodeId> {
        let (old, new) = (earlier.volume(), self.volume());
        let mut steps: Vec<NodeId> = old.ancestry(node).collect();
        steps.pop();
        let same_name = |dir: NodeId, &step: &NodeId| {
            let is_deleted = old[step].flags.has(Flags::DELETED);
            new.children(dir).iter().copied().find(|&id| {
                new.name(id) == old.name(step)
                    && new[id].kind == old[step].kind
                    && new[id].flags.has(Flags::DELETED) == is_deleted
            })
        };
        let moved = || self.marks.as_ref()?.moved_from(&old.path(node));
        steps.iter().rev().try_fold(NodeId::ROOT, same_name).or_else(moved)
    }

    /// Fails if the files may no longer lie where this says. `consequence` is a sentence.
    pub fn require_current(&self, consequence: &str) -> Result<()> {
        let image = &self.opened.image;
        // The file's time misses a write to a disk or to mapped pages, so the bytes that the check
        // read are compared. A search keeps no such record, and on a failing medium they differ
        // without any write.
        let is_current = if self.rescue.is_some() || !image.device.unreadable().is_empty() {
            !image.has_changed()
        } else {
            self.opened.log.matches(image.device.as_ref()) || !image.device.unreadable().is_empty()
        };
        image.device.require_present()?;
        if is_current {
            return Ok(());
        }
        Err(Error::refused(format!(
            "another program has changed the image since it was read. {consequence}. Press Ctrl-r \
             to read it again, then try again"
        )))
    }
}
