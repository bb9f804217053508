//! Live inodes that no path leads to, and where they belong.

use foldhash::{HashMap, HashSet};

use super::entry::{BlockKind, Entry};
use super::tree::Tree;
use crate::check::found::guess_extension;
use crate::model::{Code, Kind, NodeId, Runs};
use crate::text;

/// An entry that no longer counts, and the directory that it was in, if that is known.
type Hint = (Entry, Option<u32>);

/// A log has no more blocks than its header can list.
const MAX_COPIES: usize = 256;

struct Orphan {
    number: u32,
    node: NodeId,
    home: Option<u32>,
    code: Code,
}

pub fn adopt(tree: &mut Tree) {
    let unplaced: Vec<u32> =
        tree.table.live().filter(|&number| tree.table[number].node.is_none()).collect();
    if unplaced.is_empty() {
        return;
    }
    let hints = hints(tree);
    let mut namers = HashMap::default();
    for (&dir, slots) in tree.listings {
        let children =
            slots.iter().filter(|slot| tree.table.is_child_slot(dir, slot) && slot.number != dir);
        namers.extend(children.map(|slot| (slot.number, dir)));
    }
    // Topmost directories first, since what they lead to is then no longer lost.
    let mut order = unplaced;
    order.sort_by_key(|number| (!tree.table[*number].is_dir(), namers.contains_key(number)));
    let mut orphans = Vec::new();
    for start in order {
        while tree.table[start].node.is_none() && tree.table.kind(start).is_some() {
            let (mut number, mut climbed) = (start, HashSet::from_iter([start]));
            let mut code = Code::Orphaned;
            while let Some(&above) = namers
                .get(&number)
                .filter(|&&dir| tree.table[dir].node.is_none() && tree.table.kind(dir).is_some())
            {
                number = above;
                if !climbed.insert(above) {
                    code = Code::DirectoryCycle;
                    break;
                }
            }
            orphans.extend(place(tree, number, code, hints.get(&number)));
        }
    }
    report(tree, orphans);
}

/// Entries past a directory's size, in a block that it lost to another, in a lost block, or in
/// the log.
fn hints(tree: &Tree) -> HashMap<u32, Hint> {
    let table = &*tree.table;
    let mut hints = HashMap::default();
    let mut take = |entries: &[Entry], dir: Option<u32>| {
        for entry in entries.iter().filter(|entry| entry.reads_well() && !entry.is_dot()) {
            hints.entry(entry.number()).or_insert((*entry, dir));
        }
    };
    for dir in table.directories() {
        let inode = &table[dir];
        take(&table.uncounted(dir), Some(dir));
        if let Some(stated) = table.first_address(dir).block().filter(|_| inode.block(0).is_none())
        {
            take(&table.entries_in(stated), Some(dir));
        }
    }
    for &block in &table.lost {
        if matches!(table.classify_lost(block), BlockKind::Start { .. } | BlockKind::Entries) {
            take(&table.entries_in(block), None);
        }
    }
    for copy in table.params.log.chunks(table.params.block_size()).take(MAX_COPIES) {
        let entries = Entry::read_all(table.device, copy);
        let has_lost_its_start = |&dir: &u32| {
            table.kind(dir) == Some(Kind::Dir)
                && table[dir].block(0).is_none_or(|block| table.start_in(block).is_none())
        };
        if let Some(dir) =
            (entries[0].name() == b".").then(|| entries[0].number()).filter(has_lost_its_start)
        {
            take(&entries, Some(dir));
        }
    }
    hints
}

/// Gives an inode a node among the orphans, unless nothing at all would be kept by that.
fn place(tree: &mut Tree, number: u32, code: Code, hint: Option<&Hint>) -> Option<Orphan> {
    let (table, inode) = (&*tree.table, &tree.table[number]);
    let kind = inode.kind?;
    let keeps_some = inode.all_blocks().count() > inode.borrowed.total() as usize;
    if !keeps_some && hint.is_none() && kind != Kind::Device {
        tree.table.forget(number);
        return None;
    }
    let name = match (hint, kind) {
        (Some((entry, _)), _) => entry.name().to_vec(),
        (None, Kind::File) => {
            let head = inode.block(0).map_or(Vec::new(), |block| table.content(block));
            format!("i{number:07}.{}", guess_extension(&head[..head.len().min(256)])).into_bytes()
        }
        (None, _) => format!("i{number:07}").into_bytes(),
    };
    let parent =
        table.stated_parent(number).filter(|_| kind == Kind::Dir && code == Code::Orphaned);
    let home = hint.and_then(|&(_, dir)| dir).or(parent);
    let node = tree.scan.volume.add(NodeId::ORPHANS, &name, kind);
    tree.fill_node(number, node);
    tree.descend();
    Some(Orphan { number, node, home, code })
}

/// Reports each orphan after the one that holds its home, which must be in the tree first.
fn report(tree: &mut Tree, orphans: Vec<Orphan>) {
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
            line.push((orphan, home.filter(|_| next != Some(first))));
        }
        for (Orphan { number, node, code, .. }, home) in line.into_iter().rev() {
            let what = match tree.table[number].kind {
                Some(Kind::Dir) => "directory".to_string(),
                Some(Kind::Device) => "device".to_string(),
                _ => format!("file of {}", text::count(tree.table[number].size, "byte")),
            };
            let why = match code {
                Code::DirectoryCycle => {
                    format!("only its own descendants lead to this directory, inode {number}")
                }
                _ => format!("no entry names this {what}, inode {number}"),
            };
            if let Some(home) = home.filter(|_| tree.table[number].is_dir()) {
                let parent = tree.scan.volume[home].number;
                // The parent may or may not still count it.
                tree.links[parent as usize] +=
                    u32::from(tree.table[parent].links > tree.links[parent as usize]);
            }
            tree.scan.report_orphan(
                code,
                node,
                home,
                &why,
                Some(tree.table.params.inode_span(number)),
            );
        }
    }
}
