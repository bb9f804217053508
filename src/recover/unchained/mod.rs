//! Placing files that have a start and a size but no chain: deleted ones, and those of a volume
//! whose table is gone.
//!
//! It is given their entries, and the space that other files are known to hold. It decides which
//! clusters each file gets, and how sure that is, in this order:
//!
//! 1. A start that holds something else than the name promises is overwritten.
//! 2. A straight run whose content is whole, at exactly the entry's size, is proved.
//! 3. A straight run that meets no other file is likely.
//! 4. The rest ran around what is in their way, as an allocator would have led them. Where that
//!    path stops decoding, other free runs are tried.
//!
//! Say `a.jpg` starts at cluster 10 and needs 4, and `b.txt` starts at 12 and needs 1. By rule 3,
//! `b.txt` gets 12. By rule 4, `a.jpg` gets 10-11 and 13-14, and is proved if that decodes.
//!
//! All offsets are bytes of one device, so that files of several volumes can compete for it.

mod file;
mod placer;
mod reassemble;
mod space;
#[cfg(test)]
mod tests;

pub use file::{Certainty, File, Grid};
pub use placer::{Depth, Placer};
pub use reassemble::{Miss, Reassembled, Search};
pub use space::Space;

use crate::device::Device;
use crate::model::{Flags, NodeId, Runs, Volume};
use crate::progress::Progress;

/// Places the files of one volume in its free space, for a listing. `files` has one for each of
/// `nodes`.
pub fn place_at_a_glance(
    device: &dyn Device,
    volume: &mut Volume,
    nodes: &[NodeId],
    files: &[File],
) {
    /// About a second's work.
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
    let (means, progress) = ((space, Search::within(SEARCH_BUDGET)), Progress::default());
    let mut placer = Placer::new(device, files, means, Depth::Glance, &progress);
    placer.place_straight();
    placer.place_scattered();
    for ((&node, file), placement) in nodes.iter().zip(files).zip(placer.finish()) {
        placement.record(volume, node, file.grid);
    }
}
