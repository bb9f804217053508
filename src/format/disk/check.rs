//! What is wrong with a partition table, and the fixes.
//!
//! A fix is right for the image as it is. Once one is made, the others are worked out again.

use std::cmp::Ordering;

use super::detected::Detected;
use super::found::{Found, from_start};
use super::gpt::Gpt;
use super::gpt_copy::{GptCopy, header};
use super::kind::{Promise, Scheme};
use super::layouts::Witness;
use super::lost::Disk;
use super::survey::{MIB, Survey, is_aligned};
use super::table::{Partition, PartitionTable, fix};
use super::{Location, Selection, encode, layouts, listed, rebuild};
use crate::device::source::Medium;
use crate::device::{Shared, Span};
use crate::format::Options;
use crate::format::overhang::volume_end;
use crate::model::{Code, Finding, Fix};
use crate::text;

/// With a partition chosen, the only fix is to that partition's own length.
pub fn check(image: &Shared, medium: Medium, selection: &Selection) -> Vec<Finding> {
    if selection.offset.is_some() || image.len() == 0 {
        return Vec::new();
    }
    let disk = Disk::read(image);
    let is_whole_disk = selection.partition.is_none();
    if selection.may_search(&disk)
        && let Some(lost) = disk.lost()
    {
        let fix = lost.finding.fix.filter(|_| is_whole_disk);
        return vec![Finding { fix, ..lost.finding }];
    }
    let Some(mut table) = disk.table else { return Vec::new() };
    let faults = table.findings.len();
    table.check_placement(image.len());
    // Entries that overlap may be garbage, which a signature would make the system believe.
    let is_doubtful = !table.is_well_formed && table.findings.len() > faults;
    table.check_content(image, selection);
    let mut findings = std::mem::take(&mut table.findings);
    let may_change = table.may_change(image) && !is_doubtful;
    if may_change && is_whole_disk {
        if let Some(gpt) = table.gpt.as_ref().filter(|gpt| gpt.fault().is_some()) {
            restore_gpt(image, gpt, &mut findings[0]);
        }
        if let Some((index, record)) = table.broken_chain {
            restore_chain(image, &table, record, &mut findings[index]);
        }
    } else {
        for finding in &mut findings {
            finding.fix = None;
        }
    }
    let is_sound = faults == 0 || table.gpt.as_ref().is_some_and(Gpt::lacks_only_backup);
    if may_change && is_sound {
        let wanted = table.leaves().filter(|leaf| selection.reads(leaf));
        findings.extend(wanted.filter_map(|leaf| too_short(image, medium, &table, leaf)));
    }
    findings
}

/// Whether a fix leaves alone every partition of the table that results.
pub fn spares_partitions(after: &Shared, written: &[Span]) -> bool {
    let is_spared =
        |leaf: &Partition| written.iter().all(|it| it.intersection(leaf.span).is_none());
    Disk::read(after).table.is_some_and(|table| table.leaves().all(is_spared))
}

impl PartitionTable {
    /// Reports each partition that holds nothing, although its type promises a volume.
    pub(super) fn check_content(&mut self, image: &Shared, selection: &Selection) {
        const HEAD: u64 = 64 << 10;
        let is_empty = |leaf: &&Partition| {
            let head = Span::new(leaf.span.start, leaf.span.len.min(HEAD));
            let is_promised = match leaf.promise() {
                Promise::Fat => true,
                Promise::WindowsVolume => image.is_zero(head),
                Promise::NoFilesystem | Promise::Anything => false,
            };
            is_promised
                && head.end() <= image.len()
                && matches!(Detected::at(image, leaf.span), Detected::Unknown)
        };
        // A format that is forced on a partition may find what detection does not.
        let is_judged =
            |leaf: &&Partition| selection.reads(leaf) && selection.options.format.is_none();
        let report = |leaf: &Partition| {
            let message = format!(
                "partition {} has the type {}, but holds no volume: it was wiped, or never formatted",
                leaf.number, leaf.kind
            );
            Finding::new(Code::PartitionEmpty, message).at(Span::new(leaf.span.start, 512))
        };
        let empty: Vec<_> = self.leaves().filter(is_judged).filter(is_empty).map(report).collect();
        // A hybrid ISO lists its padding as partitions.
        if !empty.is_empty() && self.may_change(image) {
            self.findings.extend(empty);
        }
    }
}

fn restore_gpt(image: &Shared, gpt: &Gpt, finding: &mut Finding) {
    let (copy, summary) = match (gpt.sound_primary(), gpt.sound_backup()) {
        (Some(primary), Some(backup)) if lists_another_volume(image, backup, primary) => {
            let sectors = |copy: &GptCopy| {
                let each =
                    |it: Span| format!("{},{}", it.start / copy.sector, it.len / copy.sector);
                listed(copy.spans().map(each), "; ")
            };
            finding.message += &format!(
                ". Both lead to volumes, so neither is written. The first lists sectors {}. The \
                 backup lists {}. Choose one with gdisk",
                sectors(primary),
                sectors(backup)
            );
            return;
        }
        (Some(primary), _) => (primary.as_backup(), "write the backup again from the first GPT"),
        (None, Some(backup)) => {
            (backup.mirrored(first_array(image, gpt, backup)), "restore the GPT from its backup")
        }
        (None, None) => return,
    };
    let parts = [Span::new(copy.at(), copy.sector), copy.array()];
    // An image that was cut short has no place for the backup, and the rest may still turn up.
    let fits = |part: &Span| {
        part.start >= copy.sector
            && part.end() <= image.len()
            && part.intersection(copy.usable()).is_none()
    };
    if parts.iter().all(fits) {
        finding.fix = Some(fix(summary, copy.patches()));
    } else if copy.at() >= image.len() {
        finding.message += &format!(
            "; its place is past the end, since the table is for a disk of {}",
            text::size(copy.at().saturating_add(copy.sector))
        );
    }
}

