//! The on-disk structures of inodefs.

use crate::format::inodes::InodeFields;
use crate::model::{Kind, layout};

pub const BLOCK: u64 = 4096;
pub const INODE_START: u32 = 3;
pub const DIRECTORY: u64 = 2;

layout!(superblock, 20, little_endian {
    BLOCKS 0 4 Number, "size", "How many blocks the disk has.";
    DATA_BLOCKS 4 4 Number, "data_size", "How many of them hold data.";
    INODE_BLOCKS 8 4 Number, "inode_size", "How many blocks are set aside for inodes.";
    DATA_START 12 4 Number, "data_start", "The block that data address 0 stands for.";
    TABLE_START 16 4 Number, "inode_start", "The first block of inodes, always 3.";
});

layout!(
    /// The superblock of the overlay dialect, with the root's inode on top of it.
    overlaid, 35, little_endian {
    BLOCKS 0 3 Number, "size", "How many blocks the disk has. The root's type covers the top byte.";
    ROOT_KIND 3 1 Custom(show_kind), "root type", "Always 2, which marks the overlay dialect.";
    DATA_BLOCKS 4 1 Number, "data_size", "The low byte of the number of data blocks. The root's inode covers the rest.";
    ROOT_ENTRIES 5 2 Number, "root size", "How many entries the root has.";
    ROOT_OPENS 7 1 Number, "root ref_count", "Goes up with every open. Any value will do.";
    INODE_BLOCKS 8 1 Number, "inode_size", "How many blocks are set aside for inodes, and stay unused.";
    ROOT_ADDRESS 9 2 Unit, "root address", "The data block with the root's entries.";
    DATA_START 12 4 Number, "data_start", "The block that data address 0 stands for.";
    TABLE_START 16 4 Number, "inode_start", "Always 3, which this dialect takes for a byte offset.";
});

layout!(inode, 32, little_endian {
    KIND 0 1 Custom(show_kind), "type", "1 for a file, 2 for a directory. Only the bitmap says whether it is in use.";
    LENGTH 2 2 Number, "size", "How many blocks a file has, or how many entries a directory has.";
    OPENS 4 1 Number, "ref_count", "Goes up with every open; not a link count. Any value will do.";
    ADDRESS_0 6 2 Unit, "address 0", "A data block, if the size reaches this far.";
    ADDRESS_1 8 2 Unit, "address 1", "A data block, if the size reaches this far.";
    ADDRESS_2 10 2 Unit, "address 2", "A data block, if the size reaches this far.";
    ADDRESS_3 12 2 Unit, "address 3", "A data block, if the size reaches this far.";
    ADDRESS_4 14 2 Unit, "address 4", "A data block, if the size reaches this far.";
    ADDRESS_5 16 2 Unit, "address 5", "A data block, if the size reaches this far.";
    ADDRESS_6 18 2 Unit, "address 6", "A data block, if the size reaches this far.";
    ADDRESS_7 20 2 Unit, "address 7", "A data block, if the size reaches this far.";
    ADDRESS_8 22 2 Unit, "address 8", "A data block, if the size reaches this far.";
    ADDRESS_9 24 2 Unit, "address 9", "A data block, if the size reaches this far.";
    ADDRESS_10 26 2 Unit, "address 10", "A data block, if the size reaches this far.";
    ADDRESS_11 28 2 Unit, "address 11", "A data block, if the size reaches this far.";
    ADDRESS_12 30 2 Unit, "address 12", "In the table dialect, the block that lists the further addresses.";
});

fn show_kind(code: u64) -> String {
    let names = ["none", "file", "directory"];
    format!("{code} ({})", names.get(code as usize).unwrap_or(&"unknown"))
}

pub const INODE: InodeFields = InodeFields {
    layout: &inode::LAYOUT,
    kind: inode::KIND,
    codes: &[(Kind::File, 1), (Kind::Dir, DIRECTORY)],
    size: inode::LENGTH,
    size_is_a_count: true,
    links: None,
    starts_at_one: inode::OPENS,
    first_address: inode::ADDRESS_0,
};
