//! Changes to a volume, made in memory.
//!
//! An [`Editor`] keeps the model and the bytes in step. It decides what goes where, for every
//! format; the format's [`Writer`] only puts structures on disk. Repair, defragmentation and
//! editing are all built from it.

mod adopt;
mod allocate;
mod chain;
mod content;
mod free_space;
mod hard_links;
mod legal_names;
mod name_index;
mod naming;
mod relocate;
pub mod resize;
mod store;
mod tree;
mod working_copy;
mod writer;

use std::collections::BTreeMap;

pub use free_space::FreeSpace;
pub use hard_links::HardLinks;
pub use legal_names::{replace_forbidden, with_suffix};
pub use working_copy::WorkingCopy;
pub use writer::{Link, Packing, Rules, Writer};

use name_index::NameIndex;

use crate::device::{Overlay, Shared};
use crate::model::{Extent, Kind, NodeId, Time, Times, Volume};

/// How new units are placed.
#[derive(Debug, Clone, Copy, Default)]
pub struct Placement {
    /// Every chain that is touched ends as one run.
    pub contiguous: bool,
    /// Free units to leave after a run, where there is space.
    pub headspace: u32,
    /// Other nodes may be moved to make a run. Not while a repair still has shared units to resolve.
    pub may_slide: bool,
}

impl Placement {
    /// For a healthy volume, on which anything may be moved.
    pub fn for_edits(contiguous: bool, headspace: u32) -> Self {
        Self { contiguous, headspace, may_slide: true }
    }
}

pub struct Editor {
    pub work: WorkingCopy,
    pub placement: Placement,
    pub rules: Rules,
    writer: Box<dyn Writer>,
    names: NameIndex,
    /// Every owned run by its start, once something has needed that.
    owners: Option<BTreeMap<u32, (u32, NodeId)>>,
    pub hard_links: HardLinks,
    /// The directory that found files are going to.
    found: Option<NodeId>,
    needs_recompute: bool,
}

impl Editor {
    /// `volume` is the model of `device`.
    pub fn new(device: Shared, volume: Volume, writer: Box<dyn Writer>, now: Time) -> Self {
        let mut free = FreeSpace::new(&volume.free);
        if let Some(space) = writer.room_to_grow(volume.units.range.end()) {
            free.insert(space);
        }
        let (rules, hard_links) = (writer.rules(), HardLinks::of(&volume));
        Self {
            work: WorkingCopy { image: Overlay::new(device), volume, free, now },
            placement: Placement::default(),
            rules,
            writer,
            names: NameIndex::new(rules.kinds_share_names),
            owners: None,
            hard_links,
            found: None,
            needs_recompute: false,
        }
    }

    pub fn volume(&self) -> &Volume {
        &self.work.volume
    }

    /// Whether a file must not be moved to make space or to defragment.
    pub fn is_pinned(&self, node: NodeId) -> bool {
        self.writer.is_pinned(&self.work, node)
    }

    /// Brings counts and hints up to date, if anything has changed or `always`.
    pub fn recompute(&mut self, always: bool) -> crate::error::Result<()> {
        if std::mem::take(&mut self.needs_recompute) || always {
            self.writer.recompute(&mut self.work)?;
        }
        if self.work.image.has_changes() {
            self.writer.mark_changed(&mut self.work);
        }
        Ok(())
    }

    /// See [`Writer::max_len`].
    pub fn max_len(&self) -> Option<u64> {
        self.writer.max_len()
    }

    /// See [`Writer::max_reservation`].
    pub fn max_reservation(&self, kind: Kind) -> u64 {
        self.writer.max_reservation(kind)
    }

    /// See [`Writer::cached_times`].
    pub fn cached_times(&self, node: NodeId) -> Option<Times> {
        self.writer.cached_times(node)
    }

    pub fn mark_defragmented(&mut self, moved: bool) {
        self.writer.mark_defragmented(&mut self.work, moved);
    }

    /// The owned runs that overlap `extent`, in order.
    pub fn owners_in(&mut self, extent: Extent) -> Vec<(Extent, NodeId)> {
        let volume = &self.work.volume;
        let owners = self.owners.get_or_insert_with(|| {
            volume.owners().iter().map(|&(run, id)| (run.start, (run.len, id))).collect()
        });
        let first = owners.range(..=extent.start).next_back().map_or(extent.start, |(&at, _)| at);
        let runs = owners.range(first..extent.end().max(first));
        runs.map(|(&start, &(len, id))| (Extent::new(start, len), id))
            .filter(|(run, _)| run.intersection(extent).is_some())
            .collect()
    }
}
