//! Telling a volume that was just formatted over files from one that is simply empty.

use super::scan;
use crate::device::Span;
use crate::format::former::family_of;
use crate::format::{self, Analysis, Options};
use crate::model::{Flags, Runs};
use crate::progress::Progress;
use crate::recover::content;
use crate::recover::destroyed::SECTOR;

/// What a camera or a system puts on a new card, and a few photos. It only limits the advice.
const MOST_NODES: usize = 64;
/// One sector in so many bytes is looked at first. Where all are blank, nothing more is read.
const STRIDE: usize = 256 << 10;
/// From the middle of a photo to the start of the next.
const SEARCH: u64 = 16 << 20;

/// Whether the volume is sound and nearly empty, yet has directories or files at the start of its
/// free space that no deleted entry accounts for. For any fuller volume this reads nothing.
pub fn is_formatted_over(analysis: &Analysis) -> bool {
    let (volume, device) = (&analysis.volume, analysis.device.as_ref());
    let is_nearly_empty =
        volume.entry_count() <= MOST_NODES && volume.free.total() >= volume.units.range.len / 4 * 3;
    if !is_nearly_empty || family_of(volume.format).is_none() || analysis.errors().next().is_some()
    {
        return false;
    }
    let Some(&longest) = volume.free.iter().max_by_key(|run| run.len) else { return false };
    let free = volume.units.span(longest);
    let start_of_free = Span::new(free.start, free.len.min(SEARCH));
    let mut samples = (start_of_free.start..start_of_free.end()).step_by(STRIDE);
    if samples.all(|offset| content::is_blank(&device.bytes(Span::new(offset, SECTOR)))) {
        return false;
    }
    let traces = scan::scan(device, start_of_free, &Progress::default());
    (!traces.entries.is_empty() || !traces.file_starts.is_empty()) && !has_deleted(analysis)
}

fn has_deleted(analysis: &Analysis) -> bool {
    let Ok(with_deleted) =
        format::open(&analysis.device, &Options { deleted: true, ..analysis.options })
    else {
        return false;
    };
    with_deleted.volume.ids().any(|node| with_deleted.volume[node].flags.has(Flags::DELETED))
}
