//! Directories that hold more than valid sets.
//!
//! This decides what each other slot is: part of a damaged set, destroyed with its sector, or left
//! over. A set after an end mark is restored if its clusters are unclaimed. Otherwise it is old data.
//!
//! For example, the second of three sectors is zeros. The sets in the third have unclaimed clusters,
//! so they are restored, and the sector is filled with unused slots. The files that it described are
//! found later, as lost clusters.

use super::broken_set::{RepairedSet, SetRepairer};
use super::cluster_map::EntryLoss;
use super::location::slot_span;
use super::storing;
use super::tree::{DamagedDirectory, TreeReader};
use crate::device::{Span, all_zero};
use crate::format::exfat::layout::{SLOT, kind};
use crate::format::exfat::set::{self, Allocation, MAX_SET, Raw, Set, UNUSED};
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, NodeId, Runs};
use crate::recover::destroyed::Fill;
use crate::text;

/// The slots in a sector of 512 bytes, the unit in which media fail.
const SECTOR: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum SlotRole {
    /// Not yet known; in the end, whatever belongs to no set.
    Open,
    /// Part of a valid set that is still to be read.
    Valid,
    Live,
    /// Its sector is erased or overwritten.
    Destroyed,
}

/// A set that has no node yet.
struct FoundSet {
    start: usize,
    repaired: RepairedSet,
    /// The slot for its file entry is another set's, or lies in a lost cluster.
    lacks_first_slot: bool,
    is_hidden: bool,
}

struct SlotList {
    node: NodeId,
    slots: Vec<Raw>,
    roles: Vec<SlotRole>,
    guessed_from: Option<usize>,
    /// The sets that have their checksum, describe no file, and have an unknown critical entry.
    unknown_sets: Vec<Extent>,
}

impl SlotList {
    fn assign(&mut self, start: usize, len: usize, role: SlotRole) {
        let end = self.roles.len().min(start + len);
        self.roles[start.min(end)..end].fill(role);
    }

    fn is_open(&self, index: usize) -> bool {
        matches!(self.roles.get(index), Some(SlotRole::Open | SlotRole::Destroyed))
    }

    /// The slots from `start` on that may be one set. A destroyed slot is read as zeros.
    fn window(&self, start: usize) -> Vec<Raw> {
        let is_part = |&index: &usize| self.roles.get(index) == Some(&SlotRole::Open);
        let len = (start + 1..start + MAX_SET).take_while(is_part).count();
        let mut window = self.slots[start..=start + len].to_vec();
        if self.roles[start] == SlotRole::Destroyed {
            window[0] = Raw::default();
        }
        window
    }

    /// The runs of slots below `end` for which `wanted` holds.
    fn runs(&self, end: usize, wanted: impl Fn(usize) -> bool) -> Vec<Extent> {
        let mut runs = Vec::new();
        for index in (0..end).filter(|&index| wanted(index)) {
            Extent::unit(index as u32).push_onto(&mut runs);
        }
        runs
    }
}

impl TreeReader<'_, '_> {
    /// Returns whether there were any to repair.
    pub fn repair_directories(&mut self) -> bool {
        let all = std::mem::take(&mut self.queue.damaged);
        if all.is_empty() {
            return false;
        }
        let unclaimed = self.map.unclaimed();
        let contested = Extent::merged(self.map.contested.iter().copied());
        for damaged in all {
            self.give_up_overwritten(damaged.dir, &contested);
            let mut dir = self.load(&damaged);
            let candidates = self.find_candidates(&dir, &unclaimed);
            let stale = self.add_candidates(&mut dir, candidates);
            self.report_slots(&dir, stale);
            self.report_unknown_sets(&dir);
            self.notes.odd_names.push(damaged.dir);
        }
        true
    }

    /// A cluster that a file claims too, and that holds no entries, belongs to the file: it was
    /// reused while the bitmap was outdated. Repairing it as a directory would overwrite the file.
    fn give_up_overwritten(&mut self, dir: NodeId, contested: &[Extent]) {
        if contested.is_empty() || dir == NodeId::ROOT {
            return;
        }
        let (mut chain, mut given_up) = (Vec::new(), Vec::new());
        for cluster in self.scan.volume.extents(dir).iter().flat_map(|run| run.units()) {
            let is_files = [Extent::unit(cluster)].without(contested).is_empty();
            if is_files && !self.heap.starts_with_entries(cluster) {
                Extent::hole(1).push_onto(&mut chain);
                Extent::unit(cluster).push_onto(&mut given_up);
            } else {
                Extent::unit(cluster).push_onto(&mut chain);
            }
        }
        let Some(&first) = given_up.first() else { return };
        let units = self.heap.units;
        self.map.entry_loss = EntryLoss::Likely;
        self.scan.volume.set_extents(dir, &chain);
        self.scan.volume.mark_incomplete(dir, 0, "a file was written over some of its entries");
        let message = format!("a file was written over its {}", units.name(&given_up));
        let fix = storing(dir, "leave the file as it is, and give the directory empty clusters");
        let finding = Finding::new(Code::ChainCrossLinked, message).on(dir);
        self.scan.report(finding.at(units.span(first)).fix(fix));
    }

