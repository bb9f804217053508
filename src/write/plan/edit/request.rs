//! What each request does to the working copy.

use foldhash::HashSet;

use crate::device::Shared;
use crate::editor::Editor;
use crate::error::{Error, Hint, Result, Setting};
use crate::model::{Kind, NodeId, Runs};
use crate::text;
use crate::write::plan::host_tree::HostEntry;

/// Paths are as typed. A `kind` picks between a file and a directory of one name.
pub enum Edit<'a> {
    MakeDirectory {
        path: &'a [u8],
        parents: bool,
    },
    /// A file, or a tree as [`crate::write::plan::host_tree::list`] gives it.
    Put {
        entries: &'a [HostEntry],
        path: &'a [u8],
        kind: Option<Kind>,
    },
    Append {
        content: Shared,
        path: &'a [u8],
    },
    Write {
        content: Shared,
        path: &'a [u8],
        at: u64,
    },
    Resize {
        path: &'a [u8],
        size: u64,
    },
    /// One run for `size` bytes, or for the file if that is longer. Its size stays as it is.
    Reserve {
        path: &'a [u8],
        size: u64,
    },
    /// One run, which has `size` bytes if that is given.
    Relocate {
        path: &'a [u8],
        size: Option<u64>,
        kind: Option<Kind>,
    },
    Remove {
        path: &'a [u8],
        recursive: bool,
        kind: Option<Kind>,
    },
    Move {
        from: &'a [u8],
        to: &'a [u8],
        kind: Option<Kind>,
    },
}

/// An editor that takes requests by path.
pub(super) struct PathEditor {
    pub editor: Editor,
    /// The nodes whose path or content the requests change. The proof checks that no other changes.
    pub touched: HashSet<NodeId>,
}

/// The parent's path and the last name.
pub(super) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let path = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    let start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    path.split_at(start)
}

impl PathEditor {
    pub fn apply(&mut self, edit: &Edit) -> Result<()> {
        match *edit {
            Edit::MakeDirectory { path, parents: true } => self.make_directories(path).map(drop),
            Edit::MakeDirectory { path, parents: false } => {
                let (parent, name) = split(path);
                let dir = self.directory(parent).map_err(|error| error.hint(Hint::MakeParents))?;
                self.make_directory(dir, name).map(drop)
            }
            Edit::Put { entries, path, kind } => self.put(entries, path, kind),
            Edit::Append { ref content, path } => self.write(path, None, content),
            Edit::Write { ref content, path, at } => self.write(path, Some(at), content),
            Edit::Resize { path, size } => {
                let file = self.file_to_change(path)?;
                self.editor.set_size(file, size)?;
                self.editor.touch(file);
                Ok(())
            }
            Edit::Reserve { path, size } => {
                let file = self.of_kind(path, Kind::File)?;
                let file = self.content_owner(file);
                self.relocate(file, Some(size.max(self.editor.volume()[file].size)))
            }
            Edit::Relocate { path, size, kind } => {
                let node = self.file_or_directory(path, kind)?;
                self.relocate(self.content_owner(node), size)
            }
            Edit::Remove { path, recursive, kind } => self.remove(path, recursive, kind),
            Edit::Move { from, to, kind } => self.rename(from, to, kind),
        }
    }

    fn of_kind(&mut self, path: &[u8], kind: Kind) -> Result<NodeId> {
        let node = self.editor.lookup(path, kind)?;
        if self.editor.volume()[node].kind != kind {
            let path = self.editor.volume().shown(node);
            let wanted = if kind == Kind::Dir { "directory" } else { "file" };
            return Err(Error::refused(format!("{path} is not a {wanted}; check the path")));
        }
        Ok(node)
    }

    pub fn directory(&mut self, path: &[u8]) -> Result<NodeId> {
        self.of_kind(path, Kind::Dir)
    }

    fn file_or_directory(&mut self, path: &[u8], kind: Option<Kind>) -> Result<NodeId> {
        if let Some(kind) = kind {
            return self.of_kind(path, kind);
        }
        let node = self.editor.lookup(path, Kind::File)?;
        if node != self.editor.lookup(path, Kind::Dir)? {
            let path = self.editor.volume().shown(node);
            return Err(Error::refused(format!("{path} is both a file and a directory"))
                .hint(Hint::Give(Setting::Kind)));
        }
        Ok(node)
    }

    fn content_owner(&self, name: NodeId) -> NodeId {
        self.editor.hard_links.owner(self.editor.volume(), name).unwrap_or(name)
    }

    /// Notes that a file is about to change, and returns the name that owns its content.
    pub fn mark_changed(&mut self, name: NodeId) -> NodeId {
        self.touched.extend(self.editor.hard_links.names(self.editor.volume(), name));
        self.content_owner(name)
    }

