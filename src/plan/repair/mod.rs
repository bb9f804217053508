//! Repair: running the chosen fixes, in rounds, until a check finds nothing more.

mod successors;

use std::sync::Arc;

use foldhash::HashMap;

use self::successors::Successors;
use super::{Change, proof};
use crate::device::{Device, Overlay, Shared, Span};
use crate::editor::Editor;
use crate::error::{Error, Hint, Result};
use crate::format::{self, Analysis, Options};
use crate::model::{Action, Code, Finding, Flags, NodeId, Runs, Time, Volume};

/// One round mends nearly everything; a fix may uncover a fault that it hid.
const MAX_ROUNDS: usize = 12;

/// Which fixes to make.
#[derive(Debug, Clone, Default)]
pub struct Choice {
    /// Indices of the findings to leave as they are.
    pub declined: Vec<usize>,
    /// What the volume has no room for may be removed from it, since the caller saves it elsewhere.
    pub salvage: bool,
    /// Leave lossy fixes that only come to light during the repair, too.
    pub lossless: bool,
}

/// A fix that the plan makes.
pub struct Step {
    /// The analysis of the round that found it, and which of its findings it is.
    pub seen_in: Arc<Analysis>,
    index: usize,
    /// Its index among the findings that the plan was made from; `None` if a fix uncovered it.
    pub original: Option<usize>,
    /// The bytes that it writes.
    pub spans: Vec<Span>,
    /// Why it could not be made in full.
    pub obstacle: Option<Error>,
    /// There was no room, so content went to the host instead.
    pub is_salvaged: bool,
}

impl Step {
    pub fn finding(&self) -> &Finding {
        &self.seen_in.findings[self.index]
    }
}

pub struct Repair {
    pub steps: Vec<Step>,
    /// The volume as it would be. Its findings are what would remain.
    pub after: Analysis,
    pub image: Arc<Overlay>,
    /// What must be saved to the host before the plan is written.
    pub salvage: Vec<(Arc<Analysis>, NodeId)>,
}

impl Repair {
    pub fn change(&self) -> Change {
        Change::reversible(self.image.clone(), self.after.volume.metadata())
    }
}

/// Plans the repair of `before`, which was opened on `base`; `None` if there is nothing to do.
pub fn plan(before: &Analysis, base: &Shared, choice: &Choice) -> Result<Option<Repair>> {
    let declined: Vec<&Finding> =
        choice.declined.iter().filter_map(|&index| before.findings.get(index)).collect();
    let fixable = before.findings.iter().filter(|finding| finding.fix.is_some()).count();
    if fixable <= declined.len() || declined.iter().any(|finding| finding.code.is_foundation()) {
        return Ok(None);
    }
    let same =
        |a: &Finding, b: &Finding| (a.code, a.span, a.is_lossy()) == (b.code, b.span, b.is_lossy());
    let first = Arc::new(format::open(
        base,
        &Options { thorough: true, deleted: false, ..before.options },
    )?);
    let mut planner = Planner {
        image: Overlay::new(base.clone()),
        steps: Vec::new(),
        salvage: Vec::new(),
        may_salvage: choice.salvage,
    };
    let mut chosen = select(&first, |finding| !declined.iter().any(|other| same(finding, other)));
    let mut seen = first.clone();
    for _ in 0..MAX_ROUNDS {
        let edited = planner.run(&seen, &chosen)?;
        let image = Arc::new(planner.image.clone());
        let mut after = proof::reopen(&before.options, &image)?;
        let successors = Successors::find(&seen.volume, &edited, &after.volume);
        for (&old, damage) in &seen.volume.damage {
            if let Some(new) = successors.of(old) {
                after.volume.inherit_condition(new, damage);
            }
        }
        let blocked =
            planner.steps.iter().filter(|step| step.obstacle.is_some()).map(Step::finding);
        let left: Vec<&Finding> = blocked.chain(declined.iter().copied()).collect();
        let is_left = |finding: &Finding| {
            let is_too_lossy = finding.is_lossy()
                && (choice.lossless || declined.iter().any(|other| other.is_lossy()));
            is_too_lossy || left.iter().any(|other| other.code == finding.code)
        };
        chosen = select(&after, |finding| !is_left(finding));
        if !chosen.is_empty() {
            seen = Arc::new(after);
            continue;
        }
        let had = |finding: &Finding| {
            first.findings.iter().any(|old| old.code == finding.code && old.fix.is_none())
        };
        if let Some(new) = after.errors().find(|finding| !is_left(finding) && !had(finding)) {
            return Err(proof::would_leave(&after, new));
        }
        proof::files_unchanged(&first, &after, &image, |node| {
            first.volume[node].flags.has(Flags::DAMAGED)
        })?;
        let Planner { mut steps, salvage, .. } = planner;
        for step in &mut steps {
            step.original = before
                .findings
                .iter()
                .position(|old| same(old, step.finding()) && old.message == step.finding().message);
        }
        return Ok(Some(Repair { steps, after, image, salvage }));
    }
    Err(proof::would_leave(&seen, &seen.findings[chosen[0]]))
}

