//! Open, walk, read, check and repair filesystem images, damaged or not.
//!
//! Opening never writes, and a damaged volume still opens. A repair is a [`Plan`], which is tried
//! and checked in memory first, and which [`undo`] takes back.
//!
//! ```
//! use dufs_tools::{Fixes, Volume};
//! # let scratch = tempfile::tempdir()?;
//! # let image = scratch.path().join("card.img");
//! # std::fs::copy("examples/damaged.img", &image)?;
//!
//! let volume = Volume::open(&image)?;
//! for entry in volume.walk() {
//!     println!("{entry}: {} bytes", entry.size());
//! }
//! for finding in volume.check() {
//!     println!("{finding}");
//! }
//! if let Some(plan) = volume.plan(Fixes::Lossless)? {
//!     plan.apply()?;
//! }
//! assert!(!Volume::open(&image)?.is_damaged());
//!
//! dufs_tools::undo(&image, None)?;
//! assert!(Volume::open(&image)?.is_damaged());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod address;
mod api;
mod check;
mod cli;
mod content;
mod device;
mod disk;
mod editor;
mod error;
mod export;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod image;
mod journal;
mod model;
#[cfg(feature = "mount")]
mod mount;
mod parallel;
mod plan;
mod progress;
mod repair_job;
mod report;
mod rescue;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod tui;
mod unchained;

pub use api::{Entry, Finding, Fixes, OpenOptions, Plan, Volume, undo};
pub use error::{Error, ErrorKind, Hint, Result, Setting};
pub use model::{Condition, Kind, Severity};

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;

/// The entry points of this package's own binaries. They are not part of the API.
#[doc(hidden)]
pub mod commands {
    pub use crate::cli::edit::main as edit;
    pub use crate::cli::fsck::main as fsck;
    pub use crate::cli::inspect::main as inspect;
}
