//! Searching the whole medium, and stepping through the trees of files that this finds.

use std::sync::Arc;

use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::disk::Selection;
use crate::job::image::Image;
use crate::job::rescue::Rescue;
use crate::progress::Progress;
use crate::ui::tui::app::App;
use crate::ui::tui::browser::Browser;
use crate::ui::tui::document::Document;
use crate::ui::tui::theme;

/// The first tree that a search finds.
fn search(image: &Image, selection: Selection, progress: &Progress) -> Result<Document> {
    let mut stage = |name, work: &mut dyn FnMut()| {
        progress.begin_stage(name);
        work();
    };
    let mut rescue =
        Rescue::search((&image.device, image.medium), &selection, progress, &mut stage)?;
    rescue.make_playable(&image.device, None, progress, &mut stage)?;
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
    Document::open(image, selection, offset).map(Document::live).or_else(|error| {
        let is_advised = error.hints().any(|hint| hint == Hint::Rescue);
        if is_chosen || error.kind() != ErrorKind::Unrecognised && !is_advised {
            return Err(error);
        }
        search(image, selection, progress).map_err(|_| error)
    })
}

impl App {
    /// Searches; then shows each further tree in turn, and at last the volume again.
    pub fn rescue(&mut self) {
        let Some(document) = self.document() else { return };
        if self.preview.is_some() {
            return self.say("Close the plan first, with Esc");
        }
        if document.moment.is_some() {
            return self.say("A timeline cannot be searched; use `dufs-inspect rescue`");
        }
        let next = move |progress: &Progress| {
            let (image, selection) = (&document.opened.image, document.selection);
            let Some((rescue, index)) = document.rescue.clone() else {
                return search(image, selection, progress);
            };
            let nth = |index| Document::of_rescue(image, selection, rescue.clone(), index);
            if index + 1 < rescue.sources.len() {
                return Ok(nth(index + 1));
            }
            Ok(Document::open(image, selection, None).map_or_else(|_| nth(0), Document::live))
        };
        self.load("Searching the medium", next, |app, document| {
            app.introduce_rescued(&document);
            app.browser = Some(Browser::new(Arc::new(document)));
        });
    }

    /// Says what the tree is, if a search found it. The first comes with all that was found.
    pub fn introduce_rescued(&mut self, document: &Document) {
        let Some((rescue, index)) = &document.rescue else { return };
        let (folder, count) = (&rescue.sources[*index].folder, rescue.sources.len());
        let position = format!(
            "This is {folder}/ ({} of {count}); x copies files out, R shows the next",
            index + 1
        );
        if *index > 0 {
            return self.say(position);
        }
        let lines =
            rescue.summary().into_iter().chain(rescue.notes.iter().cloned()).chain([position]);
        self.note("Found on the medium", lines.map(|line| (theme::PLAIN, line)).collect());
    }
}
