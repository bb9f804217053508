//! Serving a volume to the kernel through FUSE, read-only or for writing.

mod attributes;
mod read_only;
mod session;
mod stand_in;
mod supervisor;
mod unmount;
mod writable;

pub use read_only::serve_read_only;
pub use session::MountPoint;
pub use stand_in::serve_stand_in;
pub use supervisor::Supervisor;
pub use unmount::unmount;
pub use writable::{WritableVolume, serve_writable};
