//! Files that no volume on the medium describes any more, in a tree that can only be read.

use foldhash::HashMap;

use super::{Analysis, Driver, Options, Scrambler};
use crate::check::Scan;
use crate::device::{Device, Overlay, Shared, Span};
use crate::model::{NodeId, Structure, Times, Volume};

struct Detached {
    times: HashMap<NodeId, Times>,
}

pub fn analysis(device: &Shared, volume: Volume, times: HashMap<NodeId, Times>) -> Analysis {
    let scan = Scan::new(device.as_ref(), volume);
    Analysis::new(device, scan, Detached { times }, &Options::default())
}

impl Driver for Detached {
    fn structure_at(&self, _: &Analysis, _: u64) -> Option<Structure> {
        None
    }

    fn entry_span(&self, _: &Analysis, _: NodeId) -> Option<Span> {
        None
    }

    fn times(&self, _: &dyn Device, _: &Volume, node: NodeId) -> Times {
        self.times.get(&node).copied().unwrap_or_default()
    }

    /// Found files have no structures, and so no stored names.
    fn metadata(&self, _: &Analysis) -> Vec<Span> {
        Vec::new()
    }

    fn scramble_names(&self, _: &Analysis, _: &mut Overlay, _: &[Span], _: &Scrambler) {}
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::{Extent, Time, Units};

    #[test]
    fn a_volume_without_a_writer_refuses_a_change() {
        let device: Shared = Arc::new(Overlay::blank(4096));
        let units = Units { noun: "cluster", size: 512, range: Extent::new(2, 8), origin: 0 };
        let analysis = analysis(&device, Volume::new("exfat", units), HashMap::default());
        let refusal = analysis.editor(&device, Time::now()).err().unwrap();
        assert!(refusal.message().contains("can be read, but not changed"));
    }
}