/// The findings to fix in one round. Relocations wait until nothing else is tangled.
fn select(analysis: &Analysis, wanted: impl Fn(&Finding) -> bool) -> Vec<usize> {
    let findings = &analysis.findings;
    let fixable = (0..findings.len())
        .filter(|&index| findings[index].fix.is_some() && wanted(&findings[index]));
    let is_move = |&index: &usize| {
        matches!(findings[index].code, Code::ChainFragmented | Code::DirectoryFragmented)
    };
    let (moves, mends): (Vec<usize>, Vec<usize>) = fixable.partition(is_move);
    if mends.is_empty() { moves } else { mends }
}

struct Planner {
    image: Overlay,
    steps: Vec<Step>,
    salvage: Vec<(Arc<Analysis>, NodeId)>,
    may_salvage: bool,
}

impl Planner {
    fn run(&mut self, seen: &Arc<Analysis>, chosen: &[usize]) -> Result<Volume> {
        let fixes = chosen
            .iter()
            .enumerate()
            .filter_map(|(step, &index)| Some((step, seen.findings[index].fix.as_ref()?)));
        let mut actions: Vec<(usize, &Action)> =
            fixes.flat_map(|(step, fix)| fix.actions.iter().map(move |a| (step, a))).collect();
        actions.sort_by_key(|(_, action)| action.stage());
        // An action that fails may leave the working copy half changed, so the round starts again without it.
        let mut failed: HashMap<usize, Error> = HashMap::default();
        for _ in 0..MAX_ROUNDS {
            let step = |&index| Step {
                seen_in: seen.clone(),
                index,
                original: None,
                spans: Vec::new(),
                obstacle: None,
                is_salvaged: false,
            };
            let mut steps: Vec<Step> = chosen.iter().map(step).collect();
            let mut editor = seen.editor(self.image.base(), Time::now());
            editor.work.image = self.image.clone();
            editor.work.volume.detach_orphans();
            editor.work.image.take_touched();
            let (known, mut salvage) = (failed.len(), Vec::new());
            for (number, &(step, action)) in actions.iter().enumerate() {
                let outcome =
                    match (failed.get(&number), salvageable(action).filter(|_| self.may_salvage)) {
                        (None, _) => perform(&mut editor, action),
                        (Some(_), Some(node)) => {
                            salvage.push((seen.clone(), node));
                            steps[step].is_salvaged = true;
                            discard(&mut editor, action)
                        }
                        (Some(error), None) => {
                            steps[step].obstacle = Some(obstacle(action, error));
                            Ok(())
                        }
                    };
                steps[step].spans.extend(editor.work.image.take_touched());
                match outcome {
                    Err(error) if failed.contains_key(&number) => return Err(error),
                    Err(error) => drop(failed.insert(number, error)),
                    Ok(()) => {}
                }
            }
            if failed.len() == known {
                editor.recompute(false)?;
                steps
                    .iter_mut()
                    .for_each(|step| step.spans = Span::merged(std::mem::take(&mut step.spans)));
                self.image = editor.work.image;
                self.steps.extend(steps);
                self.salvage.extend(salvage);
                return Ok(editor.work.volume);
            }
        }
        Err(proof::unproved("its fixes keep getting in each other's way"))
    }
}

fn perform(editor: &mut Editor, action: &Action) -> Result<()> {
    let image = &mut editor.work.image;
    match *action {
        Action::SetLength(len) => image.set_len(len),
        Action::Write { at, ref bytes } => image.write(at, bytes),
        Action::Zero(span) => image.zero(span),
        Action::Copy { from, to } => image.copy(from, to),
        Action::Bits { at, mask, value } => {
            image.write(at, &[image.bytes(Span::new(at, 1))[0] & !mask | value & mask])
        }
        Action::Release(extent) => editor.release(extent),
        Action::Drop(node) => editor.remove(node, false)?,
        Action::Store { node, ref borrowed } => editor.store(node, borrowed)?,
        Action::Rebuild(dir) => editor.write_directory(dir)?,
        Action::Rename(node) => editor.rename_validly(node)?,
        Action::Adopt { node, home } => editor.adopt(node, home)?,
        Action::Relocate(node) => {
            editor.placement.may_slide = true;
            let chain = editor.volume().extents(node);
            if chain.len() > 1 {
                editor.relocate(node, chain.total())?;
            }
        }
        Action::Recompute => editor.recompute(true)?,
    }
    Ok(())
}

/// The node whose content can go to the host when there is no room for `action`.
fn salvageable(action: &Action) -> Option<NodeId> {
    match *action {
        Action::Store { node, .. } | Action::Adopt { node, .. } => {
            Some(node).filter(|&node| node != NodeId::ROOT)
        }
        _ => None,
    }
}

fn obstacle(action: &Action, error: &Error) -> Error {
    match salvageable(action) {
        Some(_) => Error::no_room("the volume has no room for this").hint(Hint::Salvage),
        None => error.clone(),
    }
}

/// Takes off the volume what has been saved to the host.
fn discard(editor: &mut Editor, action: &Action) -> Result<()> {
    match *action {
        Action::Store { node, ref borrowed } if !editor.volume()[node].is_dir() => {
            editor.store_own_part(node, borrowed)
        }
        Action::Store { node, .. } if editor.volume().children(node).is_empty() => {
            editor.remove(node, false)
        }
        Action::Adopt { node, .. } => editor.remove_tree(node),
        _ => Err(Error::no_room(
            "the volume has no free space at all for a directory that needs some",
        )
        .hint(Hint::Extract)),
    }
}
