//! Opening the view of the disk, and writing the repair of its table.

use std::path::PathBuf;

use crate::job::image::LockedImage;
use crate::job::repair::{self, Destination};
use crate::text;
use crate::ui::tui::app::{App, OpenPlan};
use crate::ui::tui::keys::Command;
use crate::ui::tui::theme::{GOOD, PLAIN, STRONG};
use crate::ui::tui::views::disk::DiskPlan;

impl App {
    pub fn show_disk(&mut self) {
        let Some(document) = self.document() else { return };
        let plan = move |_: &_| DiskPlan::new(&document.opened.image);
        self.load("Reading the disk", plan, |app, plan| {
            app.plan = Some(OpenPlan::Disk(plan.into()))
        });
    }

    pub fn act_on_disk(&mut self, command: Command) {
        let Some(OpenPlan::Disk(plan)) = &mut self.plan else { return };
        match command {
            Command::Escape => self.plan = None,
            Command::Open => {
                let Some(start) = plan.selected().map(|area| area.span.start) else { return };
                self.plan = None;
                self.go_to(&start.to_string());
            }
            _ => plan.act(command),
        }
    }

    pub(super) fn ask_table_repair(&mut self) {
        let Some(OpenPlan::Disk(plan)) = &self.plan else { return };
        let (image, table) = (plan.image.clone(), plan.repair.clone());
        if table.is_empty() {
            return self.say("There is nothing to write to the partition table");
        }
        if self.document().is_some_and(|document| self.offers_to_finish(&document)) {
            return;
        }
        let fixes = table.outcomes.iter().filter_map(|outcome| outcome.finding.fix.as_ref());
        let mut paragraphs: Vec<_> =
            fixes.map(|fix| (STRONG, format!("{}.", text::capitalised(&fix.summary)))).collect();
        paragraphs.push((GOOD, "No volume is changed.".into()));
        paragraphs.push((PLAIN, "Afterwards, r repairs the open volume.".into()));
        let journal = text::host_path(&image.journal);
        let in_place = format!("You can undo this with u. The old data is kept in {journal}.");
        let source = image.clone();
        let write = move |app: &mut App, copy: Option<PathBuf>| match copy {
            Some(path) => app.write_copy(path, move |path, progress| {
                let copy = Destination::Copy(&source, path);
                Ok(repair::write(Some(&table), &[], copy, None, progress)?.unreadable)
            }),
            None => app.write_in_place("Writing the table", None, move |image, job| {
                let in_place = Destination::InPlace(&mut LockedImage::unchanged(image)?);
                repair::write(Some(&table), &[], in_place, None, &job.progress)?;
                Ok("Repaired the partition table. Press u to undo.".into())
            }),
        };
        self.ask_where((&image, "table", "-repaired.img"), (paragraphs, in_place), write);
    }
}
