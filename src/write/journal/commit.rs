//! Where a write is made durable: applying, finishing and undoing a job.
//!
//! [`Journal::apply`] takes four steps. Each ends in a sync, so none can overtake the one before.
//!
//! | Step | Writes | After a cut |
//! |---|---|---|
//! | 1. `record` | To the journal: the old and new bytes of every patch, then a commit record | Without that record the job does not exist |
//! | 2. `stage` | To free space of the image: bulk data, to which nothing points yet | The job is abandoned |
//! | 3. `replay` | To the image: the patches, from the journal | They are all written again |
//! | 4. `retire` | To the journal: a repair is marked done, any other job removed | The patches are written again, and the job is retired |
//!
//! Appending to a file, for example, journals its FAT entries and its size, copies the data into
//! free clusters, and only then patches the FAT and the size. A patch holds bytes, not a
//! difference, so writing it twice does no harm; that is all that [`Journal::finish`] relies on.

use std::io;
use std::sync::Arc;

use super::identity::{ImageMatch, compare, fingerprint, hash_staged, staged_chunks};
use super::job_log::{self, Job, JobKind, JournalContents, Phase, ReplayDirection};
use super::preview::{no_journal, undoable};
use super::record::{Appender, Position};
use super::{Host, WritableFile};
use crate::device::{Device, Span, all_zero};
use crate::error::{Error, ErrorKind, Hint, Result, Setting};
use crate::progress::Progress;
use crate::write::plan::Change;

/// What [`Journal::undo`] took back.
pub struct Undone {
    pub name: &'static str,
    /// How many earlier jobs the journal still holds.
    pub earlier: usize,
}

/// The journal of an image that is locked for writing.
pub struct Journal<H> {
    host: H,
    image: Arc<dyn WritableFile>,
    file: Option<Arc<dyn WritableFile>>,
    jobs: Vec<Job>,
    /// What is in the journal's place is not this image's, and is set aside before a write.
    is_foreign: bool,
}

fn unreadable() -> io::Error {
    io::Error::other("a read failed")
}

/// Whether a write was turned away, as by a write-protected card, rather than tried and failed.
fn is_refusal(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput)
}

impl<H: Host> Journal<H> {
    /// Reads the journal, and writes nothing.
    pub fn open(host: H) -> Result<Self> {
        let name = host.journal_name();
        let elsewhere = Hint::Change(Setting::Journal);
        let failed = |error| {
            let message = format!("cannot read the journal {name}: {error}; fix that first");
            Error::new(ErrorKind::Io, message).or_hint(elsewhere)
        };
        let (image, file) = (host.image(), host.open_journal().map_err(failed)?);
        let mut journal = Self { host, image, file, jobs: Vec::new(), is_foreign: false };
        let Some(file) = journal.file.clone() else { return Ok(journal) };
        match job_log::read(file.as_ref()) {
            JournalContents::Jobs(jobs) => journal.jobs = jobs,
            JournalContents::NotAJournal if journal.host.owns_journal_place() => {
                journal.is_foreign = true
            }
            JournalContents::NotAJournal => {
                let message = format!("{name} is not a journal, and will not be overwritten");
                return Err(Error::refused(message).hint(elsewhere));
            }
            JournalContents::Newer(version) => {
                let message = format!(
                    "the journal {name} has version {version}, from a later dufs-tools, and may \
                     contain an unfinished job; use that version"
                );
                return Err(Error::refused(message).or_hint(elsewhere));
            }
        }
        if journal.unfinished_job().is_some() {
            journal.disown_if_foreign();
        }
        if !file.unreadable().is_empty() || !journal.image.unreadable().is_empty() {
            return Err(failed(unreadable()));
        }
        Ok(journal)
    }

    /// The image, with the length that it has at any time.
    #[cfg(fuse)]
    pub fn image(&self) -> crate::device::Shared {
        self.image.clone()
    }

    fn unfinished_job(&self) -> Option<&Job> {
        self.jobs.last().filter(|job| job.phase != Phase::Done)
    }

    fn compare_last_job(&self) -> Option<ImageMatch> {
        Some(compare(self.image.as_ref(), self.file.as_deref()?, self.jobs.last()?))
    }

    fn disown_if_foreign(&mut self) {
        if self.compare_last_job() == Some(ImageMatch::Foreign) {
            self.jobs.clear();
            self.is_foreign = true;
        }
    }

