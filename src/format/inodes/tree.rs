//! From inodes and entries to nodes, with the faults of the entries.

use std::collections::VecDeque;

use super::destroyed::Area;
use super::directories::{DirectoryEntries, DirentSlot};
use super::entry::{self, fields};
use super::table::InodeTable;
use crate::check::Scan;
use crate::check::names::NameSet;
use crate::device::Span;
use crate::model::{Action, Code, Finding, Fix, Flags, Kind, NodeId};
use crate::recover::destroyed::{RangeId, SECTOR};
use crate::text;

pub struct InodeTree<'a, 'b, 'c> {
    pub scan: &'a mut Scan<'b>,
    pub table: &'a mut InodeTable<'c>,
    pub directories: &'a DirectoryEntries,
    /// For each inode, how many entries with a valid name lead to it.
    names: Vec<u32>,
    /// For each inode, the link count that the tree gives it.
    pub links: Vec<u32>,
    /// The destroyed range that explains a lost name.
    pub name_loss: Option<RangeId>,
    unread: VecDeque<u32>,
    /// Entries that only count if no better one leads to their inode.
    deferred: VecDeque<(u32, DirentSlot)>,
}

impl<'a, 'b, 'c> InodeTree<'a, 'b, 'c> {
    /// Adds all that the root leads to. `None` for a volume that has no root yet.
    pub fn build(
        scan: &'a mut Scan<'b>,
        table: &'a mut InodeTable<'c>,
        directories: &'a DirectoryEntries,
    ) -> Option<Self> {
        let (root, names) = (table.params.root(), table.count_names(directories));
        scan.volume[NodeId::ROOT].number = root;
        table.kind(root)?;
        let mut tree = Self {
            name_loss: table.destroyed.first_in(&[Area::Directory, Area::InodeTable]),
            scan,
            table,
            directories,
            links: vec![0; names.len()],
            names,
            unread: VecDeque::new(),
            deferred: VecDeque::new(),
        };
        tree.fill_node(root, NodeId::ROOT);
        tree.descend();
        Some(tree)
    }

    /// Makes `node` one of the names of an inode. The first one owns the blocks.
    pub fn fill_node(&mut self, number: u32, node: NodeId) {
        let (volume, inode) = (&mut self.scan.volume, &self.table[number]);
        (volume[node].number, volume[node].size) = (number, inode.size);
        volume[node].flags.set(Flags::ALIAS, inode.node.is_some());
        volume[node].flags.set(Flags::DAMAGED, inode.fault.is_some());
        volume.set_extents(node, &self.table.extents(number));
        self.links[number as usize] += 1;
        self.table[number].node.get_or_insert(node);
        if self.table[number].is_dir() {
            self.unread.push_back(number);
            self.rewrite_if_destroyed(number, node);
        }
    }

    /// Has each destroyed range in a directory's blocks write the directory again.
    fn rewrite_if_destroyed(&mut self, dir: u32, node: NodeId) {
        let (params, mut causes) = (self.table.params, Vec::new());
        let Some(cause) = self.table[dir].cause else { return };
        self.table.destroyed[cause].nodes.push(node);
        for block in self.table[dir].blocks.iter().filter_map(|address| address.block()) {
            let sectors = params.block_span(block).chunks(SECTOR);
            causes.extend(sectors.filter_map(|sector| self.table.destroyed.at(sector.start)));
        }
        causes.dedup();
        for cause in causes {
            self.table.destroyed[cause].nodes.push(node);
            self.table.destroyed[cause].actions.push(Action::Rebuild(node));
        }
    }

    pub fn node(&self, number: u32) -> NodeId {
        self.table[number].node.unwrap_or(NodeId::ROOT)
    }

    pub fn report(&mut self, cause: Option<RangeId>, finding: Finding) {
        self.table.destroyed.report_fault(self.scan, cause, finding);
    }

    /// Reads all that the directories so far lead to.
    pub fn descend(&mut self) {
        loop {
            if let Some(dir) = self.unread.pop_front() {
                self.read(dir);
            } else if let Some((dir, slot)) = self.deferred.pop_front() {
                self.enter(dir, slot);
            } else {
                return;
            }
        }
    }

