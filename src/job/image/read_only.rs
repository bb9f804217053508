//! An image that is open for reading, with its journal.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Logged;
use crate::device::source::{InputFile, Medium, mapfile};
use crate::device::{Masked, Overlay, Shared};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::disk::{self, DiskLayout, Selection};
use crate::model::{Code, Finding, Fix};
use crate::progress::Progress;
use crate::sys::identity::Revision;
use crate::text;
use crate::write::journal::{self, JournalSearch};
use crate::write::plan::Change;

/// An image, read-only.
#[derive(Clone)]
pub struct Image {
    pub path: PathBuf,
    pub journal: PathBuf,
    /// The journal that the user named. A file in its usual place is treated differently.
    pub named_journal: Option<PathBuf>,
    /// The ddrescue mapfile that it is read through.
    pub map: Option<PathBuf>,
    /// The log of writes that it is read through.
    pub log: Option<Logged>,
    pub medium: Medium,
    /// The bytes; with an unfinished job, as they will be once it is finished.
    pub device: Shared,
    /// The finding for an interrupted job.
    pub unfinished: Option<Finding>,
    /// The file's state when it was opened.
    pub(super) stamp: Option<Revision>,
}

impl Image {
    /// `journal` is where the journal is, if not in its usual place.
    pub fn open(path: &Path, journal: Option<&Path>) -> Result<Self> {
        journal::check_unlocked(path)?;
        let mut image = Self::open_as_is(path, journal, JournalSearch::Unfinished)?;
        if matches!(image.medium, Medium::File | Medium::BlockDevice)
            && let Some(file) = journal::open_for_reading(&image.journal)
            && let Some(job) = journal::unfinished(&image.device, &file)
        {
            let (name, journal) = (job.name, text::host_path(&image.journal));
            let message = format!("the last {name} was interrupted; its journal is {journal}");
            image.unfinished = Some(unfinished_job(message));
            image.device = Arc::new(job.preview);
        }
        Ok(image)
    }

    /// Treats the parts that ddrescue did not read as bad sectors.
    pub fn with_map(mut self, map: Option<&Path>) -> Result<Self> {
        if let Some(map) = map {
            let unread = mapfile::unread(map, self.device.len())?;
            self.device = Arc::new(Masked { copy: self.device, unread });
            self.map = Some(map.into());
        }
        Ok(self)
    }

    /// The image as it is, the name of the job that would be undone, and the result.
    pub fn preview_undo(
        path: &Path,
        journal: Option<&Path>,
    ) -> Result<(Self, &'static str, Overlay)> {
        journal::check_unlocked(path)?;
        let image = Self::open_as_is(path, journal, JournalSearch::Any)?;
        let file = journal::open_for_reading(&image.journal);
        let (name, undone) =
            journal::preview_undo(&image.device, file.as_ref(), &text::host_path(&image.journal))?;
        Ok((image, name, undone))
    }

    pub(super) fn open_as_is(
        path: &Path,
        journal: Option<&Path>,
        wanted: JournalSearch,
    ) -> Result<Self> {
        let stamp = Revision::at(path);
        let InputFile { path, device, medium } = InputFile::open(path)?;
        let named_journal = journal.map(Path::to_owned);
        let journal = match journal {
            Some(named) => named.into(),
            None => journal::find(&path, device.as_ref(), wanted),
        };
        Ok(Self {
            path,
            journal,
            named_journal,
            map: None,
            log: None,
            medium,
            device,
            unfinished: None,
            stamp,
        })
    }

    pub fn find_volumes(&self, selection: &Selection) -> Result<DiskLayout> {
        let layout = disk::find_volumes(&self.device, self.medium, selection);
        self.device.require_present()?;
        super::losses::explain(self.device.as_ref(), selection, layout)
    }

    /// Opens the same file again, to see it as it is now.
    pub fn reopen(&self) -> Result<Self> {
        let image = Self::open(&self.path, self.named_journal.as_deref())?;
        let image = image.with_map(self.map.as_deref())?;
        match &self.log {
            Some(logged) => image.with_log(&logged.path, Some(logged.point)),
            None => Ok(image),
        }
    }

    /// Whether the file was written to or replaced since it was opened, to judge by its time.
    pub fn has_changed(&self) -> bool {
        self.medium != Medium::Stream && Revision::at(&self.path) != self.stamp
    }

    /// The name of the job that the journal can still undo. Any other change to the volume ends that.
    pub fn job_to_undo(&self) -> Option<&'static str> {
        let file = journal::open_for_reading(&self.journal).filter(|_| self.log.is_none());
        journal::preview_undo(&self.device, file.as_ref(), "").ok().map(|(name, _)| name)
    }

    /// Why the image cannot be written in place, with the next step.
    pub fn why_not_writable(&self) -> Option<Error> {
        self.why_only_a_copy().or_else(|| journal::why_not_writable(&self.path, &self.journal))
    }

    /// Whether a repair of it can only be written to a new file.
    pub fn needs_copy(&self) -> bool {
        self.why_not_writable().is_some() || !self.device.unreadable().is_empty()
    }

    pub(super) fn why_only_a_copy(&self) -> Option<Error> {
        if self.log.is_some() {
            let message = "an image that is read through a write log cannot be changed in place";
            return Some(Error::refused(message).hint(Hint::WriteCopy));
        }
        let what = match self.medium {
            Medium::File | Medium::BlockDevice => return None,
            Medium::Packed(packing) => format!("packed ({packing})"),
            Medium::Container(format) => format!("a container ({format})"),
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
            if after.source_failed() && unreadable() == 0 {
                return Err(source_failed());
            }
            Ok(())
        })?;
        Ok(unreadable())
    }

    /// What to say of a copy for which so many bytes were `unreadable`.
    pub fn zeros_in_copy(&self, unreadable: u64) -> String {
        let why = self.device.why_unreadable().map_or(String::new(), |why| format!(": {why}"));
        format!(
            "{} could not be read, and are zeros in the copy{why}",
            text::count(unreadable, "byte")
        )
    }
}

pub fn unfinished_job(message: String) -> Finding {
    Finding::new(Code::JobUnfinished, message).fix(Fix::new("finish it from the journal", []))
}

pub fn source_failed() -> Error {
    Error::new(
        ErrorKind::Io,
        "a file that was being copied became shorter or unreadable; nothing was written, so try again",
    )
}
