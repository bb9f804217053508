//! Decoding and checking an inodefs volume.

use super::geometry::blocks;
use super::layout::{INODE_START, overlaid, superblock};
use super::locate;
use crate::check::Scan;
use crate::device::{Device, Shared, Span};
use crate::error::{Error, Result};
use crate::format::inodes::{self, Inodes};
use crate::format::shared_findings::Superblock;
use crate::format::{Analysis, Likelihood, Options};
use crate::model::{NodeId, Structure, Volume};

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let (geometry, likelihood) = locate::infer(device.as_ref()).ok_or_else(|| {
        Error::unrecognised(
            "no inodefs layout fits: the superblock is damaged or the image ends inside it, and \
             no directory was found. Check that the copy is complete",
        )
    })?;
    let params = geometry.params();
    let (header, first_block, table) = if geometry.is_overlaid {
        (&overlaid::LAYOUT, "superblock and inodes", "unused inode blocks")
    } else {
        (&superblock::LAYOUT, "superblock", "inode table")
    };
    let mut volume = Volume::new("inodefs", params.units);
    volume.add_region(first_block, blocks(0, 1));
    volume.add_region("inode bitmap", blocks(1, 2));
    volume.add_region("data bitmap", params.block_bitmap.span);
    volume.add_region(table, blocks(INODE_START, geometry.data_start));
    volume.facts = vec![("dialect", geometry.dialect().into())];
    if likelihood == Likelihood::No {
        volume.geometry_guess =
            Some("the superblock is damaged, and other data confirms only part of it");
    }
    let mut scan = Scan::new(device.as_ref(), volume);
    let head = Span::new(0, header.size as u64);
    let (words, owns_sector) = (&geometry.words(), !geometry.is_overlaid);
    Superblock { base: 0, magic: None, words, owns_sector }.check(&mut scan);
    inodes::check(&mut scan, &params);
    let needed = blocks(0, geometry.size).len;
    if device.len() < needed {
        scan.report_truncation(needed, options.can_grow);
    }
    let header_at = Box::new(move |device: &dyn Device, offset| {
        let name = if geometry.is_overlaid { "superblock and inode 0" } else { "superblock" };
        let root = geometry.is_overlaid.then_some(NodeId::ROOT);
        head.contains(offset).then(|| Structure::decode(name, header, device, 0).of(root))
    });
    Ok(Analysis::new(device, scan, Inodes { params, header_at, replayed: Vec::new() }, options))
}