fn lists_another_volume(image: &Shared, backup: &GptCopy, primary: &GptCopy) -> bool {
    let is_same_disk = header::DISK.slice(&backup.header) == header::DISK.slice(&primary.header);
    let mut others = backup.spans().filter(|it| primary.spans().all(|own| own.start != it.start));
    is_same_disk && others.any(|span| Found::at(image, span.start, span.start).is_some())
}

/// The sector where the first copy had its entries. Some boards boot from sector 2 or 16, and have
/// them further in.
fn first_array(image: &Shared, gpt: &Gpt, backup: &GptCopy) -> u64 {
    let before_usable =
        (backup.usable().start / backup.sector).saturating_sub(backup.array_sectors());
    let has_them =
        |at: &u64| image.bytes(Span::new(at * backup.sector, backup.array().len)) == backup.entries;
    let stated = gpt.primary.as_ref().filter(|copy| copy.has_sound_header());
    let stated = stated.map(|copy| header::ENTRIES.get(&copy.header));
    stated.or([2, before_usable].into_iter().find(has_them)).unwrap_or(2)
}

/// Looks for the logical partitions behind a destroyed extended boot record.
fn restore_chain(image: &Shared, table: &PartitionTable, record: u64, finding: &mut Finding) {
    let is_around = |it: &&Partition| it.is_extended() && it.span.contains(record);
    let Some(outer) = table.partitions.iter().find(is_around).map(|it| it.span) else { return };
    let listed = table.leaves().map(|leaf| leaf.span).filter(|span| span.end() > record);
    let end = listed.map(|span| span.start).fold(outer.end(), u64::min);
    let (sector, rest) = (table.sector_size, Span::between(record + table.sector_size, end));
    let [layout] = &layouts::possible(image, &Survey::of(image, rest))[..] else { return };
    let partitions = rebuild::partitions(image, layout, Scheme::Mbr, sector, end);
    if partitions.iter().all(|it| it.span.end() <= end && it.span.start.is_multiple_of(sector))
        && let Ok(patches) = encode::chain(&partitions, record, outer.start, sector)
    {
        finding.code = Code::PartitionTableLost;
        finding.message +=
            &format!(", but a search found {} behind it", text::count(layout.len(), "volume"));
        finding.fix = Some(fix("list them as logical partitions again", patches));
    }
}

/// A volume of ours that cannot be given room reports that itself, with what it means for its files.
fn too_short(
    image: &Shared,
    medium: Medium,
    table: &PartitionTable,
    leaf: &Partition,
) -> Option<Finding> {
    let span = leaf.span;
    let has_room = table.room(image, leaf).is_ok_and(|room| room.max_len > span.len);
    let stated = super::found::length_in_boot_sector(from_start(image, span.start).as_ref());
    let content = Detected::at(image, span);
    let needed = match content {
        Detected::Foreign(_) => {
            let len = Found::at(image, span.start, span.start)?.span.len;
            // NTFS does without its last sector, and a read-only format without its padding.
            (len > span.len.saturating_add(4096) && span.end() <= image.len()).then_some(len)?
        }
        Detected::Ours(..) if has_room && stated.is_none_or(|len| len > span.len) => {
            let options = Options { may_count: true, ..Options::default() };
            let whole = Location::of(leaf, table, image, medium).open(image, &options).ok()?;
            // It may be the volume's header that is wrong.
            if whole.errors().any(|error| error.code == Code::GeometryWrong) {
                return None;
            }
            // A stream that breaks off at the next partition needs more room than is free.
            let has_neighbour = whole.options.overhang?.neighbour.is_some();
            if has_neighbour && whole.errors().any(|error| error.code == Code::StreamBroken) {
                return None;
            }
            volume_end(&whole.volume).max(stated.unwrap_or(0))
        }
        _ => return None,
    };
    let message = format!(
        "partition {} is {} shorter than the volume in it",
        leaf.number,
        text::size(needed.checked_sub(span.len)?)
    );
    match lengthen(image, table, leaf, needed) {
        Some(fix) => Some(Finding::new(Code::PartitionTooShort, message).at(leaf.entry).fix(fix)),
        None if content.is_ours() => None,
        None => {
            let message = message + ", and the room behind it is not free";
            Some(Finding::new(Code::PartitionMisplaced, message).at(leaf.entry))
        }
    }
}

fn lengthen(image: &Shared, table: &PartitionTable, leaf: &Partition, len: u64) -> Option<Fix> {
    let patches = table.set_length(image, leaf, len).ok()?;
    // The room may have been given to a partition that has been deleted since.
    let mut places = (leaf.span.end()..=leaf.span.end() + MIB).step_by(512);
    let is_volume = |at| at < leaf.span.start + len && Found::at(image, at, at).is_some();
    if places.any(|at| is_aligned(at) && is_volume(at)) {
        return None;
    }
    let survey = Survey::of(image, Span::new(leaf.span.start, len));
    let own = Witness::new(
        image,
        Found::at(image, leaf.span.start, leaf.span.start)
            .unwrap_or_else(|| Found::listed(image, leaf.span)),
    );
    let is_newer = |it: &Found| {
        it.span.start >= leaf.span.end()
            && is_aligned(it.span.start)
            && !own.has_in_file(it.span)
            && Witness::new(image, *it).compare_dates(&own) == Some(Ordering::Greater)
    };
    if survey.volumes.iter().any(is_newer) {
        return None;
    }
    let summary = format!("lengthen it to {}; no other partition has that room", text::size(len));
    Some(fix(summary, patches))
}
