//! An image that is read through a log of writes to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Image;
use crate::device::source::InputFile;
use crate::device::write_log::{CrashPoint, WriteLog};
use crate::error::Result;
use crate::text;

#[derive(Clone)]
pub struct Logged {
    pub path: PathBuf,
    pub log: Arc<WriteLog>,
    /// The state that [`Image::device`] shows.
    pub point: CrashPoint,
}

impl Image {
    /// Shows the image as it was at `point` of the log at `path`; by default, at its end.
    pub fn with_log(self, path: &Path, point: Option<CrashPoint>) -> Result<Self> {
        let file = InputFile::open(path)?.device;
        let log = Arc::new(WriteLog::open(file, &text::host_path(path), self.device.clone())?);
        let point = point.unwrap_or(log.count().into());
        log.require(point)?;
        let device = log.state(point);
        Ok(Self { device, log: Some(Logged { path: path.into(), log, point }), ..self })
    }

    /// The same image at another point of its log. One without a log has only one state.
    pub fn at(&self, point: impl Into<CrashPoint>) -> Self {
        let mut image = self.clone();
        if let Some(logged) = &mut image.log {
            logged.point = point.into();
            image.device = logged.log.state(logged.point);
        }
        image
    }
}
