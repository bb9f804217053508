//! Which inodes are live, and of what kind.
//!
//! An inode's own fields are compared with the entries that name it, the bitmaps, and its first block.
//! Say inode 7 has type 0, but an entry names it, and its three blocks are marked used and belong to no
//! other inode. Only the type says that it is free, so it is a live file.

use super::classify::{BlockKind, Dots};
use super::entry;
use super::table::InodeTable;
use crate::check::UnitSet;
use crate::model::{Action, Code, Extent, Finding, Fix, Kind};
use crate::recover::destroyed::{SECTOR, is_erased};

/// Believes what every inode says.
pub fn take_stated(table: &mut InodeTable) {
    table.zero_is_none = table.params.clears_addresses() || is_block_zero_the_roots(table);
    for number in table.params.numbers.units() {
        if table[number].is_marked && !table[number].is_blank {
            let kind = table[number].stated_kind.unwrap_or_else(|| kind_by_content(table, number));
            table.assume(number, kind);
        }
    }
    table.count_claims();
}

/// Overrules the inodes that the rest of the volume contradicts.
pub fn correct(table: &mut InodeTable) {
    if is_unopened(table) {
        return;
    }
    resolve_root(table);
    let listed = UnitSet::new(table.params.units.range.end());
    let mut pass = LiveInodes { table, listed, doubtful: Vec::new() };
    for dir in pass.table.directories() {
        pass.note_names(dir);
    }
    pass.correct_kinds();
    pass.revive();
    report_unknown_kinds(table);
    table.count_claims();
}

fn is_block_zero_the_roots(table: &InodeTable) -> bool {
    let (params, root) = (table.params, &table[table.params.root()]);
    let counted = root.size_field * params.size_step(Kind::Dir);
    let may_be_roots = |block| {
        params.units.range.contains(block) && table.classify(block, counted) != BlockKind::Foreign
    };
    may_be_roots(0) && (root.addresses[0] == 0 || !may_be_roots(root.addresses[0]))
}

/// With an inode bitmap, a formatted disk has no root until it is first used.
fn is_unopened(table: &InodeTable) -> bool {
    let params = table.params;
    params.inode_bitmap.is_some()
        && table[params.root()].is_blank
        && table.lost.is_empty()
        && !params.numbers.units().any(|number| table[number].is_marked)
}

/// Whether the inode's first block says that it starts this directory.
fn starts_itself(table: &InodeTable, number: u32) -> bool {
    let dots = table.first_address(number).block().and_then(|block| table.dots_in(block));
    dots.is_some_and(|dots| dots.own.is_none_or(|own| own == number))
}

fn kind_by_content(table: &InodeTable, number: u32) -> Kind {
    // Where blocks are not cleared, a file's may be an old directory's.
    let has_more = table.params.is_packed() && table[number].addresses[1] != 0;
    // A directory whose first block is destroyed still shows by its second.
    let lists_inodes = |block| {
        let entries = table.surviving_entries(block);
        entries.len() > 1 && entries.iter().all(|entry| table[entry.number()].is_marked)
    };
    let is_directory = starts_itself(table, number)
        || table.address(table[number].addresses[1]).block().is_some_and(lists_inodes);
    if is_directory && !has_more { Kind::Dir } else { Kind::File }
}

fn resolve_root(table: &mut InodeTable) {
    let (params, root) = (table.params, table.params.root());
    let is_stated = table[root].stated_kind == Some(Kind::Dir);
    if is_stated && table[root].is_marked {
        return;
    }
    let message = format!("inode {root} is not a directory that is in use");
    let is_own_parent =
        |&number: &u32| table.dots_of(number) == Some(Dots { own: Some(number), parent: number });
    if params.is_packed() && table[root].is_blank && table.holds_entries(0) {
        table.zero_is_none = true;
        table.rebuild_directory(root, Some(0), Code::RootWrong, message);
    } else if params.is_packed() || starts_itself(table, root) {
        table.assume(root, Kind::Dir);
        if is_stated {
            let message = format!("its inode {root} is marked free");
            table.report_kind(root, Code::BitmapMarksFree, message);
        } else {
            table.report_kind(root, Code::RootWrong, message);
        }
    } else if let Some(other) = table.directories().into_iter().find(is_own_parent) {
        swap_with_root(table, other, &message);
    } else {
        table.forget(root);
        table.count_claims();
        let start = table.lost_starts().into_iter().find(|(_, dots)| dots.own == Some(root));
        table.rebuild_directory(root, start.map(|(block, _)| block), Code::RootWrong, message);
    }
    table.count_claims();
}

