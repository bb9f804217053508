//! A file or directory as the commands print it.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;

use crate::format::Analysis;
use crate::job::image::OpenVolume;
use crate::model::{Condition, Extent, Flags, NodeId, Recovery, Volume};
use crate::ui::json;

/// A node with its path, which a walk knows without climbing the tree.
#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub node: NodeId,
    pub path: &'a [u8],
    pub is_orphan: bool,
}

impl<'a> Visit<'a> {
    pub fn of(volume: &Volume, node: NodeId, path: &'a [u8]) -> Self {
        Self { node, path, is_orphan: volume.ancestry(node).any(|id| id == NodeId::ORPHANS) }
    }

    /// Writes "  [guessed]" and the like.
    pub fn write_marks(&self, volume: &Volume, out: &mut impl Write) -> io::Result<()> {
        let (node, condition) = (&volume[self.node], volume.condition(self.node));
        // The verdict on a deleted entry says as much.
        if condition != Condition::Sound && node.recovery().is_none() {
            write!(out, "  [{}]", condition.label(false))?;
        } else if node.flags.has(Flags::DAMAGED) {
            out.write_all(b"  [damaged]")?;
        }
        if self.is_orphan && self.node != NodeId::ORPHANS {
            out.write_all(b"  [orphan]")?;
        }
        if let Some(recovery) = node.recovery() {
            write!(out, "  [deleted, {}]", recovery.name())?;
        }
        Ok(())
    }
}

/// Visits each of `nodes`, which are what [`Volume::walk`] gives for `dir`, or some of its levels.
pub fn with_paths(
    volume: &Volume,
    dir: NodeId,
    nodes: impl Iterator<Item = (NodeId, usize)>,
    mut visit: impl FnMut(Visit, usize) -> io::Result<()>,
) -> io::Result<()> {
    let mut path = if dir == NodeId::ROOT { Vec::new() } else { volume.path(dir) };
    let mut parents = vec![(path.len(), Visit::of(volume, dir, &path).is_orphan)];
    for (node, depth) in nodes {
        parents.truncate(depth);
        let (len, below_orphan) = parents[depth - 1];
        path.truncate(len);
        path.push(b'/');
        path.extend_from_slice(volume.name(node));
        let is_orphan = below_orphan || node == NodeId::ORPHANS;
        parents.push((path.len(), is_orphan));
        visit(Visit { node, path: &path, is_orphan }, depth)?;
    }
    Ok(())
}

#[derive(Serialize)]
pub struct EntryReport<'a> {
    path: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
    pub kind: &'static str,
    pub size: u64,
    pub fragments: usize,
    pub modified: Option<String>,
    pub number: Option<u32>,
    condition: Condition,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    /// Of a file with a guess in it: how many bytes come before the guess.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certain_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_bytes: Option<u64>,
    damaged: bool,
    orphan: bool,
    deleted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    recovery: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    runs: Option<Vec<RunReport>>,
}

impl<'a> EntryReport<'a> {
    pub fn new(analysis: &'a Analysis, visit: Visit<'a>) -> Self {
        let (volume, id) = (&analysis.volume, visit.node);
        let (node, (path, path_hex)) = (&volume[id], json::path(visit.path));
        let damage = volume.damage.get(&id);
        let is_numbered = volume.numbering.is_some() && analysis.entry_span(id).is_some();
        Self {
            path,
            path_hex,
            kind: node.kind.name(),
            size: node.size,
            fragments: volume.extents(id).len(),
            modified: analysis.modified(id).map(|time| time.to_string()),
            number: is_numbered.then_some(node.number),
            condition: volume.condition(id),
            reason: damage.map(|damage| damage.reason.as_ref()),
            certain_bytes: damage.and_then(|damage| damage.guessed_from),
            missing_bytes: damage.map(|damage| damage.missing).filter(|&missing| missing > 0),
            damaged: node.flags.has(Flags::DAMAGED),
            orphan: visit.is_orphan,
            deleted: node.flags.has(Flags::DELETED),
            recovery: node.recovery().map(Recovery::name),
            runs: None,
        }
    }

    pub fn with_runs(opened: &'a OpenVolume, visit: Visit<'a>) -> Self {
        let extents = opened.analysis.volume.extents(visit.node);
        let runs = extents.iter().map(|&extent| RunReport::new(opened, extent)).collect();
        Self { runs: Some(runs), ..Self::new(&opened.analysis, visit) }
    }
}

/// Consecutive clusters or blocks. A part that a damaged file lacks has no start and no offset.
#[derive(Serialize)]
pub struct RunReport {
    start: Option<u32>,
    count: u32,
    pub offset: Option<u64>,
    pub length: u64,
}

impl RunReport {
    pub fn new(opened: &OpenVolume, extent: Extent) -> Self {
        let units = opened.analysis.volume.units;
        let start = (!extent.is_hole()).then_some(extent.start);
        let offset = start.map(|unit| opened.start + units.offset(unit));
        Self { start, count: extent.len, offset, length: units.bytes(extent.len) }
    }
}
