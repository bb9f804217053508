//! Checks that every format shares. A format decodes its structures and hands them to these passes.

pub mod names;
mod unit_set;

pub use unit_set::UnitSet;

use crate::device::{Device, Span};
use crate::model::{
    Action, Code, Extent, FieldDef, Finding, Findings, Fix, Flags, NodeId, Runs, Volume,
};
use crate::text;

/// How many files one message names.
const NAMES_SHOWN: usize = 8;

/// A volume while it is being decoded.
pub struct Scan<'a> {
    pub device: &'a dyn Device,
    pub volume: Volume,
    pub findings: Findings,
}

impl<'a> Scan<'a> {
    pub fn new(device: &'a dyn Device, volume: Volume) -> Self {
        Self { device, volume, findings: Findings::default() }
    }

    /// Mark a doubtful file before reporting its fault: findings fold by what their fixes cost.
    pub fn report(&mut self, mut finding: Finding) {
        finding.weigh_fix(&self.volume);
        self.findings.add(finding);
    }

    /// Reports the magic number of the header at `base` if it is not `right`.
    pub fn report_magic(&mut self, name: &str, field: &FieldDef, base: u64, right: u64) {
        let span = field.span(base);
        if self.device.bytes(span) != field.encode(right) {
            let message = format!("the {name}'s {} is not {right:#x}", field.name);
            let fix = Fix::new("write the correct value", [Action::set(field, base, right)]);
            self.report(Finding::new(Code::SignatureWrong, message).at(span).fix(fix));
        }
    }

    /// Reports, as one finding, the fields of a header that do not have their `right` value. `bases`
    /// are the offsets of its copies that are equally wrong.
    pub fn report_geometry(
        &mut self,
        name: &str,
        bases: &[u64],
        header: &[u8],
        right: &[(FieldDef, u64)],
    ) {
        let wrong: Vec<_> =
            right.iter().filter(|(field, value)| field.get(header) != *value).collect();
        let Some((first, _)) = wrong.first() else { return };
        let list = |word: &dyn Fn(&FieldDef, u64) -> String| {
            wrong.iter().map(|(field, value)| word(field, *value)).collect::<Vec<_>>().join(", ")
        };
        let said = list(&|field, _| format!("{} {}", field.name, field.get(header)));
        let summary =
            format!("set {}", list(&|field, value| format!("the {} to {value}", field.name)));
        let set_at =
            |&base| wrong.iter().map(move |(field, value)| Action::set(field, base, *value));
        let fix = Fix::new(summary, bases.iter().flat_map(set_at).collect::<Vec<_>>());
        let message = format!("the {name} says {said}, but other data on the volume disagrees");
        self.report(Finding::new(Code::GeometryWrong, message).at(first.span(bases[0])).fix(fix));
    }

    /// The bytes of a unit, as far as the device has them.
    pub fn unit_content(&self, unit: u32) -> Vec<u8> {
        let span = self.volume.units.span(Extent::unit(unit));
        self.device.sparse_bytes(Span::between(span.start, span.end().min(self.device.len())))
    }

    /// The units of `area` that are not in a hole of the image, nor past its end.
    pub fn outside_holes(&self, area: Extent) -> Vec<Extent> {
        let units = self.volume.units;
        let data = self.device.data_in(units.span(area));
        Extent::merged(data.iter().filter_map(|span| {
            Some(Extent::between(units.at(span.start)?, units.at(span.end() - 1)? + 1))
        }))
    }

    /// The files and directories with content past the end of the device, and how many bytes.
    pub fn cut_off(&self) -> Vec<(NodeId, u64)> {
        let present = self.device.len();
        let missing = |id| -> u64 {
            let places = self.volume.locate(id, Span::new(0, self.volume.valid_len(id)));
            let beyond = |(at, len): &(Option<u64>, u64)| {
                at.map_or(0, |at| (at + len).saturating_sub(present.max(at)))
            };
            places.iter().map(beyond).sum()
        };
        self.volume.owning_ids().map(|id| (id, missing(id))).filter(|&(_, n)| n > 0).collect()
    }

    /// Reports an image that ends before `needed`, naming what reaches into the missing part.
    /// Call it once the nodes have their extents.
    pub fn report_truncation(&mut self, needed: u64, can_grow: bool) {
        let present = self.device.len();
        let cut = self.cut_off();
        let mut message =
            format!("the image ends at byte {present}, but the volume needs {needed}");
        let mut summary = format!("add {} of zeros to the image", text::size(needed - present));
        if cut.is_empty() {
            message += "; no file has data in the missing part";
        } else {
            let names: Vec<_> =
                cut.iter().take(NAMES_SHOWN).map(|&(id, _)| self.volume.shown(id)).collect();
            let more = if cut.len() > NAMES_SHOWN {
                format!(" and {} more", cut.len() - NAMES_SHOWN)
            } else {
                "".into()
            };
            let lost = text::count(cut.iter().map(|(_, bytes)| bytes).sum::<u64>(), "byte");
            message += &format!("; cut off: {}{more}", names.join(", "));
            summary +=
                &format!("; {lost} of {} will read as zeros", text::count(cut.len(), "file"));
        }
        for &(id, bytes) in &cut {
            let reason =
                format!("the image ends too early, so it lacks {}", text::count(bytes, "byte"));
            self.volume.mark_incomplete(id, bytes, reason);
        }
        let fix = Fix::new(summary, [Action::SetLength(needed)]);
        let mut finding = Finding::new(Code::ImageTruncated, message)
            .at(Span::new(present.saturating_sub(1), 1))
            .fix(can_grow.then_some(fix));
        finding.others = cut.iter().map(|&(id, _)| (Some(id), None)).collect();
        self.report(finding);
    }

    /// Reports every chain that is not one run, for `--dffs`.
    pub fn demand_contiguity(&mut self) {
        for id in self.volume.ids() {
            let extents = self.volume.extents(id);
            let flags = self.volume[id].flags;
            let is_exempt =
                flags.has(Flags::ALIAS) || flags.has(Flags::DELETED) || flags.has(Flags::SYSTEM);
            if extents.len() > 1 && !is_exempt {
                self.report_fragmented(Code::ChainFragmented, id);
            }
        }
    }

    pub fn report_fragmented(&mut self, code: Code, id: NodeId) {
        let (extents, units) = (self.volume.extents(id), self.volume.units);
        let message =
            format!("is fragmented into {} parts: {}", extents.len(), units.name(extents));
        let summary = format!("make its {} contiguous", units.count(extents.total()));
        let second = extents.get(1).filter(|extent| !extent.is_hole());
        let finding = Finding::new(code, message)
            .on(id)
            .at(second.map(|extent| units.span(Extent::unit(extent.start))))
            .fix(Fix::new(summary, [Action::Relocate(id)]));
        self.report(finding);
    }
}
