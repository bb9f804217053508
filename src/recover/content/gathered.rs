//! Pieces of a device, read as one file.

use crate::device::Device;

/// An offset on the device, or `None` for a hole that reads as zeros, and a length.
pub type Fragment = (Option<u64>, u64);

pub struct Gathered<'a> {
    device: &'a dyn Device,
    /// Each piece with its position in the file.
    pieces: Vec<(u64, Fragment)>,
    len: u64,
}

impl<'a> Gathered<'a> {
    /// The first `most` bytes of `pieces`.
    pub fn new(
        device: &'a dyn Device,
        pieces: impl IntoIterator<Item = Fragment>,
        most: u64,
    ) -> Self {
        let mut file = Self { device, pieces: Vec::new(), len: 0 };
        for (offset, len) in pieces {
            let len = len.min(most - file.len);
            file.pieces.push((file.len, (offset, len)));
            file.len += len;
        }
        file
    }
}

impl Device for Gathered<'_> {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, mut at: u64, mut buffer: &mut [u8]) {
        let first = self.pieces.partition_point(|(start, (_, len))| start + len <= at);
        for &(start, (offset, len)) in &self.pieces[first..] {
            if buffer.is_empty() {
                break;
            }
            let step = (start + len - at).min(buffer.len() as u64);
            let (part, rest) = buffer.split_at_mut(step as usize);
            match offset {
                Some(offset) => self.device.read(offset + (at - start), part),
                None => part.fill(0),
            }
            (at, buffer) = (at + step, rest);
        }
        buffer.fill(0);
    }
}
