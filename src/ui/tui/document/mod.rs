//! One volume, ready to be shown. It is built on the worker, so that drawing only looks things up.
//!
//! The model counts offsets from the volume's start. Here they count from the image's.

pub mod state;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::conditions::Conditions;
use super::marks::Marks;
use super::snapshot::Snapshot;
use super::timeline::Moment;
use crate::device::{Clip, Overlay, Shared, Span};
use crate::error::{Error, Result};
use crate::format::disk::{self, DiskLayout, Selection};
use crate::format::{Analysis, Options};
use crate::job::image::{Image, OpenVolume};
use crate::job::rescue::Rescue;
use crate::model::{
    Finding, Fix, Flags, NodeId, Severity, Stats, Structure, Target, UsageIndex, Volume, fold_case,
};

/// Stands for the format in a state of the image that has no readable volume.
pub const NO_VOLUME: &str = "no volume";

/// What a cursor is on. This is the selection that links the views.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Focus {
    pub node: Option<NodeId>,
    /// In the image.
    pub offset: Option<u64>,
    /// In the content of `node`, when that is looked at on its own.
    pub position: Option<u64>,
}

impl Focus {
    pub fn node(node: NodeId) -> Self {
        Self { node: Some(node), ..Self::default() }
    }

    /// The file, or else the image, and the position in it.
    pub fn in_hex(self) -> (Option<NodeId>, u64) {
        (self.position.and(self.node), self.position.or(self.offset).unwrap_or(0))
    }
}

pub struct Document {
    /// The volume as the image has it, with its deleted entries.
    pub opened: OpenVolume,
    pub disk_layout: Arc<DiskLayout>,
    pub selection: Selection,
    /// The search that found these files, if one did, and which of its trees they are.
    pub rescue: Option<(Arc<Rescue>, usize)>,
    /// The name of the job in the journal that can still be undone.
    pub job_to_undo: Option<&'static str>,
    /// Why no volume can be read, in a state of the image that has none.
    pub no_volume: Option<Error>,
    /// Where it lies on a timeline.
    pub moment: Option<Moment>,
    /// How it differs from the previous state.
    pub marks: Option<Marks>,
    /// Its bytes, for the next state to be compared with.
    pub snapshot: Option<Arc<Snapshot>>,
    /// While another program is writing: the snapshot from before that began.
    pub baseline: Option<Option<Arc<Snapshot>>>,
    /// It shows the volume as a plan would leave it.
    pub is_preview: bool,
    /// Its files' conditions come from the repair that was just written.
    pub is_repaired: bool,
    /// What is shown: that of `opened`, or in a preview what a plan would make of it.
    pub analysis: Arc<Analysis>,
    /// Where the volume starts.
    pub base: u64,
    /// The whole image, with the volume as the analysis sees it.
    pub bytes: Shared,
    /// Those of the journal, the partition table and the volume, worst first.
    pub findings: Vec<Finding>,
    pub usage_index: UsageIndex,
    pub stats: Stats,
    pub conditions: Conditions,
    sorted: HashMap<NodeId, Vec<NodeId>>,
    findings_on: HashMap<NodeId, Vec<usize>>,
    damage_below: HashSet<NodeId>,
    damage: Vec<Span>,
}

/// A finding to show: its offsets moved by `base`, and its fix without the actions.
fn for_display(finding: &Finding, base: u64) -> Finding {
    let shift = |span: Option<Span>| span.map(|span| span.shifted(base));
    let words = |fix: &Fix| Fix { summary: fix.summary.clone(), actions: Vec::new(), ..*fix };
    Finding {
        message: finding.message.clone(),
        span: shift(finding.span),
        fix: finding.fix.as_ref().map(words),
        others: finding.others.iter().map(|&(node, span)| (node, shift(span))).collect(),
        ..*finding
    }
}

/// Ignores case, and puts each number's length before it, so that 9 sorts before 10.
fn sort_key(name: &[u8]) -> Vec<u8> {
    let mut key = Vec::with_capacity(name.len() + 4);
    for part in name.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        let zeros = part.iter().take_while(|&&byte| byte == b'0').count();
        if part[0].is_ascii_digit() {
            key.extend([b'0', u8::try_from(part.len() - zeros).unwrap_or(u8::MAX)]);
        }
        fold_case(&part[zeros..], &mut key);
    }
    key
}

