//! Finding the bytes that differ, without reading holes.

use std::ops::ControlFlow;

use crate::device::{Device, Span};

/// Small enough for both sides to stay in the processor's cache.
const STEP: u64 = 128 << 10;

/// Exactly the bytes of `within` that differ. Past its end, a device reads as zeros.
pub fn differing(devices: [&dyn Device; 2], within: &[Span]) -> Vec<Span> {
    let mut runs = Vec::new();
    each_difference(devices, within, |run| runs.push(run));
    Span::merged(runs)
}

/// Gives `visit` each run of differing bytes, in order. A long run may come in parts.
pub fn each_difference(devices: [&dyn Device; 2], within: &[Span], mut visit: impl FnMut(Span)) {
    for span in Span::merged(within.to_vec()) {
        let _ = each_unequal_chunk(devices, span, |start, old, new| {
            let mut at = 0;
            let next = |from: usize, is_equal: bool| {
                let mut pairs = old[from..].iter().zip(&new[from..]);
                pairs.position(|(old, new)| (old == new) == is_equal).map(|found| from + found)
            };
            while let Some(first) = next(at, false) {
                at = next(first, true).unwrap_or(old.len());
                visit(Span::between(start + first as u64, start + at as u64));
            }
            ControlFlow::Continue(())
        });
    }
}

pub fn is_same(devices: [&dyn Device; 2], span: Span) -> bool {
    each_unequal_chunk(devices, span, |_, _, _| ControlFlow::Break(())).is_continue()
}

fn each_unequal_chunk(
    devices: [&dyn Device; 2],
    span: Span,
    mut visit: impl FnMut(u64, &[u8], &[u8]) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut buffers = [Vec::new(), Vec::new()];
    let next_data = |side: usize, at| devices[side].next_data(at)?.intersection(span);
    let mut at = span.start;
    let mut data = [0, 1].map(|side| next_data(side, at));
    while let Some(start) = data.iter().flatten().map(|part| part.start.max(at)).min() {
        // A chunk ends where either side goes from data to a hole, or back.
        let edge = |part: &Span| if part.start > start { part.start } else { part.end() };
        at = data.iter().flatten().map(edge).fold(start.saturating_add(STEP), u64::min);
        for (side, buffer) in buffers.iter_mut().enumerate() {
            buffer.resize((at - start) as usize, 0);
            if data[side].is_some_and(|part| part.contains(start)) {
                devices[side].read(start, buffer);
            } else {
                buffer.fill(0);
            }
            if data[side].is_some_and(|part| part.end() <= at) {
                data[side] = if at < span.end() { next_data(side, at) } else { None };
            }
        }
        if buffers[0] != buffers[1] {
            visit(start, &buffers[0], &buffers[1])?;
        }
    }
    ControlFlow::Continue(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ones in the spans, and holes around them, which must not be read.
    struct Sparse(Vec<Span>);

    impl Device for Sparse {
        fn len(&self) -> u64 {
            32 << 30
        }

        fn read(&self, at: u64, buffer: &mut [u8]) {
            let wanted = Span::new(at, buffer.len() as u64);
            assert_eq!(wanted.split_by(&self.0), [(wanted, true)], "a hole was read");
            buffer.fill(1);
        }

        fn next_data(&self, at: u64) -> Option<Span> {
            self.0.iter().find_map(|data| data.intersection(Span::between(at, u64::MAX)))
        }
    }

    #[test]
    fn no_hole_is_read_on_either_side() {
        let far = Span::new(31 << 30, 300_000);
        let old = Sparse(vec![Span::new(0, 100), Span::new(500, 10)]);
        let new = Sparse(vec![Span::new(50, 100), Span::new(500, 10), far]);
        let found = differing([&old, &new], &[Span::new(10, u64::MAX)]);
        assert_eq!(found, [Span::new(10, 40), Span::new(100, 50), far]);
        assert!(is_same([&old, &new], Span::new(150, 1 << 30)));
    }
}