    /// Reports a fault that writing directory `dir` again repairs.
    fn report_in(&mut self, dir: u32, span: Span, code: Code, message: String, summary: &str) {
        let fix = Fix::new(summary, [Action::Rebuild(self.node(dir))]);
        let finding = Finding::new(code, message).on(self.node(dir)).at(span).fix(fix);
        self.report(self.table[dir].cause, finding);
    }

    fn read(&mut self, dir: u32) {
        let params = self.table.params;
        let slots = self.directories.get(&dir).map_or(&[][..], Vec::as_slice);
        self.check_dots(dir, slots);
        let dots = params.dot_entries(dir, dir).len() as u32;
        let mut junk = Vec::new();
        for slot in slots.iter().filter(|slot| !slot.entry.is_dot()) {
            let is_free = !params.is_packed() && slot.number == 0;
            if is_free || slot.index < dots && !self.table.is_child_slot(dir, slot) {
                continue;
            }
            match self.table.kind(slot.number) {
                None if slot.entry.reads_well() => self.report_dangling(dir, slot),
                None => junk.push(slot),
                Some(_) if self.is_junk(slot) => junk.push(slot),
                Some(Kind::Dir) if self.table.stated_parent(slot.number) != Some(dir) => {
                    self.deferred.push_back((dir, *slot));
                }
                Some(_) => self.enter(dir, *slot),
            }
        }
        let Some(first) = junk.first() else { return };
        let message = match junk.len() {
            1 => format!("its slot {} is blank or not an entry", first.index),
            count => format!(
                "has {count} slots that are blank or not entries, from slot {} on",
                first.index
            ),
        };
        let summary = "keep only the real entries";
        self.report_in(dir, first.entry.span(), Code::DirectoryListWrong, message, summary);
    }

    /// Whether a slot with the number of a live inode is not a name of it: a bad name counts only
    /// for an inode that lacks one.
    fn is_junk(&self, slot: &DirentSlot) -> bool {
        let has_its_names =
            self.names[slot.number as usize] >= self.table.names_due(slot.number).max(1);
        slot.entry.is_blank() || has_its_names && self.table.has_bad_name(&slot.entry)
    }

    fn report_dangling(&mut self, dir: u32, slot: &DirentSlot) {
        let exists = self.table.params.numbers.contains(slot.number);
        let state = if exists { "is free" } else { "does not exist" };
        let name = text::escape(slot.entry.name());
        let message = format!("its entry '{name}' names inode {}, which {state}", slot.number);
        self.report_in(dir, slot.entry.span(), Code::EntryDangling, message, "remove the entry");
    }

    fn enter(&mut self, dir: u32, slot: DirentSlot) {
        let (number, name) = (slot.number, slot.entry.name());
        let Some(kind) = self.table.kind(number) else { return };
        let may_have_more = kind != Kind::Dir && self.table.params.fields.links.is_some();
        if let Some(first) = self.table[number].node
            && !may_have_more
        {
            return self.report_second_name(dir, &slot, first);
        }
        let node = self.scan.volume.add(self.node(dir), name, kind);
        self.scan.volume[node].slot = slot.index;
        self.fill_node(number, node);
        self.links[dir as usize] += u32::from(kind == Kind::Dir);
        if number != slot.entry.number() {
            self.report_redirected(node, &slot);
        }
        if let Some(fault) = self.table.params.name_fault(name) {
            self.scan.report_invalid_name(node, fields::NAME.span(slot.entry.at), &fault);
        }
    }

    fn report_second_name(&mut self, dir: u32, slot: &DirentSlot, first: NodeId) {
        let volume = &mut self.scan.volume;
        let mut code = Code::DirectoryLinkedTwice;
        if !volume[first].is_dir() {
            code = Code::DirectoryListWrong;
            // One of the two entries has a wrong number, if some inode now lacks its name.
            if self.table.count_unnamed() > 0 {
                let why = "two entries name its inode, so this may be the other file's content";
                volume.mark_guessed(first, volume[first].size, why);
            }
        }
        let (name, first) = (text::escape(slot.entry.name()), volume.shown(first));
        let message =
            format!("its entry '{name}' is a second name for {first}, which can have only one");
        let summary = "remove this entry; the other one stays";
        self.report_in(dir, slot.entry.span(), code, message, summary);
    }

