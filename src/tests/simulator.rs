//! A disk that logs every operation, so that the power can be cut after any of them.
//!
//! After a cut, whatever was synced is there. Each operation since may be lost, may land out of
//! order, and may be torn. A new or removed name counts only once its directory is synced.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use super::sample::flatten;
use crate::device::{Device, Overlay, Span};
use crate::write::journal::{Host, WritableFile};

const IMAGE: usize = 0;

#[derive(Clone)]
enum Change {
    Write(u64, Vec<u8>),
    Zero(Span),
    SetLen(u64),
}

#[derive(Clone)]
enum Operation {
    Change(usize, Change),
    Sync(usize),
    /// Which file is now in the journal's place.
    Name(Option<usize>),
    SyncDirectory,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sync {
    Image,
    Journal,
    Directory,
}

/// What is on the disk while the power is off.
#[derive(Clone)]
pub struct State {
    pub image: Overlay,
    pub journal: Option<Overlay>,
}

#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// This kind of sync does nothing, as if the code had left it out.
    pub skipped: Option<Sync>,
    /// The operation with this number fails, a write half way; with `true` all later ones too.
    pub failing: Option<(usize, bool)>,
}

struct Inner {
    start: State,
    files: Vec<Overlay>,
    journal: Option<usize>,
    log: Vec<Operation>,
    attempts: usize,
    bytes_read: usize,
    faults: Faults,
}

#[derive(Clone)]
pub struct Simulator(Arc<Mutex<Inner>>);

struct File(Simulator, usize);

fn perform(file: &mut Overlay, change: &Change) {
    match *change {
        Change::Write(at, ref bytes) => file.write(at, bytes),
        Change::Zero(span) => file.zero(span),
        Change::SetLen(len) => file.set_len(len),
    }
}

/// Some sectors of a change, the last of them perhaps only in part.
fn torn(change: &Change, random: &mut fastrand::Rng) -> Vec<Change> {
    let span = match *change {
        Change::Write(at, ref bytes) => Span::new(at, bytes.len() as u64),
        Change::Zero(span) => span,
        Change::SetLen(_) => return vec![change.clone()],
    };
    let sectors = Span::between(span.start / 512 * 512, span.end()).chunks(512);
    let mut parts = Vec::new();
    for part in sectors.filter_map(|sector| sector.intersection(span)) {
        if random.bool() {
            parts.push(part);
        }
    }
    if let Some(last) = parts.last_mut() {
        last.len = random.u64(1..=last.len);
    }
    let piece = |part: Span| match change {
        Change::Write(at, bytes) => Change::Write(
            part.start,
            bytes[(part.start - at) as usize..][..part.len as usize].to_vec(),
        ),
        _ => Change::Zero(part),
    };
    parts.into_iter().map(piece).collect()
}

impl Simulator {
    pub fn new(start: &State, faults: Faults) -> Self {
        let files: Vec<Overlay> =
            [&start.image].into_iter().chain(&start.journal).cloned().collect();
        let journal = start.journal.as_ref().map(|_| 1);
        Self(Arc::new(Mutex::new(Inner {
            start: start.clone(),
            files,
            journal,
            log: Vec::new(),
            attempts: 0,
            bytes_read: 0,
            faults,
        })))
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap()
    }

    pub fn operations(&self) -> usize {
        self.inner().log.len()
    }

    #[cfg(fuse)]
    pub fn bytes_read(&self) -> usize {
        self.inner().bytes_read
    }

    /// What the next process sees if the power stays on.
    pub fn now(&self) -> State {
        let inner = self.inner();
        State {
            image: flatten(&inner.files[IMAGE]),
            journal: inner.journal.map(|id| flatten(&inner.files[id])),
        }
    }

