//! What inodefs and xv6 have in common: a table of inodes with block addresses, a bitmap of
//! blocks, and directories of numbered names. A format describes itself with a [`Params`].
//!
//! The passes run in this order, each on what the one before has resolved: [`live_inodes`] (which inodes
//! are live, and of what kind), [`addresses`] (which blocks each has), [`directories`] (which inode each
//! entry names), [`tree`] (the nodes) and [`bitmap_check`] (the bitmaps, and the blocks that are left).

mod addresses;
mod bitmap;
mod bitmap_check;
mod describe;
mod directories;
mod entry;
mod live_inodes;
mod lost_blocks;
mod missing_blocks;
mod orphans;
mod params;
mod table;
mod tree;
mod write;

pub use bitmap::Bitmap;
pub use describe::Inodes;
pub use entry::{Entry, dot_entries};
pub use params::{DirectoryStyle, InodeFields, Params};
pub use write::make_root;

use crate::check::Scan;
use table::InodeTable;

/// Decodes and checks everything but the format's own headers.
pub fn check(scan: &mut Scan, params: &Params) {
    let mut table = InodeTable::read(scan.device, params);
    live_inodes::find(&mut table);
    addresses::resolve(&mut table);
    let mut listings = directories::read(&table);
    lost_blocks::restore_wiped_file(&mut table, &listings);
    directories::redirect(&table, &mut listings);
    tree::build(scan, &mut table, &listings);
    bitmap_check::check(scan, &table);
    let used = format!("{} of {}", table.live().count(), params.numbers.len);
    scan.volume.numbering = Some("inode");
    scan.volume.facts.push(("inodes in use", used));
}
