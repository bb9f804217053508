//! treefs: a stream of records, each with a whole path, and nothing else. Little-endian.

mod describe;
mod record;
mod scan;
mod stream;
mod tree;
mod write;

use super::Format;

pub const FORMAT: Format =
    Format { names: &["treefs"], probe: stream::probe, open: scan::open, create: write::create };
