//! Making an empty FAT volume.

use super::boot::floppy::Floppy;
use super::boot::sector;
use super::directory::codepage::Codepage;
use super::directory::names::{self, ShortName};
use super::directory::slot;
use super::geometry::{FIRST_CLUSTER, Geometry, Width};
use super::layout::{
    DISK_MEDIA, LABEL, SUMMARY_MARKS, USUAL_BACKUP, USUAL_SUMMARY, bpb, entry, identity,
    identity_at, summary,
};
use crate::device::Overlay;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::CreateOptions;
use crate::model::Extent;
use crate::text;

const SECTOR: u32 = 512;
pub const FAT32_RESERVED: u32 = 32;

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.dialect_among(&[])?;
    let width = Width::ALL.into_iter().find(|width| width.name() == request.format);
    let (geometry, media) = choose_format(request, width.unwrap_or(Width::Fat32))?;
    let label = request.label.map(|text| encode_label(text, Codepage(request.codepage)));
    let label = label.transpose()?;

    let mut boot = sector::new(&geometry, media);
    bpb::HIDDEN.set(&mut boot, request.hidden_sectors.unwrap_or(0));
    let fields = &mut boot[identity_at(geometry.is_fat32())..];
    identity::SERIAL.set(fields, request.serial.unwrap_or(request.now.unix() as u32));
    if let Some(label) = &label {
        identity::NAME.set_bytes(fields, label);
    }

    let mut image = Overlay::blank(request.size);
    image.write(0, &boot);
    let table = empty_table(&geometry, media);
    for copy in 0..geometry.fats {
        image.write(geometry.fat(copy).start, &table);
    }
    if geometry.is_fat32() {
        let sector = empty_summary(&geometry);
        image.write(geometry.bytes(USUAL_SUMMARY), &sector);
        image.write(geometry.bytes(USUAL_BACKUP), &boot);
        image.write(geometry.bytes(USUAL_BACKUP + USUAL_SUMMARY), &sector);
    }
    if let Some(label) = label {
        let mut slot = slot::fresh(LABEL, request.now);
        entry::NAME.set_bytes(&mut slot, &label);
        image.write(geometry.fixed_root().start, &slot);
    }
    Ok(image)
}

/// The two reserved entries, and on FAT32 that of the root.
fn empty_table(geometry: &Geometry, media: u8) -> Vec<u8> {
    let (width, in_use) = (geometry.width(), FIRST_CLUSTER + u32::from(geometry.is_fat32()));
    let mut table = vec![0; width.span(Extent::new(0, in_use)).len as usize];
    for index in 0..in_use {
        width.set(&mut table, index, width.mask());
    }
    table[0] = media;
    table
}

pub fn empty_summary(geometry: &Geometry) -> [u8; summary::SIZE] {
    let mut sector = [0; summary::SIZE];
    for (field, mark) in SUMMARY_MARKS {
        field.set(&mut sector, mark);
    }
    summary::FREE.set(&mut sector, geometry.count() - 1);
    summary::NEXT.set(&mut sector, FIRST_CLUSTER);
    sector
}

/// The geometry and the media byte. A floppy's size gets that floppy's, which emulators and old
/// systems rely on.
fn choose_format(request: &CreateOptions, width: Width) -> Result<(Geometry, u8)> {
    let Some(floppy) = Floppy::of_length(request.size).next() else {
        return Ok((choose_geometry(request, width)?, DISK_MEDIA));
    };
    let standard = floppy.geometry;
    if width == Width::Fat12 && request.unit_size.is_none_or(|n| n == standard.cluster_size()) {
        return Ok((standard, floppy.media));
    }
    // DOS takes the layout from a media byte other than F0, and not from the fields.
    let media = if floppy.media == 0xF0 { floppy.media } else { DISK_MEDIA };
    Ok((choose_geometry(request, width)?, media))
}

/// Drivers disagree on the width of a FAT with one of the two lowest counts of FAT16 or FAT32.
pub fn safe_counts(width: Width) -> std::ops::RangeInclusive<u32> {
    let margin = if width == Width::Fat12 { 0 } else { 2 };
    width.counts().start() + margin..=*width.counts().end()
}

pub fn encode_label(text: &str, codepage: Codepage) -> Result<ShortName> {
    let refuse = |fault: &str| {
        Error::refused(format!("the label {fault}")).hint(Hint::Change(Setting::Label))
    };
    let bytes = codepage.encode(text).filter(|bytes| bytes.first() != Some(&slot::DELETED));
    let bytes =
        bytes.ok_or_else(|| refuse(&format!("cannot be written in code page {}", codepage.0)))?;
    let mut label = [b' '; 11];
    label
        .get_mut(..bytes.len())
        .ok_or_else(|| refuse("is longer than 11 bytes"))?
        .copy_from_slice(&bytes);
    names::short_fault(&label, codepage).map_or(Ok(label), |fault| Err(refuse(&fault)))
}

