//! Large images, written without the library so that it is not measured on its own output.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::shape::{Item, Shape};

pub fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..][..value.len()].copy_from_slice(value);
}

/// Writes `bytes` into an item's runs. `origin` is where cluster 0 would be.
pub fn store(
    file: &File,
    shape: &Shape,
    origin: u64,
    item: &Item,
    mut bytes: &[u8],
) -> io::Result<()> {
    for &(first, len) in &item.runs {
        let (part, rest) = bytes.split_at(bytes.len().min(len as usize * shape.cluster as usize));
        file.write_all_at(part, origin + u64::from(first) * u64::from(shape.cluster))?;
        bytes = rest;
    }
    Ok(())
}

pub fn content(shape: &Shape, item: &Item) -> Vec<u8> {
    let mut bytes = vec![0; if shape.fill { item.size as usize } else { 0 }];
    fastrand::Rng::with_seed(item.size).fill(&mut bytes);
    bytes
}

fn fat_entry(name: &[u8], is_dir: bool, first: u32, size: u64) -> [u8; 32] {
    let mut slot = [0; 32];
    put(&mut slot, 0, name);
    slot[11] = if is_dir { 0x10 } else { 0x20 };
    put(&mut slot, 20, &((first >> 16) as u16).to_le_bytes());
    put(&mut slot, 22, &[0, 0x60, 0x21, 0x58]);
    put(&mut slot, 26, &(first as u16).to_le_bytes());
    put(&mut slot, 28, &(size as u32).to_le_bytes());
    slot
}

/// Two long-name slots and an entry.
fn fat_slots(index: usize, item: &Item) -> Vec<u8> {
    const PLACES: [usize; 13] = [1, 3, 5, 7, 9, 14, 16, 18, 20, 22, 24, 28, 30];
    let short = format!("{index:06X}~1DAT");
    let sum = short.bytes().fold(0u8, |sum, byte| sum.rotate_right(1).wrapping_add(byte));
    let long = format!("{index:06x} benchmark entry.dat");
    let mut bytes = Vec::new();
    for (part, ordinal) in long.as_bytes().chunks(13).rev().zip([0x42, 1]) {
        let mut slot = [0; 32];
        (slot[0], slot[11], slot[13]) = (ordinal, 0x0F, sum);
        for (&at, &letter) in PLACES.iter().zip(part) {
            slot[at] = letter;
        }
        bytes.extend(slot);
    }
    bytes.extend(fat_entry(short.as_bytes(), item.children.is_some(), item.runs[0].0, item.size));
    bytes
}

pub fn fat32(path: &Path, shape: &Shape) -> io::Result<()> {
    let total = u32::try_from(shape.size / 512).unwrap_or(u32::MAX);
    let per_cluster = shape.cluster / 512;
    let fat_sectors = (total / per_cluster + 2).div_ceil(128);
    let count = (total - 32 - 2 * fat_sectors) / per_cluster;
    let items = shape.items(2..count + 2, |children| 32 * (3 * children as u64 + 3));
    let used: u32 = items.iter().flat_map(|item| &item.runs).map(|run| run.1).sum();
    let file = File::create(path)?;
    file.set_len(u64::from(total) * 512)?;

    let mut boot = [0; 1024];
    put(&mut boot, 0, b"\xEB\x58\x90BENCH   \0\x02");
    put(&mut boot, 13, &[per_cluster as u8, 32, 0, 2, 0, 0, 0, 0, 0xF8, 0, 0, 1, 0, 1, 0]);
    put(
        &mut boot,
        32,
        [total, fat_sectors, 0, 2, 6 << 16 | 1].map(u32::to_le_bytes).as_flattened(),
    );
    put(&mut boot, 64, b"\x80\0\x29\x01\0\0\0NO NAME    FAT32   ");
    put(&mut boot, 510, b"\x55\xAARRaA");
    put(&mut boot, 996, [0x6141_7272, count - used, 2].map(u32::to_le_bytes).as_flattened());
    put(&mut boot, 1022, b"\x55\xAA");
    file.write_all_at(&boot, 0)?;
    file.write_all_at(&boot, 6 * 512)?;

    let mut table = vec![0x0FFF_FFF8u32.to_le_bytes(); used as usize + 2];
    let fat_at = |copy: u32| 512 * u64::from(32 + copy * fat_sectors);
    let origin = fat_at(2) - 2 * u64::from(shape.cluster);
    for (index, item) in items.iter().enumerate() {
        for (_, cluster, next) in item.links() {
            table[cluster as usize] = next.unwrap_or(0x0FFF_FFFF).to_le_bytes();
        }
        let mut bytes = content(shape, item);
        if item.children.is_some() && index > 0 {
            let parent = if item.parent == 0 { 0 } else { items[item.parent].runs[0].0 };
            bytes.extend(fat_entry(b".          ", true, item.runs[0].0, 0));
            bytes.extend(fat_entry(b"..         ", true, parent, 0));
        }
        bytes.extend(
            item.children.iter().flatten().flat_map(|&child| fat_slots(child, &items[child])),
        );
        store(&file, shape, origin, item, &bytes)?;
    }
    file.write_all_at(table.as_flattened(), fat_at(0))?;
    file.write_all_at(table.as_flattened(), fat_at(1))
}

