//! What inodefs and xv6 have in common: a table of inodes with block addresses, a bitmap of
//! blocks, and directories of numbered names. A format describes itself with a [`Shape`].
//!
//! The passes run in this order, each on what the one before has settled: [`census`] (which inodes
//! are live, and of what kind), [`addresses`] (which blocks each has), [`listing`] (which inode each
//! entry names), [`tree`] (the nodes) and [`marks`] (the bitmaps, and the blocks that are left).

mod addresses;
mod bitmap;
mod carve;
mod census;
mod describe;
mod entry;
mod gaps;
mod listing;
mod marks;
mod orphans;
mod shape;
mod table;
mod tree;
mod write;

pub use bitmap::Bitmap;
pub use describe::Inodes;
pub use entry::{Entry, dot_entries};
pub use shape::{InodeFields, Listing, Shape};
pub use write::make_root;

use crate::check::Scan;
use table::Table;

/// Decodes and checks everything but the format's own headers.
pub fn check(scan: &mut Scan, shape: &Shape) {
    let mut table = Table::read(scan.device, shape);
    census::take(&mut table);
    addresses::settle(&mut table);
    let mut listings = listing::read(&table);
    carve::restore_wiped_file(&mut table, &listings);
    listing::redirect(&table, &mut listings);
    tree::build(scan, &mut table, &listings);
    marks::check(scan, &table);
    let used = format!("{} of {}", table.live().count(), shape.numbers.len);
    scan.volume.numbering = Some("inode");
    scan.volume.facts.push(("inodes in use", used));
}
