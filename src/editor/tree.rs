//! Creating, moving and removing entries.
//!
//! A call that is refused leaves the tree as it was, since a mount goes on after a refusal.

use super::Editor;
use crate::error::{Error, Result};
use crate::model::{Flags, Kind, NodeId, Runs, Time};

impl Editor {
    /// Gives a directory the units that its entries, and one more called `adding`, need.
    fn fit_directory(&mut self, dir: NodeId, adding: Option<&[u8]>) -> Result<()> {
        let len = self.writer.directory_units(&self.work, dir, adding)?;
        if len == self.volume().extents(dir).total() { Ok(()) } else { self.resize_chain(dir, len) }
    }

    /// Enters a node that no directory has, giving it a record first if it has none.
    pub(super) fn attach(&mut self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<()> {
        let old_len = self.volume().extents(dir).total();
        self.fit_directory(dir, Some(name))?;
        self.reparent(node, dir, name);
        self.needs_recompute = true;
        if self.volume()[node].flags.has(Flags::UNRECORDED) {
            if let Err(refusal) = self.writer.create_node(&mut self.work, node) {
                self.reparent(node, NodeId::NONE, name);
                self.resize_chain(dir, old_len)?;
                return Err(refusal);
            }
            self.work.volume[node].flags.set(Flags::UNRECORDED, false);
        }
        self.writer.add_entry(&mut self.work, node)
    }

    fn detach(&mut self, node: NodeId) {
        if ![NodeId::NONE, NodeId::ORPHANS].contains(&self.volume()[node].parent()) {
            self.writer.remove_entry(&mut self.work, node);
        }
        let name = self.volume().name(node).to_vec();
        self.reparent(node, NodeId::NONE, &name);
        self.needs_recompute = true;
    }

    /// Makes an entry with no units yet. [`Self::write_directory`] or new content completes it.
    pub fn create_entry(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Result<NodeId> {
        self.check_new_name(dir, name, kind)?;
        let node = self.work.volume.add(NodeId::NONE, name, kind);
        self.work.volume[node].flags.set(Flags::UNRECORDED, true);
        self.attach(node, dir, name)?;
        Ok(node)
    }

    /// Writes a directory's own structure, giving it the units that this takes.
    pub fn write_directory(&mut self, dir: NodeId) -> Result<()> {
        self.fit_directory(dir, None)?;
        self.needs_recompute = true;
        self.writer.rebuild_directory(&mut self.work, dir)
    }

    pub fn make_directory(&mut self, dir: NodeId, name: &[u8]) -> Result<NodeId> {
        self.make_empty(dir, name, Kind::Dir)
    }

    /// Makes an empty file or directory. Some formats give even that a unit.
    pub fn make_empty(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Result<NodeId> {
        let node = self.create_entry(dir, name, kind)?;
        let completed =
            if kind == Kind::Dir { self.write_directory(node) } else { self.set_size(node, 0) };
        if let Err(refusal) = completed {
            self.remove(node, true)?;
            return Err(refusal);
        }
        Ok(node)
    }

    pub fn set_modified(&mut self, node: NodeId, time: Time) {
        self.writer.set_modified(&mut self.work, node, time);
        self.needs_recompute = true;
    }

    pub fn set_accessed(&mut self, node: NodeId, time: Time) {
        self.writer.set_accessed(&mut self.work, node, time);
        self.needs_recompute = true;
    }

    /// Notes that a file's content, or the list of a directory's entries, changed just now.
    pub fn touch(&mut self, node: NodeId) {
        self.set_modified(node, self.work.now);
    }

    /// Removes a file or an empty directory. With its last name go its record and, unless they
    /// are to be left as they are, its units.
    pub fn remove(&mut self, node: NodeId, free_units: bool) -> Result<()> {
        let dir = self.volume()[node].parent();
        let flags = self.volume()[node].flags;
        let next_owner = self.hard_links.names(self.volume(), node).find(|&name| name != node);
        self.detach(node);
        self.names.forget_directory(node);
        let extents = self.volume().extents(node).to_vec();
        match next_owner {
            Some(_) if flags.has(Flags::ALIAS) => {}
            Some(next_owner) => {
                self.work.volume[next_owner].flags.set(Flags::ALIAS, false);
                self.work.volume[next_owner].size = self.volume()[node].size;
                self.work.volume.set_extents(next_owner, &extents);
            }
            None => {
                if !flags.has(Flags::UNRECORDED) {
                    self.writer.delete_node(&mut self.work, node);
                }
                if free_units {
                    for &extent in &extents {
                        self.release(extent);
                    }
                }
            }
        }
        self.work.volume.set_extents(node, &[]);
        self.owners = None;
        if free_units && dir != NodeId::NONE && dir != NodeId::ORPHANS {
            self.fit_directory(dir, None)?;
        }
        Ok(())
    }

    /// Removes a node and all below it.
    pub fn remove_tree(&mut self, node: NodeId) -> Result<()> {
        let below: Vec<NodeId> = self.volume().walk(node).map(|(id, _)| id).collect();
        for id in below.into_iter().rev().chain([node]) {
            self.remove(id, true)?;
        }
        Ok(())
    }

    /// Moves a node to `name` in `dir`. `replaced` is the file or empty directory that has that
    /// name, and is removed.
    pub fn rename(
        &mut self,
        node: NodeId,
        dir: NodeId,
        name: &[u8],
        replaced: Option<NodeId>,
    ) -> Result<()> {
        if self.volume().ancestry(dir).any(|above| above == node) {
            let path = self.volume().shown(node);
            return Err(Error::refused(format!(
                "cannot move {path} into itself; choose a place outside it"
            )));
        }
        let (old_dir, kind) = (self.volume()[node].parent(), self.volume()[node].kind);
        if old_dir != dir && replaced.is_none() {
            // The move frees no slot in `dir`, so a refusal can come before anything has changed.
            self.check_new_name(dir, name, kind)?;
            self.fit_directory(dir, Some(name))?;
        }
        let mut detached = Vec::new();
        for id in replaced.into_iter().chain([node]) {
            detached.push((id, self.volume()[id].parent(), self.volume().name(id).to_vec()));
            self.detach(id);
        }
        let moved =
            self.check_new_name(dir, name, kind).and_then(|()| self.attach(node, dir, name));
        if let Err(refusal) = moved {
            for (id, parent, name) in detached.into_iter().rev() {
                self.attach(id, parent, &name)?;
            }
            return Err(refusal);
        }
        if let Some(replaced) = replaced {
            self.remove(replaced, true)?;
        }
        self.fit_directory(old_dir, None)
    }

    /// Gives a node a valid name that its siblings do not have.
    pub fn rename_validly(&mut self, node: NodeId) -> Result<()> {
        let dir = self.volume()[node].parent();
        if dir == NodeId::NONE {
            return Ok(());
        }
        self.detach(node);
        let name = self.free_name(dir, node);
        self.attach(node, dir, &name)
    }
}