fn lay_out(width: Width, total: u32, per_cluster: u32) -> Geometry {
    let is_fat32 = width == Width::Fat32;
    let mut geometry = Geometry {
        sector_size: SECTOR,
        per_cluster,
        reserved: if is_fat32 { FAT32_RESERVED } else { 1 },
        fats: 2,
        fat_size: 1,
        root_slots: match total {
            _ if is_fat32 => 0,
            ..=256 => 64,
            257..=5760 => 224,
            _ => 512,
        },
        total,
        root: is_fat32.then_some(FIRST_CLUSTER),
    };
    let table = width.span(Extent::new(0, geometry.clusters().end()));
    geometry.fat_size = table.len.div_ceil(SECTOR.into()) as u32;
    // Flash is written fastest when clusters do not straddle its pages.
    let start = geometry.data_start();
    let padding = start.next_multiple_of(geometry.cluster_size().into()) - start;
    geometry.reserved += (padding / u64::from(SECTOR)) as u32;
    geometry
}

fn choose_geometry(request: &CreateOptions, width: Width) -> Result<Geometry> {
    let total = u32::try_from(request.size / u64::from(SECTOR)).map_err(|_| {
        Error::refused("a FAT volume must be smaller than 2 TiB")
            .hint(Hint::Decrease(Setting::Size))
    })?;
    // Sectors per cluster, as Windows chooses them for FAT32.
    let usual: u32 = match (width, request.size >> 20) {
        (Width::Fat12, _) => 1,
        (Width::Fat16, _) => 4,
        (_, ..=8192) => 8,
        (_, ..=16_384) => 16,
        (_, ..=32_768) => 32,
        _ => 64,
    };
    let mut choices: Vec<u32> = (0..8).map(|shift| 1 << shift).collect();
    choices.sort_by_key(|choice: &u32| choice.ilog2().abs_diff(usual.ilog2()));
    if let Some(size) = request.unit_size {
        choices.retain(|choice| choice * SECTOR == size);
    }
    let (Some(&smallest), Some(&largest)) = (choices.iter().min(), choices.iter().max()) else {
        return Err(Error::refused(
            "the cluster size of FAT must be a power of two from 512 bytes to 64 KiB",
        )
        .hint(Hint::Change(Setting::ClusterSize)));
    };
    let layout_of = |width| {
        let mut layouts = choices.iter().map(|&per_cluster| lay_out(width, total, per_cluster));
        layouts.find(|one| safe_counts(width).contains(&one.count()) && one.is_valid())
    };
    layout_of(width).ok_or_else(|| {
        let (fewest, most) = safe_counts(width).into_inner();
        let (limit, size, cluster) = if lay_out(width, total, smallest).count() < fewest {
            let least = kib_or_mib(most_sectors(width, smallest, fewest - 1) + 1, u32::div_ceil);
            let limit = format!("needs at least {least}");
            (limit, Hint::Increase(Setting::Size), Hint::Decrease(Setting::ClusterSize))
        } else {
            let most = kib_or_mib(most_sectors(width, largest, most), std::ops::Div::div);
            let limit = format!("can have at most {most}");
            (limit, Hint::Decrease(Setting::Size), Hint::Increase(Setting::ClusterSize))
        };
        let clusters = request
            .unit_size
            .map_or(String::new(), |size| format!(" with clusters of {}", text::size(size.into())));
        let other = Width::ALL.into_iter().rfind(|&other| layout_of(other).is_some());
        let other = other.map_or(String::new(), |other| format!(", but {} fits", other.name()));
        let name = width.name().to_uppercase();
        let mut error = Error::refused(format!("{name}{clusters} {limit}{other}")).hint(size);
        if request.unit_size.is_some() {
            error = error.or_hint(cluster);
        }
        error.or_hint(Hint::Change(Setting::Format))
    })
}

/// The most sectors that give no more than `clusters` clusters.
fn most_sectors(width: Width, per_cluster: u32, clusters: u32) -> u32 {
    (0..31).rev().fold(0, |total, bit| {
        let more = total | 1 << bit;
        if lay_out(width, more, per_cluster).count() <= clusters { more } else { total }
    })
}

/// A limit in whole numbers, rounded by `divide` so that the user can type it as the size.
fn kib_or_mib(sectors: u32, divide: fn(u32, u32) -> u32) -> String {
    match sectors {
        ..32_768 => format!("{} KiB", divide(sectors, 2)),
        _ => format!("{} MiB", divide(sectors, 2048)),
    }
}
