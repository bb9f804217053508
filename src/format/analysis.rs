//! A volume that has been decoded and checked, and the questions that front ends ask of it.
//! Its format's [`Driver`] answers those that the model cannot.

use std::sync::Arc;

use super::{Options, Scrambler};
use crate::check::Scan;
use crate::device::{Device, Overlay, Shared, Span};
use crate::editor::resize::Resizer;
use crate::editor::{Editor, Writer};
use crate::error::{Error, Hint, Result};
use crate::model::{
    Code, Extent, Finding, Flags, Kind, NodeId, Runs, Severity, Structure, Target, Time, TimeKind,
    Times, Volume,
};
use crate::text;

/// A format's knowledge of one volume.
pub trait Driver: Send + Sync {
    /// The structure that holds the byte at `offset`; `None` for file content and plain bytes.
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure>;

    /// The record, inode or directory entry that describes a node.
    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span>;

    /// Every field of that entry.
    fn entry(&self, analysis: &Analysis, node: NodeId) -> Option<Structure> {
        self.structure_at(analysis, self.entry_span(analysis, node)?.start)
    }

    /// The bytes of a unit outside the data area, or of a record or inode that is not in use.
    fn span_outside_model(&self, _target: Target) -> Option<Span> {
        None
    }

    /// The blocks of a log that [`Analysis::device`] shows as replayed: where each one is stored,
    /// and the offset that it goes to. Of two for one offset, the later counts.
    fn replayed(&self) -> &[(Span, u64)] {
        &[]
    }

    /// A node's times. `image` and `volume` may be an editor's, and so newer than the driver.
    fn times(&self, _image: &dyn Device, _volume: &Volume, _node: NodeId) -> Times {
        Times::default()
    }

    /// How many names a node has, if the format stores that.
    fn link_count(&self, _image: &dyn Device, _volume: &Volume, _node: NodeId) -> Option<u32> {
        None
    }

    /// The second name that a path may call a node by, such as `PROGRA~1`.
    fn short_name(&self, _analysis: &Analysis, _node: NodeId) -> Option<Vec<u8>> {
        None
    }

    /// `None` for a format that can only be read.
    fn writer(&self, _analysis: &Analysis) -> Option<Box<dyn Writer>> {
        None
    }

    /// For giving the volume another size.
    fn resizer<'a>(&'a self, analysis: &'a Analysis) -> Result<Box<dyn Resizer + 'a>> {
        Err(Error::refused(format!(
            "{} volumes cannot be resized; create one of the new size, and copy the files to it",
            analysis.volume.format
        )))
    }

    /// Why the volume may not be edited as it is, with the next step.
    fn why_read_only(&self) -> Option<Error> {
        None
    }

    /// Whether the format supports baking: cutting the image after its last unit in use, to ship it
    /// small. A baked volume is read-only until it is given its full length back.
    fn can_bake(&self) -> bool {
        false
    }

    /// Where the allocation table has its entry for a unit, in each copy that is in use.
    fn table_entries(&self, _unit: u32) -> Vec<u64> {
        Vec::new()
    }

    /// Recalculates the checksums over the byte at `offset`, which `image` has changed, and returns
    /// the names of those that changed. A checksum that was itself set stays.
    fn update_checksums(
        &self,
        _analysis: &Analysis,
        _image: &mut Overlay,
        _offset: u64,
    ) -> Vec<&'static str> {
        Vec::new()
    }

    /// Writes the label to every place that has it. An empty one removes it.
    fn set_label(&self, analysis: &Analysis, _image: &mut Overlay, _label: &str) -> Result<()> {
        Err(Error::refused(format!("{} has no label", analysis.volume.format)))
    }

    /// Puts a time that takes several fields into the bytes of an entry. `false` if it has none such.
    fn set_time(&self, _entry: &mut [u8], _kind: TimeKind, _time: Time) -> bool {
        false
    }

    /// The bytes that surely are structure, where they are stored. What may be a file's content,
    /// such as the slack of a table or junk in a directory, is not among them.
    fn metadata(&self, analysis: &Analysis) -> Vec<Span>;

    /// Scrambles the names and labels in `image`, deleted ones too, and any entries that it finds
    /// in the `others`, which are not metadata. Hashes and checksums follow.
    fn scramble_names(
        &self,
        analysis: &Analysis,
        image: &mut Overlay,
        others: &[Span],
        scrambler: &Scrambler,
    );
}

