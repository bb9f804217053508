//! A decoded volume, as it would be after a repair.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use super::node::Slice;
use super::{CaseTable, Damage, Extent, Flags, Kind, Node, NodeId, Runs, Units};
use crate::device::{Device, Span};

/// A stretch of metadata outside the data area, such as a header or a table.
#[derive(Debug, Clone)]
pub struct Region {
    pub name: String,
    pub span: Span,
}

impl Region {
    /// The name of a root directory that lies outside the units.
    pub const FIXED_ROOT: &str = "root directory";
}

#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub struct Stats {
    pub files: u64,
    /// Not counting the root.
    pub directories: u64,
    /// Files and directories in more than one run.
    pub fragmented: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
}

/// Sound files that have no nodes, in a volume that was opened only to be checked.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counted {
    pub files: u64,
    pub fragmented: u64,
}

#[derive(Clone)]
pub struct Volume {
    pub format: &'static str,
    pub label: Vec<u8>,
    /// Geometry and dates, for people: a lower-case name and a value.
    pub facts: Vec<(&'static str, String)>,
    /// In order of offset.
    pub regions: Vec<Region>,
    pub units: Units,
    /// What `Node::number` is called ("record", "inode"), if the format numbers its nodes.
    pub numbering: Option<&'static str>,
    pub ignores_case: bool,
    /// How case is ignored, if the volume says so itself. Otherwise Unicode does.
    pub case_table: Option<Arc<CaseTable>>,
    /// The files whose data ends before their size does. The rest reads as zeros, whatever their
    /// units hold.
    pub valid_lengths: HashMap<NodeId, u64>,
    /// Units that may be given out: marked free, and claimed by nothing. Sorted.
    pub free: Vec<Extent>,
    /// Units marked as unusable. Sorted.
    pub bad: Vec<Extent>,
    /// Units that more than one node claims.
    pub cross_linked: Vec<Extent>,
    /// What became of each node that is not sound.
    pub damage: HashMap<NodeId, Damage>,
    /// The directory that an orphan belongs in, where that and its name are both determined.
    pub homes: HashMap<NodeId, NodeId>,
    /// Why the geometry is only the likeliest of several, if it is. `--preen` then writes nothing.
    pub geometry_guess: Option<&'static str>,
    /// Allocated units that no node owns and that hold only structure which describes no file,
    /// such as the dot entries of a directory that was never entered. Freeing them loses nothing.
    pub empty_structures: Vec<Extent>,
    /// Units that may hold files, but that a search left out when it reached its limit. Sorted.
    pub unsearched: Vec<Extent>,
    pub counted: Counted,
    nodes: Vec<Node>,
    names: Vec<u8>,
    extents: Vec<Extent>,
    children: OnceLock<HashMap<NodeId, Vec<NodeId>>>,
    owners: OnceLock<Vec<(Extent, NodeId)>>,
}

impl Volume {
    /// A volume with an empty root.
    pub fn new(format: &'static str, units: Units) -> Self {
        let mut volume = Self {
            format,
            label: Vec::new(),
            facts: Vec::new(),
            regions: Vec::new(),
            units,
            numbering: None,
            ignores_case: false,
            case_table: None,
            valid_lengths: HashMap::default(),
            free: Vec::new(),
            bad: Vec::new(),
            cross_linked: Vec::new(),
            damage: HashMap::default(),
            homes: HashMap::default(),
            geometry_guess: None,
            empty_structures: Vec::new(),
            unsearched: Vec::new(),
            counted: Counted::default(),
            nodes: Vec::new(),
            names: Vec::new(),
            extents: Vec::new(),
            children: OnceLock::new(),
            owners: OnceLock::new(),
        };
        volume.add(NodeId::NONE, b"", Kind::Dir);
        volume.add(NodeId::NONE, b"<orphans>", Kind::Dir);
        volume
    }

