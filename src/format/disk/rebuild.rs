//! A table for the volumes that were found. What is left of the old table is used first, since
//! only that has the partitions' numbers, GUIDs and names.

use super::encode::{NewPartition, NewTable, guid, mbr_entry};
use super::found::Found;
use super::gpt_copy::{GptCopy, REVISION, USUAL_ARRAY, header};
use super::kind::{PartitionType, Scheme};
use super::mbr::{self, BootRecord};
use super::survey::{MIB, Survey};
use super::table::{Patch, SECTOR_SIZES, disk_len, patched};
use crate::device::{Shared, Span, Window, all_zero};
use crate::error::Result;
use crate::text;

/// What the fix is called, and its bytes.
pub fn table(
    image: &Shared,
    survey: &Survey,
    layout: &[Found],
    scheme: Scheme,
) -> Result<(String, Vec<Patch>)> {
    if let Some(copy) = surviving_gpt(image, survey, layout) {
        let summary =
            "write the GPT again from its entries, which have survived and fit the volumes";
        return Ok((summary.into(), copy.whole_table()));
    }
    let new = |scheme| {
        let (sector_size, disk_len) = (sector_size(layout), disk_len(image.as_ref()));
        // A GPT needs the end of the disk.
        let end = if scheme == Scheme::Gpt { disk_len.saturating_sub(MIB) } else { disk_len };
        let partitions = partitions(image, layout, scheme, sector_size, end);
        NewTable { scheme, sector_size, disk_len, seed: seed(image, layout), partitions }
    };
    let count = text::count(layout.len(), "partition");
    let gpt = || Ok((format!("write a new GPT with {count}"), new(Scheme::Gpt).encode()?));
    if scheme == Scheme::Gpt {
        return gpt();
    }
    let table = new(Scheme::Mbr);
    let Some(mut patches) = around_surviving_chain(image, survey, &table).or(table.encode().ok())
    else {
        return gpt();
    };
    // A system may find its root by the disk's identifier.
    let old_id = image.bytes(mbr::DISK_ID);
    if !all_zero(&old_id) && old_id != [0xFF; 4] {
        patches.retain(|&(at, _)| at != mbr::DISK_ID.start);
    }
    Ok((format!("write a new MBR with {count}"), patches))
}

/// The same disk gets the same GUIDs, so that a dry run shows what a repair writes.
fn seed(image: &Shared, layout: &[Found]) -> u64 {
    let mut hasher = crc32fast::Hasher::new();
    for found in layout {
        hasher.update(&image.bytes(Span::new(found.span.start, 2048)));
    }
    u64::from(hasher.finalize()) ^ image.len() << 23
}

/// A volume's sectors are no smaller than its disk's, and hardly ever larger.
fn sector_size(layout: &[Found]) -> u64 {
    let stated = layout.iter().filter_map(|found| found.sector_size).min();
    let is_on_grid = layout.iter().all(|found| found.span.start.is_multiple_of(4096));
    if stated == Some(4096) && is_on_grid { 4096 } else { 512 }
}

/// A volume that states no length reaches to the next one, or to `end`.
pub fn partitions(
    image: &Shared,
    layout: &[Found],
    scheme: Scheme,
    sector: u64,
    end: u64,
) -> Vec<NewPartition> {
    let limits = layout.iter().skip(1).map(|next| next.span.start).chain([end / sector * sector]);
    let partition = |(found, limit): (&Found, u64)| {
        let span = match found.has_length {
            true => found.span.aligned(sector),
            false => Span::between(found.span.start, limit),
        };
        let kind = PartitionType::of_content(scheme, &Window::onto(image, span));
        NewPartition { span, kind, bootable: false, name: String::new() }
    };
    layout.iter().zip(limits).map(partition).collect()
}

fn holds(partition: Span, volume: Span) -> bool {
    partition.start == volume.start && partition.len >= volume.len
}

/// Entries that list all the volumes, at either end of the disk or before a stray backup header.
fn surviving_gpt(image: &Shared, survey: &Survey, layout: &[Found]) -> Option<GptCopy> {
    let len = disk_len(image.as_ref());
    SECTOR_SIZES.into_iter().find_map(|sector| {
        let last = (len / sector).checked_sub(1)? * sector;
        let backups = survey.gpt_headers.iter().copied().chain([last]);
        let backups = backups.filter_map(|at| Some((at, at.checked_sub(USUAL_ARRAY)?)));
        [(sector, 2 * sector)].into_iter().chain(backups).find_map(|(header_at, array_at)| {
            let old = image.bytes(Span::new(header_at, sector));
            let disk = match header::DISK.slice(&old).try_into() {
                Ok(disk) if header::REVISION.get(&old) == REVISION => disk,
                _ => guid(seed(image, layout), 0),
            };
            let entries = image.bytes(Span::new(array_at, USUAL_ARRAY));
            let copy = GptCopy::new(entries, disk, sector, len).ok()?;
            let mut spans: Vec<Span> = copy.spans().collect();
            spans.sort_unstable();
            let is_listed = |found: &Found| spans.iter().any(|&span| holds(span, found.span));
            let is_apart = spans.windows(2).all(|two| two[0].end() <= two[1].start);
            (is_apart && layout.iter().all(is_listed)).then_some(copy)
        })
    })
}

/// An MBR whose extended partition leads to the records that the logical partitions still have.
fn around_surviving_chain(image: &Shared, survey: &Survey, new: &NewTable) -> Option<Vec<Patch>> {
    let sector = new.sector_size;
    survey.records.iter().find_map(|&first| {
        let extended = |end| mbr::encode_entry(mbr::EXTENDED, Span::between(first, end), 0, sector);
        let trial = patched(image, &[mbr::encode_record(0, &[extended(new.disk_len).ok()?])]);
        let chain = BootRecord::read(trial.as_ref(), 0).table(trial.as_ref(), sector)?;
        let end = chain.leaves().map(|leaf| leaf.span.end()).max()?;
        let (logical, primary): (Vec<_>, Vec<_>) = (new.partitions.iter())
            .partition(|it| it.span.intersection(Span::between(first, end)).is_some());
        let is_listed = |it: &&NewPartition| chain.leaves().any(|leaf| holds(leaf.span, it.span));
        let fits = chain.findings.is_empty() && end <= new.disk_len && primary.len() < mbr::SLOTS;
        if !fits || logical.is_empty() || !logical.iter().all(is_listed) {
            return None;
        }
        let entries: Result<Vec<_>> = primary.iter().map(|it| mbr_entry(it, 0, sector)).collect();
        let mut entries = entries.ok()?;
        entries.insert(primary.partition_point(|it| it.span.start < first), extended(end).ok()?);
        Some(vec![new.disk_id(), mbr::encode_record(0, &entries)])
    })
}
