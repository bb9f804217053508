//! Decoding and checking a DUFS volume, from the header to the free space.
//!
//! Destroyed stretches of both tables are found first, so that no pass takes their bytes for
//! witnesses. They are reported last, when their fixes know all that they must write.

use super::chain::ChainCheck;
use super::describe::Dufs;
use super::destroyed::Stretch;
use super::geometry::{Geometry, HEADER};
use super::header::Header;
use super::layout::header;
use super::locate::{Located, locate};
use super::lost_records::LostRecords;
use super::records::Records;
use super::table::Table;
use super::{free_space, kinds, tree};
use crate::check::Scan;
use crate::device::{Shared, Span};
use crate::error::{Error, Result};
use crate::format::{Analysis, Options};
use crate::model::{Extent, Volume};
use crate::{parallel, text};

/// A thread takes this many records at a time.
const SHARE: u32 = 1 << 14;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let head = device.bytes(Span::new(0, HEADER));
    let Located { geometry, is_guess } = locate(device.as_ref(), &head).ok_or_else(|| {
        Error::unrecognised(
            "no DUFS geometry fits: the header is damaged or the image ends inside the cluster \
             table, and no root record was found. Check that the copy is complete",
        )
    })?;
    let mut scan = Scan::new(device.as_ref(), empty_volume(geometry));
    if is_guess {
        scan.volume.geometry_guess = Some("no directory or file bears out the cluster size");
    }
    let header = Header::new(&scan, head, geometry);

    let (table, table_stretches, mut records) = read_tables(&mut scan, geometry);
    let lost_records = LostRecords::find(&mut scan, geometry, &table, &mut records);
    let destroyed = lost_records.numbers();
    let root = header.check(&mut scan, destroyed.first().is_some_and(|run| run.start == 0));
    records.check_irregular(&mut scan, (geometry, &table), &destroyed, header.date);
    kinds::check(&mut scan, geometry, &table, &records);

    let mut chains = ChainCheck::new(&mut scan, &geometry, &table, table_stretches, &records);
    lost_records.complete_nodes(&mut scan);
    records.check_names(&mut scan, geometry);
    tree::build(&mut scan, geometry, &records, &mut |number| chains.take_owned_by(number));
    chains.finish(&mut scan);
    lost_records.report(&mut scan, root, header.date);

    if options.thorough {
        free_space::check_content(&mut scan, geometry);
    }
    free_space::check_entries(&mut scan, geometry, &table);
    // The fix of a destroyed header or table counts again anyway.
    if !header.is_destroyed() && table.unknown.is_empty() {
        header.check_counters(&mut scan, &table, &records);
    }
    let is_cut = header.check_length(&mut scan, options.can_grow);
    if is_guess {
        doubt_every_file(&mut scan);
    }

    let size = header.volume_size;
    let baked = !is_cut && device.len() < size;
    scan.volume.facts = vec![
        ("volume size", format!("{} ({size} bytes)", text::size(size))),
        ("records in use", format!("{} of {}", records.nodes().count(), geometry.count)),
        ("created", header.show_time(&header::CREATED_DATE)),
        ("defragmented", header.show_time(&header::DEFRAGMENTED_DATE)),
        ("baked", if baked { "yes, read-only" } else { "no" }.into()),
    ];
    Ok(Analysis::new(device, scan, Dufs { geometry, baked }, options))
}

fn empty_volume(geometry: Geometry) -> Volume {
    let mut volume = Volume::new("dufs", geometry.units());
    volume.numbering = Some("record");
    volume.add_region("header", Span::new(0, HEADER));
    volume.add_region("cluster table", geometry.links());
    volume.add_region("record table", geometry.records());
    volume
}

/// Most of a record table is never used. The other threads look for the parts that are, while this
/// one reads the cluster table and then those parts.
fn read_tables(scan: &mut Scan, geometry: Geometry) -> (Table, Vec<Stretch>, Records) {
    let device = scan.device;
    let sift = |numbers, _: &mut ()| Records::written_part(device, geometry, numbers);
    parallel::with_queue(geometry.count > 4 * SHARE, sift, |queue| {
        for numbers in Extent::new(0, geometry.count).chunks(SHARE) {
            queue.push(numbers);
        }
        let (table, stretches) = Table::read(device, geometry);
        let mut records = Records::new(&mut scan.volume, &table);
        while let Some(written) = queue.pop() {
            records.read(scan, geometry, written);
        }
        (table, stretches, records)
    })
}

/// With another cluster size, every file would have other bytes.
fn doubt_every_file(scan: &mut Scan) {
    for id in scan.volume.ids() {
        if scan.volume[id].size > 0 {
            scan.volume.mark_guessed(id, 0, "the cluster size is a guess");
        }
    }
}
