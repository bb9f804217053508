//! Following an image that another program changes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::ui::tui::app::{App, reply};
use crate::ui::tui::document::Document;
use crate::ui::tui::keys::Scope;
use crate::ui::tui::{theme, widgets};

/// How long to leave an image alone that could not be opened.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Follower {
    pub is_reading: bool,
    /// Why the views are out of date, if they are known to be.
    pub obstacle: Option<String>,
    failed: Option<Instant>,
}

/// Reads the image again, and marks what has changed. A program makes its change in many writes,
/// so the marks add up until one reading finds the image at rest. That last reading also catches
/// a write that came too soon after another to change the file's time.
fn read_again(earlier: &Document) -> Result<Document> {
    let is_at_rest = !earlier.opened.image.has_changed();
    let mut document = earlier.reload()?;
    let baseline = earlier.baseline.clone().unwrap_or(earlier.snapshot.clone());
    document.marks = baseline.as_ref().and_then(|snapshot| snapshot.compare(&document.opened));
    document.baseline = (!is_at_rest).then_some(baseline);
    Ok(document)
}

impl App {
    /// Whether the user is in the middle of something that rests on the volume as it is shown.
    fn is_occupied(&self) -> bool {
        let is_asked = self.popup.as_ref().is_some_and(|popup| popup.scope() == Scope::Question);
        is_asked || self.prompt.is_some() || self.plan.is_some() || self.worker.job().is_some()
    }

    /// Starts to read the image again if it has changed. True if the screen must be drawn again.
    pub fn follow_image(&mut self) -> bool {
        let Some(document) = self.document() else { return false };
        if self.follower.is_reading || self.worker.is_writing() {
            return false;
        }
        if !document.opened.image.has_changed() && document.baseline.is_none() {
            return self.follower.obstacle.take().is_some();
        }
        let obstacle = if document.moment.is_some() {
            "The image has changed; start again to see its new timeline"
        } else if document.rescue.is_some() {
            "The image has changed since the search; Ctrl-r reads it again"
        } else if self.plan.is_some() {
            "The image has changed, so this plan is out of date; press Esc"
        } else {
            let must_wait = self.follower.failed.is_some_and(|failed| failed.elapsed() < RETRY);
            if !must_wait && !self.is_occupied() {
                self.start_following(document);
            }
            return false;
        };
        self.follower.obstacle.replace(obstacle.into()).as_deref() != Some(obstacle)
    }

    fn start_following(&mut self, earlier: Arc<Document>) {
        self.follower.is_reading = true;
        self.worker.in_background(move |_| {
            let read = read_again(&earlier);
            reply(move |app| {
                app.follower.is_reading = false;
                let is_shown = app.document().is_some_and(|shown| Arc::ptr_eq(&shown, &earlier));
                match read {
                    // The next look at the image starts again.
                    _ if !is_shown || app.is_occupied() => {}
                    Ok(document) => app.show_changed(document),
                    Err(error) => {
                        app.follower.failed = Some(Instant::now());
                        app.follower.obstacle = Some(format!("Out of date: {}", error.message()));
                    }
                }
            })
        });
    }

    fn show_changed(&mut self, document: Document) {
        if document.baseline.is_some() {
            let summary = document.marks.as_ref().and_then(|marks| marks.summary());
            let words = match summary {
                Some(summary) => format!("The image changed (6 shows how): {summary}"),
                None => "The image changed, and was read again".into(),
            };
            // Nobody asked for this, so it must not grow into a popup.
            let words = widgets::fit(&words, self.screen.width.saturating_sub(2).into());
            self.notice = Some(ratatui::text::Span::styled(words, theme::STRONG));
        }
        self.move_to(document);
    }

    /// Shows another state of the volume, with every view in its place.
    pub fn move_to(&mut self, document: Document) {
        (self.follower.obstacle, self.follower.failed) = (None, None);
        if let Some(browser) = &mut self.browser {
            browser.move_to(Arc::new(document));
        }
    }

    /// For a change that does not show in the file's time, as on a disk.
    pub fn reload(&mut self) {
        let Some(document) = self.document() else { return };
        if document.moment.is_some() {
            return self.say("A timeline cannot be read again; quit, and start it again");
        }
        if document.rescue.is_some() {
            return self.open(None, move |progress| {
                let image = document.opened.image.reopen()?;
                super::open_or_search(&image, document.selection, None, progress)
            });
        }
        self.load(
            "Checking",
            move |_| read_again(&document),
            |app, document| {
                app.say("The image was read again");
                app.show_changed(document);
            },
        );
    }
}
