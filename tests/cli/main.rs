//! The three commands, driven as a user would.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod common;

mod inspect;
#[cfg(feature = "mount")]
mod mount;
