//! Changing the length of one partition.

use super::detect::find_table;
use super::detected::Detected;
use super::gpt_copy::{self as gpt, GptCopy};
use super::kind::{PartitionType, Scheme};
use super::mbr::{self, BootRecord};
use super::survey::Survey;
use super::table::{Partition, PartitionTable, Patch, disk_len};
use crate::device::{Shared, Span};
use crate::error::{Error, Hint, Result};
use crate::text;

/// How long a partition can become.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// The partition as it is.
    pub span: Span,
    pub sector_size: u64,
    /// Up to its neighbour, or to the end of the disk less a backup GPT there. Whole sectors.
    pub max_len: u64,
    /// No partition lies behind it.
    pub is_last: bool,
}

pub fn room(image: &Shared, number: u32) -> Result<Room> {
    let table = sound_table(image)?;
    table.room(image, table.leaf(number)?)
}

/// Where the first volume of any kind starts, in a part of the image that no table describes.
pub fn first_volume_in(image: &Shared, span: Span) -> Option<u64> {
    let sectors = Span::between(span.start.next_multiple_of(512), span.end());
    let mut starts = Survey::of(image, sectors).volumes.into_iter().map(|it| it.span.start);
    starts.find(|&start| span.contains(start))
}

/// Gives a partition `len` bytes, rounded up to sectors. On a disk that has grown, the backup GPT
/// moves to the end. No patch lies inside the partition, before or after.
pub fn set_length(image: &Shared, number: u32, len: u64) -> Result<Vec<Patch>> {
    let table = sound_table(image)?;
    table.set_length(image, table.leaf(number)?, len)
}

/// Makes an MBR's type follow a volume that has become another kind of FAT, or exFAT.
pub fn set_format(image: &Shared, number: u32, format: &str) -> Result<Vec<Patch>> {
    const HIDDEN: u8 = 0x10;
    let table = sound_table(image)?;
    let partition = table.leaf(number)?;
    let wanted = PartitionType::of_format(Scheme::Mbr, format);
    let names_fat = |kind: PartitionType| kind.name().contains("FAT");
    Ok(match (partition.code, wanted) {
        (Some(old @ PartitionType::Mbr(was)), PartitionType::Mbr(byte))
            if names_fat(old) && names_fat(wanted) && old.name() != wanted.name() =>
        {
            vec![(mbr::entry::TYPE.span(partition.entry.start).start, vec![byte | was & HIDDEN])]
        }
        _ => Vec::new(),
    })
}

fn sound_table(image: &Shared) -> Result<PartitionTable> {
    let table = find_table(image, Detected::of(image.as_ref()))
        .ok_or_else(|| Error::not_found("the image has no partition table"))?;
    if !table.may_change(image) {
        return Err(Error::refused("the table of an ISO 9660 image is never changed"));
    }
    // Images are often cut before their backup GPT, which a change writes anyway.
    let lacks_only_backup = table.gpt.as_ref().is_some_and(|gpt| gpt.lacks_only_backup());
    match table.findings.get(usize::from(lacks_only_backup)) {
        Some(fault) => Err(Error::refused(fault.message.clone()).hint(Hint::Repair)),
        None => Ok(table),
    }
}

impl PartitionTable {
    fn leaf(&self, number: u32) -> Result<&Partition> {
        let leaf = self.leaves().find(|leaf| leaf.number == number);
        leaf.ok_or_else(|| Error::not_found(format!("there is no partition {number}")))
    }

