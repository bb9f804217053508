//! A range of bytes, and arithmetic on ranges.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Span {
    pub start: u64,
    pub len: u64,
}

impl Span {
    pub const fn new(start: u64, len: u64) -> Self {
        Self { start, len }
    }

    pub const fn between(start: u64, end: u64) -> Self {
        Self { start, len: end.saturating_sub(start) }
    }

    pub const fn end(self) -> u64 {
        self.start.saturating_add(self.len)
    }

    pub fn contains(self, offset: u64) -> bool {
        (self.start..self.end()).contains(&offset)
    }

    pub fn shifted(self, by: u64) -> Self {
        Self::new(self.start.saturating_add(by), self.len)
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let both = Self::between(self.start.max(other.start), self.end().min(other.end()));
        (both.len > 0).then_some(both)
    }

    /// Widened to multiples of `size` at both ends.
    pub fn aligned(self, size: u64) -> Self {
        let end = self.end().checked_next_multiple_of(size).unwrap_or(u64::MAX);
        Self::between(self.start / size * size, end)
    }

    pub fn chunks(self, size: u64) -> impl Iterator<Item = Span> {
        (0..self.len.div_ceil(size))
            .map(move |n| Self::new(self.start + n * size, size.min(self.len - n * size)))
    }

    /// Sorts the spans and joins those that touch.
    pub fn merged(mut spans: Vec<Span>) -> Vec<Span> {
        spans.retain(|span| span.len > 0);
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let touches = next.start <= kept.end();
            if touches {
                *kept = Self::between(kept.start, kept.end().max(next.end()));
            }
            touches
        });
        spans
    }

    /// Cuts this span at the edges of the merged `others`; `true` marks a part inside one.
    pub fn split_by(self, others: &[Span]) -> Vec<(Span, bool)> {
        let first = others.partition_point(|other| other.end() <= self.start);
        let mut parts = Vec::new();
        let mut at = self.start;
        for inside in others[first..].iter().map_while(|other| other.intersection(self)) {
            parts.extend([(Self::between(at, inside.start), false), (inside, true)]);
            at = inside.end();
        }
        parts.push((Self::between(at, self.end()), false));
        parts.retain(|(part, _)| part.len > 0);
        parts
    }
}
