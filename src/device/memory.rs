//! An image held in memory.

use super::{Device, read_slice};

pub struct Memory(pub Vec<u8>);

impl Device for Memory {
    fn len(&self) -> u64 {
        self.0.len() as u64
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        read_slice(&self.0, at, buffer);
    }
}
