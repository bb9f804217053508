//! The record table: a node for each record in use.

use super::geometry::Geometry;
use super::layout::{KIND_DIRECTORY, KIND_FILE, name_fault, name_in, plain_name, record};
use super::record_index::RecordIndex;
use super::table::ClusterTable;
use crate::check::Scan;
use crate::device::{Device, Span, stream_table};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId, Runs, Volume};

/// Of a record's five numbers, so many out of range mean that it is destroyed. Noise has all five, and
/// the root's parent and slot are two.
const IMPOSSIBLE_FIELDS: usize = 3;

/// What a record says beyond the fields of its node.
#[derive(Debug, Clone, Copy, Default)]
pub struct RecordFields {
    pub first: u32,
    pub parent: u32,
    pub slot: u32,
    pub kind: u8,
    /// It lies in a destroyed range, whose fix writes all its fields.
    pub is_rebuilt: bool,
    pub size_is_lost: bool,
}

impl RecordFields {
    pub fn of(bytes: &[u8]) -> Self {
        Self {
            first: record::FIRST.get32(bytes),
            parent: record::PARENT.get32(bytes),
            slot: record::SLOT.get32(bytes),
            kind: record::KIND.get(bytes) as u8,
            is_rebuilt: false,
            size_is_lost: false,
        }
    }
}

pub struct Records {
    /// By node.
    pub stated: Vec<RecordFields>,
    pub by_number: RecordIndex,
    /// Records that no volume could have. They have no nodes.
    pub impossible: Vec<Extent>,
    /// Records with no date or no slot. Only the cluster table can tell whether they are in use.
    pub unfinished: Vec<u32>,
    pub misnamed: Vec<NodeId>,
}

/// Visits those of the records `numbers` that have a date or a slot.
fn each_written(
    device: &dyn Device,
    geometry: Geometry,
    numbers: Extent,
    mut visit: impl FnMut(u32, &[u8; record::SIZE]),
) {
    let span = Span::between(geometry.record_at(numbers.start), geometry.record_at(numbers.end()));
    stream_table(device, span, record::SIZE as u64, |first, bytes| {
        let records = bytes.as_chunks::<{ record::SIZE }>().0;
        for (number, bytes) in (numbers.start + first as u32..).zip(records) {
            if record::CREATED_DATE.get(bytes) != 0 || record::SLOT.get(bytes) != 0 {
                visit(number, bytes);
            }
        }
    });
}

impl Records {
    /// With only the root.
    pub fn new(volume: &Volume) -> Self {
        let mut records = Self {
            stated: vec![RecordFields::default(); volume.node_count()],
            by_number: RecordIndex::default(),
            impossible: Vec::new(),
            unfinished: Vec::new(),
            misnamed: Vec::new(),
        };
        records.by_number.insert(0, NodeId::ROOT);
        records
    }

    /// Adds a node, with no parent yet, for each of the records `numbers` that is plainly in use.
    /// Reports nothing, since a fault may turn out to be the edge of a destroyed range.
    /// Returns whether any of them is written.
    pub fn read(&mut self, scan: &mut Scan, geometry: Geometry, numbers: Extent) -> bool {
        let mut is_any_written = false;
        each_written(scan.device, geometry, numbers, |number, bytes| {
            is_any_written = true;
            let is_finished = record::CREATED_DATE.get(bytes) != 0 && record::SLOT.get(bytes) != 0;
            if is_impossible(bytes, geometry) {
                Extent::unit(number).push_onto(&mut self.impossible);
            } else if number != 0 && is_finished {
                self.push(&mut scan.volume, number, bytes);
            } else if number != 0 {
                self.unfinished.push(number);
            }
        });
        is_any_written
    }

