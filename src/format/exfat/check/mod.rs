//! Reading the tree and finding what is wrong with it.
//!
//! Every step asks [`Heap`] what the clusters hold, and [`ClusterMap`] who has them. What is certain
//! is placed first, so that a later step sees only the clusters that are still *unclaimed*: marked
//! as used, but with no owner.
//!
//! 1. [`system_files`]: the bitmap and the up-case table.
//! 2. [`tree`], [`directory`] and [`file_chains`]: every valid set. A healthy volume ends here.
//! 3. [`bitmap_check`]: sectors of the bitmap that are destroyed.
//! 4. [`directory_chain`], [`damaged_directory`], [`broken_set`] and [`lost_directories`], in
//!    rounds, since each directory may lead to more.
//! 5. [`destroyed_fat`], [`broken_files`] and [`overlap`]: files whose clusters are in doubt.
//! 6. [`lost_clusters`] and [`bitmap_check`]: what nothing owns, and what the bitmap should say.

mod bitmap_check;
mod boundary;
mod broken_files;
mod broken_set;
mod cluster_map;
mod damaged_directory;
mod destroyed_fat;
mod directory;
mod directory_chain;
mod file_chains;
mod heap;
mod location;
mod lost_clusters;
mod lost_directories;
mod overlap;
mod system_files;
mod tree;

use bitmap_check::BitmapCheck;
use broken_files::BrokenFiles;
use cluster_map::ClusterMap;
use destroyed_fat::FatFaults;
pub use heap::Heap;
use lost_clusters::LostClusters;
use overlap::Overlaps;
use tree::TreeReader;

use super::system::SystemNodes;
use crate::check::Scan;
use crate::model::{Action, Fix, NodeId};

pub fn read_volume<'d>(scan: &mut Scan<'d>, heap: &'d Heap<'d>) -> SystemNodes {
    let (map, fat_faults) = (&mut ClusterMap::new(heap), &mut FatFaults::new(heap));
    let mut system = system_files::read(scan, map, fat_faults);
    let tree = TreeReader::new(scan, map, fat_faults, &mut system).read();
    BrokenFiles { scan, heap, map, fat_faults }.repair(tree.file_chains);
    fat_faults.report(scan);
    if !map.contested.is_empty() {
        Overlaps { scan, system: &mut system, unverified: &tree.unverified }.resolve();
    }
    LostClusters { scan, heap, map, system: &system }
        .keep_all(fat_faults.has_destroyed_links, &tree.unverified);
    BitmapCheck { scan, heap, map, system: &system }.report();
    directory::check_names(scan, tree.odd_names);
    destroyed_fat::check_end_marks(scan, heap);
    lost_clusters::doubt_unconfirmed_files(scan, map);
    heap.report_limits(scan);
    system
}

/// The fix that writes a node's clusters and size as the model has them.
fn storing(node: NodeId, summary: impl Into<String>) -> Fix {
    Fix::new(summary, [Action::store(node)])
}
