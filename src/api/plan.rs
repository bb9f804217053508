//! Planning a repair, writing it, and taking it back.

use std::path::Path;

use super::{Entry, Finding, Volume};
use crate::error::Result;
use crate::format::Analysis;
use crate::job::image::{self, LockedImage};
use crate::job::repair::{self, Destination, Written};
use crate::progress::Progress;
use crate::write::plan::repair::{Choice, Repair};

/// Which fixes a [`Plan`] makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fixes {
    /// Those that lose nothing, with no guess left under a file's own path, as `dufs-fsck --preen` does.
    Lossless,
    /// Every one, as `dufs-fsck --repair` does.
    All,
}

impl Volume {
    /// Works out a repair in memory, and checks its result. `None` if there is nothing to fix.
    ///
    /// If an earlier job was cut off, the plan is to finish that job and no more.
    ///
    /// # Errors
    /// No repair could be found that passes the check. Nothing is written either way.
    pub fn plan(&self, fixes: Fixes) -> Result<Option<Plan<'_>>> {
        Plan::new(self, fixes)
    }
}

/// A repair that has been tried and checked in memory, and not yet written.
#[must_use = "a plan does nothing until it is applied"]
pub struct Plan<'a> {
    volume: &'a Volume,
    /// `None` if the plan is to finish a job that was cut off.
    repair: Option<Repair>,
}

impl<'a> Plan<'a> {
    fn new(volume: &'a Volume, fixes: Fixes) -> Result<Option<Self>> {
        if volume.checked.image.unfinished.is_some() {
            return Ok(Some(Self { volume, repair: None }));
        }
        let choice = Choice { lossless: fixes == Fixes::Lossless, ..Choice::default() };
        let checked = volume.checked.clone().ready_for_repair()?;
        let repair = checked.plan(&choice, None, &Progress::default())?;
        Ok((!repair.is_empty()).then_some(Self { volume, repair: Some(repair) }))
    }

    /// The findings that a check of the result no longer has, with any that came to light on the
    /// way. [`Finding::is_lossy`] includes what the plan was measured to lose.
    pub fn fixed(&self) -> Vec<Finding> {
        let mut fixed: Vec<_> =
            self.volume.checked.image.unfinished.iter().map(Finding::of_image).collect();
        let outcomes = self.repair.iter().flat_map(|repair| &repair.outcomes);
        for outcome in outcomes.filter(|outcome| outcome.is_fixed) {
            let mut finding =
                Finding::of_volume(outcome.finding(), &outcome.seen_in, self.volume.checked.start);
            finding.is_lossy = outcome.is_lossy();
            fixed.push(finding);
        }
        fixed
    }

    /// What a check of the volume would find afterwards.
    pub fn remaining(&self) -> Vec<Finding> {
        self.volume.findings_of(self.after()).collect()
    }

    /// Every file that would not be sound, the worst first, at its path in the repaired volume.
    ///
    /// Ask before applying the plan: a repaired volume bears no sign of what was guessed.
    pub fn affected(&self) -> Vec<Entry<'_>> {
        Entry::affected(self.after())
    }

    /// Writes the repair to the image, through the journal, so that [`undo`] can take it back.
    /// Open the volume again to see the result.
    ///
    /// # Errors
    /// The image is read-only, packed, locked or mounted, or has changed since it was opened: then
    /// nothing is written. If a write fails, the next plan finishes the job.
    pub fn apply(self) -> Result<()> {
        let image = &self.volume.checked.image;
        let mut session = LockedImage::open(&image.path, image.named_journal.as_deref())?;
        if self.repair.is_some() {
            session.require_same_as(image)?;
            self.write(Destination::InPlace(&mut session))?;
        }
        Ok(())
    }

    /// Leaves the image alone, and writes a repaired copy of all of it to a new file. Returns how
    /// many bytes could not be read, and are zeros in the copy.
    ///
    /// # Errors
    /// The file exists or cannot be written, or the image has changed since it was opened.
    pub fn apply_to_copy(self, new: impl AsRef<Path>) -> Result<u64> {
        Ok(self.write(Destination::Copy(&self.volume.checked.image, new.as_ref()))?.unreadable)
    }

    fn after(&self) -> &Analysis {
        self.repair.as_ref().map_or(&self.volume.checked.analysis, |repair| &repair.after)
    }

    fn write(&self, destination: Destination) -> Result<Written> {
        let repairs: Vec<_> =
            self.repair.iter().map(|repair| (&self.volume.checked, repair)).collect();
        repair::write(None, &repairs, destination, None, &Progress::default())
    }
}

impl std::fmt::Debug for Plan<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Plan").field("fixed", &self.fixed()).finish_non_exhaustive()
    }
}

/// Takes back the last repair of an image, byte for byte. `journal` is what was given to
/// [`OpenOptions::journal`](crate::OpenOptions::journal), if anything.
///
/// # Errors
/// There is no journal, or the volume has changed since the repair: then nothing is written.
pub fn undo(image: impl AsRef<Path>, journal: Option<&Path>) -> Result<()> {
    image::undo(image.as_ref(), journal).map(drop)
}
