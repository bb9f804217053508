//! The writable mount.
//!
//! [`WritableVolume`] has the calls of a filesystem, and knows nothing of the kernel, so that the
//! power-cut tests can drive it. Each call changes the editor's overlay. `volume` sends that
//! through the journal, only ever between two calls, so every batch leaves a healthy volume.

mod directories;
mod files;
mod fuse;
mod guard;
mod volume;

pub use fuse::serve_writable;
pub use volume::WritableVolume;
