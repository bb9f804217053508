//! Saving the list of files that may be damaged. A repaired volume does not record them.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use crate::error::Error;
use crate::model::NodeId;
use crate::text;
use crate::ui::json;
use crate::ui::report::Affected;
use crate::ui::tui::app::{App, OpenPlan};
use crate::ui::tui::document::Document;

fn doubtful_files(document: &Document) -> Vec<NodeId> {
    let worst_first = document.conditions.affected.iter().copied();
    worst_first.take_while(|&id| document.volume().condition(id).is_doubtful()).collect()
}

/// As the `affected` of `dufs-fsck --json`, or else condition, path and reason with tabs between.
fn listing(document: &Document, files: &[NodeId], as_json: bool) -> String {
    let volume = document.volume();
    let damaged = volume.affected_files().into_iter().collect::<foldhash::HashMap<_, _>>();
    let files = files.iter().filter_map(|id| Some((*id, *damaged.get(id)?)));
    if as_json {
        let affected: Vec<_> =
            files.map(|(id, damage)| Affected::new(volume, id, damage)).collect();
        return json::document(&serde_json::json!({"schema": 1, "affected": affected}));
    }
    let mut lines = String::new();
    for (id, damage) in files {
        let path = text::escape(&volume.listed_path(id));
        lines += &format!("{}\t{path}\t{}\n", damage.condition.name(), damage.reason);
    }
    lines
}

/// Never replaces a file, and leaves no part of a list.
fn save(path: &Path, listing: &str) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    let written =
        file.write_all(listing.as_bytes()).and_then(|()| crate::sys::file::sync_all(&file));
    written.inspect_err(|_| drop(std::fs::remove_file(path)))
}

impl App {
    pub fn ask_list_name(&mut self) {
        let document = match &self.plan {
            Some(OpenPlan::Repair(plan)) => plan.proposal().map(|proposal| proposal.after.clone()),
            _ => None,
        };
        let Some(document) = document.or(self.document()) else { return };
        let files = doubtful_files(&document);
        if files.is_empty() {
            return self.succeed("No file is guessed or incomplete: there is nothing to list");
        }
        let count = text::count(files.len(), "doubtful file");
        let label = format!("Save the list of {count} as:");
        self.ask_path(&label, self.name_with("-doubtful.txt"), move |app, path| {
            let as_json = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json"));
            match save(&path, &listing(&document, &files, as_json)) {
                Ok(()) => app.succeed(&format!("Listed {count} in {}", text::host_path(&path))),
                Err(cause) => {
                    app.fail(&Error::io("create", &path, &cause).then("Choose another name"))
                }
            }
        });
    }
}
