//! Copying the selection to the host.

use std::path::Path;

use crate::export::{self, Outcome, Request};
use crate::model::NodeId;
use crate::text;
use crate::tui::app::App;
use crate::tui::theme;
use crate::tui::worker::{Effect, reply};

const REMARKS_SHOWN: usize = 200;

impl App {
    pub fn ask_destination(&mut self) {
        let Some(browser) = self.shown() else { return };
        let (document, node) = (browser.document.clone(), browser.place().node);
        let Some(node) = node else { return self.say("Select a file or directory to extract") };
        let usual = if node == NodeId::ROOT { self.name_with("-files") } else { ".".into() };
        let label = format!(
            "Extract {} into:",
            crate::tui::widgets::fit_end(&document.volume().shown(node), 32)
        );
        self.ask_path(&label, usual, move |app, destination| {
            app.start("Extracting", Effect::Writes, move |job| {
                let outcome = export::extract(
                    &document.analysis,
                    node,
                    &destination,
                    &Request::default(),
                    &job.progress,
                );
                reply(move |app| match outcome {
                    Ok(outcome) => app.report_extraction(&outcome, &destination),
                    Err(error) => app.fail(&error),
                })
            });
        });
    }

    fn report_extraction(&mut self, outcome: &Outcome, destination: &Path) {
        let (files, size) = (text::count(outcome.files, "file"), text::size(outcome.bytes));
        let summary = format!("Extracted {files} ({size}) into {}", text::host_path(destination));
        let mut remarks = outcome.warnings();
        if remarks.is_empty() {
            return self.succeed(&summary);
        }
        if remarks.len() > REMARKS_SHOWN {
            let more = remarks.split_off(REMARKS_SHOWN).len();
            remarks.push(format!("and {more} more"));
        }
        let lead = [(theme::STRONG, summary), (theme::PLAIN, String::new())];
        self.tell(
            "Extracted",
            lead.into_iter()
                .chain(remarks.into_iter().map(|remark| (theme::PLAIN, remark)))
                .collect(),
        );
    }
}

impl Outcome {
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
}
