//! Reporting what the passes noted about each inode, now that it has a node and a path.

use foldhash::HashMap;

use super::entry;
use super::inode::Doubt;
use super::tree::InodeTree;
use crate::model::{Action, Code, Condition, Finding, Fix, Flags, Kind, NodeId, Volume};
use crate::text;

pub fn report(tree: &mut InodeTree) {
    let lacks_names = tree.table.count_unnamed() > 0;
    for number in tree.table.live() {
        if lacks_names {
            doubt_surplus_names(tree, number);
        }
        mark_doubts(tree, number);
        let (node, cause) = (tree.node(number), tree.table[number].cause);
        for finding in std::mem::take(&mut tree.table[number].findings) {
            // A destroyed inode bitmap is why a bit in it is wrong.
            let holder = finding.span.and_then(|span| tree.table.destroyed.at(span.start));
            match holder {
                Some(_) if holder != cause => tree.report(holder, finding),
                _ => tree.report(cause, finding.on(node)),
            }
        }
        report_link_count(tree, number);
        report_addresses(tree, number);
    }
}

/// If a file has more names than it counts while another has none, one entry has a wrong number.
fn doubt_surplus_names(tree: &mut InodeTree, number: u32) {
    let inode = &mut tree.table[number];
    if !inode.is_dir() && tree.links[number as usize] > inode.links.max(1) {
        inode.guess_from(
            inode.size,
            "its inode has one name too many, and this may be the wrong one",
        );
    }
}

fn mark_doubts(tree: &mut InodeTree, number: u32) {
    let (node, volume) = (tree.node(number), &mut tree.scan.volume);
    for doubt in std::mem::take(&mut tree.table[number].doubts) {
        match doubt {
            Doubt::Guessed { certain, .. } if volume[node].is_dir() => {
                doubt_entries(volume, node, certain);
            }
            Doubt::Guessed { certain, why } => {
                volume.mark_guessed(node, certain.min(volume[node].size), why);
            }
            Doubt::Incomplete { missing, why } => volume.mark_incomplete(node, missing, why),
        }
    }
}

/// What is listed in the guessed part of a directory has its content, but perhaps not its place.
fn doubt_entries(volume: &mut Volume, dir: NodeId, certain: u64) {
    for child in volume.children(dir).to_vec() {
        let is_listed = child != NodeId::ORPHANS && volume.condition(child) < Condition::Nameless;
        if is_listed && u64::from(volume[child].slot) * entry::SIZE >= certain {
            mark_tree_nameless(volume, child, "it may have been in a different directory");
        }
    }
}

fn mark_tree_nameless(volume: &mut Volume, top: NodeId, why: &'static str) {
    let below: Vec<NodeId> = volume.walk(top).map(|(id, _)| id).collect();
    for id in below.into_iter().chain([top]) {
        volume.mark_nameless(id, why);
    }
}

fn report_link_count(tree: &mut InodeTree, number: u32) {
    let (params, node) = (tree.table.params, tree.node(number));
    let Some(field) = params.fields.links else { return };
    let (links, exact) = (tree.table[number].links, tree.links[number as usize]);
    let (kind, parent) = (tree.scan.volume[node].kind, tree.scan.volume[node].parent());
    // An orphan's adoption counts its links.
    if parent == NodeId::ORPHANS || params.accepts_links(kind, links, exact) {
        return;
    }
    let has = match kind {
        Kind::Dir => {
            format!("with {} it should be {exact}", text::count(exact - 1, "subdirectory"))
        }
        _ => format!("it has {}", text::count(exact, "name")),
    };
    let set = Action::set(&field, params.inode_span(number).start, exact);
    let finding =
        Finding::new(Code::LinkCountWrong, format!("its link count is {links}, but {has}"))
            .on(node)
            .at(params.field_span(&field, number))
            .fix(Fix::new(format!("set it to {exact}"), [set]));
    let name_loss = if links > exact { tree.name_loss } else { None };
    tree.report(tree.table[number].cause.or(name_loss), finding);
}

fn report_addresses(tree: &mut InodeTree, number: u32) {
    let Some(mut fault) = tree.table[number].fault.take() else { return };
    if let Some(rival) = fault.rival {
        let path = tree.table[rival].node.map(|node| tree.scan.volume.shown(node));
        fault.message += &format!(" {}", path.unwrap_or_else(|| format!("inode {rival}")));
    }
    let (node, inode) = (tree.node(number), &tree.table[number]);
    let mut actions = vec![Action::Store { node, borrowed: inode.borrowed.clone() }];
    if inode.is_dir() {
        actions.push(Action::Rebuild(node));
    }
    let summary =
        if fault.steps.is_empty() { "clear the address".into() } else { fault.steps.join("; ") };
    let finding = Finding::new(fault.code, fault.message).on(node).at(fault.span);
    tree.report(inode.cause, finding.fix(Fix::new(summary, actions)));
}

/// Gives every hard link the doubts about the content that its first name has.
pub fn share_conditions(volume: &mut Volume) {
    let is_owner = |id: NodeId| {
        !volume[id].flags.has(Flags::ALIAS) && !volume[id].flags.has(Flags::UNRECORDED)
    };
    let doubtful =
        volume.damage.iter().filter(|(id, it)| it.condition.is_doubtful() && is_owner(**id));
    let by_number: HashMap<_, _> =
        doubtful.map(|(&id, it)| (volume[id].number, it.clone())).collect();
    for id in volume.ids() {
        if volume[id].flags.has(Flags::ALIAS)
            && let Some(damage) = by_number.get(&volume[id].number)
        {
            volume.inherit_condition(id, damage);
        }
    }
}