    /// Growing by steps would leave the smaller copies resident.
    pub fn reserve(&mut self, nodes: usize, extents: usize) {
        self.nodes.reserve(nodes + nodes / 4);
        self.names.reserve(32 * nodes);
        self.extents.reserve(extents);
    }

    pub fn add_region(&mut self, name: impl Into<String>, span: Span) {
        if span.len > 0 {
            self.regions.push(Region { name: name.into(), span });
        }
    }

    #[inline]
    pub fn add(&mut self, parent: NodeId, name: &[u8], kind: Kind) -> NodeId {
        let id = NodeId(self.nodes.len() as u32);
        self.nodes.push(Node {
            size: 0,
            number: 0,
            slot: 0,
            kind,
            flags: Flags::default(),
            parent,
            name: Slice::append(&mut self.names, name),
            extents: Extent::new(0, 0),
            is_one_run: false,
        });
        // While a volume is being decoded there is no index of children to keep up.
        if parent == NodeId::ORPHANS || self.children.get().is_some() {
            self.nodes[id.index()].parent = NodeId::NONE;
            self.set_parent(id, parent);
        }
        id
    }

    /// Adds a node for metadata that lies in the data area: see [`Flags::SYSTEM`].
    pub fn add_system(&mut self, name: &str) -> NodeId {
        let id = self.add(NodeId::NONE, format!("<{name}>").as_bytes(), Kind::File);
        self[id].flags.set(Flags::SYSTEM, true);
        id
    }

    pub fn is_system(&self, id: NodeId) -> bool {
        self[id].flags.has(Flags::SYSTEM)
    }

    /// The caller keeps the tree free of cycles.
    pub fn set_parent(&mut self, id: NodeId, parent: NodeId) {
        let old = std::mem::replace(&mut self.nodes[id.index()].parent, parent);
        if parent == NodeId::ORPHANS {
            self.nodes[parent.index()].parent = NodeId::ROOT;
            self.children.take();
        }
        let Some(children) = self.children.get_mut() else { return };
        if let Some(siblings) = children.get_mut(&old)
            && let Some(index) = siblings.iter().rposition(|&sibling| sibling == id)
        {
            siblings.remove(index);
        }
        if parent != NodeId::NONE {
            children.entry(parent).or_default().push(id);
        }
    }

    /// Takes nodes out of the tree, at a cost that does not grow with their siblings.
    pub fn detach_all(&mut self, ids: &[NodeId]) {
        for id in ids {
            self.nodes[id.index()].parent = NodeId::NONE;
        }
        self.children.take();
    }

    /// Takes the orphans out of the tree, so that each can be given a place in constant time.
    pub fn detach_orphans(&mut self) {
        for node in self.nodes.iter_mut().filter(|node| node.parent == NodeId::ORPHANS) {
            node.parent = NodeId::NONE;
        }
        self.nodes[NodeId::ORPHANS.index()].parent = NodeId::NONE;
        self.children.take();
    }

    pub fn name(&self, id: NodeId) -> &[u8] {
        self[id].name.of(&self.names)
    }

    pub fn set_name(&mut self, id: NodeId, name: &[u8]) {
        self.nodes[id.index()].name = Slice::append(&mut self.names, name);
    }

    /// The node's units in order. An index block, where a format has one, comes after the data.
    pub fn extents(&self, id: NodeId) -> &[Extent] {
        self[id].extents_in(&self.extents)
    }

    #[inline]
    pub fn set_extents(&mut self, id: NodeId, extents: &[Extent]) {
        self.nodes[id.index()].set_extents(&mut self.extents, extents);
        self.owners.take();
    }

    /// How many extents the arena holds, those that [`Self::set_extents`] left behind included.
    pub fn extent_arena_len(&self) -> usize {
        self.extents.len()
    }

    /// Frees what [`Self::set_extents`] left behind.
    pub fn compact_extents(&mut self) {
        let old = std::mem::take(&mut self.extents);
        for node in &mut self.nodes {
            let before = *node;
            node.extents = Extent::new(0, 0);
            node.set_extents(&mut self.extents, before.extents_in(&old));
        }
    }

