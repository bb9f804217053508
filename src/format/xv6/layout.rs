//! The on-disk structures of xv6.

use crate::format::inodes::InodeFields;
use crate::model::{Kind, layout};

pub const MAGIC: u64 = 0x1020_3040;
/// The inode type of the symbolic-link lab.
pub const SYMBOLIC_LINK: u64 = 4;
/// Our own note, in the superblock's block, that the inodes are those of the large-files lab.
pub const LARGE_FILES_MARK: &[u8] = b"NDIRECT=11";

layout!(magic, 4, little_endian {
    WORD 0 4 Hex, "magic", "Always 0x10203040. Only the riscv layout has it.";
});

layout!(superblock, 28, little_endian {
    BLOCKS 0 4 Number, "size", "How many blocks the image has.";
    DATA_BLOCKS 4 4 Number, "nblocks", "How many of them hold data. They follow the bitmap.";
    INODES 8 4 Number, "ninodes", "How many inodes there are, counting the unused inode 0.";
    LOG_BLOCKS 12 4 Number, "nlog", "How many blocks the log has, with its header; 0 in the no-log layout.";
    LOG_START 16 4 Number, "logstart", "The block of the log's header; 0 where no log comes first.";
    INODE_START 20 4 Number, "inodestart", "The first block of inodes; 0 where no log comes first, and it is block 2.";
    BITMAP_START 24 4 Number, "bmapstart", "The first block of the bitmap; 0 where no log comes first, and it follows from ninodes.";
});

layout!(log_head, 4, little_endian {
    COUNT 0 4 Number, "block count", "How many blocks a committed transaction has; 0 if there is none to replay.";
});

layout!(log_home, 4, little_endian {
    BLOCK 0 4 Number, "home block", "Where the log block of this place is copied to.";
});

layout!(inode, 64, little_endian {
    KIND 0 2 Custom(show_kind), "type", "0 for a free inode, 1 for a directory, 2 for a file, 3 for a device; in some courses, 4 for a symbolic link.";
    MAJOR 2 2 Number, "major", "Which driver a device has.";
    MINOR 4 2 Number, "minor", "Which of the driver's devices it is.";
    LINKS 6 2 Number, "link count", "How many names a file has. For a directory, 1 and its subdirectories.";
    LENGTH 8 4 Number, "size", "Bytes of content.";
    ADDRESS_0 12 4 Unit, "address 0", "A data block; 0 for none.";
    ADDRESS_1 16 4 Unit, "address 1", "A data block; 0 for none.";
    ADDRESS_2 20 4 Unit, "address 2", "A data block; 0 for none.";
    ADDRESS_3 24 4 Unit, "address 3", "A data block; 0 for none.";
    ADDRESS_4 28 4 Unit, "address 4", "A data block; 0 for none.";
    ADDRESS_5 32 4 Unit, "address 5", "A data block; 0 for none.";
    ADDRESS_6 36 4 Unit, "address 6", "A data block; 0 for none.";
    ADDRESS_7 40 4 Unit, "address 7", "A data block; 0 for none.";
    ADDRESS_8 44 4 Unit, "address 8", "A data block; 0 for none.";
    ADDRESS_9 48 4 Unit, "address 9", "A data block; 0 for none.";
    ADDRESS_10 52 4 Unit, "address 10", "A data block; 0 for none.";
    ADDRESS_11 56 4 Unit, "address 11", "A data block; with large files, the indirect block. 0 for none.";
    INDIRECT 60 4 Unit, "indirect block", "The block that lists the further addresses; with large files, the doubly indirect block. 0 for none.";
});

fn show_kind(code: u64) -> String {
    let names = ["free", "directory", "file", "device", "symbolic link"];
    format!("{code} ({})", names.get(code as usize).unwrap_or(&"unknown"))
}

pub const INODE: InodeFields = InodeFields {
    layout: &inode::LAYOUT,
    kind: inode::KIND,
    codes: &[(Kind::Dir, 1), (Kind::File, 2), (Kind::Device, 3)],
    size: inode::LENGTH,
    size_is_a_count: false,
    links: Some(inode::LINKS),
    starts_at_one: inode::LINKS,
    first_address: inode::ADDRESS_0,
};
