//! Data that no directory leads to. It becomes orphans, which a repair moves to a directory.

use super::content::guess_extension;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, Kind, NodeId, Runs};
use crate::text;

impl Scan<'_> {
    pub fn is_blank(&self, extents: &[Extent]) -> bool {
        extents.iter().all(|&extent| self.device.is_zero(self.volume.units.span(extent)))
    }

    /// A name for the file of `size` bytes, or else the directory, that starts at `unit`. It fits
    /// every format: at most eight characters, a dot and three more.
    pub fn found_name(&self, unit: u32, size: Option<u64>) -> String {
        let number = unit % 10_000_000;
        let Some(size) = size else { return format!("d{number:07}") };
        let head = self.device.bytes(Span::new(self.volume.units.offset(unit), size.min(256)));
        format!("f{number:07}.{}", guess_extension(&head))
    }

    /// Makes an orphan file of `size` bytes from units that no record describes.
    pub fn found_file(&mut self, extents: &[Extent], size: u64) -> NodeId {
        let start = extents.first().map_or(0, |extent| extent.start);
        let name = self.found_name(start, Some(size));
        let id = self.found_node(name.as_bytes(), Kind::File, extents);
        self.volume[id].size = size;
        id
    }

    /// Makes an orphan directory, named after `number`, that no record describes.
    pub fn found_directory(&mut self, number: u32, extents: &[Extent]) -> NodeId {
        self.found_node(self.found_name(number, None).as_bytes(), Kind::Dir, extents)
    }

    fn found_node(&mut self, name: &[u8], kind: Kind, extents: &[Extent]) -> NodeId {
        let id = self.volume.add(NodeId::ORPHANS, name, kind);
        self.volume.set_extents(id, extents);
        self.volume[id].flags.set(Flags::UNRECORDED, true);
        self.volume[id].flags.set(Flags::DAMAGED, true);
        id
    }

    /// Reports a node that is a child of [`NodeId::ORPHANS`]. `why` follows its path.
    pub fn report_orphan(
        &mut self,
        code: Code,
        node: NodeId,
        home: Option<NodeId>,
        why: &str,
        span: Option<Span>,
    ) {
        if let Some(home) = home
            && !self.volume[node].flags.has(Flags::UNRECORDED)
        {
            self.volume.homes.insert(node, home);
        }
        let place = home.map_or("the directory for found files".into(), |h| self.volume.shown(h));
        let whole = if self.volume[node].is_dir() { ", with all that is in it," } else { "" };
        let fix = Fix::new(format!("put it{whole} in {place}"), [Action::Adopt { node, home }]);
        self.report(Finding::new(code, why).on(node).at(span).fix(fix));
    }
}

/// Sorts lost chains into those that are kept as files and those that are only zeros.
#[derive(Default)]
pub struct Leftovers {
    pub actions: Vec<Action>,
    pub kept: Vec<NodeId>,
    /// Every unit, kept or not.
    pub extents: Vec<Extent>,
    pub chains: u64,
    freed: u32,
}

impl Leftovers {
    /// Takes one chain, split into files of at most `most` units whose length `size_of` gives.
    pub fn take(
        &mut self,
        scan: &mut Scan,
        chain: &[Extent],
        most: u32,
        size_of: impl Fn(&Scan, &[Extent]) -> u64,
    ) {
        self.chains += 1;
        for extent in chain {
            extent.push_onto(&mut self.extents);
        }
        if scan.is_blank(chain) {
            self.freed += chain.total();
            self.actions.extend(chain.iter().copied().map(Action::Release));
            return;
        }
        for skip in (0..chain.total()).step_by(most.max(1) as usize) {
            let part = chain.part(skip, most);
            let size = size_of(scan, &part);
            let node = scan.found_file(&part, size);
            self.kept.push(node);
            self.actions.push(Action::Adopt { node, home: None });
        }
    }

    /// What the actions do, as part of a fix's summary.
    pub fn summary(&self, scan: &Scan) -> String {
        let files = text::count(self.kept.len(), "file");
        let keep = format!("keep the data as {files} in the directory for found files");
        let free = format!("free {} holding only zeros", scan.volume.units.count(self.freed));
        match (self.kept.is_empty(), self.freed) {
            (true, _) => free,
            (false, 0) => keep,
            (false, _) => format!("{keep}, and {free}"),
        }
    }

    /// Reports all the chains as one finding, if there are any.
    pub fn report(self, scan: &mut Scan, code: Code, message: String, span: Option<Span>) {
        if self.chains > 0 {
            let summary = self.summary(scan);
            let mut finding = Finding::new(code, message).at(span);
            finding.count = self.chains;
            finding.others = self.kept.iter().map(|&node| (Some(node), None)).collect();
            scan.report(finding.fix(Fix::new(summary, self.actions)));
        }
    }
}
