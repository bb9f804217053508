//! The read-only mount, which serves a damaged volume as its model has it.

use std::ffi::OsStr;
use std::sync::OnceLock;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, Filesystem, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr,
    ReplyData, ReplyDirectory, ReplyEntry, ReplyStatfs, Request,
};

use super::attributes::{MAX_NAME, attributes, file_type, inode, node};
use super::session::{Access, MountPoint};
use super::supervisor::Supervisor;
use crate::device::Span;
use crate::editor::HardLinks;
use crate::error::Result;
use crate::format::Analysis;
use crate::job::export::{Names, why_left_out};
use crate::model::{NodeId, Runs};
use crate::sys;

/// How long the kernel may keep an answer. Nothing ever changes.
const VALID_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// A directory's entries under the names that `extract` gives them, sorted by name.
type NamedChildren = Box<[(NodeId, Vec<u8>)]>;

struct ReadOnly {
    analysis: Analysis,
    hard_links: HardLinks,
    /// User and group.
    owner: (u32, u32),
    /// By node, each made when it is first asked for.
    listings: Vec<OnceLock<NamedChildren>>,
}

/// Serves the volume until it is unmounted, or a signal asks for that.
pub fn serve_read_only(
    analysis: Analysis,
    point: &MountPoint,
    supervisor: &mut Supervisor,
) -> Result<()> {
    let (format, hard_links) = (analysis.volume.format, HardLinks::of(&analysis.volume));
    let listings = vec![OnceLock::new(); analysis.volume.node_count()];
    let filesystem = ReadOnly { analysis, hard_links, owner: point.owner, listings };
    point.serve(filesystem, format, Access::ReadOnly, supervisor, &mut ())
}

impl ReadOnly {
    fn listing(&self, dir: NodeId) -> &NamedChildren {
        let volume = &self.analysis.volume;
        self.listings[dir.index()].get_or_init(|| {
            let mut entries = Names::default().assign(volume, volume.children(dir));
            entries.retain(|(node, _)| why_left_out(&volume[*node]).is_none());
            entries.sort_unstable_by(|(_, one), (_, other)| one.cmp(other));
            entries.into()
        })
    }

    fn attributes(&self, name: NodeId) -> FileAttr {
        let (analysis, node) = (&self.analysis, self.hard_links.identity(name));
        let usual =
            attributes(&analysis.volume, node, analysis.times(node), analysis.link_count(node));
        FileAttr { perm: usual.perm & 0o555, uid: self.owner.0, gid: self.owner.1, ..usual }
    }
}

impl Filesystem for ReadOnly {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let entries = self.listing(node(parent));
        match entries.binary_search_by_key(&name.as_encoded_bytes(), |(_, name)| name) {
            Ok(index) => reply.entry(&VALID_FOR, &self.attributes(entries[index].0), Generation(0)),
            Err(_) => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&VALID_FOR, &self.attributes(node(inode)));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let node = node(inode);
        let len = self.analysis.volume[node].size.saturating_sub(offset).min(size.into());
        let mut bytes = vec![0; len as usize];
        self.analysis.read(node, offset, &mut bytes);
        match self.analysis.missing_in(node, Span::new(offset, len)) {
            0 => reply.data(&bytes),
            _ => reply.error(Errno::EIO),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let dir = node(dir);
        let parent = self.analysis.volume.ancestry(dir).nth(1).unwrap_or(dir);
        let entries = self.listing(dir);
        for next in offset.. {
            let (node, name) = match next {
                0 => (dir, &b"."[..]),
                1 => (parent, &b".."[..]),
                _ => match entries.get(next as usize - 2) {
                    Some((node, name)) => (*node, name.as_slice()),
                    None => break,
                },
            };
            let number = inode(self.hard_links.identity(node));
            let kind = file_type(&self.analysis.volume, node);
            let is_full = reply.add(number, next + 1, kind, sys::name::from_bytes(name));
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (volume, units) = (&self.analysis.volume, self.analysis.volume.units);
        let (free, nodes) = (volume.free.total().into(), volume.node_count() as u64 - 1);
        let (blocks, size) = (units.range.len.into(), units.size);
        reply.statfs(blocks, free, free, nodes, 0, size, MAX_NAME as u32, size);
    }
}
