//! The FAT: its links, and the entries that have fixed values.

use super::geometry::Geometry;
use super::layout::{FREE, LAST, RESERVED, link};
use crate::check::Scan;
use crate::check::chains::{Links, LinksBuilder, Next};
use crate::device::{Device, stream_table};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};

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

pub fn check_fixed_entries(scan: &mut Scan, geometry: &Geometry) {
    let (chained, root) = (geometry.is_chained(scan.device), geometry.root_block());
    let before = Extent::between(0, geometry.units().range.start);
    let due = |block, _| if block == root { LAST } else { geometry.reserved_link(block, chained) };
    check(scan, geometry, before, "which lie before the data", due);
    let after = Extent::between(geometry.count, geometry.table_room());
    check(
        scan,
        geometry,
        after,
        "which do not exist",
        |_, link| if link == RESERVED { link } else { FREE },
    );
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
            actions.push(Action::set(
                &link::NEXT,
                geometry.links(Extent::unit(block)).start,
                due(block, link),
            ));
        }
    }
    let Some(&first) = wrong.first() else { return };
    let message = format!(
        "among the FAT entries of blocks {blocks}, {which}, these are wrong: {}",
        wrong.listed()
    );
    let finding = Finding::new(Code::ReservedEntryWrong, message).at(geometry.links(first));
    scan.report(finding.fix(Fix::new("write their fixed values", actions)));
}
