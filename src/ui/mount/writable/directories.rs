//! The calls on names: lookup, listing, create, mkdir, unlink, rmdir and rename.

use fuser::{Errno, FileType};

use super::volume::{CallResult, WritableVolume, errno};
use crate::job::export::{Names, why_left_out};
use crate::model::{Kind, NodeId};
use crate::ui::mount::attributes::{MAX_NAME, file_type};
use crate::write::journal::Host;

/// A bound on what a format with no fixed size stores for an entry, besides its path.
const ENTRY_BYTES: u64 = 64;

/// One line of a directory's listing.
pub struct ShownEntry {
    pub file: NodeId,
    pub kind: FileType,
    pub name: Vec<u8>,
}

impl<H: Host> WritableVolume<H> {
    /// The entries of `dir` that go by another name than their own.
    fn substitutes_in(&mut self, dir: NodeId) -> &[(NodeId, Vec<u8>)] {
        let volume = self.batch.editor.volume();
        self.substitutes.entry(dir).or_insert_with(|| {
            let mut named = Names::default().assign(volume, volume.children(dir));
            named.retain(|(node, name)| name != volume.name(*node));
            named.shrink_to_fit();
            named
        })
    }

    fn forget_substitute(&mut self, dir: NodeId, node: NodeId) {
        if let Some(substitutes) = self.substitutes.get_mut(&dir) {
            substitutes.retain(|(other, _)| *other != node);
        }
    }

    /// The entry that the mount shows in `dir` under `name`.
    fn find(&mut self, dir: NodeId, name: &[u8]) -> CallResult<NodeId> {
        let substitutes = self.substitutes_in(dir);
        if let Some((node, _)) = substitutes.iter().find(|(_, other)| other == name) {
            return Ok(*node);
        }
        for kind in [Kind::File, Kind::Dir] {
            if let Some(node) = self.editor().child(dir, name, kind)
                && (!self.is_case_exact || self.model().name(node) == name)
                && why_left_out(&self.model()[node]).is_none()
                && self.substitutes_in(dir).iter().all(|(other, _)| *other != node)
            {
                return Ok(node);
            }
        }
        Err(if self.is_too_long(name) { Errno::ENAMETOOLONG } else { Errno::ENOENT })
    }

    fn is_too_long(&self, name: &[u8]) -> bool {
        // A format that counts characters may take a name of more bytes than its limit.
        name.len() > MAX_NAME || name.len() > self.max_name && !self.batch.editor.allows_name(name)
    }

    /// Refuses a name that `dir` cannot take, once the entries `leaving` it are gone.
    fn check_new_name(
        &mut self,
        dir: NodeId,
        name: &[u8],
        kind: Kind,
        leaving: &[NodeId],
    ) -> CallResult<()> {
        // The directory may have been removed under a process that is in it.
        self.owner(dir)?;
        if self.is_too_long(name) {
            return Err(Errno::ENAMETOOLONG);
        }
        if !self.batch.editor.allows_name(name) {
            return Err(Errno::EINVAL);
        }
        let other_kind = if kind == Kind::Dir { Kind::File } else { Kind::Dir };
        let holders = [
            self.find(dir, name).ok(),
            self.editor().child(dir, name, kind),
            self.editor().child(dir, name, other_kind).filter(|_| self.is_case_exact),
        ];
        if holders.iter().flatten().any(|holder| !leaving.contains(holder)) {
            return Err(Errno::EEXIST);
        }
        Ok(())
    }

    pub fn lookup(&mut self, dir: NodeId, name: &[u8]) -> CallResult<NodeId> {
        self.require_working()?;
        let node = self.find(dir, name)?;
        Ok(self.batch.editor.hard_links.identity(node))
    }

