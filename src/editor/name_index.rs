//! Finding a child by name without reading its whole directory each time.

use foldhash::HashMap;

use crate::model::{Kind, NodeId, Volume};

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

    pub fn get(&mut self, volume: &Volume, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        let key = self.key(volume, name, kind);
        // Short names from another code page can look alike to us, so the exact one comes first.
        let nodes = self.entries(volume, dir).get(&key)?;
        nodes.iter().copied().min_by_key(|&id| volume.name(id) != name)
    }

    /// Lists a node in `dir`, before the model has it there.
    pub fn insert(&mut self, volume: &Volume, dir: NodeId, name: &[u8], node: NodeId) {
        let key = self.key(volume, name, volume[node].kind);
        self.entries(volume, dir).entry(key).or_default().push(node);
    }

    /// Unlists a node, while the model still has its place and name.
    pub fn remove(&mut self, volume: &Volume, node: NodeId) {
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
