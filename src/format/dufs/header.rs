//! Checking the header, the root record that repeats it, and the length of the image.

use super::geometry::{Geometry, HEADER};
use super::layout::{
    HEAD_MARK, TAIL_MARK, encode_name, header, make_root, name_fault, name_in, record, time_at,
};
use super::records::Records;
use super::table::ClusterTable;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Extent, FieldDef, Finding, Fix, NodeId, Runs};
use crate::recover::destroyed::{DestroyedRange, Fill};
use crate::text;

/// 2020-01-01, for a volume that has lost every date.
const FIRST_DATE: u64 = 1 << 12 | 1 << 7;

pub struct Header {
    /// All zeros if it is destroyed.
    bytes: Vec<u8>,
    destroyed: Option<Fill>,
    geometry: Geometry,
    /// The volume size as it should be.
    pub volume_size: u64,
    /// The day that the volume was made, for whatever has lost its own date.
    pub date: u64,
}

impl Header {
    pub fn new(scan: &Scan, mut bytes: Vec<u8>, geometry: Geometry) -> Self {
        // Its first, middle and last fields are all wrong, so the others are not believed either.
        let is_destroyed = header::HEAD.slice(&bytes) != HEAD_MARK
            && header::COUNT.get32(&bytes) != geometry.count
            && header::TAIL.slice(&bytes) != TAIL_MARK;
        let destroyed = is_destroyed.then(|| Fill::of(&bytes));
        if is_destroyed {
            bytes.fill(0);
        }
        let sizes = [header::VOLUME_SIZE.get(&bytes), scan.device.len()];
        let volume_size =
            sizes.into_iter().find(|&size| geometry.fits(size)).unwrap_or(geometry.full_size());
        let root = scan.device.bytes(geometry.record_span(0));
        let date = if header::CREATED_DATE.get(&bytes) != 0 {
            header::CREATED_DATE.get(&bytes)
        } else if time_at(&record::CREATED_DATE, &root).is_some() {
            record::CREATED_DATE.get(&root)
        } else {
            FIRST_DATE
        };
        Self { bytes, destroyed, geometry, volume_size, date }
    }

    pub fn is_destroyed(&self) -> bool {
        self.destroyed.is_some()
    }

    pub fn show_time(&self, date: &FieldDef) -> String {
        time_at(date, &self.bytes).map_or("never".into(), |time| time.to_string())
    }

    /// Sets the volume's label and checks all but the counters. Returns the root record as it
    /// should be; one that `is_root_destroyed` is left to the fix of its range.
    pub fn check(&self, scan: &mut Scan, is_root_destroyed: bool) -> Vec<u8> {
        let span = self.geometry.record_span(0);
        let root = if is_root_destroyed { vec![0; record::SIZE] } else { scan.device.bytes(span) };
        let names = [name_in(&header::NAME, &self.bytes), name_in(&record::NAME, &root)];
        let valid = names.into_iter().find(|name| name_fault(&header::NAME, name).is_none());
        scan.volume.label = valid.unwrap_or_else(|| b"volume".to_vec());
        if let Some(fill) = self.destroyed {
            self.report_destroyed(scan, fill);
        } else {
            self.check_signatures(scan);
            scan.report_geometry("header", &[0], &self.bytes, &self.sizes());
            self.check_label(scan);
        }
        let mut right = root.clone();
        make_root(&mut right, &scan.volume.label, ((self.date as u32) << 16).to_be_bytes());
        if !is_root_destroyed {
            check_root(scan, span, &root, &right);
        }
        right
    }

    fn sizes(&self) -> [(FieldDef, u64); 3] {
        [
            (header::CLUSTER_SIZE, self.geometry.cluster_size.into()),
            (header::VOLUME_SIZE, self.volume_size),
            (header::COUNT, self.geometry.count.into()),
        ]
    }

    fn report_destroyed(&self, scan: &mut Scan, fill: Fill) {
        let mut bytes = vec![0; header::SIZE];
        header::HEAD.set_bytes(&mut bytes, HEAD_MARK);
        header::NAME.set_bytes(&mut bytes, &encode_name(&header::NAME, &scan.volume.label));
        for (field, value) in self.sizes() {
            field.set(&mut bytes, value);
        }
        header::CREATED_DATE.set(&mut bytes, self.date);
        header::TAIL.set_bytes(&mut bytes, TAIL_MARK);
        let mut range = DestroyedRange::new(Span::new(0, HEADER), fill);
        range.actions = vec![Action::Write { at: 0, bytes }, Action::Recompute];
        let basis = if scan.volume.geometry_guess.is_some() {
            "the cluster size is a guess, since no directory or file confirms it"
        } else {
            "other data confirms this"
        };
        let summary = format!(
            "rebuild it for {} of {} bytes; {basis}",
            scan.volume.units.count(self.geometry.count),
            self.geometry.cluster_size
        );
        range.report(scan, "the header", summary);
    }

