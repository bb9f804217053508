//! The front ends. None of them knows a format.

pub mod cli;
mod json;
#[cfg(feature = "mount")]
pub mod mount;
pub mod report;
pub mod tui;
