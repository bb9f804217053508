//! A block that is stored compressed or with a checksum, and so is read as a whole.

use std::io::Read;

use flate2::{Decompress, FlushDecompress, Status};
use ruzstd::decoding::StreamingDecoder;

/// The most that a chunk may hold: what ewfacquire allows with sectors of 512 bytes.
pub const MAX_CHUNK: u64 = 16 << 20;

#[derive(Clone, Copy)]
pub enum Encoding {
    Deflate,
    /// Deflate, with a header and a checksum.
    Zlib,
    Zstd,
    /// Zlib, after a marker of VMDK that must name this sector of the disk.
    Grain {
        sector: u64,
    },
    /// The bytes as they are, and then their Adler-32.
    Summed,
}

impl Encoding {
    /// What a chunk that does not decode is said to do.
    pub fn failure(self) -> &'static str {
        match self {
            Self::Deflate | Self::Zstd => "cannot be decompressed",
            Self::Zlib | Self::Grain { .. } | Self::Summed => "fails its checksum",
        }
    }

    /// At least `least` and at most `most` bytes: a disk's last chunk may be short or padded.
    /// `stored` may go on past the chunk's end.
    pub fn decode(self, stored: &[u8], least: usize, most: usize) -> Option<Vec<u8>> {
        let bytes = match self {
            Self::Deflate | Self::Zlib => inflate(stored, matches!(self, Self::Zlib), most)?.0,
            Self::Grain { sector } => {
                let data =
                    stored.get(12..).filter(|_| stored.starts_with(&sector.to_le_bytes()))?;
                Self::Zlib.decode(data, least, most)?
            }
            Self::Zstd => zstd(stored, least, most)?,
            Self::Summed => {
                let is_summed = |len: &usize| stored.get(..len + 4).is_some_and(ends_in_its_sum);
                stored[..[least, most].into_iter().find(is_summed)?].to_vec()
            }
        };
        (least..=most).contains(&bytes.len()).then_some(bytes)
    }
}

/// The bytes that `stored` starts with, and how much of it they take.
pub fn inflate(stored: &[u8], is_zlib: bool, most: usize) -> Option<(Vec<u8>, u64)> {
    // With a byte to spare, the decoder gets to the end mark and the checksum.
    let mut bytes = Vec::with_capacity(most + 1);
    let mut decoder = Decompress::new(is_zlib);
    let status = decoder.decompress_vec(stored, &mut bytes, FlushDecompress::Finish);
    (status.ok()? == Status::StreamEnd).then(|| (bytes, decoder.total_in()))
}

/// More than a chunk of `size` bytes takes in any encoding.
pub fn most_stored(size: u64) -> u64 {
    size + size / 8 + 512
}

pub fn ends_in_its_sum(bytes: &[u8]) -> bool {
    let parts = bytes.split_last_chunk();
    parts.is_some_and(|(data, &sum)| adler2::adler32_slice(data) == u32::from_le_bytes(sum))
}

fn zstd(mut stored: &[u8], least: usize, most: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(most);
    while bytes.len() < least {
        let mut frame = StreamingDecoder::new_with_max_window_size(&mut stored, MAX_CHUNK).ok()?;
        frame.by_ref().take(most as u64 + 1).read_to_end(&mut bytes).ok()?;
        let sum = frame.decoder.get_checksum_from_data();
        if sum.is_some() && sum != frame.decoder.get_calculated_checksum() {
            return None;
        }
    }
    Some(bytes)
}