    /// Finishes a job that was interrupted, and returns its name. One that had not yet begun to patch
    /// is abandoned, which leaves the volume as it was.
    pub fn finish(&mut self) -> Result<Option<&'static str>> {
        let Some(job) = self.unfinished_job() else { return Ok(None) };
        let (name, direction) = (job.name(), job.way_out());
        self.complete(direction).map_err(|error| self.interrupted(name, &error))?;
        Ok(Some(name))
    }

    /// Puts a change on the image, and returns whether there was anything to write.
    pub fn apply(&mut self, kind: JobKind, change: &Change, progress: &Progress) -> Result<bool> {
        self.apply_one(kind, change, progress, true)
    }

    /// Like [`Self::apply`], for a batch that more may follow. [`Self::end_batches`] comes after the last.
    pub fn apply_batch(&mut self, change: &Change) -> Result<bool> {
        self.apply_one(JobKind::Defrag, change, &Progress::default(), false)
    }

    pub fn end_batches(&mut self) -> Result<()> {
        self.discard_rest().map_err(|error| self.interrupted(JobKind::Defrag.name(), &error))
    }

    fn apply_one(
        &mut self,
        kind: JobKind,
        change: &Change,
        progress: &Progress,
        is_last: bool,
    ) -> Result<bool> {
        self.finish()?;
        if change.after.changes().is_empty() && change.after.len() == self.image.len() {
            return Ok(false);
        }
        match self.record(kind, change) {
            Ok(true) => {}
            Ok(false) => {
                return self.discard_rest().map(|()| false).map_err(|error| self.not_begun(&error));
            }
            Err(error) => {
                // If this fails too, what is left is either never applied or applied whole.
                let _ = self.discard_rest();
                return Err(self.not_begun(&error));
            }
        }
        let written =
            self.stage(change, progress).and_then(|()| self.replay(ReplayDirection::Forward));
        if let Err(error) = written {
            return Err(self.give_up(kind, &error, progress));
        }
        self.retire(is_last).map_err(|error| self.interrupted(kind.name(), &error))?;
        Ok(true)
    }

    /// Deals with a job whose writes to the image failed. An edit that is reported as failed must
    /// not happen at some later run, so it is taken back wherever its old bytes were kept.
    fn give_up(&mut self, kind: JobKind, cause: &io::Error, progress: &Progress) -> Error {
        let is_staging = self.jobs.last().is_some_and(|job| job.phase == Phase::Staging);
        let can_undo = self.jobs.last().is_some_and(Job::can_undo);
        let taken_back = if is_refusal(cause)
            && (is_staging || self.compare_last_job() == Some(ImageMatch::Untouched))
        {
            // Rolling back would be refused too, and there is nothing to roll back.
            self.jobs.pop();
            self.discard_rest()
        } else if is_staging {
            self.roll_back()
        } else if kind.is_edit() && can_undo {
            self.mark(Phase::Undoing, &[]).and_then(|()| self.roll_back())
        } else {
            return self.interrupted(kind.name(), cause);
        };
        if taken_back.is_err() {
            return self.interrupted(self.unfinished_job().map_or(kind.name(), Job::name), cause);
        }
        let doing = if is_staging { "copy the data" } else { "write to the image" };
        let message = format!(
            "cannot {doing}: {cause}. The volume is as it was; fix the cause and try again"
        );
        Error::new(
            if progress.is_cancelled() { ErrorKind::Cancelled } else { ErrorKind::Io },
            message,
        )
    }

    /// Undoes the newest job.
    pub fn undo(&mut self) -> Result<Undone> {
        let name = self.host.journal_name();
        let file = self.file.as_ref().ok_or_else(|| no_journal(&name))?;
        let job = undoable(&self.jobs, self.image.as_ref(), file.as_ref(), &name)?;
        let job_name = job.kind.name();
        if matches!(job.phase, Phase::Done | Phase::Patching) {
            self.mark(Phase::Undoing, &[]).map_err(|error| self.interrupted("undo", &error))?;
        }
        self.complete(ReplayDirection::Back).map_err(|error| self.interrupted("undo", &error))?;
        Ok(Undone { name: job_name, earlier: self.jobs.len() })
    }

    fn not_begun(&self, error: &io::Error) -> Error {
        let name = self.host.journal_name();
        let message = format!(
            "cannot write the journal {name}: {error}. The image was not changed; free some space there"
        );
        Error::new(ErrorKind::Io, message).or_hint(Hint::Change(Setting::Journal))
    }

    fn interrupted(&self, job: &str, error: &io::Error) -> Error {
        let name = self.host.journal_name();
        let message =
            format!("the {job} stopped part way: {error}. Keep {name}, and fix the cause");
        let error = Error::new(ErrorKind::Io, message).hint(Hint::FinishJob);
        if JobKind::called(job).is_some_and(JobKind::is_kept) {
            error.or_hint(Hint::Undo)
        } else {
            error
        }
    }

    /// Takes the last job, which an earlier run recorded, to its end.
    fn complete(&mut self, direction: ReplayDirection) -> io::Result<()> {
        // A run that was killed may have left its last records in the page cache only.
        if let Some(file) = &self.file {
            file.sync()?;
        }
        self.host.sync_directory()?;
        match direction {
            ReplayDirection::Forward => self.replay(direction).and_then(|()| self.retire(true)),
            ReplayDirection::Back => self.roll_back(),
        }
    }

    fn end(&self) -> Position {
        self.jobs.last().map_or(Position::START, |job| job.end)
    }

    /// Step 1: makes the job durable in the journal. Returns whether it changes anything.
    fn record(&mut self, kind: JobKind, change: &Change) -> io::Result<bool> {
        // A repair stays in the journal, and must not be added to those of an earlier version of
        // the image: they would be offered for undoing. Other jobs leave it as they found it.
        if kind.is_kept() {
            self.disown_if_foreign();
        }
        if self.is_foreign {
            self.host.set_journal_aside()?;
            (self.file, self.is_foreign) = (None, false);
        }
        let file = match &self.file {
            Some(file) => file.clone(),
            None => self.file.insert(self.host.create_journal()?).clone(),
        };
        // Batches write over each other, which is much cheaper than growing the file anew.
        if kind != JobKind::Defrag && file.len() > self.end().offset {
            file.set_len(self.end().offset)?;
        }
        let mut out = Appender::new(file, self.end());
        let mut job = Job::write(&mut out, kind, self.image.as_ref(), change)?;
        let fingerprint = fingerprint(self.image.as_ref(), &job);
        if !self.image.unreadable().is_empty() || change.after.source_failed() {
            return Err(unreadable());
        }
        if job.patches.is_empty() && job.spare.is_empty() && job.old_len == job.new_len {
            return Ok(false);
        }
        job.write_commit(&mut out, fingerprint)?;
        out.sync()?;
        self.host.sync_directory()?;
        self.jobs.push(job);
        Ok(true)
    }

    fn mark(&mut self, phase: Phase, payload: &[u8]) -> io::Result<()> {
        let (Some(job), Some(file)) = (self.jobs.last_mut(), &self.file) else { return Ok(()) };
        let mut out = Appender::new(file.clone(), job.end);
        out.push(phase.tag(), &[payload])?;
        out.sync()?;
        (job.phase, job.end) = (phase, out.end);
        Ok(())
    }

    /// Step 2: fills the free space that the patches are about to point at.
    fn stage(&mut self, change: &Change, progress: &Progress) -> io::Result<()> {
        let Some(job) = self.jobs.last().filter(|job| job.phase == Phase::Staging) else {
            return Ok(());
        };
        progress.start(job.spare.iter().map(|span| span.len).sum());
        if job.new_len > self.image.len() {
            self.image.set_len(job.new_len)?;
        }
        let mut checksum = crc32fast::Hasher::new();
        for chunk in Span::merged(job.spare.clone()).into_iter().flat_map(staged_chunks) {
            if progress.is_cancelled() {
                return Err(io::Error::other("cancelled"));
            }
            // A file that was only made longer has gigabytes that need not be looked at.
            let is_hole = change.after.data_in(chunk).is_empty();
            let bytes = if is_hole { Vec::new() } else { change.after.bytes(chunk) };
            hash_staged(&mut checksum, chunk.start, &bytes);
            if all_zero(&bytes) {
                self.image.zero(chunk)?;
            } else {
                self.image.write(chunk.start, &bytes)?;
            }
            progress.advance(chunk.len);
        }
        if change.after.source_failed() {
            return Err(io::Error::other(
                "a file that was being copied became shorter or unreadable",
            ));
        }
        self.image.sync()?;
        self.mark(Phase::Patching, &u64::from(checksum.finalize()).to_le_bytes())
    }

    /// Step 3: writes one side of the last job to the image, and syncs it.
    fn replay(&self, direction: ReplayDirection) -> io::Result<()> {
        let (Some(job), Some(file)) = (self.jobs.last(), &self.file) else { return Ok(()) };
        let len = job.len_after(direction);
        if len > self.image.len() {
            self.image.set_len(len)?;
        }
        for (span, source) in job.writes(direction) {
            let Some(kept) = span.intersection(Span::new(0, len)) else { continue };
            match source.map(|at| file.bytes(Span::new(at, kept.len))) {
                Some(_) if !file.unreadable().is_empty() => return Err(unreadable()),
                Some(bytes) => self.image.write(kept.start, &bytes)?,
                None => self.image.zero(kept)?,
            }
        }
        if len < self.image.len() {
            self.image.set_len(len)?;
        }
        self.image.sync()
    }

    /// Step 4. A batch that is not the last is left in the file, for the next to write over.
    fn retire(&mut self, is_last: bool) -> io::Result<()> {
        if self.jobs.last().is_some_and(|job| job.kind.is_kept()) {
            return self.mark(Phase::Done, &[]);
        }
        self.jobs.pop();
        if is_last { self.discard_rest() } else { Ok(()) }
    }

    fn roll_back(&mut self) -> io::Result<()> {
        self.replay(ReplayDirection::Back)?;
        self.jobs.pop();
        self.discard_rest()
    }

    /// Cuts the journal back to the jobs that can still be undone, and removes it if there are none.
    fn discard_rest(&mut self) -> io::Result<()> {
        let Some(file) = self.file.clone() else { return Ok(()) };
        if self.is_foreign {
            return Ok(());
        }
        if !self.jobs.is_empty() {
            file.set_len(self.end().offset)?;
            return file.sync();
        }
        self.host.remove_journal()?;
        self.file = None;
        self.host.sync_directory()
    }
}
