//! Files that have several names.
//!
//! The model has a node for each name. One of them owns the content, and the others are flagged
//! as aliases. An edit keeps only the owner's size and extents up to date.

use std::sync::Arc;

use foldhash::HashMap;

use crate::model::{Flags, NodeId, Volume};

/// For each name of a file with several, all its names as they were when the volume was read.
pub struct HardLinks(HashMap<NodeId, Arc<[NodeId]>>);

impl HardLinks {
    pub fn of(volume: &Volume) -> Self {
        let aliases = volume.ids().filter(|&id| volume[id].flags.has(Flags::ALIAS));
        let mut by_number: HashMap<u32, Vec<NodeId>> =
            aliases.map(|id| (volume[id].number, Vec::new())).collect();
        for id in volume.ids().filter(|&id| !volume[id].flags.has(Flags::UNRECORDED)) {
            if let Some(names) = by_number.get_mut(&volume[id].number) {
                names.push(id);
            }
        }
        let mut by_name = HashMap::default();
        for names in by_number.into_values().map(Arc::<[NodeId]>::from) {
            by_name.extend(names.iter().map(|&name| (name, names.clone())));
        }
        Self(by_name)
    }

    /// The name that stands for the file, and goes on doing so when it is removed.
    pub fn identity(&self, name: NodeId) -> NodeId {
        self.0.get(&name).map_or(name, |names| names[0])
    }

    /// The names that the file still has, `name` itself included unless it was removed.
    pub fn names<'a>(&'a self, volume: &'a Volume, name: NodeId) -> impl Iterator<Item = NodeId> {
        let several = self.0.get(&name);
        let only = several.is_none().then_some(name);
        let all = several.into_iter().flat_map(|names| names.iter().copied()).chain(only);
        all.filter(|&id| id == NodeId::ROOT || volume[id].parent() != NodeId::NONE)
    }

    /// The name that owns the file's content; `None` once the last name is removed.
    pub fn owner(&self, volume: &Volume, name: NodeId) -> Option<NodeId> {
        self.names(volume, name).find(|&id| !volume[id].flags.has(Flags::ALIAS))
    }
}
