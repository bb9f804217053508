//! Making an empty exFAT volume.

use super::boot::region;
use super::geometry::{Geometry, MAX_CLUSTER_SHIFT};
use super::layout::{
    FAT_HEAD, FIRST_CLUSTER, MAX_CLUSTERS, REGION_SECTORS, boot, kind, label, system_file,
};
use super::set::{Raw, is_forbidden};
use super::write::write_links;
use super::{bitmap, upcase};
use crate::device::Overlay;
use crate::editor::Link;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::CreateOptions;
use crate::model::Extent;
use crate::text;

const SECTOR_SHIFT: u32 = 9;
/// The smallest volume that the specification allows.
pub const MIN_SIZE: u64 = 1 << 20;
const MAX_LABEL: usize = 11;

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.dialect_among(&[])?;
    let label = label_entry(request.label.unwrap_or(""))?;
    let geometry = choose_geometry(request)?;
    let [bits, table, root] = system_runs(&geometry);
    let units = geometry.units();

    let mut image = Overlay::blank(request.size);
    let mut region = region::fresh(&geometry, request.serial.unwrap_or(request.now.unix() as u32));
    boot::PARTITION_OFFSET.set(&mut region, request.hidden_sectors.unwrap_or(0));
    region::update_checksum(&mut region);
    let used = Extent::between(FIRST_CLUSTER, root.end());
    boot::PERCENT.set(&mut region, 100 * u64::from(used.len) / u64::from(geometry.count));
    for copy in 0..2 {
        image.write(geometry.boot_region(copy).start, &region);
    }
    image.write(geometry.fat(0).start, &FAT_HEAD);
    for extent in [bits, table, root] {
        write_links(&mut image, &geometry, Link { extent, previous: None, next: None });
    }
    image.write(units.offset(bits.start), &bitmap::render(bitmap::bytes_of(used), used, &[]));
    image.write(units.offset(table.start), &upcase::standard());

    let mut entries = [label, Raw::default(), Raw::default()];
    let files = [
        (kind::BITMAP, bits, geometry.bitmap_size()),
        (kind::UPCASE, table, upcase::STANDARD_SIZE),
    ];
    for (entry, (kind, run, size)) in entries[1..].iter_mut().zip(files) {
        entry[0] = kind;
        system_file::FIRST.set(entry, run.start);
        system_file::LENGTH.set(entry, size);
    }
    system_file::CHECKSUM.set(&mut entries[2], upcase::STANDARD_CHECKSUM);
    image.write(units.offset(root.start), entries.as_flattened());
    Ok(image)
}

pub fn label_entry(name: &str) -> Result<Raw> {
    let refuse = |fault: &str| {
        Error::refused(format!("the label {fault}")).hint(Hint::Change(Setting::Label))
    };
    let units: Vec<u16> = name.encode_utf16().collect();
    if units.len() > MAX_LABEL {
        return Err(refuse(&format!("is longer than {MAX_LABEL} characters")));
    }
    if let Some(&unit) = units.iter().find(|&&unit| is_forbidden(unit)) {
        return Err(refuse(&format!("contains '{}'", text::escape(&[unit as u8]))));
    }
    let mut entry = Raw::default();
    entry[0] = kind::LABEL;
    label::LENGTH.set(&mut entry, units.len() as u64);
    let bytes: Vec<u8> = units.into_iter().flat_map(u16::to_le_bytes).collect();
    label::TEXT.set_bytes(&mut entry, &bytes);
    Ok(entry)
}

/// The clusters of the bitmap, the up-case table and the root.
fn system_runs(geometry: &Geometry) -> [Extent; 3] {
    let units = geometry.units();
    let bits = Extent::new(FIRST_CLUSTER, units.holding(geometry.bitmap_size()));
    let table = Extent::new(bits.end(), units.holding(upcase::STANDARD_SIZE));
    [bits, table, Extent::unit(table.end())]
}

fn choose_geometry(request: &CreateOptions) -> Result<Geometry> {
    let size = request.size;
    if size < MIN_SIZE {
        return Err(
            Error::refused("exFAT needs at least 1 MiB").hint(Hint::Increase(Setting::Size))
        );
    }
    // The sizes that Windows and mkfs.exfat choose.
    let usual = match size >> 20 {
        ..=256 => 4 << 10,
        257..=32_768 => 32 << 10,
        _ => 128 << 10,
    };
    let cluster = request.unit_size.unwrap_or(usual);
    if !cluster.is_power_of_two() || !(SECTOR_SHIFT..=MAX_CLUSTER_SHIFT).contains(&cluster.ilog2())
    {
        return Err(Error::refused("an exFAT cluster is a power of two from 512 bytes to 32 MiB")
            .hint(Hint::Change(Setting::ClusterSize)));
    }
    let (shown, each) = (text::size(size), text::size(cluster.into()));
    if size / u64::from(cluster) > MAX_CLUSTERS.into() {
        return Err(Error::refused(format!(
            "exFAT has at most {MAX_CLUSTERS} clusters, so {shown} needs clusters larger than {each}"
        ))
        .hint(Hint::Increase(Setting::ClusterSize))
        .or_hint(Hint::Decrease(Setting::Size)));
    }
    let geometry = lay_out(size, cluster.into());
    if !geometry.is_valid() {
        return Err(Error::refused(format!(
            "{shown} is too small for an exFAT volume with clusters of {each}"
        ))
        .hint(Hint::Decrease(Setting::ClusterSize))
        .or_hint(Hint::Increase(Setting::Size)));
    }
    Ok(geometry)
}

fn lay_out(size: u64, cluster: u64) -> Geometry {
    // Flash is fastest when the FAT and the heap start an erase block, which a tiny volume cannot afford.
    let alignment = if size >= 64 << 20 { 1 << 20 } else { 1 << SECTOR_SHIFT };
    let fat = ((2 * REGION_SECTORS) << SECTOR_SHIFT).next_multiple_of(alignment);
    let fat_size = (4 * (size / cluster + 2)).next_multiple_of(1 << SECTOR_SHIFT);
    let heap = (fat + fat_size).next_multiple_of(alignment.max(cluster));
    let sectors = |bytes: u64| (bytes >> SECTOR_SHIFT) as u32;
    let mut geometry = Geometry {
        sector_shift: SECTOR_SHIFT,
        cluster_shift: cluster.ilog2() - SECTOR_SHIFT,
        length: size >> SECTOR_SHIFT,
        fat_offset: sectors(fat),
        fat_length: sectors(fat_size),
        fats: 1,
        active: 0,
        heap_offset: sectors(heap),
        count: (size.saturating_sub(heap) / cluster) as u32,
        root: 0,
    };
    geometry.root = system_runs(&geometry)[2].start;
    geometry
}
