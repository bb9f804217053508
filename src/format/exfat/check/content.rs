//! What the content of clusters says about where a file or a directory starts and ends.
//!
//! Drivers pad a file's last sector with zeros. Behind that, on a used card, lies old data.

use super::reading::Reading;
use crate::device::{Span, all_zero, used_length};
use crate::format::exfat::set::{Allocation, holds_entries};
use crate::model::{Extent, Runs};
use crate::recover::chains::ends_in;
use crate::recover::content::{Gathered, Type, Verdict, validate};
use crate::recover::destroyed::{SECTOR, is_erased};
use crate::recover::found::guess_extension;

/// Fewer zeros than this are common inside any data.
const MIN_PADDING: usize = 8;

/// The first run of zeros in a cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Zeros {
    None,
    /// It goes from this byte to the end of a sector, like the padding after a file.
    Padding(u64),
    /// It lies inside a sector. Zeros are common in such a file, and say nothing about its end.
    Inside,
}

fn first_zeros(content: &[u8]) -> Zeros {
    let Some(at) = memchr::memmem::find(content, &[0; MIN_PADDING]) else { return Zeros::None };
    let sector_end = (at + 1).next_multiple_of(SECTOR as usize).min(content.len());
    if all_zero(&content[at..sector_end]) { Zeros::Padding(at as u64) } else { Zeros::Inside }
}

