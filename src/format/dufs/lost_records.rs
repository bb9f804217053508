//! Records in destroyed ranges of the record table.
//!
//! Given the records that could be read and the cluster table, this finds the ranges, and makes
//! each record in them again. Its chain still carries its number, which gives the first cluster and
//! bounds the size; its directory still lists it. Only the name is stored nowhere else.
//!
//! Zeros are what free records hold, so a zeroed sector counts only if a chain belongs to a record
//! in it. Say the sector from byte 72 of record 16 on is zeros. The name and first cluster survive.
//! The cluster holds text, so it is a file, whatever the zero in its kind says. It ends where the
//! zeros of its last cluster begin, and it stays in the directory that lists record 16.

use foldhash::{HashMap, HashSet};

use super::content::ClusterContent;
use super::geometry::Geometry;
use super::kinds::KIND_LOST;
use super::layout::{
    KIND_DIRECTORY, KIND_FILE, NONE, encode_name, header, name_fault, name_in, record,
};
use super::records::{RecordFields, Records};
use super::table::ClusterTable;
use crate::check::Scan;
use crate::device::{Device, Span, all_zero, used_length};
use crate::model::{Action, Extent, FieldDef, Kind, NodeId, Runs};
use crate::recover::chains::ChainRules;
use crate::recover::content::guess_extension;
use crate::recover::destroyed::{DestroyedRanges, EntryArray, RangeId, sector_at};
use crate::text;

/// The low half of the size. The high half is zero for all but huge files, whose chains say so.
const LOW_SIZE: FieldDef = FieldDef { at: record::LENGTH.at + 4, len: 4, ..record::LENGTH };

/// What is left of one record.
struct Remnant {
    /// With zeros for the bytes that are destroyed.
    bytes: Vec<u8>,
    /// A bit for each of those.
    lost: u128,
}

impl Remnant {
    fn read(device: &dyn Device, span: Span, destroyed: &DestroyedRanges) -> Self {
        let mut lost = 0;
        for (part, _) in destroyed.parts_of(span) {
            lost |= bits((part.start - span.start) as usize, part.len as usize);
        }
        Self { bytes: destroyed.surviving(device, span), lost }
    }

    fn has(&self, field: &FieldDef) -> bool {
        self.lost & bits(field.at, field.len) == 0
    }

    /// A name is whole if the zeros after it begin before the damage does.
    fn has_name(&self) -> bool {
        let intact = self.lost.trailing_zeros() as usize / 2;
        self.has(&record::NAME)
            || record::NAME.utf16(&self.bytes).take(intact).skip(1).any(|unit| unit == 0)
    }

    /// The units of the name that survive whole.
    fn name_fragment(&self) -> Vec<u8> {
        let units = (0..).step_by(2).zip(record::NAME.utf16(&self.bytes));
        let kept = units.filter(|&(at, unit)| unit != 0 && self.lost & bits(at, 2) == 0);
        let mut fragment = Vec::new();
        text::push_utf16(&mut fragment, &kept.map(|(_, unit)| unit).collect::<Vec<_>>());
        fragment
    }
}

fn bits(at: usize, len: usize) -> u128 {
    ((1 << len) - 1) << at
}

pub struct LostRecords {
    geometry: Geometry,
    destroyed: DestroyedRanges,
    rebuilt: Vec<(NodeId, Remnant)>,
}

impl LostRecords {
    /// Finds the ranges, and gives each record in use in them a node.
    pub fn find(
        scan: &mut Scan,
        geometry: Geometry,
        table: &ClusterTable,
        records: &mut Records,
    ) -> Self {
        let mut spans = entries(geometry).destroyed_spans(&records.impossible);
        spans.extend(rest_of_table_sector(scan.device, geometry, table));
        spans.extend(zeroed_spans(scan, geometry, table, records));
        let destroyed = DestroyedRanges::read(scan.device, spans);
        let mut lost = Self { geometry, destroyed, rebuilt: Vec::new() };
        if !lost.destroyed.is_empty() {
            lost.add_nodes(scan, table, records);
        }
        lost
    }

