//! Deleted entries, and how much of each is left.
//!
//! Deleting frees the chain, so the content is taken to run straight on from its first cluster.

use foldhash::HashSet;

use super::names;
use super::slot::{DELETED, END, MAX_PARTS, Raw, Slot, SlotClassifier, SlotContent, dot_cluster};
use crate::check::Scan;
use crate::format::fat::geometry::Geometry;
use crate::format::fat::geometry::read_spans;
use crate::format::fat::layout::{entry, long};
use crate::model::{Extent, Flags, Kind, NodeId, Runs};

pub struct Entry<'a> {
    pub index: usize,
    pub slot: Slot<'a>,
    pub name: Vec<u8>,
}

/// The deleted entries among `bytes`; with `all`, for a deleted directory, the others too.
pub fn entries<'a>(bytes: &'a [u8], classifier: &SlotClassifier, all: bool) -> Vec<Entry<'a>> {
    let slots: &[Raw] = bytes.as_chunks().0;
    let is_wanted = |slot: Slot| slot.0[0] == DELETED || all && slot.0[0] != END;
    let mut found = Vec::new();
    for (index, slot) in slots.iter().map(Slot).enumerate() {
        let is_file = !slot.is_label() && !slot.is_dot() && slot.name()[1] != 0;
        if !is_wanted(slot) || !is_file || !classifier.is_convincing(slot) {
            continue;
        }
        let sum = index.checked_sub(1).map_or(0, |before| slots[before][long::CHECKSUM.at]);
        let is_part = |part: &&Raw| {
            is_wanted(Slot(part)) && Slot(part).is_long() && part[long::CHECKSUM.at] == sum
        };
        let count = slots[..index].iter().rev().take(MAX_PARTS.into()).take_while(is_part).count();
        let mut name = Vec::new();
        let fault = names::push_long(&slots[index - count..index], &mut name);
        // Some first byte always gives the checksum, so it must also be the one that the name implies.
        let mut short = *slot.name();
        short[0] = names::alias(&name, 1)[0];
        let is_ascii = name.first().is_some_and(u8::is_ascii_alphanumeric);
        if fault.is_some() || is_ascii && names::checksum(&short) != sum {
            short[0] = if slot.0[0] == DELETED { b'_' } else { slot.0[0] };
            name.clear();
            names::push_short(&short, slot.0[entry::CASE.at], classifier.codepage, &mut name);
        }
        found.push(Entry { index, slot, name });
    }
    found
}

/// Adds the deleted entries of every directory, and all that is below deleted directories.
pub fn add_all(scan: &mut Scan, geometry: &Geometry, classifier: &SlotClassifier) {
    let volume = &scan.volume;
    let mut pending: Vec<NodeId> = volume.ids().filter(|&id| volume[id].is_dir()).collect();
    let in_use = [volume.units.range].without(&volume.free);
    let (mut entered, mut files, mut bytes) = (HashSet::default(), Vec::new(), Vec::new());
    // Many entries that each span a shredded volume must not cost their product.
    let mut runs_left: usize = 1 << 22;
    while let Some(dir) = pending.pop() {
        read_spans(scan.device, &geometry.slot_spans(&scan.volume, dir), &mut bytes);
        for Entry { index, slot, name } in
            entries(&bytes, classifier, scan.volume[dir].flags.has(Flags::DELETED))
        {
            let first = slot.first(classifier.is_fat32);
            let (kind, size) =
                if slot.is_dir() { (Kind::Dir, 0) } else { (Kind::File, slot.size().into()) };
            let wanted = if slot.is_dir() { 1 } else { scan.volume.units.holding(size) };
            let exists = scan.volume.units.range.contains(first) && runs_left > 0;
            let guess =
                Extent::new(first, wanted).intersection(scan.volume.units.range).filter(|_| exists);
            let mut left = guess.as_slice().without(&in_use);
            if slot.is_dir() {
                let is_intact = !left.is_empty() && entered.insert(first);
                left = if is_intact {
                    directory_run(scan, classifier, first, &in_use, &mut entered)
                } else {
                    Vec::new()
                };
            }
            runs_left = runs_left.saturating_sub(left.len());
            let node = scan.volume.add(dir, &name, kind);
            scan.volume.set_extents(node, &with_holes(first, &left));
            let added = &mut scan.volume[node];
            (added.size, added.slot, added.number) = (size, index as u32, index as u32);
            added.flags.set(Flags::DELETED, true);
            added.flags.set(Flags::OVERWRITTEN, left.total() < wanted);
            added.flags.set(Flags::GONE, left.is_empty() && wanted > 0);
            match guess {
                Some(_) if slot.is_dir() => pending.push(node),
                Some(guess) => files.push((guess, slot.modified().map(|time| time.civil()), node)),
                None => {}
            }
        }
    }
    // Where two deleted files lay in one place, the later one overwrote the earlier.
    files.sort_unstable();
    let mut furthest = files.first().copied();
    for &(run, time, node) in files.iter().skip(1) {
        let Some((other_run, other_time, other)) = furthest else { break };
        let is_renamed = (run, time) == (other_run, other_time);
        if run.start < other_run.end() && !is_renamed {
            let older = [(node, time <= other_time), (other, other_time <= time)];
            for (id, _) in older.into_iter().filter(|(_, is_older)| *is_older) {
                scan.volume[id].flags.set(Flags::OVERWRITTEN, true);
            }
        }
        if run.end() > other_run.end() {
            furthest = Some((run, time, node));
        }
    }
}

/// The free clusters from `first` on that still hold the directory that started there.
fn directory_run(
    scan: &Scan,
    classifier: &SlotClassifier,
    first: u32,
    in_use: &[Extent],
    entered: &mut HashSet<u32>,
) -> Vec<Extent> {
    let mut content = scan.unit_content(first);
    if dot_cluster(&content, classifier.is_fat32) != Some(first) {
        return Vec::new();
    }
    let mut run = Extent::unit(first);
    while super::slot::slots(&content).next_back().is_some_and(|last| last.0[0] != END)
        && scan.volume.units.bytes(run.len) < 2 << 20
        && scan.volume.units.range.contains(run.end())
        && ![Extent::unit(run.end())].without(in_use).is_empty()
    {
        content = scan.unit_content(run.end());
        let goes_on = classifier.classify(&content) == SlotContent::Entries
            && dot_cluster(&content, false).is_none();
        if !goes_on || !entered.insert(run.end()) {
            break;
        }
        run.len += 1;
    }
    vec![run]
}

/// A chain from `first` on that has holes where the clusters are in use again.
fn with_holes(first: u32, left: &[Extent]) -> Vec<Extent> {
    let (mut chain, mut at) = (Vec::new(), first);
    for &run in left {
        Extent::hole(run.start - at).push_onto(&mut chain);
        run.push_onto(&mut chain);
        at = run.end();
    }
    chain
}
