//! A directory's list: a count, that many record numbers, and zeros.
//!
//! Given the children that a directory has, this decides whether its list is right, has an ordinary
//! fault, or lies in a destroyed range. Each child stores its own place, so the fix is the
//! same and costs nothing. But clusters are not aligned to sectors: a sector that took the start of
//! a list may have taken the end of the file before it, and that file is marked.

use super::content::words;
use super::geometry::Geometry;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs};
use crate::recover::content::ZeroRun;
use crate::recover::destroyed::{DestroyedRange, Fill, SECTOR, sector_at};
use crate::text;

/// A delete that is cut off can leave two words zero: the count and a slot.
const MIN_WIPED_WORDS: usize = 3;

pub struct ChildList {
    /// Without the zeros at the end.
    pub words: Vec<u32>,
    /// How many bytes were read for them.
    read: u64,
    /// A hash of the name and kind of each child whose record confirms its slot.
    pub confirmed: Vec<u32>,
    /// A child was put in or taken out against what the list says.
    pub is_overruled: bool,
}

impl ChildList {
    /// Of a chain that is longer than `records` could fill, only that much is read.
    pub fn read(scan: &Scan, dir: NodeId, records: usize) -> Self {
        let longest = 4 * (records as u64 + 1) + 4096;
        let mut bytes = vec![0; scan.volume.readable_len(dir).min(longest) as usize];
        scan.volume.read(scan.device, dir, 0, &mut bytes);
        let slots = bytes.as_chunks::<4>().0;
        let len = slots.iter().rposition(|word| *word != [0; 4]).map_or(0, |last| last + 1);
        let words: Vec<u32> = words(&bytes[..4 * len]).collect();
        Self {
            words,
            read: bytes.len() as u64,
            confirmed: Vec::with_capacity(len),
            is_overruled: false,
        }
    }

    pub fn count(&self) -> u32 {
        self.words.first().copied().unwrap_or(0)
    }

    pub fn is_confirmed(&self) -> bool {
        self.confirmed.len() == self.words.len().saturating_sub(1)
    }

    /// Whether nothing can be wrong with the directory, which spares a look at each child's node.
    pub fn is_plainly_sound(&mut self, scan: &Scan, geometry: Geometry, dir: NodeId) -> bool {
        let (children, volume) = (self.confirmed.len(), &scan.volume);
        self.confirmed.sort_unstable();
        let is_one_run_that_fits = matches!(volume.extents(dir), [run] if run.len == geometry.directory_clusters(children));
        let rest = Span::between(self.read, u64::MAX);
        let is_zero = |(at, len): (Option<u64>, u64)| {
            at.is_some_and(|at| scan.device.is_zero(Span::new(at, len)))
        };
        self.is_confirmed()
            && !self.is_overruled
            && self.count() as usize == children
            && self.confirmed.windows(2).all(|pair| pair[0] != pair[1])
            && is_one_run_that_fits
            && volume.locate(dir, rest).into_iter().all(is_zero)
    }
}

pub struct ListCheck {
    geometry: Geometry,
    cross_linked: Vec<Extent>,
    destroyed: Vec<DestroyedRange>,
}

impl ListCheck {
    pub fn new(scan: &Scan, geometry: Geometry) -> Self {
        let cross_linked = Extent::merged(scan.volume.cross_linked.iter().copied());
        Self { geometry, cross_linked, destroyed: Vec::new() }
    }

    /// Returns whether `list` is right for the `children`, which are in order of slot.
    pub fn check(
        &mut self,
        scan: &mut Scan,
        dir: NodeId,
        list: &[u32],
        children: &[NodeId],
    ) -> bool {
        let Some((position, message)) = self.first_fault(scan, dir, list, children) else {
            return true;
        };
        if let Some(mut range) = self.destroyed_part(scan, dir, list, children) {
            range.nodes.push(dir);
            range.nodes.extend(children);
            range.actions.push(Action::Rebuild(dir));
            self.destroyed.push(range);
            return false;
        }
        let span = scan.volume.offset_in(dir, position).map(|at| Span::new(at, 4));
        let records = text::count(children.len(), "record");
        let summary = format!("rebuild its list from the {records} in it");
        let fix = Fix::new(summary, [Action::Rebuild(dir)]);
        scan.report(Finding::new(Code::DirectoryListWrong, message).on(dir).at(span).fix(fix));
        false
    }

    /// Where and how a directory's list first departs from its children.
    fn first_fault(
        &self,
        scan: &Scan,
        dir: NodeId,
        list: &[u32],
        children: &[NodeId],
    ) -> Option<(u64, String)> {
        let volume = &scan.volume;
        let word = |index: usize| list.get(index).copied().unwrap_or(0);
        if word(0) as usize != children.len() {
            let records = text::count(children.len(), "record");
            return Some((0, format!("its count says {}, but it holds {records}", word(0))));
        }
        for (slot, &child) in (1..).zip(children) {
            if word(slot) != volume[child].number {
                let name = text::escape(volume.name(child));
                let message =
                    format!("slot {slot} names record {} instead of '{name}'", word(slot));
                return Some((4 * slot as u64, message));
            }
        }
        let end = 4 * (children.len() as u64 + 1);
        for (at, len) in volume.locate(dir, Span::between(end, u64::MAX)) {
            if at.is_some_and(|at| !scan.device.is_zero(Span::new(at, len))) {
                let zeros = list.iter().skip(children.len() + 1).take_while(|&&word| word == 0);
                let message = "its list is not zero after the last slot";
                return Some((end + 4 * zeros.count() as u64, message.into()));
            }
        }
        let wanted = self.geometry.directory_clusters(children.len());
        let has = volume.extents(dir).total();
        (wanted != has).then(|| {
            (0, format!("its list needs {}, but its chain has {has}", volume.units.count(wanted)))
        })
    }

