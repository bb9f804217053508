//! Serving a volume to the kernel through FUSE, read-only or for writing.

mod attributes;
mod read_only;
mod session;
mod writable;

pub use read_only::serve_read_only;
pub use session::MountPoint;
pub use writable::{WritableVolume, serve_writable};
