//! Inspect, check, repair and edit filesystem images.

mod address;
mod check;
mod device;
mod disk;
mod draft;
mod error;
mod export;
mod format;
mod model;
mod progress;
mod source;
mod text;

pub use error::{Error, ErrorKind, Result};
pub use model::{Kind, Severity};
