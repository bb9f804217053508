//! From inodes and entries to nodes, with the findings of each.

use std::collections::VecDeque;

use super::directories::{Directories, Slot};
use super::entry::fields;
use super::table::InodeTable;
use super::{DirectoryStyle, dot_entries, orphans};
use crate::check::Scan;
use crate::check::names::NameSet;
use crate::model::{Action, Code, Finding, Fix, Flags, Kind, NodeId};
use crate::text;

pub struct Tree<'a, 'b, 'c> {
    pub scan: &'a mut Scan<'b>,
    pub table: &'a mut InodeTable<'c>,
    pub listings: &'a Directories,
    /// For each inode, how many entries with a valid name lead to it.
    pub names: Vec<u32>,
    /// For each inode, the link count that the tree gives it.
    pub links: Vec<u32>,
    unread: VecDeque<u32>,
    /// Entries that only count if no better one leads to their inode.
    deferred: VecDeque<(u32, Slot)>,
}

pub fn build(scan: &mut Scan, table: &mut InodeTable, listings: &Directories) {
    let (root, names) = (table.params.root(), table.count_names(listings));
    let links = vec![0; names.len()];
    let mut tree = Tree {
        scan,
        table,
        listings,
        names,
        links,
        unread: VecDeque::new(),
        deferred: VecDeque::new(),
    };
    tree.scan.volume[NodeId::ROOT].number = root;
    if tree.table.kind(root).is_none() {
        return;
    }
    tree.fill_node(root, NodeId::ROOT);
    tree.descend();
    orphans::adopt(&mut tree);
    for number in tree.table.live().collect::<Vec<_>>() {
        tree.report_inode(number);
    }
    tree.check_names();
}

