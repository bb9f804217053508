//! What a reader makes of a journal: the image as it will be once a job is finished or undone.

use super::identity::{ImageMatch, compare};
use super::job_log::{self, Job, JobKind, JournalContents, Phase, ReplayDirection};
use crate::device::{Clip, Device, Overlay, Shared, Span};
use crate::error::{Error, Hint, Result, Setting};

/// A job that was interrupted, as a read-only run sees it.
pub struct Unfinished {
    /// "repair", "undo", ...
    pub name: &'static str,
    /// The image as it will be once the job is finished.
    pub preview: Overlay,
}

/// The job that `journal` has yet to finish on `image`. Any other journal is no concern of a reader.
pub fn unfinished(image: &Shared, journal: &Shared) -> Option<Unfinished> {
    let JournalContents::Jobs(jobs) = job_log::read(journal.as_ref()) else { return None };
    let job = jobs.last().filter(|job| job.phase != Phase::Done)?;
    match compare(image.as_ref(), journal.as_ref(), job) {
        ImageMatch::Foreign => None,
        ImageMatch::Applied if job.phase == Phase::Patching => None,
        _ => Some(Unfinished {
            name: job.name(),
            preview: preview(image, journal, job, job.way_out()),
        }),
    }
}

/// The name of the job that would be undone, and the image as it would be afterwards.
pub fn preview_undo(
    image: &Shared,
    journal: Option<&Shared>,
    name: &str,
) -> Result<(&'static str, Overlay)> {
    let journal = journal.ok_or_else(|| no_journal(name))?;
    let jobs = match job_log::read(journal.as_ref()) {
        JournalContents::Jobs(jobs) => jobs,
        _ => Vec::new(),
    };
    let job = undoable(&jobs, image.as_ref(), journal.as_ref(), name)?;
    Ok((job.kind.name(), preview(image, journal, job, ReplayDirection::Back)))
}

pub(super) fn no_journal(name: &str) -> Error {
    Error::refused(format!("nothing to undo: there is no journal {name}"))
        .hint_if("it is elsewhere", Hint::Give(Setting::Journal))
}

/// The newest job, if it can be taken back on this image.
pub(super) fn undoable<'a>(
    jobs: &'a [Job],
    image: &dyn Device,
    journal: &dyn Device,
    name: &str,
) -> Result<&'a Job> {
    let Some(job) = jobs.last() else {
        let message = format!(
            "nothing to undo: {name} is damaged, incomplete or from another image. Nothing was \
             written"
        );
        return Err(
            Error::refused(message).hint_if("there is another", Hint::Give(Setting::Journal))
        );
    };
    let job_name = job.kind.name();
    if compare(image, journal, job) == ImageMatch::Foreign {
        return Err(Error::refused(format!(
            "cannot undo the {job_name} in {name}: the image has changed since, or is another \
             image. Nothing was written; remove the journal if it is no longer needed"
        )));
    }
    if job.phase != Phase::Staging && (job.kind == JobKind::Defrag || !job.can_undo()) {
        let message = format!("the unfinished {job_name} cannot be undone");
        return Err(Error::refused(message).hint(Hint::FinishJob));
    }
    Ok(job)
}

fn preview(image: &Shared, journal: &Shared, job: &Job, direction: ReplayDirection) -> Overlay {
    let mut preview = Overlay::new(image.clone());
    for (span, source) in job.writes(direction) {
        match source {
            Some(at) => preview.paste(span.start, Clip::of(journal, Span::new(at, span.len))),
            None => preview.zero(span),
        }
    }
    preview.set_len(job.len_after(direction));
    preview
}