    /// The numbers of the records with a destroyed byte.
    pub fn numbers(&self) -> Vec<Extent> {
        let entries = entries(self.geometry);
        Extent::merged(self.destroyed.all_in(()).map(|(_, span)| entries.entries_in(span)))
    }

    fn range_of(&self, number: u32) -> Option<RangeId> {
        self.destroyed.over(self.geometry.record_span(number))
    }

    fn add_nodes(&mut self, scan: &mut Scan, table: &ClusterTable, records: &mut Records) {
        // By record: the first cluster of its chain, or none if that entry is destroyed too.
        let mut firsts: HashMap<u32, u32> = HashMap::default();
        for (owner, cluster, is_first) in table.chain_starts() {
            if self.range_of(owner).is_some() {
                let first = firsts.entry(owner).or_insert(NONE);
                if is_first && *first == NONE {
                    *first = cluster;
                }
            }
        }
        let mut numbers: Vec<u32> = firsts.keys().copied().collect();
        numbers.extend(records.by_number.numbers().filter(|&n| self.range_of(n).is_some()));
        for (_, span) in self.destroyed.all_in(()) {
            let touched = entries(self.geometry).entries_in(span);
            numbers.extend([touched.start, touched.last()]);
        }
        numbers.sort_unstable();
        numbers.dedup();

        for number in numbers.into_iter().filter(|&number| number != 0) {
            let span = self.geometry.record_span(number);
            let remnant = Remnant::read(scan.device, span, &self.destroyed);
            let is_in_use = firsts.contains_key(&number)
                || records.by_number.contains(number)
                || !all_zero(&remnant.bytes);
            if is_in_use {
                let node = records.node_for(&mut scan.volume, number, &remnant.bytes);
                let first = firsts.get(&number).copied().unwrap_or(NONE);
                records.stated[node.index()] = restate(scan, node, &remnant, first);
                self.rebuilt.push((node, remnant));
            }
        }
    }

    /// Gives sizes and names to the nodes that lost theirs. Call it once they have their chains.
    pub fn complete_nodes(&self, scan: &mut Scan) {
        for (node, remnant) in &self.rebuilt {
            if !remnant.has(&LOW_SIZE) && !scan.volume[*node].is_dir() {
                self.measure(scan, *node, remnant.has_name());
            }
            if !remnant.has_name() {
                let name = made_up_name(scan, *node, &remnant.name_fragment());
                scan.volume.set_name(*node, &name);
                scan.volume.mark_nameless(*node, "its name was in a destroyed record");
            }
        }
    }

    /// A nameless file may be padded. One under its own name gets the likeliest end, unless it is
    /// of a known binary type: archives and the like often end in zeros, and padding does them no harm.
    fn measure(&self, scan: &mut Scan, node: NodeId, has_name: bool) {
        let chain = scan.volume.extents(node);
        let Some(last) = chain.last() else {
            return scan.volume.mark_incomplete(node, 0, "nothing shows where its content was");
        };
        let size = if has_name && matches!(extension(scan, node), "txt" | "bin") {
            let in_last = scan.used(last.last()).min(self.geometry.cluster_size - 1);
            scan.volume.units.bytes(chain.total() - 1) + u64::from(in_last)
        } else {
            self.geometry.size_of(scan, chain, None)
        };
        // A file never fills its last cluster, and the size must fit the chain that it has.
        scan.volume[node].size = size.min(scan.volume.units.bytes(chain.total()) - 1);
        if has_name {
            let reason = "its size is lost, and was guessed from where its data ends";
            scan.volume.mark_guessed(node, scan.volume[node].size, reason);
        }
    }

