//! A device that remembers what was read from it, so that a plan can be shown to be up to date.
//!
//! A block device has no time of change, and a card can be swapped under the same name. So only
//! content counts: each read leaves a hash, and is made again before anything is written.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Device, Shared, Span};
use crate::error::Result;

pub struct ReadLog {
    device: Shared,
    is_recording: AtomicBool,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    reads: Vec<(Span, u64)>,
    /// What was skipped as a hole, and so taken for zeros.
    holes: Vec<Span>,
}

fn hash(bytes: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(bytes)
}

impl ReadLog {
    pub fn new(device: &Shared) -> Arc<Self> {
        let (is_recording, seen) = Default::default();
        Arc::new(Self { device: device.clone(), is_recording, seen })
    }

    /// Logs what `work` reads. Other reads, such as those of files being browsed, decide nothing.
    pub fn record<T>(&self, work: impl FnOnce() -> T) -> T {
        self.is_recording.store(true, Relaxed);
        let outcome = work();
        self.is_recording.store(false, Relaxed);
        outcome
    }

    /// Whether `device` has all the bytes that were logged.
    pub fn matches(&self, device: &dyn Device) -> bool {
        let mut seen = self.seen();
        seen.reads.sort_unstable();
        seen.reads.dedup();
        seen.holes = Span::merged(std::mem::take(&mut seen.holes));
        let mut buffer = Vec::new();
        let is_unchanged = |&(span, logged): &(Span, u64)| {
            buffer.resize(span.len as usize, 0);
            device.read(span.start, &mut buffer);
            hash(&buffer) == logged
        };
        device.len() == self.device.len()
            && seen.reads.iter().all(is_unchanged)
            && seen.holes.iter().all(|&hole| device.is_zero(hole))
    }

    /// The bytes that were read, merged. Holes that were skipped are not among them.
    pub fn spans(&self) -> Vec<Span> {
        Span::merged(self.seen().reads.iter().map(|&(span, _)| span).collect())
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Device for ReadLog {
    fn len(&self) -> u64 {
        self.device.len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        self.device.read(at, buffer);
        if self.is_recording.load(Relaxed) {
            let read = (Span::new(at, buffer.len() as u64), hash(buffer));
            self.seen().reads.push(read);
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        let data = self.device.next_data(at);
        let hole = Span::between(at, data.map_or(self.len(), |data| data.start));
        if hole.len > 0 && self.is_recording.load(Relaxed) {
            self.seen().holes.push(hole);
        }
        data
    }

    fn require_present(&self) -> Result<()> {
        self.device.require_present()
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        self.device.why_missing(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        self.device.unreadable()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Overlay;

    #[test]
    fn only_a_change_to_what_was_read_or_skipped_counts() {
        let mut image = Overlay::blank(1 << 20);
        image.write(0, &[7; 8192]);
        image.write(1 << 19, &[7; 8192]);
        let log = ReadLog::new(&(Arc::new(image.clone()) as Shared));
        log.record(|| (log.bytes(Span::new(0, 512)), log.next_data(8192)));
        log.bytes(Span::new(1024, 512));
        for (at, counts) in [(511, true), (512, false), (1024, false), (100_000, true)] {
            let mut changed = image.clone();
            changed.write(at, &[8]);
            assert_eq!(log.matches(&changed), !counts, "byte {at}");
        }
        image.set_len(2 << 20);
        assert!(!log.matches(&image));
    }
}