    /// A state that a cut after `count` operations may leave. Of what is not synced, seed 0 keeps
    /// nothing and seed 1 everything.
    pub fn cut(&self, count: usize, seed: u64) -> State {
        let (inner, mut random) =
            (self.inner(), fastrand::Rng::with_seed(seed << 20 | count as u64));
        let log = &inner.log[..count];
        let rebuild = |id: usize| {
            let start = [&inner.start.image].into_iter().chain(&inner.start.journal).nth(id);
            let mut file = start.cloned().unwrap_or(Overlay::blank(0));
            let mut pending: Vec<&Change> = Vec::new();
            for operation in log {
                match operation {
                    Operation::Change(of, change) if *of == id => pending.push(change),
                    Operation::Sync(of) if *of == id => {
                        for change in pending.drain(..) {
                            perform(&mut file, change);
                        }
                    }
                    _ => {}
                }
            }
            let mut random = fastrand::Rng::with_seed(seed << 20 | (2 * count + id) as u64);
            if seed > 1 {
                random.shuffle(&mut pending);
            }
            for change in pending {
                match if seed > 1 { random.u64(..3) } else { seed } {
                    0 => {}
                    1 => perform(&mut file, change),
                    _ => {
                        for part in torn(change, &mut random) {
                            perform(&mut file, &part);
                        }
                    }
                }
            }
            file
        };
        let mut names = vec![inner.start.journal.as_ref().map(|_| 1)];
        for operation in log {
            match operation {
                Operation::Name(id) => names.push(*id),
                Operation::SyncDirectory => drop(names.drain(..names.len() - 1)),
                _ => {}
            }
        }
        let name = names[[0, names.len() - 1, random.usize(..names.len())][seed.min(2) as usize]];
        State { image: rebuild(IMAGE), journal: name.map(rebuild) }
    }

    fn attempt(&self, mut operation: Operation) -> io::Result<()> {
        let inner = &mut *self.inner();
        let number = inner.attempts;
        inner.attempts += 1;
        let fails = inner
            .faults
            .failing
            .is_some_and(|(first, later)| number == first || later && number > first);
        let failure = || Err(io::ErrorKind::StorageFull.into());
        let sync = match &mut operation {
            Operation::Change(_, Change::Write(_, bytes)) if fails => {
                bytes.truncate(bytes.len() / 2);
                None
            }
            _ if fails => return failure(),
            Operation::Sync(IMAGE) => Some(Sync::Image),
            Operation::Sync(_) => Some(Sync::Journal),
            Operation::SyncDirectory => Some(Sync::Directory),
            _ => None,
        };
        match &operation {
            Operation::Change(id, change) => perform(&mut inner.files[*id], change),
            Operation::Name(id) => inner.journal = *id,
            _ if sync == inner.faults.skipped => return Ok(()),
            _ => {}
        }
        inner.log.push(operation);
        if fails { failure() } else { Ok(()) }
    }
}

impl Device for File {
    fn len(&self) -> u64 {
        self.0.inner().files[self.1].len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let mut inner = self.0.inner();
        inner.bytes_read += buffer.len();
        inner.files[self.1].read(at, buffer);
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        self.0.inner().files[self.1].next_data(at)
    }
}

impl WritableFile for File {
    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.attempt(Operation::Change(self.1, Change::Write(at, bytes.to_vec())))
    }

    fn zero(&self, span: Span) -> io::Result<()> {
        self.0.attempt(Operation::Change(self.1, Change::Zero(span)))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.attempt(Operation::Change(self.1, Change::SetLen(len)))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.attempt(Operation::Sync(self.1))
    }
}

impl Host for Simulator {
    fn image(&self) -> Arc<dyn WritableFile> {
        Arc::new(File(self.clone(), IMAGE))
    }

    fn open_journal(&self) -> io::Result<Option<Arc<dyn WritableFile>>> {
        Ok(self.inner().journal.map(|id| Arc::new(File(self.clone(), id)) as _))
    }

    fn create_journal(&self) -> io::Result<Arc<dyn WritableFile>> {
        let id = self.inner().files.len();
        self.inner().files.push(Overlay::blank(0));
        self.attempt(Operation::Name(Some(id)))?;
        Ok(Arc::new(File(self.clone(), id)))
    }

    fn remove_journal(&self) -> io::Result<()> {
        self.attempt(Operation::Name(None))
    }

    fn set_journal_aside(&self) -> io::Result<()> {
        self.attempt(Operation::Name(None))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.attempt(Operation::SyncDirectory)
    }

    fn journal_name(&self) -> String {
        "volume.undo".into()
    }

    fn owns_journal_place(&self) -> bool {
        true
    }
}
