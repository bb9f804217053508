//! Finding the patches that touch a span, at any point of the log.

use std::collections::BTreeMap;

use crate::device::Span;

/// Each patch's span and number, sorted, in classes by the logarithm of the span's length. So a
/// search knows how far back a patch can start, and a table's sector that was written a thousand
/// times costs it one bisection.
#[derive(Default)]
pub struct Index(BTreeMap<u32, Vec<(Span, usize)>>);

impl Index {
    /// No span may be empty.
    pub fn of(spans: impl Iterator<Item = Span>) -> Self {
        let mut index = Self::default();
        for (number, span) in spans.enumerate() {
            index.0.entry(span.len.ilog2()).or_default().push((span, number));
        }
        index.0.values_mut().for_each(|class| class.sort_unstable());
        index
    }

    /// Those of the first `count` patches that may show in `wanted`, oldest first. A patch hides
    /// all older ones with the same span, if it `is_whole`.
    pub fn find(&self, wanted: Span, count: usize, is_whole: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut found = Vec::new();
        for (&log2, class) in &self.0 {
            let earliest = wanted.start.saturating_sub(2 << log2);
            let mut rest = &class[class.partition_point(|(span, _)| span.start < earliest)..];
            while let Some(&(span, _)) = rest.first().filter(|(it, _)| it.start < wanted.end()) {
                let same;
                (same, rest) = rest.split_at(rest.partition_point(|&(other, _)| other == span));
                if span.end() <= wanted.start {
                    continue;
                }
                for &(_, number) in same[..same.partition_point(|&(_, n)| n < count)].iter().rev() {
                    found.push(number);
                    if is_whole(number) {
                        break;
                    }
                }
            }
        }
        found.sort_unstable();
        found
    }
}
