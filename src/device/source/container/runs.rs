//! A block map that is a list: the pieces of a split image, or the chunks of a sparse one.

use super::disk::{Block, BlockMap, Place};
use crate::device::Span;

#[derive(Default)]
pub struct Runs(Vec<Block>);

impl Runs {
    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, |(span, _)| span.end())
    }

    pub fn push(&mut self, len: u64, place: Place) {
        if len > 0 {
            self.0.push((Span::new(self.end(), len), place));
        }
    }
}

impl BlockMap for Runs {
    fn locate(&self, at: u64) -> Block {
        let run = self.0.get(self.0.partition_point(|(span, _)| span.end() <= at));
        run.cloned().unwrap_or((Span::between(at, u64::MAX), Place::Zeros))
    }
}