#[derive(Clone)]
pub struct Analysis {
    /// The bytes that the model describes. A format with a log shows them as replayed.
    pub device: Shared,
    pub volume: Volume,
    /// Worst first.
    pub findings: Vec<Finding>,
    pub driver: Arc<dyn Driver>,
    /// How it was opened, with the format that was found.
    pub options: Options,
}

impl Analysis {
    pub fn new(
        device: &Shared,
        mut scan: Scan,
        driver: impl Driver + 'static,
        options: &Options,
    ) -> Self {
        if options.dffs {
            scan.demand_contiguity();
        }
        let unreadable = device.unreadable();
        if let Some(first) = unreadable.first() {
            let bytes = text::count(unreadable.iter().map(|span| span.len).sum::<u64>(), "byte");
            let mut message = format!("{bytes} could not be read, and are treated as zeros");
            message.extend(device.why_unreadable().map(|why| format!(": {why}")));
            let mut finding = Finding::new(Code::SectorUnreadable, message).at(*first);
            finding.others = unreadable[1..].iter().map(|&span| (None, Some(span))).collect();
            scan.volume.mark_unread(&unreadable);
            scan.report(finding);
        }
        if let Some(overhang) = options.overhang {
            overhang.report(&mut scan);
        }
        let Scan { mut volume, findings, .. } = scan;
        let mut findings = findings.finish(&mut volume);
        withhold_fixes_if_too_long(&mut findings);
        for finding in findings.iter_mut().filter(|it| it.code == Code::ImageTruncated) {
            finding.message.extend(device.why_missing(device.len()).map(|why| format!("; {why}")));
        }
        let options = Options { format: Some(volume.format), may_count: false, ..*options };
        Self { device: device.clone(), volume, findings, driver: Arc::new(driver), options }
    }

