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

#![cfg_attr(not(fuse), allow(dead_code, reason = "the editor has steps that only the mount takes"))]

mod api;
mod check;
mod device;
mod editor;
mod error;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod job;
mod model;
mod progress;
mod recover;
mod sys;
#[cfg(test)]
mod tests;
mod text;
mod ui;
mod write;

pub use api::{Entry, Finding, Fixes, OpenOptions, Plan, Volume, undo};
pub use error::{Error, ErrorKind, Hint, Result, Setting};
pub use model::{Condition, Kind, Severity};

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;

/// The entry points of this package's own binaries. They are not part of the API.
#[doc(hidden)]
pub mod commands {
    pub use crate::ui::cli::edit::main as edit;
    pub use crate::ui::cli::fsck::main as fsck;
    pub use crate::ui::cli::inspect::main as inspect;
}
