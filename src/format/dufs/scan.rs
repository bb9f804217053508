//! Decoding and checking a DUFS volume, from the header to the free space.
//!
//! Destroyed ranges of both tables are found first, so that no pass trusts their bytes.
//! They are reported last, when their fixes know all that they must write.

use super::chain::ChainCheck;
use super::describe::Dufs;
use super::geometry::{Geometry, HEADER};
use super::header::Header;
use super::layout::header;
use super::locate::{DetectedGeometry, locate};
use super::lost_records::LostRecords;
use super::records::Records;
use super::table::ClusterTable;
use super::{free_space, kinds, tree};
use crate::check::Scan;
use crate::device::{Device, Shared, Span};
use crate::error::{Error, Result};
use crate::format::{Analysis, Options};
use crate::model::{Extent, Volume};
use crate::recover::destroyed::DestroyedRanges;
use crate::sys::parallel;
use crate::text;

/// A thread takes this many records at a time.
const SHARE: u32 = 1 << 13;

struct BothTables {
    table: ClusterTable,
    destroyed_links: DestroyedRanges,
    records: Records,
}

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let head = device.bytes(Span::new(0, HEADER));
    let DetectedGeometry { geometry, is_guess } =
        locate(device.as_ref(), &head).ok_or_else(|| {
            Error::unrecognised(
                "no DUFS geometry fits: the header is damaged or the image ends inside the cluster \
             table, and no root record was found. Check that the copy is complete",
            )
        })?;
    let check = |scan: &mut Scan, tables: BothTables| {
        check_volume(scan, (geometry, is_guess), &head, tables, options)
    };
    let (scan, driver) = read_and_check(device.as_ref(), geometry, check, true);
    Ok(Analysis::new(device, scan, driver, options))
}

/// Most of a record table has never been used, and showing that takes as long as all the rest. So
/// other threads search it during the `check`, if that `may_start_early` and no chain belongs to a
/// record there. Should they find one after all, the check is made again.
fn read_and_check(
    device: &dyn Device,
    geometry: Geometry,
    check: impl Fn(&mut Scan, BothTables) -> Dufs,
    may_start_early: bool,
) -> (Scan<'_>, Dufs) {
    let mut scan = Scan::new(device, empty_volume(geometry));
    let (mut records, is_large) = (Records::new(&scan.volume), geometry.count > 8 * SHARE);
    let read_front = || {
        let mut shares = Extent::new(0, geometry.count).chunks(SHARE);
        let unused = shares.find(|&share| !records.read(&mut scan, geometry, share));
        Extent::between(unused.map_or(geometry.count, Extent::end), geometry.count)
    };
    let (rest, (table, destroyed_links)) =
        parallel::join(is_large, read_front, || ClusterTable::read(device, geometry));
    let is_early = may_start_early
        && destroyed_links.is_empty()
        && !table.backs.iter().any(|back| rest.contains(back.owner));
    let search = |share, _: &mut ()| Records::written_part(device, geometry, share);
    let driver = parallel::with_queue(is_large, search, |queue| {
        for share in rest.chunks(SHARE) {
            queue.push(share);
        }
        while !is_early && let Some(written) = queue.pop() {
            records.read(&mut scan, geometry, written);
        }
        let driver = check(&mut scan, BothTables { table, destroyed_links, records });
        std::iter::from_fn(|| queue.pop()).all(|written| written.len == 0).then_some(driver)
    });
    let Some(driver) = driver else {
        drop(scan);
        return read_and_check(device, geometry, check, false);
    };
    (scan, driver)
}

fn check_volume(
    scan: &mut Scan,
    (geometry, is_guess): (Geometry, bool),
    head: &[u8],
    BothTables { table, destroyed_links, mut records }: BothTables,
    options: &Options,
) -> Dufs {
    if is_guess {
        scan.volume.geometry_guess = Some("no directory or file confirms the cluster size");
    }
    let header = Header::new(scan, head.to_vec(), geometry);
    let lost_records = LostRecords::find(scan, geometry, &table, &mut records);
    let destroyed = lost_records.numbers();
    let root = header.check(scan, destroyed.first().is_some_and(|run| run.start == 0));
    records.check_irregular(scan, (geometry, &table), &destroyed, header.date);
    kinds::check(scan, geometry, &table, &records, &destroyed);

    let mut chains = ChainCheck::new(scan, &geometry, &table, destroyed_links, &records);
    lost_records.complete_nodes(scan);
    records.check_names(scan, geometry);
    tree::build(scan, geometry, &records, &mut |number| chains.take_owned_by(number));
    chains.finish(scan);
    lost_records.report(scan, root, header.date);

    if options.thorough {
        free_space::check_content(scan, geometry);
    }
    free_space::check_entries(scan, geometry, &table);
    // The fix of a destroyed header or table counts again anyway.
    if !header.is_destroyed() && table.unknown.is_empty() {
        header.check_counters(scan, &table, &records);
    }
    let is_cut = header.check_length(scan, options.can_grow);
    if is_guess {
        doubt_every_file(scan);
    }

    let size = header.volume_size;
    let baked = !is_cut && scan.device.len() < size;
    scan.volume.facts = vec![
        ("volume size", format!("{} ({size} bytes)", text::size(size))),
        ("records in use", format!("{} of {}", records.nodes().count(), geometry.count)),
        ("created", header.show_time(&header::CREATED_DATE)),
        ("defragmented", header.show_time(&header::DEFRAGMENTED_DATE)),
        ("baked", if baked { "yes, read-only" } else { "no" }.into()),
    ];
    Dufs { geometry, baked }
}

fn empty_volume(geometry: Geometry) -> Volume {
    let mut volume = Volume::new("dufs", geometry.units());
    volume.numbering = Some("record");
    volume.add_region("header", Span::new(0, HEADER));
    volume.add_region("cluster table", geometry.links());
    volume.add_region("record table", geometry.records());
    volume
}

/// With another cluster size, every file would have other bytes.
fn doubt_every_file(scan: &mut Scan) {
    for id in scan.volume.ids() {
        if scan.volume[id].size > 0 {
            scan.volume.mark_guessed(id, 0, "the cluster size is a guess");
        }
    }
}
