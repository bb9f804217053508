//! Reading the valid sets of each directory. Anything else is left to [`super::damaged_directory`].

use foldhash::HashSet;

use super::broken_set::{field_fault, quirk};
use super::location::field_span;
use super::tree::{DamagedDirectory, SetClaim, TreeReader};
use crate::check::Scan;
use crate::check::names::NameSet;
use crate::device::{Span, all_zero};
use crate::format::exfat::layout::{
    MAX_DIRECTORY, MAX_NAME, SLOT, UNITS_PER_SLOT, file, kind, name, sum16,
};
use crate::format::exfat::set::{self, Allocation, LANES, Raw, Set};
use crate::model::{Extent, NodeId, Runs};
use crate::text;

/// Most directories end within this many bytes, however large their cluster is.
const FIRST_STEP: u64 = 16 << 10;
/// Small enough to stay in the processor's cache between the read and the scan.
const MAX_STEP: u64 = 128 << 10;

/// Kept from one directory to the next, so that reading a name allocates nothing.
#[derive(Default)]
struct SlotBuffers {
    slots: Vec<Raw>,
    names: NameBuffers,
}

#[derive(Default)]
struct NameBuffers {
    name: FoldedName,
    seen: NameSet,
    are_odd: bool,
}

/// The name that is being read.
struct FoldedName {
    upper: [u16; MAX_NAME],
    /// The name itself, if it is ASCII.
    low_bytes: [u8; MAX_NAME],
}

impl Default for FoldedName {
    fn default() -> Self {
        Self { upper: [0; MAX_NAME], low_bytes: [0; MAX_NAME] }
    }
}

impl TreeReader<'_, '_> {
    /// Reads all that the queued directories lead to, then claims the files' chains.
    pub fn read_queued_directories(&mut self) {
        let mut buffers = SlotBuffers::default();
        while let Some(claim) = self.queue.unread.pop_front() {
            self.enter(claim, &mut buffers);
        }
        self.map.flush();
        self.notes.file_chains.claim(self.scan, self.map);
        self.map.flush();
    }

    fn enter(
        &mut self,
        claim @ SetClaim { node: dir, allocation }: SetClaim,
        buffers: &mut SlotBuffers,
    ) {
        let first = Extent::unit(allocation.first);
        let whole = match self.scan.volume.extents(dir) {
            // A lost directory comes with its clusters.
            found @ [_, ..] if dir != NodeId::ROOT => Some(found.to_vec()),
            _ if self.is_misdirected(claim) => return self.queue.misdirected.push(claim),
            _ => self.whole_chain(claim),
        };
        // In a broken chain only the first cluster is certain: a later one may be another directory's.
        self.map.take_metadata(self.scan, dir, whole.as_deref().unwrap_or(&[first]));
        let start = self.scan.volume.node_count() as u32;
        let (is_regular, has_end_mark) = self.read_sets(dir, buffers);
        let nodes = start..self.scan.volume.node_count() as u32;
        if !has_end_mark && whole.is_some() && allocation.size > 0 {
            self.queue.full.push((claim, nodes.clone()));
        }
        if !is_regular || whole.is_none() {
            let broken = whole.is_none().then_some(allocation);
            self.queue.damaged.push(DamagedDirectory { dir, nodes, broken, guessed_from: None });
        }
        if buffers.names.are_odd {
            self.notes.odd_names.push(dir);
        }
    }

    /// Under a wrong checksum the start may be wrong too, and a repair must not overwrite a file.
    fn is_misdirected(
        &self,
        SetClaim { node, allocation: Allocation { first, .. } }: SetClaim,
    ) -> bool {
        let is_plausible = || self.map.is_unclaimed(first) || self.heap.starts_with_entries(first);
        !self.heap.clusters.contains(first)
            || self.map.metadata.contains(first)
            || self.notes.unverified.contains(&node) && !is_plausible()
    }