/// Each directory's entries: live ones first, directories first, then by name.
fn sort_children(volume: &Volume) -> HashMap<NodeId, Vec<NodeId>> {
    let sorted = |dir| {
        let mut children = volume.children(dir).to_vec();
        children.sort_by_cached_key(|&id| {
            (volume[id].flags.has(Flags::DELETED), !volume[id].is_dir(), sort_key(volume.name(id)))
        });
        (dir, children)
    };
    volume.ids().chain([NodeId::ORPHANS]).filter(|&id| volume[id].is_dir()).map(sorted).collect()
}

/// A finding with the path of its file.
pub fn sentence(volume: &Volume, finding: &Finding) -> String {
    match finding.node {
        Some(node) => format!("{}: {}", volume.shown(node), finding.message),
        None => finding.message.clone(),
    }
}

pub fn touches(finding: &Finding, offset: u64) -> bool {
    finding.places().any(|(_, span)| span.is_some_and(|span| span.contains(offset)))
}

fn volume_at(disk_layout: &DiskLayout, offset: u64) -> Option<usize> {
    disk_layout.locations.iter().position(|location| location.span.contains(offset))
}

impl Document {
    /// Checks the volume of `image` that holds `offset`, or else the first.
    pub fn open(image: &Image, selection: Selection, offset: Option<u64>) -> Result<Self> {
        let disk_layout = Arc::new(image.find_volumes(&selection)?);
        let index = offset.and_then(|offset| volume_at(&disk_layout, offset)).unwrap_or(0);
        Self::open_nth(image, disk_layout, selection, index)
    }

    fn open_nth(
        image: &Image,
        disk_layout: Arc<DiskLayout>,
        selection: Selection,
        index: usize,
    ) -> Result<Self> {
        let options = Options { deleted: true, ..selection.options };
        // What the check read is remembered for `require_current`.
        let opened = OpenVolume::for_writing(image, &disk_layout.locations[index], &options)?;
        let analysis = opened.analysis.clone();
        Ok(Self::new(opened, disk_layout, selection, analysis))
    }

    /// Like [`Self::open`], for an image that is changing. In some states it may have no volume,
    /// and then there are only its bytes to show.
    pub fn open_state(image: &Image, selection: Selection, offset: Option<u64>) -> Self {
        Self::open(image, selection, offset).unwrap_or_else(|error| {
            let opened = OpenVolume::found(image, 0, state::without_volume(&image.device));
            let (disk_layout, analysis) =
                (DiskLayout::bare(opened.location.clone()), opened.analysis.clone());
            let document = Self::new(opened, Arc::new(disk_layout), selection, analysis);
            Self { no_volume: Some(error), ..document }
        })
    }

    /// Prepares it for the image to be changed, by us or by others.
    pub fn live(self) -> Self {
        let snapshot = Snapshot::take(&self.opened).map(Arc::new);
        Self { snapshot, job_to_undo: self.opened.image.job_to_undo(), ..self }
    }

    pub fn of_rescue(
        image: &Image,
        selection: Selection,
        rescue: Arc<Rescue>,
        index: usize,
    ) -> Self {
        let source = &rescue.sources[index];
        let opened = OpenVolume::found(image, source.start, source.analysis.clone());
        let (disk_layout, analysis) =
            (DiskLayout::bare(opened.location.clone()), opened.analysis.clone());
        let mut document = Self::new(opened, Arc::new(disk_layout), selection, analysis);
        // An old volume is read through a boot sector that the medium does not have.
        document.bytes = image.device.clone();
        Self { rescue: Some((rescue, index)), ..document }
    }

    /// Another volume of the same image.
    pub fn sibling(&self, index: usize) -> Result<Self> {
        if let Some(moment) = &self.moment {
            return Ok(moment.in_volume_at(self.disk_layout.locations[index].span.start));
        }
        Self::open_nth(&self.opened.image, self.disk_layout.clone(), self.selection, index)
            .map(Self::live)
    }

    /// The same volume, as the image has it now.
    pub fn reload(&self) -> Result<Self> {
        let image = self.opened.image.reopen()?;
        Ok(Self::open_state(&image, self.selection, Some(self.opened.start)).live())
    }

    /// The same volume, as a plan would leave it.
    pub fn preview(&self, after: Arc<Analysis>) -> Self {
        let mut opened = self.opened.clone();
        opened.image.unfinished = None;
        Self {
            is_preview: true,
            ..Self::new(opened, self.disk_layout.clone(), self.selection, after)
        }
    }

    /// The volume without its deleted entries, for a plan to be made from.
    pub fn check_for_writing(&self) -> Result<OpenVolume> {
        if let Some(error) = &self.no_volume {
            return Err(error.clone());
        }
        let options = Options { deleted: false, ..self.selection.options };
        OpenVolume::for_writing(&self.opened.image, &self.opened.location, &options)
    }

