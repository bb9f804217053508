//! inodefs: a superblock with no magic, two bitmaps, inodes, and data. Little-endian.

mod create;
mod geometry;
mod layout;
mod locate;
mod scan;

pub use create::advice;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["inodefs"],
    probe: locate::probe,
    open: scan::open,
    create: Some(create::create),
};