    fn load(&self, damaged: &DamagedDirectory) -> SlotList {
        let (volume, node, guessed_from) = (&self.scan.volume, damaged.dir, damaged.guessed_from);
        let slots = self.heap.slots_in(volume.extents(node));
        let roles = vec![SlotRole::Open; slots.len()];
        let mut dir = SlotList { node, slots, roles, guessed_from, unknown_sets: Vec::new() };
        for child in damaged.nodes.clone().map(NodeId).filter(|&id| volume[id].parent() == node) {
            dir.assign(volume[child].slot as usize, volume[child].number as usize, SlotRole::Live);
        }
        let (mut index, mut has_ended) = (0, false);
        while index < dir.slots.len() {
            let rest = &dir.slots[index..];
            has_ended |= rest[0][0] == kind::END;
            let (len, role) = if !dir.is_open(index) || !set::is_in_use(&rest[0]) {
                (1, dir.roles[index])
            } else if let Some(set) = Set::valid_file(rest) {
                (set.0.len(), SlotRole::Valid)
            } else if let Some(count) = self.other_entries(node, index as u32, rest)
                // Padding has no checksum, so one random slot in 256 looks like it.
                && (rest[0][0] != kind::PADDING || self.heap.geometry.fats == 2)
                && (!has_ended || !set::is_benign(&rest[0]))
            {
                (count, SlotRole::Live)
            } else if let Some(Set(set)) = Set::valid(rest)
                && !has_ended
                && rest[0][0] != kind::FILE
                && set.iter().any(set::is_unknown)
            {
                dir.unknown_sets.push(Extent::new(index as u32, set.len() as u32));
                (set.len(), SlotRole::Live)
            } else {
                (1, SlotRole::Open)
            };
            dir.assign(index, len, role);
            index += len;
        }
        for start in (0..dir.slots.len()).step_by(SECTOR) {
            let is_open = (start..start + SECTOR).all(|index| dir.is_open(index));
            if is_open && set::is_noise(&dir.slots[start..start + SECTOR]) {
                dir.assign(start, SECTOR, SlotRole::Destroyed);
            }
        }
        dir
    }

    /// Every set that is not a node yet.
    fn find_candidates(&self, dir: &SlotList, unclaimed: &[Extent]) -> Vec<FoundSet> {
        let (scan, map, case) = (&*self.scan, &*self.map, &*self.system.case);
        let repairer = SetRepairer { scan, heap: self.heap, map, case, unclaimed };
        let mut candidates = Vec::new();
        let (mut mark, mut index, mut taken_up_to) = (usize::MAX, 0, 0);
        while index < dir.slots.len() {
            let (slot, role) = (dir.slots[index], dir.roles[index]);
            if role == SlotRole::Open && slot[0] == kind::END {
                mark = mark.min(index);
            }
            let (mut start, mut lacks_first_slot) = (index, false);
            let window = match (role, slot[0]) {
                (SlotRole::Valid, _) => Set::valid(&dir.slots[index..]).map(|set| set.0.to_vec()),
                (SlotRole::Open, kind::FILE) => Some(dir.window(index)),
                (SlotRole::Open, kind::STREAM) if index > taken_up_to && dir.is_open(index - 1) => {
                    start -= 1;
                    Some(dir.window(start))
                }
                (SlotRole::Open, kind::STREAM) => {
                    lacks_first_slot = true;
                    Some([vec![Raw::default()], dir.window(index)].concat())
                }
                _ => None,
            };
            let Some(repaired) = window.and_then(|window| repairer.repair(&window)) else {
                index += 1;
                continue;
            };
            index = (start + repaired.len - usize::from(lacks_first_slot)).max(index + 1);
            taken_up_to = index;
            let is_hidden = start >= mark;
            candidates.push(FoundSet { start, repaired, lacks_first_slot, is_hidden });
        }
        candidates
    }

    /// Whether a set's first cluster is unclaimed. `None` if it has no clusters.
    fn owns_unclaimed(&self, set: &[Raw]) -> Option<bool> {
        let Allocation { first, size, .. } = Set(set).allocation();
        (size > 0).then(|| self.map.is_unclaimed(first))
    }

