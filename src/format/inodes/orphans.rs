//! Live inodes that no path leads to, and where they belong.
//!
//! An entry that no longer counts may still have an orphan's name, and a directory's `..` has its
//! place. If the root counts 3 entries and a fourth after them names inode 9, that inode goes back
//! under this name. With no such entry it goes to the found files as `i0000009`.

use foldhash::{HashMap, HashSet};

use super::entry::Dirent;
use super::table::InodeTable;
use super::tree::InodeTree;
use crate::model::{Action, Code, Finding, Fix, Kind, NodeId, Runs};
use crate::recover::content::guess_extension;
use crate::text;

/// A log has no more blocks than its header can list.
const MAX_LOG_BLOCKS: usize = 256;

/// An entry that no longer counts.
#[derive(Clone, Copy)]
struct OldEntry {
    entry: Dirent,
    /// The directory that it was in, if that is known.
    dir: Option<u32>,
    /// It lies in the directory's own block, and is not a copy from an earlier time.
    is_current: bool,
}

struct Orphan {
    number: u32,
    node: NodeId,
    home: Option<u32>,
    has_its_name: bool,
    code: Code,
}

pub fn adopt(tree: &mut InodeTree) {
    let mut unplaced = tree.table.live();
    unplaced.retain(|&number| tree.table[number].node.is_none());
    if unplaced.is_empty() {
        return;
    }
    let old_entries = old_entries(tree.table);
    let mut listed_in = HashMap::default();
    for (&dir, slots) in tree.directories {
        for slot in slots {
            if tree.table.is_child_slot(dir, slot) && slot.number != dir {
                listed_in.insert(slot.number, dir);
            }
        }
    }
    // Topmost directories first, since what they lead to is then no longer lost.
    unplaced.sort_by_key(|number| (!tree.table[*number].is_dir(), listed_in.contains_key(number)));
    let mut orphans = Vec::new();
    for start in unplaced {
        while is_unplaced(tree.table, start) {
            let (number, code) = topmost(tree.table, &listed_in, start);
            orphans.extend(place(tree, number, code, old_entries.get(&number).copied()));
        }
    }
    report_all(tree, orphans);
}

fn is_unplaced(table: &InodeTable, number: u32) -> bool {
    table[number].node.is_none() && table.kind(number).is_some()
}

/// The highest unplaced directory above an inode, or else the inode, and why no path leads there.
fn topmost(table: &InodeTable, listed_in: &HashMap<u32, u32>, mut number: u32) -> (u32, Code) {
    let mut climbed = HashSet::from_iter([number]);
    while let Some(&above) = listed_in.get(&number).filter(|&&dir| is_unplaced(table, dir)) {
        number = above;
        if !climbed.insert(above) {
            return (number, Code::DirectoryCycle);
        }
    }
    (number, Code::Orphaned)
}

/// Entries past a directory's size, in a block that it lost to another, in a lost block, or in
/// the log. For each inode the first of these counts.
fn old_entries(table: &InodeTable) -> HashMap<u32, OldEntry> {
    let mut found = HashMap::default();
    let mut take = |entries: Vec<Dirent>, dir: Option<u32>, is_current: bool| {
        for entry in entries.into_iter().filter(|entry| entry.reads_well() && !entry.is_dot()) {
            found.entry(entry.number()).or_insert(OldEntry { entry, dir, is_current });
        }
    };
    for dir in table.directories() {
        take(table.uncounted(dir), Some(dir), true);
        if let (Some(stated), None) = (table.first_address(dir).block(), table[dir].block(0)) {
            take(table.surviving_entries(stated), Some(dir), false);
        }
    }
    for &block in &table.lost {
        take(table.surviving_entries(block), None, false);
    }
    for copy in table.params.log.chunks(table.params.block_size()).take(MAX_LOG_BLOCKS) {
        let entries = Dirent::read_all(table.device, copy);
        let dir = entries[0].number();
        let is_copy_of_start = entries[0].name() == b"." && table.kind(dir) == Some(Kind::Dir);
        if is_copy_of_start && table.dots_of(dir).is_none() {
            take(entries, Some(dir), false);
        }
    }
    found
}

