//! Directories: their slots, the names in them, and what was deleted from them.

pub mod codepage;
pub mod decode;
pub mod deleted;
mod entry;
pub mod index;
pub mod listing;
pub mod names;
pub mod quick;
pub mod revive;
pub mod slot;
mod slots_in_use;
pub mod tree;
