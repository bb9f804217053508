//! Reading a large table without holding it in memory.

use super::{Device, Span};

/// Streams a table of `width`-byte entries to `visit`, as the index of an entry and the bytes from
/// there on. Holes in the image are skipped, so entries that are not visited are zeros.
pub fn stream_table(
    device: &dyn Device,
    table: Span,
    width: u64,
    mut visit: impl FnMut(u64, &[u8]),
) {
    // Small enough to stay in the processor's cache between the read and the scan.
    let step = (128 << 10) / width * width;
    let mut buffer = vec![0; step.min(table.len) as usize];
    let mut done = 0;
    for data in device.data_in(table) {
        let start = ((data.start - table.start) / width * width).max(done);
        done = (data.end() - table.start).next_multiple_of(width).min(table.len);
        for chunk in Span::between(start, done).chunks(step) {
            let bytes = &mut buffer[..chunk.len as usize];
            device.read(table.start + chunk.start, bytes);
            visit(chunk.start / width, bytes);
        }
    }
}
