//! Directories: their slots, the names in them, and what was deleted from them.

pub mod codepage;
pub mod deleted;
pub mod index;
pub mod names;
pub mod read;
pub mod slot;
pub mod tree;
