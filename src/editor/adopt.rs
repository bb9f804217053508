//! For repairs: giving an orphan a directory.

use super::Editor;
use crate::error::{ErrorKind, Result};
use crate::model::{Flags, Kind, NodeId, Runs};

/// As many as `FOUND.000` to `FOUND.999` can number.
const MAX_FOUND_DIRECTORIES: usize = 1000;

impl Editor {
    /// Gives an orphan a place: in `home`, else among the found files, else in the root.
    pub fn adopt(&mut self, node: NodeId, home: Option<NodeId>) -> Result<()> {
        let unrecorded = self.volume()[node].flags.has(Flags::UNRECORDED);
        let name = self.volume().name(node).to_vec();
        let dir = match home {
            Some(home) if self.is_in_tree(home) && self.has_space(home, &name) => home,
            _ => self.found_directory(&name).unwrap_or(NodeId::ROOT),
        };
        let name = self.free_name(dir, node);
        self.attach(node, dir, &name)?;
        if unrecorded {
            self.store(node, &[])?;
        }
        if self.volume()[node].is_dir() { self.write_directory(node) } else { Ok(()) }
    }

    fn is_in_tree(&self, node: NodeId) -> bool {
        self.volume().ancestry(node).last() == Some(NodeId::ROOT)
    }

    fn has_space(&mut self, dir: NodeId, name: &[u8]) -> bool {
        let have = self.volume().extents(dir).total();
        let needed = self.writer.directory_units(&self.work, dir, Some(name));
        needed.is_ok_and(|len| len <= have + self.work.free.total())
    }

    /// A directory for found files that can take `name`, made if need be.
    fn found_directory(&mut self, name: &[u8]) -> Option<NodeId> {
        if let Some(dir) = self.found.filter(|&dir| self.has_space(dir, name)) {
            return Some(dir);
        }
        let first = self.rules.found_directory;
        let parent = self.place_for_found_directory();
        let stem = first.trim_end_matches('0');
        for number in 0..MAX_FOUND_DIRECTORIES {
            let title = match (number, first.len() - stem.len()) {
                (0, _) => first.to_string(),
                (_, width) => format!("{stem}{number:0width$}"),
            };
            let dir = match self.volume().child(parent, title.as_bytes(), Kind::Dir) {
                Some(existing) if self.volume()[existing].is_dir() => existing,
                Some(_) => continue,
                // One unit for the directory, and one in case its parent has to grow.
                None if self.work.free.total() < 2 || !self.has_space(parent, title.as_bytes()) => {
                    return None;
                }
                None => match self.make_directory(parent, title.as_bytes()) {
                    Err(error) if error.kind() == ErrorKind::Refused => continue,
                    made => made.ok()?,
                },
            };
            if self.has_space(dir, name) {
                self.found = Some(dir);
                return self.found;
            }
        }
        None
    }

    /// The root, unless that is full, as a fixed one can be. Then the first directory in it.
    fn place_for_found_directory(&mut self) -> NodeId {
        let title = self.rules.found_directory.as_bytes();
        let exists = self.volume().child(NodeId::ROOT, title, Kind::Dir).is_some();
        if exists || self.has_space(NodeId::ROOT, title) {
            return NodeId::ROOT;
        }
        let mut children = self.volume().children(NodeId::ROOT).iter().copied();
        children.find(|&id| self.volume()[id].is_dir()).unwrap_or(NodeId::ROOT)
    }
}