    /// Reports each range. Call it once the nodes have their places. `root` is the root record
    /// as it should be, and `date` goes to the records that lost their own.
    pub fn report(mut self, scan: &mut Scan, root: Vec<u8>, date: u64) {
        let mut kept = Vec::new();
        let mut nameless_directories = Vec::new();
        let mut written = vec![(NodeId::ROOT, root)];
        for (node, remnant) in &self.rebuilt {
            written.push((*node, encode(scan, *node, remnant, date)));
            if !remnant.has_name() && scan.volume[*node].is_dir() {
                nameless_directories.push(*node);
            }
        }
        mark_descendants(scan, nameless_directories);
        for (node, bytes) in written {
            let number = scan.volume[node].number;
            let Some(id) = self.range_of(number) else { continue };
            let at = self.geometry.record_at(number);
            self.destroyed[id].actions.push(Action::Write { at, bytes });
            self.destroyed[id].nodes.push(node);
            kept.push(Extent::unit(number));
        }
        let (entries, kept) = (entries(self.geometry), Extent::merged(kept));
        for ((), mut range) in self.destroyed.into_ranges() {
            let free = [entries.entries_in(range.span)].without(&kept);
            range.actions.extend(free.into_iter().map(|run| Action::Zero(entries.span_of(run))));
            let summary = match range.nodes.len() {
                0 => "clear these records, since no chain belongs to any of them".into(),
                n => format!(
                    "rebuild {} from the chains and the directories' lists",
                    text::count(n, "record")
                ),
            };
            range.report(scan, "the record table", summary);
        }
    }
}

fn entries(geometry: Geometry) -> EntryArray {
    let (range, start) = (geometry.units().range, geometry.record_at(0));
    EntryArray { range, start, entry_bits: 8 * record::SIZE as u64 }
}

/// The sector in which the cluster table ends holds too few records to be judged by them. It is
/// destroyed if its part of that table is, and the root's name is not as any volume has it.
fn rest_of_table_sector(
    device: &dyn Device,
    geometry: Geometry,
    table: &ClusterTable,
) -> Option<Span> {
    if !table.is_unknown(geometry.count - 1) {
        return None;
    }
    let name = device.bytes(record::NAME.span(geometry.record_at(0)));
    if name[..2] != [0, 0] && used_length(&name) <= header::NAME.len {
        return None;
    }
    sector_at(geometry.links().end() - 1).intersection(geometry.records())
}

/// The zeroed sectors that hold part of a record which has a chain, and is missing or faulty.
fn zeroed_spans(
    scan: &Scan,
    geometry: Geometry,
    table: &ClusterTable,
    records: &Records,
) -> Vec<Span> {
    let mut spans = Vec::new();
    let mut is_zero: HashMap<u64, bool> = HashMap::default();
    for number in suspect_records(scan, geometry, table, records) {
        let span = geometry.record_span(number);
        for sector in [sector_at(span.start), sector_at(span.end() - 1)] {
            if *is_zero.entry(sector.start).or_insert_with(|| scan.device.is_zero(sector)) {
                spans.extend(sector.intersection(geometry.records()));
            }
        }
    }
    // Zeros that stop short of a whole sector would make a file read as an empty directory.
    for &number in &records.unfinished {
        let span = geometry.record_span(number);
        let bytes = scan.device.bytes(span);
        let first = record::FIRST.get32(&bytes);
        if all_zero(&bytes[record::LENGTH.at..])
            && table.may_belong_to(first, number)
            && !scan.may_be_list(first)
        {
            spans.push(Span::between(record::LENGTH.span(span.start).start, span.end()));
        }
    }
    // Sectors of free records in between are part of the same range, for all that anyone knows.
    let mut spans = Span::merged(spans);
    spans.dedup_by(|next, kept| {
        let is_joined = scan.device.is_zero(Span::between(kept.end(), next.start));
        if is_joined {
            *kept = Span::between(kept.start, next.end());
        }
        is_joined
    });
    spans
}

fn suspect_records(
    scan: &Scan,
    geometry: Geometry,
    table: &ClusterTable,
    records: &Records,
) -> Vec<u32> {
    let is_missing = |owner: u32| owner < geometry.count && !records.by_number.contains(owner);
    let mut unclaimed: Vec<_> = table.chain_starts().filter(|start| is_missing(start.0)).collect();
    if !unclaimed.is_empty() {
        // If another record starts there, it is the owner field that is wrong.
        let firsts: HashSet<u32> = records.stated.iter().map(|stated| stated.first).collect();
        unclaimed.retain(|(_, cluster, _)| !firsts.contains(cluster));
    }
    let mut suspects: Vec<u32> = unclaimed.into_iter().map(|(owner, ..)| owner).collect();
    let volume = &scan.volume;
    let sized_directories =
        records.nodes().filter(|&id| volume[id].is_dir() && volume[id].size != 0);
    let faulty = records.misnamed.iter().copied().chain(sized_directories);
    suspects.extend(faulty.map(|id| volume[id].number));
    if scan.device.is_zero(record::CREATED_DATE.span(geometry.record_at(0))) {
        suspects.push(0);
    }
    if !table.unknown.is_empty() {
        suspects.extend(&records.unfinished);
    }
    suspects
}