    /// The part of `numbers` that [`Self::read`] has to see. Most of a record table is never used.
    pub fn written_part(device: &dyn Device, geometry: Geometry, numbers: Extent) -> Extent {
        let (mut first, mut end) = (None, 0);
        each_written(device, geometry, numbers, |number, _| {
            first.get_or_insert(number);
            end = number + 1;
        });
        Extent::between(first.unwrap_or(0), end)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.stated.len() as u32).map(NodeId).filter(|&id| id != NodeId::ORPHANS)
    }

    fn push(&mut self, volume: &mut Volume, number: u32, bytes: &[u8]) -> NodeId {
        let stated = RecordFields::of(bytes);
        let kind = if stated.kind == KIND_DIRECTORY { Kind::Dir } else { Kind::File };
        let node = if let Some((name, len)) = plain_name(bytes) {
            volume.add(NodeId::NONE, &name[..len], kind)
        } else {
            let name = name_in(&record::NAME, bytes);
            let node = volume.add(NodeId::NONE, &name, kind);
            if name_fault(&record::NAME, &name).is_some() {
                self.misnamed.push(node);
            }
            node
        };
        (volume[node].number, volume[node].size) = (number, record::LENGTH.get(bytes));
        self.stated.push(stated);
        self.by_number.insert(number, node);
        node
    }

    /// The node of a record, made from `bytes` if it has none.
    pub fn node_for(&mut self, volume: &mut Volume, number: u32, bytes: &[u8]) -> NodeId {
        self.by_number.get(number).unwrap_or_else(|| self.push(volume, number, bytes))
    }

    /// Decides on the records that were set aside, except those that are `destroyed`. `date` is
    /// given to one that lost its own.
    pub fn check_irregular(
        &mut self,
        scan: &mut Scan,
        (geometry, table): (Geometry, &ClusterTable),
        destroyed: &[Extent],
        date: u64,
    ) {
        let unfinished = self.unfinished.iter().copied().map(Extent::unit);
        let irregular = Extent::merged(unfinished.chain(self.impossible.iter().copied()));
        let numbers = irregular.without(destroyed).into_iter().flat_map(Extent::units);
        for number in numbers.filter(|&number| number != 0) {
            let span = geometry.record_span(number);
            let bytes = scan.device.bytes(span);
            let has_chain = table.may_belong_to(record::FIRST.get32(&bytes), number);
            let is_dated = record::CREATED_DATE.get(&bytes) != 0;
            let has_size = record::LENGTH.get(&bytes) != 0 && !is_impossible(&bytes, geometry);
            if has_chain || is_dated && has_size {
                let node = self.node_for(&mut scan.volume, number, &bytes);
                if !is_dated {
                    report_undated(scan, node, span, &bytes, date);
                }
            } else if is_dated {
                let message = format!(
                    "record {number} is marked in use, but has no directory and no cluster"
                );
                let fix = Fix::new("clear the record", [Action::Zero(span)]);
                scan.report(Finding::new(Code::EntryDangling, message).at(span).fix(fix));
            }
        }
    }

    pub fn check_names(&self, scan: &mut Scan, geometry: Geometry) {
        for &node in &self.misnamed {
            if let Some(fault) = name_fault(&record::NAME, scan.volume.name(node)) {
                let base = geometry.record_at(scan.volume[node].number);
                scan.report_invalid_name(node, record::NAME.span(base), &fault);
            }
        }
    }
}

fn is_impossible(bytes: &[u8], geometry: Geometry) -> bool {
    let out_of_range = [
        record::FIRST.get32(bytes) >= geometry.count,
        record::LENGTH.get(bytes) > geometry.full_size(),
        record::PARENT.get32(bytes) >= geometry.count,
        record::SLOT.get32(bytes) >= geometry.count,
        record::KIND.get(bytes) > KIND_FILE.into(),
    ];
    out_of_range.into_iter().filter(|&is_out| is_out).count() >= IMPOSSIBLE_FIELDS
}

fn report_undated(scan: &mut Scan, node: NodeId, span: Span, bytes: &[u8], volume_date: u64) {
    let edited = record::EDITED_DATE.get(bytes);
    let date = if edited == 0 { volume_date } else { edited };
    let fix =
        Fix::new("give it a date again", [Action::set(&record::CREATED_DATE, span.start, date)]);
    let message =
        "its created date is zero, which marks the record free, but its chain still names it";
    let finding = Finding::new(Code::FieldWrong, message).on(node);
    scan.report(finding.at(record::CREATED_DATE.span(span.start)).fix(fix));
}
