//! Linux, macOS and the BSDs.

pub mod console;
pub mod directory;
pub mod disk;
pub mod file;
mod identity;
pub mod in_use;
#[cfg(fuse)]
pub mod mount;
pub mod signals;
