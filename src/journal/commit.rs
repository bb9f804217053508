//! Applying, finishing and undoing jobs, in the order that survives a power cut.

use std::io;
use std::sync::Arc;

use super::identity::{Match, compare};
use super::job_log::{self, Contents, Job, JobKind, Phase};
use super::record::{Appender, Position};
use super::{Host, Store};
use crate::device::{CHUNK, Clip, Device, Overlay, Shared, Span, all_zero};
use crate::error::{Error, ErrorKind, Hint, Result, Setting};
use crate::plan::Change;
use crate::progress::Progress;

/// A job that was cut off, as a read-only run sees it.
pub struct Unfinished {
    /// "repair", "undo", ...
    pub name: &'static str,
    /// The image as it will be once the job is finished.
    pub preview: Overlay,
}

fn job_name(job: &Job) -> &'static str {
    if job.phase == Phase::Undoing { "undo" } else { job.kind.name() }
}

/// The job that `journal` has yet to finish on `image`. Any other journal is no concern of a reader.
pub fn unfinished(image: &Shared, journal: &Shared) -> Option<Unfinished> {
    let Contents::Jobs(jobs) = job_log::read(journal.as_ref()) else { return None };
    let job = jobs.last().filter(|job| job.phase != Phase::Done)?;
    match compare(image.as_ref(), journal.as_ref(), job) {
        Match::Foreign => return None,
        Match::Applied if job.phase == Phase::Patching => return None,
        _ => {}
    }
    let preview = preview(image, journal, job, job.phase == Phase::Patching);
    Some(Unfinished { name: job_name(job), preview })
}

/// The name of the job that an undo would take back, and the image as it would be afterwards.
pub fn preview_undo(
    image: &Shared,
    journal: Option<&Shared>,
    name: &str,
) -> Result<(&'static str, Overlay)> {
    let journal = journal.ok_or_else(|| no_journal(name))?;
    let jobs = match job_log::read(journal.as_ref()) {
        Contents::Jobs(jobs) => jobs,
        _ => Vec::new(),
    };
    let job = undoable(&jobs, image.as_ref(), journal.as_ref(), name)?;
    Ok((job.kind.name(), preview(image, journal, job, false)))
}

fn no_journal(name: &str) -> Error {
    Error::refused(format!("nothing to undo: there is no journal {name}"))
        .hint_if("it is elsewhere", Hint::Give(Setting::Journal))
}

/// The newest job, if it can be taken back on this image.
fn undoable<'a>(
    jobs: &'a [Job],
    image: &dyn Device,
    journal: &dyn Device,
    name: &str,
) -> Result<&'a Job> {
    let job = jobs.last().ok_or_else(|| {
        Error::refused(format!("nothing to undo: {name} is damaged, incomplete or from another image. Nothing was written")).hint_if("there is another", Hint::Give(Setting::Journal))
    })?;
    let job_name = job.kind.name();
    if compare(image, journal, job) == Match::Foreign {
        return Err(Error::refused(format!(
            "cannot undo the {job_name} in {name}: the image has changed since, or is another image. Nothing was written; remove the journal if it is no longer needed"
        )));
    }
    if job.phase != Phase::Staging && (job.kind == JobKind::Defrag || !job.can_undo()) {
        return Err(Error::refused(format!("the unfinished {job_name} cannot be undone"))
            .hint(Hint::FinishJob));
    }
    Ok(job)
}

fn preview(image: &Shared, journal: &Shared, job: &Job, forward: bool) -> Overlay {
    let mut preview = Overlay::new(image.clone());
    let (pieces, len) = outcome(job, forward);
    for (span, source) in pieces {
        match source {
            Some(at) => preview.paste(span.start, Clip::of(journal, Span::new(at, span.len))),
            None => preview.zero(span),
        }
    }
    preview.set_len(len);
    preview
}

/// What to write (from the journal, or zeros) to take a job `forward` or back, and the length then.
fn outcome(job: &Job, forward: bool) -> (Vec<(Span, Option<u64>)>, u64) {
    if forward {
        return (job.patches.iter().map(|patch| (patch.span, patch.new_at)).collect(), job.new_len);
    }
    let restored =
        job.patches.iter().filter(|patch| job.phase != Phase::Staging && patch.old_at.is_some());
    let cleared = job.spare.iter().filter(|_| job.spare_is_zero).map(|&span| (span, None));
    (restored.map(|patch| (patch.span, patch.old_at)).chain(cleared).collect(), job.old_len)
}

