//! What `stat` says of a node, in either mount. An inode number is a node's index plus one.

use std::time::SystemTime;

use fuser::{FileAttr, FileType, INodeNo};

use crate::job::export::system_time;
use crate::model::{NodeId, Runs, Times, Volume};

/// The longest name that programs on Linux, macOS and the BSDs expect, in bytes.
pub const MAX_NAME: usize = 255;

pub fn inode(node: NodeId) -> INodeNo {
    INodeNo(u64::from(node.0) + 1)
}

/// The kernel names only inodes that it was given.
pub fn node(inode: INodeNo) -> NodeId {
    NodeId(inode.0 as u32 - 1)
}

pub fn file_type(volume: &Volume, node: NodeId) -> FileType {
    if volume[node].is_dir() { FileType::Directory } else { FileType::RegularFile }
}

/// The attributes of a writable node that root owns. The modification time stands in for each
/// time that the format lacks.
pub fn attributes(volume: &Volume, node: NodeId, times: Times, links: Option<u32>) -> FileAttr {
    let modified = times.modified.map_or(SystemTime::UNIX_EPOCH, system_time);
    FileAttr {
        ino: inode(node),
        // The kernel rejects a size that is negative as a signed number.
        size: volume[node].size.min(i64::MAX as u64),
        blocks: volume.units.bytes(volume.extents(node).total()).div_ceil(512),
        atime: times.accessed.map_or(modified, system_time),
        mtime: modified,
        ctime: modified,
        crtime: times.created.map_or(modified, system_time),
        kind: file_type(volume, node),
        perm: if volume[node].is_dir() { 0o755 } else { 0o644 },
        // To the kernel 0 means removed. For a directory, 1 tells `find` that subdirectories are
        // not counted.
        nlink: links.unwrap_or(1).max(1),
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 128 << 10,
        flags: 0,
    }
}
