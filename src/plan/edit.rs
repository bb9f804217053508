//! Editing: each request becomes one change, which is made whole or not at all.

use std::sync::Arc;

use super::host_tree::HostEntry;
use super::{Change, proof, require_health, spans};
use crate::device::{Overlay, Shared};
use crate::editor::{Editor, Placement};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::{self, Analysis, CreateOptions, Options};
use crate::model::{Flags, Kind, NodeId, Time};
use crate::text;

/// Paths are as typed. A `kind` picks between a file and a directory of one name.
pub enum Edit<'a> {
    MakeDirectory {
        path: &'a [u8],
        parents: bool,
    },
    /// A file, or a tree as [`super::host_tree::list`] gives it.
    Put {
        entries: &'a [HostEntry],
        path: &'a [u8],
        kind: Option<Kind>,
    },
    Append {
        content: Shared,
        path: &'a [u8],
    },
    Resize {
        path: &'a [u8],
        size: u64,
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

/// Plans an edit of `before`, which was opened on `base`.
pub fn plan(before: &Analysis, base: &Shared, edit: &Edit, headspace: u32) -> Result<Change> {
    require_health(before)?;
    if let Some(reason) = before.driver.why_read_only() {
        return Err(reason);
    }
    let mut editor = before.editor(base, Time::now());
    editor.placement = Placement { contiguous: before.options.dffs, headspace, may_slide: true };
    let mut session = Editing { editor, touched: foldhash::HashSet::default() };
    session.apply(edit)?;
    session.editor.recompute(false)?;
    let Editing { editor, touched } = session;
    let image = Arc::new(editor.work.image);
    let after = proof::reopen_healthy(&before.options, &image)?;
    proof::files_unchanged(before, &after, &image, |node| touched.contains(&node))?;
    Ok(Change {
        after: image,
        watched: before.volume.metadata(),
        spare: spans(before.volume.units, before.volume.free.iter().copied()),
        spare_is_zero: editor.rules.free_is_zero,
        bulk: None,
    })
}

/// A new volume that holds the tree `entries`, if there are any.
pub fn create(
    request: &CreateOptions,
    entries: &[HostEntry],
    dffs: bool,
    headspace: u32,
) -> Result<Arc<Overlay>> {
    let empty = Arc::new(format::create(request)?);
    let options = Options {
        format: Some(request.format),
        codepage: request.codepage,
        dffs,
        ..Options::default()
    };
    let before = proof::reopen_healthy(&Options { can_grow: true, ..options }, &empty)?;
    if entries.is_empty() {
        return Ok(empty);
    }
    let edit = Edit::Put { entries, path: b"/", kind: None };
    Ok(plan(&before, &(empty as Shared), &edit, headspace)?.after)
}

/// Cuts the image after its last unit in use, or (not `baked`) gives it all its units back.
pub fn set_baked(before: &Analysis, base: &Shared, baked: bool) -> Result<Change> {
    require_bakeable(before)?;
    let units = before.volume.units;
    let used_end = before.volume.owners().last().map_or(units.range.start, |(run, _)| run.end());
    let mut image = Overlay::new(base.clone());
    image.set_len(if baked {
        units.offset(used_end)
    } else {
        units.offset(units.range.end()).max(base.len())
    });
    let image = Arc::new(image);
    let after = proof::reopen_healthy(&before.options, &image)?;
    proof::files_unchanged(before, &after, &image, |_| false)?;
    Ok(Change::reversible(image, before.volume.metadata()))
}

pub fn require_bakeable(analysis: &Analysis) -> Result<()> {
    if !analysis.driver.can_bake() {
        let format = analysis.volume.format;
        return Err(
            Error::refused(format!("{format} volumes cannot be baked")).hint(Hint::Defragment)
        );
    }
    if !analysis.options.can_grow {
        return Err(Error::refused(
            "a volume in a partition or on a device cannot change its length; copy it to a file first",
        ));
    }
    require_health(analysis)
}

struct Editing {
    editor: Editor,
    /// The nodes whose path or content the request changes.
    touched: foldhash::HashSet<NodeId>,
}

/// The parent's path and the last name.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let path = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    let start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    path.split_at(start)
}

