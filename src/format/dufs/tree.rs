//! The tree: each record's place is stated by the record and by its parent's list.

use foldhash::HashMap;

use super::geometry::Geometry;
use super::layout::{record, time_at};
use super::records::{Records, Stated};
use crate::check::Scan;
use crate::check::names::NameSet;
use crate::device::{Span, used_length};
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, NodeId, Runs, Time};
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    dir: NodeId,
    slot: u32,
}

const NOWHERE: Place = Place { dir: NodeId::NONE, slot: 0 };

pub struct Tree<'a> {
    geometry: Geometry,
    records: &'a Records,
    /// Each directory's words, less the zeros at the end.
    lists: HashMap<NodeId, Vec<u32>>,
    /// By node.
    places: Vec<Place>,
}

impl<'a> Tree<'a> {
    /// Gives every node its parent and slot. `clusters_of` claims what is marked for a record that is gone.
    pub fn build(
        scan: &mut Scan,
        geometry: Geometry,
        records: &'a Records,
        clusters_of: &mut dyn FnMut(u32) -> Vec<Extent>,
    ) {
        let places = vec![NOWHERE; records.stated.len()];
        let mut tree = Self { geometry, records, lists: HashMap::default(), places };
        let mentions = tree.read_lists(scan);
        let homeless = tree.vote(scan, &mentions);
        let cycles = tree.break_cycles(scan);
        for id in records.nodes().skip(1) {
            scan.volume.set_parent(id, tree.places[id.index()].dir);
        }
        tree.house(scan, homeless, clusters_of);
        for node in cycles {
            let span = record::PARENT.span(tree.base(scan, node));
            let why = "lies inside its own descendant, so no path from the root reaches it";
            scan.report_orphan(Code::DirectoryCycle, node, None, why, Some(span));
        }
        let mut names = NameSet::default();
        for dir in scan.volume.ids() {
            if scan.volume[dir].is_dir() {
                tree.check_directory(scan, dir, &mut names);
            }
        }
    }

    fn base(&self, scan: &Scan, node: NodeId) -> u64 {
        self.geometry.record_at(scan.volume[node].number)
    }

    fn stated(&self, node: NodeId) -> Stated {
        self.records.stated[node.index()]
    }

    fn directory_numbered(&self, scan: &Scan, number: u32) -> Option<NodeId> {
        self.records.by_number.get(&number).copied().filter(|&id| scan.volume[id].is_dir())
    }

    fn time(&self, scan: &Scan, node: NodeId, date: &crate::model::FieldDef) -> i64 {
        let bytes = scan.device.bytes(Span::new(self.base(scan, node), record::SIZE as u64));
        time_at(date, &bytes).map_or(0, Time::unix)
    }

    /// Places the records that agree with a list, and returns where the others are mentioned.
    fn read_lists(&mut self, scan: &Scan) -> HashMap<NodeId, Vec<Place>> {
        let mut mentions: HashMap<NodeId, Vec<Place>> = HashMap::default();
        let longest = 4 * (self.records.stated.len() as u64 + 1) + 4096;
        for dir in self.records.nodes().filter(|&id| scan.volume[id].is_dir()) {
            let mut bytes = vec![0; scan.volume.readable_len(dir).min(longest) as usize];
            scan.volume.read(scan.device, dir, 0, &mut bytes);
            bytes.truncate(used_length(&bytes).next_multiple_of(4));
            let words: Vec<u32> =
                bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
            for (slot, number) in (0..).zip(&words).skip(1).filter(|(_, number)| **number != 0) {
                let Some(&child) = self.records.by_number.get(number) else { continue };
                let (stated, place) = (self.stated(child), Place { dir, slot });
                if (stated.parent, stated.slot) == (scan.volume[dir].number, slot) {
                    self.places[child.index()] = place;
                } else if slot <= words[0]
                    && mentions.get(&child).is_none_or(|places| places.len() < 8)
                {
                    mentions.entry(child).or_default().push(place);
                }
            }
            self.lists.insert(dir, words);
        }
        mentions
    }

