//! Making an empty FAT volume.

use super::directory::codepage::Codepage;
use super::directory::names::{self, ShortName};
use super::directory::slot;
use super::geometry::{FIRST_CLUSTER, Geometry, Width};
use super::layout::{
    BOOT_MARK, BOOT_SIZE, LABEL, SUMMARY_MARKS, USUAL_BACKUP, USUAL_SUMMARY, bpb, bpb32, entry,
    identity, identity_at, summary,
};
use crate::device::Overlay;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::CreateOptions;
use crate::model::Extent;
use crate::text;

const SECTOR: u32 = 512;
const MEDIA: u8 = 0xF8;
/// Asks the BIOS for another boot disk (int 18h), and loops if there is none.
const BOOT_CODE: [u8; 4] = [0xCD, 0x18, 0xEB, 0xFE];

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.dialect_among(&[])?;
    let width = Width::ALL.into_iter().find(|width| width.name() == request.format);
    let geometry = choose_geometry(request, width.unwrap_or(Width::Fat32))?;
    let width = geometry.width();
    let label = request.label.map(|text| encode_label(text, Codepage(request.codepage)));
    let label = label.transpose()?;
    let serial = request.serial.unwrap_or(request.now.unix() as u32);
    let mut boot = boot_sector_for(&geometry, MEDIA, serial, label.as_ref());
    bpb::HIDDEN.set(&mut boot, request.hidden_sectors.unwrap_or(0));

    let mut image = Overlay::blank(request.size);
    image.write(0, &boot);
    let in_use = FIRST_CLUSTER + u32::from(geometry.is_fat32());
    let mut table = vec![0; width.span(Extent::new(0, in_use)).len as usize];
    (0..in_use).for_each(|index| width.set(&mut table, index, width.mask()));
    table[0] = MEDIA;
    (0..geometry.fats).for_each(|copy| image.write(geometry.fat(copy).start, &table));
    if geometry.is_fat32() {
        let mut sector = [0; summary::SIZE];
        SUMMARY_MARKS.iter().for_each(|(field, mark)| field.set(&mut sector, *mark));
        summary::FREE.set(&mut sector, geometry.count() - 1);
        summary::NEXT.set(&mut sector, FIRST_CLUSTER);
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

fn encode_label(text: &str, codepage: Codepage) -> Result<ShortName> {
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
        reserved: if is_fat32 { 32 } else { 1 },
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
    let name = width.name();
    let total = u32::try_from(request.size / u64::from(SECTOR)).map_err(|_| {
        Error::refused("a FAT volume is smaller than 2 TiB").hint(Hint::Decrease(Setting::Size))
    })?;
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
    let mut layouts = choices.iter().map(|&per_cluster| lay_out(width, total, per_cluster));
    let Some(nearest) = layouts.clone().next() else {
        return Err(Error::refused("a FAT cluster is a power of two from 512 bytes to 64 KiB")
            .hint(Hint::Change(Setting::ClusterSize)));
    };
    let counts = width.counts();
    layouts.find(|one| counts.contains(&one.count()) && one.is_valid()).ok_or_else(|| {
        let (size, cluster) = if nearest.count() < *counts.start() {
            (Hint::Increase(Setting::Size), Hint::Decrease(Setting::ClusterSize))
        } else {
            (Hint::Decrease(Setting::Size), Hint::Increase(Setting::ClusterSize))
        };
        let mut error = Error::refused(format!(
            "{name} has {} to {} clusters, and {} cannot be divided so",
            counts.start(),
            counts.end(),
            text::size(request.size),
        ))
        .hint(size);
        if request.unit_size.is_some() {
            error = error.or_hint(cluster);
        }
        error.or_hint(Hint::Change(Setting::Format))
    })
}

pub fn boot_sector_for(
    geometry: &Geometry,
    media: u8,
    serial: u32,
    label: Option<&ShortName>,
) -> Vec<u8> {
    let mut boot = vec![0; BOOT_SIZE];
    for (field, value) in geometry.fields(&boot) {
        field.set(&mut boot, value);
    }
    let start = identity_at(geometry.is_fat32());
    let code = start + identity::SIZE;
    bpb::JUMP.set_bytes(&mut boot, &[0xEB, code as u8 - 2, 0x90]);
    boot[code..][..BOOT_CODE.len()].copy_from_slice(&BOOT_CODE);
    bpb::OEM.set_bytes(&mut boot, b"DUFSTOOL");
    bpb::MEDIA.set(&mut boot, media);
    // Older mtools refuses a volume that is not a whole number of tracks.
    bpb::PER_TRACK.set(&mut boot, 1u32 << geometry.total.trailing_zeros().min(5));
    bpb::HEADS.set(&mut boot, 64u32);
    bpb::MARK.set(&mut boot, BOOT_MARK);
    if geometry.is_fat32() {
        let inside = |sector: u32| if sector < geometry.reserved { sector } else { 0 };
        bpb32::SUMMARY.set(&mut boot, inside(USUAL_SUMMARY));
        bpb32::BACKUP.set(&mut boot, inside(USUAL_BACKUP));
    }
    let fields = &mut boot[start..];
    identity::DRIVE.set(fields, 0x80u8);
    identity::MARK.set(fields, 0x29u8);
    identity::SERIAL.set(fields, serial);
    identity::NAME.set_bytes(fields, label.unwrap_or(b"NO NAME    "));
    identity::TYPE
        .set_bytes(fields, format!("{:8}", geometry.width().name().to_uppercase()).as_bytes());
    boot
}