impl Editing {
    fn apply(&mut self, edit: &Edit) -> Result<()> {
        match *edit {
            Edit::MakeDirectory { path, parents: true } => self.make_directories(path).map(drop),
            Edit::MakeDirectory { path, parents: false } => {
                let (parent, name) = split(path);
                let dir = self.directory(parent).map_err(|error| error.hint(Hint::MakeParents))?;
                self.editor.make_directory(dir, name).map(drop)
            }
            Edit::Put { entries, path, kind } => self.put(entries, path, kind),
            Edit::Append { ref content, path } => {
                let file = self.file(path)?;
                self.editor.write_content(file, self.editor.volume()[file].size, content)?;
                self.stamp(file, None);
                Ok(())
            }
            Edit::Resize { path, size } => {
                let file = self.file(path)?;
                self.editor.set_size(file, size)?;
                self.stamp(file, None);
                Ok(())
            }
            Edit::Remove { path, recursive, kind } => self.remove(path, recursive, kind),
            Edit::Move { from, to, kind } => self.rename(from, to, kind),
        }
    }

    /// Under `SOURCE_DATE_EPOCH` the host's times are left out, so that they cannot vary the image.
    fn stamp(&mut self, node: NodeId, host_time: Option<Time>) {
        let now = self.editor.work.now;
        self.editor
            .set_modified(node, host_time.filter(|_| !matches!(now, Time::Utc(_))).unwrap_or(now));
    }

    fn of_kind(&self, path: &[u8], kind: Kind) -> Result<NodeId> {
        let volume = self.editor.volume();
        let node = self.editor.lookup(path, kind)?;
        let wanted = if kind == Kind::Dir { "directory" } else { "file" };
        let wrong =
            || Error::refused(format!("{} is not a {wanted}; check the path", volume.shown(node)));
        (volume[node].kind == kind).then_some(node).ok_or_else(wrong)
    }

    fn directory(&self, path: &[u8]) -> Result<NodeId> {
        self.of_kind(path, Kind::Dir)
    }

    fn file(&mut self, path: &[u8]) -> Result<NodeId> {
        self.of_kind(path, Kind::File).map(|name| self.content_holder(name))
    }

    /// Of the names of a file that is about to change, the one that owns the content.
    fn content_holder(&mut self, name: NodeId) -> NodeId {
        let mut names = self.editor.other_names(name);
        names.push(name);
        self.touched.extend(&names);
        names
            .into_iter()
            .find(|&id| !self.editor.volume()[id].flags.has(Flags::ALIAS))
            .unwrap_or(name)
    }

    /// An entry to remove or move.
    fn entry(&mut self, path: &[u8], kind: Option<Kind>) -> Result<NodeId> {
        if matches!(split(path).1, b"." | b"..") {
            return Err(Error::refused(
                "a path that ends in . or .. cannot be removed or moved; name the directory itself",
            ));
        }
        let volume = self.editor.volume();
        let node = match kind {
            Some(kind) => self.of_kind(path, kind)?,
            None => {
                match (self.editor.lookup(path, Kind::File)?, self.editor.lookup(path, Kind::Dir)?)
                {
                    (file, dir) if file == dir => file,
                    (file, _) => {
                        let path = volume.shown(file);
                        return Err(Error::refused(format!(
                            "{path} is both a file and a directory"
                        ))
                        .hint(Hint::Give(Setting::Kind)));
                    }
                }
            }
        };
        if node == NodeId::ROOT {
            return Err(Error::refused(
                "the root cannot be removed or moved; name something in it",
            ));
        }
        self.touched.insert(node);
        Ok(node)
    }

    /// The child that has, or would clash with, this name and kind.
    fn existing(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        self.editor.child(dir, name, kind).filter(|&id| self.editor.volume()[id].kind == kind)
    }

