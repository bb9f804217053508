//! An image, and which of its volumes is meant.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::Document;
use crate::device::Shared;
use crate::disk::{DiskLayout, Location, Selection};
use crate::error::Result;
use crate::format::{Analysis, Options};
use crate::image::Image;
use crate::job::CheckedVolume;

#[derive(Clone)]
pub struct Origin {
    pub image: Image,
    /// The journal that the user named. A file in its usual place is treated differently.
    pub named_journal: Option<PathBuf>,
    pub has_journal: bool,
    pub disk_layout: Arc<DiskLayout>,
    pub index: usize,
    selection: Selection,
}

impl Origin {
    /// Means the volume that holds `offset`, or else the first.
    pub fn open(
        path: &Path,
        named_journal: Option<PathBuf>,
        selection: Selection,
        offset: Option<u64>,
    ) -> Result<Self> {
        let image = Image::open(path, named_journal.as_deref())?;
        let (disk_layout, has_journal) =
            (Arc::new(image.find_volumes(&selection)?), image.journal.exists());
        let first = Self { image, named_journal, has_journal, disk_layout, index: 0, selection };
        let index = offset.and_then(|offset| first.volume_at(offset));
        Ok(first.of_volume(index.unwrap_or(0)))
    }

    pub fn of_volume(self, index: usize) -> Self {
        Self { index, ..self }
    }

    pub fn volume_at(&self, offset: u64) -> Option<usize> {
        self.disk_layout.locations.iter().position(|location| location.span.contains(offset))
    }

    pub fn location(&self) -> &Location {
        &self.disk_layout.locations[self.index]
    }

    /// The volume, with or without its deleted entries, and the device that plans are made on.
    pub fn analyse(&self, deleted: bool) -> Result<(Analysis, Shared)> {
        let options = Options { deleted, ..self.selection.options };
        self.image.analyse(self.location(), &Selection { options, ..self.selection })
    }

    /// The volume without its deleted entries, for a plan to be made from.
    pub fn check_for_writing(&self) -> Result<CheckedVolume> {
        let options = Options { deleted: false, ..self.selection.options };
        CheckedVolume::for_writing(&self.image, self.location(), &options)
    }

    pub fn load(&self) -> Result<Document> {
        Ok(Document::new(self.clone(), self.analyse(true)?.0))
    }

    /// The same volume, as the image has it now.
    pub fn reload(&self) -> Result<Document> {
        let start = Some(self.location().span.start);
        Self::open(&self.image.path, self.named_journal.clone(), self.selection, start)?.load()
    }
}