    pub(super) fn room(&self, image: &Shared, partition: &Partition) -> Result<Room> {
        let (span, sector_size) = (partition.span, self.sector_size);
        let is_other = |other: &&Partition| {
            other.number != partition.number && Some(other.number) != partition.within
        };
        let mut others = self.partitions.iter().filter(is_other);
        if let Some(other) = others.clone().find(|other| other.span.intersection(span).is_some()) {
            return Err(Error::refused(format!(
                "partition {} overlaps partition {}; correct the table with sfdisk",
                partition.number, other.number
            )));
        }
        let disk_len = disk_len(image.as_ref());
        let limit = match &self.gpt {
            Some(gpt) => {
                let starts = others.clone().map(|other| other.span.start);
                let usable_end = gpt.chosen().at_end_of(disk_len)?.usable().end();
                starts.filter(|&start| start >= span.end()).fold(usable_end, u64::min)
            }
            None => {
                let next = self.next_after(partition).unwrap_or(u64::MAX);
                next.min(disk_len).min(sector_size << 32)
            }
        };
        let max_len = (limit / sector_size * sector_size).saturating_sub(span.start);
        let is_last = others.all(|other| other.span.start < span.start);
        Ok(Room { span, sector_size, max_len, is_last })
    }

    pub(super) fn set_length(
        &self,
        image: &Shared,
        partition: &Partition,
        len: u64,
    ) -> Result<Vec<Patch>> {
        let most = self.room(image, partition)?.max_len;
        if len == 0 || len > most {
            let (number, most) = (partition.number, text::size(most));
            return Err(Error::refused(format!("partition {number} has room for at most {most}")));
        }
        let span = Span::new(partition.span.start, len.next_multiple_of(self.sector_size));
        match &self.gpt {
            Some(gpt) => self.set_in_gpt(image, gpt.chosen(), partition, span),
            None => Ok(self.set_in_mbr(image, partition, span)),
        }
    }

    fn set_in_mbr(&self, image: &Shared, partition: &Partition, span: Span) -> Vec<Patch> {
        let (device, sector) = (image.as_ref(), self.sector_size);
        let mut patches = vec![mbr::with_span(device, partition.entry.start, span, sector)];
        let Some(outer) = self.partitions.iter().find(|it| Some(it.number) == partition.within)
        else {
            return patches;
        };
        if span.end() > outer.span.end() {
            let longer = Span::between(outer.span.start, span.end());
            patches.push(mbr::with_span(device, outer.entry.start, longer, sector));
        }
        // The link to a logical partition covers its record and its volume.
        let record = partition.entry.start / sector * sector;
        for &(link, _) in self.links.iter().filter(|&&(_, target)| target == record) {
            patches.push(mbr::with_span(device, link, Span::between(record, span.end()), sector));
        }
        patches
    }

    fn set_in_gpt(
        &self,
        image: &Shared,
        old: &GptCopy,
        partition: &Partition,
        span: Span,
    ) -> Result<Vec<Patch>> {
        let (device, sector) = (image.as_ref(), self.sector_size);
        let mut new = old.at_end_of(disk_len(device))?;
        gpt::entry::LAST.set(new.entry_mut(partition.number), span.end() / sector - 1);
        new.require_partitions_inside()?;
        let mut patches = Vec::new();
        // A backup that is left behind would be found when the table is next lost.
        let stale = Span::new(old.other_at(), sector);
        let is_covered = |it: Span| it.intersection(stale).is_some();
        if new.other_at() != stale.start
            && device.bytes(stale).starts_with(gpt::SIGNATURE)
            && !is_covered(span)
            && !self.partitions.iter().any(|it| is_covered(it.span))
        {
            patches.push((stale.start, vec![0; sector as usize]));
        }
        patches.extend(new.patches());
        patches.extend(new.as_backup().patches());
        for (at, kind, listed) in BootRecord::read(device, 0).entries(sector) {
            if kind == mbr::PROTECTIVE && listed.end() == stale.end() {
                let whole = Span::between(listed.start, new.other_at() + sector);
                patches.push(mbr::with_span(device, at, whole, sector));
            } else if listed == partition.span {
                // A hybrid MBR lists the partition too.
                patches.push(mbr::with_span(device, at, span, sector));
            }
        }
        Ok(patches)
    }
}
