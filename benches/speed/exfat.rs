//! Large exFAT images, written without the library so that it is not measured on its own output.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::images::{content, put, store};
use crate::shape::{Item, Shape};

const FAT_SECTOR: u32 = 2048;

fn sum16(bytes: impl IntoIterator<Item = u8>) -> u16 {
    bytes.into_iter().fold(0, |sum, byte| sum.rotate_right(1).wrapping_add(byte.into()))
}

fn sum32(bytes: impl IntoIterator<Item = u8>) -> u32 {
    bytes.into_iter().fold(0, |sum, byte| sum.rotate_right(1).wrapping_add(byte.into()))
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// A file entry, a stream entry and two name entries.
fn entry_set(shape: &Shape, index: usize, item: &Item) -> [u8; 128] {
    let name = format!("{index:06x} benchmark entry.dat");
    let clusters: u32 = item.runs.iter().map(|run| run.1).sum();
    let (attributes, size) = match item.children {
        Some(_) => (0x10, u64::from(clusters) * u64::from(shape.cluster)),
        None => (0x20, item.size),
    };
    let mut set = [0; 128];
    put(&mut set, 0, &[0x85, 3, 0, 0, attributes]);
    put(&mut set, 8, &[0, 0x60, 0x21, 0x58].repeat(3));
    put(&mut set, 32, &[0xC0, if item.runs.len() == 1 { 3 } else { 1 }, 0, name.len() as u8]);
    put(&mut set, 36, &sum16(utf16(&name.to_uppercase())).to_le_bytes());
    put(&mut set, 40, &size.to_le_bytes());
    put(&mut set, 52, &item.runs[0].0.to_le_bytes());
    put(&mut set, 56, &size.to_le_bytes());
    for (at, part) in [64, 96].into_iter().zip(utf16(&name).chunks(30)) {
        put(&mut set, at, &[&[0xC1, 0], part].concat());
    }
    let sum = sum16(set[..2].iter().chain(&set[4..]).copied());
    put(&mut set, 2, &sum.to_le_bytes());
    set
}

fn system_entry(kind: u8, checksum: u32, first: u32, size: usize) -> [u8; 32] {
    let mut entry = [0; 32];
    entry[0] = kind;
    put(&mut entry, 4, &checksum.to_le_bytes());
    put(&mut entry, 20, &first.to_le_bytes());
    put(&mut entry, 24, &(size as u64).to_le_bytes());
    entry
}

/// `fields` run from the FAT's offset to the root's cluster.
fn boot_region(shape: &Shape, fields: [u32; 5]) -> Vec<u8> {
    let mut region = vec![0; 11 * 512];
    put(&mut region, 0, b"\xEB\x76\x90EXFAT   ");
    put(&mut region, 72, &(shape.size / 512).to_le_bytes());
    put(&mut region, 80, fields.map(u32::to_le_bytes).as_flattened());
    put(&mut region, 104, &[0, 1, 0, 0, 9, shape.cluster.ilog2() as u8 - 9, 1, 0x80, 0xFF]);
    for sector in 1..=9 {
        put(&mut region, 512 * sector - 2, b"\x55\xAA");
    }
    let sum = sum32([&region[..106], &region[108..112], &region[113..]].concat());
    [region, sum.to_le_bytes().repeat(128)].concat()
}

pub fn write(path: &Path, shape: &Shape) -> io::Result<()> {
    let (total, per_cluster) = (shape.size / 512, shape.cluster / 512);
    let fat_sectors = ((total / u64::from(per_cluster)) as u32 + 2).div_ceil(128);
    let heap = (FAT_SECTOR + fat_sectors).next_multiple_of(per_cluster);
    let count = ((total - u64::from(heap)) / u64::from(per_cluster)) as u32;
    let table_cluster = 2 + count.div_ceil(8).div_ceil(shape.cluster);
    let root = table_cluster + 1;
    let items = shape.items(root..count + 2, |children| 32 * (4 * children as u64 + 3));
    let end = root + items.iter().flat_map(|item| &item.runs).map(|run| run.1).sum::<u32>();
    let origin = 512 * u64::from(heap) - 2 * u64::from(shape.cluster);
    let offset = |cluster: u32| origin + u64::from(cluster) * u64::from(shape.cluster);

    let file = File::create(path)?;
    file.set_len(shape.size)?;
    file.write_all_at(
        &boot_region(shape, [FAT_SECTOR, fat_sectors, heap, count, root]).repeat(2),
        0,
    )?;
    let mut bitmap = vec![0xFF; (end as usize - 2) / 8];
    bitmap.push((1 << ((end - 2) % 8)) - 1);
    file.write_all_at(&bitmap, offset(2))?;
    // It folds ASCII, and skips all the rest.
    let upper = (0..128u8).map(|byte| u16::from(byte.to_ascii_uppercase())).chain([0xFFFF, 0xFF80]);
    let upcase: Vec<u8> = upper.flat_map(u16::to_le_bytes).collect();
    file.write_all_at(&upcase, offset(table_cluster))?;

    let mut fat = vec![0; end as usize];
    fat[..2].copy_from_slice(&[0xFFFF_FFF8, u32::MAX]);
    for cluster in 2..root {
        fat[cluster as usize] = if cluster + 1 < table_cluster { cluster + 1 } else { u32::MAX };
    }
    for (index, item) in items.iter().enumerate() {
        let mut bytes = content(shape, item);
        if index == 0 {
            bytes.extend(system_entry(0x81, 0, 2, count.div_ceil(8) as usize));
            bytes.extend(system_entry(0x82, sum32(upcase.clone()), table_cluster, upcase.len()));
        }
        if index == 0 || item.runs.len() > 1 {
            for (_, cluster, next) in item.links() {
                fat[cluster as usize] = next.unwrap_or(u32::MAX);
            }
        }
        for &child in item.children.iter().flatten() {
            bytes.extend(entry_set(shape, child, &items[child]));
        }
        store(&file, shape, origin, item, &bytes)?;
    }
    let fat: Vec<u8> = fat.into_iter().flat_map(u32::to_le_bytes).collect();
    file.write_all_at(&fat, 512 * u64::from(FAT_SECTOR))
}
