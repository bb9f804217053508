//! Finding entries by name, and making names valid and unique.

use foldhash::HashMap;

use super::Editor;
use crate::error::{Error, Result};
use crate::model::{Kind, NodeId, Volume};
use crate::text;

/// `name` with `_` for each byte that is `forbidden`; never empty, `.` or `..`.
pub fn replace_forbidden(name: &[u8], forbidden: impl Fn(u8) -> bool) -> Vec<u8> {
    match name {
        b"" | b"." | b".." => [b"_", name].concat(),
        _ => name.iter().map(|&byte| if forbidden(byte) { b'_' } else { byte }).collect(),
    }
}

/// `name` with `suffix` before its extension, and its stem cut until it `fits`.
pub fn with_suffix(name: &[u8], suffix: &str, fits: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    // A dot and five letters at most: what follows an earlier dot is part of the stem.
    let dot =
        name.iter().rposition(|&byte| byte == b'.').filter(|&at| at > 0 && name.len() - at <= 6);
    let (mut stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    loop {
        let whole = [stem, suffix.as_bytes(), extension].concat();
        if stem.is_empty() || fits(&whole) {
            return whole;
        }
        stem = &stem[..stem.iter().rposition(|byte| byte & 0xC0 != 0x80).unwrap_or(0)];
    }
}

/// For each directory that was asked about, its children by name.
pub(super) struct NameIndex {
    kinds_share_names: bool,
    /// A key has more than one node only on a damaged volume, or under the wrong code page.
    directories: HashMap<NodeId, HashMap<Vec<u8>, Vec<NodeId>>>,
}

impl NameIndex {
    pub fn new(kinds_share_names: bool) -> Self {
        Self { kinds_share_names, directories: HashMap::default() }
    }

    fn key(&self, volume: &Volume, name: &[u8], kind: Kind) -> Vec<u8> {
        let mut key = volume.name_key(name);
        key.push(u8::from(self.kinds_share_names && kind == Kind::Dir));
        key
    }

    fn entries(&mut self, volume: &Volume, dir: NodeId) -> &mut HashMap<Vec<u8>, Vec<NodeId>> {
        if !self.directories.contains_key(&dir) {
            let mut entries: HashMap<_, Vec<_>> = HashMap::default();
            for &child in volume.children(dir) {
                let key = self.key(volume, volume.name(child), volume[child].kind);
                entries.entry(key).or_default().push(child);
            }
            self.directories.insert(dir, entries);
        }
        self.directories.entry(dir).or_default()
    }

    fn get(&mut self, volume: &Volume, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        let key = self.key(volume, name, kind);
        // Short names from another code page can look alike to us, so the exact one comes first.
        let nodes = self.entries(volume, dir).get(&key)?;
        nodes.iter().copied().min_by_key(|&id| volume.name(id) != name)
    }

    /// Lists a node in `dir`, before the model has it there.
    fn insert(&mut self, volume: &Volume, dir: NodeId, name: &[u8], node: NodeId) {
        let key = self.key(volume, name, volume[node].kind);
        self.entries(volume, dir).entry(key).or_default().push(node);
    }

    /// Unlists a node, while the model still has its place and name.
    fn remove(&mut self, volume: &Volume, node: NodeId) {
        let key = self.key(volume, volume.name(node), volume[node].kind);
        let Some(entries) = self.directories.get_mut(&volume[node].parent()) else { return };
        let Some(nodes) = entries.get_mut(&key) else { return };
        if let Some(index) = nodes.iter().position(|&other| other == node) {
            nodes.swap_remove(index);
        }
        if nodes.is_empty() {
            entries.remove(&key);
        }
    }

    pub fn forget_directory(&mut self, dir: NodeId) {
        self.directories.remove(&dir);
    }
}

impl Editor {
    /// The child of `dir` that keeps a new one of this name and kind out.
    pub fn child(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        self.names.get(&self.work.volume, dir, name, kind)
    }

    /// Like [`Volume::lookup_with_aliases`], in a time that does not grow with the directories.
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
            let case = if self.volume().ignores_case { " (case does not count)" } else { "" };
            return Err(Error::refused(format!(
                "{dir} already has '{shown}'{case}; choose another name"
            )));
        }
        Ok(())
    }

    /// A name close to the node's that `dir` can take.
    pub(super) fn free_name(&mut self, dir: NodeId, node: NodeId) -> Vec<u8> {
        let (wish, kind) = (self.volume().name(node).to_vec(), self.volume()[node].kind);
        // After a few tries the node's index ends the search, however many share the name.
        let numbers = (1..4).chain(node.0..);
        let mut suffixes = std::iter::once(String::new()).chain(numbers.map(|n| format!("~{n}")));
        loop {
            let name = self.writer.legal_name(&wish, &suffixes.next().unwrap_or_default());
            if self.child(dir, &name, kind).is_none()
                && !self.writer.shuns_name(&self.work, dir, &name)
            {
                return name;
            }
        }
    }
}
