//! blockfat: a superblock, one table of 32-bit links, and 64-byte entries. Little-endian.

mod describe;
mod directories;
mod first_pass;
mod geometry;
mod layout;
mod scan;
mod table;
mod write;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["blockfat"],
    probe: geometry::probe,
    open: scan::open,
    create: write::create,
};
