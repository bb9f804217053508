//! Copying a host file or tree into the volume.

use foldhash::HashSet;

use super::request::{PathEditor, split};
use crate::error::{Error, Result};
use crate::model::{Kind, NodeId, Time};
use crate::text;
use crate::write::plan::host_tree::HostEntry;

impl PathEditor {
    pub fn put(&mut self, entries: &[HostEntry], path: &[u8], kind: Option<Kind>) -> Result<()> {
        let Some(top) = entries.first() else { return Ok(()) };
        if top.kind() == Kind::Dir {
            let dir = self.make_directories(path)?;
            return self.put_tree(entries, dir);
        }
        let found = self.editor.lookup(path, Kind::File).ok();
        let (dir, name) = match found.map(|node| (node, self.editor.volume()[node].kind)) {
            Some((file, Kind::File)) if !path.ends_with(b"/") => return self.fill(file, top),
            Some((dir, Kind::Dir)) if kind != Some(Kind::File) => (dir, top.name()),
            _ if path.ends_with(b"/") => (self.directory(path)?, top.name()),
            _ => {
                let (parent, name) = split(path);
                let dir = self.directory(parent)?;
                return self.put_file(top, dir, name);
            }
        };
        if name == b"-" {
            let path = self.editor.volume().shown(dir);
            return Err(Error::refused(format!("{path} is a directory; give the file a name")));
        }
        self.put_file(top, dir, name)
    }

    fn put_file(&mut self, entry: &HostEntry, dir: NodeId, name: &[u8]) -> Result<()> {
        if let Some(file) = self.existing(dir, name, Kind::File) {
            return self.fill(file, entry);
        }
        let file = self.editor.create_entry(dir, name, Kind::File)?;
        self.editor.touch(dir);
        self.fill(file, entry)
    }

    fn fill(&mut self, name: NodeId, entry: &HostEntry) -> Result<()> {
        let file = self.mark_changed(name);
        if let Some(content) = &entry.content {
            self.editor.replace_content(file, content)?;
        }
        self.copy_time(file, entry);
        Ok(())
    }

    /// Under `SOURCE_DATE_EPOCH` the host's times are left out, so that they cannot vary the image.
    fn copy_time(&mut self, node: NodeId, entry: &HostEntry) {
        let is_reproducible = matches!(self.editor.work.now, Time::Utc(_));
        match entry.modified {
            Some(time) if !is_reproducible => self.editor.set_modified(node, time),
            _ => self.editor.touch(node),
        }
    }

    /// A directory gets all its entries before any gets its units, so that it grows in one run.
    fn put_tree(&mut self, entries: &[HostEntry], top: NodeId) -> Result<()> {
        let first_new = self.editor.volume().node_count();
        // For each of `entries` that has been entered, its node.
        let mut nodes = vec![top];
        for (index, entry) in entries.iter().enumerate() {
            if entry.kind() != Kind::Dir {
                continue;
            }
            let (dir, children) = (nodes[index], &entries[entry.children.clone()]);
            let is_new = dir.index() >= first_new;
            if is_new {
                self.editor.write_directory(dir)?;
            }
            let had = self.editor.volume().children(dir).len();
            let entered = self.enter_all(dir, children)?;
            if is_new {
                self.copy_time(dir, entry);
            } else if self.editor.volume().children(dir).len() > had {
                self.editor.touch(dir);
            }
            for (child, &node) in children.iter().zip(&entered) {
                if child.kind() == Kind::File {
                    self.fill(node, child)?;
                }
            }
            nodes.extend(entered);
        }
        Ok(())
    }

    /// The node in `dir` for each of `children`, made where there is none.
    fn enter_all(&mut self, dir: NodeId, children: &[HostEntry]) -> Result<Vec<NodeId>> {
        let (mut nodes, mut seen) = (Vec::new(), HashSet::default());
        for child in children {
            let in_context = |error: Error| {
                error.then(&format!("It comes from {}", text::host_path(&child.path)))
            };
            let node = match self.existing(dir, child.name(), child.kind()) {
                Some(existing) => existing,
                None => {
                    self.editor.create_entry(dir, child.name(), child.kind()).map_err(in_context)?
                }
            };
            if !seen.insert(node) {
                return Err(in_context(Error::refused(
                    "two names differ only in case, which this format ignores; rename one",
                )));
            }
            nodes.push(node);
        }
        Ok(nodes)
    }
}
