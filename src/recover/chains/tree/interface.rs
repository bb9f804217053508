//! What the tree walk asks of a format.

use crate::check::Scan;
use crate::model::{Extent, NodeId};
use crate::recover::chains::{Chains, Claim};
use crate::recover::directory::UnitContent;

/// How a format reads its directories.
pub trait DirectoryFormat {
    /// The most units that a directory can have.
    fn max_units(&self) -> u32;

    /// Whether every directory but the root starts with a unit that looks like [`UnitContent::Start`].
    fn marks_starts(&self) -> bool;

    fn content(&self, scan: &Scan, unit: u32) -> UnitContent;

    /// A quick test before [`Self::content`], for a search of many units. It reads one sector.
    fn starts_like_entries(&self, _scan: &Scan, _unit: u32) -> bool {
        true
    }

    /// Whether the directory may go on after this unit, since nothing in it marks the end.
    fn is_full(&self, scan: &Scan, unit: u32) -> bool;

    /// Where the subdirectories that `unit` lists start.
    fn subdirectories_in(&self, _scan: &Scan, _unit: u32) -> Vec<u32> {
        Vec::new()
    }

    /// The parent that the subdirectories listed in `unit` name, as in [`UnitContent::Start`].
    fn parent_named_in(&self, _scan: &Scan, _unit: u32) -> Option<Option<u32>> {
        None
    }

    /// Whether the entries of `after` go on where those of `before` end, if they show it.
    fn entry_continues(&self, _scan: &Scan, _before: u32, _after: u32) -> Option<bool> {
        None
    }

    /// Whether the loose chain at `head`, which looks like entries, is surely not file data.
    fn is_lost_directory(&self, scan: &Scan, chains: &Chains, head: u32) -> bool;

    /// Adds the entries of `dir`, whose extents are set, and returns what each says of its chain.
    fn read(&mut self, scan: &mut Scan, dir: NodeId, claims: &mut Vec<Claim>);

    /// Where the files that `unit` lists would lie, if each were one run.
    fn files_in(&self, _scan: &Scan, _unit: u32) -> Vec<Extent> {
        Vec::new()
    }

    /// Whether the directory at `unit` lists nothing, as one does that was only just made.
    fn is_empty(&self, _scan: &Scan, _unit: u32) -> bool {
        false
    }

    /// Whether an entry that says it is a directory is a file after all. If so, the format has
    /// reported that and changed the node, and returns the units its size needs.
    fn reclassify_as_file(
        &mut self,
        scan: &mut Scan,
        claim: Claim,
        chain: &[Extent],
    ) -> Option<u32>;

    /// The reverse: whether a file, whose chain starts like a directory, is one.
    fn reclassify_as_directory(&mut self, scan: &mut Scan, claim: Claim) -> bool;

    /// Whether the directory that starts at `unit` says it was made when `node`'s entry was, if the
    /// format records that.
    fn has_same_creation_time(&self, _scan: &Scan, _node: NodeId, _unit: u32) -> Option<bool> {
        None
    }
}