    fn check_signatures(&self, scan: &mut Scan) {
        for (field, mark) in [(header::HEAD, HEAD_MARK), (header::TAIL, TAIL_MARK)] {
            if field.slice(&self.bytes) != mark {
                let (said, right) = (text::escape(field.slice(&self.bytes)), text::escape(mark));
                let action = Action::Write { at: field.at as u64, bytes: mark.to_vec() };
                let fix = Fix::new(format!("write '{right}'"), [action]);
                let message = format!("the header's {} is '{said}', not '{right}'", field.name);
                scan.report(Finding::new(Code::SignatureWrong, message).at(field.span(0)).fix(fix));
            }
        }
    }

    fn check_label(&self, scan: &mut Scan) {
        let name = name_in(&header::NAME, &self.bytes);
        let Some(fault) = name_fault(&header::NAME, &name) else { return };
        let (span, label) = (header::NAME.span(0), &scan.volume.label);
        let action = Action::Write { at: span.start, bytes: encode_name(&header::NAME, label) };
        let fix = Fix::new(format!("name it '{}'", text::escape(label)), [action]);
        let message = format!("the volume name {fault}");
        scan.report(Finding::new(Code::LabelInvalid, message).at(span).fix(fix));
    }

    /// A counter that fits the table either as it is or as it will be is not a fault of its own.
    pub fn check_counters(&self, scan: &mut Scan, table: &ClusterTable, records: &Records) {
        let report = |scan: &mut Scan, code, field: &FieldDef, message: String, summary: &str| {
            let fix = Fix::new(summary, [Action::Recompute]);
            scan.report(Finding::new(code, message).at(field.span(0)).fix(fix));
        };
        let (count, marked_free) = (self.geometry.count, table.links.free().total());
        let recorded = || records.nodes().flat_map(|id| scan.volume.extents(id)).copied();
        let stated = header::FREE_COUNT.get32(&self.bytes);
        let is_miscounted =
            stated != marked_free && stated != count - Extent::merged(recorded()).total();
        let cluster = header::CLUSTER_HINT.get32(&self.bytes);
        let cluster_is_used = table.links.run_at(cluster).is_some()
            && recorded().any(|extent| extent.contains(cluster));
        let record = header::RECORD_HINT.get32(&self.bytes);

        if is_miscounted {
            let message = format!(
                "the header counts {stated} free clusters, but the table has {marked_free}"
            );
            report(scan, Code::FreeCountWrong, &header::FREE_COUNT, message, "count them again");
        }
        // On a full volume the hints have nothing to point at.
        if marked_free == 0 {
            return;
        }
        for (field, noun, hint, is_used) in [
            (header::CLUSTER_HINT, "cluster", cluster, cluster_is_used),
            (header::RECORD_HINT, "record", record, records.by_number.contains(record)),
        ] {
            let fault = if !(1..count).contains(&hint) {
                "cannot be allocated"
            } else if is_used {
                "is in use"
            } else {
                continue;
            };
            let message = format!("the {} names {noun} {hint}, which {fault}", field.name);
            report(scan, Code::HintWrong, &field, message, "point it at a free one");
        }
    }

    /// Returns whether the image is cut short. One that ends on a cluster boundary after the last
    /// cluster in use is baked, and the very last cluster need only be there as far as it is used.
    pub fn check_length(&self, scan: &mut Scan, can_grow: bool) -> bool {
        let (volume, units, len) = (&scan.volume, scan.volume.units, scan.device.len());
        if len >= units.offset(units.range.end()) {
            return false;
        }
        let last_of = |id| volume.extents(id).iter().map(move |extent| (extent.last(), id));
        let last = volume.ids().flat_map(last_of).max();
        let used_end = last.map_or(units.origin, |(cluster, id)| {
            let content = if volume[id].is_dir() {
                // The count, the slots, and the zero at which the library stops.
                4 * (volume.children(id).len() as u64 + 2)
            } else {
                volume[id].size
            };
            let before = volume.position_in(id, units.offset(cluster)).unwrap_or(0);
            units.offset(cluster) + content.saturating_sub(before).clamp(1, units.size.into())
        });
        let is_ragged = len < self.volume_size
            && len.checked_sub(units.origin).is_none_or(|data| data % u64::from(units.size) != 0);
        let is_cut = is_ragged || len < used_end;
        if is_cut {
            scan.report_truncation(self.volume_size.max(used_end), can_grow);
        }
        is_cut
    }
}

fn check_root(scan: &mut Scan, span: Span, root: &[u8], right: &[u8]) {
    let differs = |field: &&FieldDef| field.slice(root) != field.slice(right);
    let Some(field) = record::LAYOUT.fields.iter().find(differs) else { return };
    let (said, should) = (field.decode(0, root).value, field.decode(0, right).value);
    let message = format!("the root record's {} is {said}, not {should}", field.name);
    let action = Action::Write { at: span.start, bytes: right.to_vec() };
    let fix = Fix::new("write the root record's fixed values", [action]);
    let finding = Finding::new(Code::RootWrong, message).on(NodeId::ROOT);
    scan.report(finding.at(field.span(span.start)).fix(fix));
}
