//! The one volume that a command looks at.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Arguments;
use super::output::note;
use crate::cli::show_progress;
use crate::disk::Location;
use crate::error::Result;
use crate::format::Analysis;
use crate::image::Image;
use crate::model::{Kind, NodeId};
use crate::progress::Progress;
use crate::text;

pub struct Subject {
    pub analysis: Analysis,
    /// The volume's offset in the image.
    pub start: u64,
}

pub fn open_image(arguments: &Arguments, path: &Path) -> Result<Image> {
    let open = || Image::open(path, arguments.volume.journal.as_deref());
    let image = show_progress("Opening", &Progress::default(), open)?;
    if let Some(job) = &image.unfinished {
        note(format!(
            "{}. This is the image as it will be once `dufs-fsck --repair` finishes that",
            job.message
        ));
    }
    Ok(image)
}

impl Subject {
    /// Opens the only volume, or the chosen one.
    pub fn open(arguments: &Arguments, path: &Path) -> Result<Self> {
        Self::only_one_of(arguments, &open_image(arguments, path)?)
    }

    /// Says so if the volume is damaged.
    pub fn only_one_of(arguments: &Arguments, image: &Image) -> Result<Self> {
        let subject =
            Self::at(arguments, image, image.find_volumes(&arguments.selection())?.only()?)?;
        let errors = subject.analysis.errors().count();
        if errors > 0 {
            note(format!(
                "the volume is damaged, so this is its best reading; dufs-fsck explains its {}",
                text::count(errors, "error")
            ));
        }
        Ok(subject)
    }

    pub fn at(arguments: &Arguments, image: &Image, location: &Location) -> Result<Self> {
        let analyse = || image.analyse(location, &arguments.selection());
        let (analysis, _) = show_progress("Reading", &Progress::default(), analyse)?;
        Ok(Self { analysis, start: location.span.start })
    }

    pub fn find(&self, path: &OsStr, preferred: Kind) -> Result<NodeId> {
        self.analysis.lookup(path.as_bytes(), preferred)
    }
}
