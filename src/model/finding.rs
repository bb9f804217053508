//! A fault, where it is, and what would mend it.

use super::{Code, Condition, Extent, FieldDef, Flags, NodeId, Severity, Volume};
use crate::device::Span;

/// One step of a fix. A repair runs the steps of all chosen fixes in the order of this list.
#[derive(Debug, Clone)]
pub enum Action {
    SetLength(u64),
    Write {
        at: u64,
        bytes: Vec<u8>,
    },
    Zero(Span),
    Copy {
        from: Span,
        to: u64,
    },
    /// Gives the bits of `mask` in the byte at `at` the values they have in `value`.
    Bits {
        at: u64,
        mask: u8,
        value: u8,
    },
    /// Marks units that no node owns as free.
    Release(Extent),
    /// Removes a node's entry, and its record unless it has other names. Its units are left alone.
    Drop(NodeId),
    /// Writes a node's chain and size as the model has them. Holes get fresh units, and so do the
    /// `borrowed` positions of the chain, which belong to another node and are copied.
    Store {
        node: NodeId,
        borrowed: Vec<Extent>,
    },
    /// Writes a directory's own structure (its list or dot entries) as the model has it.
    Rebuild(NodeId),
    /// Gives a node a valid name that its siblings do not have.
    Rename(NodeId),
    /// Gives an orphan an entry in `home`, or else in the directory for found files.
    Adopt {
        node: NodeId,
        home: Option<NodeId>,
    },
    /// Moves a node into one run.
    Relocate(NodeId),
    /// Recomputes counts and hints, as every other change to the allocation does too.
    Recompute,
}

impl Action {
    /// Sets `field` of the structure at `base`.
    pub fn set(field: &FieldDef, base: u64, value: impl Into<u64>) -> Self {
        Self::Write { at: field.span(base).start, bytes: field.encode(value) }
    }

    pub fn store(node: NodeId) -> Self {
        Self::Store { node, borrowed: Vec::new() }
    }

    /// The node that it works on, if it works on one.
    pub fn node(&self) -> Option<NodeId> {
        match *self {
            Self::Drop(node) | Self::Rebuild(node) | Self::Rename(node) | Self::Relocate(node) => {
                Some(node)
            }
            Self::Store { node, .. } | Self::Adopt { node, .. } => Some(node),
            _ => None,
        }
    }

    /// Whether it has a say in which bytes a file ends up with.
    fn decides_content(&self) -> bool {
        matches!(
            self,
            Self::SetLength(_)
                | Self::Drop(_)
                | Self::Store { .. }
                | Self::Adopt { .. }
                | Self::Recompute
        )
    }

    pub fn stage(&self) -> u8 {
        match self {
            Self::SetLength(_) => 0,
            Self::Write { .. } | Self::Zero(_) | Self::Copy { .. } | Self::Bits { .. } => 1,
            Self::Release(_) => 2,
            Self::Drop(_) => 3,
            Self::Store { .. } => 4,
            Self::Rebuild(_) => 5,
            Self::Rename(_) => 6,
            Self::Adopt { .. } => 7,
            Self::Relocate(_) => 8,
            Self::Recompute => 9,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Fix {
    /// An imperative in lower case. It says how many bytes go, if any do.
    pub summary: String,
    /// It leaves a file short of bytes. Follows from the files' conditions; no fix sets it.
    pub lossy: bool,
    /// It leaves a guess in a file. Follows from the conditions too.
    pub guessed: bool,
    pub actions: Vec<Action>,
}

impl Fix {
    pub fn new(summary: impl Into<String>, actions: impl Into<Vec<Action>>) -> Self {
        Self { summary: summary.into(), lossy: false, guessed: false, actions: actions.into() }
    }
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub code: Code,
    /// Reads on from the node's path, if there is one. Safe to print.
    pub message: String,
    pub node: Option<NodeId>,
    /// Relative to the volume.
    pub span: Option<Span>,
    pub fix: Option<Fix>,
    /// How many like faults this stands for.
    pub count: u64,
    /// The nodes and bytes of the others.
    pub others: Vec<(Option<NodeId>, Option<Span>)>,
}

impl Finding {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { code, message, node: None, span: None, fix: None, count: 1, others: Vec::new() }
    }

    pub fn on(self, node: impl Into<Option<NodeId>>) -> Self {
        Self { node: node.into(), ..self }
    }

    pub fn at(self, span: impl Into<Option<Span>>) -> Self {
        Self { span: span.into(), ..self }
    }

    pub fn fix(self, fix: impl Into<Option<Fix>>) -> Self {
        Self { fix: fix.into(), ..self }
    }

    pub fn severity(&self) -> Severity {
        self.code.severity()
    }

    pub fn is_lossy(&self) -> bool {
        self.fix.as_ref().is_some_and(|fix| fix.lossy)
    }

    /// Every node and span that it touches, its own first.
    pub fn places(&self) -> impl Iterator<Item = (Option<NodeId>, Option<Span>)> + '_ {
        std::iter::once((self.node, self.span)).chain(self.others.iter().copied())
    }

    /// Every node that it touches, its own first.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.places().filter_map(|(node, _)| node)
    }