    /// Makes nodes of the sets that are in use. Returns how many after the end mark are old.
    fn add_candidates(&mut self, dir: &mut SlotList, candidates: Vec<FoundSet>) -> usize {
        // Empty files own nothing, so they are treated like their neighbours.
        let hidden = candidates.iter().filter(|candidate| candidate.is_hidden);
        let owners: Vec<bool> =
            hidden.filter_map(|one| self.owns_unclaimed(&one.repaired.set)).collect();
        let keeps_empty = owners.is_empty() || owners.contains(&true);
        let mut stale = 0;
        for candidate in candidates {
            let FoundSet { start, repaired, is_hidden, .. } = &candidate;
            let on_disk = &dir.slots[*start..dir.slots.len().min(start + repaired.len)];
            // An interrupted deletion has cleared the in-use bit of some entries.
            let is_half_deleted = on_disk.iter().zip(&dir.roles[*start..]).any(|(slot, &role)| {
                let is_deleted =
                    !set::is_in_use(slot) && slot[0] != kind::END && set::has_known_type(slot);
                is_deleted && role != SlotRole::Destroyed
            });
            let is_live = match self.owns_unclaimed(&repaired.set) {
                Some(is_unclaimed) => is_unclaimed || !(*is_hidden || is_half_deleted),
                None => !is_hidden || keeps_empty,
            };
            if is_live {
                self.add_candidate(dir, candidate);
            } else {
                stale += usize::from(*is_hidden);
                dir.assign(*start, repaired.len, SlotRole::Open);
            }
        }
        stale
    }

    fn add_candidate(&mut self, dir: &mut SlotList, candidate: FoundSet) {
        let FoundSet { start, repaired, lacks_first_slot, .. } = candidate;
        let RepairedSet { set, len, unknown, fault, name_doubt, content_doubt } = repaired;
        let len = len - usize::from(lacks_first_slot);
        let is_spare = |index: usize| {
            dir.roles.get(index) == Some(&SlotRole::Destroyed)
                || dir.is_open(index) && !set::is_in_use(&dir.slots[index])
                || index >= dir.slots.len()
                    && slot_span(&self.scan.volume, dir.node, index).is_some()
        };
        let has_space = !lacks_first_slot && (start + len..start + set.len()).all(is_spare);
        let parent = if has_space { dir.node } else { NodeId::ORPHANS };
        let node = self.add_node(parent, start as u32, Set(&set), &Set(&set).name());
        self.attach(node, &unknown, None);
        if let Some(why) = name_doubt {
            self.scan.volume.mark_nameless(node, why);
        }
        if dir.guessed_from.is_some_and(|from| start >= from) {
            self.scan.volume.mark_nameless(node, "it may have been in a different directory");
        }
        if let Some(why) = content_doubt {
            self.scan.volume.mark_guessed(node, 0, why);
            self.notes.unverified.insert(node);
        }
        let mut written = if has_space { set } else { Vec::new() };
        written.resize(written.len().max(len), UNUSED);
        dir.assign(start, written.len(), SlotRole::Live);
        let Some(fault) = fault else { return };
        let mut actions = self.writing_slots(dir.node, start, &written);
        if !has_space {
            self.scan.volume[node].flags.set(Flags::UNRECORDED, true);
            if name_doubt.is_none() {
                self.scan.volume.homes.insert(node, dir.node);
            }
            actions.push(Action::Adopt { node, home: Some(dir.node) });
        }
        let span = self.changed_bytes(dir, start, &written);
        let finding = Finding::new(fault.code, fault.message).on(node).at(span);
        self.scan.report(finding.fix(Fix::new(fault.summary, actions)));
    }

    /// The first byte that `written` changes; the checksum only if nothing else does.
    fn changed_bytes(&self, dir: &SlotList, start: usize, written: &[Raw]) -> Option<Span> {
        let old = dir.slots[start..].as_flattened();
        let mut pairs = old.iter().zip(written.as_flattened()).enumerate();
        let changed = pairs.find(|&(at, (old, new))| old != new && !(2..4).contains(&at));
        let (at, len) = changed.map_or((2, 2), |(at, _)| (at as u64, 1));
        Some(Span::new(self.scan.volume.offset_in(dir.node, start as u64 * SLOT + at)?, len))
    }

    /// The actions that put `slots` into `dir` from slot `start` on.
    fn writing_slots(&self, dir: NodeId, start: usize, slots: &[Raw]) -> Vec<Action> {
        let (mut bytes, mut actions) = (slots.as_flattened(), Vec::new());
        let wanted = Span::new(start as u64 * SLOT, bytes.len() as u64);
        for (at, len) in self.scan.volume.locate(dir, wanted) {
            let (part, rest) = bytes.split_at(len as usize);
            actions.extend(at.map(|at| Action::Write { at, bytes: part.to_vec() }));
            bytes = rest;
        }
        actions
    }

