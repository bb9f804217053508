//! Preparing each source's tree for the user: only files with content, under plain names.

use super::Source;
use crate::model::{Flags, Kind, NodeId, Volume};

const ORPHANS: &[u8] = b"lost+found";

/// Whether `node` is a file with something to show. No program can open one that
/// has lost its start.
pub fn is_rescued(volume: &Volume, node: NodeId) -> bool {
    let has_lost_start = volume[node].flags.has(Flags::OVERWRITTEN)
        && volume.extents(node).first().is_none_or(|first| first.is_hole());
    volume[node].kind == Kind::File
        && volume[node].parent() != NodeId::NONE
        && !volume[node].flags.has(Flags::GONE)
        && !has_lost_start
}

pub fn tidy(sources: &mut Vec<Source>) {
    for source in sources.iter_mut() {
        let volume = &mut source.analysis.volume;
        move_orphans_home(volume);
        volume.set_name(NodeId::ORPHANS, ORPHANS);
        mark_nameless(volume);
        source.lost = prune(volume);
    }
    let has_files =
        |volume: &Volume| volume.walk(NodeId::ROOT).any(|(node, _)| !volume[node].is_dir());
    sources.retain(|source| has_files(source.volume()) || !source.lost.is_empty());
    for index in 1..sources.len() {
        let origin = sources[index].origin;
        let earlier = sources[..index].iter().filter(|other| other.origin == origin).count();
        if earlier > 0 {
            sources[index].folder = format!("{}-{}", origin.folder(), earlier + 1);
        }
    }
}

fn move_orphans_home(volume: &mut Volume) {
    let mut homes: Vec<_> = std::mem::take(&mut volume.homes).into_iter().collect();
    homes.sort_unstable();
    for (orphan, home) in homes {
        if !volume.ancestry(home).any(|above| above == orphan) {
            volume.set_parent(orphan, home);
        }
    }
}

/// Marks the files whose path is not all known. Deleting overwrites a short name's first letter.
fn mark_nameless(volume: &mut Volume) {
    // For each directory above the current node, why the path to it is not known.
    let mut reasons: Vec<Option<&'static str>> = Vec::new();
    for (node, depth) in volume.walk(NodeId::ROOT).collect::<Vec<_>>() {
        reasons.truncate(depth - 1);
        let is_deleted = volume[node].flags.has(Flags::DELETED);
        let reason = if node == NodeId::ORPHANS {
            Some("its name or folder is lost")
        } else if is_deleted && volume.name(node).starts_with(b"_") {
            Some("the first letter of its name or folder was lost when it was deleted")
        } else {
            reasons.last().copied().flatten()
        };
        reasons.push(reason);
        if let Some(reason) = reason {
            volume.mark_nameless(node, reason);
        }
    }
}

/// Takes out what has no content, and the deleted or lost directories that are then empty.
/// Returns the paths of the files.
fn prune(volume: &mut Volume) -> Vec<String> {
    let (mut lost, mut gone) = (Vec::new(), Vec::new());
    let mut has_content = vec![false; volume.node_count()];
    let parents_first: Vec<NodeId> = volume.walk(NodeId::ROOT).map(|(node, _)| node).collect();
    for node in parents_first.into_iter().rev() {
        let flags = volume[node].flags;
        let is_kept = if volume[node].is_dir() {
            let is_invented = node == NodeId::ORPHANS || flags.has(Flags::UNRECORDED);
            has_content[node.index()] || !is_invented && !flags.has(Flags::DELETED)
        } else {
            is_rescued(volume, node)
        };
        if is_kept {
            has_content[volume[node].parent().index()] = true;
            continue;
        }
        gone.push(node);
        if volume[node].kind == Kind::File && !flags.has(Flags::UNRECORDED) {
            lost.push(volume.shown(node));
        }
    }
    volume.detach_all(&gone);
    lost.reverse();
    lost
}
