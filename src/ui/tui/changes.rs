//! How the file tree after a repair differs from the tree before it.

use crate::format::Analysis;
use crate::job::diff;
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

/// The first changes. A new or removed directory stands for all in it.
pub fn between(sides: [&Analysis; 2]) -> Vec<TreeChange> {
    let [before, after] = sides.map(|side| &side.volume);
    let changes = diff::namesakes(sides).into_iter().filter_map(|pair| match pair {
        [None, Some(new)] => Some(TreeChange::Added(summary(after, new))),
        [Some(old), None] => Some(TreeChange::Removed(summary(before, old))),
        [Some(old), Some(new)] if !after[new].is_dir() && before[old].size != after[new].size => {
            let (path, old, new) = (after.shown(new), before[old].size, after[new].size);
            Some(TreeChange::Resized(format!("{path}  {old} → {new} bytes")))
        }
        _ => None,
    });
    changes.take(MAX_CHANGES).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{Overlay, Shared};
    use crate::model::{Extent, Kind, Units};

    fn volume(files: &[(&str, &str, u64)]) -> Analysis {
        let units = Units { noun: "cluster", size: 1, range: Extent::new(0, 1), origin: 0 };
        let mut volume = Volume::new("test", units);
        for &(dir, name, size) in files {
            let known = volume.child(NodeId::ROOT, dir.as_bytes(), Kind::Dir);
            let dir = known.unwrap_or_else(|| volume.add(NodeId::ROOT, dir.as_bytes(), Kind::Dir));
            let file = volume.add(dir, name.as_bytes(), Kind::File);
            volume[file].size = size;
        }
        let device: Shared = std::sync::Arc::new(Overlay::blank(0));
        crate::format::detached::analysis(&device, volume, Default::default())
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
        assert_eq!(between([&before, &after]), expected);
    }
}
