//! A part of a device, such as a partition, seen as a device of its own.

use std::sync::Arc;

use super::{Device, Shared, Span, WriteLimit};
use crate::error::Result;

pub struct Window {
    whole: Shared,
    span: Span,
    limit: WriteLimit,
}

impl Window {
    /// The part of `span` that `whole` really has.
    pub fn onto(whole: &Shared, span: Span) -> Shared {
        if span.start == 0 && span.len >= whole.len() {
            return whole.clone();
        }
        Self::limited(whole, span, WriteLimit::Partition(span.len))
    }

    pub fn limited(whole: &Shared, span: Span, limit: WriteLimit) -> Shared {
        let span = Span::between(span.start, span.end().min(whole.len()));
        Arc::new(Self { whole: whole.clone(), span, limit })
    }

    fn localise(&self, outer: Span) -> Option<Span> {
        let inside = outer.intersection(self.span)?;
        Some(Span::new(inside.start - self.span.start, inside.len))
    }
}

impl Device for Window {
    fn len(&self) -> u64 {
        self.span.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let present = self.span.len.saturating_sub(at).min(buffer.len() as u64);
        let (present, missing) = buffer.split_at_mut(present as usize);
        self.whole.read(self.span.start.saturating_add(at), present);
        missing.fill(0);
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        self.localise(self.whole.next_data(self.span.start.checked_add(at)?)?)
    }

    fn require_present(&self) -> Result<()> {
        self.whole.require_present()
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        self.whole.why_missing(self.span.start.saturating_add(at))
    }

    fn unreadable(&self) -> Vec<Span> {
        self.whole.unreadable().into_iter().filter_map(|bad| self.localise(bad)).collect()
    }

    fn has_failed_source(&self) -> bool {
        self.whole.has_failed_source()
    }

    fn write_limit(&self) -> WriteLimit {
        self.limit
    }
}