    /// Places the rest by the better witness, and returns those that have no parent at all.
    fn vote(&mut self, scan: &Scan, mentions: &HashMap<NodeId, Vec<Place>>) -> Vec<NodeId> {
        let confirmed = self.places.clone();
        let mut homeless = Vec::new();
        for id in self.records.nodes().skip(1).filter(|id| confirmed[id.index()] == NOWHERE) {
            let stated = self.stated(id);
            let named = self.directory_numbered(scan, stated.parent).filter(|&dir| dir != id);
            let mentioned = mentions.get(&id).map_or(&[][..], Vec::as_slice);
            // A directory made after the record last changed, with another in its slot, only has its parent's number.
            let is_successor = |dir: NodeId| {
                let holder = self.lists[&dir]
                    .get(stated.slot as usize)
                    .and_then(|n| self.records.by_number.get(n));
                let changed = || {
                    self.time(scan, id, &record::CREATED_DATE).max(self.time(
                        scan,
                        id,
                        &record::EDITED_DATE,
                    ))
                };
                holder.is_some_and(|holder| {
                    confirmed[holder.index()] == Place { dir, slot: stated.slot }
                }) && self.time(scan, dir, &record::CREATED_DATE) > changed()
            };
            let place = (mentioned.iter().find(|place| Some(place.dir) == named))
                .or_else(|| mentioned.iter().find(|place| place.slot == stated.slot))
                .copied()
                .or_else(|| {
                    named
                        .filter(|&dir| !is_successor(dir))
                        .map(|dir| Place { dir, slot: stated.slot })
                })
                .or(mentioned.first().copied());
            match place {
                Some(place) => self.places[id.index()] = place,
                None => homeless.push(id),
            }
        }
        homeless
    }

    /// Cuts each cycle at the directory that was moved last, and returns those.
    fn break_cycles(&mut self, scan: &Scan) -> Vec<NodeId> {
        let mut visited_from = vec![NodeId::NONE; self.places.len()];
        let mut cut = Vec::new();
        for start in self.records.nodes() {
            let mut at = start;
            while at != NodeId::NONE
                && at != NodeId::ORPHANS
                && visited_from[at.index()] == NodeId::NONE
            {
                visited_from[at.index()] = start;
                at = self.places[at.index()].dir;
            }
            if visited_from.get(at.index()) == Some(&start) {
                let above =
                    |id: &NodeId| Some(self.places[id.index()].dir).filter(|&dir| dir != at);
                let recency = |&id: &NodeId| {
                    (self.time(scan, id, &record::EDITED_DATE), std::cmp::Reverse(id))
                };
                let moved =
                    std::iter::successors(Some(at), above).max_by_key(recency).unwrap_or(at);
                self.places[moved.index()].dir = NodeId::ORPHANS;
                cut.push(moved);
            }
        }
        cut
    }

    /// Makes orphans of the homeless. Those that name the same lost parent stay together.
    fn house(
        &self,
        scan: &mut Scan,
        mut homeless: Vec<NodeId>,
        clusters_of: &mut dyn FnMut(u32) -> Vec<Extent>,
    ) {
        homeless.sort_by_key(|&id| self.stated(id).parent);
        for family in homeless.chunk_by(|&a, &b| self.stated(a).parent == self.stated(b).parent) {
            let parent = self.stated(family[0]).parent;
            let span = Some(record::PARENT.span(self.base(scan, family[0])));
            if let [only] = *family
                && (parent >= self.geometry.count || self.records.by_number.contains_key(&parent))
            {
                scan.volume.set_parent(only, NodeId::ORPHANS);
                scan.report_orphan(
                    Code::Orphaned,
                    only,
                    None,
                    "no directory lists it, and the parent it names is none",
                    span,
                );
                continue;
            }
            let is_gone = !self.records.by_number.contains_key(&parent);
            let list = if is_gone { clusters_of(parent) } else { Vec::new() };
            let dir = scan.found_directory(parent, &list);
            family.iter().for_each(|&child| scan.volume.set_parent(child, dir));
            let why = format!(
                "stands for the directory in record {parent}, which is gone, though {} it as the parent",
                if family.len() == 1 {
                    "1 record names".into()
                } else {
                    format!("{} records name", family.len())
                }
            );
            scan.report_orphan(Code::Orphaned, dir, None, &why, span);
        }
    }

