//! The only code that writes to an image, and the journal that makes that safe.
//!
//! Start at `commit`: it has the order of writes and syncs that makes a change durable.
//! `docs/safety.md` gives the file format.
//!
//! | File | Job |
//! |---|---|
//! | `commit` | Applying, finishing and undoing a job |
//! | `copy` | Writing a new file instead, which needs no journal |
//! | `preview` | What a reader sees while a job is unfinished |
//! | `host` | The real files behind [`Host`] and [`Store`]: where `fsync` is called |
//! | `in_use`, `lock` | Keeping clear of mounts, loop devices and other programs |
//! | `location` | Finding the journal of an image |
//! | `identity` | Whether a job is about this image |
//! | `job_log`, `record` | The journal file: jobs, and the checksummed records that they are made of |

mod commit;
mod copy;
mod host;
mod identity;
mod in_use;
mod job_log;
mod location;
mod lock;
mod preview;
mod record;

use std::io;
use std::sync::Arc;

pub use commit::{Journal, Undone};
pub use copy::{refuse_existing, write_copy};
pub use host::Disk;
pub use in_use::why_not_writable;
pub use job_log::JobKind;
pub use location::{Wanted, default_path, find, open_for_reading, state_directory};
pub use lock::{ReadLock, check_unlocked};
pub use preview::{preview_undo, unfinished};

use crate::device::{Device, Span};

/// A file that can be written. Nothing is durable before [`Store::sync`].
pub trait Store: Device {
    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()>;
    fn zero(&self, span: Span) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An image and the place for its journal. A simulator stands in for it in the power-cut tests.
pub trait Host {
    fn image(&self) -> Arc<dyn Store>;
    fn open_journal(&self) -> io::Result<Option<Arc<dyn Store>>>;
    fn create_journal(&self) -> io::Result<Arc<dyn Store>>;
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