    fn file_to_change(&mut self, path: &[u8]) -> Result<NodeId> {
        let name = self.of_kind(path, Kind::File)?;
        Ok(self.mark_changed(name))
    }

    /// An entry to remove or move.
    fn entry_to_take(&mut self, path: &[u8], kind: Option<Kind>) -> Result<NodeId> {
        if matches!(split(path).1, b"." | b"..") {
            return Err(Error::refused(
                "a path that ends in . or .. cannot be removed or moved; name the directory itself",
            ));
        }
        let node = self.file_or_directory(path, kind)?;
        if node == NodeId::ROOT {
            return Err(Error::refused(
                "the root cannot be removed or moved; name something in it",
            ));
        }
        // A later request may make a directory in its place, which need not have its entries.
        self.touched.extend(self.editor.volume().walk(node).map(|(below, _)| below));
        self.touched.insert(node);
        Ok(node)
    }

    fn make_directory(&mut self, parent: NodeId, name: &[u8]) -> Result<NodeId> {
        let dir = self.editor.make_directory(parent, name)?;
        self.editor.touch(parent);
        Ok(dir)
    }

    pub fn make_directories(&mut self, path: &[u8]) -> Result<NodeId> {
        let (mut dir, mut typed) = (NodeId::ROOT, Vec::new());
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            typed.push(b'/');
            typed.extend_from_slice(name);
            dir = match self.existing(dir, name, Kind::Dir) {
                Some(existing) => existing,
                // The lookup also knows dots and short names.
                None => self.directory(&typed).or_else(|_| self.make_directory(dir, name))?,
            };
        }
        Ok(dir)
    }

    /// The child that has this name and kind.
    pub fn existing(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        self.editor.child(dir, name, kind).filter(|&id| self.editor.volume()[id].kind == kind)
    }

    /// With no `at`, writes at the end.
    fn write(&mut self, path: &[u8], at: Option<u64>, content: &Shared) -> Result<()> {
        let file = self.file_to_change(path)?;
        let at = at.unwrap_or(self.editor.volume()[file].size);
        self.editor.write_content(file, at, content)?;
        self.editor.touch(file);
        Ok(())
    }

    fn relocate(&mut self, node: NodeId, size: Option<u64>) -> Result<()> {
        let len = match size {
            Some(size) => self.run_length(node, size)?,
            None => self.editor.volume().extents(node).total(),
        };
        self.editor.make_contiguous(node, len)
    }

    /// How many units a run of `size` bytes has, if the node can have such a run.
    fn run_length(&self, node: NodeId, size: u64) -> Result<u32> {
        let (volume, kind) = (self.editor.volume(), self.editor.volume()[node].kind);
        let (path, had) = (volume.shown(node), volume.extents(node).total());
        let (needed, wanted) = if kind == Kind::Dir {
            (had, volume.units.holding(size))
        } else {
            (self.editor.file_units(volume[node].size)?, self.editor.file_units(size)?)
        };
        let most = self.editor.max_reservation(kind);
        let obstacle = if wanted == needed {
            return Ok(wanted);
        } else if wanted < needed {
            format!("it already uses {}; use a larger size", text::size(volume.units.bytes(needed)))
        } else if most == 0 {
            format!("{} cannot reserve more space than a file needs", volume.format)
        } else if kind == Kind::Dir && had == 0 {
            "it is outside the data area, and has a fixed size".into()
        } else if size > most {
            format!("the format allows {} at most; use a smaller size", text::size(most))
        } else {
            return Ok(wanted);
        };
        Err(Error::refused(format!("cannot reserve {} for {path}: {obstacle}", text::size(size))))
    }

    fn remove(&mut self, path: &[u8], recursive: bool, kind: Option<Kind>) -> Result<()> {
        let node = self.entry_to_take(path, kind)?;
        let volume = self.editor.volume();
        if !recursive && !volume.children(node).is_empty() {
            let path = volume.shown(node);
            return Err(Error::refused(format!("{path} is not empty")).hint(Hint::Recurse));
        }
        let dir = volume[node].parent();
        self.editor.remove_tree(node)?;
        self.editor.touch(dir);
        Ok(())
    }

    fn rename(&mut self, from: &[u8], to: &[u8], kind: Option<Kind>) -> Result<()> {
        let node = self.entry_to_take(from, kind)?;
        let old_dir = self.editor.volume()[node].parent();
        let own_name = self.editor.volume().name(node).to_vec();
        let (dir, name) = match self.directory(to) {
            // Naming a directory itself, in another case, renames it.
            Ok(dir) if dir != node || split(to).1 == own_name => (dir, &own_name[..]),
            Err(error) if to.ends_with(b"/") => return Err(error),
            _ => (self.directory(split(to).0)?, split(to).1),
        };
        self.editor.rename(node, dir, name, None)?;
        self.editor.touch(old_dir);
        self.editor.touch(dir);
        Ok(())
    }
}