    fn filling(&self, dir: NodeId, runs: &[Extent], slot: Raw) -> Vec<Action> {
        let fill = |run: &Extent| {
            self.writing_slots(dir, run.start as usize, &vec![slot; run.len as usize])
        };
        runs.iter().flat_map(fill).collect()
    }

    /// Reports the slots that belong to no set. `stale` counts the old sets after the end mark.
    fn report_slots(&mut self, dir: &SlotList, stale: usize) {
        let count = dir.slots.len();
        let live_end =
            dir.roles.iter().rposition(|&role| role == SlotRole::Live).map_or(0, |last| last + 1);
        // Where the directory ends once it is repaired.
        let end = (live_end..count)
            .find(|&index| dir.roles[index] == SlotRole::Open && dir.slots[index][0] == kind::END)
            .unwrap_or(count);
        let is_zeroed = |index: usize| {
            let sector = index / SECTOR * SECTOR;
            dir.is_open(index) && all_zero(dir.slots[sector..sector + SECTOR].as_flattened())
        };
        let is_destroyed =
            |index: usize| dir.roles[index] == SlotRole::Destroyed || is_zeroed(index);
        for run in dir.runs(end, is_destroyed) {
            self.report_destroyed_slots(dir, run);
        }
        let is_left = |index: usize| dir.is_open(index) && !is_destroyed(index);
        let gaps = dir.runs(end, |index| is_left(index) && dir.slots[index][0] == kind::END);
        let strays = dir.runs(end, |index| is_left(index) && set::is_in_use(&dir.slots[index]));
        if let Some(gap) = gaps.first() {
            let message = format!("an end mark in slot {} hides the entries after it", gap.start);
            let finding = Finding::new(Code::DirectoryEndsEarly, message).on(dir.node);
            self.report_filling(finding, "remove the end mark", &gaps, UNUSED);
        }
        if let Some(stray) = strays.first() {
            self.map.entry_loss = EntryLoss::Likely;
            let slots = text::count(strays.total(), "slot");
            let message =
                format!("has {slots} left from an incomplete entry, from slot {} on", stray.start);
            let finding = Finding::new(Code::EntryDangling, message).on(dir.node);
            self.report_filling(finding, "mark them as unused; no file changes", &strays, UNUSED);
        }
        if dir.slots[end..].iter().any(set::is_in_use) {
            let junk = dir.runs(count, |index| index >= end && dir.slots[index][0] != kind::END);
            let what = match stale {
                0 => format!("{} of old data", text::count(junk.total(), "slot")),
                _ => text::count(stale, "old entry set"),
            };
            let message = format!("has {what} after its end mark");
            let finding = Finding::new(Code::DirectoryJunk, message).on(dir.node);
            self.report_filling(finding, "erase them; no file changes", &junk, Raw::default());
        }
    }

    fn report_unknown_sets(&mut self, dir: &SlotList) {
        for &run in &dir.unknown_sets {
            self.attach(dir.node, &dir.slots[run.start as usize..run.end() as usize], Some(run));
            let message = format!("has a critical entry of an unknown type in slot {}", run.start);
            let finding = Finding::new(Code::EntryUnknown, message).on(dir.node);
            self.report_filling(finding, "remove that entry; no file changes", &[run], UNUSED);
        }
    }

    /// Reports a finding on a directory, whose fix writes `slot` over `runs`.
    fn report_filling(&mut self, finding: Finding, summary: &str, runs: &[Extent], slot: Raw) {
        let Some(dir) = finding.node else { return };
        let fix = Fix::new(summary, self.filling(dir, runs, slot));
        // A gap in clusters that the directory does not have yet is found by the next check.
        if !fix.actions.is_empty() {
            let span = slot_span(&self.scan.volume, dir, runs[0].start as usize);
            self.scan.report(finding.at(span).fix(fix));
        }
    }

    fn report_destroyed_slots(&mut self, dir: &SlotList, run: Extent) {
        self.map.entry_loss = EntryLoss::Likely;
        let wanted = Span::new(u64::from(run.start) * SLOT, u64::from(run.len) * SLOT);
        let Some(&(Some(at), len)) = self.scan.volume.locate(dir.node, wanted).first() else {
            return;
        };
        let fill = Fill::of(dir.slots[run.start as usize..run.end() as usize].as_flattened());
        let summary = "mark those entries as unused; their files are recovered separately";
        let fix = Fix::new(summary, self.filling(dir.node, &[run], UNUSED));
        let what = format!("the directory {}", self.scan.volume.shown(dir.node));
        self.scan.report_destroyed(&what, (Span::new(at, len), fill), &[dir.node], fix);
    }
}