/// What [`Journal::undo`] took back.
pub struct Undone {
    pub name: &'static str,
    /// How many earlier repairs the journal still holds.
    pub earlier: usize,
}

/// The journal of an image that is locked for writing.
pub struct Journal<H> {
    host: H,
    image: Arc<dyn Store>,
    file: Option<Arc<dyn Store>>,
    jobs: Vec<Job>,
    /// What is in the journal's place is not this image's, and is set aside before a write.
    is_foreign: bool,
}

fn unreadable() -> io::Error {
    io::Error::other("a read failed")
}

impl<H: Host> Journal<H> {
    /// Reads the journal, and writes nothing.
    pub fn open(host: H) -> Result<Self> {
        let name = host.journal_name();

        let failed = |error| {
            Error::new(ErrorKind::Io, format!("cannot read the journal {name}: {error}; mend that"))
                .or_hint(Hint::Change(Setting::Journal))
        };
        let (image, file) = (host.image(), host.open_journal().map_err(failed)?);
        let contents =
            file.as_ref().map_or(Contents::Jobs(Vec::new()), |file| job_log::read(file.as_ref()));
        let (mut jobs, mut is_foreign) = match contents {
            Contents::Jobs(jobs) => (jobs, false),
            Contents::NotAJournal if host.owns_journal_place() => (Vec::new(), true),
            Contents::NotAJournal => {
                return Err(Error::refused(format!("{name} is not a journal, and is left alone"))
                    .hint(Hint::Change(Setting::Journal)));
            }
            Contents::Newer(version) => {
                return Err(Error::refused(format!(
                    "the journal {name} has version {version}, from a later dufs-tools, and may hold an unfinished job; use that release")).or_hint(Hint::Change(Setting::Journal)));
            }
        };
        if let Some(file) = &file {
            let is_ours = |job: &Job| {
                job.phase == Phase::Done
                    || compare(image.as_ref(), file.as_ref(), job) != Match::Foreign
            };
            if !jobs.last().is_none_or(is_ours) {
                (jobs, is_foreign) = (Vec::new(), true);
            }
            if !file.unreadable().is_empty() || !image.unreadable().is_empty() {
                return Err(failed(unreadable()));
            }
        }
        Ok(Self { host, image, file, jobs, is_foreign })
    }

