//! A volume under edit: its bytes, its model and its free space.

use super::FreeSpace;
use crate::device::{Device, Overlay, Span};
use crate::model::{FieldDef, NodeId, Time, Volume};

/// The state that a [`Writer`](super::Writer) works on.
pub struct WorkingCopy {
    pub image: Overlay,
    pub volume: Volume,
    pub free: FreeSpace,
    pub now: Time,
}

impl WorkingCopy {
    /// Sets `field` of the structure at `base`.
    pub fn set(&mut self, field: &FieldDef, base: u64, value: impl Into<u64>) {
        self.image.write(field.span(base).start, &field.encode(value));
    }

    pub fn get(&self, field: &FieldDef, base: u64) -> u64 {
        FieldDef { at: 0, ..*field }.get(&self.image.bytes(field.span(base)))
    }

    /// Reads from a node's units, whatever its size says.
    pub fn read_in(&self, node: NodeId, span: Span) -> Vec<u8> {
        let mut bytes = vec![0; span.len as usize];
        let mut done = 0;
        for (offset, len) in self.volume.locate(node, span) {
            if let Some(offset) = offset {
                self.image.read(offset, &mut bytes[done..][..len as usize]);
            }
            done += len as usize;
        }
        bytes
    }

    /// Writes into a node's units, as far as they go.
    pub fn write_in(&mut self, node: NodeId, at: u64, mut bytes: &[u8]) {
        for (offset, len) in self.volume.locate(node, Span::new(at, bytes.len() as u64)) {
            let (part, rest) = bytes.split_at(len as usize);
            if let Some(offset) = offset {
                self.image.write(offset, part);
            }
            bytes = rest;
        }
    }

    pub fn zero_in(&mut self, node: NodeId, span: Span) {
        for (offset, len) in self.volume.locate(node, span) {
            if let Some(offset) = offset {
                self.image.zero(Span::new(offset, len));
            }
        }
    }
}
