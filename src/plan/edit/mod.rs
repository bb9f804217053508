//! Editing: a request, or a script of them, becomes one change that is made whole or not at all.

mod bake;
mod put;
mod request;
mod session;

use std::sync::Arc;

pub use bake::{require_bakeable, set_baked};
pub use request::Edit;
pub use session::{Session, require_editable};

use super::host_tree::HostEntry;
use super::{Change, proof};
use crate::device::{Overlay, Shared};
use crate::editor::Placement;
use crate::error::Result;
use crate::format::{self, Analysis, CreateOptions, Options};

/// Plans one edit of `before`, which was opened on `base`.
pub fn plan(before: &Analysis, base: &Shared, edit: &Edit, headspace: u32) -> Result<Change> {
    let mut session = Session::new(before, base)?;
    session.apply(edit, Placement::for_edits(before.options.dffs, headspace))?;
    session.finish()
}

/// A new volume that holds the tree `entries`, if there are any.
pub fn create(
    request: &CreateOptions,
    entries: &[HostEntry],
    dffs: bool,
    headspace: u32,
) -> Result<Arc<Overlay>> {
    let empty = Arc::new(format::create(request)?);
    let options = Options {
        format: Some(request.format),
        codepage: request.codepage,
        dffs,
        ..Options::default()
    };
    let before = proof::reopen_healthy(&Options { can_grow: true, ..options }, &empty)?;
    if entries.is_empty() {
        return Ok(empty);
    }
    let edit = Edit::Put { entries, path: b"/", kind: None };
    Ok(plan(&before, &(empty as Shared), &edit, headspace)?.after)
}
