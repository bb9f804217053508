//! The GUID partition table and its backup.

use super::gpt_copy::{GptCopy, entry, header};
use super::kind::PartitionType;
use super::mbr::{BootRecord, PROTECTIVE};
use super::table::{Partition, PartitionTable, SECTOR_SIZES, disk_len};
use crate::device::{Device, Span};
use crate::text;

/// The copies that could be read.
pub struct Gpt {
    pub primary: Option<GptCopy>,
    pub backup: Option<GptCopy>,
    chosen: GptCopy,
}

impl Gpt {
    /// A sound copy if there is one, and else whichever can still be read.
    pub fn chosen(&self) -> &GptCopy {
        &self.chosen
    }

    pub fn sound_primary(&self) -> Option<&GptCopy> {
        self.primary.as_ref().filter(|copy| copy.is_sound)
    }

    pub fn sound_backup(&self) -> Option<&GptCopy> {
        self.backup.as_ref().filter(|copy| copy.is_sound)
    }

    pub fn lacks_only_backup(&self) -> bool {
        self.sound_primary().is_some() && self.sound_backup().is_none()
    }

    /// What is wrong with the copies. It is the first finding of the table.
    pub fn fault(&self) -> Option<&'static str> {
        match (self.sound_primary(), self.sound_backup()) {
            (Some(one), Some(other)) if one.entries == other.entries => None,
            (Some(_), Some(_)) => Some("the GPT and its backup differ; the first was used"),
            (Some(_), None) => Some("the backup GPT is missing or fails its checksum"),
            (None, Some(_)) => {
                Some("the GPT is missing or fails its checksum; its backup was used")
            }
            (None, None) => Some("no copy of the GPT passes its checksum; it was used anyway"),
        }
    }
}

fn add_structures(copy: &GptCopy, table: &mut PartitionTable, name: &str) {
    table.structures.push((format!("{name} header"), &header::LAYOUT, copy.at()));
    for (number, at, _) in copy.used() {
        let name = format!("{name} entry of partition {number}");
        table.structures.push((name, &entry::LAYOUT, at));
    }
}

fn add_partitions(copy: &GptCopy, table: &mut PartitionTable) {
    for (number, at, bytes) in copy.used() {
        let (span, entry) = (copy.span_of(bytes), Span::new(at, entry::SIZE as u64));
        if span.len == 0 {
            table.report_damage(format!("partition {number} ends before it starts"), entry);
            continue;
        }
        let code = PartitionType::Gpt(std::array::from_fn(|at| bytes[at]));
        let (kind, code) = (kind_name(code, bytes), Some(code));
        table.partitions.push(Partition { number, span, kind, code, entry, within: None });
    }
}

fn kind_name(code: PartitionType, bytes: &[u8]) -> String {
    let (kind, mut name) = (code.name(), Vec::new());
    let units: Vec<u16> = entry::NAME.utf16(bytes).take_while(|&unit| unit != 0).collect();
    text::push_utf16(&mut name, &units);
    if name.is_empty() { kind } else { format!("{kind} \"{}\"", text::escape(&name)) }
}

pub fn read(image: &dyn Device) -> Option<PartitionTable> {
    SECTOR_SIZES.into_iter().find_map(|sector| read_with(image, sector))
}

fn read_with(image: &dyn Device, sector: u64) -> Option<PartitionTable> {
    let primary = GptCopy::read(image, 1, sector);
    // A disk copied to a larger one has its backup short of the end. The first copy says where,
    // and so does the length of the protective partition.
    let named = primary.as_ref().map(|copy| header::OTHER.get(&copy.header));
    let record = BootRecord::read(image, 0);
    let protected = record.entries(1).find(|&(_, kind, _)| kind == PROTECTIVE);
    let last = (disk_len(image) / sector).checked_sub(1)?;
    let places = named.into_iter().chain(protected.map(|(_, _, span)| span.len)).chain([last]);
    let backup = places.filter(|&at| at > 1).find_map(|at| GptCopy::read(image, at, sector));

    let copies = || primary.iter().chain(&backup);
    let chosen = copies().find(|copy| copy.is_sound).or(copies().next())?.clone();
    let gpt = Gpt { primary, backup, chosen };
    let mut table = PartitionTable::new("GPT", sector);
    if let Some(fault) = gpt.fault() {
        let at = match (gpt.sound_primary(), &gpt.backup) {
            (Some(_), Some(backup)) => backup.at(),
            (Some(primary), None) if primary.other_at() < image.len() => primary.other_at(),
            _ => sector,
        };
        table.report_damage(fault, Span::new(at, header::SIZE as u64));
    }
    add_partitions(&gpt.chosen, &mut table);
    for (copy, name) in [(&gpt.primary, "GPT"), (&gpt.backup, "backup GPT")] {
        if let Some(copy) = copy {
            add_structures(copy, &mut table, name);
        }
    }
    table.gpt = Some(gpt);
    Some(table)
}
