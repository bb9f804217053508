//! A journal of any content, finished and undone on a small image in memory.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::device::{Device, Memory, Overlay, Shared, Span};
use crate::progress::Progress;
use crate::write::journal::{self, Host, JobKind, Journal, WritableFile};
use crate::write::plan::Change;

const IMAGE_LEN: u64 = 2048;

/// A file that remembers all that it has held at a sync.
struct File {
    bytes: Mutex<Overlay>,
    synced: Mutex<Vec<Vec<u8>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl File {
    fn holding(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self {
            bytes: Overlay::new(Arc::new(Memory(bytes))).into(),
            synced: Mutex::default(),
        })
    }

    fn frozen(&self) -> Shared {
        Arc::new(lock(&self.bytes).clone())
    }

    fn change(&self, change: impl FnOnce(&mut Overlay)) -> io::Result<()> {
        change(&mut lock(&self.bytes));
        Ok(())
    }
}

fn start_of(device: &dyn Device) -> Vec<u8> {
    device.bytes(Span::new(0, device.len().min(2 * IMAGE_LEN)))
}

impl Device for File {
    fn len(&self) -> u64 {
        lock(&self.bytes).len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        lock(&self.bytes).read(at, buffer);
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        lock(&self.bytes).next_data(at)
    }
}

impl WritableFile for File {
    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|file| file.write(at, bytes))
    }

    fn zero(&self, span: Span) -> io::Result<()> {
        self.change(|file| file.zero(span))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(|file| file.set_len(len))
    }

    fn sync(&self) -> io::Result<()> {
        lock(&self.synced).push(start_of(self));
        Ok(())
    }
}

#[derive(Clone)]
struct Files {
    image: Arc<File>,
    journal: Arc<File>,
}

impl Files {
    /// The image is zeros, which is what a mutated record most easily agrees with.
    fn with_journal(bytes: Vec<u8>) -> Self {
        Self { image: File::holding(vec![0; IMAGE_LEN as usize]), journal: File::holding(bytes) }
    }
}

impl Host for Files {
    fn image(&self) -> Arc<dyn WritableFile> {
        self.image.clone()
    }

    fn open_journal(&self) -> io::Result<Option<Arc<dyn WritableFile>>> {
        Ok(Some(self.journal.clone()))
    }

    fn create_journal(&self) -> io::Result<Arc<dyn WritableFile>> {
        Ok(self.journal.clone())
    }

    fn remove_journal(&self) -> io::Result<()> {
        self.journal.set_len(0)
    }

    fn set_journal_aside(&self) -> io::Result<()> {
        self.remove_journal()
    }

    fn sync_directory(&self) -> io::Result<()> {
        Ok(())
    }

    fn journal_name(&self) -> String {
        "journal".into()
    }

    fn owns_journal_place(&self) -> bool {
        true
    }
}

/// Gives each record the checksum that it should have, since no mutation would get past it otherwise.
fn sealed(input: &[u8]) -> Vec<u8> {
    const HEADER: usize = 12;
    let (mut journal, mut checksum) = (input.to_vec(), 0);
    let mut rest = journal.get_mut(HEADER..).unwrap_or_default();
    while let Some((frame, after)) = rest.split_first_chunk_mut::<12>()
        && let len = u32::from_le_bytes([frame[4], frame[5], frame[6], frame[7]])
        && let Some((payload, after)) = after.split_at_mut_checked(len as usize)
    {
        let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
        hasher.update(&frame[..8]);
        hasher.update(payload);
        checksum = hasher.finalize();
        frame[8..].copy_from_slice(&checksum.to_le_bytes());
        rest = after;
    }
    journal
}

/// What a reader is shown must be what a writer then makes true.
pub fn replay(input: &[u8]) {
    let files = Files::with_journal(sealed(input));
    let is_image = |preview: &Overlay| {
        (preview.len(), start_of(preview)) == (files.image.len(), start_of(files.image.as_ref()))
    };
    let unfinished = journal::unfinished(&files.image.frozen(), &files.journal.frozen());
    let Ok(mut journal) = Journal::open(files.clone()) else { return };
    assert!(journal.finish().is_ok(), "a job could not be finished");
    assert!(
        unfinished.is_none_or(|job| is_image(&job.preview)),
        "finishing differs from its preview"
    );
    let preview =
        journal::preview_undo(&files.image.frozen(), Some(&files.journal.frozen()), "journal");
    if journal.undo().is_ok() {
        assert!(
            preview.is_ok_and(|(_, undone)| is_image(&undone)),
            "undoing differs from its preview"
        );
    }
}

/// The journals that real jobs leave at each of their syncs.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (kind, len) in
        [(JobKind::Repair, 3000), (JobKind::Edit, IMAGE_LEN), (JobKind::Defrag, 1500)]
    {
        let files = Files::with_journal(Vec::new());
        let mut after = Overlay::new(files.image.frozen());
        after.write(100, b"first");
        after.write(1000, b"second");
        after.set_len(len);
        let spare = if kind == JobKind::Edit { vec![Span::new(1000, 100)] } else { Vec::new() };
        let change =
            Change { spare, ..Change::reversible(Arc::new(after), vec![Span::new(0, 512)]) };
        let mut journal = Journal::open(files.clone()).expect("an empty journal opens");
        journal.apply(kind, &change, &Progress::default()).expect("memory takes any write");
        let _ = journal.undo();
        seeds.append(&mut lock(&files.journal.synced));
    }
    seeds
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_sealed_as_the_writer_seals_them_and_replay() {
        let seeds = seeds();
        assert!(seeds.len() >= 6);
        for seed in seeds {
            assert_eq!(sealed(&seed), seed);
            replay(&seed);
        }
    }
}