fn swap_with_root(table: &mut InodeTable, other: u32, fault: &str) {
    let root = table.params.root();
    let [here, there] = [root, other].map(|number| table.params.inode_span(number));
    let message = format!("{fault}, and the directory in inode {other} is its own parent");
    let mut actions = vec![Action::Write { at: here.start, bytes: table.device.bytes(there) }];
    if table[root].is_blank {
        actions.push(Action::Zero(there));
    } else {
        actions.push(Action::Write { at: there.start, bytes: table.device.bytes(here) });
    }
    let fix =
        Fix::new(format!("swap inodes {root} and {other}, to make that one the root"), actions);
    let causes = (table[root].cause, table[other].cause);
    table.swap(root, other);
    (table[root].cause, table[other].cause) = causes;
    table[root].findings.push(Finding::new(Code::RootWrong, message).at(here).fix(fix));
}

fn report_unknown_kinds(table: &mut InodeTable) {
    for number in table.live().into_iter().skip(1) {
        let inode = &table[number];
        if inode.stated_kind.is_none() && inode.findings.is_empty() {
            let message = format!("its inode {number} has the unknown type {}", inode.code);
            table.report_kind(number, Code::KindWrong, message);
        }
    }
}

/// Whether the inode's size or addresses are impossible for a directory.
fn has_file_shape(table: &InodeTable, number: u32) -> bool {
    let inode = &table[number];
    if table.params.is_packed() {
        inode.size_field > 1 && inode.addresses[1] != 0
    } else {
        !inode.size.is_multiple_of(entry::SIZE)
    }
}

/// `may_be_file` says that nothing else on the volume misses a directory.
fn is_really_a_file(table: &InodeTable, number: u32, may_be_file: bool) -> bool {
    let inode = &table[number];
    if inode.size_field == 0 && inode.addresses[0] == 0 {
        return may_be_file;
    }
    let Some(first) = inode.block(0) else { return false };
    let has_file_shape = has_file_shape(table, number);
    let may_be_file = may_be_file && !is_erased(&table.surviving(first, SECTOR));
    table.has_one_owner(first)
        && match table.classify(first, inode.size) {
            BlockKind::Foreign => has_file_shape || may_be_file,
            BlockKind::Blank => has_file_shape,
            _ => false,
        }
}

fn is_really_a_directory(table: &InodeTable, number: u32) -> bool {
    let inode = &table[number];
    let has_directory_shape = if table.params.is_packed() {
        inode.size_field > 1 && inode.blocks.len() == 1
    } else {
        inode.size > 0 && inode.size.is_multiple_of(entry::SIZE)
    };
    let names_its_parent = |dots: Dots| inode.named_in.is_none_or(|dir| dir == dots.parent);
    has_directory_shape
        && inode.block(0).is_some_and(|block| !table.shared.contains(block))
        && table.dots_of(number).is_some_and(names_its_parent)
        && starts_itself(table, number)
}

struct LiveInodes<'a, 'b> {
    table: &'a mut InodeTable<'b>,
    /// The directory blocks whose entries have been counted.
    listed: UnitSet,
    /// Inodes that an entry names, but that are free or have no known kind.
    doubtful: Vec<u32>,
}

