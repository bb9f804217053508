//! The file allocation table and its copies.

pub mod merge;
mod read;
