//! inodefs: a superblock with no magic, two bitmaps, inodes, and data. Little-endian.

mod create;
mod geometry;
mod layout;
mod scan;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["inodefs"],
    probe: geometry::probe,
    open: scan::open,
    create: create::create,
};