    /// The index of the volume of the disk that holds `offset`.
    pub fn volume_at(&self, offset: u64) -> Option<usize> {
        volume_at(&self.disk_layout, offset)
    }

    /// Which of the disk's volumes this is.
    pub fn volume_index(&self) -> usize {
        self.volume_at(self.opened.start).unwrap_or(0)
    }

    fn new(
        opened: OpenVolume,
        disk_layout: Arc<DiskLayout>,
        selection: Selection,
        analysis: Arc<Analysis>,
    ) -> Self {
        let (base, volume) = (opened.start, &analysis.volume);
        let outer = opened.image.unfinished.iter().chain(&disk_layout.findings);
        let inner = analysis.findings.iter().map(|finding| for_display(finding, base));
        let mut findings: Vec<Finding> = outer.cloned().chain(inner).collect();
        findings.sort_by_key(Finding::severity);
        let mut image = Overlay::new(opened.image.device.clone());
        image.paste(base, Clip::of(&analysis.device, Span::new(0, analysis.device.len())));
        let mut document = Self {
            base,
            rescue: None,
            bytes: Arc::new(image),
            findings,
            usage_index: UsageIndex::new(volume),
            stats: volume.stats(),
            conditions: Conditions::default(),
            sorted: sort_children(volume),
            findings_on: HashMap::default(),
            damage_below: HashSet::default(),
            damage: Vec::new(),
            job_to_undo: None,
            no_volume: None,
            moment: None,
            marks: None,
            snapshot: None,
            baseline: None,
            is_preview: false,
            is_repaired: false,
            opened,
            disk_layout,
            selection,
            analysis,
        };
        document.index_findings();
        document.index_conditions();
        document
    }

    fn index_conditions(&mut self) {
        self.conditions = Conditions::new(self.volume(), self.walk(NodeId::ROOT).map(|(id, _)| id));
    }

    /// A repaired volume looks sound, so its files get the conditions that `planned` gave them.
    pub fn inherit_conditions(&mut self, planned: &Volume) {
        let affected = planned.affected_files().into_iter();
        let by_path: HashMap<_, _> =
            affected.map(|(id, damage)| (planned.listed_path(id), damage)).collect();
        if by_path.is_empty() {
            return;
        }
        self.is_repaired = true;
        let volume = &mut Arc::make_mut(&mut self.analysis).volume;
        for id in volume.ids() {
            let is_live_file = !volume[id].is_dir() && !volume[id].flags.has(Flags::DELETED);
            if is_live_file && let Some(damage) = by_path.get(&volume.listed_path(id)) {
                volume.inherit_condition(id, damage);
            }
        }
        self.index_conditions();
    }

    fn index_findings(&mut self) {
        for (index, finding) in self.findings.iter().enumerate() {
            for (node, span) in finding.places() {
                if finding.severity() != Severity::Note {
                    self.damage.extend(span);
                }
                let Some(node) = node else { continue };
                let indices = self.findings_on.entry(node).or_default();
                if indices.last() != Some(&index) {
                    indices.push(index);
                }
                if finding.severity() == Severity::Error {
                    for dir in self.analysis.volume.ancestry(node).skip(1) {
                        // All that is above a marked directory is marked too.
                        if !self.damage_below.insert(dir) {
                            break;
                        }
                    }
                }
            }
        }
        self.damage = Span::merged(std::mem::take(&mut self.damage));
    }

    pub fn volume(&self) -> &Volume {
        &self.analysis.volume
    }