    /// All that is in `dir`, the two dot entries first.
    pub fn list(&mut self, dir: NodeId) -> CallResult<Vec<ShownEntry>> {
        self.require_working()?;
        let substitutes: foldhash::HashMap<NodeId, Vec<u8>> =
            self.substitutes_in(dir).iter().cloned().collect();
        let (volume, hard_links) = (self.model(), &self.batch.editor.hard_links);
        let listed = |node, name: &[u8]| ShownEntry {
            file: hard_links.identity(node),
            kind: file_type(volume, node),
            name: name.to_vec(),
        };
        let parent = volume.ancestry(dir).nth(1).unwrap_or(dir);
        let mut listing = vec![listed(dir, b"."), listed(parent, b"..")];
        for &child in volume.children(dir) {
            if why_left_out(&volume[child]).is_none() {
                listing.push(listed(
                    child,
                    substitutes.get(&child).map_or(volume.name(child), Vec::as_slice),
                ));
            }
        }
        Ok(listing)
    }

    /// Makes an empty file or directory.
    pub fn create(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> CallResult<NodeId> {
        self.change(0, |this| {
            this.check_new_name(dir, name, kind, &[])?;
            this.claim_growth(ENTRY_BYTES + (this.model().path(dir).len() + name.len()) as u64)?;
            let node = this.editor().make_empty(dir, name, kind).map_err(errno)?;
            this.editor().touch(dir);
            this.grown_directories.insert(dir);
            if kind == Kind::Dir {
                this.grown_directories.insert(node);
            }
            Ok(node)
        })
    }

    /// Refuses to remove `node`, or to replace it, where something of `kind` is expected.
    fn check_removable(&self, node: NodeId, kind: Kind) -> CallResult<()> {
        match (kind == Kind::Dir, self.model()[node].is_dir()) {
            (true, false) => Err(Errno::ENOTDIR),
            (false, true) => Err(Errno::EISDIR),
            _ if !self.model().children(node).is_empty() => Err(Errno::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    /// `unlink`, or for [`Kind::Dir`] `rmdir`.
    pub fn remove(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> CallResult<()> {
        self.change(0, |this| {
            let node = this.find(dir, name)?;
            this.check_removable(node, kind)?;
            let copy = this.copy_if_open(node)?;
            this.editor().remove(node, true).map_err(|error| this.fail(error))?;
            this.note_removed(dir, node, copy);
            this.editor().touch(dir);
            Ok(())
        })
    }

    fn note_removed(&mut self, dir: NodeId, node: NodeId, copy: Option<std::fs::File>) {
        self.forget_substitute(dir, node);
        self.substitutes.remove(&node);
        if let Some(open) = self.open_files.get_mut(&self.batch.editor.hard_links.identity(node)) {
            open.unlinked = copy;
        }
    }

    /// What has the new name is replaced in the same step.
    pub fn rename(
        &mut self,
        (old_dir, old_name): (NodeId, &[u8]),
        (dir, name): (NodeId, &[u8]),
    ) -> CallResult<()> {
        self.change(0, |this| {
            let node = this.find(old_dir, old_name)?;
            let kind = this.model()[node].kind;
            let replaced = this.find(dir, name).ok().filter(|&other| other != node);
            let mut copy = None;
            if let Some(replaced) = replaced {
                this.check_removable(replaced, kind)?;
                copy = this.copy_if_open(replaced)?;
            }
            this.check_new_name(dir, name, kind, &[node, replaced.unwrap_or(node)])?;
            this.claim_growth(this.growth_by_moving(node, dir, name))?;
            if let Err(refusal) = this.editor().rename(node, dir, name, replaced) {
                let is_detached = |&id: &NodeId| this.model()[id].parent() == NodeId::NONE;
                if replaced.iter().chain([&node]).any(is_detached) {
                    // An entry could not be put back, and a tree without it must not be written.
                    return Err(this.fail(refusal));
                }
                return Err(errno(refusal));
            }
            if let Some(replaced) = replaced {
                this.note_removed(dir, replaced, copy);
            }
            this.forget_substitute(old_dir, node);
            this.grown_directories.insert(dir);
            this.editor().touch(old_dir);
            this.editor().touch(dir);
            Ok(())
        })
    }

    /// A format with no fixed size may store each entry's whole path.
    fn growth_by_moving(&self, node: NodeId, dir: NodeId, name: &[u8]) -> u64 {
        if self.batch.editor.max_len().is_none() {
            return 0;
        }
        let volume = self.model();
        let longer_by =
            (volume.path(dir).len() + 1 + name.len()).saturating_sub(volume.path(node).len());
        (longer_by * (1 + volume.walk(node).count())) as u64
    }
}