    pub fn first_unit(&self, id: NodeId) -> Option<u32> {
        self.extents(id).first().map(|extent| extent.start)
    }

    /// Every node, in the order of discovery; the root is first.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId).filter(|&id| id != NodeId::ORPHANS)
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The nodes, and the files that were only counted.
    pub fn entry_count(&self) -> usize {
        self.nodes.len() + self.counted.files as usize
    }

    /// The nodes that own their extents: all but hard links and deleted entries.
    pub fn owning_ids(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.ids()
            .filter(|&id| !self[id].flags.has(Flags::ALIAS) && !self[id].flags.has(Flags::DELETED))
    }

    pub fn children(&self, dir: NodeId) -> &[NodeId] {
        let index = self.children.get_or_init(|| {
            let mut index: HashMap<NodeId, Vec<NodeId>> = HashMap::default();
            for id in self.ids().chain([NodeId::ORPHANS]) {
                index.entry(self[id].parent).or_default().push(id);
            }
            index.remove(&NodeId::NONE);
            index
        });
        index.get(&dir).map_or(&[], Vec::as_slice)
    }

    /// Everything below `dir`, parents first, each with its depth (1 for a child).
    pub fn walk(&self, dir: NodeId) -> impl Iterator<Item = (NodeId, usize)> + '_ {
        let mut stack = vec![self.children(dir).iter()];
        std::iter::from_fn(move || {
            loop {
                let depth = stack.len();
                let Some(&id) = stack.last_mut()?.next() else {
                    stack.pop();
                    continue;
                };
                if self[id].is_dir() {
                    stack.push(self.children(id).iter());
                }
                return Some((id, depth));
            }
        })
    }

    /// The node itself, then its parent, and so on up.
    pub fn ancestry(&self, id: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        std::iter::successors(Some(id), |&id| Some(self[id].parent).filter(|&p| p != NodeId::NONE))
    }

    /// Every owned run with its owner, in order of unit.
    pub fn owners(&self) -> &[(Extent, NodeId)] {
        self.owners.get_or_init(|| {
            let runs = |id| self.extents(id).iter().filter(|e| !e.is_hole()).map(move |&e| (e, id));
            let mut owners: Vec<_> = self.owning_ids().flat_map(runs).collect();
            owners.sort_unstable();
            owners
        })
    }

