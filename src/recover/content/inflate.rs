//! Running a deflate stream to its end, for its length and checksum.

use flate2::{Decompress, FlushDecompress, Status};

use super::reader::{BadByte, Checked, FileReader, require};
use crate::device::Span;

/// How much input is inflated between two looks for blank space.
const LOOK_EVERY: u64 = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrapping {
    Raw,
    /// With a header, and an Adler-32 that is checked.
    Zlib,
}

/// Returns where the stream at `start` ends, and the CRC-32 of what it holds.
pub fn inflate(reader: &mut FileReader, start: u64, wrapping: Wrapping) -> Checked<(u64, u32)> {
    let mut stream = Decompress::new(wrapping == Wrapping::Zlib);
    let (mut output, mut crc) = (vec![0; 32 << 10], crc32fast::Hasher::new());
    let mut next_look = start + LOOK_EVERY;
    loop {
        let (at, before) = (start + stream.total_in(), stream.total_out());
        if at >= next_look {
            reader.reject_filler(at)?;
            next_look = at + LOOK_EVERY;
        }
        // At the end of the file, output may still be waiting.
        let input = reader.at_least(at, 1).unwrap_or_default();
        let status = stream.decompress(input, &mut output, FlushDecompress::None);
        let (end, produced) = (start + stream.total_in(), stream.total_out() - before);
        crc.update(&output[..produced as usize]);
        match status {
            Ok(Status::StreamEnd) => {
                if wrapping == Wrapping::Zlib {
                    reader.vouch(Span::between(start, end));
                }
                return Ok((end, crc.finalize()));
            }
            Ok(_) => require(end > at || produced > 0, end)?,
            Err(_) => return Err(BadByte(end + 1)),
        }
    }
}
