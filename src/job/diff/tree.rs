//! The files of a volume or of a host directory, seen alike.

use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{Flags, Kind, NodeId};
use crate::write::plan::host_tree::HostEntry;

/// On the host, a node's number is its entry's index. An empty list is an empty directory.
#[derive(Clone, Copy)]
pub enum Tree<'a> {
    Volume(&'a Analysis),
    Host(&'a [HostEntry]),
}

impl<'a> Tree<'a> {
    pub fn analysis(self) -> Option<&'a Analysis> {
        match self {
            Self::Volume(analysis) => Some(analysis),
            Self::Host(_) => None,
        }
    }

    pub fn node_count(self) -> usize {
        match self {
            Self::Volume(analysis) => analysis.volume.node_count(),
            Self::Host(entries) => entries.len().max(1),
        }
    }

    pub fn children(self, dir: NodeId) -> Vec<NodeId> {
        match self {
            Self::Volume(Analysis { volume, .. }) => {
                let is_live = |id: &NodeId| !volume[*id].flags.has(Flags::DELETED);
                volume.children(dir).iter().copied().filter(is_live).collect()
            }
            Self::Host(entries) => {
                let indices = entries.get(dir.index()).map_or(0..0, |dir| dir.children.clone());
                indices.map(|index| NodeId(index as u32)).collect()
            }
        }
    }

    /// Every node but the root, with its parent. Parents come first.
    pub fn nodes(self) -> Vec<(NodeId, NodeId)> {
        let (mut nodes, mut pending) = (Vec::new(), vec![NodeId::ROOT]);
        while let Some(dir) = pending.pop() {
            for child in self.children(dir) {
                nodes.push((child, dir));
                pending.extend((self.kind(child) == Kind::Dir).then_some(child));
            }
        }
        nodes
    }

    /// Whether it is the directory that only the model has, for what no directory leads to.
    pub fn is_orphans(self, id: NodeId) -> bool {
        self.analysis().is_some() && id == NodeId::ORPHANS
    }

    pub fn name(self, id: NodeId) -> &'a [u8] {
        match self {
            Self::Volume(analysis) => analysis.volume.name(id),
            Self::Host(entries) => entries[id.index()].name(),
        }
    }

    pub fn kind(self, id: NodeId) -> Kind {
        match self {
            Self::Volume(analysis) => analysis.volume[id].kind,
            Self::Host(entries) => entries.get(id.index()).map_or(Kind::Dir, HostEntry::kind),
        }
    }

    /// Zero for all but files.
    pub fn size(self, id: NodeId) -> u64 {
        match self {
            _ if self.kind(id) != Kind::File => 0,
            Self::Volume(analysis) => analysis.volume[id].size,
            Self::Host(entries) => {
                entries[id.index()].content.as_ref().map_or(0, |file| file.len())
            }
        }
    }

    pub fn first_unit(self, id: NodeId) -> Option<u32> {
        let first = self.analysis()?.volume.extents(id).first()?;
        (!first.is_hole()).then_some(first.start)
    }

    pub fn path(self, id: NodeId) -> Vec<u8> {
        match self {
            Self::Volume(analysis) => analysis.volume.listed_path(id),
            Self::Host(entries) => {
                let mut path = Vec::new();
                for step in entries[id.index()].path.iter().skip(entries[0].path.iter().count()) {
                    path.push(b'/');
                    path.extend(step.as_encoded_bytes());
                }
                path
            }
        }
    }

    pub fn content(self, id: NodeId) -> Content<'a> {
        let len = self.size(id);
        let (device, places) = match self {
            Self::Volume(Analysis { device, volume, .. }) => {
                (Some(device), volume.locate_content(id, Span::new(0, len)))
            }
            Self::Host(entries) => (entries[id.index()].content.as_ref(), vec![(Some(0), len)]),
        };
        let (mut parts, mut position) = (Vec::new(), 0);
        for (offset, len) in places {
            parts.extend(offset.map(|offset| (Span::new(position, len), offset)));
            position += len;
        }
        Content { device: device.map(|device| device.as_ref()), parts, len }
    }
}

/// A file as a device, which keeps the holes of its image. What it lacks reads as zeros.
pub struct Content<'a> {
    device: Option<&'a dyn Device>,
    /// Stretches of the file in order, each with its offset on the device.
    parts: Vec<(Span, u64)>,
    len: u64,
}

impl Content<'_> {
    fn parts_in(&self, wanted: Span) -> impl Iterator<Item = (Span, u64)> {
        let first = self.parts.partition_point(|(part, _)| part.end() <= wanted.start);
        self.parts[first..].iter().map_while(move |&(part, offset)| {
            let inside = part.intersection(wanted)?;
            Some((inside, offset + (inside.start - part.start)))
        })
    }
}

impl Device for Content<'_> {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        buffer.fill(0);
        let Some(device) = self.device else { return };
        for (part, offset) in self.parts_in(Span::new(at, buffer.len() as u64)) {
            device.read(offset, &mut buffer[(part.start - at) as usize..][..part.len as usize]);
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        self.parts_in(Span::between(at, self.len)).find_map(|(part, offset)| {
            let data = self.device?.next_data(offset)?.intersection(Span::new(offset, part.len))?;
            Some(Span::new(part.start + (data.start - offset), data.len))
        })
    }
}
