//! The bitmaps against the inodes, in both directions.

use super::bitmap::Bitmap;
use super::destroyed::Area;
use super::table::InodeTable;
use crate::check::{Scan, UnitSet};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};
use crate::recover::found::Leftovers;

pub fn check(scan: &mut Scan, table: &mut InodeTable) {
    let (params, range) = (table.params, table.params.units.range);
    rewrite_destroyed(table);
    check_fixed_bits(scan, "block", params.block_bitmap, &table.marked, range);
    if let Some(bitmap) = params.inode_bitmap {
        let mut marks = bitmap.read(scan.device);
        for (_, span) in table.destroyed.all_in(Area::InodeBitmap) {
            marks.remove(bitmap.bits_in(span));
        }
        check_fixed_bits(scan, "inode", bitmap, &marks, params.numbers);
    }
    report_reserved_inode(scan, table);
    report_empty_inodes(scan, table);
    report_unmarked(scan, table);
    report_lost(scan, table);
    let unmarked = table.marked.runs(range, false);
    scan.volume.free = unmarked.flat_map(|run| table.claimed.runs(run, false)).collect();
    scan.volume.cross_linked = table.shared.runs(range, true).collect();
}

/// Has each destroyed range of the block bitmap written as the passes have come to see it.
fn rewrite_destroyed(table: &mut InodeTable) {
    let bitmap = table.params.block_bitmap;
    for (id, span) in table.destroyed.all_in(Area::BlockBitmap).collect::<Vec<_>>() {
        let bits = bitmap.bits_in(span);
        for run in table.claimed.runs(bits, true) {
            table.marked.insert(run);
        }
        let mut bytes = vec![0; span.len as usize];
        for bit in table.marked.runs(bits, true).flat_map(Extent::units) {
            bytes[(bit - bits.start) as usize / 8] |= 1 << (bit % 8);
        }
        table.destroyed[id].actions.push(Action::Write { at: span.start, bytes });
    }
}

fn plural(noun: &str, runs: &[Extent]) -> String {
    match runs.total() {
        1 => format!("{noun} {} is", runs.listed()),
        _ => format!("{noun}s {} are", runs.listed()),
    }
}

/// The bits before the `usable` ones must be set, and those after them clear.
fn check_fixed_bits(scan: &mut Scan, noun: &str, bitmap: Bitmap, marks: &UnitSet, usable: Extent) {
    let (before, after) =
        (Extent::between(0, usable.start), Extent::between(usable.end(), bitmap.bits));
    let sides = [
        (before, true, "marked free, though not in the data area", "set those bits"),
        (after, false, "marked used, but beyond the end of the table", "clear those bits"),
    ];
    for (bits, used, fault, summary) in sides {
        let wrong: Vec<Extent> = marks.runs(bits, !used).collect();
        let Some(&first) = wrong.first() else { continue };
        let fix = Fix::new(summary, bitmap.actions(&wrong, used));
        let message = format!("{} {fault}", plural(noun, &wrong));
        let finding = Finding::new(Code::ReservedEntryWrong, message);
        scan.report(finding.at(bitmap.bytes_of(first)).fix(fix));
    }
}

fn report_reserved_inode(scan: &mut Scan, table: &InodeTable) {
    if table.params.root() > 0 && table[0].code != 0 {
        let span = table.params.field_span(&table.params.fields.kind, 0);
        let finding = Finding::new(Code::FieldWrong, "inode 0 has a type, but is never used");
        scan.report(finding.at(span).fix(Fix::new("mark it free", [Action::Zero(span)])));
    }
}

fn report_empty_inodes(scan: &mut Scan, table: &mut InodeTable) {
    let params = table.params;
    let freeing = |number: u32| match params.inode_bitmap {
        Some(bitmap) => bitmap.actions(&[Extent::unit(number)], false),
        None => vec![Action::Zero(params.inode_span(number))],
    };
    let (mut runs, mut actions) = (Vec::new(), Vec::new());
    let name_loss = table.destroyed.first_in(&[Area::Directory]);
    for number in params.numbers.units() {
        if !table[number].is_marked || table.kind(number).is_some() {
            continue;
        }
        if let Some(cause) = table[number].cause.or(name_loss) {
            table.destroyed[cause].actions.extend(freeing(number));
        } else {
            Extent::unit(number).push_onto(&mut runs);
            actions.extend(freeing(number));
        }
    }
    let Some(&first) = runs.first() else { return };
    let span = params.inode_bitmap.map_or(params.inode_span(first.start), |it| it.bytes_of(first));
    let message = format!("{} marked used, with no name and no content", plural("inode", &runs));
    let fix = Fix::new(if runs.total() == 1 { "free it" } else { "free them" }, actions);
    scan.report(Finding::new(Code::BitmapMarksUsed, message).at(span).fix(fix));
}

fn report_unmarked(scan: &mut Scan, table: &InodeTable) {
    let bitmap = table.params.block_bitmap;
    for number in table.live() {
        let unmarked = table[number].all_blocks().filter(|&block| !table.marked.contains(block));
        let runs = Extent::merged(unmarked.map(Extent::unit));
        let Some(&first) = runs.first() else { continue };
        let summary = if runs.total() == 1 { "mark it used" } else { "mark them used" };
        let fix = Fix::new(summary, bitmap.actions(&runs, true));
        let message = format!("its {} marked free", plural("block", &runs));
        let finding = Finding::new(Code::BitmapMarksFree, message).on(table[number].node);
        scan.report(finding.at(bitmap.bytes_of(first)).fix(fix));
    }
}

fn report_lost(scan: &mut Scan, table: &mut InodeTable) {
    let runs = Extent::merged(table.lost.iter().map(|&block| Extent::unit(block)));
    let Some(&first) = runs.first() else { return };
    let mut leftovers = Leftovers::default();
    for file in table.contiguous_lost_files() {
        let mut chain = Vec::new();
        for &block in file.blocks.iter().chain(&file.indirect) {
            Extent::unit(block).push_onto(&mut chain);
        }
        leftovers.take(scan, &chain, u32::MAX, |_, _| table.size_of_lost(&file));
    }
    for &node in &leftovers.kept {
        let why = "no inode lists its blocks, so where it starts and ends is a guess";
        scan.volume.mark_guessed(node, scan.volume[node].size, why);
    }
    let areas = [Area::InodeTable, Area::IndirectBlock, Area::BlockBitmap];
    if let Some(cause) = table.destroyed.first_in(&areas) {
        table.destroyed[cause].nodes.extend(leftovers.kept);
        table.destroyed[cause].actions.extend(leftovers.actions);
        return;
    }
    let message = format!("{} marked used, but owned by no inode", plural("block", &runs));
    let span = table.params.block_bitmap.bytes_of(first);
    leftovers.report(scan, Code::BitmapMarksUsed, message, Some(span));
}
