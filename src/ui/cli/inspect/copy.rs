//! `copy`.

use std::path::Path;

use super::arguments::InspectArguments;
use super::open::open_image;
use super::output::Output;
use crate::ui::cli::{Done, Interrupts, exit, note};
use crate::write::journal;

pub fn run(arguments: &InspectArguments, path: &Path, new: &Path, out: &mut Output) -> Done {
    journal::refuse_existing(new)?;
    let (image, interrupts) = (open_image(arguments, path)?, Interrupts::install());
    let unreadable =
        interrupts.while_writing("Copying", |progress| image.write_copy(&[], new, progress))?;
    if out.json {
        out.document(&serde_json::json!({"schema": 1, "unreadable_bytes": unreadable}))?;
    }
    if unreadable > 0 {
        note(image.zeros_in_copy(unreadable));
        return Ok(exit::ERRORS_LEFT);
    }
    Ok(exit::CLEAN)
}
