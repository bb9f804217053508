//! DUFS: a header, a doubly linked cluster table, a record table, and data. Big-endian.
//!
//! [`scan`] runs the passes in order, and is the place to start reading.

mod chain;
mod content;
mod describe;
mod free_space;
mod geometry;
mod header;
mod kinds;
mod layout;
mod lists;
mod locate;
mod lost_records;
mod metadata;
mod record_index;
mod records;
mod resize;
mod scan;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod write;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["dufs"],
    probe: locate::probe,
    open: scan::open,
    create: Some(write::create),
};
