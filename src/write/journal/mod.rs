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
//! | `interface` | [`Host`] and [`WritableFile`], through which every write goes |
//! | `host` | The real files behind them: where `fsync` is called |
//! | `in_use`, `lock` | Keeping clear of mounts, loop devices and other programs |
//! | `location` | Finding the journal of an image |
//! | `stale` | Setting aside a journal that does not match, and removing old ones |
//! | `identity` | Whether a job is about this image |
//! | `job_log`, `record` | The journal file: jobs, and the checksummed records that they are made of |

mod commit;
mod copy;
mod host;
mod identity;
mod in_use;
mod interface;
mod job_log;
mod location;
mod lock;
mod preview;
mod record;
mod stale;

pub use commit::{Journal, Undone};
pub use copy::{refuse_existing, write_copy};
pub use host::FileHost;
pub use in_use::why_not_writable;
pub use interface::{Host, WritableFile};
pub use job_log::JobKind;
pub use location::{JournalSearch, default_path, find, open_for_reading, state_directory};
#[cfg(fuse)]
pub use lock::ReadLock;
pub use lock::check_unlocked;
pub use preview::{preview_undo, unfinished};
