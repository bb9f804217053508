//! Where rescued files come from: a volume, an old volume, or carving.

use crate::device::Span;
use crate::format::Analysis;
use crate::format::former::DataArea;
use crate::job::filter::TreeFacts;
use crate::model::{NodeId, Volume};
use crate::recover::content::Gathered;
use crate::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    /// A volume that nothing newer lies over.
    Volume,
    /// What is left of one that was formatted over, or has lost its first sectors.
    OldVolume,
    /// Files that were known by their content alone.
    Carved,
    /// The recording that the user named in place of a medium.
    File,
    /// Copies of recordings that were cut off, with new lengths or a new index.
    Playable,
}

impl Origin {
    pub(super) const ALL: [Self; 5] =
        [Self::Volume, Self::OldVolume, Self::Carved, Self::File, Self::Playable];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Volume => "volume",
            Self::OldVolume => "old-volume",
            Self::Carved => "carved",
            Self::File => "original",
            Self::Playable => "playable",
        }
    }
}

/// One tree of rescued files.
pub struct Source {
    pub origin: Origin,
    /// Its name in the destination.
    pub folder: String,
    /// The offset on the medium that its own offsets count from.
    pub start: u64,
    pub analysis: Analysis,
    /// The paths of the files that have an entry, and no content left.
    pub lost: Vec<String>,
    /// What is unusual about the content of files that still count as sound.
    pub(super) remarks: foldhash::HashMap<NodeId, String>,
    /// The files that a filter leaves out, and the directories that have no others.
    pub(super) unwanted: foldhash::HashSet<NodeId>,
    /// `None` until the files are being saved.
    pub(super) copies: Option<HostCopies>,
}

/// A file that is in the destination.
pub(super) struct HostCopy {
    pub sha256: [u8; 32],
    /// Its path, if the host could not give it the planned one.
    pub renamed: Option<Box<[u8]>>,
}

pub(super) type HostCopies = foldhash::HashMap<NodeId, HostCopy>;

impl Source {
    pub(super) fn new(origin: Origin, start: u64, analysis: Analysis) -> Self {
        let folder = origin.folder().into();
        let (lost, remarks, unwanted, copies) = Default::default();
        Self { origin, folder, start, analysis, lost, remarks, unwanted, copies }
    }

    pub(super) fn volume(&self) -> &Volume {
        &self.analysis.volume
    }

    pub fn tree_facts(&self) -> TreeFacts<'_> {
        TreeFacts { folder: &self.folder, is_unlisted: self.origin != Origin::Volume }
    }

    pub(super) fn area(&self) -> DataArea {
        let units = self.volume().units;
        DataArea { start: self.start + units.origin, cluster_size: units.size }
    }

    /// Where the content of a node lies on the medium.
    pub(super) fn spans(&self, node: NodeId) -> impl Iterator<Item = Span> + '_ {
        let fragments = self.volume().locate_content(node, Span::new(0, u64::MAX)).into_iter();
        fragments.filter_map(|(offset, len)| Some(Span::new(self.start + offset?, len)))
    }

    pub(super) fn content(&self, node: NodeId) -> Gathered<'_> {
        let (device, volume) = (self.analysis.device.as_ref(), self.volume());
        Gathered::of_node(device, volume, node, volume.readable_len(node))
    }

    /// The path of a node from the destination on, for people.
    pub(super) fn shown(&self, node: NodeId) -> String {
        format!("{}{}", self.folder, self.volume().shown(node))
    }

    /// What it is, for people.
    pub fn description(&self) -> String {
        let (format, units) = (self.volume().format, self.volume().units);
        match self.origin {
            Origin::Volume => format!("the {format} volume at offset {}", self.start),
            Origin::OldVolume => format!(
                "what is left of an older volume ({} clusters, starting at offset {})",
                text::size(units.size.into()),
                self.start + units.origin
            ),
            Origin::Carved => "the files that lost their names, found by their content".into(),
            Origin::File => "the recording as it is".into(),
            Origin::Playable => "copies of unfinished recordings, made to play".into(),
        }
    }
}