impl LiveInodes<'_, '_> {
    /// Notes that `dir` names the inodes that it lists.
    fn note_names(&mut self, dir: u32) {
        let (params, table) = (self.table.params, &mut *self.table);
        for position in 0..table[dir].blocks.len() {
            let Some(block) = table[dir].block(position) else { continue };
            if self.listed.contains(block)
                || table.classify_in(dir, position, block) == BlockKind::Foreign
            {
                continue;
            }
            self.listed.insert(Extent::unit(block));
            let counted = table[dir].size.saturating_sub(params.bytes(position)) / entry::SIZE;
            for entry in table.entries_in(block).iter().take(counted as usize) {
                let number = entry.number();
                let is_child = params.numbers.contains(number)
                    && number != params.root()
                    && !entry.is_dot()
                    && table.is_plausible(entry);
                if !is_child || table[number].named_in.is_some() {
                    continue;
                }
                table[number].named_in = Some(dir);
                if table[number].kind.is_none() || table[number].stated_kind.is_none() {
                    self.doubtful.push(number);
                }
            }
        }
    }

    fn correct_kinds(&mut self) {
        let directories = self.table.directories();
        // Every directory counts itself, and all but the root are counted by a parent.
        let counted: usize = directories.iter().map(|&dir| self.table[dir].links as usize).sum();
        let links_agree =
            self.table.params.fields.links.is_some() && counted + 1 == 2 * directories.len();
        let may_be_file = self.table.count_unnamed() == 0 && !links_agree;
        for number in self.table.live().into_iter().skip(1) {
            let (kind, why) = match self.table[number].stated_kind {
                Some(Kind::Dir) if is_really_a_file(self.table, number, may_be_file) => {
                    (Kind::File, "is marked as a directory, but holds no entries")
                }
                Some(Kind::File | Kind::Device) if is_really_a_directory(self.table, number) => {
                    (Kind::Dir, "is not marked as a directory, but holds one")
                }
                Some(Kind::Device) if self.table[number].block(0).is_some() => {
                    (Kind::File, "is marked as a device, but has content")
                }
                _ => continue,
            };
            // Without link counts, a file and an overwritten empty directory can be the same bytes.
            let is_guess = self.table[number].is_dir()
                && self.table[number].size > 0
                && self.table.params.fields.links.is_none()
                && !has_file_shape(self.table, number);
            self.table.assume(number, kind);
            if is_guess {
                let size = self.table[number].size;
                self.table[number].guess_from(size, "it may be a directory that was overwritten");
            }
            self.table.report_kind(number, Code::KindWrong, format!("its inode {number} {why}"));
            if kind == Kind::Dir {
                self.note_names(number);
            }
        }
        self.table.count_claims();
    }

    /// Brings back the free inodes that the rest of the volume shows to be in use. A directory that
    /// comes back names more of them, so this repeats until none is left.
    fn revive(&mut self) {
        // With an inode that lacks a name about, it may be the entry that is wrong.
        let trusts_entries = self.table.count_unnamed() == 0;
        let starts = self.table.lost_starts();
        let (mut numbers, mut unnamed_starts) = (self.table.params.numbers.units(), starts.iter());
        loop {
            let wiped = self.revive_named(trusts_entries);
            if !wiped.is_empty() {
                self.rebuild_directories(wiped, &starts);
            }
            let has_more = !self.doubtful.is_empty()
                || numbers.any(|n| self.table[n].named_in.is_none() && self.try_reviving(n, false))
                || unnamed_starts.any(|&(block, dots)| self.try_rebuilding_unnamed(block, dots));
            if !has_more {
                return;
            }
        }
    }

    /// Returns, in order, the named inodes that have nothing left to revive.
    fn revive_named(&mut self, trusts_entries: bool) -> Vec<u32> {
        let mut wiped = Vec::new();
        while let Some(number) = self.doubtful.pop() {
            let inode = &self.table[number];
            let is_alive = match inode.kind {
                Some(_) => inode.block(0).is_some_and(|block| self.table.marked.contains(block)),
                None => self.try_reviving(number, trusts_entries),
            };
            if !is_alive {
                wiped.push(number);
            }
        }
        wiped.sort_unstable();
        wiped
    }

