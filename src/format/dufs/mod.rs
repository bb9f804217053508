//! DUFS: a header, a doubly linked cluster table, a record table, and data. Big-endian.

mod chain;
mod describe;
mod geometry;
mod layout;
mod records;
mod scan;
mod table;
mod tree;
mod write;

use super::Format;

pub const FORMAT: Format =
    Format { names: &["dufs"], probe: geometry::probe, open: scan::open, create: write::create };
