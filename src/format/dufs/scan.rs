//! Decoding and checking a DUFS volume, from the header to the free space.

use super::describe::Dufs;
use super::geometry::{self, Geometry};
use super::layout::{
    HEAD_MARK, TAIL_MARK, encode_name, header, link, make_root, name_fault, name_in, record,
    time_at,
};
use super::records::Records;
use super::chain::{Pieces, report_back_link};
use super::table::Table;
use super::tree::Tree;
use crate::check::Scan;
use crate::check::chains::{ChainRules, Chains, Claim};
use crate::check::found::Leftovers;
use crate::device::{Shared, Span, used_length};
use crate::error::{Error, Result};
use crate::format::{Analysis, Options};
use crate::model::{Action, Code, Extent, FieldDef, Finding, Fix, NodeId, Runs, Volume};
use crate::text;

/// 2020-01-01, for a record that needs a date when the volume has none.
const FIRST_DATE: u64 = 1 << 12 | 1 << 7;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let head = device.bytes(Span::new(0, header::SIZE as u64));
    let geometry = geometry::infer(device.as_ref(), &head).ok_or_else(|| {
        Error::unrecognised(
            "no DUFS geometry fits: the header is damaged or the image ends inside the cluster \
             table, and no root record was found. Check that the copy is complete",
        )
    })?;
    let mut volume = Volume::new("dufs", geometry.units());
    volume.numbering = Some("record");
    volume.add_region("header", Span::new(0, header::SIZE as u64));
    volume.add_region("cluster table", geometry.links());
    volume.add_region("record table", geometry.records());
    let mut scan = Scan::new(device.as_ref(), volume);
    let date =
        Some(header::CREATED_DATE.get(&head)).filter(|&date| date != 0).unwrap_or(FIRST_DATE);
    let declared = check_header(&mut scan, &head, geometry);
    check_root(&mut scan, &head, geometry, date);

    let table = Table::read(device.as_ref(), geometry);
    let records = Records::read(&mut scan, geometry, &table, date);
    check_chains_and_tree(&mut scan, geometry, &table, &records);
    check_free_space(&mut scan, geometry, &table, options.thorough);
    check_counters(&mut scan, &head, geometry, &table, &records);
    let is_cut = check_length(&mut scan, declared, options.can_grow);

    let baked = !is_cut && device.len() < declared;
    let when = |date| time_at(date, &head).map_or("never".into(), |time| time.to_string());
    scan.volume.facts = vec![
        ("volume size", format!("{} ({declared} bytes)", text::size(declared))),
        ("records in use", format!("{} of {}", records.by_number.len(), geometry.count)),
        ("created", when(&header::CREATED_DATE)),
        ("defragmented", when(&header::DEFRAGMENTED_DATE)),
        ("baked", if baked { "yes, read-only" } else { "no" }.into()),
    ];
    Ok(Analysis::new(device, scan, Dufs { geometry, baked }, options))
}

/// Returns the volume size as it should be.
fn check_header(scan: &mut Scan, head: &[u8], geometry: Geometry) -> u64 {
    for (field, mark) in [(header::HEAD, HEAD_MARK), (header::TAIL, TAIL_MARK)] {
        if field.slice(head) != mark {
            let (said, right) = (text::escape(field.slice(head)), text::escape(mark));
            let fix = Fix::new(
                format!("write '{right}'"),
                [Action::Write { at: field.at as u64, bytes: mark.to_vec() }],
            );
            let message = format!("the header's {} is '{said}', not '{right}'", field.name);
            scan.report(Finding::new(Code::SignatureWrong, message).at(field.span(0)).fix(fix));
        }
    }
    let sizes = [header::VOLUME_SIZE.get(head), scan.device.len()];
    let declared =
        sizes.into_iter().find(|&size| geometry.fits(size)).unwrap_or(geometry.full_size());
    let right = [
        (header::CLUSTER_SIZE, geometry.cluster_size.into()),
        (header::VOLUME_SIZE, declared),
        (header::COUNT, geometry.count.into()),
    ];
    scan.report_geometry("header", 0, head, &right);
    declared
}

