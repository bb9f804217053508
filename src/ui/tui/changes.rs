//! How the file tree after a repair differs from the tree before it.

use foldhash::HashMap;

use crate::model::{NodeId, Volume};
use crate::text;

const MAX_CHANGES: usize = 200;

#[derive(Debug, PartialEq, Eq)]
pub enum TreeChange {
    Added(String),
    Removed(String),
    Resized(String),
}

/// A path, and how much is there.
fn summary(volume: &Volume, id: NodeId) -> String {
    let files = volume.walk(id).filter(|&(below, _)| !volume[below].is_dir());
    let (count, bytes) = files.fold((0u64, 0u64), |(count, bytes), (file, _)| {
        (count + 1, bytes.saturating_add(volume[file].size))
    });
    if volume[id].is_dir() {
        format!("{}/  {}, {}", volume.shown(id), text::count(count, "file"), text::size(bytes))
    } else {
        format!("{}  {}", volume.shown(id), text::size(volume[id].size))
    }
}

/// The first changes, nearest the root first. A new or removed directory stands for all in it.
pub fn between(before: &Volume, after: &Volume) -> Vec<TreeChange> {
    fn entries(volume: &Volume, dir: NodeId) -> impl DoubleEndedIterator<Item = NodeId> {
        volume.children(dir).iter().copied().filter(|&id| id != NodeId::ORPHANS)
    }
    let mut changes = Vec::new();
    let mut pairs = std::collections::VecDeque::from([(NodeId::ROOT, NodeId::ROOT)]);
    while changes.len() < MAX_CHANGES
        && let Some((old_dir, new_dir)) = pairs.pop_front()
    {
        // A damaged directory may have a name more than once.
        let mut unmatched: HashMap<_, Vec<NodeId>> = HashMap::default();
        for old in entries(before, old_dir).rev() {
            unmatched.entry((before.name(old), before[old].kind)).or_default().push(old);
        }
        for new in entries(after, new_dir) {
            match unmatched.get_mut(&(after.name(new), after[new].kind)).and_then(Vec::pop) {
                None => changes.push(TreeChange::Added(summary(after, new))),
                Some(old) if after[new].is_dir() => pairs.push_back((old, new)),
                Some(old) if before[old].size != after[new].size => {
                    let (path, old, new) = (after.shown(new), before[old].size, after[new].size);
                    changes.push(TreeChange::Resized(format!("{path}  {old} → {new} bytes")));
                }
                Some(_) => {}
            }
        }
        let mut removed: Vec<NodeId> = unmatched.into_values().flatten().collect();
        removed.sort_unstable();
        changes.extend(removed.into_iter().map(|old| TreeChange::Removed(summary(before, old))));
    }
    changes.truncate(MAX_CHANGES);
    changes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Extent, Kind, Units};

    fn volume(files: &[(&str, &str, u64)]) -> Volume {
        let units = Units { noun: "cluster", size: 1, range: Extent::new(0, 1), origin: 0 };
        let mut volume = Volume::new("test", units);
        for &(dir, name, size) in files {
            let known = volume.child(NodeId::ROOT, dir.as_bytes(), Kind::Dir);
            let dir = known.unwrap_or_else(|| volume.add(NodeId::ROOT, dir.as_bytes(), Kind::Dir));
            let file = volume.add(dir, name.as_bytes(), Kind::File);
            volume[file].size = size;
        }
        volume
    }

    #[test]
    fn only_what_differs_is_listed() {
        let before = volume(&[("a", "same", 1), ("a", "same", 2), ("a", "cut", 9)]);
        let after = volume(&[("a", "same", 1), ("a", "cut", 4), ("b", "x", 2), ("b", "y", 3)]);
        let expected = [
            TreeChange::Added("/b/  2 files, 5 B".into()),
            TreeChange::Resized("/a/cut  9 → 4 bytes".into()),
            TreeChange::Removed("/a/same  2 B".into()),
        ];
        assert_eq!(between(&before, &after), expected);
    }
}
