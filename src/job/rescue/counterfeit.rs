//! A card with less flash than it claims, whose addresses wrap around.
//!
//! With 8 MiB of flash, what is written at 9 MiB lands at 1 MiB, and is read back at 1, 9, 17 and so
//! on. So every directory and file is seen many times, and later ones overwrite earlier ones
//! without a trace in any table.

use std::sync::Arc;

use foldhash::HashSet;

use super::scan::ScanResults;
use super::{Origin, Source, tidy};
use crate::device::{Device, Overlay, Shared, Span, Window};
use crate::format::{self, Options};
use crate::model::{Condition, Flags};
use crate::recover::content::FileType;
use crate::recover::destroyed::SECTOR;

/// A card that lacks its upper address lines shows its files again, a power of two further on.
/// Such a card also drops sectors, so it is enough that most of the copies are there.
pub fn period(device: &dyn Device, starts: &[u64]) -> Option<u64> {
    const SMALLEST_FLASH: u32 = 20;
    /// A few copies of a file may lie that far apart by chance.
    const LEAST_FILES: usize = 8;
    /// How many pairs of sectors are compared, which bounds the reading.
    const SAMPLE: usize = 64;
    let is_period = |&period: &u64| {
        let next = |start: u64| Some(start + period).filter(|&next| next < device.len());
        let twin = |start: u64| next(start).unwrap_or(start % period);
        let sample = starts.iter().step_by(starts.len().div_ceil(SAMPLE).max(1));
        let is_repeated = |&&start: &&u64| {
            twin(start) != start
                && starts.binary_search(&twin(start)).is_ok()
                && is_same(device, start + SECTOR, twin(start) + SECTOR)
        };
        // Two partitions with the same files are not a counterfeit. Their table is there only once.
        let repeats_first_sector = || {
            let mut rounds = repeats(period, period, device.len()).take(SAMPLE);
            device.is_zero(Span::new(0, SECTOR)) || rounds.any(|round| is_same(device, 0, round))
        };
        starts.partition_point(|&start| start < period) >= LEAST_FILES
            && 2 * sample.clone().filter(is_repeated).count() > sample.count()
            && repeats_first_sector()
    };
    let sizes = (SMALLEST_FLASH..u64::BITS).map(|shift| 1 << shift);
    sizes.take_while(|&size| size < device.len()).find(is_period)
}

/// Whether the sectors at two offsets hold the same bytes.
pub fn is_same(device: &dyn Device, one: u64, other: u64) -> bool {
    one == other || device.bytes(Span::new(one, SECTOR)) == device.bytes(Span::new(other, SECTOR))
}

/// Reads each volume again, without the copies of directories that lie in other clusters than
/// they name. Those would be taken for lost directories.
pub fn reopen(device: &Shared, traces: &ScanResults, sources: &mut [Source]) {
    for source in sources {
        let (area, mut medium) = (source.area(), Overlay::new(device.clone()));
        for entries in traces.entries.iter().filter(|entries| entries.span.start >= area.start) {
            if entries.cluster.is_some_and(|named| area.offset(named) != Some(entries.span.start)) {
                medium.zero(entries.span);
            }
        }
        let medium: Shared = Arc::new(medium);
        let window = Window::onto(&medium, Span::new(source.start, source.analysis.device.len()));
        let options = Options { deleted: true, ..source.analysis.options };
        if let Ok(analysis) = format::open(&window, &options) {
            source.analysis = analysis;
        }
    }
}

/// Keeps one file of those that start in the same flash, and marks as guessed all that cannot be checked.
pub fn drop_copies(period: u64, sources: &mut [Source]) {
    let mut seen = HashSet::default();
    for source in sources.iter_mut().filter(|source| source.origin != Origin::Carved) {
        let volume = &mut source.analysis.volume;
        let mut files: Vec<_> = volume.ids().filter(|&id| tidy::is_rescued(volume, id)).collect();
        files.sort_by_cached_key(|&id| {
            let depth = std::cmp::Reverse(volume.ancestry(id).count());
            (volume.condition(id).is_doubtful(), volume[id].flags.has(Flags::UNRECORDED), depth)
        });
        let mut copies = Vec::new();
        for id in files {
            let place = volume.offset_in(id, 0).map(|offset| (source.start + offset) % period);
            let is_unknown_data =
                volume[id].flags.has(Flags::UNRECORDED) && volume.name(id).ends_with(b".bin");
            if is_unknown_data || place.is_some() && !seen.insert((place, volume[id].size)) {
                copies.push(id);
            } else if FileType::named_by(volume.name(id)).is_none()
                && volume.condition(id) < Condition::Guessed
            {
                volume.mark_guessed(id, 0, "this counterfeit card may have overwritten it");
            }
        }
        volume.detach_all(&copies);
    }
}

/// `first`, and every `period` bytes from there up to `end`. A period may not fit a `usize`.
pub fn repeats(first: u64, period: u64, end: u64) -> impl Iterator<Item = u64> {
    let all = std::iter::successors(Some(first), move |at| at.checked_add(period));
    all.take_while(move |&at| at < end)
}
