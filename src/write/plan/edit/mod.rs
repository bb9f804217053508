//! Editing: a request, or a script of them, becomes one change that is made whole or not at all.

mod bake;
mod put;
mod request;
mod session;

use std::sync::Arc;

pub use bake::{require_bakeable, set_baked};
pub use request::Edit;
pub use session::{Session, require_editable, require_undamaged};

use super::host_tree::HostEntry;
use super::{Change, proof};
use crate::device::{Overlay, Shared, Span};
use crate::editor::Placement;
use crate::error::Result;
use crate::format::{self, Analysis, CreateOptions, Options};
use crate::model::Kind;

/// Plans one edit of `before`, which was opened on `base`.
pub fn plan(before: &Analysis, base: &Shared, edit: &Edit, headspace: u32) -> Result<Change> {
    let mut session = Session::new(before, base)?;
    session.apply(edit, Placement::for_edits(before.options.dffs, headspace))?;
    session.finish()
}

/// The plan to make one file or directory contiguous, with what a preview shows of it.
pub struct Relocation {
    pub change: Change,
    pub after: Analysis,
    /// With those of other files that slide aside.
    pub bytes_to_move: u64,
}

pub fn plan_relocation(
    before: &Analysis,
    base: &Shared,
    path: &[u8],
    kind: Kind,
) -> Result<Relocation> {
    let change = plan(before, base, &Edit::Relocate { path, size: None, kind: Some(kind) }, 0)?;
    let after = proof::reopen_healthy(&before.options, &change.after)?;
    let units = after.volume.units;
    let in_use =
        Span::merged(after.volume.owners().iter().map(|&(run, _)| units.span(run)).collect());
    let mut bytes_to_move = 0;
    for (changed, _) in change.after.changes() {
        for (part, is_in_use) in changed.split_by(&in_use) {
            // Less than a unit is an entry that was rewritten in place.
            if is_in_use {
                bytes_to_move += part.len - part.len % u64::from(units.size);
            }
        }
    }
    Ok(Relocation { change, after, bytes_to_move })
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
