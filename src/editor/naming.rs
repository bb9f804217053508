//! Making names valid and unique.

use super::Editor;
use crate::error::{Error, Result};
use crate::model::{Kind, NodeId};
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

impl Editor {
    fn key(&self, name: &[u8], kind: Kind) -> Vec<u8> {
        let mut key = self.volume().name_key(name);
        key.push(u8::from(self.rules.kinds_share_names && kind == Kind::Dir));
        key
    }

    /// The children of `dir` with this name. More than one only on a damaged volume.
    fn users(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> &mut Vec<NodeId> {
        if !self.names.contains_key(&dir) {
            let mut keys: foldhash::HashMap<_, Vec<_>> = foldhash::HashMap::default();
            for &child in self.volume().children(dir) {
                let key = self.key(self.volume().name(child), self.volume()[child].kind);
                keys.entry(key).or_default().push(child);
            }
            self.names.insert(dir, keys);
        }
        let key = self.key(name, kind);
        self.names.entry(dir).or_default().entry(key).or_default()
    }

    /// The child of `dir` that keeps a new one of this name and kind out.
    pub fn child(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        // Short names from another code page can look alike to us, so the exact one comes first.
        let users = self.users(dir, name, kind).clone();
        users.into_iter().min_by_key(|&id| self.volume().name(id) != name)
    }

    /// Moves a node in the model, keeping the index of names in step.
    pub(super) fn reparent(&mut self, node: NodeId, parent: NodeId, name: &[u8]) {
        let (old_parent, kind) = (self.volume()[node].parent(), self.volume()[node].kind);
        let old_name = self.volume().name(node).to_vec();
        if self.names.contains_key(&old_parent) {
            let users = self.users(old_parent, &old_name, kind);
            users.iter().position(|&user| user == node).map(|index| users.swap_remove(index));
        }
        if parent != NodeId::NONE {
            self.users(parent, name, kind).push(node);
        }
        if name != old_name {
            self.work.volume.set_name(node, name);
        }
        self.work.volume.set_parent(node, parent);
    }

    /// Refuses a name that the format forbids or that `dir` has.
    pub(super) fn admit(&mut self, dir: NodeId, name: &[u8], kind: Kind) -> Result<()> {
        let shown = text::escape(name);
        let fault = matches!(name, b"." | b"..").then(|| "is reserved".to_string());
        if let Some(fault) = fault.or_else(|| self.writer.name_fault(name)) {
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
            if self.child(dir, &name, kind).is_none() {
                return name;
            }
        }
    }
}
