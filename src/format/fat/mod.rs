//! FAT12, FAT16 and FAT32: a boot sector, copies of a table of links, and directories of slots.

mod boot;
mod create;
mod deleted;
mod describe;
mod directory;
mod evidence;
mod geometry;
mod layout;
mod locate;
mod merge;
mod names;
mod scan;
mod shelf;
mod slot;
mod table;
mod tree;
mod write;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["fat12", "fat16", "fat32"],
    probe: locate::probe,
    open: scan::open,
    create: create::create,
};
