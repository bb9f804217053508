//! Where an edit goes: into the image through its journal, or with `--output` into a new file.

use std::path::Path;

use super::call;
use crate::error::{Error, ErrorKind, Result};
use crate::job::image::{Image, LockedImage};
use crate::text;
use crate::ui::cli::{Interrupts, VolumeArgs};
use crate::write::journal::{self, JobKind};
use crate::write::plan::Change;

pub enum Target<'a> {
    InPlace(Box<LockedImage>),
    Copy(Box<Image>, &'a Path),
}

impl<'a> Target<'a> {
    pub fn open(image: &Path, volume: &VolumeArgs, output: Option<&'a Path>) -> Result<Self> {
        let Some(output) = output else {
            return Ok(Self::InPlace(call::lock(image, volume)?.into()));
        };
        journal::refuse_existing(output)?;
        Ok(Self::Copy(volume.open(image)?.into(), output))
    }

    pub fn image(&self) -> &Image {
        match self {
            Self::InPlace(locked) => &locked.image,
            Self::Copy(image, _) => image,
        }
    }

    /// Writes `changes`, each with the offset of its volume, as one job.
    pub fn write(
        &mut self,
        kind: JobKind,
        changes: &[(u64, Change)],
        interrupts: &Interrupts,
    ) -> Result<()> {
        match self {
            Self::InPlace(locked) => {
                if !kind.is_kept() {
                    call::warn_of_lost_undo(locked);
                }
                interrupts
                    .while_writing("Writing", |progress| locked.write(kind, changes, progress))?;
            }
            Self::Copy(image, output) => {
                let unreadable = interrupts.while_writing("Writing", |progress| {
                    image.write_copy(changes, output, progress)
                })?;
                if unreadable > 0 {
                    let message = format!(
                        "{} was written, but {}",
                        text::host_path(output),
                        image.zeros_in_copy(unreadable)
                    );
                    return Err(Error::new(ErrorKind::Damaged, message));
                }
            }
        }
        Ok(())
    }
}

/// The file that a mount or a terminal's shell works on. Those write many times, so with an
/// `output` the image is copied there first.
pub fn working_file<'a>(
    image: &'a Path,
    volume: &VolumeArgs,
    output: Option<&'a Path>,
) -> Result<&'a Path> {
    let Some(copy) = output else { return Ok(image) };
    let mut target = Target::open(image, volume, output)?;
    target.image().find_volumes(&volume.selection())?.only()?;
    target.write(JobKind::Edit, &[], &Interrupts::install())?;
    Ok(copy)
}
