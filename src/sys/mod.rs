//! Every call that differs between host systems. The rest of the crate uses only portable `std`.
//!
//! `unix` and `windows` have the same modules, with the same items. The modules of this folder add
//! what is the same on both.

pub mod console;
pub mod directory;
pub mod disk;
pub mod identity;
pub mod in_use;
pub mod name;
pub mod parallel;

#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

#[cfg(fuse)]
pub use host::mount;
pub use host::{file, signals};
#[cfg(unix)]
use unix as host;
#[cfg(windows)]
use windows as host;
