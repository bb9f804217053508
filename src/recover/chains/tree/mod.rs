//! The tree of a format whose directories hold the entries themselves, as FAT's do.
//!
//! What the root leads to is read first ([`walk`]). Loose chains that look like directories then
//! complete broken directories ([`pieces`]), or replace wrong pointers or become orphans ([`lost`]),
//! and are read in their turn. [`search`] finds them, and [`headless`] those whose start is gone.

mod headless;
mod interface;
mod joins;
mod lost;
mod pieces;
mod search;
mod walk;

pub use interface::DirectoryFormat;

use super::{Chains, Next};
use crate::check::Scan;
use walk::TreeWalk;

impl Chains<'_> {
    /// Reads the whole tree and claims every sound chain. `root` is where the root starts;
    /// [`Next::End`] if it lies outside the data area.
    pub fn read_tree(&mut self, scan: &mut Scan, format: &mut dyn DirectoryFormat, root: Next) {
        let mut walk = TreeWalk::new(self, scan, format, root);
        walk.read_waiting();
        walk.repair_until_done();
        walk.adopt_lost_directories();
        walk.rounds.report(walk.scan);
        walk.candidates.report(walk.scan);
    }
}
