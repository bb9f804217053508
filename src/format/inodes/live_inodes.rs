//! Which inodes are live, and of what kind. An inode's own word is weighed against the entries
//! that name it, the bitmap, and what its first block looks like.

use super::DirectoryStyle;
use super::entry::{self, BlockKind};
use super::table::{Address, InodeTable};
use crate::check::UnitSet;
use crate::model::{Action, Code, Extent, Finding, Fix, Kind};

struct LiveInodes<'a, 'b> {
    table: &'a mut InodeTable<'b>,
    /// The directory blocks whose entries have been counted.
    listed: UnitSet,
    /// Inodes that an entry names, but that are free or have no known kind.
    doubtful: Vec<u32>,
}

pub fn find(table: &mut InodeTable) {
    let params = table.params;
    for number in params.numbers.units() {
        if table[number].is_marked && !table[number].is_blank {
            let stated = params.kind_of(table[number].code);
            table.assume(number, stated.unwrap_or_else(|| kind_by_content(table, number)));
        }
    }
    table.count_claims();
    if is_unopened(table) {
        return;
    }
    let mut pass =
        LiveInodes { table, listed: UnitSet::new(params.units.range.end()), doubtful: Vec::new() };
    pass.resolve_root();
    pass.table.directories().into_iter().for_each(|dir| pass.list(dir));
    pass.correct_kinds();
    pass.revive();
    pass.table.count_claims();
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
    let start = table.first_address(number).block().and_then(|block| table.start_in(block));
    matches!(start, Some(BlockKind::Start { own, .. }) if own.is_none_or(|own| own == number))
}

fn kind_by_content(table: &InodeTable, number: u32) -> Kind {
    // Where blocks are not cleared, a file's may be an old directory's.
    let has_more =
        table.params.directory_style == DirectoryStyle::Packed && table[number].addresses[1] != 0;
    if starts_itself(table, number) && !has_more { Kind::Dir } else { Kind::File }
}

impl LiveInodes<'_, '_> {
    fn list(&mut self, dir: u32) {
        let table = &mut *self.table;
        for position in 0..table[dir].blocks.len() {
            let Some(block) =
                table[dir].block(position).filter(|&block| !self.listed.contains(block))
            else {
                continue;
            };
            let bytes = table[dir].size.saturating_sub(table.params.units.bytes(position as u32));
            if table.classify(block, bytes) == BlockKind::Foreign {
                continue;
            }
            self.listed.insert(Extent::unit(block));
            for entry in table.entries_in(block).iter().take((bytes / entry::SIZE) as usize) {
                let number = entry.number();
                let is_child =
                    table.params.numbers.contains(number) && number != table.params.root();
                if is_child
                    && !entry.is_dot()
                    && table.is_plausible(entry)
                    && table[number].named_in.is_none()
                {
                    table[number].named_in = Some(dir);
                    if table[number].kind.is_none()
                        || table.params.kind_of(table[number].code).is_none()
                    {
                        self.doubtful.push(number);
                    }
                }
            }
        }
    }

    fn has_unnamed(&self) -> bool {
        let is_unnamed =
            |number| self.table[number].named_in.is_none() && self.table[number].links > 0;
        self.table.live().any(|number| number != self.table.params.root() && is_unnamed(number))
    }

    fn resolve_root(&mut self) {
        let table = &mut *self.table;
        let (params, root) = (table.params, table.params.root());
        let is_stated = params.kind_of(table[root].code) == Some(Kind::Dir);
        if is_stated && table[root].is_marked {
            return;
        }
        let message = format!("inode {root} is not a directory that is in use");
        let is_displaced_root = |&number: &u32| {
            let start = table[number].block(0).and_then(|block| table.start_in(block));
            start == Some(BlockKind::Start { own: Some(number), parent: number })
        };
        if params.directory_style == DirectoryStyle::Packed || starts_itself(table, root) {
            table.assume(root, Kind::Dir);
            match is_stated {
                true => table.restate(
                    root,
                    Code::BitmapMarksFree,
                    format!("its inode {root} is marked free"),
                ),
                false => table.restate(root, Code::RootWrong, message),
            }
        } else if let Some(other) = table.directories().into_iter().find(is_displaced_root) {
            let [here, there] = [root, other].map(|number| params.inode_span(number));
            let swap = [(here, there), (there, here)]
                .map(|(to, from)| Action::Write { at: to.start, bytes: table.device.bytes(from) });
            let message =
                format!("{message}, and the directory in inode {other} is its own parent");
            let fix = Fix::new(
                format!("swap inodes {root} and {other}, to make that one the root"),
                swap,
            );
            table.swap(root, other);
            table[root].findings.push(Finding::new(Code::RootWrong, message).at(here).fix(fix));
        } else {
            table.forget(root);
            table.count_claims();
            let start = self.lost_starts().into_iter().find(|&(_, own, _)| own == Some(root));
            self.rebuild_directory(root, start.map(|(block, ..)| block), Code::RootWrong, message);
        }
        self.table.count_claims();
    }