    /// The nodes that have `unit`: more than one only where it is cross-linked.
    pub fn owners_of(&self, unit: u32) -> impl Iterator<Item = NodeId> + '_ {
        let owners = self.owners();
        let after = owners.partition_point(|(extent, _)| extent.start <= unit);
        // Only cross-linked runs overlap, so only then can an earlier one reach this far.
        let reach = if self.cross_linked.is_empty() { 1 } else { 64 };
        let before = owners[..after].iter().rev().take(reach);
        before.filter(move |(extent, _)| extent.contains(unit)).map(|&(_, id)| id)
    }

    pub fn is_free(&self, unit: u32) -> bool {
        let after = self.free.partition_point(|run| run.end() <= unit);
        self.free.get(after).is_some_and(|run| run.contains(unit))
    }

    pub fn owner_of(&self, unit: u32) -> Option<NodeId> {
        self.owners_of(unit).next()
    }

    /// Where bytes `wanted` of a node's units lie on the volume; `None` stands for a hole.
    pub fn locate(&self, id: NodeId, wanted: Span) -> Vec<(Option<u64>, u64)> {
        let mut at = 0;
        let mut places = Vec::new();
        for &extent in self.extents(id) {
            let held = Span::new(at, self.units.bytes(extent.len));
            if held.start >= wanted.end() {
                break;
            }
            if let Some(part) = held.intersection(wanted) {
                let offset = self.units.offset(extent.start) + (part.start - held.start);
                places.push(((!extent.is_hole()).then_some(offset), part.len));
            }
            at = held.end();
        }
        places
    }

    /// The offset on the volume of byte `at` of a node.
    pub fn offset_in(&self, id: NodeId, at: u64) -> Option<u64> {
        self.locate(id, Span::new(at, 1)).first()?.0
    }

    /// Which byte of node `id` lies at `offset` on the volume.
    pub fn position_in(&self, id: NodeId, offset: u64) -> Option<u64> {
        let unit = self.units.at(offset)?;
        let before = self.extents(id).position(unit)?;
        Some(self.units.bytes(before) + (offset - self.units.offset(unit)))
    }

    /// How many bytes [`Volume::read`] can give: a file's size, or a directory's whole units.
    pub fn readable_len(&self, id: NodeId) -> u64 {
        let allocated = self.units.bytes(self.extents(id).total());
        if self[id].is_dir() { allocated } else { self[id].size.min(allocated) }
    }

    /// How many bytes of a node come from its units: see [`Volume::valid_lengths`].
    pub fn valid_len(&self, id: NodeId) -> u64 {
        let readable = self.readable_len(id);
        self.valid_lengths.get(&id).map_or(readable, |&valid| valid.min(readable))
    }

    /// Like [`Volume::locate`], for what a reader gets: `None` stands for any stretch of zeros.
    pub fn locate_content(&self, id: NodeId, wanted: Span) -> Vec<(Option<u64>, u64)> {
        let end = wanted.end().min(self.readable_len(id));
        let valid_end = end.min(self.valid_len(id)).max(wanted.start);
        let mut places = self.locate(id, Span::between(wanted.start, valid_end));
        if valid_end < end {
            places.push((None, end - valid_end));
        }
        places
    }

    /// Reads content from `at` on, and returns how many bytes there were.
    pub fn read(&self, device: &dyn Device, id: NodeId, at: u64, buffer: &mut [u8]) -> usize {
        let mut done = 0;
        for (offset, len) in self.locate_content(id, Span::new(at, buffer.len() as u64)) {
            let part = &mut buffer[done..][..len as usize];
            match offset {
                Some(offset) => device.read(offset, part),
                None => part.fill(0),
            }
            done += part.len();
        }
        done
    }

    /// The regions, directories and system nodes: what must be unchanged for a journal to still apply.
    pub fn metadata(&self) -> Vec<Span> {
        let directories = self.owning_ids().filter(|&id| self[id].is_dir() || self.is_system(id));
        let runs = Extent::merged(directories.flat_map(|id| self.extents(id)).copied());
        let regions = self.regions.iter().map(|region| region.span);
        Span::merged(regions.chain(runs.into_iter().map(|run| self.units.span(run))).collect())
    }

    /// How many runs all files and directories have together.
    pub fn fragments(&self) -> u64 {
        self.owning_ids().map(|id| u64::from(self[id].run_count())).sum()
    }

    pub fn stats(&self) -> Stats {
        let Counted { files, fragmented } = self.counted;
        let mut stats = Stats { files, fragmented, ..Stats::default() };
        for id in
            self.ids().filter(|&id| !self[id].flags.has(Flags::DELETED) && !self.is_system(id))
        {
            let node = &self[id];
            stats.files += u64::from(node.kind == Kind::File);
            stats.directories += u64::from(node.is_dir() && id != NodeId::ROOT);
            stats.fragmented += u64::from(node.run_count() > 1 && !node.flags.has(Flags::ALIAS));
        }
        let (free, bad) = (self.free.total(), self.bad.total());
        stats.free_bytes = self.units.bytes(free);
        stats.used_bytes = self.units.bytes(self.units.range.len.saturating_sub(free + bad));
        stats
    }
}

impl std::ops::Index<NodeId> for Volume {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }
}

impl std::ops::IndexMut<NodeId> for Volume {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.index()]
    }
}
