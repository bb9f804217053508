//! Every call that differs between host systems. The rest of the crate uses only portable `std`.

pub mod directory;
pub mod disk;
pub mod file;
pub mod identity;
pub mod in_use;
#[cfg(feature = "mount")]
pub mod mount;
pub mod name;
pub mod parallel;
pub mod signals;