    pub fn errors(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| finding.severity() == Severity::Error)
    }

    /// Whether every file has a node: see [`Options::may_count`].
    pub fn is_whole(&self) -> bool {
        self.volume.counted.files == 0
    }

    pub fn writer(&self) -> Result<Box<dyn Writer>> {
        self.driver.writer(self).ok_or_else(|| {
            let message =
                format!("this {} volume can be read, but not changed", self.volume.format);
            Error::refused(message).hint(Hint::Extract)
        })
    }

    /// An editor on `base`, the device that this was opened on.
    pub fn editor(&self, base: &Shared, now: Time) -> Result<Editor> {
        assert!(self.is_whole(), "a change needs the nodes of all files");
        Ok(Editor::new(base.clone(), self.volume.clone(), self.writer()?, now))
    }

    fn is_recorded(&self, node: NodeId) -> bool {
        node != NodeId::ORPHANS && !self.volume[node].flags.has(Flags::UNRECORDED)
    }

    /// The record, inode or directory entry that describes a node.
    pub fn entry_span(&self, node: NodeId) -> Option<Span> {
        self.is_recorded(node).then(|| self.driver.entry_span(self, node))?
    }

    /// Every field of a node's record, inode or directory entry.
    pub fn entry(&self, node: NodeId) -> Option<Structure> {
        self.is_recorded(node).then(|| self.driver.entry(self, node))?
    }

    pub fn times(&self, node: NodeId) -> Times {
        if !self.is_recorded(node) {
            return Times::default();
        }
        self.driver.times(self.device.as_ref(), &self.volume, node)
    }

    pub fn modified(&self, node: NodeId) -> Option<Time> {
        self.times(node).modified
    }

    /// How many names a node has, if the format stores that.
    pub fn link_count(&self, node: NodeId) -> Option<u32> {
        if !self.is_recorded(node) {
            return None;
        }
        self.driver.link_count(self.device.as_ref(), &self.volume, node)
    }

    /// The node at `path`, whose steps may be short names.
    pub fn lookup(&self, path: &[u8], preferred: Kind) -> Result<NodeId> {
        let short_name =
            |node| self.is_recorded(node).then(|| self.driver.short_name(self, node))?;
        self.volume.lookup_with_aliases(path, preferred, short_name)
    }

    /// Reads a node's content from `at` on, and returns how many bytes there were.
    pub fn read(&self, node: NodeId, at: u64, buffer: &mut [u8]) -> usize {
        self.volume.read(self.device.as_ref(), node, at, buffer)
    }

    /// How many bytes of a file read as zeros because they are missing, past the end of the
    /// image, or in a sector that a read so far could not get. Ask after reading it.
    pub fn missing_bytes(&self, node: NodeId) -> u64 {
        let (found, readable) = (&self.volume[node], self.volume.readable_len(node));
        self.missing_in(node, Span::new(0, if found.is_dir() { readable } else { found.size }))
    }

    /// Like [`Self::missing_bytes`], for the part `wanted` of the content.
    pub fn missing_in(&self, node: NodeId, wanted: Span) -> u64 {
        let mut absent = self.device.unreadable();
        absent.push(Span::between(self.device.len(), u64::MAX));
        let absent = Span::merged(absent);
        let placed = Span::between(wanted.start, wanted.end().min(self.volume.readable_len(node)));
        let missing = |(at, len): (Option<u64>, u64)| match at {
            Some(at) => {
                Span::new(at, len).split_by(&absent).iter().filter(|p| p.1).map(|p| p.0.len).sum()
            }
            None => len,
        };
        let valid = Span::between(placed.start, placed.end().min(self.volume.valid_len(node)));
        wanted.len - placed.len
            + self.volume.locate(node, valid).into_iter().map(missing).sum::<u64>()
    }

    pub fn node_numbered(&self, number: u32) -> Option<NodeId> {
        self.volume.numbering?;
        self.volume.ids().find(|&id| self.volume[id].number == number && self.is_recorded(id))
    }

    /// The offset that a pointer leads to, if that exists.
    pub fn follow(&self, target: Target) -> Option<u64> {
        let units = self.volume.units;
        match target {
            Target::Unit(unit) => units.range.contains(unit).then(|| units.offset(unit)),
            Target::NodeNumber(number) => Some(self.entry_span(self.node_numbered(number)?)?.start),
            Target::Offset(offset) => Some(offset),
        }
    }

    /// Where the byte shown at `offset` is stored, if it comes from a log that is not replayed yet.
    pub fn replayed_from(&self, offset: u64) -> Option<u64> {
        let covers = |&&(from, to): &&(Span, u64)| Span::new(to, from.len).contains(offset);
        self.driver.replayed().iter().rfind(covers).map(|(from, to)| from.start + (offset - to))
    }

    /// What holds the byte at `offset`. Every byte has an answer, even if it is "padding".
    pub fn describe(&self, offset: u64) -> Structure {
        if let Some(structure) = self.driver.structure_at(self, offset) {
            return structure;
        }
        let volume = &self.volume;
        if let Some(region) = volume.regions.iter().find(|region| region.span.contains(offset)) {
            return Structure::plain(region.name.clone(), region.span);
        }
        match volume.units.at(offset) {
            Some(unit) => self.describe_unit(unit, offset),
            None => {
                let known = volume.regions.iter().map(|region| region.span);
                let known =
                    Span::merged(known.chain([volume.units.span(volume.units.range)]).collect());
                let gaps =
                    Span::new(0, self.device.len().max(offset.saturating_add(1))).split_by(&known);
                let gap = gaps.iter().map(|(gap, _)| *gap).find(|gap| gap.contains(offset));
                Structure::plain("padding", gap.unwrap_or(Span::new(offset, 1)))
            }
        }
    }

    fn describe_unit(&self, unit: u32, offset: u64) -> Structure {
        let (volume, units) = (&self.volume, self.volume.units);
        let (span, name) = (units.span(Extent::unit(unit)), units.name(&[Extent::unit(unit)]));
        let Some(owner) = volume.owner_of(unit) else {
            let within = |set: &[Extent]| [Extent::unit(unit)].without(set).is_empty();
            let state = match (within(&volume.free), within(&volume.bad)) {
                (true, _) => "free",
                (_, true) => "bad",
                _ => "lost",
            };
            return Structure::plain(format!("{state} {name}"), span);
        };
        let before = volume.position_in(owner, span.start).unwrap_or(0);
        let content =
            Span::new(span.start, volume.valid_len(owner).saturating_sub(before).min(span.len));
        let structure = if content.contains(offset) {
            Structure::plain(format!("content in {name}"), content)
        } else {
            Structure::plain(format!("slack in {name}"), Span::between(content.end(), span.end()))
        };
        structure.of(Some(owner))
    }
}

/// The part of a volume that does not fit its partition may be intact on the disk behind it. A
/// repair that cannot see that part would free or cut the files in it.
fn withhold_fixes_if_too_long(findings: &mut [Finding]) {
    let cannot_fit = |one: &&mut Finding| one.code == Code::ImageTruncated && one.fix.is_none();
    let Some(cause) = findings.iter_mut().find(cannot_fit) else { return };
    cause.message += ". Nothing is written to a volume that does not fit its partition or disk";
    for finding in findings {
        finding.fix = None;
    }
}
