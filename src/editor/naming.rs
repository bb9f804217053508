//! Finding entries by name, and making names valid and unique.

use super::Editor;
use crate::error::{Error, Result};
use crate::model::{Kind, NodeId};
use crate::text;

impl Editor {
    /// The child of `dir` that a new one of this name and kind would collide with.
    pub fn child(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        self.names.get(&self.work.volume, dir, name, kind)
    }

    /// Like `Volume::lookup_with_aliases`, in a time that does not grow with the directories.
    pub fn lookup(&mut self, path: &[u8], preferred: Kind) -> Result<NodeId> {
        let (work, names, writer) = (&self.work, &mut self.names, &self.writer);
        let child = |dir, name: &[u8], kind| {
            let kinds = [kind, Kind::File, Kind::Dir];
            kinds.into_iter().find_map(|kind| names.get(&work.volume, dir, name, kind))
        };
        // Finding a short name reads the whole directory, which a script would pay for each file
        // that it makes. The short names that systems make up have a tilde.
        let by_alias = |dir, name: &[u8]| {
            if !name.contains(&b'~') {
                return None;
            }
            work.volume.child_by_alias(dir, name, |node| writer.short_name(work, node))
        };
        work.volume.lookup_with(path, preferred, child, by_alias)
    }

    /// Whether the format lets an entry have this name.
    pub fn allows_name(&self, name: &[u8]) -> bool {
        self.writer.name_fault(name).is_none()
    }

    /// Moves a node in the model, keeping the index of names in step.
    pub(super) fn reparent(&mut self, node: NodeId, parent: NodeId, name: &[u8]) {
        self.names.remove(&self.work.volume, node);
        if parent != NodeId::NONE {
            self.names.insert(&self.work.volume, parent, name, node);
        }
        if name != self.volume().name(node) {
            self.work.volume.set_name(node, name);
        }
        self.work.volume.set_parent(node, parent);
    }

    /// Refuses a name that the format forbids or that `dir` has.
    pub(super) fn check_new_name(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Result<()> {
        let shown = text::escape(name);
        let fault = match name {
            b"." | b".." => Some("is reserved".into()),
            _ => self.writer.name_fault(name),
        };
        if let Some(fault) = fault {
            return Err(Error::refused(format!("the name '{shown}' {fault}; choose another")));
        }
        if self.child(dir, name, kind).is_some() {
            let dir = self.volume().shown(dir);
            let case = if self.volume().ignores_case {
                " (upper and lower case are the same here)"
            } else {
                ""
            };
            return Err(Error::refused(format!(
                "{dir} already has '{shown}'{case}; choose another name"
            )));
        }
        Ok(())
    }

    /// A name close to the node's that `dir` can take.
    pub(super) fn free_name(&mut self, dir: NodeId, node: NodeId) -> Vec<u8> {
        let (wanted, kind) = (self.volume().name(node).to_vec(), self.volume()[node].kind);
        // After a few tries the node's index ends the search, however many share the name.
        let numbers = (1..4).chain(node.0..);
        let mut suffixes = std::iter::once(String::new()).chain(numbers.map(|n| format!("~{n}")));
        loop {
            let name = self.writer.legal_name(&wanted, &suffixes.next().unwrap_or_default());
            if self.child(dir, &name, kind).is_none()
                && !self.writer.is_reserved_name(&self.work, dir, &name)
            {
                return name;
            }
        }
    }
}