fn check_root(scan: &mut Scan, head: &[u8], geometry: Geometry, date: u64) {
    let span = Span::new(geometry.record_at(0), record::SIZE as u64);
    let root = scan.device.bytes(span);
    let names = [name_in(&header::NAME, head), name_in(&record::NAME, &root)];
    let valid = names.iter().find(|name| name_fault(&header::NAME, name).is_none());
    scan.volume.label = valid.cloned().unwrap_or_else(|| b"volume".to_vec());
    if let Some(fault) = name_fault(&header::NAME, &names[0]) {
        let action = Action::Write {
            at: header::NAME.at as u64,
            bytes: encode_name(&header::NAME, &scan.volume.label),
        };
        let fix = Fix::new(format!("name it '{}'", text::escape(&scan.volume.label)), [action]);
        scan.report(
            Finding::new(Code::LabelInvalid, format!("the volume name {fault}"))
                .at(header::NAME.span(0))
                .fix(fix),
        );
    }
    let mut right = root.clone();
    make_root(&mut right, &scan.volume.label, ((date as u32) << 16).to_be_bytes());
    if let Some(field) =
        record::LAYOUT.fields.iter().find(|field| field.slice(&root) != field.slice(&right))
    {
        let (said, should) = (field.decode(0, &root).value, field.decode(0, &right).value);
        let message = format!("the root record's {} is {said}, not {should}", field.name);
        let fix = Fix::new(
            "write the root record's fixed values",
            [Action::Write { at: span.start, bytes: right }],
        );
        scan.report(
            Finding::new(Code::RootWrong, message)
                .on(NodeId::ROOT)
                .at(field.span(span.start))
                .fix(fix),
        );
    }
}

fn check_chains_and_tree(scan: &mut Scan, geometry: Geometry, table: &Table, records: &Records) {
    let mut chains = Chains::new(&table.links, &geometry);
    let mut broken = Vec::new();
    for node in records.nodes() {
        let entry = scan.volume[node];
        let first = table.links.pointer(records.stated[node.index()].first);
        let claim = Claim {
            node,
            first,
            wanted: (!entry.is_dir()).then(|| geometry.file_clusters(entry.size)),
        };
        let is_its_own = |chain: &[Extent]| {
            table.confirms(chain, entry.number) && (node == NodeId::ROOT || chain[0].start != 0)
        };
        if !chains.claim_if_sound(&mut scan.volume, claim, is_its_own) {
            broken.push(claim);
        }
    }
    let mut pieces = Pieces::gather(scan, geometry, table, &chains);
    for &claim in &broken {
        pieces.resolve(scan, &mut chains, claim);
    }
    Tree::build(scan, geometry, records, &mut |number| {
        let clusters = pieces.take_owned_by(&chains, number);
        chains.take(&clusters);
        clusters
    });
    chains.finish(scan);
    // A chain that the common passes found whole may still have both back fields wrong.
    let reported = scan.findings.nodes();
    for Claim { node, .. } in broken.into_iter().filter(|claim| !reported.contains(&claim.node)) {
        let chain = scan.volume.extents(node);
        if !table.confirms(chain, scan.volume[node].number) {
            let span = geometry.link_span(chain[0].start);
            let message = "the previous and owner fields of its chain are wrong".into();
            report_back_link(scan, node, span, message);
        }
    }
}

fn check_free_space(scan: &mut Scan, geometry: Geometry, table: &Table, read_content: bool) {
    let units = scan.volume.units;
    if read_content {
        let mut dirty = Vec::new();
        for span in scan.volume.free.iter().flat_map(|&run| scan.device.data_in(units.span(run))) {
            let (Some(first), Some(last)) = (units.at(span.start), units.at(span.end() - 1)) else {
                continue;
            };
            let step = units.holding(crate::device::CHUNK) as usize;
            let blocks = (first..=last)
                .step_by(step)
                .map(|start| Extent::between(start, (last + 1).min(start + step as u32)));
            let clusters = blocks
                .filter(|&block| !scan.is_blank(&[block]))
                .flat_map(Extent::units)
                .map(Extent::unit);
            dirty.extend(clusters.filter(|&cluster| !scan.is_blank(&[cluster])));
        }
        let dirty = Extent::merged(dirty);
        let mut found = Leftovers::default();
        for &run in &dirty {
            found.take(scan, &[run], u32::MAX, |scan, chain| geometry.size_of(scan, chain, None));
        }
        scan.volume.free = scan.volume.free.without(&dirty);
        let message = format!("there is data in the free {}", units.name(&dirty));
        found.report(
            scan,
            Code::FreeSpaceDirty,
            message,
            dirty.first().map(|&run| units.span(run)),
        );
    }
    let malformed = table.malformed.without(&table.malformed.without(&scan.volume.free));
    if let Some(first) = malformed.first() {
        let message = format!(
            "a previous cluster or an owner is set for the free {}",
            units.name(&malformed)
        );
        let actions: Vec<_> = malformed.iter().copied().map(Action::Release).collect();
        let finding =
            Finding::new(Code::FreeEntryMalformed, message).at(geometry.link_span(first.start));
        scan.report(finding.fix(Fix::new("write the entry of a free cluster", actions)));
    }
}

