//! One round of a repair: the actions of the chosen fixes, carried out on an overlay.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::keep_clear::KeepClear;
use super::preen::{self, Split};
use super::{Choice, Step};
use crate::device::{Device, Overlay, Span};
use crate::editor::Editor;
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::model::{Action, Extent, Finding, NodeId, Runs, Time, Volume};
use crate::progress::Progress;
use crate::write::plan::proof;

/// Each attempt finds all the actions that fail beside each other, so a few are enough.
const MAX_ATTEMPTS: usize = 12;

pub struct RoundInput<'a> {
    pub seen: &'a Arc<Analysis>,
    /// Indices of the findings to fix.
    pub chosen: &'a [usize],
    /// The findings that stay as they are.
    pub left: &'a [&'a Finding],
    pub choice: &'a Choice,
}

/// The result of a round, not yet proved.
pub struct Edited {
    pub image: Arc<Overlay>,
    /// The model of the check, with the places that the fixes gave its nodes, and only those
    /// conditions that the round itself brought about.
    pub volume: Volume,
    pub steps: Vec<Step>,
    /// The nodes that go to the host.
    pub salvage: Vec<NodeId>,
    pub splits: Vec<Split>,
}

/// What a round does for a step.
#[derive(Clone, Copy)]
enum Task<'a> {
    Act(&'a Action),
    /// Takes the guessed part off a file, from this position on.
    Split(NodeId, u64),
}

struct Attempt {
    editor: Editor,
    steps: Vec<Step>,
    salvage: Vec<NodeId>,
    splits: Vec<Split>,
}

impl RoundInput<'_> {
    /// Makes the fixes on a copy of `image`, the bytes that the check was made on.
    pub fn apply(&self, image: &Arc<Overlay>, progress: &Progress) -> Result<Edited> {
        let tasks = self.tasks();
        let mut failed = HashMap::default();
        let mut keep_clear = None;
        // A task that fails may leave the working copy half changed, so the round starts again without it.
        for _ in 0..MAX_ATTEMPTS {
            let known = failed.len();
            let attempt =
                self.attempt(image, &tasks, keep_clear.as_ref(), &mut failed, progress)?;
            // Most repairs allocate nothing, and skip the search for deleted files.
            let still_free: Vec<Extent> = attempt.editor.work.free.runs().collect();
            let taken = self.seen.volume.free.without(&still_free);
            if keep_clear.is_none()
                && !taken.is_empty()
                && keep_clear.insert(KeepClear::find(self.seen, image, self.left)).overlaps(&taken)
            {
                failed.clear();
            } else if failed.len() == known {
                return attempt.finish();
            }
        }
        Err(proof::unproved("its fixes conflict with each other"))
    }

    /// Each task with its step, in the order of their stages.
    fn tasks(&self) -> Vec<(usize, Task<'_>)> {
        let mut actions = Vec::new();
        for (step, &index) in self.chosen.iter().enumerate() {
            let fix = self.seen.findings[index].fix.iter();
            actions.extend(fix.flat_map(|fix| &fix.actions).map(|action| (step, action)));
        }
        actions.sort_by_key(|(_, action)| action.stage());
        let mut tasks: Vec<_> =
            actions.into_iter().map(|(step, action)| (step, Task::Act(action))).collect();
        if self.choice.lossless {
            let last = tasks.partition_point(|(_, task)| !task.is_recompute());
            tasks.splice(last..last, self.splits());
        }
        tasks
    }

    /// A file is split once its guess has been stored, so not if one of its findings is left.
    fn splits(&self) -> Vec<(usize, Task<'static>)> {
        let left: HashSet<NodeId> = self.left.iter().flat_map(|finding| finding.nodes()).collect();
        let mut steps = HashMap::default();
        for (step, &index) in self.chosen.iter().enumerate().rev() {
            steps.extend(self.seen.findings[index].nodes().map(|node| (node, step)));
        }
        let guesses = preen::guesses_under_own_path(&self.seen.volume).into_iter();
        guesses
            .filter(|(node, _)| !left.contains(node))
            .map(|(node, from)| (steps.get(&node).copied().unwrap_or(0), Task::Split(node, from)))
            .collect()
    }

    fn start(&self, image: &Overlay) -> Result<Attempt> {
        let step = |&index| Step {
            seen_in: self.seen.clone(),
            index,
            original: None,
            spans: Vec::new(),
            obstacle: None,
            is_salvaged: false,
            lost: 0,
        };
        let mut editor = self.seen.editor(image.base(), Time::now())?;
        editor.work.image = image.clone();
        editor.work.volume.detach_orphans();
        editor.work.image.take_touched();
        let steps = self.chosen.iter().map(step).collect();
        Ok(Attempt { editor, steps, salvage: Vec::new(), splits: Vec::new() })
    }

    /// Runs the tasks, or for those that have `failed` their fallback. Adds those that fail now.
    fn attempt(
        &self,
        image: &Overlay,
        tasks: &[(usize, Task)],
        keep_clear: Option<&KeepClear>,
        failed: &mut HashMap<usize, Error>,
        progress: &Progress,
    ) -> Result<Attempt> {
        let mut attempt = self.start(image)?;
        let mut withheld = keep_clear.map_or(Vec::new(), |keep| keep.apply(&mut attempt.editor));
        let blocked_splits: HashSet<usize> = (failed.keys())
            .filter(|&&number| matches!(tasks[number].1, Task::Split(..)))
            .map(|&number| tasks[number].0)
            .collect();
        let not_stored: HashSet<NodeId> =
            failed.keys().filter_map(|&number| tasks[number].1.action()?.node()).collect();
        for (number, &(step, task)) in tasks.iter().enumerate() {
            stop_if_cancelled(progress)?;
            if task.is_recompute() {
                attempt.give_back(&mut withheld);
            }
            if blocked_splits.contains(&step) {
                // Without its split, the fix would leave a guess under the file's own path.
                attempt.steps[step].obstacle = Some(Error::no_room(
                    "there is no free space to store the uncertain part separately",
                ));
            } else if matches!(task, Task::Split(file, _) if not_stored.contains(&file)) {
                continue;
            } else if let Some(error) = failed.get(&number) {
                attempt.fall_back(step, task, error, self.choice.salvage)?;
            } else if let Err(error) = attempt.perform(task) {
                failed.insert(number, error);
            }
            attempt.steps[step].spans.extend(attempt.editor.work.image.take_touched());
        }
        attempt.give_back(&mut withheld);
        Ok(attempt)
    }
}