    fn make_directories(&mut self, path: &[u8]) -> Result<NodeId> {
        let (mut dir, mut typed) = (NodeId::ROOT, Vec::new());
        for name in path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            typed.push(b'/');
            typed.extend_from_slice(name);
            dir = match self.existing(dir, name, Kind::Dir) {
                Some(existing) => existing,
                // It may be a short name.
                None if name != b".." && self.directory(&typed).is_ok() => {
                    self.directory(&typed)?
                }
                None => self.editor.make_directory(dir, name)?,
            };
        }
        Ok(dir)
    }

    fn put(&mut self, entries: &[HostEntry], path: &[u8], kind: Option<Kind>) -> Result<()> {
        let Some(top) = entries.first() else { return Ok(()) };
        if top.content.is_none() {
            let dir = self.make_directories(path)?;
            return self.put_tree(entries, dir);
        }
        let volume = self.editor.volume();
        let found = self.editor.lookup(path, Kind::File).ok();
        if let Some(file) = found.filter(|&id| volume[id].kind == Kind::File)
            && !path.ends_with(b"/")
        {
            let file = self.content_holder(file);
            return self.fill(file, top);
        }
        let into = found.filter(|&id| volume[id].is_dir() && kind != Some(Kind::File));
        let (dir, name) = match into {
            Some(dir) if top.name() == b"-" => {
                return Err(Error::refused(format!(
                    "{} is a directory; give the file a name",
                    volume.shown(dir)
                )));
            }
            Some(dir) => (dir, top.name()),
            None if path.ends_with(b"/") => (self.directory(path)?, top.name()),
            None => (self.directory(split(path).0)?, split(path).1),
        };
        let file = self.enter(dir, name, Kind::File)?;
        self.fill(file, top)
    }

    fn enter(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Result<NodeId> {
        match self.existing(dir, name, kind) {
            Some(existing) if kind == Kind::File => Ok(self.content_holder(existing)),
            Some(existing) => Ok(existing),
            None => self.editor.create_entry(dir, name, kind),
        }
    }

    fn fill(&mut self, file: NodeId, entry: &HostEntry) -> Result<()> {
        if let Some(content) = &entry.content {
            self.editor.write_content(file, 0, content)?;
        }
        self.stamp(file, entry.modified);
        Ok(())
    }

    /// A directory gets all its entries before any gets its units, so that it grows in one run.
    fn put_tree(&mut self, entries: &[HostEntry], top: NodeId) -> Result<()> {
        let first_new = self.editor.volume().node_count();
        let mut nodes = vec![top];
        let mut entered = foldhash::HashSet::default();
        for (index, entry) in
            entries.iter().enumerate().filter(|(_, entry)| entry.content.is_none())
        {
            let dir = nodes[index];
            if dir.index() >= first_new {
                self.editor.write_directory(dir)?;
                self.stamp(dir, entry.modified);
            }
            for child in &entries[entry.children.clone()] {
                let in_context = |error: Error| {
                    error.then(&format!("It comes from {}", text::host_path(&child.path)))
                };
                let kind = if child.content.is_some() { Kind::File } else { Kind::Dir };
                let node = self.enter(dir, child.name(), kind).map_err(in_context)?;
                if !entered.insert(node) && self.editor.volume().ignores_case {
                    return Err(in_context(Error::refused(
                        "two names differ only in case, which this format ignores; rename one",
                    )));
                }
                nodes.push(node);
            }
            for child in entry.children.clone().filter(|&child| entries[child].content.is_some()) {
                self.fill(nodes[child], &entries[child])?;
            }
        }
        Ok(())
    }

    fn remove(&mut self, path: &[u8], recursive: bool, kind: Option<Kind>) -> Result<()> {
        let node = self.entry(path, kind)?;
        if !recursive && !self.editor.volume().children(node).is_empty() {
            let path = self.editor.volume().shown(node);
            return Err(Error::refused(format!(
                "{path} is not empty; add -r to remove all that is in it"
            )));
        }
        self.editor.remove_tree(node)
    }

    fn rename(&mut self, from: &[u8], to: &[u8], kind: Option<Kind>) -> Result<()> {
        let node = self.entry(from, kind)?;
        let own_name = self.editor.volume().name(node).to_vec();
        let (dir, name) = match self.directory(to) {
            // Naming a directory itself, in another case, renames it.
            Ok(dir) if dir != node || split(to).1 == own_name => (dir, &own_name[..]),
            Err(error) if to.ends_with(b"/") => return Err(error),
            _ => (self.directory(split(to).0)?, split(to).1),
        };
        self.editor.rename(node, dir, name)
    }
}
