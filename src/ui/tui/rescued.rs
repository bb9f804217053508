//! Opening the trees of files that a search of the whole medium finds.

use std::sync::Arc;

use super::document::Document;
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::disk::Selection;
use crate::job::image::Image;
use crate::job::rescue::Rescue;
use crate::progress::Progress;

/// The first tree that a search finds.
pub fn search(image: &Image, selection: Selection, progress: &Progress) -> Result<Document> {
    let rescue =
        Rescue::search((&image.device, image.medium), &selection, progress, &mut |stage, work| {
            progress.begin_stage(stage);
            work();
        })?;
    if rescue.sources.is_empty() {
        return Err(Error::not_found("the search found no file"));
    }
    Ok(Document::of_rescue(image, selection, Arc::new(rescue), 0))
}

/// The volume that holds `offset`. If the medium has no volume that we can read, its files are
/// searched for instead.
pub fn open_or_search(
    image: &Image,
    selection: Selection,
    offset: Option<u64>,
    progress: &Progress,
) -> Result<Document> {
    let is_chosen = selection.partition.is_some() || selection.offset.is_some() || offset.is_some();
    Document::open(image, selection, offset).or_else(|error| {
        let is_advised = error.hints().any(|hint| hint == Hint::Rescue);
        if is_chosen || error.kind() != ErrorKind::Unrecognised && !is_advised {
            return Err(error);
        }
        search(image, selection, progress).map_err(|_| error)
    })
}
