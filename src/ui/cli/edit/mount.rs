//! `mount`.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use color_eyre::eyre::WrapErr;

use super::arguments::{EditOptions, MountArguments};
use super::{PROGRAM, call, target};
use crate::error::{Error, Hint, Setting};
use crate::job::image::OpenVolume;
use crate::text;
use crate::ui::cli::{Done, VolumeArgs, exit, note};
use crate::ui::mount::{self, MountPoint, Supervisor, WritableVolume};
use crate::ui::report::with_flags;
use crate::write::plan::edit::require_editable;

/// Returns the exit status of `command`, if there is one and every change was written.
pub fn run(
    arguments: &MountArguments,
    volume: &VolumeArgs,
    options: EditOptions,
    output: Option<&Path>,
) -> Done {
    let MountArguments { image, dir: directory, exact_case, command } = arguments;
    let point = MountPoint::new(directory, PROGRAM)?;
    let image = target::working_file(image, volume, output)?;
    let locked = call::lock(image, volume)?;
    if point.would_hide(&locked.image.journal) {
        let refusal = Error::refused("the journal cannot be inside the mount");
        return Err(refusal.hint(Hint::Change(Setting::Journal)).into());
    }
    let OpenVolume { location, analysis, .. } =
        call::open_volume(&locked.image, volume, options.dffs)?;
    let analysis = std::sync::Arc::unwrap_or_clone(analysis);
    require_editable(&analysis)?;
    call::warn_of_lost_undo(&locked);
    let mut writable =
        WritableVolume::new(locked.into_journal()?, location, analysis, options.placement())?;
    writable.is_case_exact = *exact_case;
    writable.guard.watch_file(File::open(image).map_err(|cause| Error::io("open", image, &cause))?);

    let command = command.split_first().map(|(program, arguments)| {
        let mut command = Command::new(program);
        command.args(arguments);
        command
    });
    let name = text::host_path(directory);
    let mounted =
        format!("mounted on {name}; to finish, run `dufs-edit unmount {name}` or press Ctrl-C");
    let mut supervisor =
        Supervisor::new(command, move || note(&mounted)).wrap_err("cannot handle signals")?;
    let served = mount::serve_writable(writable, &point, &mut supervisor, |error| {
        note(format!("{}. The mount no longer works; unmount it", with_flags(error)));
    });
    // The command itself may be waiting in `unmount`.
    drop(point);
    let status = supervisor.wait();
    Ok(served.map(|()| status.unwrap_or(exit::CLEAN))?)
}
