//! Writing a whole image to a new file, which appears complete or not at all.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use super::host::directory_of;
use crate::device::{CHUNK, Device, Overlay, Span, all_zero};
use crate::error::{Error, ErrorKind, Result};
use crate::progress::Progress;
use crate::text;

const PAGE: u64 = 4096;

pub fn refuse_existing(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(_) => Err(Error::refused(format!(
            "{} already exists, and is never overwritten; choose a new name",
            text::host_path(path)
        ))),
        Err(_) => Ok(()),
    }
}

/// Writes `image`, sparse, to `path`, which must not exist. `accept` has the last word on it.
pub fn write_copy(
    image: &Overlay,
    path: &Path,
    progress: &Progress,
    accept: impl FnOnce() -> Result<()>,
) -> Result<()> {
    refuse_existing(path)?;
    let failed = |error| Error::io("write", path, &error);
    let mut builder = tempfile::Builder::new();
    let partial = builder
        .prefix(".dufs-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(directory_of(path));
    let partial = partial.map_err(|error| failed(error.kind().into()))?;
    let whole = Span::new(0, image.len());
    let pages = |data: Span| {
        Span::between(data.start / PAGE * PAGE, data.end().next_multiple_of(PAGE).min(whole.len))
    };
    let parts = Span::merged(image.data_in(whole).into_iter().map(pages).collect());
    progress.start(parts.iter().map(|part| part.len).sum());
    partial.as_file().set_len(whole.len).map_err(failed)?;
    for chunk in parts.into_iter().flat_map(|part| part.chunks(CHUNK)) {
        if progress.is_cancelled() {
            return Err(Error::new(ErrorKind::Cancelled, "cancelled; nothing was written"));
        }
        let bytes = image.bytes(chunk);
        let within =
            |span: Span| &bytes[(span.start - chunk.start) as usize..][..span.len as usize];
        for run in
            Span::merged(chunk.chunks(PAGE).filter(|&page| !all_zero(within(page))).collect())
        {
            partial.as_file().write_all_at(within(run), run.start).map_err(failed)?;
        }
        progress.advance(chunk.len);
    }
    accept()?;
    partial.as_file().sync_all().map_err(failed)?;
    partial.persist_noclobber(path).map_err(|error| failed(error.error))?;
    File::open(directory_of(path)).and_then(|directory| directory.sync_all()).map_err(failed)
}