    fn report_redirected(&mut self, node: NodeId, slot: &DirentSlot) {
        let (stated, number, at) = (slot.entry.number(), slot.number, slot.entry.at);
        let volume = &mut self.scan.volume;
        if !volume[node].is_dir() {
            // The inode's other names are not in doubt, so their content must not be cut.
            let certain = if self.names[number as usize] > 1 { volume[node].size } else { 0 };
            volume.mark_guessed(
                node,
                certain,
                "its entry is damaged, and which inode it named is a guess",
            );
        }
        let message = format!("its entry names inode {stated}, while inode {number} lacks a name");
        let actions = [Action::set(&fields::NUMBER, at, number), Action::Recompute];
        let fix = Fix::new(format!("point the entry at inode {number}"), actions);
        let finding = Finding::new(Code::EntryDangling, message).at(fields::NUMBER.span(at));
        self.scan.report(finding.on(node).fix(fix));
    }

    fn check_dots(&mut self, dir: u32, slots: &[DirentSlot]) {
        let node = self.node(dir);
        let parent = match self.scan.volume[node].parent() {
            NodeId::NONE => dir,
            // Its adoption writes them.
            NodeId::ORPHANS => return,
            parent => self.scan.volume[parent].number,
        };
        let is_rewritten = self.table[dir].fault.is_some() && self.table[dir].block(0).is_none();
        if is_rewritten {
            return;
        }
        let due = self.table.params.dot_entries(dir, parent);
        let fault = wrong_dot(slots, &due).or_else(|| self.stray_dot(slots, &due, dir, parent));
        let Some((message, index)) = fault else { return };
        let at = self.scan.volume.offset_in(node, u64::from(index) * entry::SIZE);
        let span = at.map_or(self.table.params.inode_span(dir), |at| Span::new(at, entry::SIZE));
        self.report_in(dir, span, Code::DotEntryWrong, message, "write its dot entries again");
    }

    /// A dot entry that has no fixed slot may be anywhere, once, if it is right.
    fn stray_dot(
        &self,
        slots: &[DirentSlot],
        due: &[(&str, u32)],
        dir: u32,
        parent: u32,
    ) -> Option<(String, u32)> {
        let mut allowed = vec![(".", dir), ("..", parent)];
        allowed.retain(|dot| !due.contains(dot));
        for slot in slots {
            let is_later = slot.index as usize >= due.len();
            if !is_later || !slot.entry.is_dot() || !self.table.is_in_use(&slot.entry) {
                continue;
            }
            let is_this = |&(name, number): &(&str, u32)| {
                slot.entry.name() == name.as_bytes() && slot.number == number
            };
            let Some(at) = allowed.iter().position(is_this) else {
                return Some((format!("has a stray dot entry in slot {}", slot.index), slot.index));
            };
            allowed.remove(at);
        }
        None
    }

    pub fn check_names(&mut self) {
        let mut seen = NameSet::default();
        for dir in self.table.directories() {
            let dir = self.node(dir);
            let mut children = self.scan.volume.children(dir).to_vec();
            children.sort_by_key(|&child| self.scan.volume[child].slot);
            seen.reset(children.len());
            for child in children {
                let (volume, name) = (&self.scan.volume, self.scan.volume.name(child));
                let is_valid =
                    child != NodeId::ORPHANS && self.table.params.name_fault(name).is_none();
                if is_valid && seen.insert(name, child).is_some() {
                    let at = volume.offset_in(dir, u64::from(volume[child].slot) * entry::SIZE);
                    self.scan.report_duplicate_name(child, fields::NAME.span(at.unwrap_or(0)));
                }
            }
        }
    }
}

/// The first of the `due` dot entries that is missing or wrong, with its slot.
fn wrong_dot(slots: &[DirentSlot], due: &[(&str, u32)]) -> Option<(String, u32)> {
    for (index, &(name, number)) in (0..).zip(due) {
        let is_it =
            |slot: &&DirentSlot| slot.index == index && slot.entry.name() == name.as_bytes();
        let Some(slot) = slots.iter().take(due.len()).find(is_it) else {
            return Some((format!("has no '{name}' in slot {index}"), index));
        };
        if slot.number != number {
            return Some((
                format!("its '{name}' names inode {}, not {number}", slot.number),
                index,
            ));
        }
    }
    None
}
