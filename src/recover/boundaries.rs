//! Where files start and end in a volume's units, judged by their content.
//!
//! A file starts with the signature of its type. It ends where the validator of that type says,
//! or else where the padding starts. Padding is only a hint: some drivers write none, and on a
//! used card old data follows it. The rules for the bytes themselves are in [`super::content`].

use super::budget::Budget;
use super::content::{
    self, DataEnd, FileType, Gathered, MIN_PADDING, Verdict, ZeroRun, ends_in_padding,
};
use super::destroyed::{SECTOR, is_erased};
use crate::check::Scan;
use crate::device::{Span, all_zero, used_length};
use crate::model::{Extent, NodeId, Runs};

pub fn first_sector(scan: &Scan, unit: u32) -> Vec<u8> {
    let units = scan.volume.units;
    scan.device.sparse_bytes(Span::new(units.offset(unit), SECTOR.min(units.size.into())))
}

pub fn last_sector(scan: &Scan, unit: u32) -> Vec<u8> {
    let span = scan.volume.units.span(Extent::unit(unit));
    scan.device.bytes(Span::between(span.end() - SECTOR.min(span.len), span.end()))
}

/// The usual extension of the file that starts at `unit`, if it has a known signature.
pub fn signature(scan: &Scan, unit: u32) -> Option<&'static str> {
    content::signature_of(&first_sector(scan, unit))
}

/// Whether `node`'s name fits the type that [`signature`] found.
pub fn is_named_as(scan: &Scan, node: NodeId, signature: &str) -> bool {
    content::usual_extension(scan.volume.name(node)) == Some(signature)
}

/// Whether `unit` is all zeros, or erased.
pub fn is_unwritten(scan: &Scan, unit: u32) -> bool {
    let start = first_sector(scan, unit);
    all_zero(&start) && scan.is_blank(&[Extent::unit(unit)])
        || is_erased(&start) && is_erased(&scan.unit_content(unit))
}

/// The units of `run`, without those that lie in holes of the image.
pub fn written_units<'a>(scan: &Scan<'a>, run: Extent) -> impl Iterator<Item = u32> + use<'a> {
    let (device, units) = (scan.device, scan.volume.units);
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

/// Whether the padding in `unit` starts exactly where a file of `size` would end. `None` if the
/// size leaves too little room for padding.
pub fn ends_in(scan: &Scan, size: u64, unit: u32) -> Option<bool> {
    let units = scan.volume.units;
    let used = size % u64::from(units.size);
    let padding = (used + 1).next_multiple_of(SECTOR).min(units.size.into()) - used;
    if used == 0 || padding < MIN_PADDING as u64 {
        return None;
    }
    let from_last_byte = Span::new(units.offset(unit) + used - 1, 1 + padding);
    Some(used_length(&scan.device.sparse_bytes(from_last_byte)) == 1)
}

/// Whether `chain`, taken as all of `node` or its end, ends where the size says.
pub fn ends_right(scan: &Scan, node: NodeId, chain: &[Extent]) -> bool {
    let size = scan.volume[node].size;
    chain.last().is_some_and(|last| ends_in(scan, size, last.last()) == Some(true))
}

/// Whether some sector of `unit` ends in padding, as a file's last does.
pub fn is_padded(scan: &Scan, unit: u32) -> bool {
    scan.unit_content(unit).chunks(SECTOR as usize).any(ends_in_padding)
}

/// The tests that read whole units or files. They pay for the bytes from `budget`.
#[derive(Clone, Copy)]
pub struct EndFinder<'a> {
    pub scan: &'a Scan<'a>,
    pub budget: &'a Budget,
}

