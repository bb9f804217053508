//! Telling files from directories where the kind field cannot be trusted.
//!
//! Given a record whose kind is lost, unknown or at odds with its size, this decides from its first
//! cluster. Taking a file for a directory would overwrite its content with a list, so that takes
//! proof: the cluster lists a record that belongs there, or it is blank.
//!
//! A record of kind 0 with a size of 300, whose cluster holds text, is a file. If the cluster holds
//! the words 1, 9, and record 9 names it as its parent, it is a directory with a wrong size.

use foldhash::HashMap;

use super::content::words;
use super::geometry::Geometry;
use super::layout::{KIND_DIRECTORY, KIND_FILE, NONE, record};
use super::records::Records;
use super::table::ClusterTable;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId, Runs};

/// Stands in [`RecordFields::kind`](super::records::Stated) for a kind that is destroyed.
pub const KIND_LOST: u8 = u8::MAX;
/// A list is judged by so many bytes at its start, if no child says where to look.
const LIST_SAMPLE: u32 = 512;

/// What a record's first cluster shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum FirstCluster {
    ListsAChild,
    /// It is also the only one.
    Blank,
    HoldsData,
}

#[derive(Debug, Clone, Copy)]
struct KindEvidence {
    stated: u8,
    size: u64,
    first_cluster: FirstCluster,
    is_named_as_parent: bool,
    /// `None` if the name is lost.
    has_extension: Option<bool>,
}

/// The kind, and whether the evidence determines it.
fn decide(evidence: KindEvidence) -> (Kind, bool) {
    match (evidence.first_cluster, evidence.stated) {
        (FirstCluster::ListsAChild, _) => (Kind::Dir, true),
        // The children may be a deleted directory's, or this may be their list, overwritten.
        (FirstCluster::HoldsData, KIND_LOST) if evidence.is_named_as_parent => (Kind::File, false),
        (FirstCluster::HoldsData, _) | (_, KIND_FILE) => (Kind::File, true),
        (FirstCluster::Blank, KIND_DIRECTORY) => (Kind::Dir, true),
        _ if evidence.size != 0 => (Kind::File, true),
        _ if evidence.is_named_as_parent => (Kind::Dir, true),
        // An empty file and an empty directory are the same bytes.
        _ if evidence.has_extension == Some(false) => (Kind::Dir, false),
        _ => (Kind::File, false),
    }
}

/// Gives each node the kind that its size, its content and its children confirm. `destroyed` are
/// the numbers of the destroyed records.
pub fn check(
    scan: &mut Scan,
    geometry: Geometry,
    table: &ClusterTable,
    records: &Records,
    destroyed: &[Extent],
) {
    let is_doubtful = |&id: &NodeId| match records.stated[id.index()].kind {
        KIND_DIRECTORY => scan.volume[id].size != 0,
        KIND_FILE => scan.volume[id].size == 0,
        _ => true,
    };
    let doubtful: Vec<NodeId> = records.nodes().filter(is_doubtful).collect();
    if doubtful.is_empty() {
        return;
    }
    let numbers = doubtful.iter().map(|&id| (scan.volume[id].number, Vec::new()));
    let mut children_of: HashMap<u32, Vec<NodeId>> = numbers.collect();
    for child in records.nodes() {
        if let Some(children) = children_of.get_mut(&records.stated[child.index()].parent) {
            children.push(child);
        }
    }
    for id in doubtful {
        let (stated, node) = (records.stated[id.index()], scan.volume[id]);
        let children = &children_of[&node.number];
        let is_named_as_parent = !children.is_empty();
        // The usual case, an empty file, costs no read.
        if stated.kind == KIND_FILE && !is_named_as_parent {
            continue;
        }
        let name = scan.volume.name(id);
        let (kind, is_determined) = decide(KindEvidence {
            stated: stated.kind,
            size: node.size,
            first_cluster: read_first_cluster(scan, table, records, id, children, destroyed),
            is_named_as_parent,
            has_extension: (!name.is_empty()).then(|| name.contains(&b'.')),
        });
        if !is_determined && is_named_as_parent {
            scan.volume.mark_guessed(id, 0, "it may be a directory that was overwritten");
        } else if !is_determined && (kind == Kind::File || !name.is_empty()) {
            scan.volume.mark_guessed(id, 0, "it is empty, and may be a file or a directory");
        }
        scan.volume[id].kind = kind;
        if !stated.is_rebuilt {
            report_contradictions(scan, geometry, id, stated.kind);
        }
        if kind == Kind::Dir {
            scan.volume[id].size = 0;
        }
    }
}

