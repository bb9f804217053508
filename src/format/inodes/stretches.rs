//! The destroyed stretches of a volume. Each collects the fixes of the faults that it explains, and
//! reports them as one finding.

use foldhash::{HashMap, HashSet};

use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Finding, Fix, NodeId};
use crate::recover::destroyed::{Fill, SECTOR};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Area {
    InodeBitmap,
    BlockBitmap,
    InodeTable,
    IndirectBlock,
    Directory,
}

impl Area {
    /// Its name, and what a fix does about it.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::InodeBitmap => ("the inode bitmap", "write it again from the directories"),
            Self::BlockBitmap => ("the block bitmap", "write it again from the inodes"),
            Self::InodeTable => (
                "the inode table",
                "write the inodes again from the entries and blocks that survive, and keep the \
                 blocks that have no place in the directory for found files",
            ),
            Self::IndirectBlock => {
                ("an indirect block", "write it again from the lost blocks that fit")
            }
            Self::Directory => (
                "a directory",
                "write it again from the entries that survive, and keep what has lost its name",
            ),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StretchId(usize);

struct Stretch {
    area: Area,
    span: Span,
    fill: Fill,
    actions: Vec<Action>,
    nodes: Vec<NodeId>,
}

#[derive(Default)]
pub struct Stretches {
    all: Vec<Stretch>,
    /// The stretch of each destroyed sector, by the sector's number.
    sectors: HashMap<u64, StretchId>,
}

impl Stretches {
    /// Adds whole sectors, whose bytes are unknown from here on.
    pub fn add(&mut self, area: Area, span: Span, fill: Fill) -> StretchId {
        let id = self.add_readable(area, span, fill);
        self.sectors.extend(span.chunks(SECTOR).map(|sector| (sector.start / SECTOR, id)));
        id
    }

    /// Adds a stretch whose bytes are still read, since they now belong to something else.
    pub fn add_readable(&mut self, area: Area, span: Span, fill: Fill) -> StretchId {
        match self.all.last_mut() {
            Some(last) if (last.area, last.fill, last.span.end()) == (area, fill, span.start) => {
                last.span.len += span.len;
            }
            _ => self.all.push(Stretch { area, span, fill, actions: vec![], nodes: vec![] }),
        }
        StretchId(self.all.len() - 1)
    }

    pub fn at(&self, offset: u64) -> Option<StretchId> {
        self.sectors.get(&(offset / SECTOR)).copied()
    }

    /// The first stretch in the first of `areas` that has one.
    pub fn first_in(&self, areas: &[Area]) -> Option<StretchId> {
        let first = |&area| self.all.iter().position(|stretch| stretch.area == area);
        areas.iter().find_map(first).map(StretchId)
    }

    pub fn all_in(&self, area: Area) -> Vec<(StretchId, Span)> {
        let stretches = self.all.iter().enumerate().filter(|(_, stretch)| stretch.area == area);
        stretches.map(|(index, stretch)| (StretchId(index), stretch.span)).collect()
    }

    /// Makes zeros of what is unknown in `bytes`, which start a sector at offset `start`.
    pub fn blank_out(&self, start: u64, bytes: &mut [u8]) {
        let offsets = (start..).step_by(SECTOR as usize);
        for (offset, sector) in offsets.zip(bytes.chunks_mut(SECTOR as usize)) {
            if self.at(offset).is_some() {
                sector.fill(0);
            }
        }
    }

    pub fn add_actions(&mut self, id: StretchId, actions: impl IntoIterator<Item = Action>) {
        self.all[id.0].actions.extend(actions);
    }

    pub fn add_nodes(&mut self, id: StretchId, nodes: impl IntoIterator<Item = NodeId>) {
        self.all[id.0].nodes.extend(nodes);
    }

    /// Reports a fault: as part of its `cause` if it has one, and otherwise by itself.
    pub fn report(&mut self, scan: &mut Scan, cause: Option<StretchId>, finding: Finding) {
        let Some(id) = cause else { return scan.report(finding) };
        self.add_nodes(id, finding.places().filter_map(|(node, _)| node));
        self.add_actions(id, finding.fix.into_iter().flat_map(|fix| fix.actions));
    }

    pub fn finish(self, scan: &mut Scan) {
        for Stretch { area, span, fill, actions, mut nodes } in self.all {
            let mut seen = HashSet::default();
            nodes.retain(|&node| seen.insert(node));
            let (name, summary) = area.words();
            let name = match (area, nodes.first()) {
                (Area::Directory, Some(&dir)) => {
                    format!("the directory {}", scan.volume.shown(dir))
                }
                (Area::IndirectBlock, Some(&file)) => {
                    format!("{name} of {}", scan.volume.shown(file))
                }
                _ => name.to_string(),
            };
            scan.report_destroyed(&name, (span, fill), &nodes, Fix::new(summary, actions));
        }
    }
}
