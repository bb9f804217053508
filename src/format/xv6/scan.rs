//! Decoding and checking an xv6 volume.

use super::geometry::{self, Dialect, Geometry, LOG_START};
use super::layout::{MAGIC, inode, magic, superblock};
use super::log;
use crate::check::Scan;
use crate::device::{Device, Shared};
use crate::error::{Error, Result};
use crate::format::inodes::{self, Inodes};
use crate::format::{Analysis, Options};
use crate::model::{Action, Code, Finding, Fix, Structure, Volume};

pub fn open(base: &Shared, options: &Options) -> Result<Analysis> {
    let geometry = geometry::infer(base.as_ref()).ok_or_else(|| {
        Error::unrecognised(
            "no xv6 layout fits: the superblock is damaged or the image ends before the inodes, \
             and no root directory was found. Check that the copy is complete",
        )
    })?;
    let (params, (device, log_finding)) = (geometry.params(), log::replay(base, &geometry));
    let mut volume = Volume::new("xv6", params.units);
    volume.add_region("boot block", geometry.blocks(0, 1));
    volume.add_region("superblock", geometry.blocks(1, LOG_START));
    volume.add_region("log", geometry.blocks(LOG_START, geometry.inode_start));
    volume.add_region("inode table", geometry.blocks(geometry.inode_start, geometry.bitmap_start));
    volume.add_region("block bitmap", params.block_bitmap.span);
    volume.facts = vec![
        ("dialect", geometry.dialect.name().into()),
        ("log blocks", geometry.log_blocks().to_string()),
    ];
    let mut scan = Scan::new(device.as_ref(), volume);
    // First, since every other fix is to the blocks as they are after the replay.
    log_finding.into_iter().for_each(|finding| scan.report(finding));
    check_superblock(&mut scan, &geometry);
    let unused = inode::KIND.span(params.table);
    if !device.is_zero(unused) {
        let fix = Fix::new("mark it free", [Action::Zero(unused)]);
        scan.report(
            Finding::new(Code::FieldWrong, "inode 0 has a type, but is never used")
                .at(unused)
                .fix(fix),
        );
    }
    inodes::check(&mut scan, &params);
    let needed = geometry.dialect.offset(geometry.size);
    if device.len() < needed {
        scan.report_truncation(needed, options.can_grow);
    }
    let header_at =
        Box::new(move |device: &dyn Device, offset| header_at(device, &geometry, offset));
    Ok(Analysis::new(&device, scan, Inodes { params, header_at }, options))
}

fn check_superblock(scan: &mut Scan, geometry: &Geometry) {
    if geometry.dialect == Dialect::Riscv {
        scan.report_magic("superblock", &magic::WORD, geometry.dialect.offset(1), MAGIC);
    }
    let words = geometry.dialect.words();
    scan.report_geometry("superblock", words.start, &scan.device.bytes(words), &geometry.words());
}

fn header_at(device: &dyn Device, geometry: &Geometry, offset: u64) -> Option<Structure> {
    let (base, words) = (geometry.dialect.offset(1), geometry.dialect.words());
    if words.contains(offset) {
        Some(Structure::decode("superblock", &superblock::LAYOUT, device, words.start))
    } else if (base..words.start).contains(&offset) {
        Some(Structure::decode("superblock", &magic::LAYOUT, device, base))
    } else {
        log::structure_at(device, geometry, offset)
    }
}
