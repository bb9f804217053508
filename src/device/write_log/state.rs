//! The image as a crash at one point of the log would leave it.

use std::sync::Arc;

use super::{CrashPoint, WriteLog};
use crate::device::{Device, Shared, Span};
use crate::error::{Error, ErrorKind, Result};

struct State {
    log: Arc<WriteLog>,
    /// How many of the log's patches were made.
    patches: usize,
    len: u64,
    /// The patches that are missing or torn, each with the part of it that was stored.
    partial: Vec<(usize, Span)>,
}

impl WriteLog {
    /// `point` must pass [`Self::require`].
    pub fn state(self: &Arc<Self>, point: CrashPoint) -> Shared {
        let (patches, len) = self.reach(point.write);
        let missing = point.missing.map(|number| (self.write(number).patch, Span::default()));
        let torn = self.torn_off(point).map(|tail| {
            let write = self.write(point.write);
            (write.patch, Span::between(write.span.start, tail.start))
        });
        let partial = missing.into_iter().chain(torn).collect();
        Arc::new(State { log: self.clone(), patches, len, partial })
    }
}

impl Device for State {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let present = self.len.saturating_sub(at).min(buffer.len() as u64);
        let (buffer, past_end) = buffer.split_at_mut(present as usize);
        past_end.fill(0);
        let (log, wanted) = (&self.log, Span::new(at, present));
        log.base.read(at, buffer);
        let partial = |number| self.partial.iter().find(|&&(patch, _)| patch == number);
        for number in log.index.find(wanted, self.patches, |number| partial(number).is_none()) {
            let patch = &log.patches[number];
            let stored = partial(number).map_or(patch.span, |&(_, stored)| stored);
            let Some(part) = stored.intersection(wanted) else { continue };
            let out = &mut buffer[(part.start - at) as usize..][..part.len as usize];
            match patch.data {
                Some(data) => log.file.read(data + (part.start - patch.span.start), out),
                None => out.fill(0),
            }
        }
    }

    /// What any write of the log fills is never a hole, not even before that write. So all states
    /// have the same holes, and two checks that read the same bytes must agree.
    fn next_data(&self, at: u64) -> Option<Span> {
        let (rest, written) = (Span::between(at, self.len), &self.log.written);
        let logged = written.get(written.partition_point(|span| span.end() <= at)).copied();
        let both = self.log.base.next_data(at).into_iter().chain(logged);
        both.filter_map(|data| data.intersection(rest)).min_by_key(|data| data.start)
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        self.log.base.why_missing(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        self.log.base.unreadable()
    }

    fn require_present(&self) -> Result<()> {
        self.log.base.require_present()?;
        self.log.require_readable()
    }
}

impl WriteLog {
    /// Zeros that stand for a bad sector of the log would pass for the data of a write.
    pub(super) fn require_readable(&self) -> Result<()> {
        self.file.require_present()?;
        if self.file.unreadable().is_empty() {
            return Ok(());
        }
        let message = "some sectors of the write log cannot be read; use another copy of it";
        Err(Error::new(ErrorKind::Io, message))
    }
}
