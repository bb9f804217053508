//! Directories: their slots, the names in them, and what was deleted from them.

pub mod codepage;
pub mod deleted;
pub mod index;
pub mod names;
pub mod decode;
mod entry;
pub mod listing;
pub mod quick;
pub mod revive;
mod slots_in_use;
pub mod slot;
pub mod tree;
