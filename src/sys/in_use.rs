//! What the host has built on an image or a disk: devices, mounts, and the files in those.
//!
//! `is_stored_in(directory, image)` says whether a directory is on a filesystem that the image
//! holds. It fails if the host cannot tell, and the caller must then refuse.

use std::path::PathBuf;

#[cfg(fuse)]
pub use super::host::in_use::source_mounted_on;
pub use super::host::in_use::{is_stored_in, obstacle_to_writing};

/// Why an image must not be written in place.
#[derive(Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "no host has all of them")]
pub enum Obstacle {
    WriteProtected,
    /// With the command that ends that.
    Attached {
        device: String,
        detach: &'static str,
    },
    Mounted(PathBuf),
    /// It could be in use, and nothing here would notice. With the reason.
    Unknown(String),
}
