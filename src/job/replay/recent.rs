//! What the last check read, kept for the next one.
//!
//! Two states differ in a few sectors, and their checks make nearly the same reads. Each would be
//! a search of the log's index, and a call to the host for the image and for every write in it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use crate::device::{Device, Shared, Span};
use crate::error::Result;

/// For each thread. Reads beyond it go to the state every time.
const MAX_BYTES: u64 = 16 << 20;
/// About what the table needs for a read, beside its bytes.
const ENTRY_BYTES: u64 = 64;

/// Whole reads are kept, not blocks around them: a check must not meet a bad sector that it did
/// not ask for.
#[derive(Default)]
pub struct RecentReads {
    kept: HashMap<Span, Vec<u8>>,
    kept_bytes: u64,
    /// The answers of [`Device::next_data`], which all states of one length share.
    data: HashMap<u64, Option<Span>>,
    /// The reads of the check that is running.
    asked: Vec<Span>,
}

impl RecentReads {
    /// Moves on to `state`, which differs from the last one only in the merged spans `changed`.
    pub fn update(&mut self, state: &dyn Device, changed: &[Span]) {
        for (span, bytes) in &mut self.kept {
            let later = &changed[changed.partition_point(|it| it.end() <= span.start)..];
            for part in later.iter().map_while(|it| it.intersection(*span)) {
                let at = (part.start - span.start) as usize;
                state.read(part.start, &mut bytes[at..][..part.len as usize]);
            }
        }
    }

    /// Runs `check` on `state`. Returns its result, and the merged spans that it read.
    pub fn record<T>(&mut self, state: Shared, check: impl FnOnce(Shared) -> T) -> (T, Vec<Span>) {
        let device = Arc::new(Recording { state, reads: Mutex::new(Some(std::mem::take(self))) });
        let result = check(device.clone());
        *self = device.reads().take().unwrap_or_default();
        let mut asked = std::mem::take(&mut self.asked);
        asked.sort_unstable();
        self.kept.retain(|span, _| asked.binary_search(span).is_ok());
        self.kept_bytes = self.kept.keys().map(|span| span.len + ENTRY_BYTES).sum();
        (result, Span::merged(asked))
    }

    fn take_room(&mut self, len: u64) -> bool {
        let total = self.kept_bytes + len + ENTRY_BYTES;
        if total <= MAX_BYTES {
            self.kept_bytes = total;
        }
        total <= MAX_BYTES
    }
}

struct Recording {
    state: Shared,
    /// `None` after the check, whose result may hold on to the device.
    reads: Mutex<Option<RecentReads>>,
}

impl Recording {
    fn reads(&self) -> MutexGuard<'_, Option<RecentReads>> {
        self.reads.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Device for Recording {
    fn len(&self) -> u64 {
        self.state.len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let span = Span::new(at, buffer.len() as u64);
        if span.len == 0 {
            return;
        }
        if let Some(reads) = self.reads().as_mut() {
            reads.asked.push(span);
            if let Some(bytes) = reads.kept.get(&span) {
                return buffer.copy_from_slice(bytes);
            }
        }
        self.state.read(at, buffer);
        if let Some(reads) = self.reads().as_mut()
            && reads.take_room(span.len)
        {
            reads.kept.insert(span, buffer.to_vec());
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        let mut reads = self.reads();
        let Some(reads) = reads.as_mut() else { return self.state.next_data(at) };
        if reads.data.len() as u64 > MAX_BYTES / ENTRY_BYTES {
            reads.data.clear();
        }
        *reads.data.entry(at).or_insert_with(|| self.state.next_data(at))
    }

    fn require_present(&self) -> Result<()> {
        self.state.require_present()
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        self.state.why_missing(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        self.state.unreadable()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Memory;

    #[test]
    fn each_state_is_read_as_it_is_also_after_its_check() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut recent, mut image, mut earlier) = (RecentReads::default(), vec![0; 4000], vec![]);
        for step in 1..100 {
            let mut span = || Span::new(random.u64(..3000), random.u64(1..500));
            let changed = Span::merged(vec![span(), span(), span()]);
            for span in &changed {
                image[span.start as usize..span.end() as usize].fill(step);
            }
            let state: Shared = Arc::new(Memory(image.clone()));
            let wanted = [Span::new(0, 700), Span::new(600, 900), Span::new(3000, 2000), span()];
            recent.update(state.as_ref(), &changed);
            let ((bytes, device), read) = recent
                .record(state.clone(), |device| (wanted.map(|span| device.bytes(span)), device));
            assert!(bytes == wanted.map(|span| state.bytes(span)), "step {step}");
            assert_eq!(read, Span::merged(wanted.to_vec()));
            earlier.push((device, state));
        }
        for (device, state) in earlier {
            assert!(device.bytes(Span::new(0, 700)) == state.bytes(Span::new(0, 700)));
        }
    }
}
