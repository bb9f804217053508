//! An image that is locked, so that jobs can be written to it through its journal.

use std::path::{Path, PathBuf};

use super::read_only::Image;
use crate::device::Shared;
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::model::Volume;
use crate::progress::Progress;
use crate::write::journal::{FileHost, Host, JobKind, Journal, JournalSearch, Undone};
use crate::write::plan::Change;
use crate::write::plan::defrag::{Batches, Defrag};

/// An image that is locked for writing.
pub struct LockedImage {
    /// The image as it was when the lock was taken and any unfinished job finished.
    pub image: Image,
    /// The name of the job that had to be finished first.
    pub finished: Option<&'static str>,
    journal: Journal<FileHost>,
}

/// Returns the journal with its path.
fn lock(path: &Path, journal: Option<&Path>) -> Result<(Journal<FileHost>, PathBuf)> {
    let image = Image::open_as_is(path, journal, JournalSearch::Any)?;
    if let Some(reason) = image.why_only_a_copy() {
        return Err(reason);
    }
    let host = FileHost::lock(path, &image.journal, journal.is_none())?;
    Ok((Journal::open(host)?, image.journal))
}

/// Undoes the last repair of an image, or an interrupted job.
pub fn undo(path: &Path, journal: Option<&Path>) -> Result<Undone> {
    lock(path, journal)?.0.undo()
}

impl LockedImage {
    pub fn open(path: &Path, named_journal: Option<&Path>) -> Result<Self> {
        let (mut journal, journal_path) = lock(path, named_journal)?;
        let finished = journal.finish()?;
        let mut image = Image::open_as_is(path, Some(&journal_path), JournalSearch::Any)?;
        image.named_journal = named_journal.map(Path::to_owned);
        Ok(Self { image, finished, journal })
    }

    /// Locks the image that a plan was made from, and refuses if it has changed since.
    pub fn unchanged(planned_on: &Image) -> Result<Self> {
        if let Some(reason) = planned_on.why_only_a_copy() {
            return Err(reason);
        }
        let mut locked = Self::open(&planned_on.path, planned_on.named_journal.as_deref())?;
        locked.image = locked.image.with_map(planned_on.map.as_deref())?;
        locked.require_same_as(planned_on)?;
        Ok(locked)
    }

    /// For a writer that makes many jobs. The lock lasts as long as the journal.
    #[cfg(fuse)]
    pub fn into_journal(self) -> Result<Journal<FileHost>> {
        self.require_readable()?;
        Ok(self.journal)
    }

    /// For a plan that was made before the lock was taken.
    pub fn require_same_as(&self, planned_on: &Image) -> Result<()> {
        if self.finished.is_some() || planned_on.stamp != self.image.stamp {
            return Err(Error::refused(
                "the image has changed since the plan was made; look at the new plan first",
            ));
        }
        Ok(())
    }

    /// Writes `changes`, each with the offset of its volume, as one job. Returns whether any byte changed.
    pub fn write(
        &mut self,
        kind: JobKind,
        changes: &[(u64, Change)],
        progress: &Progress,
    ) -> Result<bool> {
        self.require_readable()?;
        self.journal.apply(kind, &Change::on_image(&self.image.device, changes)?, progress)
    }

    /// Zeros that stand for unreadable sectors must never be written back.
    fn require_readable(&self) -> Result<()> {
        if self.image.device.unreadable().is_empty() {
            return Ok(());
        }
        let message = "some sectors cannot be read, so the image is not changed in place; copy it with ddrescue first";
        Err(Error::refused(message).or_hint(Hint::WriteCopy))
    }

    /// Carries out a plan that was made from `before` and `base`, for the volume at offset `start`.
    /// `on_batch` sees the model after each batch. Cancelling stops between two batches.
    pub fn defragment(
        &mut self,
        plan: &Defrag,
        (before, base, start): (&Analysis, &Shared, u64),
        progress: &Progress,
        on_batch: &mut dyn FnMut(&Volume),
    ) -> Result<()> {
        self.require_readable()?;
        let batches = plan.batches(before, base)?;
        progress.start(plan.bytes_to_move);
        apply_batches(&mut self.journal, (&self.image.device, start), batches, progress, on_batch)
    }
}

/// Puts the batches of the volume at `start` on `image`, one job each.
pub fn apply_batches(
    journal: &mut Journal<impl Host>,
    (image, start): (&Shared, u64),
    mut batches: Batches,
    progress: &Progress,
    on_batch: &mut dyn FnMut(&Volume),
) -> Result<()> {
    while let Some(batch) = batches.next_batch()? {
        if progress.is_cancelled() {
            journal.end_batches()?;
            let message = "stopped safely; defragment again to finish";
            return Err(Error::new(ErrorKind::Cancelled, message));
        }
        journal.apply_batch(&Change::on_image(image, &[(start, batch.change)])?)?;
        progress.advance(batch.bytes);
        on_batch(batches.volume());
    }
    journal.end_batches()
}
