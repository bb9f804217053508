//! A volume as the kernel asks for it. An inode number is a node's index plus one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyStatfs, Request,
};

use crate::device::Span;
use crate::export::{Names, system_time, why_left_out};
use crate::format::Analysis;
use crate::model::{NodeId, Runs};

/// How long the kernel may keep an answer. Nothing ever changes.
const VALID_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// A directory's entries under the names that `extract` gives them, sorted by name.
type Listing = Box<[(NodeId, Vec<u8>)]>;

pub struct ReadOnly {
    analysis: Analysis,
    /// User and group.
    owner: (u32, u32),
    /// By node, each made when it is first asked for.
    listings: Vec<OnceLock<Listing>>,
}

fn inode(node: NodeId) -> INodeNo {
    INodeNo(u64::from(node.0) + 1)
}

impl ReadOnly {
    pub fn new(analysis: Analysis, owner: (u32, u32)) -> Self {
        let listings = vec![OnceLock::new(); analysis.volume.node_count()];
        Self { analysis, owner, listings }
    }

    fn node(&self, inode: INodeNo) -> Option<NodeId> {
        (1..=self.listings.len() as u64).contains(&inode.0).then(|| NodeId(inode.0 as u32 - 1))
    }

    fn listing(&self, dir: NodeId) -> &Listing {
        let volume = &self.analysis.volume;
        self.listings[dir.index()].get_or_init(|| {
            let mut entries = Names::default().assign(volume, volume.children(dir));
            entries.retain(|(node, _)| why_left_out(&volume[*node]).is_none());
            entries.sort_unstable_by(|(_, one), (_, other)| one.cmp(other));
            entries.into()
        })
    }

    fn kind(&self, node: NodeId) -> FileType {
        if self.analysis.volume[node].is_dir() {
            FileType::Directory
        } else {
            FileType::RegularFile
        }
    }

    fn attributes(&self, node: NodeId) -> FileAttr {
        let volume = &self.analysis.volume;
        let time = self.analysis.modified(node).map_or(SystemTime::UNIX_EPOCH, system_time);
        FileAttr {
            ino: inode(node),
            // The kernel rejects a size that is negative as a signed number.
            size: volume[node].size.min(i64::MAX as u64),
            blocks: volume.units.bytes(volume.extents(node).total()).div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: self.kind(node),
            perm: if volume[node].is_dir() { 0o555 } else { 0o444 },
            // For a directory, 1 tells `find` that subdirectories are not counted.
            nlink: 1,
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        }
    }
}

impl Filesystem for ReadOnly {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let Some(entries) = self.node(parent).map(|dir| self.listing(dir)) else {
            return reply.error(Errno::ENOENT);
        };
        match entries.binary_search_by_key(&name.as_bytes(), |(_, name)| name) {
            Ok(index) => reply.entry(&VALID_FOR, &self.attributes(entries[index].0), Generation(0)),
            Err(_) => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.node(inode) {
            Some(node) => reply.attr(&VALID_FOR, &self.attributes(node)),
            None => reply.error(Errno::ENOENT),
        }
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
        let Some(node) = self.node(inode) else { return reply.error(Errno::ENOENT) };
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
        let Some(dir) = self.node(dir) else { return reply.error(Errno::ENOENT) };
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
            let is_full =
                reply.add(inode(node), next + 1, self.kind(node), OsStr::from_bytes(name));
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (volume, units) = (&self.analysis.volume, self.analysis.volume.units);
        let (free, nodes) = (volume.free.total().into(), volume.node_count() as u64 - 1);
        reply.statfs(units.range.len.into(), free, free, nodes, 0, units.size, 255, units.size);
    }
}
