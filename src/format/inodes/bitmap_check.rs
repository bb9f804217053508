//! The bitmaps against the inodes, in both directions.

use super::Bitmap;
use super::table::InodeTable;
use crate::check::found::Leftovers;
use crate::check::{Scan, UnitSet};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};

pub fn check(scan: &mut Scan, table: &InodeTable) {
    let params = table.params;
    check_fixed_bits(scan, "block", params.block_bitmap, &table.marked, params.units.range);
    if let Some(bitmap) = params.inode_bitmap {
        check_fixed_bits(scan, "inode", bitmap, &bitmap.read(scan.device), params.numbers);
    }
    report_empty_inodes(scan, table);
    report_unmarked(scan, table);
    report_lost(scan, table);
    let unmarked = table.marked.runs(params.units.range, false);
    scan.volume.free = unmarked.flat_map(|run| table.claimed.runs(run, false)).collect();
    scan.volume.cross_linked = table.shared.runs(params.units.range, true).collect();
}

fn plural(noun: &str, runs: &[Extent]) -> String {
    match runs.total() {
        1 => format!("{noun} {} is", runs.listed()),
        _ => format!("{noun}s {} are", runs.listed()),
    }
}

/// The bits before the `usable` ones must be set, and those after them clear.
fn check_fixed_bits(scan: &mut Scan, noun: &str, bitmap: Bitmap, marks: &UnitSet, usable: Extent) {
    let sides = [
        (Extent::between(0, usable.start), true, "marked free, though not in the data area"),
        (
            Extent::between(usable.end(), bitmap.bits),
            false,
            "marked used, though past the last one",
        ),
    ];
    for (bits, used, fault) in sides {
        let wrong: Vec<Extent> = marks.runs(bits, !used).collect();
        let Some(&first) = wrong.first() else { continue };
        let fix = Fix::new(
            if used { "set those bits" } else { "clear those bits" },
            bitmap.actions(&wrong, used),
        );
        let finding =
            Finding::new(Code::ReservedEntryWrong, format!("{} {fault}", plural(noun, &wrong)));
        scan.report(finding.at(bitmap.bytes_of(first)).fix(fix));
    }
}

fn report_empty_inodes(scan: &mut Scan, table: &InodeTable) {
    let params = table.params;
    let empty = params
        .numbers
        .units()
        .filter(|&number| table[number].is_marked && table.kind(number).is_none());
    let runs = Extent::merged(empty.map(Extent::unit));
    let Some(&first) = runs.first() else { return };
    let clear = |number| Action::Zero(params.inode_span(number));
    let (span, actions) = match params.inode_bitmap {
        Some(bitmap) => (bitmap.bytes_of(first), bitmap.actions(&runs, false)),
        None => (
            params.inode_span(first.start),
            runs.iter().flat_map(|run| run.units()).map(clear).collect(),
        ),
    };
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
        let finding = Finding::new(
            Code::BitmapMarksFree,
            format!("its {} marked free", plural("block", &runs)),
        );
        let fix = Fix::new(summary, bitmap.actions(&runs, true));
        scan.report(finding.on(table[number].node).at(bitmap.bytes_of(first)).fix(fix));
    }
}

fn report_lost(scan: &mut Scan, table: &InodeTable) {
    let runs = Extent::merged(table.lost.iter().map(|&block| Extent::unit(block)));
    let Some(&first) = runs.first() else { return };
    let mut leftovers = Leftovers::default();
    for file in table.carve(|block, next| next != block + 1 || table.seems_last(block, next)) {
        let mut chain = Vec::new();
        file.blocks
            .iter()
            .chain(&file.index)
            .for_each(|&block| Extent::unit(block).push_onto(&mut chain));
        leftovers.take(scan, &chain, u32::MAX, |_, _| table.carved_size(&file));
    }
    let message = format!("{} marked used, but owned by no inode", plural("block", &runs));
    leftovers.report(
        scan,
        Code::BitmapMarksUsed,
        message,
        Some(table.params.block_bitmap.bytes_of(first)),
    );
}
