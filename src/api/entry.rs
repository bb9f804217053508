//! A file or directory, and its content.

use std::io::{self, Read};
use std::time::SystemTime;

use crate::format::Analysis;
use crate::job::export::{ContentStream, system_time};
use crate::model::{Condition, Flags, Kind, NodeId};
use crate::text;

/// A file, directory or device of a [`Volume`](crate::Volume).
///
/// Names come from the image, so they need not be UTF-8, and a damaged one may be `..` or hold a
/// slash: never join one to a host path unchecked. `Display` gives the path, safe to print.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    analysis: &'a Analysis,
    node: NodeId,
}

impl<'a> Entry<'a> {
    pub(super) fn new(analysis: &'a Analysis, node: NodeId) -> Self {
        Self { analysis, node }
    }

    pub(super) fn affected(analysis: &'a Analysis) -> Vec<Self> {
        let files = analysis.volume.affected_files();
        files.into_iter().map(|(node, _)| Self::new(analysis, node)).collect()
    }

    /// The last step of its path; empty for the root.
    pub fn name(&self) -> &'a [u8] {
        self.analysis.volume.name(self.node)
    }

    /// Its absolute path in the volume.
    pub fn path(&self) -> Vec<u8> {
        self.analysis.volume.path(self.node)
    }

    /// What it is.
    pub fn kind(&self) -> Kind {
        self.analysis.volume[self.node].kind
    }

    /// A file's length in bytes. For a directory, whatever its format stores.
    pub fn size(&self) -> u64 {
        self.analysis.volume[self.node].size
    }

    /// When it was last changed. A time with no zone, as in FAT, is taken as local time.
    pub fn modified(&self) -> Option<SystemTime> {
        self.analysis.modified(self.node).map(system_time)
    }

    /// Whether an error touches it, so that it is read as it would be after a repair.
    pub fn is_damaged(&self) -> bool {
        self.analysis.volume[self.node].flags.has(Flags::DAMAGED)
    }

    /// What became of it: whether its content and its name are certain.
    pub fn condition(&self) -> Condition {
        self.analysis.volume.condition(self.node)
    }

    /// Why it is not sound, in words that are safe to print. The wording may change.
    pub fn condition_reason(&self) -> Option<&'a str> {
        self.analysis.volume.damage.get(&self.node).map(|damage| damage.reason.as_ref())
    }

    /// What a directory holds, in the volume's order.
    pub fn children(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let analysis = self.analysis;
        analysis.volume.children(self.node).iter().map(move |&node| Self::new(analysis, node))
    }

    /// A file's bytes, streamed.
    ///
    /// Bytes that are missing or unreadable come as zeros, so that the rest can be had. The stream
    /// then ends in an error of the kind [`io::ErrorKind::InvalidData`], which says how many.
    pub fn reader(&self) -> impl Read + use<'a> {
        Reader { entry: *self, content: ContentStream::whole(self.analysis, self.node) }
    }
}

struct Reader<'a> {
    entry: Entry<'a>,
    content: ContentStream<'a>,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let entry = self.entry;
        if entry.kind() == Kind::Dir {
            return Err(io::Error::new(
                io::ErrorKind::IsADirectory,
                format!("{entry} is a directory"),
            ));
        }
        let len = self.content.read(buffer)?;
        let is_at_end = len == 0 && !buffer.is_empty();
        match is_at_end.then(|| entry.analysis.missing_bytes(entry.node)) {
            None | Some(0) => Ok(len),
            Some(missing) => {
                let message = format!("{entry} is missing {}", text::count(missing, "byte"));
                Err(io::Error::new(io::ErrorKind::InvalidData, message))
            }
        }
    }
}

impl std::fmt::Display for Entry<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(&self.analysis.volume.shown(self.node))
    }
}

impl std::fmt::Debug for Entry<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "Entry({self})")
    }
}
