//! exFAT: two boot regions, a FAT for the files that are not one run, a bitmap that says what is
//! free, and directories of entry sets under checksums.

mod bitmap;
mod boot;
mod check;
mod create;
mod deleted;
mod describe;
mod fields;
pub mod former;
mod geometry;
mod layout;
mod metadata;
mod resize;
mod scan;
mod set;
mod system;
mod table;
mod upcase;
mod write;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["exfat"],
    probe: boot::locate::probe,
    open: scan::open,
    create: Some(create::create),
};
