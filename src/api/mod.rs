//! The library's public face. Whatever is `pub` here is promised for good, so each type is opaque.

mod entry;
mod finding;
mod plan;
mod volume;

pub use entry::Entry;
pub use finding::Finding;
pub use plan::{Fixes, Plan, undo};
pub use volume::{OpenOptions, Volume};
