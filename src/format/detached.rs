//! Files that no volume on the medium describes any more, in a tree that can only be read.

use foldhash::HashMap;

use super::{Analysis, Driver, Options};
use crate::check::Scan;
use crate::device::{Device, Shared, Span};
use crate::editor::Writer;
use crate::error::{Error, Hint};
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

    fn writer(&self, _: &Analysis) -> Box<dyn Writer> {
        unreachable!("nothing plans a change for files that lie in no volume")
    }

    fn why_read_only(&self) -> Option<Error> {
        Some(Error::refused("these files lie in no volume").hint(Hint::Extract))
    }
}