    /// Whether it is only about counts and hints, which any change may leave stale.
    pub fn is_bookkeeping(&self) -> bool {
        let only_recomputes =
            |fix: &Fix| fix.actions.iter().all(|action| matches!(action, Action::Recompute));
        self.severity() == Severity::Note || self.fix.as_ref().is_some_and(only_recomputes)
    }

    /// Works out what the fix costs from the conditions of the files whose content it stores.
    pub fn weigh_fix(&mut self, volume: &Volume) {
        let Some(fix) = &self.fix else { return };
        let (mut lossy, mut guessed) = (false, false);
        if matches!(self.code, Code::SectorsDestroyed | Code::TableCopiesDiffer)
            || fix.actions.iter().any(Action::decides_content)
        {
            for damage in self.places().filter_map(|(node, _)| volume.damage.get(&node?)) {
                lossy |= damage.missing > 0;
                guessed |= damage.guessed_from.is_some();
            }
        }
        // Writing a destroyed table again marks as free whatever was not found in it.
        lossy |= self.code == Code::SectorsDestroyed && !volume.unsearched.is_empty();
        if let Some(fix) = &mut self.fix {
            (fix.lossy, fix.guessed) = (lossy, guessed);
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        let cost = |finding: &Self| finding.fix.as_ref().map(|fix| (fix.lossy, fix.guessed));
        self.code == other.code && cost(self) == cost(other)
    }

    fn absorb(&mut self, other: Self) {
        self.count += other.count;
        self.others.extend(other.places());
        if let (Some(fix), Some(more)) = (&mut self.fix, other.fix) {
            fix.actions.extend(more.actions);
        }
    }
}

/// Collects findings, and folds a flood of like ones into one.
#[derive(Default)]
pub struct Findings {
    groups: Vec<Group>,
}

struct Group {
    like: Vec<Finding>,
    folded: u64,
}

impl Findings {
    /// More like findings than this are a flood.
    const FLOOD: usize = 20;

    pub fn add(&mut self, finding: Finding) {
        let Some(group) = self.groups.iter_mut().find(|group| group.like[0].is_like(&finding))
        else {
            return self.groups.push(Group { like: vec![finding], folded: 0 });
        };
        group.like.push(finding);
        if group.folded > 0 || group.like.len() > Self::FLOOD {
            for other in group.like.split_off(1) {
                group.like[0].absorb(other);
                group.folded += 1;
            }
        }
    }

    /// Adds `later`, which has none like these.
    pub fn append(&mut self, later: Self) {
        self.groups.extend(later.groups);
    }

    /// The nodes that any finding touches.
    pub fn nodes(&self) -> foldhash::HashSet<NodeId> {
        let all = self.groups.iter().flat_map(|group| &group.like);
        all.flat_map(Finding::places).filter_map(|(node, _)| node).collect()
    }

    pub fn has_errors(&self) -> bool {
        self.groups.iter().any(|group| group.like[0].severity() == Severity::Error)
    }

    /// The findings, worst first. Gives a condition to each node that an error touches.
    pub fn finish(self, volume: &mut Volume) -> Vec<Finding> {
        let mut all = Vec::new();
        for Group { mut like, folded } in self.groups {
            if folded > 0 {
                like[0].message += &format!(" (and {folded} more like it)");
                if let Some(fix) = &mut like[0].fix {
                    fix.summary += &format!(", and the same for the other {folded}");
                }
            }
            all.extend(like);
        }
        all.sort_by_key(Finding::severity);
        for action in all.iter().flat_map(|finding| &finding.fix).flat_map(|fix| &fix.actions) {
            // A format that changes only an alias has marked the node as restored.
            if let Action::Rename(node) = *action
                && volume.condition(node) == Condition::Sound
            {
                volume.mark_nameless(node, "its name cannot be kept");
            }
        }
        volume.mark_orphans();
        volume.mark_below_nameless();
        volume.mark_hard_links();
        for finding in &mut all {
            if finding.severity() == Severity::Error {
                for node in finding.places().filter_map(|(node, _)| node) {
                    volume[node].flags.set(Flags::DAMAGED, true);
                    // Lying in pieces breaks a rule, but costs a file nothing.
                    if finding.code != Code::ChainFragmented {
                        volume.mark_restored(node, "the damage did not affect its content");
                    }
                }
            }
            finding.weigh_fix(volume);
        }
        all
    }
}
