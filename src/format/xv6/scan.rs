//! Decoding and checking an xv6 volume.

use super::geometry::{Dialect, FIRST_BLOCK, Geometry};
use super::layout::{MAGIC, magic, superblock};
use super::locate;
use super::log::{self, Log};
use super::variant::{self, LARGE_FILES_DIRECT, Variant};
use crate::check::Scan;
use crate::device::{Device, Shared};
use crate::error::{Error, Result};
use crate::format::inodes::{self, Inodes, Params};
use crate::format::shared_findings::Superblock;
use crate::format::{Analysis, Options};
use crate::model::{Code, Finding, Kind, Node, Structure, Volume};

pub fn open(base: &Shared, options: &Options) -> Result<Analysis> {
    let geometry = locate::infer(base.as_ref()).ok_or_else(|| {
        Error::unrecognised(
            "no xv6 layout fits: the superblock is damaged or the image ends before the inodes, \
             and no root directory was found. Check that the copy is complete",
        )
    })?;
    let (superblock_rule, geometry) = match variant::changed_superblock(base.as_ref(), geometry) {
        Some((rule, changed)) => (Some(rule), changed),
        None => (None, geometry),
    };
    let log = Log::read(base.as_ref(), &geometry);
    let device = log.replayed(base, &geometry);
    let variant = variant::detect(device.as_ref(), &geometry);
    let params = variant::with_direct(geometry.params(), variant.direct);
    let mut scan = Scan::new(device.as_ref(), empty_volume(&geometry, &params, &variant));
    let unknown_rule = variant.unknown_rule.as_ref().or(superblock_rule.as_ref());
    if let Some(rule) = unknown_rule {
        let message = format!(
            "{rule}. This looks like an unsupported version of xv6, not like damage, so nothing will be repaired"
        );
        let span = match variant.lab_inodes.first() {
            Some(&number) => params.inode_span(number),
            None if variant.unknown_rule.is_some() => params.inode_span(params.root()),
            None => geometry.dialect.words(),
        };
        scan.report(Finding::new(Code::VariantUnknown, message).at(span));
    }
    // Before the other fixes, which are to the blocks as they are after the replay.
    log.report(&mut scan, &geometry);
    if superblock_rule.is_none() {
        scan.volume.geometry_guess = locate::why_guessed(base.as_ref(), &geometry);
        check_superblock(&mut scan, &geometry);
    }
    inodes::check(&mut scan, &params);
    let needed = geometry.dialect.offset(geometry.size);
    if device.len() < needed {
        scan.report_truncation(needed, options.can_grow);
    }
    doubt_unknown_inodes(&mut scan.volume, &variant);
    inodes::share_conditions(&mut scan.volume);
    let replayed = log.copies(&geometry);
    let header_at =
        Box::new(move |device: &dyn Device, offset| header_at(device, &geometry, offset));
    let mut analysis =
        Analysis::new(&device, scan, Inodes { params, header_at, replayed }, options);
    if unknown_rule.is_some() {
        for finding in &mut analysis.findings {
            finding.fix = None;
        }
    }
    Ok(analysis)
}

fn empty_volume(geometry: &Geometry, params: &Params, variant: &Variant) -> Volume {
    let mut volume = Volume::new("xv6", params.units);
    volume.add_region("boot block", geometry.blocks(0, 1));
    volume.add_region("superblock", geometry.blocks(1, FIRST_BLOCK));
    volume.add_region("log", geometry.log());
    volume.add_region("inode table", geometry.inode_table());
    volume.add_region("block bitmap", params.block_bitmap.span);
    volume.regions.sort_by_key(|region| region.span);
    let mut dialect = geometry.dialect.name().to_string();
    if variant.direct == LARGE_FILES_DIRECT {
        dialect += ",large-files";
    }
    if variant.has_links {
        dialect += ",symlinks";
    }
    volume.facts = vec![("dialect", dialect), ("log blocks", geometry.log_blocks.to_string())];
    volume
}

fn doubt_unknown_inodes(volume: &mut Volume, variant: &Variant) {
    let why = "its inode is of an unknown kind, and may be read wrongly";
    let direct_bytes = volume.units.bytes(variant.direct as u32);
    for id in volume.ids() {
        let Node { kind: Kind::File, number, size, .. } = volume[id] else { continue };
        if variant.lab_inodes.binary_search(&number).is_ok() {
            volume.mark_guessed(id, 0, why);
        } else if variant.direct < LARGE_FILES_DIRECT && size > direct_bytes {
            volume.mark_guessed(id, direct_bytes, why);
        }
    }
}

fn check_superblock(scan: &mut Scan, geometry: &Geometry) {
    let dialect = geometry.dialect;
    let magic = (dialect == Dialect::Riscv).then_some((magic::WORD, dialect.offset(1), MAGIC));
    let (base, words) = (dialect.words().start, &geometry.words());
    Superblock { base, magic, words, owns_sector: true }.check(scan);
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
