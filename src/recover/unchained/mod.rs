//! Placing files that have a start and a size but no chain: deleted ones, and those of a volume
//! whose table is gone.
//!
//! It is given their entries, and the space that other files are known to hold. It decides which
//! clusters each file gets, and how sure that is, in this order:
//!
//! 1. `StartLost`: its first cluster holds another type of data than its name says.
//! 2. `ValidContent`: its contiguous run is a valid file of exactly the entry's size. It is only
//!    `PartlyChecked` if the content does not vouch for each cluster.
//! 3. `Contiguous` or `Contested`: its contiguous run meets no other file.
//! 4. `Fragmented`: it goes around what is in its way. Where that path stops decoding, other free
//!    runs are tried. A path that decodes to the end is `ValidContent` too.
//!
//! Before rule 4, a rescue places [videos](video) by their indexes.
//!
//! Those are the names of the [rules](super::placement::PlacingRule), which say what is a guess.
//!
//! All offsets are bytes of one device, so that files of several volumes can compete for it.

mod file;
mod placer;
mod reassemble;
mod space;
#[cfg(test)]
mod tests;
mod video;

pub use file::{ClusterGrid, UnchainedFile};
pub use placer::{Depth, Placer};
pub use reassemble::{FragmentSearch, Miss, Reassembled};
pub use space::Space;
pub use video::{PlacedVideo, SoughtVideo, VideoPlacer};

use crate::device::Device;
use crate::model::{Flags, NodeId, Runs, Volume};
use crate::progress::Progress;

/// Places the files of one volume in its free space, for a listing. `files` has one for each of
/// `nodes`.
pub fn place_for_listing(
    device: &dyn Device,
    volume: &mut Volume,
    nodes: &[NodeId],
    files: &[UnchainedFile],
) {
    /// About a second's work. A file that it does not reach says so in its condition.
    const SEARCH_BUDGET: u64 = 128 << 20;
    if files.is_empty() {
        return;
    }
    let is_placed = |&id: &NodeId| volume[id].is_dir() || volume[id].flags.has(Flags::DELETED);
    let placed = volume.ids().filter(is_placed).flat_map(|id| volume.extents(id));
    let mut space = Space::default();
    for &run in [volume.units.range].without(&volume.free).iter().chain(placed) {
        space.take(volume.units.span(run));
    }
    let (means, progress) = ((space, FragmentSearch::within(SEARCH_BUDGET)), Progress::default());
    let mut placer = Placer::new(device, files, means, Depth::Quick, &progress);
    placer.place_contiguous();
    placer.place_fragmented();
    for ((&node, file), placement) in nodes.iter().zip(files).zip(placer.finish()) {
        placement.record(volume, node, file.grid);
    }
}
