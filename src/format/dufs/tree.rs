//! The tree: each record's place is stated by the record and by its parent's list.
//!
//! Given the records and the directories' chains, this gives every node its parent and slot. Where
//! the two differ, a list that agrees with half of the record wins, then the record, then
//! any list. Say record 9 names parent 4 and slot 2, and only directory 6 lists it, in slot 2: the
//! parent field is wrong. If directory 6 has it in slot 5, a move was cut off, and it stays in 4.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::geometry::Geometry;
use super::layout::{record, time_at};
use super::lists::{ChildList, ListCheck};
use super::records::{RecordFields, Records};
use crate::check::Scan;
use crate::check::names::NameSet;
use crate::model::{Action, Code, Extent, FieldDef, Finding, Fix, Flags, NodeId, Time};

#[derive(Clone, Copy, PartialEq, Eq)]
struct ListSlot {
    dir: NodeId,
    slot: u32,
}

const NOWHERE: ListSlot = ListSlot { dir: NodeId::NONE, slot: 0 };

struct RecordTree<'a> {
    geometry: Geometry,
    records: &'a Records,
    /// Those that have records, in order.
    directories: Vec<NodeId>,
    lists: HashMap<NodeId, ChildList>,
    /// By node.
    places: Vec<ListSlot>,
}

/// `clusters_of` claims the clusters that are marked for a record that is gone.
pub fn build(
    scan: &mut Scan,
    geometry: Geometry,
    records: &Records,
    clusters_of: &mut dyn FnMut(u32) -> Vec<Extent>,
) {
    let places = vec![NOWHERE; records.stated.len()];
    let directories: Vec<NodeId> = records.nodes().filter(|&id| scan.volume[id].is_dir()).collect();
    let read = |&dir: &NodeId| (dir, ChildList::read(scan, dir, records.stated.len()));
    let lists = directories.iter().map(read).collect();
    let mut tree = RecordTree { geometry, records, directories, lists, places };
    tree.place_confirmed(scan);
    let mentions = tree.mentions();
    let orphans = tree.place_disputed(scan, &mentions);
    let cycles = tree.break_cycles(scan);
    for id in records.nodes().skip(1) {
        scan.volume.set_parent(id, tree.places[id.index()].dir);
    }
    tree.report_orphans(scan, orphans, clusters_of);
    for node in cycles {
        let span = record::PARENT.span(tree.base(scan, node));
        let why = "is inside one of its own subdirectories, so no path leads to it";
        scan.report_orphan(Code::DirectoryCycle, node, None, why, Some(span));
    }
    let (mut names, mut list_check) = (NameSet::default(), ListCheck::new(scan, geometry));
    for dir in scan.volume.ids() {
        if !scan.volume[dir].is_dir() {
            continue;
        }
        let list = tree.lists.get_mut(&dir);
        if !list.is_some_and(|list| list.is_plainly_sound(scan, geometry, dir)) {
            tree.check_directory(scan, dir, &mut names, &mut list_check);
        }
    }
    list_check.finish(scan);
}

