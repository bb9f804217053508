//! A disk from end to end: the parts of its table, its partitions, and the gaps between them.

use super::found::Found;
use super::layouts;
use super::lost::Disk;
use super::mbr::{self, BootRecord};
use super::table::{Partition, PartitionTable};
use crate::device::{Shared, Span};
use crate::model::{Structure, layout, spans_without};

layout! {
    record, 512, little_endian {
        CODE 0 440 Raw, "boot code", "What a BIOS runs.";
        DISK_ID 440 4 Hex, "disk identifier", "Tells this disk from others; Linux's PARTUUID starts with it.";
        ENTRIES 446 64 Raw, "entries", "Four entries of 16 bytes.";
        SIGNATURE 510 2 Hex, "signature", "Always 0xaa55.";
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AreaKind {
    Table,
    Partition,
    Gap,
}

pub struct Area {
    pub kind: AreaKind,
    pub span: Span,
    pub name: String,
    /// What a partition holds.
    pub content: Option<String>,
    /// The table's own fields for it.
    pub structures: Vec<Structure>,
}

pub struct DiskMap {
    pub scheme: Option<&'static str>,
    /// In order. Partitions overlap where the table says that they do.
    pub areas: Vec<Area>,
}

impl DiskMap {
    pub fn of(image: &Shared) -> Self {
        let disk = Disk::read(image);
        let mut areas = Vec::new();
        if let Some(table) = &disk.table {
            areas = table_areas(image, table);
            areas.extend(table.leaves().map(|leaf| partition(image, table, leaf)));
        }
        let whole = Span::new(0, image.len());
        let taken = Span::merged(areas.iter().map(|area| area.span).collect());
        let name = if disk.table.is_some() { "unallocated" } else { "no partition table" };
        for span in spans_without(&[whole], &taken) {
            let (content, structures) = Default::default();
            areas.push(Area { kind: AreaKind::Gap, span, name: name.into(), content, structures });
        }
        areas.sort_by_key(|area| area.span);
        Self { scheme: disk.table.map(|table| table.scheme), areas }
    }
}

fn structures(
    image: &Shared,
    table: &PartitionTable,
    wanted: impl Fn(u64) -> bool,
) -> Vec<Structure> {
    let found = table.structures.iter().filter(|(.., at)| wanted(*at));
    found.map(|(name, layout, at)| Structure::decode(name, layout, image.as_ref(), *at)).collect()
}

fn partition(image: &Shared, table: &PartitionTable, leaf: &Partition) -> Area {
    Area {
        kind: AreaKind::Partition,
        span: leaf.span,
        name: format!("partition {}: {}", leaf.number, leaf.kind),
        content: Some(layouts::name(image, &Found::listed(image, leaf.span))),
        structures: structures(image, table, |at| at == leaf.entry.start),
    }
}

fn table_areas(image: &Shared, table: &PartitionTable) -> Vec<Area> {
    let area = |name: &str, span, structures| Area {
        kind: AreaKind::Table,
        span,
        name: name.into(),
        content: None,
        structures,
    };
    let boot_record = |name: &str, at| {
        let mut parts = vec![Structure::decode(name, &record::LAYOUT, image.as_ref(), at)];
        for ((at, ..), number) in BootRecord::read(image.as_ref(), at).entries(1).zip(1..) {
            let name = format!("entry {number}");
            parts.push(Structure::decode(name, &mbr::entry::LAYOUT, image.as_ref(), at));
        }
        area(name, Span::new(at, table.sector_size), parts)
    };
    if let Some(gpt) = &table.gpt {
        let mut areas = vec![boot_record("protective MBR", 0)];
        for (copy, name) in [(&gpt.primary, "GPT"), (&gpt.backup, "backup GPT")] {
            let Some(copy) = copy else { continue };
            let header = structures(image, table, |at| at == copy.at());
            areas.push(area(&format!("{name} header"), Span::new(copy.at(), copy.sector), header));
            let entries = structures(image, table, |at| copy.array().contains(at));
            areas.push(area(&format!("{name} entries"), copy.array(), entries));
        }
        return areas;
    }
    if table.read_only.is_some() {
        return Vec::new();
    }
    let extended = table.partitions.iter().filter(|it| it.is_extended()).map(|it| it.span.start);
    let records = extended.chain(table.links.iter().map(|&(_, record)| record));
    let records = records.map(|at| boot_record("extended boot record", at));
    [boot_record("MBR", 0)].into_iter().chain(records).collect()
}