impl Tree<'_, '_, '_> {
    /// Makes `node` one of the names of an inode. The first one owns the blocks.
    pub fn fill_node(&mut self, number: u32, node: NodeId) {
        let (volume, inode) = (&mut self.scan.volume, &self.table[number]);
        (volume[node].number, volume[node].size) = (number, inode.size);
        volume[node].flags.set(Flags::ALIAS, inode.node.is_some());
        volume[node].flags.set(Flags::DAMAGED, inode.mend.is_some());
        volume.set_extents(node, &self.table.extents(number));
        self.links[number as usize] += 1;
        self.table[number].node.get_or_insert(node);
        if self.table[number].is_dir() {
            self.unread.push_back(number);
        }
    }

    fn node(&self, number: u32) -> NodeId {
        self.table[number].node.unwrap_or(NodeId::ROOT)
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

    fn report_entry(&mut self, dir: u32, slot: &Slot, code: Code, message: String, summary: &str) {
        let fix = Fix::new(summary, [Action::Rebuild(self.node(dir))]);
        self.scan
            .report(Finding::new(code, message).on(self.node(dir)).at(slot.entry.span()).fix(fix));
    }

    fn read(&mut self, dir: u32) {
        let slots = self.listings.get(&dir).map_or(&[][..], Vec::as_slice);
        self.check_dots(dir, slots);
        let dots = dot_entries(self.table.params, dir, dir).len() as u32;
        let mut junk = Vec::new();
        for slot in slots.iter().filter(|slot| !slot.entry.is_dot()) {
            let is_free =
                self.table.params.directory_style == DirectoryStyle::Slotted && slot.number == 0;
            if is_free || slot.index < dots && !self.table.is_child_slot(dir, slot) {
                continue;
            }
            let is_valid = self.table.params.name_fault(slot.entry.name()).is_none();
            match self.table.kind(slot.number) {
                None if slot.entry.reads_well() => {
                    let state = if self.table.params.numbers.contains(slot.number) {
                        "is free"
                    } else {
                        "does not exist"
                    };
                    let name = text::escape(slot.entry.name());
                    let message =
                        format!("its entry '{name}' names inode {}, which {state}", slot.number);
                    self.report_entry(dir, slot, Code::EntryDangling, message, "remove the entry");
                }
                None => junk.push(slot),
                Some(_)
                    if !is_valid
                        && self.names[slot.number as usize]
                            >= self.table.names_due(slot.number).max(1) =>
                {
                    junk.push(slot)
                }
                Some(_) if slot.entry.is_blank() => junk.push(slot),
                Some(Kind::Dir) if self.table.stated_parent(slot.number) != Some(dir) => {
                    self.deferred.push_back((dir, *slot))
                }
                Some(_) => self.enter(dir, *slot),
            }
        }
        if let Some(first) = junk.first() {
            let message = format!(
                "has {} that are blank or not entries, from slot {} on",
                text::count(junk.len(), "slot"),
                first.index
            );
            let message = if junk.len() == 1 {
                format!("its slot {} is blank or not an entry", first.index)
            } else {
                message
            };
            self.report_entry(
                dir,
                first,
                Code::DirectoryListWrong,
                message,
                "keep only the real entries",
            );
        }
    }

    fn enter(&mut self, dir: u32, slot: Slot) {
        let (number, name) = (slot.number, slot.entry.name());
        let Some(kind) = self.table.kind(number) else { return };
        let may_have_more = kind != Kind::Dir && self.table.params.fields.links.is_some();
        if let Some(first) = self.table[number].node.filter(|_| !may_have_more) {
            let code = if kind == Kind::Dir {
                Code::DirectoryLinkedTwice
            } else {
                Code::DirectoryListWrong
            };
            let (name, first) = (text::escape(name), self.scan.volume.shown(first));
            let message =
                format!("its entry '{name}' is a second name for {first}, which can have only one");
            return self.report_entry(
                dir,
                &slot,
                code,
                message,
                "remove this entry; the other one stays",
            );
        }
        let node = self.scan.volume.add(self.node(dir), name, kind);
        self.scan.volume[node].slot = slot.index;
        self.fill_node(number, node);
        self.links[dir as usize] += u32::from(kind == Kind::Dir);
        if number != slot.entry.number() {
            let message = format!(
                "its entry names inode {}, while inode {number} lacks a name",
                slot.entry.number()
            );
            let fix = Fix::new(
                format!("point the entry at inode {number}"),
                [Action::set(&fields::NUMBER, slot.entry.at, number)],
            );
            let finding =
                Finding::new(Code::EntryDangling, message).at(fields::NUMBER.span(slot.entry.at));
            self.scan.report(finding.on(node).fix(fix));
        }
        if let Some(fault) = self.table.params.name_fault(name) {
            self.scan.report_invalid_name(node, fields::NAME.span(slot.entry.at), &fault);
        }
    }

    fn check_dots(&mut self, dir: u32, slots: &[Slot]) {
        let (node, params) = (self.node(dir), self.table.params);
        let parent = match self.scan.volume[node].parent() {
            NodeId::NONE => dir,
            // Its adoption writes them.
            NodeId::ORPHANS => return,
            parent => self.scan.volume[parent].number,
        };
        let due = dot_entries(params, dir, parent);
        let wrong = (0..).zip(&due).find_map(|(index, &(name, number))| {
            let slot = slots.iter().take(due.len()).find(|slot| slot.index == index);
            match slot.filter(|slot| slot.entry.name() == name.as_bytes()) {
                None => Some((format!("has no '{name}' in slot {index}"), index)),
                Some(slot) if slot.number != number => {
                    Some((format!("its '{name}' names inode {}, not {number}", slot.number), index))
                }
                Some(_) => None,
            }
        });
        // Where they have no fixed slots, one of each is allowed if it is right.
        let mut allowed = vec![(".", dir), ("..", parent)];
        allowed.retain(|dot| !due.contains(dot));
        let mut is_stray = |slot: &&Slot| {
            let is_this = |&(name, number): &(&str, u32)| {
                slot.entry.name() == name.as_bytes() && slot.number == number
            };
            let is_free = params.directory_style == DirectoryStyle::Slotted && slot.number == 0;
            !is_free && allowed.iter().position(is_this).map(|at| allowed.remove(at)).is_none()
        };
        let mut later =
            slots.iter().filter(|slot| slot.index as usize >= due.len() && slot.entry.is_dot());
        let stray = later
            .find(&mut is_stray)
            .map(|slot| (format!("has a stray dot entry in slot {}", slot.index), slot.index));
        let is_rewritten = self.table[dir].mend.is_some() && self.table[dir].block(0).is_none();
        if let Some((message, index)) = wrong.or(stray).filter(|_| !is_rewritten) {
            let at = self.scan.volume.offset_in(node, u64::from(index) * super::entry::SIZE);
            let span = at.map_or(params.inode_span(dir), |at| {
                crate::device::Span::new(at, super::entry::SIZE)
            });
            let fix = Fix::new("write its dot entries again", [Action::Rebuild(node)]);
            self.scan.report(Finding::new(Code::DotEntryWrong, message).on(node).at(span).fix(fix));
        }
    }

    fn report_inode(&mut self, number: u32) {
        let (node, params) = (self.node(number), self.table.params);
        for finding in std::mem::take(&mut self.table[number].findings) {
            self.scan.report(finding.on(node));
        }
        let exact = self.links[number as usize];
        let (links, kind) = (self.table[number].links, self.scan.volume[node].kind);
        let is_orphan = self.scan.volume[node].parent() == NodeId::ORPHANS;
        if let Some(field) =
            params.fields.links.filter(|_| !is_orphan && !params.accepts_links(kind, links, exact))
        {
            let has = match kind {
                Kind::Dir => {
                    format!("with {} it should be {exact}", text::count(exact - 1, "subdirectory"))
                }
                _ => format!("it has {}", text::count(exact, "name")),
            };
            let fix = Fix::new(
                format!("set it to {exact}"),
                [Action::set(&field, params.inode_span(number).start, exact)],
            );
            let finding =
                Finding::new(Code::LinkCountWrong, format!("its link count is {links}, but {has}"));
            self.scan.report(finding.on(node).at(params.field_span(&field, number)).fix(fix));
        }
        let Some(mut mend) = self.table[number].mend.take() else { return };
        let rival = mend.rival.and_then(|rival| self.table[rival].node);
        if let Some(number) = mend.rival {
            mend.message += &rival.map_or(format!(" inode {number}"), |rival| {
                format!(" {}", self.scan.volume.shown(rival))
            });
        }
        let mut actions =
            vec![Action::Store { node, borrowed: self.table[number].borrowed.clone() }];
        actions.extend((kind == Kind::Dir).then_some(Action::Rebuild(node)));
        let summary =
            if mend.steps.is_empty() { "clear the address".into() } else { mend.steps.join("; ") };
        if mend.lossy {
            self.scan.volume.mark_incomplete(node, 1, "some of its blocks are lost");
        }
        let fix = Fix::new(summary, actions);
        self.scan.report(Finding::new(mend.code, mend.message).on(node).at(mend.span).fix(fix));
    }

    fn check_names(&mut self) {
        let mut seen = NameSet::default();
        for dir in
            self.table.directories().into_iter().map(|dir| self.node(dir)).collect::<Vec<_>>()
        {
            let volume = &self.scan.volume;
            let mut children = volume.children(dir).to_vec();
            children.retain(|&child| {
                child != NodeId::ORPHANS
                    && self.table.params.name_fault(volume.name(child)).is_none()
            });
            children.sort_by_key(|&child| volume[child].slot);
            seen.reset(children.len());
            children.retain(|&child| seen.insert(volume.name(child), child).is_some());
            for child in children {
                let volume = &self.scan.volume;
                let at = volume.offset_in(dir, u64::from(volume[child].slot) * super::entry::SIZE);
                self.scan.report_duplicate_name(child, fields::NAME.span(at.unwrap_or(0)));
            }
        }
    }
}