impl RecordTree<'_> {
    fn base(&self, scan: &Scan, node: NodeId) -> u64 {
        self.geometry.record_at(scan.volume[node].number)
    }

    fn stated(&self, node: NodeId) -> RecordFields {
        self.records.stated[node.index()]
    }

    fn time(&self, scan: &Scan, node: NodeId, date: &FieldDef) -> i64 {
        let bytes = scan.device.bytes(self.geometry.record_span(scan.volume[node].number));
        time_at(date, &bytes).map_or(0, Time::unix)
    }

    fn listed_at(&self, place: ListSlot) -> Option<u32> {
        self.lists.get(&place.dir)?.words.get(place.slot as usize).copied()
    }

    /// Places the records that agree with a list. Going by record, not by list, reads the nodes in
    /// order of memory, which is several times faster on a large volume.
    fn place_confirmed(&mut self, scan: &mut Scan) {
        let hasher = foldhash::fast::RandomState::default();
        for id in self.records.nodes().skip(1) {
            let RecordFields { parent, slot, .. } = self.stated(id);
            if let Some(dir) = self.records.by_number.get(parent)
                && let Some(list) = self.lists.get_mut(&dir)
                && slot > 0
                && list.words.get(slot as usize) == Some(&scan.volume[id].number)
            {
                let hash = hasher.hash_one((scan.volume.name(id), scan.volume[id].is_dir()));
                list.confirmed.push(hash as u32);
                self.places[id.index()] = ListSlot { dir, slot };
                scan.volume[id].slot = slot;
            }
        }
    }

    /// Where the records that have no place yet are listed.
    fn mentions(&self) -> HashMap<NodeId, Vec<ListSlot>> {
        let mut mentions: HashMap<NodeId, Vec<ListSlot>> = HashMap::default();
        for &dir in &self.directories {
            let list = &self.lists[&dir];
            if list.is_confirmed() {
                continue;
            }
            for (slot, &number) in (0..).zip(&list.words).skip(1) {
                if let Some(child) = self.records.by_number.get(number)
                    && self.places[child.index()] == NOWHERE
                    && (slot <= list.count() || self.stated(child).is_rebuilt)
                {
                    let places = mentions.entry(child).or_default();
                    // Only the first, and the first that agrees with each half of the record, count.
                    let RecordFields { parent, slot: stated_slot, .. } = self.stated(child);
                    if places.is_empty()
                        || self.records.by_number.get(parent) == Some(dir)
                            && places.iter().all(|place| place.dir != dir)
                        || slot == stated_slot && places.iter().all(|place| place.slot != slot)
                    {
                        places.push(ListSlot { dir, slot });
                    }
                }
            }
        }
        mentions
    }

    fn overrule(&mut self, dir: NodeId) {
        if let Some(list) = self.lists.get_mut(&dir) {
            list.is_overruled = true;
        }
    }

    /// Places the rest by the better evidence, and returns those that have no parent at all.
    fn place_disputed(
        &mut self,
        scan: &Scan,
        mentions: &HashMap<NodeId, Vec<ListSlot>>,
    ) -> Vec<NodeId> {
        let disputed = self.records.nodes().skip(1).filter(|id| self.places[id.index()] == NOWHERE);
        let mentioned = |id| mentions.get(&id).map_or(&[][..], Vec::as_slice);
        let decided: Vec<_> =
            disputed.map(|id| (id, self.best_place(scan, id, mentioned(id)))).collect();
        let mut orphans = Vec::new();
        for (id, place) in decided {
            match place {
                Some(place) => {
                    self.places[id.index()] = place;
                    self.overrule(place.dir);
                }
                None => orphans.push(id),
            }
        }
        orphans
    }

    fn best_place(&self, scan: &Scan, id: NodeId, mentions: &[ListSlot]) -> Option<ListSlot> {
        let stated = self.stated(id);
        let named = self.records.by_number.get(stated.parent);
        let named = named.filter(|&dir| scan.volume[dir].is_dir() && dir != id);
        if let Some(&place) = mentions.iter().find(|place| Some(place.dir) == named) {
            return Some(place);
        }
        let own = named.map(|dir| ListSlot { dir, slot: stated.slot });
        if let Some(&place) = mentions.iter().find(|place| place.slot == stated.slot) {
            // Two directories that were given one cluster have one list, which backs the record.
            let shares_list = |dir| self.stated(dir).first == self.stated(place.dir).first;
            return if named.is_some_and(shares_list) { own } else { Some(place) };
        }
        own.filter(|&place| !self.is_number_reused(scan, id, place)).or(mentions.first().copied())
    }

    /// A directory that was made after the record last changed, and has another in its slot, has
    /// only the number of the record's parent.
    fn is_number_reused(&self, scan: &Scan, id: NodeId, place: ListSlot) -> bool {
        let holder = self.listed_at(place).and_then(|number| self.records.by_number.get(number));
        if holder.is_none_or(|holder| self.places[holder.index()] != place) {
            return false;
        }
        let created = self.time(scan, id, &record::CREATED_DATE);
        let changed = created.max(self.time(scan, id, &record::EDITED_DATE));
        self.time(scan, place.dir, &record::CREATED_DATE) > changed
    }

    /// Cuts each cycle at the directory that was moved last, and returns those.
    fn break_cycles(&mut self, scan: &Scan) -> Vec<NodeId> {
        let mut visited_from: HashMap<NodeId, NodeId> = HashMap::default();
        let mut cut = Vec::new();
        for start in self.directories.clone() {
            let mut at = start;
            while at != NodeId::NONE && at != NodeId::ORPHANS && !visited_from.contains_key(&at) {
                visited_from.insert(at, start);
                at = self.places[at.index()].dir;
            }
            if visited_from.get(&at) == Some(&start) {
                let above =
                    |id: &NodeId| Some(self.places[id.index()].dir).filter(|&dir| dir != at);
                let recency = |&id: &NodeId| {
                    (self.time(scan, id, &record::EDITED_DATE), std::cmp::Reverse(id))
                };
                let moved =
                    std::iter::successors(Some(at), above).max_by_key(recency).unwrap_or(at);
                self.overrule(self.places[moved.index()].dir);
                self.places[moved.index()].dir = NodeId::ORPHANS;
                cut.push(moved);
            }
        }
        cut
    }

    /// Orphans that name the same lost parent stay together, in a directory that stands for it.
    fn report_orphans(
        &self,
        scan: &mut Scan,
        mut orphans: Vec<NodeId>,
        clusters_of: &mut dyn FnMut(u32) -> Vec<Extent>,
    ) {
        orphans.sort_by_key(|&id| self.stated(id).parent);
        for siblings in orphans.chunk_by(|&a, &b| self.stated(a).parent == self.stated(b).parent) {
            let parent = self.stated(siblings[0]).parent;
            let span_of = |scan: &Scan, id| Some(record::PARENT.span(self.base(scan, id)));
            let is_gone = !self.records.by_number.contains(parent);
            if parent >= self.geometry.count || siblings.len() == 1 && !is_gone {
                for &orphan in siblings {
                    scan.volume.set_parent(orphan, NodeId::ORPHANS);
                    let why =
                        "no directory lists it, and its parent field does not name a directory";
                    scan.report_orphan(Code::Orphaned, orphan, None, why, span_of(scan, orphan));
                }
                continue;
            }
            let list = if is_gone { clusters_of(parent) } else { Vec::new() };
            let dir = scan.found_directory(parent, &list);
            for &child in siblings {
                scan.volume.set_parent(child, dir);
            }
            let named_by = match siblings.len() {
                1 => "1 record names".into(),
                n => format!("{n} records name"),
            };
            let why = format!(
                "replaces the lost directory of record {parent}; {named_by} it as the parent"
            );
            scan.report_orphan(Code::Orphaned, dir, None, &why, span_of(scan, siblings[0]));
        }
    }

    /// Numbers the children from 1, and returns them in that order. Each keeps its slot where it
    /// can: first those that the list has there, then the others. The rest fill the gaps.
    fn assign_slots(&self, scan: &mut Scan, dir: NodeId) -> Vec<NodeId> {
        let mut waiting = scan.volume.children(dir).to_vec();
        waiting.retain(|&id| id != NodeId::ORPHANS);
        let mut slots = vec![NodeId::NONE; waiting.len()];
        let list = self.lists.get(&dir).map_or(&[][..], |list| &list.words);
        for must_be_listed in [true, false] {
            for child in std::mem::take(&mut waiting) {
                let slot = self.places[child.index()].slot as usize;
                let is_listed = list.get(slot) == Some(&scan.volume[child].number);
                match slots.get_mut(slot.wrapping_sub(1)) {
                    Some(held) if *held == NodeId::NONE && (is_listed || !must_be_listed) => {
                        *held = child;
                    }
                    _ => waiting.push(child),
                }
            }
        }
        for (gap, child) in slots.iter_mut().filter(|held| **held == NodeId::NONE).zip(waiting) {
            *gap = child;
        }
        for (slot, &child) in (1..).zip(&slots) {
            scan.volume[child].slot = slot;
        }
        slots
    }

    fn check_directory(
        &self,
        scan: &mut Scan,
        dir: NodeId,
        names: &mut NameSet,
        list_check: &mut ListCheck,
    ) {
        let children = self.assign_slots(scan, dir);
        names.reset(children.len());
        for &child in &children {
            if names.insert((scan.volume.name(child), scan.volume[child].kind), child).is_some() {
                scan.report_duplicate_name(child, record::NAME.span(self.base(scan, child)));
            }
        }
        // Writing a list also writes the places of its children.
        if scan.volume[dir].flags.has(Flags::UNRECORDED)
            || !list_check.check(scan, dir, &self.lists[&dir].words, &children)
        {
            return;
        }
        if scan.volume.extents(dir).len() > 1 {
            scan.report_fragmented(Code::DirectoryFragmented, dir);
        }
        for child in children {
            self.check_place(scan, child, scan.volume[dir].number);
        }
    }

    fn check_place(&self, scan: &mut Scan, child: NodeId, parent: u32) {
        let (stated, slot) = (self.stated(child), scan.volume[child].slot);
        if stated.is_rebuilt || (stated.parent, stated.slot) == (parent, slot) {
            return;
        }
        let (field, said, right) = if stated.parent == parent {
            (record::SLOT, stated.slot, slot)
        } else {
            (record::PARENT, stated.parent, parent)
        };
        let message = format!("its {} field says {said}, but should be {right}", field.name);
        let base = self.base(scan, child);
        let actions =
            [Action::set(&record::PARENT, base, parent), Action::set(&record::SLOT, base, slot)];
        let fix = Fix::new(format!("set it to {right}"), actions);
        scan.report(
            Finding::new(Code::PlaceWrong, message).on(child).at(field.span(base)).fix(fix),
        );
    }
}