    fn try_reviving(&mut self, number: u32, even_if_unmarked: bool) -> bool {
        let (params, table) = (self.table.params, &mut *self.table);
        let inode = &table[number];
        if inode.kind.is_some() || inode.is_blank || inode.links == 0 {
            return false;
        }
        let is_named = inode.named_in.is_some();
        let first = table.first_address(number).block();
        if !is_named && !first.is_some_and(|block| table.is_surely_lost(block)) {
            return false;
        }
        let kind = match inode.stated_kind {
            Some(kind) => kind,
            None if params.inode_bitmap.is_none() => kind_by_content(table, number),
            None => return false,
        };
        table.assume(number, kind);
        let inode = &table[number];
        let is_marked_used =
            |block| table.lost.contains(&block) || table.destroyed_bit(block).is_some();
        let is_its_own =
            |block| !table.claimed.contains(block) && (even_if_unmarked || is_marked_used(block));
        let is_whole = inode.blocks.len() == table.wanted(number)
            && inode.blocks.iter().all(|address| address.block().is_some_and(is_its_own));
        if !is_whole || !is_named && inode.blocks.is_empty() {
            table.forget(number);
            return false;
        }
        let first_free = inode.blocks.iter().position(|at| !at.block().is_some_and(is_marked_used));
        let bit = params.inode_bitmap.map(|bitmap| bitmap.bytes_of(Extent::unit(number)));
        let is_bit_lost = bit.is_some_and(|bit| table.destroyed.at(bit.start).is_some());
        if let Some(position) = first_free
            && !is_bit_lost
            && kind == Kind::File
        {
            let why = "its inode and its blocks were marked free, and may have been used again";
            table[number].guess_from(params.bytes(position), why);
        }
        table.claim_all(number);
        let evidence = if is_named { "an entry names it" } else { "its blocks are marked used" };
        let code = if bit.is_some() { Code::BitmapMarksFree } else { Code::KindWrong };
        let message = format!("its inode {number} is marked free, but it is intact and {evidence}");
        table.report_kind(number, code, message);
        if kind == Kind::Dir {
            self.note_names(number);
        }
        true
    }

    fn rebuild_directories(&mut self, mut wiped: Vec<u32>, starts: &[(u32, Dots)]) {
        for &(block, dots) in starts {
            if !self.table.lost.contains(&block) {
                continue;
            }
            let Some(owner) = self.table.owner_of_start(block, dots, &wiped, starts) else {
                continue;
            };
            wiped.retain(|&number| number != owner.number);
            self.rebuild(owner.number, block);
            if !owner.is_certain {
                let why =
                    "its inode is destroyed, and which lost directory belongs to it is a guess";
                self.table[owner.number].guess_from(0, why);
            }
        }
    }

    /// A directory that has lost its inode, and that no entry is matched to, still has the names of its files.
    fn try_rebuilding_unnamed(&mut self, block: u32, dots: Dots) -> bool {
        let table = &*self.table;
        let is_nameless = |&child: &u32| {
            let inode = &table[child];
            inode.named_in.is_none() && (inode.is_marked || table.params.inode_bitmap.is_none())
        };
        if !table.is_surely_lost(block) || !table.children_in(block).iter().any(is_nameless) {
            return false;
        }
        // With no `.` to give its number, it takes the one that is least likely to be another's.
        let own = match dots.own {
            Some(own) => table.is_unused(own).then_some(own),
            None => table
                .params
                .numbers
                .units()
                .rfind(|&own| table.is_unused(own) && !table[own].is_marked),
        };
        let Some(own) = own else { return false };
        self.rebuild(own, block);
        true
    }

    fn rebuild(&mut self, number: u32, block: u32) {
        let message =
            format!("its inode {number} is destroyed, but its entries are in block {block}");
        self.table.rebuild_directory(number, Some(block), Code::KindWrong, message);
        self.note_names(number);
    }
}