    /// The children by slot. Each keeps the slot it was found in where it can.
    fn arrange(&self, scan: &mut Scan, dir: NodeId) -> Vec<NodeId> {
        let children =
            scan.volume.children(dir).iter().copied().filter(|&id| id != NodeId::ORPHANS);
        let mut children: Vec<NodeId> = children.collect();
        let mut slots = vec![NodeId::NONE; children.len()];
        let listed_at =
            |slot: u32| self.lists.get(&dir).and_then(|words| words.get(slot as usize)).copied();
        for only_listed in [true, false] {
            children.retain(|&child| {
                let slot = self.places[child.index()].slot;
                let may = !only_listed || listed_at(slot) == Some(scan.volume[child].number);
                let vacancy = slots
                    .get_mut((slot as usize).wrapping_sub(1))
                    .filter(|held| may && **held == NodeId::NONE);
                vacancy.map(|held| *held = child).is_none()
            });
        }
        slots
            .iter_mut()
            .filter(|held| **held == NodeId::NONE)
            .zip(children)
            .for_each(|(held, child)| *held = child);
        (1..).zip(&slots).for_each(|(slot, &child)| scan.volume[child].slot = slot);
        slots
    }

    fn check_directory(&self, scan: &mut Scan, dir: NodeId, names: &mut NameSet) {
        let children = self.arrange(scan, dir);
        names.reset(children.len());
        for &child in &children {
            if names.insert((scan.volume.name(child), scan.volume[child].kind), child).is_some() {
                scan.report_duplicate_name(child, record::NAME.span(self.base(scan, child)));
            }
        }
        if scan.volume[dir].flags.has(Flags::UNRECORDED) {
            return;
        }
        if let Some((position, message)) = self.list_fault(scan, dir, &children) {
            let span = scan.volume.offset_in(dir, position).map(|at| Span::new(at, 4));
            let summary = format!(
                "write its list again, from the {} in it",
                text::count(children.len(), "record")
            );
            let fix = Fix::new(summary, [Action::Rebuild(dir)]);
            return scan
                .report(Finding::new(Code::DirectoryListWrong, message).on(dir).at(span).fix(fix));
        }
        if scan.volume.extents(dir).len() > 1 {
            scan.report_fragmented(Code::DirectoryFragmented, dir);
        }
        let parent = scan.volume[dir].number;
        for child in children {
            let (stated, slot, base) =
                (self.stated(child), scan.volume[child].slot, self.base(scan, child));
            let (field, said, right) = match stated.parent == parent {
                true if stated.slot == slot => continue,
                true => (record::SLOT, stated.slot, slot),
                false => (record::PARENT, stated.parent, parent),
            };
            let message = format!(
                "its {} field says {said}, but the directory that lists it makes that {right}",
                field.name
            );
            let actions = [
                Action::set(&record::PARENT, base, parent),
                Action::set(&record::SLOT, base, slot),
            ];
            let fix = Fix::new(format!("set it to {right}"), actions);
            scan.report(
                Finding::new(Code::PlaceWrong, message).on(child).at(field.span(base)).fix(fix),
            );
        }
    }

    /// Where and how a directory's list first departs from its children.
    fn list_fault(&self, scan: &Scan, dir: NodeId, children: &[NodeId]) -> Option<(u64, String)> {
        let (volume, words) = (&scan.volume, &self.lists[&dir]);
        let word = |index: usize| words.get(index).copied().unwrap_or(0);
        if word(0) as usize != children.len() {
            return Some((
                0,
                format!(
                    "its count says {}, but it holds {}",
                    word(0),
                    text::count(children.len(), "record")
                ),
            ));
        }
        if let Some((slot, &child)) =
            (1..).zip(children).find(|&(slot, &child)| word(slot) != volume[child].number)
        {
            let name = text::escape(volume.name(child));
            return Some((
                4 * slot as u64,
                format!("slot {slot} names record {} instead of '{name}'", word(slot)),
            ));
        }
        let end = 4 * (children.len() as u64 + 1);
        let rest = volume.locate(dir, Span::between(end, u64::MAX));
        if !rest
            .into_iter()
            .all(|(at, len)| at.is_none_or(|at| scan.device.is_zero(Span::new(at, len))))
        {
            let first =
                words.iter().skip(children.len() + 1).take_while(|&&word| word == 0).count();
            return Some((
                end + 4 * first as u64,
                "its list is not zero after the last slot".into(),
            ));
        }
        let (wanted, has) =
            (self.geometry.directory_clusters(children.len()), volume.extents(dir).total());
        (wanted != has).then(|| {
            (0, format!("its list needs {}, but its chain has {has}", volume.units.count(wanted)))
        })
    }
}
