//! An image, and which of its volumes is meant.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::Document;
use crate::device::Shared;
use crate::disk::{Selection, Site, Survey};
use crate::error::Result;
use crate::format::{Analysis, Options};
use crate::image::Image;

#[derive(Clone)]
pub struct Origin {
    pub image: Image,
    /// The journal that the user named. A file in its usual place is treated differently.
    pub named_journal: Option<PathBuf>,
    pub has_journal: bool,
    pub survey: Arc<Survey>,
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
        let (survey, has_journal) = (Arc::new(image.survey(&selection)?), image.journal.exists());
        let first = Self { image, named_journal, has_journal, survey, index: 0, selection };
        let index = offset.and_then(|offset| first.volume_at(offset));
        Ok(first.of_volume(index.unwrap_or(0)))
    }

    pub fn of_volume(self, index: usize) -> Self {
        Self { index, ..self }
    }

    pub fn volume_at(&self, offset: u64) -> Option<usize> {
        self.survey.sites.iter().position(|site| site.span.contains(offset))
    }

    pub fn site(&self) -> &Site {
        &self.survey.sites[self.index]
    }

    /// The volume, with or without its deleted entries, and the device that plans are made on.
    pub fn analyse(&self, deleted: bool) -> Result<(Analysis, Shared)> {
        let options = Options { deleted, ..self.selection.options };
        self.image.analyse(self.site(), &Selection { options, ..self.selection })
    }

    pub fn load(&self) -> Result<Document> {
        Ok(Document::new(self.clone(), self.analyse(true)?.0))
    }

    /// The same volume, as the image has it now.
    pub fn reload(&self) -> Result<Document> {
        let start = Some(self.site().span.start);
        Self::open(&self.image.path, self.named_journal.clone(), self.selection, start)?.load()
    }
}
