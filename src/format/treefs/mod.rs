//! treefs: a stream of records, each with a whole path, and nothing else. Little-endian.

mod describe;
mod framing;
mod gaps;
mod layout;
mod scan;
mod tree;
mod write;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["treefs"],
    probe: framing::probe,
    open: scan::open,
    create: Some(write::create),
};
