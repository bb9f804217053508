//! Bytes: files, windows onto them, and overlays that hold changes in memory.

mod file;
mod host_file;
mod interface;
mod masked;
mod memory;
mod overlay;
mod read_log;
mod slices;
pub mod source;
mod span;
mod stream;
mod watch;
mod window;
pub mod write_log;

pub use file::FileDevice;
pub use host_file::HostFile;
pub use interface::{Device, Shared, WriteLimit};
pub use masked::Masked;
pub use memory::Memory;
pub use overlay::{Clip, Overlay};
pub use read_log::ReadLog;
pub use slices::{all_zero, read_slice, used_length};
pub use span::Span;
pub use stream::stream_table;
pub use window::Window;

/// How much is read or written at a time when streaming.
pub const CHUNK: u64 = 1 << 20;
