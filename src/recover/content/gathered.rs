//! Fragments of a device, read as one file.

use crate::device::{Device, Span};
use crate::model::{NodeId, Volume};

/// An offset on the device, or `None` for a hole that reads as zeros, and a length.
pub type Fragment = (Option<u64>, u64);

pub struct Gathered<'a> {
    device: &'a dyn Device,
    /// Each fragment with its position in the file.
    fragments: Vec<(u64, Fragment)>,
    len: u64,
}

impl<'a> Gathered<'a> {
    /// The first `most` bytes of `fragments`.
    pub fn new(
        device: &'a dyn Device,
        fragments: impl IntoIterator<Item = Fragment>,
        most: u64,
    ) -> Self {
        let mut file = Self { device, fragments: Vec::new(), len: 0 };
        for (offset, len) in fragments {
            let len = len.min(most - file.len);
            file.fragments.push((file.len, (offset, len)));
            file.len += len;
        }
        file
    }

    /// The first `most` bytes in the units of `node`, whatever its size says.
    pub fn of_node(device: &'a dyn Device, volume: &Volume, node: NodeId, most: u64) -> Self {
        Self::new(device, volume.locate(node, Span::new(0, most)), most)
    }
}

impl Device for Gathered<'_> {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, mut at: u64, mut buffer: &mut [u8]) {
        let first = self.fragments.partition_point(|(start, (_, len))| start + len <= at);
        for &(start, (offset, len)) in &self.fragments[first..] {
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
