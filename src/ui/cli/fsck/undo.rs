//! `--undo`.

use std::sync::Arc;

use super::run::ImageCheck;
use crate::error::Result;
use crate::job::image::{self, Image};
use crate::model::{Code, Finding};
use crate::text;
use crate::ui::cli::exit;
use crate::ui::report::{FindingReport, Status};
use crate::write::journal::Undone;
use crate::write::plan::Change;

impl ImageCheck<'_> {
    /// The damage that an undo brings back is reported, but does not change the exit status.
    fn report_state(&mut self, image: Result<Image>) {
        if let Err(error) = image.and_then(|image| self.check(&image, None)) {
            let index = self.add_volume(None);
            self.fail(index, &error);
        }
        for volume in &mut self.outcome.volumes {
            if let Some(error) = volume.error.take() {
                let finding = Finding::new(Code::GeometryWrong, error);
                volume.findings.push(FindingReport::new(&finding, None, 0, &self.policy));
                volume.status = Status::Damaged;
            }
        }
        self.outcome.status = exit::CLEAN;
    }

    pub fn undo(&mut self) -> Result<()> {
        let journal = self.arguments.volume.journal.as_deref();

        if self.arguments.writes_in_place() {
            let Undone { name, earlier } =
                self.interrupts.while_writing("Undoing", |_| image::undo(self.path, journal))?;
            self.report_state(Image::open(self.path, journal));
            self.remark(format!(
                "Undid the last {name}: the image is as it was before, including any damage."
            ));
            if earlier > 0 {
                self.remark(format!(
                    "{} from before that can also be undone.",
                    text::count(earlier, "change")
                ));
            }
            return Ok(());
        }
        let (image, name, undone) = Image::preview_undo(self.path, journal)?;
        self.report_state(Ok(image.clone()));
        let bytes =
            text::count(undone.changes().iter().map(|(span, _)| span.len).sum::<u64>(), "byte");
        match &self.arguments.output {
            Some(output) if !self.arguments.dry_run => self.write_output(
                &image,
                &[(0, Change::reversible(Arc::new(undone), Vec::new()))],
                output,
            )?,
            _ => self.remark(format!(
                "Dry run: undoing the last {name} would restore {bytes}. Nothing was written."
            )),
        }
        Ok(())
    }
}