/// The bytes of a DUFS volume's header and two tables.
pub fn dufs_tables(shape: &Shape) -> u64 {
    60 + 105 * (shape.size / u64::from(shape.cluster))
}

pub fn dufs(path: &Path, shape: &Shape) -> io::Result<()> {
    const NONE: u32 = u32::MAX;
    const STAMP: [u8; 4] = [0x10, 0x84, 0x60, 0];
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
    let name = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let count = (shape.size / u64::from(shape.cluster)) as u32;
    let items = shape.items(0..count, |children| 4 * children as u64 + 4);
    let used: u32 = items.iter().flat_map(|item| &item.runs).map(|run| run.1).sum();
    let (file, origin) = (File::create(path)?, dufs_tables(shape));
    file.set_len(origin + shape.size)?;

    let mut head = [vec![0; 60], words(&[0, 0, NONE]).repeat(count as usize)].concat();
    let records = head.len();
    head.resize(origin as usize, 0);
    put(&mut head, 0, &[b"DUFS", &name("bench")[..]].concat());
    put(&mut head, 20, &shape.cluster.to_be_bytes());
    put(&mut head, 24, &(origin + shape.size).to_be_bytes());
    put(&mut head, 32, &[&count.to_be_bytes()[..], &STAMP].concat());
    put(&mut head, 44, &[&words(&[used, count - used, items.len() as u32])[..], b"JETB"].concat());
    put(&mut head, records + 84, &words(&[NONE, NONE]));
    for (index, item) in items.iter().enumerate() {
        for (previous, cluster, next) in item.links() {
            let entry = words(&[next.unwrap_or(NONE), previous.unwrap_or(NONE), index as u32]);
            put(&mut head, 60 + 12 * cluster as usize, &entry);
        }
        let record = &mut head[records + 93 * index..];
        put(
            record,
            0,
            &name(&if index == 0 { "bench".into() } else { format!("entry-{index:06}.dat") }),
        );
        put(record, 64, &[STAMP, item.runs[0].0.to_be_bytes(), STAMP].concat());
        put(record, 76, &item.size.to_be_bytes());
        record[92] = u8::from(item.children.is_none());
        let mut bytes = content(shape, item);
        if let Some(children) = &item.children {
            bytes.extend(words(&[children.len() as u32]));
            for (slot, &child) in (1..).zip(children) {
                put(&mut head, records + 93 * child + 84, &words(&[index as u32, slot]));
                bytes.extend(words(&[child as u32]));
            }
        }
        store(&file, shape, origin, item, &bytes)?;
    }
    file.write_all_at(&head, 0)
}
