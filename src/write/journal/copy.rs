//! Writing a whole image to a new file, which appears complete or not at all.

use std::fs::File;
use std::io;
use std::path::Path;

use tempfile::NamedTempFile;

use super::location::directory_of;
use crate::device::{CHUNK, Device, Overlay, Span, all_zero};
use crate::error::{Error, ErrorKind, Result};
use crate::progress::Progress;
use crate::sys::directory;
use crate::sys::disk::is_block_device;
use crate::sys::file::{self, PositionedIo};
use crate::text;

/// The smallest hole that a host filesystem keeps.
const PAGE: u64 = 4096;
/// On Windows, asking for holes takes longer than writing a small image.
const WORTH_HOLES: u64 = 16 << 20;

pub fn refuse_existing(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() || is_block_device(path) {
        return Err(Error::refused(format!(
            "{} already exists, and is never overwritten; choose a new name",
            text::host_path(path)
        )));
    }
    Ok(())
}

/// Writes `image`, sparse, to `path`, which must not exist. `accept` can still refuse the result.
pub fn write_copy(
    image: &Overlay,
    path: &Path,
    progress: &Progress,
    accept: impl FnOnce() -> Result<()>,
) -> Result<()> {
    refuse_existing(path)?;
    let failed = |error| Error::io("write", path, &error);
    let partial =
        file::create_temporary(directory_of(path)).map_err(|error| failed(error.kind().into()))?;
    let require_present = || image.require_present().map_err(|it| it.then("No copy was written"));
    let whole = Span::new(0, image.len());
    let pages = image.data_in(whole).into_iter().map(|data| data.aligned(PAGE));
    let parts = Span::merged(pages.filter_map(|pages| pages.intersection(whole)).collect());
    progress.start(parts.iter().map(|part| part.len).sum());
    if whole.len >= WORTH_HOLES {
        file::allow_holes(partial.path());
    }
    partial.as_file().set_len(whole.len).map_err(failed)?;
    for chunk in parts.into_iter().flat_map(|part| part.chunks(CHUNK)) {
        if progress.is_cancelled() {
            return Err(Error::new(ErrorKind::Cancelled, "cancelled; nothing was written"));
        }
        write_sparse(partial.as_file(), chunk, &image.bytes(chunk)).map_err(failed)?;
        require_present()?;
        progress.advance(chunk.len);
    }
    require_present()?;
    accept()?;
    file::sync_data(partial.as_file()).map_err(failed)?;
    give_name(partial, &directory::long_path(path)).map_err(failed)?;
    directory::sync(directory_of(path)).map_err(failed)
}

/// Writes those pages of `chunk` that are not zeros.
fn write_sparse(file: &File, chunk: Span, bytes: &[u8]) -> io::Result<()> {
    let within = |span: Span| &bytes[(span.start - chunk.start) as usize..][..span.len as usize];
    let pages = chunk.chunks(PAGE).filter(|&page| !all_zero(within(page)));
    for run in Span::merged(pages.collect()) {
        file.write_all_at(within(run), run.start)?;
    }
    Ok(())
}

/// Renames the finished file to `path`, without ever replacing another's.
fn give_name(file: NamedTempFile, path: &Path) -> io::Result<()> {
    let Err(failure) = file.persist_noclobber(path) else { return Ok(()) };
    if failure.error.kind() == io::ErrorKind::AlreadyExists {
        return Err(failure.error);
    }
    // That needs an exclusive rename or a hard link, and exfat-fuse and some network filesystems
    // have neither. An empty file claims the name there, and a plain rename replaces it.
    File::create_new(path)?;
    if let Err(failure) = failure.file.persist(path) {
        let _ = std::fs::remove_file(path);
        return Err(failure.error);
    }
    Ok(())
}