impl<'a> Task<'a> {
    fn action(self) -> Option<&'a Action> {
        match self {
            Self::Act(action) => Some(action),
            Self::Split(..) => None,
        }
    }

    fn is_recompute(self) -> bool {
        matches!(self, Self::Act(Action::Recompute))
    }
}

impl Attempt {
    fn perform(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Act(action) => perform(&mut self.editor, action),
            Task::Split(node, from) => {
                self.splits.extend(preen::split(&mut self.editor, node, from)?);
                Ok(())
            }
        }
    }

    /// For a task that cannot be done: its content goes to the host, or the step says why not.
    fn fall_back(
        &mut self,
        step: usize,
        task: Task,
        error: &Error,
        may_salvage: bool,
    ) -> Result<()> {
        let Some(action) = task.action() else { return Err(error.clone()) };
        match salvageable(action) {
            Some(node) if may_salvage => {
                self.salvage.push(node);
                self.steps[step].is_salvaged = true;
                discard(&mut self.editor, action)?;
                let reason =
                    "it did not fit on the volume; the complete file is in the salvage directory";
                self.editor.work.volume.mark_incomplete(node, 0, reason);
            }
            Some(_) => self.steps[step].obstacle = Some(no_room()),
            None => self.steps[step].obstacle = Some(error.clone()),
        }
        Ok(())
    }

    /// Units that were only kept from being given out must be counted as free.
    fn give_back(&mut self, withheld: &mut Vec<Extent>) {
        for extent in withheld.drain(..) {
            self.editor.work.free.insert(extent);
        }
    }

    fn finish(mut self) -> Result<Edited> {
        self.editor.recompute(false)?;
        for step in &mut self.steps {
            step.spans = Span::merged(std::mem::take(&mut step.spans));
        }
        let Self { editor, steps, salvage, splits } = self;
        let (image, mut volume) = (Arc::new(editor.work.image), editor.work.volume);
        let halves = splits.iter().flat_map(|split| [split.file, split.guessed_part]);
        let marked = halves.chain(salvage.iter().copied());
        volume.damage = marked.filter_map(|id| volume.damage.remove_entry(&id)).collect();
        Ok(Edited { image, volume, steps, salvage, splits })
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
        _ => Err(Error::no_room("a directory needs more space, and the volume is full")
            .hint(Hint::Extract)),
    }
}

/// The error for content that needs a place on the host.
pub fn no_room() -> Error {
    Error::no_room("the volume has no free space for this").hint(Hint::Salvage)
}

pub fn stop_if_cancelled(progress: &Progress) -> Result<()> {
    if progress.is_cancelled() {
        return Err(Error::new(ErrorKind::Cancelled, "cancelled; no fix was written"));
    }
    Ok(())
}