    /// The word for a node's condition.
    pub fn label(&self, node: NodeId) -> &'static str {
        self.volume().condition(node).label(self.is_repaired)
    }

    pub fn has_errors(&self) -> bool {
        self.findings.first().is_some_and(|worst| worst.severity() == Severity::Error)
    }

    /// The table keeps the volume from being repaired, or is all that is damaged.
    pub fn needs_table_repair(&self) -> bool {
        let is_in_the_way =
            self.opened.location.is_unlisted() || self.analysis.options.overhang.is_some();
        is_in_the_way || !self.has_fixes() && !self.disk_layout.findings.is_empty()
    }

    pub fn has_fixes(&self) -> bool {
        self.findings.iter().any(|finding| finding.fix.is_some())
    }

    pub fn children(&self, dir: NodeId) -> &[NodeId] {
        self.sorted.get(&dir).map_or(&[], Vec::as_slice)
    }

    /// Everything below `dir` in the order of the tree, each with its depth (1 for a child).
    pub fn walk(&self, dir: NodeId) -> impl Iterator<Item = (NodeId, usize)> + '_ {
        let mut stack = vec![(dir, 0)];
        let next = move || {
            let (id, depth) = stack.pop()?;
            if self.volume()[id].is_dir() {
                stack.extend(self.children(id).iter().rev().map(|&child| (child, depth + 1)));
            }
            Some((id, depth))
        };
        std::iter::from_fn(next).skip(1)
    }

    pub fn sentence(&self, finding: &Finding) -> String {
        sentence(self.volume(), finding)
    }

    /// Indices into `findings`, worst first.
    pub fn findings_on(&self, node: NodeId) -> &[usize] {
        self.findings_on.get(&node).map_or(&[], Vec::as_slice)
    }

    pub fn worst_on(&self, node: NodeId) -> Option<Severity> {
        self.findings_on(node).first().map(|&index| self.findings[index].severity())
    }

    pub fn has_damage_below(&self, dir: NodeId) -> bool {
        self.damage_below.contains(&dir)
    }

    pub fn findings_at(&self, offset: u64) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(move |finding| touches(finding, offset))
    }

    /// The damaged range that holds `offset`.
    pub fn damage_at(&self, offset: u64) -> Option<Span> {
        let index = self.damage.partition_point(|span| span.end() <= offset);
        self.damage.get(index).copied().filter(|span| span.contains(offset))
    }

    pub fn in_volume(&self, offset: u64) -> Option<u64> {
        self.opened.location.span.contains(offset).then(|| offset - self.base)
    }

    /// The length of a file, or else of the image.
    pub fn len_of(&self, file: Option<NodeId>) -> u64 {
        file.map_or(self.bytes.len(), |file| self.volume().readable_len(file))
    }

    /// Reads from a file, or else from the image.
    pub fn read(&self, file: Option<NodeId>, at: u64, buffer: &mut [u8]) {
        match file {
            Some(file) => drop(self.analysis.read(file, at, buffer)),
            None => self.bytes.read(at, buffer),
        }
    }

    /// Whether a byte that has been read was really there.
    pub fn is_readable(&self, offset: u64) -> bool {
        let unreadable = self.opened.image.device.unreadable();
        offset < self.bytes.len() && !unreadable.iter().any(|span| span.contains(offset))
    }

    pub fn describe(&self, offset: u64) -> Structure {
        let Some(inside) = self.in_volume(offset) else { return self.describe_outside(offset) };
        let mut structure = self.analysis.describe(inside);
        structure.span = structure.span.shifted(self.base);
        for field in &mut structure.fields {
            field.span = field.span.shifted(self.base);
        }
        structure
    }

    fn describe_outside(&self, offset: u64) -> Structure {
        let disk_layout = &self.disk_layout;
        let in_table = disk_layout.structures.iter().any(|span| span.contains(offset));
        if in_table && let Some(mut structure) = disk::describe(&self.opened.image.device, offset) {
            // Its pointers count from the image's start, which `follow` does not.
            for field in &mut structure.fields {
                field.target = None;
            }
            return structure;
        }
        disk_layout.describe_gap(self.bytes.len(), offset, "outside the volume")
    }

    pub fn follow(&self, target: Target) -> Option<u64> {
        Some(self.base.saturating_add(self.analysis.follow(target)?))
            .filter(|&to| to < self.bytes.len())
    }

    pub fn place_at(&self, offset: u64) -> Focus {
        Focus { node: self.describe(offset).node, offset: Some(offset), position: None }
    }

    pub fn entry_of(&self, node: NodeId) -> Option<Focus> {
        let offset = self.base + self.analysis.entry_span(node)?.start;
        Some(Focus { offset: Some(offset), ..Focus::node(node) })
    }

    /// Byte `position` of a node's content.
    pub fn place_in(&self, node: NodeId, position: u64) -> Focus {
        let offset = self.volume().offset_in(node, position).map(|offset| self.base + offset);
        Focus { node: Some(node), offset, position: Some(position) }
    }

    /// The start of a node's content, or its entry if it has none.
    pub fn content_of(&self, node: NodeId) -> Focus {
        match self.len_of(Some(node)) {
            0 => self.entry_of(node).unwrap_or(Focus::node(node)),
            _ => self.place_in(node, 0),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_sort_as_people_count() {
        let names = ["2.txt", "10.txt", "a", "a0", "A9", "a010", "a11", "ab"];
        assert!(names.is_sorted_by_key(|name| super::sort_key(name.as_bytes())));
    }
}
