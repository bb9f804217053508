//! The FAT: its links, and the entries that have fixed values.

use super::geometry::Geometry;
use super::layout::{FREE, LAST, RESERVED, link};
use crate::check::Scan;
use crate::device::{Device, stream_table};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};
use crate::recover::chains::{Links, LinksBuilder, Next};
use crate::recover::destroyed::SECTOR;

pub fn read(device: &dyn Device, geometry: &Geometry) -> Links {
    let range = geometry.units().range;
    let (mut builder, mut unseen) = (LinksBuilder::new(range), range.start);
    stream_table(device, geometry.links(range), link::SIZE as u64, |first, bytes| {
        let first = range.start + first as u32;
        if unseen < first {
            builder.free(Extent::between(unseen, first));
        }
        for (block, &word) in (first..).zip(bytes.as_chunks().0) {
            match u32::from_le_bytes(word) {
                FREE => builder.entry(block, Next::Free),
                LAST => builder.entry(block, Next::End),
                next if next != block + 1 || next == range.end() => {
                    builder.entry(block, Next::Unit(next))
                }
                _ => {}
            }
            unseen = block + 1;
        }
    });
    builder.free(Extent::between(unseen, range.end()));
    builder.finish()
}

/// The entries that share a sector with those of `units`, and these too.
fn whole_sectors(units: Extent) -> Extent {
    const PER_SECTOR: u32 = SECTOR as u32 / link::SIZE as u32;
    Extent::between(units.start / PER_SECTOR * PER_SECTOR, units.end().next_multiple_of(PER_SECTOR))
}

/// The entry of a block before the data.
fn fixed_link(geometry: &Geometry, block: u32, chained: bool) -> u32 {
    if block == geometry.root_block() { LAST } else { geometry.reserved_link(block, chained) }
}

fn set_link(geometry: &Geometry, block: u32, value: u32) -> Action {
    Action::set(&link::NEXT, geometry.links(Extent::unit(block)).start, value)
}

/// Writes the fixed entries that were destroyed along with those of `units`.
pub fn restore_fixed_entries(geometry: &Geometry, units: Extent) -> Vec<Action> {
    let (sectors, data_start) = (whole_sectors(units), geometry.units().range.start);
    let before =
        (sectors.start..data_start).map(|at| (at, fixed_link(geometry, at, geometry.is_counted)));
    let after = (geometry.count..sectors.end()).map(|at| (at, FREE));
    before.chain(after).map(|(block, value)| set_link(geometry, block, value)).collect()
}

/// Checks those that did not go with the `destroyed` entries.
pub fn check_fixed_entries(scan: &mut Scan, geometry: &Geometry, destroyed: &[Extent]) {
    let chained = geometry.is_chained(scan.device);
    let destroyed = Extent::merged(destroyed.iter().copied().map(whole_sectors));
    let before = Extent::between(0, geometry.units().range.start);
    for blocks in [before].without(&destroyed) {
        let due = |block, _| fixed_link(geometry, block, chained);
        check(scan, geometry, blocks, "before the data area", due);
    }
    for blocks in [Extent::between(geometry.count, geometry.table_room())].without(&destroyed) {
        let due = |_, link| if link == RESERVED { link } else { FREE };
        check(scan, geometry, blocks, "that do not exist", due);
    }
}

fn check(
    scan: &mut Scan,
    geometry: &Geometry,
    blocks: Extent,
    which: &str,
    due: impl Fn(u32, u32) -> u32,
) {
    let (mut wrong, mut actions) = (Vec::new(), Vec::new());
    for (block, link) in blocks.units().zip(geometry.read_links(scan.device, blocks)) {
        if link != due(block, link) {
            Extent::unit(block).push_onto(&mut wrong);
            actions.push(set_link(geometry, block, due(block, link)));
        }
    }
    let Some(&first) = wrong.first() else { return };
    let message = format!("the FAT has wrong entries for blocks {which}: {}", wrong.listed());
    let finding = Finding::new(Code::ReservedEntryWrong, message).at(geometry.links(first));
    scan.report(finding.fix(Fix::new("write the correct values", actions)));
}
