//! The carved files as a volume of their own, so that they are browsed and copied like any others.

use foldhash::{HashMap, HashSet};

use super::carve::Carved;
use super::{Origin, Source, recordings};
use crate::device::{CHUNK, Device, Shared, Span};
use crate::format::{Analysis, detached};
use crate::model::{Condition, Extent, Kind, NodeId, Time, Times, Units, Volume};
use crate::recover::content::Gathered;
use crate::recover::destroyed::SECTOR;

/// One folder for each type. A file is named after its date and its first sector.
pub fn source(device: &Shared, mut carved: Vec<Carved>, others: &mut [Source]) -> Source {
    // A unit's number has 32 bits. Disks of more than 2 TiB align their clusters to 4 KiB or more.
    let size = device.len().div_ceil(u64::from(u32::MAX - 1)).next_power_of_two().max(SECTOR);
    let first = carved.first().and_then(|file| file.fragments.first()?.0).unwrap_or(0);
    let range = Extent::new(0, device.len().div_ceil(size) as u32);
    let units = Units { noun: "sector", size: size as u32, range, origin: first % size };
    let mut volume = Volume::new("carved", units);
    let (mut folders, mut dates) = (HashMap::default(), HashMap::default());

    carved.sort_by_key(|file| (file.extension, file.date, file.fragments.first().copied()));
    drop_copies(device.as_ref(), &mut carved, others);
    let names = recordings::names_of_recordings(&carved, others);
    for file in carved {
        let start = file.fragments.first().and_then(|&(offset, _)| offset).unwrap_or(0);
        let folder = folders
            .entry(file.extension)
            .or_insert_with(|| volume.add(NodeId::ROOT, file.extension.as_bytes(), Kind::Dir));
        let date = file.date.map(|date| date.strftime("%Y-%m-%d_%H%M%S_").to_string());
        let name = match names.get(file.extension) {
            Some(name) if file.is_unfinished => name.clone(),
            _ => format!("{}f{:07}.{}", date.unwrap_or_default(), start / SECTOR, file.extension)
                .into(),
        };
        let node = volume.add(*folder, &name, Kind::File);
        let mut extents = Vec::new();
        for &(offset, len) in &file.fragments {
            let unit = offset.and_then(|at| units.at(at).filter(|&unit| units.offset(unit) == at));
            if offset.is_some() && unit.is_none() {
                volume.mark_incomplete(node, len, "part of it is not aligned to this disk");
            }
            let len = units.holding(len);
            unit.map_or(Extent::hole(len), |unit| Extent::new(unit, len)).push_onto(&mut extents);
        }
        volume.set_extents(node, &extents);
        volume[node].size = file.len;
        match file.condition {
            Condition::Incomplete => volume.mark_incomplete(node, 0, file.reason),
            Condition::Guessed => volume.mark_guessed(node, 0, file.reason),
            _ => {
                volume.mark_nameless(node, format!("its name and folder are lost; {}", file.reason))
            }
        }
        dates.insert(node, Times { modified: file.date.map(Time::Civil), ..Times::default() });
    }
    Source::new(Origin::Carved, 0, detached::analysis(device, volume, dates))
}

fn checksum(file: &dyn Device) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    for chunk in Span::new(0, file.len()).chunks(CHUNK) {
        crc.update(&file.bytes(chunk));
    }
    crc.finalize()
}

/// Moving a file between cards, or defragmenting, leaves copies. Only files of one size are read.
fn drop_copies(device: &dyn Device, carved: &mut Vec<Carved>, sources: &[Source]) {
    let mut files_by_size: HashMap<u64, u32> = HashMap::default();
    for file in carved.iter() {
        *files_by_size.entry(file.len).or_default() += 1;
    }
    let mut seen = HashSet::default();
    for Analysis { volume, device, .. } in sources.iter().map(|source| &source.analysis) {
        for node in volume.ids().filter(|&node| super::tidy::is_rescued(volume, node)) {
            let size = volume.readable_len(node);
            if let Some(count) = files_by_size.get_mut(&size) {
                *count += 1;
                seen.insert((
                    size,
                    checksum(&Gathered::of_node(device.as_ref(), volume, node, size)),
                ));
            }
        }
    }
    carved.retain(|file| {
        let content = || Gathered::new(device, file.fragments.iter().copied(), file.len);
        files_by_size[&file.len] == 1 || seen.insert((file.len, checksum(&content())))
    });
}
