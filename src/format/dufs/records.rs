//! The record table: which records are in use, and what each of them is.

use foldhash::HashMap;

use super::geometry::Geometry;
use super::layout::{KIND_DIRECTORY, KIND_FILE, decode_name, name_fault, record};
use super::table::Table;
use crate::check::Scan;
use crate::device::{Span, stream_table};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId};

/// What a record says beyond the fields of its node.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stated {
    pub first: u32,
    pub parent: u32,
    pub slot: u32,
    kind: u8,
}

pub struct Records {
    /// By node.
    pub stated: Vec<Stated>,
    pub by_number: HashMap<u32, NodeId>,
}

impl Records {
    /// Adds a node, with no parent yet, for each record in use. `date` is given to one that lost its own.
    pub fn read(scan: &mut Scan, geometry: Geometry, table: &Table, date: u64) -> Self {
        let mut records = Self {
            stated: vec![Stated::default(); scan.volume.node_count()],
            by_number: HashMap::default(),
        };
        records.by_number.insert(0, NodeId::ROOT);
        let mut name = Vec::new();
        stream_table(scan.device, geometry.records(), record::SIZE as u64, |first, bytes| {
            for (number, bytes) in (first as u32..).zip(bytes.as_chunks::<{ record::SIZE }>().0) {
                let is_dated = record::CREATED_DATE.get(bytes) != 0;
                if number == 0 || (!is_dated && record::SLOT.get(bytes) == 0) {
                    continue;
                }
                let stated = Stated {
                    first: record::FIRST.get32(bytes),
                    parent: record::PARENT.get32(bytes),
                    slot: record::SLOT.get32(bytes),
                    kind: record::KIND.get(bytes) as u8,
                };
                let (base, size) = (geometry.record_at(number), record::LENGTH.get(bytes));
                let has_chain =
                    || table.back(stated.first).is_some_and(|back| back.owner == number);
                if !is_dated && !has_chain() {
                    continue;
                }
                if stated.slot == 0 && size == 0 && !has_chain() {
                    let span = Span::new(base, record::SIZE as u64);
                    let message = format!(
                        "record {number} is marked in use, but has no place and no cluster"
                    );
                    let fix = Fix::new("clear the record", [Action::Zero(span)]);
                    scan.report(Finding::new(Code::EntryDangling, message).at(span).fix(fix));
                    continue;
                }
                name.clear();
                decode_name(&record::NAME, bytes, &mut name);
                let kind = if stated.kind == KIND_DIRECTORY { Kind::Dir } else { Kind::File };
                let node = scan.volume.add(NodeId::NONE, &name, kind);
                (scan.volume[node].number, scan.volume[node].size) = (number, size);
                records.stated.push(stated);
                records.by_number.insert(number, node);
                if let Some(fault) = name_fault(&record::NAME, &name) {
                    scan.report_invalid_name(node, record::NAME.span(base), &fault);
                }
                if !is_dated {
                    let edited = Some(record::EDITED_DATE.get(bytes)).filter(|&edited| edited != 0);
                    let action = Action::set(&record::CREATED_DATE, base, edited.unwrap_or(date));
                    let message = "its created date is zero, which marks the record free, but its chain still names it";
                    let finding = Finding::new(Code::FieldWrong, message)
                        .on(node)
                        .at(record::CREATED_DATE.span(base));
                    scan.report(finding.fix(Fix::new("give it a date again", [action])));
                }
            }
        });
        records.settle_kinds(scan, geometry, table);
        records
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.stated.len() as u32).map(NodeId).filter(|&id| id != NodeId::ORPHANS)
    }

    /// Corrects the kinds that the size, the content or the children contradict.
    fn settle_kinds(&self, scan: &mut Scan, geometry: Geometry, table: &Table) {
        let is_doubtful = |scan: &Scan, id: NodeId| {
            let size = scan.volume[id].size;
            match self.stated[id.index()].kind {
                KIND_DIRECTORY => size != 0,
                KIND_FILE => size == 0,
                _ => true,
            }
        };
        let mut lists_a_child: HashMap<NodeId, bool> =
            self.nodes().filter(|&id| is_doubtful(scan, id)).map(|id| (id, false)).collect();
        for child in self.nodes().skip(1) {
            let Stated { parent, slot, .. } = self.stated[child.index()];
            if let Some(&dir) = self.by_number.get(&parent)
                && lists_a_child.get(&dir) == Some(&false)
            {
                let at =
                    geometry.units().offset(self.stated[dir.index()].first) + 4 * u64::from(slot);
                let listed =
                    scan.device.bytes(Span::new(at, 4)) == scan.volume[child].number.to_be_bytes();
                lists_a_child.insert(dir, listed);
            }
        }
        for id in self.nodes() {
            let Some(&has_children) = lists_a_child.get(&id) else { continue };
            let (stated, size) = (self.stated[id.index()], scan.volume[id].size);
            let has_content = || {
                table.links.next(stated.first).unit().is_some()
                    || !scan.is_blank(&[Extent::unit(stated.first)])
            };
            let is_dir = has_children
                || match stated.kind {
                    KIND_DIRECTORY => !has_content(),
                    KIND_FILE => false,
                    _ => size == 0 && !scan.volume.name(id).contains(&b'.'),
                };
            let (kind, value, noun) = if is_dir {
                (Kind::Dir, KIND_DIRECTORY, "directory")
            } else {
                (Kind::File, KIND_FILE, "file")
            };
            let base = geometry.record_at(scan.volume[id].number);
            scan.volume[id].kind = kind;
            if value != stated.kind {
                let message =
                    format!("has kind {}, but all else shows it to be a {noun}", stated.kind);
                let fix = Fix::new(
                    format!("make it a {noun}"),
                    [Action::set(&record::KIND, base, value)],
                );
                scan.report(
                    Finding::new(Code::KindWrong, message)
                        .on(id)
                        .at(record::KIND.span(base))
                        .fix(fix),
                );
            }
            if is_dir && size != 0 {
                scan.volume[id].size = 0;
                let fix = Fix::new("set the size to 0", [Action::set(&record::LENGTH, base, 0u32)]);
                let finding =
                    Finding::new(Code::FieldWrong, format!("is a directory, but has size {size}"));
                scan.report(finding.on(id).at(record::LENGTH.span(base)).fix(fix));
            }
        }
    }
}
