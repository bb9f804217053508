//! xv6: a superblock, a log, inodes with link counts, a bitmap, and data. Little-endian.

mod create;
mod geometry;
mod lab_inodes;
mod layout;
mod locate;
mod log;
mod scan;
mod variant;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["xv6"],
    probe: locate::probe,
    open: scan::open,
    create: Some(create::create),
};
