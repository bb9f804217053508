//! An image as the front ends use it: opened for reading, or locked for writing.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::{Overlay, Shared};
use crate::disk::{self, DiskLayout, Location, Selection};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::journal::{self, Disk, Host, JobKind, Journal, Undone, Wanted};
use crate::model::{Code, Finding, Fix, Volume};
use crate::plan::Change;
use crate::plan::defrag::{Batches, Defrag};
use crate::progress::Progress;
use crate::source::{Medium, Source};
use crate::text;

/// An image, read-only.
#[derive(Clone)]
pub struct Image {
    pub path: PathBuf,
    pub journal: PathBuf,
    pub medium: Medium,
    /// The bytes; with an unfinished job, as they will be once it is finished.
    pub device: Shared,
    /// The finding for a job that was cut off.
    pub unfinished: Option<Finding>,
    stamp: Option<(i64, i64, u64)>,
}

fn stamp(path: &Path) -> Option<(i64, i64, u64)> {
    std::fs::metadata(path).ok().map(|facts| (facts.mtime(), facts.mtime_nsec(), facts.ino()))
}

impl Image {
    /// `journal` is where the journal is, if not in its usual place.
    pub fn open(path: &Path, journal: Option<&Path>) -> Result<Self> {
        journal::check_unlocked(path)?;
        let mut image = Self::open_as_is(path, journal, Wanted::Unfinished)?;
        if matches!(image.medium, Medium::File | Medium::BlockDevice)
            && let Some(file) = journal::open_for_reading(&image.journal)
            && let Some(job) = journal::unfinished(&image.device, &file)
        {
            let message = format!(
                "the last {} was cut off; its journal is {}",
                job.name,
                text::host_path(&image.journal)
            );
            image.unfinished = Some(
                Finding::new(Code::JobUnfinished, message)
                    .fix(Fix::new("finish it from the journal", [])),
            );
            image.device = Arc::new(job.preview);
        }
        Ok(image)
    }

    /// The image as it is, the name of the job that an undo would take back, and the result.
    pub fn preview_undo(
        path: &Path,
        journal: Option<&Path>,
    ) -> Result<(Self, &'static str, Overlay)> {
        journal::check_unlocked(path)?;
        let image = Self::open_as_is(path, journal, Wanted::Any)?;
        let file = journal::open_for_reading(&image.journal);
        let (name, undone) =
            journal::preview_undo(&image.device, file.as_ref(), &text::host_path(&image.journal))?;
        Ok((image, name, undone))
    }

    fn open_as_is(path: &Path, journal: Option<&Path>, wanted: Wanted) -> Result<Self> {
        let stamp = stamp(path);
        let Source { path, device, medium } = Source::open(path)?;
        let journal = match journal {
            Some(named) => named.into(),
            None => journal::find(&path, device.as_ref(), wanted),
        };
        Ok(Self { path, journal, medium, device, unfinished: None, stamp })
    }

    pub fn find_volumes(&self, selection: &Selection) -> Result<DiskLayout> {
        disk::find_volumes(&self.device, self.medium, selection)
    }

    /// Decodes and checks a volume. Returns it with the device that plans for it are made on.
    pub fn analyse(
        &self,
        location: &Location,
        selection: &Selection,
    ) -> Result<(Analysis, Shared)> {
        Ok((location.open(&self.device, &selection.options)?, location.window(&self.device)))
    }

    /// Whether the journal can still take a repair back. Any other change to the volume ends that.
    pub fn can_undo_repair(&self) -> bool {
        let file = journal::open_for_reading(&self.journal);
        journal::preview_undo(&self.device, file.as_ref(), "").is_ok()
    }

    /// Why the image cannot be written in place, with the next step.
    pub fn why_not_writable(&self) -> Option<Error> {
        self.why_only_a_copy().or_else(|| journal::why_not_writable(&self.path, &self.journal))
    }

    fn why_only_a_copy(&self) -> Option<Error> {
        let what = match self.medium {
            Medium::File | Medium::BlockDevice => return None,
            Medium::Packed(packing) => format!("packed ({packing})"),
            Medium::Stream => "a stream".into(),
        };
        let name = text::host_path(&self.path);
        Some(
            Error::refused(format!("{name} is {what}, so it cannot be changed in place"))
                .hint(Hint::WriteCopy),
        )
    }

    /// Writes the image with `changes`, each with the offset of its volume, to a new file.
    /// Returns how many bytes could not be read, and are zeros in the copy.
    pub fn write_copy(
        &self,
        changes: &[(u64, Change)],
        path: &Path,
        progress: &Progress,
    ) -> Result<u64> {
        let after = Change::on_image(&self.device, changes)?.after;
        let unreadable = || self.device.unreadable().iter().map(|span| span.len).sum::<u64>();
        journal::write_copy(&after, path, progress, || {
            match after.source_failed() && unreadable() == 0 {
                true => Err(source_failed()),
                false => Ok(()),
            }
        })?;
        Ok(unreadable())
    }
}

pub fn source_failed() -> Error {
    Error::new(
        ErrorKind::Io,
        "a file that was being copied could not be read, or shrank; nothing was written, so try again",
    )
}

/// An image that is locked for writing.
pub struct LockedImage {
    /// The image as it was when the lock was taken and any unfinished job finished.
    pub image: Image,
    /// The name of the job that had to be finished first.
    pub finished: Option<&'static str>,
    journal: Journal<Disk>,
}

/// Returns the journal with its path.
fn lock(path: &Path, journal: Option<&Path>) -> Result<(Journal<Disk>, PathBuf)> {
    let image = Image::open_as_is(path, journal, Wanted::Any)?;
    if let Some(reason) = image.why_only_a_copy() {
        return Err(reason);
    }
    let disk = Disk::lock(path, &image.journal, journal.is_none())?;
    Ok((Journal::open(disk)?, image.journal))
}

/// Takes back the last repair of an image, or a job that was cut off.
pub fn undo(path: &Path, journal: Option<&Path>) -> Result<Undone> {
    lock(path, journal)?.0.undo()
}

impl LockedImage {
    pub fn open(path: &Path, journal_path: Option<&Path>) -> Result<Self> {
        let (mut journal, journal_path) = lock(path, journal_path)?;
        let finished = journal.finish()?;
        Ok(Self {
            image: Image::open_as_is(path, Some(&journal_path), Wanted::Any)?,
            finished,
            journal,
        })
    }

    /// For a writer that makes many jobs. The lock lasts as long as the journal.
    #[cfg(feature = "mount")]
    pub fn into_journal(self) -> Result<Journal<Disk>> {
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

    /// Zeros that stand for unreadable sectors must never be taken for the truth and written back.
    fn require_readable(&self) -> Result<()> {
        match self.image.device.unreadable().is_empty() {
            true => Ok(()),
            false => Err(Error::refused(
                "some sectors cannot be read, so the image is not changed in place; copy it with ddrescue first").or_hint(Hint::WriteCopy)),
        }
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
        let batches = plan.batches(before, base);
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
            let message = "stopped at a consistent point; defragment again to finish";
            return Err(Error::new(ErrorKind::Cancelled, message));
        }
        journal.apply_batch(&Change::on_image(image, &[(start, batch.change)])?)?;
        progress.advance(batch.bytes);
        on_batch(batches.volume());
    }
    journal.end_batches()
}
