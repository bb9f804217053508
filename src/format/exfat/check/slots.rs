//! Directories that hold more than sound sets.
//!
//! Given a directory's slots and the sets that were read from it, this decides what each other slot
//! is: part of a damaged set, destroyed with its sector, or left over. Sets behind an end mark live
//! if they own clusters that are loose, and are stale if not.
//!
//! For example, the second of three sectors is zeros. The sets in the third name loose clusters, so
//! they are brought back and the sector is filled with unused slots. The files that it described
//! turn up as lost clusters.

use super::broken_set::Mended;
use super::reading::{EntryLoss, Irregular, Reading};
use crate::device::{Span, all_zero};
use crate::format::exfat::layout::{SLOT, kind};
use crate::format::exfat::set::{self, Allocation, MAX_SET, Raw, Set, UNUSED};
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, NodeId, Runs};
use crate::recover::destroyed::Fill;
use crate::text;

/// The slots in a sector of 512 bytes, the unit in which media fail.
const SECTOR: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Not yet known; in the end, whatever belongs to no set.
    Open,
    /// Part of a sound set that is still to be read.
    Sealed,
    Live,
    /// Its sector is erased or holds other data.
    Destroyed,
}

/// A set that the first reading left.
struct Candidate {
    start: usize,
    mended: Mended,
    /// The slot for its file entry is another set's, or lies in a lost cluster.
    lacks_first_slot: bool,
    is_hidden: bool,
}

struct Directory {
    node: NodeId,
    slots: Vec<Raw>,
    roles: Vec<Role>,
    guessed_from: Option<usize>,
    /// The sets that have their checksum, describe no file, and have an unknown critical entry.
    unknown_sets: Vec<Extent>,
}

impl Directory {
    fn assign(&mut self, start: usize, len: usize, role: Role) {
        let end = self.roles.len().min(start + len);
        self.roles[start.min(end)..end].fill(role);
    }

    fn is_open(&self, index: usize) -> bool {
        matches!(self.roles.get(index), Some(Role::Open | Role::Destroyed))
    }