    fn correct_kinds(&mut self) {
        let has_unnamed = self.has_unnamed();
        let directories = self.table.directories();
        // Every directory counts itself, and all but the root are counted by a parent.
        let counted: usize = directories.iter().map(|&dir| self.table[dir].links as usize).sum();
        let links_agree =
            self.table.params.fields.links.is_some() && counted + 1 == 2 * directories.len();
        let may_be_file = !has_unnamed && !links_agree;
        for number in self.table.live().skip(1).collect::<Vec<_>>() {
            let Some(stated) = self.table.params.kind_of(self.table[number].code) else { continue };
            let (kind, why) = match stated {
                Kind::Dir if self.is_file_in_disguise(number, may_be_file) => {
                    (Kind::File, "is marked as a directory, but holds no entries")
                }
                Kind::File | Kind::Device if self.is_directory_in_disguise(number) => {
                    (Kind::Dir, "is not marked as a directory, but holds one")
                }
                Kind::Device if self.table[number].block(0).is_some() => {
                    (Kind::File, "is marked as a device, but has content")
                }
                _ => continue,
            };
            self.table.assume(number, kind);
            self.table.restate(number, Code::KindWrong, format!("its inode {number} {why}"));
            if kind == Kind::Dir {
                self.list(number);
            }
        }
        self.table.count_claims();
    }

    fn is_file_in_disguise(&self, number: u32, may_be_file: bool) -> bool {
        let (table, inode) = (&*self.table, &self.table[number]);
        let Some(first) = inode.block(0) else {
            return may_be_file && inode.size == 0 && inode.addresses[0] == 0;
        };
        if inode.size_field == 0 && inode.addresses[0] == 0 {
            return may_be_file;
        }
        let has_file_shape = match table.params.directory_style {
            DirectoryStyle::Slotted => !inode.size.is_multiple_of(entry::SIZE),
            DirectoryStyle::Packed => inode.size_field > 1 && inode.addresses[1] != 0,
        };
        let is_own = table.marked.contains(first) && !table.shared.contains(first);
        is_own
            && match table.classify(first, inode.size) {
                BlockKind::Foreign => has_file_shape || may_be_file,
                BlockKind::Blank => has_file_shape,
                _ => false,
            }
    }

    fn is_directory_in_disguise(&self, number: u32) -> bool {
        let (table, inode) = (&*self.table, &self.table[number]);
        let has_directory_shape = match table.params.directory_style {
            DirectoryStyle::Slotted => inode.size > 0 && inode.size.is_multiple_of(entry::SIZE),
            DirectoryStyle::Packed => inode.size_field > 1 && inode.blocks.len() == 1,
        };
        let names_its_parent = |block| matches!(table.start_in(block), Some(BlockKind::Start { parent, .. }) if inode.named_in.is_none_or(|named_in| named_in == parent));
        has_directory_shape
            && inode
                .block(0)
                .is_some_and(|block| !table.shared.contains(block) && names_its_parent(block))
            && starts_itself(table, number)
    }

    /// The lost blocks that start a directory, with the inode and the parent that each names.
    fn lost_starts(&self) -> Vec<(u32, Option<u32>, u32)> {
        let start = |&block| match self.table.start_in(block)? {
            BlockKind::Start { own, parent } => Some((block, own, parent)),
            _ => None,
        };
        self.table.lost.iter().filter_map(start).collect()
    }

    /// Brings back the free inodes that the rest of the volume speaks for.
    fn revive(&mut self) {
        // With an inode that lacks a name about, it may be the entry that is wrong.
        let trusts_entries = !self.has_unnamed();
        let mut starts = self.lost_starts();
        let mut unnamed = self.table.params.numbers.units();
        loop {
            let mut wiped = Vec::new();
            while let Some(number) = self.doubtful.pop() {
                let is_doubtful = match self.table[number].kind {
                    Some(_) => self.table[number]
                        .block(0)
                        .is_none_or(|block| !self.table.marked.contains(block)),
                    None => !self.try_reviving(number, trusts_entries),
                };
                wiped.extend(is_doubtful.then_some(number));
            }
            wiped.sort_unstable();
            wiped.into_iter().for_each(|number| self.try_rebuilding(number, &mut starts));
            if self.doubtful.is_empty()
                && !unnamed.any(|number| {
                    self.table[number].named_in.is_none() && self.try_reviving(number, false)
                })
            {
                break;
            }
        }
        for number in self.table.live().skip(1).collect::<Vec<_>>() {
            let inode = &self.table[number];
            if self.table.params.kind_of(inode.code).is_none() && inode.findings.is_empty() {
                let message = format!("its inode {number} has the unknown type {}", inode.code);
                self.table.restate(number, Code::KindWrong, message);
            }
        }
    }

