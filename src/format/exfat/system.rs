//! The nodes that own clusters without being files: see `Flags::SYSTEM`.

use std::sync::Arc;

use foldhash::HashMap;

use crate::model::{CaseTable, NodeId};

/// A node's `slot` is where its set starts in its directory, and its `number` how many slots the
/// set has. For the bitmap and the table that directory is the root, and 0 means no entry.
#[derive(Clone)]
pub struct SystemNodes {
    /// The bitmap in use.
    pub bitmap: NodeId,
    pub upcase: NodeId,
    /// The volume's own table is lost, so writing its node writes the standard one.
    pub replaces_upcase: bool,
    /// The bitmap is lost, so a new one is written and its bits need no findings.
    pub replaces_bitmap: bool,
    pub case: Arc<CaseTable>,
    /// The root's slots that hold the bitmap, the table and the label.
    pub root_slots: Vec<u32>,
    /// The clusters of benign entries, by the file or directory with which they are deleted.
    pub attachments: HashMap<NodeId, Vec<Attachment>>,
}

/// Clusters that a benign entry owns, such as a vendor's.
#[derive(Clone, Copy)]
pub struct Attachment {
    pub node: NodeId,
    /// The entry is in a set of its own in the holder, not in the holder's set.
    pub has_own_set: bool,
    /// Which entry it is: of its own set, or of those after the holder's name.
    pub index: usize,
}

impl SystemNodes {
    /// The holder and the place of the entry that owns `node`.
    pub fn attachment(&self, node: NodeId) -> Option<(NodeId, Attachment)> {
        self.attachments.iter().find_map(|(&holder, all)| {
            all.iter().find(|one| one.node == node).map(|&one| (holder, one))
        })
    }
}
