//! `mount`.

use std::path::Path;

use super::output::{Done, note};
use crate::cli::exit;
use crate::format::Analysis;
use crate::mount::{MountPoint, serve_read_only};
use crate::text;

pub fn run(analysis: Analysis, directory: &Path) -> Done {
    let point = MountPoint::new(directory, super::output::PROGRAM)?;
    serve_read_only(analysis, &point, || {
        note(format!("mounted on {}, read-only; Ctrl-C unmounts it", text::host_path(directory)));
    })?;
    Ok(exit::CLEAN)
}
