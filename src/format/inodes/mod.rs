//! What inodefs and xv6 have in common: a table of inodes with block addresses, a bitmap of
//! blocks, and directories of numbered names. A format describes itself with its [`Params`].
//!
//! [`check`] lists the passes. Each works on what the ones before it have decided.

mod address_faults;
mod bitmap;
mod bitmap_check;
mod classify;
mod cross_links;
mod describe;
mod destroyed;
mod directories;
mod entry;
mod evidence;
mod headless;
mod indirect;
mod inode;
mod inode_findings;
mod live_inodes;
mod lost_blocks;
mod metadata;
mod missing_blocks;
mod orphans;
mod params;
mod redirect;
mod sizes;
mod table;
mod tree;
mod wiped_inodes;
mod write;

pub use bitmap::Bitmap;
pub use describe::Inodes;
pub use entry::Dirent;
pub use inode_findings::share_conditions;
pub use params::{ADDRESSES, DirectoryStyle, InodeFields, LayoutMark, Params};
pub use write::make_root;

use crate::check::Scan;
use table::InodeTable;
use tree::InodeTree;

/// Decodes and checks everything but the format's own headers.
pub fn check(scan: &mut Scan, params: &Params) {
    let mut table = InodeTable::read(scan.device, params);

    // Which inodes are live, and of what kind.
    destroyed::in_inode_bitmap(&mut table);
    destroyed::overwritten_inodes(&mut table);
    live_inodes::take_stated(&mut table);
    destroyed::in_block_bitmap(&mut table);
    live_inodes::correct(&mut table);
    destroyed::zeroed_inodes(&mut table);
    destroyed::in_block_bitmap(&mut table);

    // Which blocks each of them has.
    indirect::resolve(&mut table);
    sizes::take_in_surplus(&mut table);
    let filled = missing_blocks::fill(&mut table);
    address_faults::note(&mut table, &filled);
    sizes::cut_to_blocks(&mut table);
    headless::rebuild(&mut table);
    destroyed::in_directories(&mut table);

    // Which inode each entry names, and the tree that follows from that.
    let mut directories = directories::read(&table);
    lost_blocks::drop_unmarked_leftovers(&mut table);
    lost_blocks::restore_wiped_files(&mut table, &directories);
    redirect::entries(&table, &mut directories);
    if let Some(mut tree) = InodeTree::build(scan, &mut table, &directories) {
        orphans::adopt(&mut tree);
        inode_findings::report(&mut tree);
        tree.check_names();
    }
    bitmap_check::check(scan, &mut table);

    let used = format!("{} of {}", table.live().len(), params.numbers.len);
    scan.volume.numbering = Some("inode");
    scan.volume.facts.push(("inodes in use", used));
    table.address_budget.report(scan);
    table.lost_block_budget.report(scan);
    destroyed::report(scan, table.destroyed);
}
