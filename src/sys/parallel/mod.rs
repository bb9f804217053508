//! Spreading work over the cores, with results that do not depend on how many there are.

mod join;
mod map;
mod queue;

pub use join::join;
pub use map::{map, map_each};
pub use queue::{alone, with_queue};