    /// The slots from `start` on that may be one set. A destroyed one is no witness, so it is blank.
    fn window(&self, start: usize) -> Vec<Raw> {
        let is_part = |&index: &usize| self.roles.get(index) == Some(&Role::Open);
        let len = (start + 1..start + MAX_SET).take_while(is_part).count();
        let mut window = self.slots[start..=start + len].to_vec();
        if self.roles[start] == Role::Destroyed {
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

impl Reading<'_> {
    /// Returns whether there were any to mend.
    pub(super) fn mend_directories(&mut self) -> bool {
        let all = std::mem::take(&mut self.irregular);
        if all.is_empty() {
            return false;
        }
        let loose = self.loose();
        let contested = Extent::merged(self.contested.iter().copied());
        for irregular in all {
            self.give_up_overwritten(irregular.dir, &contested);
            let mut dir = self.load(&irregular);
            let candidates = self.find_candidates(&mut dir, &loose);
            let stale = self.add_candidates(&mut dir, candidates);
            self.report_slots(&dir, stale);
            self.report_unknown_sets(&dir);
            self.odd_names.push(irregular.dir);
        }
        true
    }

    /// A cluster that a file claims too, and that holds no entries, is that file's: it was given
    /// out while the bitmap was stale. Mending it as a directory would overwrite the file.
    fn give_up_overwritten(&mut self, dir: NodeId, contested: &[Extent]) {
        if contested.is_empty() || dir == NodeId::ROOT {
            return;
        }
        let volume = &self.scan.volume;
        let (mut chain, mut given_up) = (Vec::new(), Vec::new());
        for cluster in volume.extents(dir).iter().flat_map(|run| run.units()) {
            let is_files = [Extent::unit(cluster)].without(contested).is_empty();
            if is_files && !self.starts_with_entries(cluster) {
                Extent::hole(1).push_onto(&mut chain);
                Extent::unit(cluster).push_onto(&mut given_up);
            } else {
                Extent::unit(cluster).push_onto(&mut chain);
            }
        }
        let Some(&first) = given_up.first() else { return };
        let units = volume.units;
        self.entry_loss = EntryLoss::Likely;
        self.scan.volume.set_extents(dir, &chain);
        self.scan.volume.mark_incomplete(dir, 0, "a file was written over some of its entries");
        let message = format!("a file was written over its {}", units.name(&given_up));
        let fix = Fix::new(
            "leave that to the file, and give it empty room instead",
            [Action::store(dir)],
        );
        self.scan.report(
            Finding::new(Code::ChainCrossLinked, message).on(dir).at(units.span(first)).fix(fix),
        );
    }

    fn load(&self, Irregular { dir: node, nodes, guessed_from, .. }: &Irregular) -> Directory {
        let volume = &self.scan.volume;
        let slots = self.slots_in(volume.extents(*node));
        let mut dir = Directory {
            node: *node,
            roles: vec![Role::Open; slots.len()],
            slots,
            guessed_from: *guessed_from,
            unknown_sets: Vec::new(),
        };
        for child in nodes.clone().map(NodeId).filter(|&id| volume[id].parent() == *node) {
            dir.assign(volume[child].slot as usize, volume[child].number as usize, Role::Live);
        }
        let (mut index, mut has_ended) = (0, false);
        while index < dir.slots.len() {
            let mut len = 1;
            let rest = &dir.slots[index..];
            has_ended |= rest[0][0] == kind::END;
            if dir.is_open(index) && set::is_in_use(&rest[0]) {
                if let Some(set) = Set::sealed_file(rest) {
                    len = set.0.len();
                    dir.assign(index, len, Role::Sealed);
                } else if let Some(count) = self.other_entries(*node, index as u32, rest)
                    // Padding has no checksum, so one slot of noise in 256 looks like it.
                    && (rest[0][0] != kind::PADDING || self.geometry.fats == 2)
                    && (!has_ended || !set::is_benign(&rest[0]))
                {
                    len = count;
                    dir.assign(index, len, Role::Live);
                } else if let Some(set) = Set::sealed(rest)
                    && !has_ended
                    && rest[0][0] != kind::FILE
                    && set.0.iter().any(set::is_unknown)
                {
                    len = set.0.len();
                    dir.assign(index, len, Role::Live);
                    dir.unknown_sets.push(Extent::new(index as u32, len as u32));
                }
            }
            index += len;
        }
        for start in (0..dir.slots.len()).step_by(SECTOR) {
            let is_open = (start..start + SECTOR).all(|index| dir.is_open(index));
            if is_open && set::is_noise(&dir.slots[start..start + SECTOR]) {
                dir.assign(start, SECTOR, Role::Destroyed);
            }
        }
        dir
    }

    /// Every set that is not a node yet.
    fn find_candidates(&mut self, dir: &mut Directory, loose: &[Extent]) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        let (mut mark, mut index, mut taken_up_to) = (usize::MAX, 0, 0);
        while index < dir.slots.len() {
            let (slot, role) = (dir.slots[index], dir.roles[index]);
            if role == Role::Open && slot[0] == kind::END {
                mark = mark.min(index);
            }
            let (mut start, mut lacks_first_slot) = (index, false);
            let window = match (role, slot[0]) {
                (Role::Sealed, _) => Set::sealed(&dir.slots[index..]).map(|set| set.0.to_vec()),
                (Role::Open, kind::FILE) => Some(dir.window(index)),
                (Role::Open, kind::STREAM) if index > taken_up_to && dir.is_open(index - 1) => {
                    start -= 1;
                    Some(dir.window(start))
                }
                (Role::Open, kind::STREAM) => {
                    lacks_first_slot = true;
                    Some([vec![Raw::default()], dir.window(index)].concat())
                }
                _ => None,
            };
            let Some(mended) = window.and_then(|window| self.mend_set(&window, loose)) else {
                index += 1;
                continue;
            };
            index = (start + mended.len - usize::from(lacks_first_slot)).max(index + 1);
            taken_up_to = index;
            candidates.push(Candidate {
                start,
                mended,
                lacks_first_slot,
                is_hidden: start >= mark,
            });
        }
        candidates
    }

    /// Whether a set's clusters wait for it. `None` if it has none to tell by.
    fn owns_loose(&self, set: &[Raw]) -> Option<bool> {
        let Allocation { first, size, .. } = Set(set).allocation();
        (size > 0).then(|| self.is_loose(Extent::unit(first)))
    }

    /// Makes nodes of the candidates that live. Returns how many behind the end mark do not.
    fn add_candidates(&mut self, dir: &mut Directory, candidates: Vec<Candidate>) -> usize {
        // Empty files own nothing, so they share the fate of their neighbours.
        let hidden = candidates.iter().filter(|candidate| candidate.is_hidden);
        let owners: Vec<bool> = hidden.filter_map(|one| self.owns_loose(&one.mended.set)).collect();
        let keeps_empty = owners.is_empty() || owners.contains(&true);
        let mut stale = 0;
        for candidate in candidates {
            let Candidate { start, mended, is_hidden, .. } = &candidate;
            let on_disk = &dir.slots[*start..dir.slots.len().min(start + mended.len)];
            // A deletion that was cut off has cleared the in-use bit of some entries.
            let is_half_deleted = on_disk.iter().zip(&dir.roles[*start..]).any(|(slot, &role)| {
                let is_deleted =
                    !set::is_in_use(slot) && slot[0] != kind::END && set::has_known_type(slot);
                is_deleted && role != Role::Destroyed
            });
            let lives = match self.owns_loose(&mended.set) {
                Some(is_loose) => is_loose || !(*is_hidden || is_half_deleted),
                None => !is_hidden || keeps_empty,
            };
            if lives {
                self.add_candidate(dir, candidate);
            } else {
                stale += usize::from(*is_hidden);
                dir.assign(*start, mended.len, Role::Open);
            }
        }
        stale
    }

    fn add_candidate(&mut self, dir: &mut Directory, candidate: Candidate) {
        let Candidate { start, mended, lacks_first_slot, .. } = candidate;
        let Mended { set, len, unknown, fault, name_doubt, content_doubt } = mended;
        let len = len - usize::from(lacks_first_slot);
        let is_spare = |index: usize| {
            dir.roles.get(index) == Some(&Role::Destroyed)
                || dir.is_open(index) && !set::is_in_use(&dir.slots[index])
                || index >= dir.slots.len() && self.slot_span(dir.node, index).is_some()
        };
        let has_room = !lacks_first_slot && (start + len..start + set.len()).all(is_spare);
        let parent = if has_room { dir.node } else { NodeId::ORPHANS };
        let node = self.add_node(parent, start as u32, Set(&set), &Set(&set).name());
        self.attach(node, &unknown, None);
        if let Some(why) = name_doubt {
            self.scan.volume.mark_nameless(node, why);
        }
        if dir.guessed_from.is_some_and(|from| start >= from) {
            self.scan.volume.mark_nameless(node, "which directory it was in is a guess");
        }
        if let Some(why) = content_doubt {
            self.scan.volume.mark_guessed(node, 0, why);
            self.unvouched.insert(node);
        }
        let mut written = if has_room { set } else { Vec::new() };
        written.resize(written.len().max(len), UNUSED);
        dir.assign(start, written.len(), Role::Live);
        let Some(fault) = fault else { return };
        let mut actions = self.writing_slots(dir.node, start, &written);
        if !has_room {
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
    fn changed_bytes(&self, dir: &Directory, start: usize, written: &[Raw]) -> Option<Span> {
        let old = dir.slots[start..].as_flattened();
        let mut pairs = old.iter().zip(written.as_flattened()).enumerate();
        let changed = pairs.find(|&(at, (old, new))| old != new && !(2..4).contains(&at));
        let (at, len) = changed.map_or((2, 2), |(at, _)| (at as u64, 1));
        Some(Span::new(self.scan.volume.offset_in(dir.node, start as u64 * SLOT + at)?, len))
    }

    fn filling(&self, dir: NodeId, runs: &[Extent], slot: Raw) -> Vec<Action> {
        let fill = |run: &Extent| {
            self.writing_slots(dir, run.start as usize, &vec![slot; run.len as usize])
        };
        runs.iter().flat_map(fill).collect()
    }

    /// Reports the slots that belong to no set. `stale` sets lie behind the end mark.
    fn report_slots(&mut self, dir: &Directory, stale: usize) {
        let count = dir.slots.len();
        let live_end =
            dir.roles.iter().rposition(|&role| role == Role::Live).map_or(0, |last| last + 1);
        // Where the directory ends once it is mended.
        let end = (live_end..count)
            .find(|&index| dir.roles[index] == Role::Open && dir.slots[index][0] == kind::END)
            .unwrap_or(count);
        let is_zeroed = |index: usize| {
            let sector = index / SECTOR * SECTOR;
            dir.is_open(index) && all_zero(dir.slots[sector..sector + SECTOR].as_flattened())
        };
        let is_destroyed = |index: usize| dir.roles[index] == Role::Destroyed || is_zeroed(index);
        for run in dir.runs(end, is_destroyed) {
            self.report_destroyed_slots(dir, run);
        }
        let is_left = |index: usize| dir.is_open(index) && !is_destroyed(index);
        let gaps = dir.runs(end, |index| is_left(index) && dir.slots[index][0] == kind::END);
        let strays = dir.runs(end, |index| is_left(index) && set::is_in_use(&dir.slots[index]));
        if let Some(gap) = gaps.first() {
            let message =
                format!("has an end mark in slot {}, which hides the entries after it", gap.start);
            let summary = "turn the gap into unused slots, so that every system sees them";
            self.report_filling(
                dir.node,
                Code::DirectoryEndsEarly,
                message,
                summary,
                &gaps,
                UNUSED,
            );
        }
        if let Some(stray) = strays.first() {
            self.entry_loss = EntryLoss::Likely;
            let slots = text::count(strays.total(), "slot");
            let message =
                format!("has {slots} in use that describe nothing, from slot {} on", stray.start);
            let summary = "mark them as unused; every file keeps its content";
            self.report_filling(dir.node, Code::EntryDangling, message, summary, &strays, UNUSED);
        }
        if dir.slots[end..].iter().any(set::is_in_use) {
            let junk = dir.runs(count, |index| index >= end && dir.slots[index][0] != kind::END);
            let what = match stale {
                0 => format!("{} of old bytes", text::count(junk.total(), "slot")),
                _ => text::count(stale, "stale entry set"),
            };
            let message = format!("has {what} after its end mark");
            let summary = "write zeros over them, since they own nothing";
            self.report_filling(
                dir.node,
                Code::DirectoryJunk,
                message,
                summary,
                &junk,
                Raw::default(),
            );
        }
    }

    fn report_unknown_sets(&mut self, dir: &Directory) {
        for &run in &dir.unknown_sets {
            let set = &dir.slots[run.start as usize..run.end() as usize];
            self.attach(dir.node, set, Some(run));
            let message = format!("has a critical entry of an unknown type in slot {}", run.start);
            let summary = "remove that entry; every file keeps its content";
            self.report_filling(dir.node, Code::EntryUnknown, message, summary, &[run], UNUSED);
        }
    }

    fn report_filling(
        &mut self,
        dir: NodeId,
        code: Code,
        message: String,
        summary: &str,
        runs: &[Extent],
        slot: Raw,
    ) {
        let fix = Fix::new(summary, self.filling(dir, runs, slot));
        // A gap in room that the directory is yet to be given is found by the next check.
        if !fix.actions.is_empty() {
            let span = self.slot_span(dir, runs[0].start as usize);
            self.scan.report(Finding::new(code, message).on(dir).at(span).fix(fix));
        }
    }

    fn report_destroyed_slots(&mut self, dir: &Directory, run: Extent) {
        self.entry_loss = EntryLoss::Likely;
        let wanted = Span::new(u64::from(run.start) * SLOT, u64::from(run.len) * SLOT);
        let Some(&(Some(at), len)) = self.scan.volume.locate(dir.node, wanted).first() else {
            return;
        };
        let fill = Fill::of(dir.slots[run.start as usize..run.end() as usize].as_flattened());
        let summary = "fill them with unused slots; what they described is found separately";
        let fix = Fix::new(summary, self.filling(dir.node, &[run], UNUSED));
        let what = format!("the directory {}", self.scan.volume.shown(dir.node));
        self.scan.report_destroyed(&what, (Span::new(at, len), fill), &[dir.node], fix);
    }
}
