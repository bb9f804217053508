//! Directory entries.

use crate::device::{Device, Span, all_zero};
use crate::format::byte_names;
use crate::model::layout;

layout!(fields, 16, little_endian {
    NUMBER 0 2 NodeNumber, "inode", "The inode that this entry names.";
    NAME 2 14 Text, "name", "It ends at the first NUL.";
});

pub const SIZE: u64 = fields::SIZE as u64;

#[derive(Debug, Clone, Copy)]
pub struct Dirent {
    /// Its offset on the volume.
    pub at: u64,
    bytes: [u8; fields::SIZE],
}

impl Dirent {
    pub fn encode(number: u32, name: &[u8]) -> [u8; fields::SIZE] {
        let mut bytes = [0; fields::SIZE];
        fields::NUMBER.set(&mut bytes, number);
        fields::NAME.set_bytes(&mut bytes, name);
        bytes
    }

    /// The entries in `bytes`, which lie at offset `start`.
    pub fn decode_all(start: u64, bytes: &[u8]) -> Vec<Self> {
        let places = (start..).step_by(fields::SIZE);
        places.zip(bytes.as_chunks().0).map(|(at, &bytes)| Self { at, bytes }).collect()
    }

    pub fn read_all(device: &dyn Device, span: Span) -> Vec<Self> {
        Self::decode_all(span.start, &device.bytes(span))
    }

    pub fn number(&self) -> u32 {
        fields::NUMBER.get32(&self.bytes)
    }

    pub fn name(&self) -> &[u8] {
        fields::NAME.text(&self.bytes)
    }

    pub fn span(&self) -> Span {
        Span::new(self.at, SIZE)
    }

    pub fn is_blank(&self) -> bool {
        all_zero(&self.bytes)
    }

    pub fn is_dot(&self) -> bool {
        matches!(self.name(), b"." | b"..")
    }

    /// Whether the name is unreadable and fills its field, as noise does.
    pub fn is_like_noise(&self) -> bool {
        !self.reads_well() && self.bytes[fields::SIZE - 1] != 0
    }

    pub fn reads_well(&self) -> bool {
        byte_names::reads_well(self.name())
    }
}
