//! Setting the field under the cursor, as `dufs-edit set` does.

use tui_input::Input;

use crate::job::image::{LockedImage, OpenVolume};
use crate::job::set::{self, FieldEdit};
use crate::progress::Progress;
use crate::text;
use crate::ui::tui::app::App;
use crate::ui::tui::popup::Paragraphs;
use crate::ui::tui::theme::{BAD, GOOD, PLAIN, STRONG};

/// The question must fit on the screen.
const FINDINGS_SHOWN: usize = 6;

fn list(paragraphs: &mut Paragraphs, findings: &[impl ToString]) {
    let shown = findings.iter().take(FINDINGS_SHOWN);
    paragraphs.extend(shown.map(|finding| (PLAIN, format!("• {}", finding.to_string()))));
    if findings.len() > FINDINGS_SHOWN {
        paragraphs.push((PLAIN, format!("and {} more", findings.len() - FINDINGS_SHOWN)));
    }
}

fn consequences(edit: &FieldEdit) -> Paragraphs {
    let mut paragraphs = vec![(STRONG, format!("{}, {}", edit.structure, edit.summary()))];
    if !edit.followed.is_empty() {
        paragraphs.push((PLAIN, format!("Also updated: {}.", edit.followed.join(", "))));
    }
    if let Some(error) = &edit.unreadable {
        let words = format!("The volume can then no longer be read: {}.", error.message());
        paragraphs.push((BAD.bold(), words));
        return paragraphs;
    }
    paragraphs.push(match edit.caused.len() {
        0 => (GOOD, "This causes no new finding.".into()),
        count => (BAD.bold(), format!("This causes {}:", text::count(count, "finding"))),
    });
    list(&mut paragraphs, &edit.caused);
    if !edit.cured.is_empty() {
        paragraphs
            .push((GOOD, format!("It removes {}:", text::count(edit.cured.len(), "finding"))));
        list(&mut paragraphs, &edit.cured);
    }
    paragraphs
}

impl App {
    pub fn ask_value(&mut self) {
        if self.preview.is_some() {
            return self.say("This is a preview; Esc returns to the plan");
        }
        let Some(browser) = self.shown() else { return };
        let (document, offset) = (browser.document.clone(), browser.place().offset);
        if self.offers_to_finish(&document) {
            return;
        }
        let Some((offset, inside)) = offset.and_then(|at| Some((at, document.in_volume(at)?)))
        else {
            return self.say("Only bytes of this volume can be set");
        };
        let structure = document.describe(offset);
        let (label, now) = match structure.field_at(offset) {
            Some(field) => (format!("New value of '{}':", field.name), set::editable_text(field)),
            None => (format!("New bytes from {offset:#x} on:"), String::new()),
        };
        let hint = if now.is_empty() { "bytes such as 55 aa" } else { "a new value" };
        self.ask_for(&label, hint, move |app, typed| {
            let typed = typed.to_owned();
            let plan = move |_: &Progress| {
                // The cursor was placed on the volume as it is shown.
                document.require_current("Nothing was written")?;
                let checked = document.check_for_writing()?;
                Ok((checked.plan_set(inside, &typed, false)?, checked))
            };
            app.load("Checking the new value", plan, |app, (edit, checked)| {
                app.ask_set(checked, edit)
            });
        });
        if let Some(prompt) = &mut self.prompt {
            prompt.input = Input::new(now);
        }
    }

    fn ask_set(&mut self, checked: OpenVolume, edit: FieldEdit) {
        if edit.is_empty() {
            return self.say("It has this value already");
        }
        let (image, words) = (checked.image.clone(), consequences(&edit));
        let in_place = "You can undo this with u.".into();
        self.ask_where(
            (&image, "change", "-edited.img"),
            (words, in_place),
            |app, copy| match copy {
                Some(path) => app.write_copy(path, move |path, progress| {
                    crate::write::journal::refuse_existing(path)?;
                    checked.confirm(&checked.image)?;
                    checked.image.write_copy(&[(checked.start, edit.change())], path, progress)
                }),
                None => app.write_in_place("Writing the change", None, move |image, job| {
                    edit.write(&checked, &mut LockedImage::unchanged(image)?, &job.progress)?;
                    Ok(format!("Set {}. Press u to undo.", edit.summary()))
                }),
            },
        );
    }
}