    /// The words from the first wrong one to the last, if they are wiped or nearly all invalid.
    fn destroyed_part(
        &self,
        scan: &Scan,
        dir: NodeId,
        list: &[u32],
        children: &[NodeId],
    ) -> Option<DestroyedRange> {
        let chain = scan.volume.extents(dir);
        // In a shared cluster, the strange words are the other owner's content.
        if chain.without(&self.cross_linked).total() < chain.total() {
            return None;
        }
        let mut right = vec![children.len() as u32];
        right.extend(children.iter().map(|&child| scan.volume[child].number));
        let word = |words: &[u32], index: usize| words.get(index).copied().unwrap_or(0);
        let mut wrong =
            (0..list.len().max(right.len())).filter(|&i| word(list, i) != word(&right, i));
        let (first, last) = (wrong.next()?, wrong.next_back()?);
        let part = Span::between(4 * first as u64, 4 * (last as u64 + 1));
        let &(Some(at), len) = scan.volume.locate(dir, part).first()? else { return None };
        let span = Span::new(at, len);
        let bytes = scan.device.bytes(span);
        let total = bytes.len() / 4;
        let no_records = words(&bytes).filter(|&word| word >= self.geometry.count).count();
        // A sector boundary may cut the first and the last word.
        let inner = bytes.get(4..bytes.len().saturating_sub(4)).unwrap_or_default();
        // In a short part, zeros between two wrong words are no sign of a wipe.
        let fill = Fill::of(if total >= 4 * MIN_WIPED_WORDS { inner } else { &bytes });
        let changed = (first..=last).filter(|&i| word(list, i) != word(&right, i)).count();
        // Even on the largest volume, only one random word in sixteen is a record's number.
        let is_destroyed = fill != Fill::Noise || 4 * no_records >= 3 * total;
        (total.min(changed) >= MIN_WIPED_WORDS && is_destroyed)
            .then(|| DestroyedRange::new(span, fill))
    }

    /// Reports the destroyed ranges. One that runs through several lists is one finding.
    pub fn finish(mut self, scan: &mut Scan) {
        self.destroyed.sort_by_key(|range| range.span);
        // Zeros show only where a list had words, so a cluster of them may lie between two lists.
        let reach = u64::from(self.geometry.cluster_size);
        self.destroyed.dedup_by(|next, kept| {
            let gap = Span::between(kept.span.end(), next.span.start);
            let is_joined = next.fill == kept.fill
                && (gap.len == 0
                    || next.fill == Fill::Zeros && gap.len < reach && scan.device.is_zero(gap));
            if is_joined {
                kept.span = Span::between(kept.span.start, next.span.end());
                kept.nodes.append(&mut next.nodes);
                kept.actions.append(&mut next.actions);
            }
            is_joined
        });
        for mut range in self.destroyed {
            mark_neighbours(scan, &mut range);
            let (structure, lists) = match range.actions[..] {
                [Action::Rebuild(dir)] => (format!("the list of {}", scan.volume.shown(dir)), "it"),
                _ => (format!("the lists of {} directories", range.actions.len()), "them"),
            };
            let summary = format!("rebuild {lists} from the parent and slot in each record");
            range.report(scan, &structure, summary);
        }
    }
}

/// Marks the files with content in the sectors at both ends of a range, if those look destroyed.
fn mark_neighbours(scan: &mut Scan, range: &mut DestroyedRange) {
    let (units, span) = (scan.volume.units, range.span);
    // Noise in a file cannot be seen. It is suspected only if the range ends at a sector
    // boundary wherever the list lets its end be seen.
    let may_be_boundary = |edge: u64| {
        (edge + 3) % SECTOR < 7 || (edge - units.origin).is_multiple_of(units.size.into())
    };
    if range.fill == Fill::Noise && !(may_be_boundary(span.start) && may_be_boundary(span.end())) {
        return;
    }
    let (first, last) = (sector_at(span.start + 3), sector_at(span.end() - 4));
    for sector in [first, last] {
        let bytes = scan.device.bytes(sector);
        // Noise has no run of zeros, while the end of a file or a list has.
        if Fill::of(&bytes) != range.fill
            || range.fill == Fill::Noise && ZeroRun::first_in(&bytes) != ZeroRun::None
        {
            continue;
        }
        let start = sector.start.max(units.origin);
        let end = units.at(sector.end() - 1).unwrap_or(units.range.last());
        for cluster in units.at(start).unwrap_or(end)..=end {
            let Some(file) = scan.volume.owner_of(cluster) else { continue };
            let position = scan.volume.position_in(file, units.offset(cluster).max(start));
            let Some(position) = position.filter(|&at| at < scan.volume[file].size) else {
                continue;
            };
            if range.fill == Fill::Erased {
                scan.volume.mark_incomplete(file, 0, "part of it lies in an erased sector");
            } else {
                let reason =
                    "part of it is in a destroyed sector, together with a directory's list";
                scan.volume.mark_guessed(file, position, reason);
            }
            range.nodes.push(file);
        }
    }
}
