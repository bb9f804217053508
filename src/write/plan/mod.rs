//! Plans: repair, defragmentation and editing each turn a model into changed bytes, in memory.
//!
//! Every plan is checked again before it is returned, and nothing here writes to an image.

#[cfg(fuse)]
pub mod batch;
mod content;
pub mod create;
pub mod defrag;
pub mod edit;
pub mod host_tree;
mod proof;
pub mod repair;
pub mod resize;
pub mod table;

use std::sync::Arc;

use crate::device::{Clip, Device, Overlay, Shared, Span, WriteLimit};
use crate::editor::Editor;
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::format::disk::UNLISTED;
use crate::model::{Code, Extent, Units};
use crate::text;

/// What the journal needs to put a plan on an image.
#[derive(Clone)]
pub struct Change {
    pub after: Arc<Overlay>,
    /// What must be as it is now, apart from the change itself, for its journal to apply.
    pub watched: Vec<Span>,
    /// Free space, which is written without the journal.
    pub spare: Vec<Span>,
    /// Free space must be cleared again if the change is abandoned.
    pub spare_is_zero: bool,
    /// Where the old bytes of a large write need not be kept.
    pub bulk: Option<Span>,
}

impl Change {
    /// A change that can be undone byte for byte.
    pub fn reversible(after: Arc<Overlay>, watched: Vec<Span>) -> Self {
        Self { after, watched, spare: Vec::new(), spare_is_zero: false, bulk: None }
    }

    /// One of many batches. It cannot be undone, and `spare` is the free units that it fills.
    pub fn batch(after: Arc<Overlay>, editor: &Editor, spare: Vec<Extent>) -> Self {
        const PAGE: u64 = 4096;
        let units = editor.volume().units;
        // The pages around the changes stand for all the metadata, which is too much to read per batch.
        let mut watched = vec![Span::new(0, PAGE)];
        for (span, _) in after.changes() {
            if span.len < PAGE || span.start < units.origin {
                watched.push(Span::between(
                    span.start / PAGE * PAGE,
                    span.end().next_multiple_of(PAGE),
                ));
            }
        }
        Self {
            bulk: Some(Span::between(units.origin, after.len())),
            after,
            watched: Span::merged(watched),
            spare: spans(units, spare.into_iter()),
            spare_is_zero: editor.rules.free_is_zero,
        }
    }

    /// The changes of volumes, each with the offset of its volume, as one change of the image.
    /// Every write passes through here, which is what keeps it inside its partition.
    pub fn on_image(image: &Shared, changes: &[(u64, Change)]) -> Result<Self> {
        image.require_present()?;
        for (_, change) in changes {
            change.require_within_limit()?;
        }
        if let [(0, only)] = changes
            && Arc::ptr_eq(only.after.base(), image)
        {
            return Ok(only.clone());
        }
        let mut after = Overlay::new(image.clone());
        let mut whole = Self::reversible(Arc::new(after.clone()), Vec::new());
        for (start, change) in changes {
            let (source, end): (Shared, u64) = (change.after.clone(), start + change.after.len());
            if start + change.after.base().len() >= image.len() {
                after.set_len(end);
            }
            for (span, zeros) in change.after.changes() {
                if zeros {
                    after.zero(span.shifted(*start));
                } else {
                    after.paste(start + span.start, Clip::of(&source, span));
                }
            }
            whole.watched.extend(change.watched.iter().map(|span| span.shifted(*start)));
            whole.spare.extend(change.spare.iter().map(|span| span.shifted(*start)));
            whole.spare_is_zero |= change.spare_is_zero;
            whole.bulk = change.bulk.map(|span| span.shifted(*start));
        }
        Ok(Self { after: Arc::new(after), watched: Span::merged(whole.watched), ..whole })
    }

    /// This change, and then what `later` changes in its result.
    pub fn followed_by(self, later: &Arc<Overlay>) -> Self {
        let (mut after, source): (Overlay, Shared) = (Overlay::clone(&self.after), later.clone());
        after.set_len(later.len());
        for (span, is_zeros) in later.changes() {
            if is_zeros {
                after.zero(span);
            } else {
                after.paste(span.start, Clip::of(&source, span));
            }
        }
        Self { after: Arc::new(after), ..self }
    }

    fn require_within_limit(&self) -> Result<()> {
        match self.after.write_limit() {
            WriteLimit::Partition(len) if self.after.len() > len => Err(Error::refused(format!(
                "the volume needs {} more than its partition has, so nothing was written; correct \
                 the partition table, or copy the volume out of it",
                text::size(self.after.len() - len)
            ))),
            WriteLimit::ReadOnly(what) if !self.after.changes().is_empty() => {
                Err(never_written(what))
            }
            _ => Ok(()),
        }
    }
}

fn never_written(what: &str) -> Error {
    if what == UNLISTED {
        return Error::refused(format!("the volume is {what}")).hint(Hint::Repair);
    }
    Error::refused(format!("the volume is {what}, and is never written")).hint(Hint::Extract)
}

fn spans(units: Units, extents: impl Iterator<Item = Extent>) -> Vec<Span> {
    extents.map(|extent| units.span(extent)).collect()
}

/// The errors that make a volume unfit to change. Being fragmented is not one of them.
fn damage(analysis: &Analysis) -> impl Iterator<Item = &crate::model::Finding> {
    analysis.errors().filter(|finding| finding.code != Code::ChainFragmented)
}

fn require_health(analysis: &Analysis) -> Result<()> {
    let Some(first) = damage(analysis).next() else { return Ok(()) };
    let errors = text::count(damage(analysis).count(), "error");
    let code = first.code.name();
    let message = format!("the volume is damaged ({errors}, such as {code})");
    Err(Error::new(ErrorKind::Damaged, message).hint(Hint::Repair))
}