impl Reading<'_> {
    /// The clusters of `run`, without those that lie in holes of the image.
    pub(super) fn written_clusters(&self, run: Extent) -> impl Iterator<Item = u32> {
        let (device, units) = (self.scan.device, self.scan.volume.units);
        let (mut next, mut data_end) = (run.start, 0);
        std::iter::from_fn(move || {
            if next < run.end() && units.offset(next) >= data_end {
                let data = device.next_data(units.offset(next))?;
                (next, data_end) = (units.at(data.start)?.max(next), data.end());
            }
            next = next.checked_add(1)?;
            (next <= run.end()).then_some(next - 1)
        })
    }

    /// Whether a cluster is all zeros or erased.
    pub(super) fn is_unwritten(&self, cluster: u32) -> bool {
        let start = self.first_sector(cluster);
        all_zero(&start) && self.scan.is_blank(&[Extent::unit(cluster)])
            || is_erased(&start) && is_erased(&self.scan.unit_content(cluster))
    }

    pub(super) fn starts_file(&self, cluster: u32) -> bool {
        !matches!(guess_extension(&self.first_sector(cluster)), "txt" | "bin")
    }

    pub(super) fn zeros_in(&self, cluster: u32) -> Zeros {
        if !self.content_budget.spend(self.scan.volume.units.size.into()) {
            return Zeros::Inside;
        }
        first_zeros(&self.scan.unit_content(cluster))
    }

    fn last_sector(&self, cluster: u32) -> Vec<u8> {
        let end = self.scan.volume.units.span(Extent::unit(cluster)).end();
        self.scan.device.bytes(Span::new(end - SECTOR, SECTOR))
    }

    /// Whether a cluster is part of a directory, even if its first sectors are destroyed.
    pub(super) fn has_entries(&self, cluster: u32) -> bool {
        if self.starts_with_entries(cluster) {
            return true;
        }
        // A directory fills its cluster or ends in zeros, so most files are ruled out by one read.
        let last = self.last_sector(cluster);
        if !all_zero(&last) && !holds_entries(&last) || self.starts_file(cluster) {
            return false;
        }
        let content = self.scan.unit_content(cluster);
        let sectors = || content.chunks(SECTOR as usize);
        // Entries behind the padded end of a file are old data.
        let is_destroyed = |sector: &[u8]| all_zero(sector) || first_zeros(sector) == Zeros::None;
        sectors().find(|sector| !is_destroyed(sector)).is_some_and(holds_entries)
    }

    /// What the validator of its type says of the content of `runs`, if it has a known type.
    fn verdict_on(&self, runs: &[Extent]) -> Option<Verdict> {
        let file_type = Type::of(&self.first_sector(runs.first()?.start))?;
        if self.content_budget.is_cut_short() {
            return None;
        }
        let spans = runs.iter().map(|&run| self.scan.volume.units.span(run));
        let pieces = spans.map(|span| (Some(span.start), span.len));
        let validation = validate(file_type, &Gathered::new(self.scan.device, pieces, u64::MAX));
        self.content_budget.spend(validation.cost);
        Some(validation.verdict)
    }

    /// The length of the file in `runs`, by its type or by the padding in its last cluster.
    pub(super) fn content_length(&self, runs: &[Extent]) -> Option<u64> {
        let last = runs.last().filter(|last| last.len > 0)?.last();
        if let Some(Verdict::Whole { len, .. }) = self.verdict_on(runs) {
            return Some(len);
        }
        let used = match self.zeros_in(last) {
            Zeros::Padding(at) => at,
            _ => used_length(&self.scan.unit_content(last)) as u64,
        };
        Some(self.scan.volume.units.bytes(runs.total() - 1) + used)
    }

    /// Whether the content of an allocation ends at its size. `None` if nothing shows it.
    pub(super) fn ends_as_stated(&self, allocation: Allocation) -> Option<bool> {
        let (runs, units) = (self.runs_of(allocation)?, self.scan.volume.units);
        let last = runs.last()?.last();
        let used = allocation.size % u64::from(units.size);
        if ends_in(&self.scan, allocation.size, last) == Some(true) {
            return Some(true);
        }
        if !self.content_budget.spend(units.size.into()) {
            return None;
        }
        if used > 0 && used_length(&self.scan.unit_content(last)) as u64 == used
            || matches!(self.verdict_on(&runs), Some(Verdict::Whole { len, .. }) if len == allocation.size)
        {
            return Some(true);
        }
        let padding = Span::new(units.offset(last) + used, used.next_multiple_of(SECTOR) - used);
        (!self.scan.device.is_zero(padding)).then_some(false)
    }

    /// Whether a run is followed by a loose cluster that does not start a file.
    pub(super) fn is_followed_by_data(&self, allocation: Allocation) -> bool {
        let next = allocation.first.saturating_add(self.scan.volume.units.holding(allocation.size));
        allocation.is_contiguous
            && self.clusters().contains(next)
            && self.is_loose(Extent::unit(next))
            && !self.starts_file(next)
    }

    /// The first file of a loose run, and whether only padding shows where it ends.
    pub(super) fn first_file_in(&self, run: Extent, by_padding: bool) -> (Extent, bool) {
        let has_validator = run.len > 0 && Type::of(&self.first_sector(run.start)).is_some();
        let validated = std::cell::LazyCell::new(|| match self.verdict_on(&[run]) {
            Some(Verdict::Whole { len, .. } | Verdict::Unfinished { len }) => len,
            Some(Verdict::Broken { good, .. }) => good,
            _ => 0,
        });
        let mut zeros = if by_padding { Zeros::None } else { Zeros::Inside };
        for cluster in self.written_clusters(run) {
            let before = Extent::between(run.start, cluster);
            if !self.content_budget.spend(SECTOR) {
                break;
            }
            if before.len > 0 && self.starts_file(cluster) {
                return (before, false);
            }
            // Pictures and videos have zeros inside, so only their validator can tell.
            let has_ended = if has_validator {
                by_padding
                    && before.len > 0
                    && self.last_sector(cluster - 1).ends_with(&[0; MIN_PADDING])
                    && *validated <= self.scan.volume.units.bytes(before.len)
            } else {
                matches!(zeros, Zeros::Padding(_))
            };
            if has_ended && !all_zero(&self.first_sector(cluster)) {
                return (before, true);
            }
            if !has_validator && zeros == Zeros::None {
                zeros = self.zeros_in(cluster);
            }
        }
        (run, false)
    }
}
