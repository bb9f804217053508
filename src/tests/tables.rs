//! Partition tables from our own encoder: read back, resized, and damaged at every ninth byte.

use std::sync::Arc;

use crate::device::source::Medium;
use crate::device::{Overlay, Shared, Span};
use crate::format::disk::{self, DiskMap, NewPartition, NewTable, PartitionType, Patch, Scheme};
use crate::write::plan::table::TableRepair;

const MIB: u64 = 1 << 20;

fn with(image: &Shared, patches: &[Patch]) -> Shared {
    let mut overlay = Overlay::new(image.clone());
    for (at, bytes) in patches {
        overlay.write(*at, bytes);
    }
    Arc::new(overlay)
}

/// `count` partitions of 512 KiB, each with the header of a cramfs volume, and where the table lies.
fn disk_of(scheme: Scheme, count: usize) -> (Shared, Vec<Span>, Vec<Patch>) {
    let (spans, disk_len) = disk::lay_out(scheme, &vec![MIB / 2; count]).unwrap();
    let kind = PartitionType::of_format(scheme, "linux");
    let new = |&span| NewPartition { span, kind, bootable: false, name: String::new() };
    let partitions = spans.iter().map(new).collect();
    let table = NewTable { scheme, sector_size: 512, disk_len, seed: 7, partitions };
    let header = [0x28CD_3D45, MIB as u32 / 2].map(u32::to_le_bytes).concat();
    let headers: Vec<Patch> = spans.iter().map(|span| (span.start, header.clone())).collect();
    let (blank, patches): (Shared, _) =
        (Arc::new(Overlay::blank(disk_len)), table.encode().unwrap());
    (with(&with(&blank, &headers), &patches), spans, patches)
}

fn repair(image: &Shared) -> TableRepair {
    TableRepair::plan(image, Medium::File, &Default::default(), &mut |_| Ok(true)).unwrap()
}

fn partitions(image: &Shared) -> Vec<Span> {
    let areas = DiskMap::of(image).areas.into_iter();
    areas.filter(|area| area.content.is_some()).map(|area| area.span).collect()
}

#[test]
fn every_partition_can_grow_up_to_its_room_on_a_larger_disk() {
    for (scheme, numbers) in [(Scheme::Mbr, [1, 2, 3, 5, 6, 7]), (Scheme::Gpt, [1, 2, 3, 4, 5, 6])]
    {
        let (image, mut spans, _) = disk_of(scheme, numbers.len());
        let mut image = with(&image, &[(30 * MIB - 1, vec![0])]);
        for (index, number) in numbers.into_iter().enumerate() {
            let room = disk::room(&image, number).unwrap();
            assert_eq!(room.is_last, index == 5);
            assert!(
                room.max_len == MIB || room.is_last && room.span.start + room.max_len > 29 * MIB
            );
            assert!(disk::set_length(&image, number, room.max_len + 1).is_err());
            image = with(&image, &disk::set_length(&image, number, room.max_len).unwrap());
            spans[index].len = room.max_len;
            assert_eq!(partitions(&image), spans);
            assert!(repair(&image).outcomes.is_empty());
        }
    }
}

#[test]
fn no_damaged_byte_of_a_table_makes_a_repair_touch_a_volume_or_run_twice() {
    for (scheme, count) in [(Scheme::Mbr, 5), (Scheme::Gpt, 2)] {
        let (sound, spans, patches) = disk_of(scheme, count);
        let offsets = patches.iter().flat_map(|(at, bytes)| *at..at + (bytes.len() as u64).min(92));
        for (at, value) in offsets.filter(|at| at % 9 == 0).zip([0xFF, 0, 0x81].into_iter().cycle())
        {
            let after: Shared = repair(&with(&sound, &[(at, vec![value])])).after;
            assert!(repair(&after).is_empty(), "byte {at}");
            for &span in &spans {
                assert_eq!(after.data_in(span), sound.data_in(span), "byte {at}");
            }
            // A GPT has a second copy of everything.
            assert!(scheme == Scheme::Mbr || partitions(&after) == spans, "byte {at}");
        }
    }
}
