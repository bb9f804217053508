//! A new partition table, from a list of partitions.

use sha2::{Digest, Sha256};

use super::gpt_copy::{self as gpt, GptCopy};
use super::kind::{PartitionType, Scheme};
use super::mbr;
use super::survey::MIB;
use super::table::Patch;
use crate::device::Span;
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub struct NewPartition {
    pub span: Span,
    pub kind: PartitionType,
    pub bootable: bool,
    /// Only a GPT keeps it.
    pub name: String,
}

#[derive(Debug, Clone)]
pub struct NewTable {
    pub scheme: Scheme,
    pub sector_size: u64,
    pub disk_len: u64,
    /// The disk's identifier and every GUID follow from it, and all differ.
    pub seed: u64,
    /// In the order in which they lie on the disk.
    pub partitions: Vec<NewPartition>,
}

/// How many of `count` partitions an MBR lists itself. Its last entry leads to the others.
fn primaries(count: usize) -> usize {
    if count > mbr::SLOTS { mbr::SLOTS - 1 } else { count }
}

/// Places partitions of these lengths, each at a whole MiB. Also returns the length of the disk.
pub fn lay_out(scheme: Scheme, lengths: &[u64]) -> Result<(Vec<Span>, u64)> {
    let too_large = || Error::refused("the partitions are too large for any disk");
    let (mut spans, mut at) = (Vec::new(), MIB);
    for (index, &len) in lengths.iter().enumerate() {
        if scheme == Scheme::Mbr && index >= primaries(lengths.len()) {
            at += MIB;
        }
        let end = at.checked_add(len.max(1)).filter(|&end| end < 1 << 62).ok_or_else(too_large)?;
        spans.push(Span::between(at, end.next_multiple_of(512)));
        at = end.next_multiple_of(MIB);
    }
    Ok((spans, if scheme == Scheme::Gpt { at + MIB } else { at }))
}

impl NewTable {
    /// The table's bytes. The boot code in the first sector is not among them.
    pub fn encode(&self) -> Result<Vec<Patch>> {
        let mut free_from = self.sector_size;
        for (partition, number) in self.partitions.iter().zip(1..) {
            let Span { start, len } = partition.span;
            if start < free_from || len == 0 || (start | len) % self.sector_size != 0 {
                return Err(Error::refused(format!(
                    "partition {number} is empty, overlaps another, or is not made of whole sectors"
                )));
            }
            free_from = partition.span.end();
        }
        match self.scheme {
            Scheme::Mbr => self.mbr(),
            Scheme::Gpt => self.gpt(),
        }
    }

    pub(super) fn disk_id(&self) -> Patch {
        (mbr::DISK_ID.start, [&guid(self.seed, 0)[..4], &[0; 2]].concat())
    }

    fn mbr(&self) -> Result<Vec<Patch>> {
        let (primary, logical) = self.partitions.split_at(primaries(self.partitions.len()));
        let mut entries = Vec::new();
        for partition in primary {
            entries.push(mbr_entry(partition, 0, self.sector_size)?);
        }
        let mut patches = vec![self.disk_id()];
        if let (Some(before), [first, .., last]) = (primary.last(), logical) {
            let start = record_before(first, before.span.end(), self.sector_size)?;
            let extended = Span::between(start, last.span.end());
            entries.push(mbr::encode_entry(mbr::EXTENDED, extended, 0, self.sector_size)?);
            patches.extend(chain(logical, start, start, self.sector_size)?);
        }
        patches.push(mbr::encode_record(0, &entries));
        Ok(patches)
    }

    fn gpt(&self) -> Result<Vec<Patch>> {
        let mut entries = Vec::new();
        for (partition, number) in self.partitions.iter().zip(1..) {
            let PartitionType::Gpt(kind) = partition.kind else { return Err(wrong_scheme()) };
            let name: Vec<u8> = partition.name.encode_utf16().flat_map(u16::to_le_bytes).collect();
            if name.len() > gpt::entry::NAME.len {
                let message = format!("the name of partition {number} is over 36 characters long");
                return Err(Error::refused(message));
            }
            let mut bytes = [0; gpt::entry::SIZE];
            gpt::entry::TYPE.set_bytes(&mut bytes, &kind);
            gpt::entry::UNIQUE.set_bytes(&mut bytes, &guid(self.seed, number));
            gpt::entry::FIRST.set(&mut bytes, partition.span.start / self.sector_size);
            gpt::entry::LAST.set(&mut bytes, partition.span.end() / self.sector_size - 1);
            gpt::entry::ATTRIBUTES.set(&mut bytes, u64::from(partition.bootable) * gpt::BOOTABLE);
            gpt::entry::NAME.set_bytes(&mut bytes, &name);
            entries.extend(bytes);
        }
        let primary = GptCopy::new(entries, guid(self.seed, 0), self.sector_size, self.disk_len)?;
        Ok(primary.whole_table())
    }
}

/// A GUID of version 4, in the order of the disk.
pub(super) fn guid(seed: u64, index: u64) -> [u8; 16] {
    let hash = Sha256::digest([seed, index].map(u64::to_le_bytes).as_flattened());
    let mut guid: [u8; 16] = std::array::from_fn(|at| hash[at]);
    guid[7] = guid[7] & 0x0F | 0x40;
    guid[8] = guid[8] & 0x3F | 0x80;
    guid
}

fn wrong_scheme() -> Error {
    Error::refused("a partition's type belongs to another kind of table")
}

pub(super) fn mbr_entry(partition: &NewPartition, base: u64, sector: u64) -> Result<mbr::Entry> {
    let PartitionType::Mbr(kind) = partition.kind else { return Err(wrong_scheme()) };
    let mut bytes = mbr::encode_entry(kind, partition.span, base, sector)?;
    mbr::entry::BOOT_FLAG.set(&mut bytes, if partition.bootable { 0x80u8 } else { 0 });
    Ok(bytes)
}

/// Where the extended boot record of a logical partition goes: a MiB before it, or else a sector.
fn record_before(partition: &NewPartition, free_from: u64, sector: u64) -> Result<u64> {
    let mut places =
        [MIB, sector].into_iter().filter_map(|by| partition.span.start.checked_sub(by));
    places
        .find(|&at| at >= free_from)
        .ok_or_else(|| Error::refused("a logical partition needs a free sector before it"))
}

/// The records of `logical`, from the one at `at` on, in an extended partition that starts at `outer`.
pub(super) fn chain(
    logical: &[NewPartition],
    mut at: u64,
    outer: u64,
    sector: u64,
) -> Result<Vec<Patch>> {
    let mut patches = Vec::new();
    for (index, partition) in logical.iter().enumerate() {
        let (own, mut entries) = (at, vec![mbr_entry(partition, at, sector)?]);
        if let Some(next) = logical.get(index + 1) {
            at = record_before(next, partition.span.end(), sector)?;
            let link = Span::between(at, next.span.end());
            entries.push(mbr::encode_entry(mbr::LINK, link, outer, sector)?);
        }
        patches.push(mbr::encode_record(own, &entries));
    }
    Ok(patches)
}
