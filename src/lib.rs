//! Inspect, check, repair and edit filesystem images.

mod address;
mod check;
mod cli;
mod codepage;
mod device;
mod disk;
mod draft;
mod error;
mod export;
mod format;
mod image;
mod journal;
mod model;
mod plan;
mod progress;
mod report;
mod source;
mod text;
mod tui;

pub use error::{Error, ErrorKind, Result};
pub use model::{Kind, Severity};

/// The entry points of this package's own binaries. They are not part of the API.
#[doc(hidden)]
pub mod commands {
    pub use crate::cli::edit::main as edit;
    pub use crate::cli::fsck::main as fsck;
    pub use crate::cli::inspect::main as inspect;
}
