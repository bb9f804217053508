//! `mount`.

use std::path::Path;

use crate::format::Analysis;
use crate::text;
use crate::ui::cli::{Done, exit, note};
use crate::ui::mount::{MountPoint, Supervisor, serve_read_only};

pub fn run(analysis: Analysis, directory: &Path) -> Done {
    let point = MountPoint::new(directory, super::PROGRAM)?;
    let device = analysis.device.clone();
    let mounted =
        format!("mounted on {}, read-only; Ctrl-C unmounts it", text::host_path(directory));
    serve_read_only(analysis, &point, &mut Supervisor::new(None, move || note(&mounted))?)?;
    device.require_present()?;
    Ok(exit::CLEAN)
}
