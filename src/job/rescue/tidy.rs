//! Preparing each source's tree for the user: only files with content, under plain names.

use super::Source;
use crate::model::{Condition, Flags, Kind, NodeId, Volume};

const ORPHANS: &[u8] = b"lost+found";
const CAMERA_FOLDER: &[u8] = b"DCIM";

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
        name_camera_folder(volume);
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

/// Cameras keep their photos in folders such as `100CANON`, and those always lie in `/DCIM`. So a
/// folder with no name that has mostly such folders was DCIM. If there are several, the name goes
/// to none of them.
fn name_camera_folder(volume: &mut Volume) {
    let is_camera_folder = |&node: &NodeId| match volume.name(node) {
        // Deleting overwrites the first digit.
        [b'1'..=b'9' | b'_', b'0'..=b'9', b'0'..=b'9', rest @ ..] => {
            rest.len() == 5 && rest.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
        }
        name => name == b"Camera",
    };
    let was_dcim = |&dir: &NodeId| {
        let folders = || volume.children(dir).iter().copied().filter(|&node| volume[node].is_dir());
        let cameras = folders().filter(is_camera_folder).count();
        volume[dir].flags.has(Flags::UNRECORDED) && cameras > 0 && 2 * cameras >= folders().count()
    };
    let orphans = volume.children(NodeId::ORPHANS).iter().copied();
    let found: Vec<NodeId> =
        orphans.filter(|&node| volume[node].is_dir()).filter(was_dcim).collect();
    if let [dir] = found[..] {
        volume.set_name(dir, CAMERA_FOLDER);
        if volume.child(NodeId::ROOT, CAMERA_FOLDER, Kind::Dir).is_none() {
            volume.set_parent(dir, NodeId::ROOT);
        }
    }
}

/// Marks the files whose path is not all known. Deleting overwrites a short name's first letter.
fn mark_nameless(volume: &mut Volume) {
    // For each directory above the current node, why the path to it is not known.
    let mut reasons: Vec<Option<&'static str>> = Vec::new();
    for (node, depth) in volume.walk(NodeId::ROOT).collect::<Vec<_>>() {
        reasons.truncate(depth - 1);
        let (flags, above) = (volume[node].flags, reasons.last().copied().flatten());
        let is_dir = volume[node].is_dir();
        let reason = if node == NodeId::ORPHANS {
            Some("only its folder is lost")
        } else if flags.has(Flags::UNRECORDED) && !is_dir && above.is_some() {
            Some("its name and folder are lost")
        } else if flags.has(Flags::UNRECORDED)
            && above.is_none()
            && volume.name(node) == CAMERA_FOLDER
        {
            Some(
                "only the name of its top folder is lost; the camera's folders show that it was DCIM",
            )
        } else if flags.has(Flags::DELETED) && volume.name(node).starts_with(b"_") {
            Some("the first letter of its name or folder was lost when it was deleted")
        } else {
            above
        };
        reasons.push(reason);
        let Some(reason) = reason else { continue };
        match volume.damage.get(&node).filter(|damage| damage.condition == Condition::Restored) {
            Some(checked) => volume.mark_nameless(node, format!("{reason}; {}", checked.reason)),
            None => volume.mark_nameless(node, reason),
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