/// Leaves a node with only what survives of its record. `first` is what the table says.
fn restate(scan: &mut Scan, node: NodeId, remnant: &Remnant, first: u32) -> RecordFields {
    let (bytes, said) = (&remnant.bytes, RecordFields::of(&remnant.bytes));
    let stated = RecordFields {
        first: if remnant.has(&record::FIRST) { said.first } else { first },
        parent: if remnant.has(&record::PARENT) { said.parent } else { NONE },
        slot: if remnant.has(&record::SLOT) { said.slot } else { 0 },
        kind: if remnant.has(&record::KIND) { said.kind } else { KIND_LOST },
        is_rebuilt: true,
        size_is_lost: !remnant.has(&LOW_SIZE),
    };
    let name = if remnant.has_name() { name_in(&record::NAME, bytes) } else { Vec::new() };
    scan.volume.set_name(node, &name);
    scan.volume[node].size = if stated.size_is_lost { 0 } else { record::LENGTH.get(bytes) };
    scan.volume[node].kind = if stated.kind == KIND_DIRECTORY { Kind::Dir } else { Kind::File };
    stated
}

fn extension(scan: &Scan, node: NodeId) -> &'static str {
    let Some(first) = scan.volume.first_unit(node) else { return "bin" };
    let units = scan.volume.units;
    guess_extension(&scan.device.bytes(Span::new(units.offset(first), units.size.min(256).into())))
}

/// A name from the record's number, with the `fragment` of the old one if it fits.
fn made_up_name(scan: &Scan, node: NodeId, fragment: &[u8]) -> Vec<u8> {
    let (number, is_dir) = (scan.volume[node].number, scan.volume[node].is_dir());
    let stem = format!("{}{number:07}", if is_dir { 'd' } else { 'f' });
    let with_fragment = [stem.as_bytes(), b"-", fragment].concat();
    if !fragment.is_empty() && name_fault(&record::NAME, &with_fragment).is_none() {
        with_fragment
    } else if is_dir {
        stem.into_bytes()
    } else {
        format!("{stem}.{}", extension(scan, node)).into_bytes()
    }
}

fn mark_descendants(scan: &mut Scan, mut pending: Vec<NodeId>) {
    let mut seen: HashSet<NodeId> = pending.iter().copied().collect();
    while let Some(dir) = pending.pop() {
        for child in scan.volume.children(dir).to_vec() {
            scan.volume.mark_nameless(child, "a directory above it has lost its name");
            if scan.volume[child].is_dir() && seen.insert(child) {
                pending.push(child);
            }
        }
    }
}

/// The record as the model has it. An orphan's place is written when it is adopted.
fn encode(scan: &Scan, node: NodeId, remnant: &Remnant, date: u64) -> Vec<u8> {
    let (volume, mut bytes) = (&scan.volume, remnant.bytes.clone());
    record::NAME.set_bytes(&mut bytes, &encode_name(&record::NAME, volume.name(node)));
    for field in [record::CREATED_DATE, record::EDITED_DATE] {
        let stamp = FieldDef { len: 4, ..field };
        if !remnant.has(&stamp) || field.get(&bytes) == 0 {
            stamp.set(&mut bytes, date << 16);
        }
    }
    let parent = volume[node].parent();
    let parent = if parent == NodeId::ORPHANS { NONE } else { volume[parent].number };
    record::FIRST.set(&mut bytes, volume.first_unit(node).unwrap_or(NONE));
    record::LENGTH.set(&mut bytes, volume[node].size);
    record::PARENT.set(&mut bytes, parent);
    record::SLOT.set(&mut bytes, volume[node].slot);
    record::KIND.set(&mut bytes, if volume[node].is_dir() { KIND_DIRECTORY } else { KIND_FILE });
    bytes
}