    /// Finishes a job that was cut off, and returns its name. One that had not yet begun to patch
    /// is abandoned, which leaves the volume as it was.
    pub fn finish(&mut self) -> Result<Option<&'static str>> {
        let Some(job) = self.jobs.last().filter(|job| job.phase != Phase::Done) else {
            return Ok(None);
        };
        let name = job_name(job);
        let forward = job.phase == Phase::Patching;
        let finished = self
            .secure()
            .and_then(|()| if forward { self.roll_forward(true) } else { self.roll_back() });
        finished.map(|()| Some(name)).map_err(|error| self.interrupted(name, &error))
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
        if let Err(error) = self.stage(change, progress) {
            let kind_of_error =
                if progress.is_cancelled() { ErrorKind::Cancelled } else { ErrorKind::Io };
            return Err(match self.roll_back() {
                Ok(()) => Error::new(
                    kind_of_error,
                    format!(
                        "cannot copy the data: {error}. The volume is as it was; try again once that is mended"
                    ),
                ),
                Err(_) => self.interrupted(kind.name(), &error),
            });
        }
        self.roll_forward(is_last)
            .map(|()| true)
            .map_err(|error| self.interrupted(kind.name(), &error))
    }

    /// Takes back the newest job.
    pub fn undo(&mut self) -> Result<Undone> {
        let name = self.host.journal_name();
        let file = self.file.as_ref().ok_or_else(|| no_journal(&name))?;
        let job = undoable(&self.jobs, self.image.as_ref(), file.as_ref(), &name)?;
        let job_name = job.kind.name();
        let marked = if matches!(job.phase, Phase::Done | Phase::Patching) {
            self.mark(Phase::Undoing)
        } else {
            Ok(())
        };
        marked
            .and_then(|()| self.secure())
            .and_then(|()| self.roll_back())
            .map_err(|error| self.interrupted("undo", &error))?;
        Ok(Undone { name: job_name, earlier: self.jobs.len() })
    }

    fn not_begun(&self, error: &io::Error) -> Error {
        let name = self.host.journal_name();
        let message = format!(
            "cannot write the journal {name}: {error}. The image was not changed; make room there"
        );
        Error::new(ErrorKind::Io, message).or_hint(Hint::Change(Setting::Journal))
    }

    fn interrupted(&self, job: &str, error: &io::Error) -> Error {
        let name = self.host.journal_name();
        let message =
            format!("the {job} stopped part way: {error}. Keep {name}, and mend the cause");
        let error = Error::new(ErrorKind::Io, message).hint(Hint::FinishJob);
        if job == JobKind::Repair.name() { error.or_hint(Hint::Undo) } else { error }
    }

    /// A run that was killed may have left its last records in the page cache only.
    fn secure(&self) -> io::Result<()> {
        self.file.iter().try_for_each(|file| file.sync())?;
        self.host.sync_directory()
    }

    fn end(&self) -> Position {
        self.jobs.last().map_or(Position::START, |job| job.end)
    }

    /// Makes the job durable in the journal. Returns whether it changes anything.
    fn record(&mut self, kind: JobKind, change: &Change) -> io::Result<bool> {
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
        let job = Job::write(&mut out, kind, self.image.as_ref(), change)?;
        if !self.image.unreadable().is_empty() || change.after.source_failed() {
            return Err(unreadable());
        }
        if job.patches.is_empty() && job.spare.is_empty() && job.old_len == job.new_len {
            return Ok(false);
        }
        out.sync()?;
        self.host.sync_directory()?;
        self.jobs.push(job);
        Ok(true)
    }

    fn mark(&mut self, phase: Phase) -> io::Result<()> {
        let (Some(job), Some(file)) = (self.jobs.last_mut(), &self.file) else { return Ok(()) };
        let mut out = Appender::new(file.clone(), job.end);
        out.push(phase.tag(), &[])?;
        out.sync()?;
        (job.phase, job.end) = (phase, out.end);
        Ok(())
    }

    /// Fills the free space that the patches are about to point at.
    fn stage(&mut self, change: &Change, progress: &Progress) -> io::Result<()> {
        let Some(job) = self.jobs.last().filter(|job| job.phase == Phase::Staging) else {
            return Ok(());
        };
        progress.start(job.spare.iter().map(|span| span.len).sum());
        if job.new_len > self.image.len() {
            self.image.set_len(job.new_len)?;
        }
        for chunk in Span::merged(job.spare.clone()).into_iter().flat_map(|span| span.chunks(CHUNK))
        {
            if progress.is_cancelled() {
                return Err(io::Error::other("cancelled"));
            }
            match change.after.bytes(chunk) {
                bytes if all_zero(&bytes) => self.image.zero(chunk)?,
                bytes => self.image.write(chunk.start, &bytes)?,
            }
            progress.advance(chunk.len);
        }
        if change.after.source_failed() {
            return Err(io::Error::other(
                "a file that was being copied could not be read, or shrank",
            ));
        }
        self.image.sync()?;
        self.mark(Phase::Patching)
    }

    /// Writes one side of the last job to the image, and syncs it.
    fn replay(&self, forward: bool) -> io::Result<()> {
        let (Some(job), Some(file)) = (self.jobs.last(), &self.file) else { return Ok(()) };
        let (pieces, len) = outcome(job, forward);
        if len > self.image.len() {
            self.image.set_len(len)?;
        }
        for (span, source) in pieces {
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

    fn roll_forward(&mut self, is_last: bool) -> io::Result<()> {
        self.replay(true)?;
        if self.jobs.last().is_some_and(|job| job.kind == JobKind::Repair) {
            return self.mark(Phase::Done);
        }
        self.jobs.pop();
        if is_last { self.discard_rest() } else { Ok(()) }
    }

    fn roll_back(&mut self) -> io::Result<()> {
        self.replay(false)?;
        self.jobs.pop();
        self.discard_rest()
    }

    /// Cuts the journal back to the jobs that can still be undone, and removes it if there are none.
    fn discard_rest(&mut self) -> io::Result<()> {
        match self.file.clone().filter(|_| !self.is_foreign) {
            None => Ok(()),
            Some(_) if self.jobs.is_empty() => {
                self.host.remove_journal()?;
                self.file = None;
                self.host.sync_directory()
            }
            Some(file) => file.set_len(self.end().offset).and_then(|()| file.sync()),
        }
    }
}
