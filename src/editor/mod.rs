//! Changes to a volume, made in memory.
//!
//! An [`Editor`] keeps the model and the bytes in step. It decides what goes where, for every
//! format; the format's [`Writer`] only puts structures on disk. Repair, defragmentation and
//! editing are all built from it.

mod allocate;
mod free_space;
mod naming;
mod tree;
mod writer;

use std::collections::BTreeMap;

use foldhash::HashMap;

pub use free_space::FreeSpace;
pub use naming::{replace_forbidden, with_suffix};
pub use writer::{Link, Packing, Rules, Writer};

use crate::device::{Device, Overlay, Shared, Span};
use crate::model::{Extent, FieldDef, Flags, Kind, NodeId, Time, Volume};

/// The state that a [`Writer`] works on.
pub struct WorkingCopy {
    pub image: Overlay,
    pub volume: Volume,
    pub free: FreeSpace,
    pub now: Time,
}

impl WorkingCopy {
    /// Sets `field` of the structure at `base`.
    pub fn set(&mut self, field: &FieldDef, base: u64, value: impl Into<u64>) {
        self.image.write(field.span(base).start, &field.encode(value));
    }

    pub fn get(&self, field: &FieldDef, base: u64) -> u64 {
        FieldDef { at: 0, ..*field }.get(&self.image.bytes(field.span(base)))
    }

    /// Reads from a node's units, whatever its size says.
    pub fn read_in(&self, node: NodeId, span: Span) -> Vec<u8> {
        let places = self.volume.locate(node, span).into_iter();
        let mut bytes: Vec<u8> = places
            .flat_map(|(at, len)| {
                at.map_or(vec![0; len as usize], |at| self.image.bytes(Span::new(at, len)))
            })
            .collect();
        bytes.resize(span.len as usize, 0);
        bytes
    }

    /// Writes into a node's units, as far as they go.
    pub fn write_in(&mut self, node: NodeId, at: u64, mut bytes: &[u8]) {
        for (offset, len) in self.volume.locate(node, Span::new(at, bytes.len() as u64)) {
            let (part, rest) = bytes.split_at(len as usize);
            offset.inspect(|&offset| self.image.write(offset, part));
            bytes = rest;
        }
    }

    pub fn zero_in(&mut self, node: NodeId, span: Span) {
        for (offset, len) in self.volume.locate(node, span) {
            offset.inspect(|&offset| self.image.zero(Span::new(offset, len)));
        }
    }
}

/// How new units are placed.
#[derive(Debug, Clone, Copy, Default)]
pub struct Placement {
    /// Every chain that is touched ends as one run.
    pub contiguous: bool,
    /// Free units to leave after a run, where there is room.
    pub headspace: u32,
    /// Other nodes may be moved to make a run. Not while a repair has yet to untangle them.
    pub may_slide: bool,
}

pub struct Editor {
    pub work: WorkingCopy,
    pub placement: Placement,
    pub rules: Rules,
    writer: Box<dyn Writer>,
    /// For each directory that was asked about, its children by the key of their name.
    names: HashMap<NodeId, HashMap<Vec<u8>, Vec<NodeId>>>,
    /// Every owned run by its start, once something has needed that.
    owners: Option<BTreeMap<u32, (u32, NodeId)>>,
    /// All the names of each number that has several.
    aliases: HashMap<u32, Vec<NodeId>>,
    /// The directory that found files are going to.
    found: Option<NodeId>,
    needs_recompute: bool,
}

impl Editor {
    /// `volume` is the model of `device`.
    pub fn new(device: Shared, volume: Volume, writer: Box<dyn Writer>, now: Time) -> Self {
        let mut free = FreeSpace::new(&volume.free);
        writer.room_to_grow(volume.units.range.end()).inspect(|&room| free.insert(room));
        let mut aliases: HashMap<u32, Vec<NodeId>> = (volume.ids())
            .filter(|&id| volume[id].flags.has(Flags::ALIAS))
            .map(|id| (volume[id].number, Vec::new()))
            .collect();
        for id in volume.ids() {
            aliases.entry(volume[id].number).and_modify(|names| names.push(id));
        }
        Self {
            work: WorkingCopy { image: Overlay::new(device), volume, free, now },
            placement: Placement::default(),
            rules: writer.rules(),
            writer,
            names: HashMap::default(),
            owners: None,
            aliases,
            found: None,
            needs_recompute: false,
        }
    }

    pub fn volume(&self) -> &Volume {
        &self.work.volume
    }

    /// The node at `path`, whose steps may be short names.
    pub fn lookup(&self, path: &[u8], preferred: Kind) -> crate::error::Result<NodeId> {
        let short_name = |node| self.writer.short_name(&self.work, node);
        self.volume().lookup_with_aliases(path, preferred, short_name)
    }

    /// Whether a file must not be moved for the sake of others, or of order.
    pub fn is_pinned(&self, node: NodeId) -> bool {
        self.writer.is_pinned(&self.work, node)
    }

    /// Brings counts and hints up to date, if anything has changed or `always`.
    pub fn recompute(&mut self, always: bool) -> crate::error::Result<()> {
        if std::mem::take(&mut self.needs_recompute) || always {
            self.writer.recompute(&mut self.work)?;
        }
        Ok(())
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
