//! blockfat: a superblock, one table of 32-bit links, and 64-byte entries. Little-endian.

mod corrections;
mod create;
mod describe;
mod directories;
mod first_pass;
mod geometry;
mod layout;
mod locate;
mod metadata;
mod scan;
mod table;
mod write;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["blockfat"],
    probe: locate::probe,
    open: scan::open,
    create: Some(create::create),
};