impl EndFinder<'_> {
    pub fn zeros_in(self, unit: u32) -> ZeroRun {
        if !self.budget.spend(self.scan.volume.units.size.into()) {
            return ZeroRun::Inside;
        }
        ZeroRun::first_in(&self.scan.unit_content(unit))
    }

    /// What the validator says of the content of `runs`, if its type has one.
    fn verdict_on(self, runs: &[Extent]) -> Option<Verdict> {
        let file_type = FileType::of(&first_sector(self.scan, runs.first()?.start))?;
        if self.budget.is_cut_short() {
            return None;
        }
        let spans = runs.iter().map(|&run| self.scan.volume.units.span(run));
        let fragments = spans.map(|span| (Some(span.start), span.len));
        let file = Gathered::new(self.scan.device, fragments, u64::MAX);
        let validation = content::validate(file_type, &file);
        self.budget.spend(validation.cost);
        Some(validation.verdict)
    }

    /// The length of the file in `runs`, by its type or by the padding in its last unit.
    pub fn content_length(self, runs: &[Extent]) -> Option<u64> {
        let last = runs.last().filter(|last| last.len > 0)?.last();
        if let Some(Verdict::Whole { len, .. }) = self.verdict_on(runs) {
            return Some(len);
        }
        let used = match self.zeros_in(last) {
            ZeroRun::Padding(at) => at,
            _ => used_length(&self.scan.unit_content(last)) as u64,
        };
        Some(self.scan.volume.units.bytes(runs.total() - 1) + used)
    }

    /// Like [`ends_in`], but it also asks the rest of the unit and the validator. `Some(false)`
    /// means that there is data where the padding should be.
    pub fn ends_at(self, runs: &[Extent], size: u64) -> Option<bool> {
        let (last, units) = (runs.last()?.last(), self.scan.volume.units);
        if ends_in(self.scan, size, last) == Some(true) {
            return Some(true);
        }
        if !self.budget.spend(units.size.into()) {
            return None;
        }
        let (content, expected) = (self.scan.unit_content(last), size % u64::from(units.size));
        let end_within = |len: u64| {
            DataEnd::of(used_length(&content[..content.len().min(len as usize)]) as u64, expected)
        };
        if expected > 0 && end_within(units.size.into()) == DataEnd::Exact
            || matches!(self.verdict_on(runs), Some(Verdict::Whole { len, .. }) if len == size)
        {
            return Some(true);
        }
        (end_within(expected.next_multiple_of(SECTOR)) == DataEnd::Late).then_some(false)
    }

    /// Whether padding starts in an earlier sector of `last` than a file of `size` ends in. A
    /// shorter file that was written over it would leave that.
    pub fn has_earlier_end(self, last: u32, size: u64) -> bool {
        let used = (size - 1) % u64::from(self.scan.volume.units.size) + 1;
        let end = used.next_multiple_of(SECTOR);
        matches!(self.zeros_in(last), ZeroRun::Padding(at) if at + SECTOR < end)
    }

    /// Whether `unit` alone looks like a whole file: it has a signature, or its data ends in
    /// padding. Any other unit may be a part of a file, or of a destroyed directory.
    pub fn is_whole_file(self, unit: u32) -> bool {
        matches!(self.zeros_in(unit), ZeroRun::Padding(at) if at % SECTOR != 0)
            || signature(self.scan, unit).is_some()
    }

    /// The first of the files that lie back to back in `run`, and whether only padding shows where
    /// it ends. Without `by_padding`, only the next signature ends it.
    pub fn first_file_in(self, run: Extent, by_padding: bool) -> (Extent, bool) {
        let scan = self.scan;
        let has_validator = run.len > 0 && FileType::of(&first_sector(scan, run.start)).is_some();
        let validated = std::cell::LazyCell::new(|| match self.verdict_on(&[run]) {
            Some(Verdict::Whole { len, .. } | Verdict::Unfinished { len }) => len,
            Some(Verdict::Broken { good, .. }) => good,
            _ => 0,
        });
        let mut zeros = if by_padding { ZeroRun::None } else { ZeroRun::Inside };
        for unit in written_units(scan, run) {
            let before = Extent::between(run.start, unit);
            if !self.budget.spend(SECTOR) {
                break;
            }
            if before.len > 0 && signature(scan, unit).is_some() {
                return (before, false);
            }
            // Pictures and videos have zeros inside, so only their validator can tell.
            let has_ended = if has_validator {
                by_padding
                    && before.len > 0
                    && ends_in_padding(&last_sector(scan, unit - 1))
                    && *validated <= scan.volume.units.bytes(before.len)
            } else {
                matches!(zeros, ZeroRun::Padding(_))
            };
            if has_ended && !all_zero(&first_sector(scan, unit)) {
                return (before, true);
            }
            if !has_validator && zeros == ZeroRun::None {
                zeros = self.zeros_in(unit);
            }
        }
        (run, false)
    }
}
