//! How a volume differs from its previous state, indexed so that drawing only looks things up.

use foldhash::{HashMap, HashSet};

use super::document::NO_VOLUME;
use crate::device::Span;
use crate::format::Analysis;
use crate::job::diff::{self, FileChangeKind, Side};
use crate::model::{ByteRanges, Code, Finding, NodeId, Severity};

/// One write may format a whole volume. `dufs-inspect diff` lists everything.
const MAX_LINES: usize = 300;

/// The first lines of a list.
#[derive(Default)]
pub struct Excerpt<T> {
    pub lines: Vec<T>,
    pub total: usize,
}

impl<T> Excerpt<T> {
    fn of(lines: impl ExactSizeIterator<Item = T>) -> Self {
        Self { total: lines.len(), lines: lines.take(MAX_LINES).collect() }
    }
}

pub struct Marks {
    /// The previous state.
    pub before: Analysis,
    /// The bytes that differ, in the image and in order.
    pub runs: Vec<Span>,
    pub bytes: ByteRanges,
    pub fields: Excerpt<String>,
    pub files: Excerpt<String>,
    pub findings_gone: Excerpt<(Severity, String)>,
    pub findings_new: Excerpt<(Severity, String)>,
    nodes: HashMap<NodeId, FileChangeKind>,
    changes_below: HashSet<NodeId>,
    /// By the path that it had before.
    moved: HashMap<Vec<u8>, NodeId>,
    new_findings: HashSet<(Code, Option<NodeId>, String)>,
}

fn finding_lines(analysis: &Analysis, findings: &[&Finding]) -> Excerpt<(Severity, String)> {
    Excerpt::of(findings.iter().map(|finding| {
        let sentence = super::document::sentence(&analysis.volume, finding);
        (finding.severity(), format!("{}  {sentence}", finding.code.name()))
    }))
}

impl Marks {
    /// Compares two states of the volume at `base`, whose `sides` differ only `within` these spans.
    pub fn between(
        [old, new]: [&Analysis; 2],
        sides: [Side; 2],
        within: &[Span],
        base: u64,
    ) -> Self {
        let mut changed = diff::differing([sides[0].device, sides[1].device], within);
        let fields = diff::lines(&diff::fields(sides, within));
        // A write that commits a format's own log also changes the blocks that it will go to.
        let replayed = old.driver.replayed().iter().chain(new.driver.replayed());
        let replayed = Span::merged(replayed.map(|(from, to)| Span::new(*to, from.len)).collect());
        changed.extend(diff::differing([old.device.as_ref(), new.device.as_ref()], &replayed));
        let changed = Span::merged(changed);

        // What an unreadable volume holds is unknown, not gone.
        let (files, [gone, came]) = if new.volume.format == NO_VOLUME {
            Default::default()
        } else {
            (diff::files([old, new], Some(&changed)), diff::findings([old, new]))
        };
        let runs: Vec<Span> = changed.iter().map(|span| span.shifted(base)).collect();
        let mut marks = Self {
            before: old.clone(),
            bytes: ByteRanges::new(runs.clone()),
            runs,
            fields: Excerpt::of(fields.into_iter().map(|(_, line)| line)),
            files: Excerpt::of(files.iter().map(ToString::to_string)),
            findings_gone: finding_lines(old, &gone),
            findings_new: finding_lines(new, &came),
            nodes: HashMap::default(),
            changes_below: HashSet::default(),
            moved: HashMap::default(),
            new_findings: came.iter().map(|it| (it.code, it.node, it.message.clone())).collect(),
        };
        for file in files {
            let Some(node) = file.nodes[1] else { continue };
            marks.nodes.insert(node, file.change);
            marks.moved.extend(file.from.map(|from| (from, node)));
            for dir in new.volume.ancestry(node).skip(1) {
                // All that is above a marked directory is marked too.
                if !marks.changes_below.insert(dir) {
                    break;
                }
            }
        }
        marks
    }

    /// Also marks these bytes of the image, which lie outside the volume.
    pub fn add_bytes(&mut self, spans: Vec<Span>) {
        self.runs = Span::merged([std::mem::take(&mut self.runs), spans].concat());
        self.bytes = ByteRanges::new(self.runs.clone());
    }

    pub fn has_byte(&self, offset: u64) -> bool {
        self.bytes.first_in(Span::new(offset, 1)).is_some()
    }

    pub fn change_of(&self, node: NodeId) -> Option<FileChangeKind> {
        self.nodes.get(&node).copied()
    }

    pub fn has_changes_below(&self, dir: NodeId) -> bool {
        self.changes_below.contains(&dir)
    }

    pub fn moved_from(&self, path: &[u8]) -> Option<NodeId> {
        self.moved.get(path).copied()
    }

    pub fn is_new(&self, finding: &Finding) -> bool {
        self.new_findings.contains(&(finding.code, finding.node, finding.message.clone()))
    }

    /// "added /a.txt, and 2 more", for the status row.
    pub fn summary(&self) -> Option<String> {
        let list = if self.files.total > 0 { &self.files } else { &self.fields };
        // A file's line is padded to form columns.
        let (word, rest) = list.lines.first()?.split_once(' ')?;
        let first = format!("{word} {}", rest.trim_start());
        Some(match list.total - 1 {
            0 => first,
            more => format!("{first}, and {more} more"),
        })
    }
}
