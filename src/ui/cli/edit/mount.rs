//! `mount`.

use std::path::Path;

use super::arguments::EditOptions;
use super::call::{self, PROGRAM, note};
use crate::error::{Error, Hint, Result, Setting};
use crate::job::image::OpenVolume;
use crate::text;
use crate::ui::cli::VolumeArgs;
use crate::ui::mount::{self, MountPoint, WritableVolume};
use crate::ui::report::with_flags;
use crate::write::plan::edit::require_editable;

pub fn run(
    image: &Path,
    directory: &Path,
    volume: &VolumeArgs,
    options: EditOptions,
) -> Result<()> {
    let point = MountPoint::new(directory, PROGRAM)?;
    let locked = call::lock(image, volume)?;
    if point.would_hide(&locked.image.journal) {
        return Err(Error::refused("the journal cannot lie inside the mount")
            .hint(Hint::Change(Setting::Journal)));
    }
    let OpenVolume { location, analysis, .. } =
        call::open_volume(&locked.image, volume, options.dffs)?;
    let analysis = std::sync::Arc::unwrap_or_clone(analysis);
    require_editable(&analysis)?;
    call::warn_of_lost_undo(&locked);
    let writable =
        WritableVolume::new(locked.into_journal()?, location, analysis, options.placement())?;
    let on_mounted =
        || note(format!("mounted on {}; Ctrl-C unmounts it", text::host_path(directory)));
    let on_failure = |error: &Error| {
        note(format!(
            "{}. Every call on the mount fails from here on; unmount it",
            with_flags(error)
        ));
    };
    mount::serve_writable(writable, &point, on_mounted, on_failure)
}