/// `children` are the records that name `id` as their parent.
fn read_first_cluster(
    scan: &Scan,
    table: &ClusterTable,
    records: &Records,
    id: NodeId,
    children: &[NodeId],
    destroyed: &[Extent],
) -> FirstCluster {
    let (first, units) = (records.stated[id.index()].first, scan.volume.units);
    if !units.range.contains(first) {
        return FirstCluster::Blank;
    }
    // A file may hold small numbers too, but not the number of a child in that child's slot.
    // The clusters of a list are consecutive, and any of them may be the one that survives.
    let is_listed = |&child: &NodeId| {
        let slot = records.stated[child.index()].slot;
        let span = Span::new(units.offset(first) + 4 * u64::from(slot), 4);
        let is_own =
            |cluster| cluster == first || table.may_belong_to(cluster, scan.volume[id].number);
        slot > 0
            && units.at(span.start).is_some_and(is_own)
            && scan.device.bytes(span) == scan.volume[child].number.to_be_bytes()
    };
    // Where the children have lost their places as well, all that is listed must be such records.
    let has_lost_place = |number: u32| match records.by_number.get(number) {
        Some(child) => {
            let stated = records.stated[child.index()];
            stated.is_rebuilt && (stated.parent == NONE || stated.slot == 0)
        }
        None => destroyed.position(number).is_some(),
    };
    let sample = Span::new(units.offset(first), units.size.clamp(8, LIST_SAMPLE).into());
    let sample = scan.device.bytes(sample);
    let count = words(&sample).next().unwrap_or(0) as usize;
    let lists_lost_records = count > 0 && words(&sample).skip(1).take(count).all(has_lost_place);
    if children.iter().any(is_listed) || lists_lost_records {
        FirstCluster::ListsAChild
    } else if table.links.next(first).unit().is_none() && scan.is_blank(&[Extent::unit(first)]) {
        FirstCluster::Blank
    } else {
        FirstCluster::HoldsData
    }
}

fn report_contradictions(scan: &mut Scan, geometry: Geometry, id: NodeId, stated: u8) {
    let node = scan.volume[id];
    let base = geometry.record_at(node.number);
    let (value, noun) =
        if node.is_dir() { (KIND_DIRECTORY, "directory") } else { (KIND_FILE, "file") };
    if value != stated {
        let message = format!("has kind {stated}, but all else shows it to be a {noun}");
        let fix = Fix::new(format!("make it a {noun}"), [Action::set(&record::KIND, base, value)]);
        let finding = Finding::new(Code::KindWrong, message);
        scan.report(finding.on(id).at(record::KIND.span(base)).fix(fix));
    }
    if node.is_dir() && node.size != 0 {
        let message = format!("is a directory, but has size {}", node.size);
        let fix = Fix::new("set the size to 0", [Action::set(&record::LENGTH, base, 0u32)]);
        let finding = Finding::new(Code::FieldWrong, message);
        scan.report(finding.on(id).at(record::LENGTH.span(base)).fix(fix));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EMPTY: KindEvidence = KindEvidence {
        stated: KIND_LOST,
        size: 0,
        first_cluster: FirstCluster::Blank,
        is_named_as_parent: false,
        has_extension: None,
    };

    #[test]
    fn a_listed_child_makes_a_directory_whatever_the_record_says() {
        let first_cluster = FirstCluster::ListsAChild;
        let evidence = KindEvidence { stated: KIND_FILE, size: 9, first_cluster, ..EMPTY };
        assert_eq!(decide(evidence), (Kind::Dir, true));
    }

    #[test]
    fn data_makes_a_file_even_if_records_name_it_as_their_parent() {
        let first_cluster = FirstCluster::HoldsData;
        let evidence = KindEvidence {
            stated: KIND_DIRECTORY,
            first_cluster,
            is_named_as_parent: true,
            ..EMPTY
        };
        assert_eq!(decide(evidence), (Kind::File, true));
    }

    #[test]
    fn a_blank_cluster_is_decided_by_the_size_or_the_children() {
        assert_eq!(decide(KindEvidence { size: 9, ..EMPTY }), (Kind::File, true));
        assert_eq!(decide(KindEvidence { is_named_as_parent: true, ..EMPTY }), (Kind::Dir, true));
    }

    #[test]
    fn the_name_alone_gives_only_a_guess() {
        assert_eq!(
            decide(KindEvidence { has_extension: Some(false), ..EMPTY }),
            (Kind::Dir, false)
        );
        assert_eq!(
            decide(KindEvidence { has_extension: Some(true), ..EMPTY }),
            (Kind::File, false)
        );
    }
}
