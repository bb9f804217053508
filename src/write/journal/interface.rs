//! What the journal needs of the files that it writes.

use std::io;
use std::sync::Arc;

use crate::device::{Device, Span};

/// A file that can be written. Nothing is durable before [`WritableFile::sync`].
pub trait WritableFile: Device {
    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()>;
    fn zero(&self, span: Span) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An image and the place for its journal. A simulator stands in for it in the power-cut tests.
pub trait Host {
    fn image(&self) -> Arc<dyn WritableFile>;
    fn open_journal(&self) -> io::Result<Option<Arc<dyn WritableFile>>>;
    fn create_journal(&self) -> io::Result<Arc<dyn WritableFile>>;
    fn remove_journal(&self) -> io::Result<()>;
    /// Renames the file that is in the journal's place.
    fn set_journal_aside(&self) -> io::Result<()>;
    /// Makes the last three durable.
    fn sync_directory(&self) -> io::Result<()>;
    /// For messages.
    fn journal_name(&self) -> String;
    /// Whether the place is ours alone, so that whatever is found there may be set aside.
    fn owns_journal_place(&self) -> bool;
}