/// A counter that fits the table either as it is or as it will be is not a fault of its own.
fn check_counters(
    scan: &mut Scan,
    head: &[u8],
    geometry: Geometry,
    table: &Table,
    records: &Records,
) {
    let marked_free = table.links.free().total();
    let recorded = || records.nodes().flat_map(|id| scan.volume.extents(id)).copied();
    let (stated, hint) = (header::FREE_COUNT.get32(head), header::CLUSTER_HINT.get32(head));
    let mut faults = Vec::new();
    if stated != marked_free && stated != geometry.count - Extent::merged(recorded()).total() {
        let message =
            format!("the header counts {stated} free clusters, but the table has {marked_free}");
        faults.push((Code::FreeCountWrong, header::FREE_COUNT, message, "count them again"));
    }
    let mut check_hint = |field: FieldDef, noun: &str, in_use: bool| {
        let hint = field.get32(head);
        let fault = if (1..geometry.count).contains(&hint) {
            in_use.then_some("is in use")
        } else {
            Some("cannot be given out")
        };
        if let Some(fault) = fault.filter(|_| marked_free > 0) {
            let message = format!("the {} names {noun} {hint}, which {fault}", field.name);
            faults.push((Code::HintWrong, field, message, "point it at a free one"));
        }
    };
    let cluster_in_use =
        table.links.run_at(hint).is_some() && recorded().any(|extent| extent.contains(hint));
    check_hint(header::CLUSTER_HINT, "cluster", cluster_in_use);
    check_hint(
        header::RECORD_HINT,
        "record",
        records.by_number.contains_key(&header::RECORD_HINT.get32(head)),
    );
    for (code, field, message, summary) in faults {
        scan.report(
            Finding::new(code, message)
                .at(field.span(0))
                .fix(Fix::new(summary, [Action::Recompute])),
        );
    }
}

/// Returns whether the image is cut short. One that ends on a cluster boundary after the last
/// cluster in use is baked, and the very last cluster need only be there as far as it is used.
fn check_length(scan: &mut Scan, declared: u64, can_grow: bool) -> bool {
    let (volume, units, len) = (&scan.volume, scan.volume.units, scan.device.len());
    if len >= units.offset(units.range.end()) {
        return false;
    }
    let last = volume.owners().iter().map(|&(extent, id)| (extent.last(), id)).max();
    let used_end = last.map_or(units.origin, |(cluster, id)| {
        let content = if volume[id].is_dir() {
            4 * (volume.children(id).len() as u64 + 2)
        } else {
            volume[id].size
        };
        let before = volume.position_in(id, units.offset(cluster)).unwrap_or(0);
        units.offset(cluster) + content.saturating_sub(before).clamp(1, units.size.into())
    });
    let is_ragged = len < declared
        && len.checked_sub(units.origin).is_none_or(|data| data % u64::from(units.size) != 0);
    let is_cut = is_ragged || len < used_end;
    if is_cut {
        scan.report_truncation(declared.max(used_end), can_grow);
    }
    is_cut
}

impl ChainRules for Geometry {
    fn link_span(&self, cluster: u32) -> Span {
        Span::new(self.link_at(cluster), link::SIZE as u64)
    }

    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        Some(record::FIRST.span(self.record_at(volume[node].number)))
    }

    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        Some(record::LENGTH.span(self.record_at(volume[node].number)))
    }

    fn max_units(&self) -> u32 {
        u32::MAX
    }

    /// The content ends where the zeros of its last cluster begin. Binary content may itself end
    /// in zeros, so it keeps them unless the stated size ends just there.
    fn size_of(&self, scan: &Scan, chain: &[Extent], stated: Option<u64>) -> u64 {
        let Some(last) = chain.last() else { return 0 };
        let content = scan.unit_content(last.last());
        let (used, cluster_size) = (used_length(&content) as u64, u64::from(self.cluster_size));
        let in_last = match stated.map(|size| size % cluster_size) {
            Some(rest) if (used..used + 4).contains(&rest) => rest,
            _ if used == 0 || text::is_text(&content[..used as usize]) => used,
            _ => used.max(cluster_size - 1),
        };
        scan.volume.units.bytes(chain.total() - 1) + in_last
    }
}
