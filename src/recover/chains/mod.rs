//! Chains through an allocation table: who owns which units, and what a broken chain should be.
//!
//! A format gives the table as [`Links`], and one [`Claim`] for each entry. What is certain is
//! placed before anything is guessed, so a guess never takes a unit that a known file needs:
//!
//! 1. [`sound`]: chains that fit their size and share nothing. A healthy volume ends here.
//! 2. [`tree`]: directories, which reveal further claims.
//! 3. [`destroyed`] and [`rebuild`]: sectors of the table that are gone, and the files in them.
//! 4. [`cross_link`]: which of two files owns the units that both lead to.
//! 5. [`rejoin`]: broken chains, and the lost pieces that complete them.
//! 6. [`resolve`]: every chain that is left, as far as it goes.
//! 7. [`lost`]: what nothing leads to. [`unlisted`]: what has neither entry nor links.
//!
//! Each step that places units says how sure it is, in a [`Resolution`]. [`report`] makes the findings.
//! Where a table has several copies, [`copies`] marks the files that they disagree about.

mod claim;
mod copies;
mod cross_link;
pub mod destroyed;
mod follow;
mod links;
mod lost;
mod rebuild;
mod rejoin;
mod report;
mod resolve;
mod solver;
mod sound;
#[cfg(test)]
mod tests;
pub mod tree;
mod unclaimed;
mod unlisted;

pub use claim::{ChainRules, Claim, Resolution};
pub use copies::doubt_disputed;
pub use follow::{Measured, Traced};
pub use links::{Links, LinksBuilder, Next};
pub use solver::{Chains, LostEntries};

use crate::check::Scan;
use crate::model::{Extent, Runs};
use unclaimed::UnclaimedUnits;

impl Chains<'_> {
    /// Resolves every suspect, reports what is wrong and what is lost, and sets the free space.
    /// Returns the units whose table entries are destroyed.
    pub fn finish(mut self, scan: &mut Scan) -> Vec<Extent> {
        let free = self.links.free();
        let gaps = self.place_all(scan, &free);
        self.note_dropped_directory_links(&scan.volume);
        let gaps = self.unlisted_files(scan, &gaps).unwrap_or(gaps);
        self.report_resolutions(scan, &gaps);
        self.report_empty_directories(scan);
        self.report_lost(scan);
        let destroyed = self.destroyed_units();
        scan.volume.free = free.without(&Extent::merged(self.revived));
        scan.volume.bad = self.links.bad.clone();
        destroyed
    }

    /// Resolves and reports every suspect. `free` is the sorted set of units without an entry that
    /// a guess may take.
    pub fn resolve_all(&mut self, scan: &mut Scan, free: &[Extent]) {
        let gaps = self.place_all(scan, free);
        self.report_resolutions(scan, &gaps);
    }

    /// Returns the unknown units that may still hold pieces of files.
    fn place_all(&mut self, scan: &mut Scan, free: &[Extent]) -> Vec<Extent> {
        let mut may_hold_pieces = Vec::new();
        let zeroed = self.find_zeroed(free);
        self.set_destroyed(zeroed);
        if !self.suspects.is_empty() {
            let space = UnclaimedUnits::new(self, free);
            let unplaced = self.place_contiguous(scan, &space);
            let undecided = self.decide_cross_links(scan, &space);
            self.rejoin(scan, &space, &undecided);
            may_hold_pieces = self.place_fragmented(scan, &space, unplaced);
            self.resolve_suspects(scan, &space);
        }
        self.finish_recordings(scan);
        may_hold_pieces
    }
}
