//! Finding the sectors of tables that may hold a file's data, as after a misdirected write.
//!
//! A bitmap or an inode table can hold any bytes, so their look proves nothing. But the model is
//! the repaired volume: a sector in which a repair replaces more than a field or two is not one
//! that the rest of the volume bears out.

use std::sync::Arc;

use crate::device::{Device, Shared, Span};
use crate::format::Analysis;
use crate::format::sift::{directories, spans_of};
use crate::model::{Severity, spans_without};
use crate::progress::Progress;
use crate::recover::destroyed::SECTOR;
use crate::write::plan::repair::{self, Choice};

/// So many replaced bytes in one sector may be wrong fields. Zeros and ones do not count.
const MOST_WRONG: usize = 8;

/// Those sectors of the merged `metadata`, in the volume, which was opened on `base`. Directories
/// are left aside, since each format tells their entries from other data.
pub fn suspects(
    analysis: &Analysis,
    base: &Shared,
    metadata: &[Span],
    progress: &Progress,
) -> Vec<Span> {
    if analysis.findings.iter().all(|finding| finding.severity() == Severity::Note) {
        return Vec::new();
    }
    let listings = directories(analysis).flat_map(|dir| spans_of(analysis, dir));
    let tables = spans_without(metadata, &Span::merged(listings.collect()));
    let choice = Choice { salvage: true, ..Choice::default() };
    let plan = repair::prepare(Arc::new(analysis.clone()), base)
        .and_then(|before| repair::plan(&before, base, &choice, None, progress));
    let mut suspects = Vec::new();
    let left = match &plan {
        Ok(plan) => {
            let written: Vec<Span> =
                plan.image.changes().into_iter().map(|(span, _)| span).collect();
            let sectors = Span::merged(written.iter().map(|span| span.aligned(SECTOR)).collect());
            let parts = super::within(&sectors, &tables);
            let sectors = Span::merged(parts.iter().map(|span| span.aligned(SECTOR)).collect());
            for sector in sectors.iter().flat_map(|span| span.chunks(SECTOR)) {
                let pairs = analysis.device.bytes(sector).into_iter().zip(plan.image.bytes(sector));
                let replaced = pairs.filter(|&(old, new)| old != new && !matches!(old, 0 | 0xFF));
                if replaced.count() > MOST_WRONG {
                    suspects.push(sector);
                }
            }
            &plan.after.findings
        }
        Err(_) => &analysis.findings,
    };
    // Nothing says what belongs where damage cannot be repaired.
    let places = left.iter().filter(|it| !it.is_bookkeeping()).flat_map(|it| it.places());
    let places = places.filter_map(|(_, span)| span).filter(|span| span.len > MOST_WRONG as u64);
    suspects.extend(places.map(|span| span.aligned(SECTOR)));
    super::within(&suspects, &tables)
}