    fn try_reviving(&mut self, number: u32, even_if_unmarked: bool) -> bool {
        let table = &mut *self.table;
        let (inode, params) = (&table[number], table.params);
        let is_named = inode.named_in.is_some();
        let first_is_lost =
            table.first_address(number).block().is_some_and(|block| table.lost.contains(&block));
        if inode.kind.is_some()
            || inode.is_blank
            || inode.links == 0
            || !(is_named || first_is_lost)
        {
            return false;
        }
        let Some(kind) = params
            .kind_of(inode.code)
            .or_else(|| params.inode_bitmap.is_none().then(|| kind_by_content(table, number)))
        else {
            return false;
        };
        table.assume(number, kind);
        let is_its_own = |block| {
            table.lost.contains(&block) || even_if_unmarked && !table.claimed.contains(block)
        };
        let inode = &table[number];
        let is_whole = inode.blocks.len() == table.wanted(number)
            && inode.blocks.iter().all(|address| address.block().is_some_and(is_its_own));
        if !is_whole || !is_named && inode.blocks.is_empty() {
            table.forget(number);
            return false;
        }
        table.claim_all(number);
        let witness = if is_named { "an entry names it" } else { "its blocks are marked used" };
        let code =
            if params.inode_bitmap.is_some() { Code::BitmapMarksFree } else { Code::KindWrong };
        table.restate(
            number,
            code,
            format!("its inode {number} is marked free, but it is whole and {witness}"),
        );
        if kind == Kind::Dir {
            self.list(number);
        }
        true
    }

    /// Makes a wiped inode a directory again, if a lost block says that it was one.
    fn try_rebuilding(&mut self, number: u32, starts: &mut Vec<(u32, Option<u32>, u32)>) {
        starts.retain(|(block, ..)| self.table.lost.contains(block));
        let named_in = self.table[number].named_in;
        let fits = |&&(_, own, parent): &&(u32, Option<u32>, u32)| match own {
            Some(own) => own == number,
            None => Some(parent) == named_in && self.may_own_start(number, parent),
        };
        if let Some(&(block, ..)) = starts.iter().find(fits) {
            let message =
                format!("its inode {number} is destroyed, but its entries are in block {block}");
            self.rebuild_directory(number, Some(block), Code::KindWrong, message);
            self.list(number);
        }
    }

    /// With no `.` to go by, a wiped inode is only taken for a directory that no live one can be.
    fn may_own_start(&self, number: u32, parent: u32) -> bool {
        let table = &*self.table;
        let lacks_start = |dir: &u32| {
            *dir != number
                && table[*dir].named_in == Some(parent)
                && table[*dir].block(0).is_none_or(|block| table.start_in(block).is_none())
        };
        (table[number].is_marked || table[number].is_blank)
            && !table.directories().iter().any(lacks_start)
    }

    /// Makes a directory from `start` and the lost blocks of entries that go on from it.
    fn rebuild_directory(&mut self, number: u32, start: Option<u32>, code: Code, message: String) {
        let table = &mut *self.table;
        let (mut blocks, mut size) = (Vec::new(), 0);
        let mut next = start;
        while let Some(block) = next.filter(|_| blocks.len() < table.params.max_blocks(Kind::Dir)) {
            table.claim(block);
            blocks.push(Address::Block(block));
            let entries = table.entries_in(block);
            size += match table.params.directory_style {
                DirectoryStyle::Slotted => table.params.block_size(),
                DirectoryStyle::Packed => {
                    entries.iter().take_while(|entry| table.is_plausible(entry)).count() as u64
                        * entry::SIZE
                }
            };
            let is_full = entries.last().is_some_and(|last| !last.is_blank());
            let mut later = table.lost.range(block..).copied().take(if is_full { 1024 } else { 0 });
            next = later.find(|&block| table.classify_lost(block) == BlockKind::Entries);
        }
        let span = table.params.inode_span(number);
        let message_of_size = format!("its inode {number} does not have its size and addresses");
        let inode = &mut table[number];
        (inode.kind, inode.size, inode.blocks, inode.index) = (Some(Kind::Dir), size, blocks, None);
        inode.addresses.fill(0);
        inode
            .fault(Code::DirectoryListWrong, message_of_size, span)
            .steps
            .push("write them again".into());
        table.restate(number, code, message);
    }
}
