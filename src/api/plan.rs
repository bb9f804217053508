//! Findings, the plan that mends them, and taking it back.

use std::ops::Range;
use std::path::Path;

use super::Volume;
use crate::error::Result;
use crate::format::Analysis;
use crate::image::{self, LockedImage};
use crate::journal::{self, JobKind};
use crate::model::{self, Code, Severity};
use crate::plan::Change;
use crate::plan::repair::{self, Choice, Repair};
use crate::progress::Progress;

/// A fault, or a flood of like ones. `Display` gives one line about it, safe to print.
#[derive(Debug, Clone)]
pub struct Finding {
    code: Code,
    sentence: String,
    path: Option<Vec<u8>>,
    bytes: Option<Range<u64>>,
    fix: Option<String>,
    is_lossy: bool,
}

impl Finding {
    pub(super) fn of_image(finding: &model::Finding) -> Self {
        Self {
            code: finding.code,
            sentence: finding.message.clone(),
            path: None,
            bytes: finding.span.map(|span| span.start..span.end()),
            fix: finding.fix.as_ref().map(|fix| fix.summary.clone()),
            is_lossy: finding.is_lossy(),
        }
    }

    pub(super) fn of_volume(finding: &model::Finding, analysis: &Analysis, start: u64) -> Self {
        let mut found = Self::of_image(finding);
        found.bytes =
            finding.span.map(|span| span.shifted(start)).map(|span| span.start..span.end());
        if let Some(node) = finding.node {
            found.path = Some(analysis.volume.path(node));
            found.sentence = format!("{}: {}", analysis.volume.shown(node), finding.message);
        }
        found
    }

    /// Its stable code, such as `"chain-cross-linked"`, which `dufs-fsck --explain` takes.
    pub fn code(&self) -> &str {
        self.code.name()
    }

    /// How much it matters.
    pub fn severity(&self) -> Severity {
        self.code.severity()
    }

    /// The path of the entry that it touches, if it touches one.
    pub fn path(&self) -> Option<&[u8]> {
        self.path.as_deref()
    }

    /// The bytes at fault, counted from the start of the image.
    pub fn bytes(&self) -> Option<Range<u64>> {
        self.bytes.clone()
    }

    /// What a repair would do about it, in words.
    pub fn fix(&self) -> Option<&str> {
        self.fix.as_deref()
    }

    /// Whether its fix loses data.
    pub fn is_lossy(&self) -> bool {
        self.is_lossy
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}[{}] {}", self.severity().name(), self.code(), self.sentence)
    }
}

/// Which fixes a [`Plan`] makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fixes {
    /// Those that lose nothing, as `dufs-fsck --preen` does.
    Lossless,
    /// Every one, as `dufs-fsck --repair` does.
    All,
}

/// A repair that has been tried and checked in memory, and not yet written.
#[must_use = "a plan does nothing until it is applied"]
pub struct Plan<'a> {
    volume: &'a Volume,
    /// `None` if the plan is to finish a job that was cut off.
    repair: Option<Repair>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(volume: &'a Volume, fixes: Fixes) -> Result<Option<Self>> {
        if volume.image.unfinished.is_some() {
            return Ok(Some(Self { volume, repair: None }));
        }
        let (findings, lossless) = (&volume.analysis.findings, fixes == Fixes::Lossless);
        let declined =
            (0..findings.len()).filter(|&n| lossless && findings[n].is_lossy()).collect();
        let choice = Choice { declined, lossless, ..Choice::default() };
        let repair = repair::plan(&volume.analysis, &volume.base, &choice)?;
        Ok(repair.is_some().then_some(Self { volume, repair }))
    }

    /// The findings that it mends, with any that came to light on the way.
    pub fn fixed(&self) -> Vec<Finding> {
        let steps = self.repair.iter().flat_map(|repair| &repair.steps);
        let made = steps.filter(|step| step.obstacle.is_none());
        let made =
            made.map(|step| Finding::of_volume(step.finding(), &step.seen_in, self.volume.start));
        self.volume.image.unfinished.iter().map(Finding::of_image).chain(made).collect()
    }

    /// What a check of the volume would find afterwards.
    pub fn remaining(&self) -> Vec<Finding> {
        let after = self.repair.as_ref().map_or(&self.volume.analysis, |repair| &repair.after);
        self.volume.findings_of(after).collect()
    }

    /// Writes the repair to the image, through the journal, so that [`undo`] can take it back.
    /// Open the volume again to see the result.
    ///
    /// # Errors
    /// The image is read-only, packed, locked or mounted, or has changed since it was opened: then
    /// nothing is written. If a write fails, the next plan finishes the job.
    pub fn apply(self) -> Result<()> {
        let Volume { image, journal, .. } = self.volume;
        let mut session = LockedImage::open(&image.path, journal.as_deref())?;
        if self.repair.is_some() {
            session.require_same_as(image)?;
            session.write(JobKind::Repair, &self.changes(), &Progress::default())?;
        }
        Ok(())
    }

    /// Leaves the image alone, and writes a repaired copy of all of it to a new file. Returns how
    /// many bytes could not be read, and are zeros in the copy.
    ///
    /// # Errors
    /// The file exists, or cannot be written.
    pub fn apply_to_copy(self, new: impl AsRef<Path>) -> Result<u64> {
        journal::refuse_existing(new.as_ref())?;
        self.volume.image.write_copy(&self.changes(), new.as_ref(), &Progress::default())
    }

    fn changes(&self) -> Vec<(u64, Change)> {
        self.repair.iter().map(|repair| (self.volume.start, repair.change())).collect()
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
