//! Copying the selection to the host.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Hint, Result};
use crate::job::export::{self, CopyOptions, Extraction};
use crate::model::NodeId;
use crate::progress::Progress;
use crate::text;
use crate::ui::tui::app::{App, reply};
use crate::ui::tui::document::Document;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::fit_end;
use crate::ui::tui::worker::Effect;

/// The views may be older than the image, and the file's clusters another file's by now.
fn copy_out(
    document: &Document,
    node: NodeId,
    destination: &Path,
    request: &CopyOptions,
    progress: &Progress,
) -> Result<Extraction> {
    document.require_current("Nothing was extracted")?;
    let outcome = export::extract(&document.analysis, node, destination, request, progress)?;
    let place = text::host_path(destination);
    document.require_current(&format!("The new copies in {place} may hold wrong data"))?;
    Ok(outcome)
}

impl App {
    pub fn ask_destination(&mut self) {
        let Some(browser) = self.shown() else { return };
        let (document, node) = (browser.document.clone(), browser.place().node);
        let Some(node) = node else { return self.say("Select a file or directory to extract") };
        let usual = if node == NodeId::ROOT { self.name_with("-files") } else { ".".into() };
        let label = format!("Extract {} into:", fit_end(&document.volume().shown(node), 32));
        self.ask_path(&label, usual, move |app, destination| {
            let request = CopyOptions::out_of(&document.opened.image.path, false, false);
            app.extract(document, node, destination, request)
        });
    }

    fn extract(
        &mut self,
        document: Arc<Document>,
        node: NodeId,
        destination: PathBuf,
        request: CopyOptions,
    ) {
        self.start("Extracting", Effect::Writes, move |job| {
            let outcome = copy_out(&document, node, &destination, &request, &job.progress);
            reply(move |app| {
                let error = match outcome {
                    Ok(outcome) => return app.report_extraction(&outcome, &destination),
                    Err(error) => error,
                };
                let (question, about, request) = match error.hints().next() {
                    Some(Hint::Overwrite) => (
                        "Replace the existing files?",
                        "replace the existing files",
                        CopyOptions { overwrite: true, ..request },
                    ),
                    Some(Hint::IgnoreSizeLimit) => (
                        "Copy them all anyway?",
                        "copy them all",
                        CopyOptions { ignore_size_limit: true, ..request },
                    ),
                    _ => return app.fail(&error),
                };
                let about = format!("{}, or {about}.", error.message());
                app.ask(question, vec![(theme::PLAIN, about)], move |app| {
                    app.extract(document, node, destination, request);
                });
            })
        });
    }

    fn report_extraction(&mut self, outcome: &Extraction, destination: &Path) {
        let (files, size) = (text::count(outcome.files, "file"), text::size(outcome.bytes));
        let summary = format!("Extracted {files} ({size}) into {}", text::host_path(destination));
        let remarks = [outcome.warnings(), outcome.mappings()].concat();
        if remarks.is_empty() {
            return self.succeed(&summary);
        }
        let mut paragraphs = vec![
            (theme::STRONG, summary),
            (theme::PLAIN, format!("{}.", outcome.tally.details(true))),
        ];
        paragraphs.extend(remarks.into_iter().map(|remark| (theme::PLAIN, format!("• {remark}"))));
        self.tell("Extracted", paragraphs);
    }
}
