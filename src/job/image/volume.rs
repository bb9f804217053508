//! A volume that has been read and checked, and where it came from.

use std::sync::Arc;

use super::read_only::Image;
use crate::device::{ReadLog, Shared};
use crate::error::{Error, Result};
use crate::format::disk::Location;
use crate::format::{Analysis, Options};

#[derive(Clone)]
pub struct OpenVolume {
    pub image: Image,
    pub location: Location,
    /// Where the volume starts in the image.
    pub start: u64,
    pub analysis: Arc<Analysis>,
    /// The device that plans are made on.
    pub base: Shared,
    /// What the check read, if it was made for writing.
    pub log: Arc<ReadLog>,
}

impl OpenVolume {
    /// Does not remember what it read: for looking, or for an image that is locked already.
    pub fn read_only(image: &Image, location: &Location, options: &Options) -> Result<Self> {
        Self::through(ReadLog::new(&image.device), image, location, options)
    }

    /// Remembers what it read, so that [`Self::confirm`] can tell whether a plan is stale.
    pub fn for_writing(image: &Image, location: &Location, options: &Options) -> Result<Self> {
        let log = ReadLog::new(&image.device);
        log.record(|| Self::through(log.clone(), image, location, options))
    }

    /// Files that a search of the medium found, with offsets that count from `start`.
    pub fn found(image: &Image, start: u64, analysis: Analysis) -> Self {
        let location = Location {
            read_only: Some("a search's result"),
            ..Location::bare(start, image.medium)
        };
        let (base, log) = (location.window(&image.device), ReadLog::new(&image.device));
        Self { image: image.clone(), location, start, analysis: Arc::new(analysis), base, log }
    }

    fn through(
        log: Arc<ReadLog>,
        image: &Image,
        location: &Location,
        options: &Options,
    ) -> Result<Self> {
        let device: Shared = log.clone();
        let analysis = Arc::new(location.open(&device, options)?);
        let base = match analysis.options.overhang {
            Some(_) => analysis.device.clone(),
            None => location.window(&device),
        };
        Ok(Self {
            analysis,
            base,
            image: image.clone(),
            location: location.clone(),
            start: location.span.start,
            log,
        })
    }

    /// The same volume with a node for every file: see [`Options::may_count`].
    pub fn whole(&self) -> Result<Self> {
        if self.analysis.is_whole() {
            return Ok(self.clone());
        }
        Self::read_only(&self.image, &self.location, &self.analysis.options)
    }

    /// Refuses unless `image` still has every byte that the check read.
    pub fn confirm(&self, image: &Image) -> Result<()> {
        let matches = self.log.matches(image.device.as_ref());
        image.device.require_present().map_err(|error| error.then("Nothing was written"))?;
        if matches {
            return Ok(());
        }
        Err(Error::refused(
            "the image has changed since it was read, so nothing was written; check it again",
        ))
    }
}