    /// A directory's clusters, if they fit its entry and are no other directory's.
    fn whole_chain(&self, SetClaim { node, allocation }: SetClaim) -> Option<Vec<Extent>> {
        let runs = if node == NodeId::ROOT {
            let most = self.heap.units.holding(MAX_DIRECTORY);
            let chain = self.heap.fat.follow(allocation.first, most);
            // The root has no size to compare its chain with. So each jump must lead to entries
            // that continue those before, and the last set must be complete.
            let leads_well = |pair: &[Extent]| {
                let next = pair[1].start;
                (self.heap.has_entries(next) || set::is_empty(&self.scan.unit_content(next)))
                    && self.heap.shares_set(pair[0].last(), next) != Some(false)
            };
            let is_whole = chain.fits(chain.runs.total())
                && chain.runs.windows(2).all(leads_well)
                && chain.runs.last().is_some_and(|last| self.heap.cut_set(last.last()).is_none());
            is_whole.then_some(chain.runs)?
        } else {
            self.heap.runs_of(allocation)?
        };
        runs.iter().all(|&run| !self.map.metadata.overlaps(run)).then_some(runs)
    }

    /// Adds the valid sets before the end mark. Returns whether there is nothing else, and whether
    /// there is an end mark.
    fn read_sets(
        &mut self,
        dir: NodeId,
        SlotBuffers { slots, names }: &mut SlotBuffers,
    ) -> (bool, bool) {
        names.seen.reset(128);
        names.are_odd = false;
        let len = self.scan.volume.readable_len(dir);
        let (mut start, mut step, mut is_regular) = (0, FIRST_STEP, true);
        while start < len {
            let count = (step.min(len - start) / SLOT) as usize;
            if slots.len() < count {
                slots.resize(count, Raw::default());
            }
            let held = &mut slots[..count];
            self.scan.volume.read(self.scan.device, dir, start, held.as_flattened_mut());
            let end = start + count as u64 * SLOT;
            // A set that may continue past this step is read again with the next.
            let mut at = 0;
            while let Some(slot) = held.get(at)
                && (end == len || at + usize::from(slot[file::SECONDARIES.at]) < count)
            {
                if slot[0] == kind::END {
                    let is_clear = !held[at..].iter().any(set::is_in_use);
                    let rest = Span::between(end, len);
                    return (is_regular && is_clear && self.is_unused(dir, rest, slots), true);
                }
                let index = (start / SLOT) as u32 + at as u32;
                if let Some(len) = set::valid_files(&held[at..]) {
                    for (slot, set) in
                        (index..).step_by(len).zip(held[at..].chunks(len)).take(LANES)
                    {
                        is_regular &= self.read_file(dir, slot, Set(set), names);
                    }
                    at += LANES * len;
                    continue;
                }
                let taken = self.read_slot(dir, index, &held[at..], names);
                is_regular &= taken.is_some();
                at += taken.unwrap_or(1);
            }
            (start, step) = (start + at as u64 * SLOT, MAX_STEP.min(2 * step));
        }
        (is_regular, false)
    }

    /// Whether no slot in the part `rest` of a directory is in use.
    fn is_unused(&self, dir: NodeId, rest: Span, buffer: &mut [Raw]) -> bool {
        let device = self.scan.device;
        let places = self.scan.volume.locate(dir, rest);
        let written = places
            .into_iter()
            .flat_map(|(at, len)| device.data_in(Span::new(at.unwrap_or(0), len)));
        let step = buffer.len() as u64 * SLOT;
        written.flat_map(|span| span.chunks(step)).all(|span| {
            let slots = &mut buffer[..span.len.div_ceil(SLOT) as usize];
            device.read(span.start, slots.as_flattened_mut());
            all_zero(slots.as_flattened()) || !slots.iter().any(set::is_in_use)
        })
    }

    /// Reads what starts `slots`, and returns how many slots that is. `None` if it is not valid.
    #[inline]
    fn read_slot(
        &mut self,
        dir: NodeId,
        index: u32,
        slots: &[Raw],
        names: &mut NameBuffers,
    ) -> Option<usize> {
        if !set::is_in_use(&slots[0]) {
            return Some(1);
        }
        let Some(set) = Set::valid_file(slots) else {
            let len = self.other_entries(dir, index, slots)?;
            if set::is_benign(&slots[0]) && slots[0][0] != kind::PADDING {
                self.attach(dir, &slots[..len], Some(Extent::new(index, len as u32)));
            }
            return Some(len);
        };
        self.read_file(dir, index, set, names).then_some(set.0.len())
    }

