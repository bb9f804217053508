//! Searching the whole medium, and stepping through the trees of files that this finds.

use std::sync::Arc;

use crate::progress::Progress;
use crate::ui::tui::app::App;
use crate::ui::tui::browser::Browser;
use crate::ui::tui::document::Document;
use crate::ui::tui::rescued::search;
use crate::ui::tui::theme;

impl App {
    /// Searches; then shows each further tree in turn, and at last the volume again.
    pub fn rescue(&mut self) {
        let Some(document) = self.document() else { return };
        if self.preview.is_some() {
            return self.say("Close the plan first, with Esc");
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
            Ok(Document::open(image, selection, None).unwrap_or_else(|_| nth(0)))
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