/// Gives an inode a node among the orphans, unless nothing at all would be kept by that.
fn place(tree: &mut InodeTree, number: u32, code: Code, old: Option<OldEntry>) -> Option<Orphan> {
    let (table, inode) = (&*tree.table, &tree.table[number]);
    let kind = inode.kind?;
    // What overwrote the root of inodefs borrows the root's block, but the data is its own.
    let keeps_some = inode.all_blocks().count() > inode.borrowed.total() as usize
        || inode.cause.is_some() && !inode.borrowed.is_empty();
    if !keeps_some && old.is_none() && kind != Kind::Device {
        tree.table.forget(number);
        return None;
    }
    let name = match (old, kind) {
        (Some(old), _) => old.entry.name().to_vec(),
        (None, Kind::File) => {
            let head = inode.block(0).map_or(Vec::new(), |block| table.content(block));
            format!("i{number:07}.{}", guess_extension(&head[..head.len().min(256)])).into_bytes()
        }
        (None, _) => format!("i{number:07}").into_bytes(),
    };
    let mut home = old.and_then(|old| old.dir);
    if kind == Kind::Dir && code == Code::Orphaned {
        home = home.or(table.stated_parent(number));
    }
    let node = tree.scan.volume.add(NodeId::ORPHANS, &name, kind);
    tree.fill_node(number, node);
    tree.descend();
    Some(Orphan { number, node, home, has_its_name: old.is_some_and(|old| old.is_current), code })
}

/// Reports each orphan after the one that holds its home, which must be in the tree first.
fn report_all(tree: &mut InodeTree, orphans: Vec<Orphan>) {
    let order: Vec<NodeId> = orphans.iter().map(|orphan| orphan.node).collect();
    let mut waiting: HashMap<NodeId, Orphan> =
        orphans.into_iter().map(|orphan| (orphan.node, orphan)).collect();
    for first in order {
        let (mut line, mut next) = (Vec::new(), Some(first));
        while let Some(orphan) = next.and_then(|node| waiting.remove(&node)) {
            let home = orphan.home.and_then(|dir| tree.table[dir].node);
            let volume = &tree.scan.volume;
            next = home.and_then(|home| {
                volume.ancestry(home).find(|&id| volume[id].parent() == NodeId::ORPHANS)
            });
            let closes_a_ring = next == Some(first);
            line.push((orphan, if closes_a_ring { None } else { home }));
        }
        for (orphan, home) in line.into_iter().rev() {
            report(tree, &orphan, home);
        }
    }
}

fn report(tree: &mut InodeTree, orphan: &Orphan, home: Option<NodeId>) {
    let &Orphan { number, node, code, .. } = orphan;
    let inode = &tree.table[number];
    let why = match (code, inode.kind) {
        (Code::DirectoryCycle, _) => {
            format!("only its own subdirectories lead to this directory, inode {number}")
        }
        (_, Some(Kind::Dir)) => format!("no entry names this directory, inode {number}"),
        (_, Some(Kind::Device)) => format!("no entry names this device, inode {number}"),
        _ => format!(
            "no entry names this file of {}, inode {number}",
            text::count(inode.size, "byte")
        ),
    };
    if let Some(home) = home
        && inode.is_dir()
    {
        let parent = tree.scan.volume[home].number;
        // The parent may or may not still count it.
        let counted = &mut tree.links[parent as usize];
        *counted += u32::from(tree.table[parent].links > *counted);
    }
    if tree.name_loss.is_some() {
        let fix = Fix::new("adopt it", [Action::Adopt { node, home }]);
        tree.report(tree.name_loss, Finding::new(code, why).on(node).fix(fix));
    } else {
        let span = tree.table.params.inode_span(number);
        tree.scan.report_orphan(code, node, home, &why, Some(span));
    }
    match home {
        Some(home) if orphan.has_its_name => tree.scan.volume.homes.insert(node, home),
        _ => tree.scan.volume.homes.remove(&node),
    };
}