    /// Adds the node of a valid set, unless something else is wrong with the set.
    #[inline]
    fn read_file(&mut self, dir: NodeId, index: u32, set: Set, names: &mut NameBuffers) -> bool {
        let FoldedName { upper, low_bytes } = &mut names.name;
        let (len, case) = (set.name_length(), &*self.system.case);
        let (mut hash, mut all_bits, mut is_forbidden) = (0, 0, false);
        // One pass does it all, since the rest can run while each step of the hash waits for the last.
        let parts =
            upper[..len].chunks_mut(UNITS_PER_SLOT).zip(low_bytes.chunks_mut(UNITS_PER_SLOT));
        for (slot, (upper, low_bytes)) in set.0[2..].iter().zip(parts) {
            let pairs = slot[name::TEXT.at..].as_chunks().0;
            for ((&pair, upper), low_byte) in pairs.iter().zip(upper).zip(low_bytes) {
                let unit = u16::from_le_bytes(pair);
                (*upper, *low_byte) = (case.upper(unit), pair[0]);
                hash = sum16(hash, &upper.to_le_bytes());
                all_bits |= unit;
                is_forbidden |= set::is_forbidden(unit);
            }
        }
        if hash != set.stated_hash()
            || field_fault(self.heap, set).is_some()
            || quirk(self.heap, set).is_some()
        {
            return false;
        }
        let node = if all_bits < 0x80 {
            self.add_node(dir, index, set, &low_bytes[..len])
        } else {
            self.add_node(dir, index, set, &set.name())
        };
        let is_repeated = names.seen.insert(&upper[..len], node).is_some();
        names.are_odd |= is_forbidden || is_repeated || is_reserved(&upper[..len]);
        true
    }

    /// How many slots the valid entries at the start of `slots` have, if they describe no file.
    pub fn other_entries(&self, dir: NodeId, index: u32, slots: &[Raw]) -> Option<usize> {
        let is_root = dir == NodeId::ROOT;
        match slots[0][0] {
            kind::PADDING => Some(1),
            kind::BITMAP..=kind::LABEL => {
                (is_root && self.system.root_slots.contains(&index)).then_some(1)
            }
            kind::GUID if !is_root => None,
            _ if !set::is_benign(&slots[0]) => None,
            _ => {
                let set = Set::valid(slots)?;
                let is_valid = |entry: &Raw| self.heap.is_valid_extra(entry);
                set.0.iter().all(is_valid).then_some(set.0.len())
            }
        }
    }
}

/// Reports the invalid and repeated names of the directories that may have any.
pub fn check_names(scan: &mut Scan, mut directories: Vec<NodeId>) {
    directories.sort_unstable();
    directories.dedup();
    for dir in directories {
        let mut seen = HashSet::default();
        for node in scan.volume.children(dir).to_vec() {
            let volume = &scan.volume;
            if node == NodeId::ORPHANS {
                continue;
            }
            let Some(span) = field_span(volume, node, 2, &name::TEXT) else { continue };
            let units = text::to_utf16(volume.name(node)).unwrap_or_default();
            if let Some(fault) = name_fault(&units) {
                scan.report_invalid_name(node, span, &fault);
            } else if !seen.insert(volume.name_key(volume.name(node))) {
                scan.report_duplicate_name(node, span);
            }
        }
    }
}

fn is_reserved(units: &[u16]) -> bool {
    const DOT: u16 = b'.' as u16;
    matches!(units, [DOT] | [DOT, DOT])
}

/// What is wrong with a name, to follow "its name".
fn name_fault(units: &[u16]) -> Option<String> {
    if is_reserved(units) {
        return Some("is reserved".into());
    }
    let forbidden = units.iter().find(|&&unit| set::is_forbidden(unit))?;
    Some(format!("contains '{}'", text::escape(&[*forbidden as u8])))
}
