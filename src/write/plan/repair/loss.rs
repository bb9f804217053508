//! The measured proof of a round: what became of every byte that the volume had.
//!
//! It is given the check before a round and the check of its result. A sound node must be where it
//! was, with the content that it had, or the plan is refused. Of every other file, and of every
//! allocated unit that nothing owns, it counts the bytes that no file has afterwards. That is the
//! loss, whatever the fixes claim.
//!
//! Say a chain has 5 clusters and its file's size needs 3. A fix that keeps the other 2 as a found
//! file loses nothing, and nor does one that frees them if they hold only zeros. One that frees
//! data loses 2 clusters, and is lossy. So is one that frees clusters which a search left out.

use foldhash::{HashMap, HashSet};

use super::Step;
use super::round::Edited;
use super::successors::Successors;
use crate::device::Span;
use crate::error::Result;
use crate::format::Analysis;
use crate::model::{Action, Condition, Extent, Flags, NodeId, Runs, Volume};
use crate::text;
use crate::write::plan::content::{Comparison, FilePart, content_places};
use crate::write::plan::proof::unproved;

#[derive(Default)]
pub struct Losses {
    files: Vec<FileLoss>,
    /// Data that no node owned, and that is freed or overwritten. In order.
    unowned: Vec<Span>,
}

struct FileLoss {
    old: NodeId,
    new: Option<NodeId>,
    bytes: u64,
}

struct LossCheck<'a> {
    before: &'a Analysis,
    after: &'a Analysis,
    successors: &'a Successors,
    comparison: Comparison<'a>,
    /// What is written, or is not allocated afterwards. Sorted and joined.
    given_up: Vec<Span>,
}

pub fn measure(
    before: &Analysis,
    edited: &Edited,
    successors: &Successors,
    after: &Analysis,
) -> Result<Losses> {
    let comparison = Comparison::new(before, after, &edited.image);
    let unallocated = after.volume.free.iter().chain(&after.volume.bad);
    let unallocated = unallocated.map(|&run| after.volume.units.span(run));
    let given_up = Span::merged(unallocated.chain(comparison.written().iter().copied()).collect());
    let proof = LossCheck { before, after, successors, comparison, given_up };

    let volume = &before.volume;
    let mut on_host: HashSet<NodeId> = edited.salvage.iter().copied().collect();
    on_host.extend(edited.salvage.iter().flat_map(|&top| volume.walk(top)).map(|(id, _)| id));
    let splits: HashMap<_, _> = edited.splits.iter().map(|split| (split.file, split)).collect();
    let unowned = [proof.unowned_data_given_up(), proof.unsearched_given_up()].concat();
    let mut losses = Losses { files: Vec::new(), unowned: Span::merged(unowned) };
    for old in volume.ids() {
        let node = &volume[old];
        if node.parent() == NodeId::NONE || on_host.contains(&old) {
            continue;
        }
        if volume.condition(old) == Condition::Sound {
            proof.require_unchanged(old)?;
        } else if !node.is_dir() && !node.flags.has(Flags::ALIAS) {
            let rest = splits.get(&old).map(|split| (split.guessed_part, split.at));
            let bytes = proof.bytes_lost_of(old, rest);
            if bytes > 0 {
                losses.files.push(FileLoss { old, new: successors.of(old), bytes });
            }
        }
    }
    Ok(losses)
}

impl LossCheck<'_> {
    fn require_unchanged(&self, old: NodeId) -> Result<()> {
        let (before, after) = (&self.before.volume, &self.after.volume);
        let is_in_place = |new: NodeId| {
            after.name(new) == before.name(old)
                && self.successors.of(before[old].parent()) == Some(after[new].parent())
        };
        let harm = match self.successors.of(old) {
            None => "lose",
            Some(new) if !is_in_place(new) => "move",
            Some(new) if !before[old].is_dir() && !self.comparison.is_same(old, new) => "change",
            Some(_) => return Ok(()),
        };
        Err(unproved(&format!("it would {harm} {}", before.shown(old))))
    }

    /// `rest` is the node that takes over a file's content, and from which position.
    fn bytes_lost_of(&self, old: NodeId, rest: Option<(NodeId, u64)>) -> u64 {
        let (before, after) = (&self.before.volume, &self.after.volume);
        let places = content_places(before, old);
        let Some(new) = self.successors.of(old) else {
            // The entry is gone, but its units may live on under another one.
            let spans = places.into_iter().filter_map(|(at, len)| Some(Span::new(at?, len)));
            return spans.flat_map(|span| self.data_given_up(span)).map(|span| span.len).sum();
        };
        let mut new_places: Vec<FilePart> = content_places(after, new);
        if let Some((part, at)) = rest
            && let Some(part) = self.successors.of(part)
        {
            new_places = after.locate_content(new, Span::new(0, at));
            new_places.extend(content_places(after, part));
        }
        self.comparison.bytes_lost(&places, &new_places)
    }

    fn data_given_up(&self, span: Span) -> Vec<Span> {
        let parts = span.split_by(&self.given_up).into_iter();
        let given_up = parts.filter_map(|(part, is_given_up)| is_given_up.then_some(part));
        given_up.filter(|&part| !self.before.device.is_zero(part)).collect()
    }

    fn unowned_data_given_up(&self) -> Vec<Span> {
        let volume = &self.before.volume;
        let owned = volume.owning_ids().flat_map(|id| volume.extents(id));
        let no_content = volume.free.iter().chain(&volume.bad).chain(&volume.empty_structures);
        let no_content = no_content.chain(&volume.unsearched);
        let unowned =
            [volume.units.range].without(&Extent::merged(owned.chain(no_content).copied()));
        // Some formats number their tables among the units.
        let regions = Span::merged(volume.regions.iter().map(|region| region.span).collect());
        let parts = unowned.into_iter().flat_map(|run| volume.units.span(run).split_by(&regions));
        let outside_regions = parts.filter_map(|(part, is_region)| (!is_region).then_some(part));
        outside_regions.flat_map(|span| self.data_given_up(span)).collect()
    }

    /// What a search left out counts as data without being read. It is given up if it is written,
    /// or if it is free afterwards and the next check no longer knows that it may hold files.
    fn unsearched_given_up(&self) -> Vec<Span> {
        let (before, after) = (&self.before.volume, &self.after.volume);
        let forgotten = after.free.without(&after.unsearched);
        let forgotten = forgotten.into_iter().map(|run| after.units.span(run));
        let written = self.comparison.written().iter().copied();
        let given_up = Span::merged(forgotten.chain(written).collect());
        let parts =
            before.unsearched.iter().flat_map(|&run| before.units.span(run).split_by(&given_up));
        parts.filter_map(|(part, is_given_up)| is_given_up.then_some(part)).collect()
    }
}

impl Losses {
    /// Assigns each loss to the step that caused it.
    pub fn blame(&self, before: &Analysis, steps: &mut [Step]) {
        if self.files.is_empty() && self.unowned.is_empty() {
            return;
        }
        let mut files: HashMap<NodeId, u64> =
            self.files.iter().map(|loss| (loss.old, loss.bytes)).collect();
        let mut unowned = self.unowned.clone();
        for step in steps.iter_mut() {
            let finding = step.finding();
            let actions = || finding.fix.iter().flat_map(|fix| &fix.actions);
            let nodes = finding.nodes().chain(actions().filter_map(Action::node));
            let of_files: u64 = nodes.filter_map(|node| files.remove(&node)).sum();
            let mut reach = step.spans.clone();
            for action in actions() {
                if let Action::Release(extent) = action {
                    reach.push(before.volume.units.span(*extent));
                }
            }
            step.lost = of_files + take_within(&mut unowned, &Span::merged(reach));
        }

        // What is left went by a side effect, most likely of a fix that rewrites a whole structure.
        let rest = files.values().sum::<u64>() + unowned.iter().map(|span| span.len).sum::<u64>();
        let written = |step: &Step| step.spans.iter().map(|span| span.len).sum::<u64>();
        let widest =
            steps.iter_mut().max_by_key(|step| (step.finding().node.is_none(), written(step)));
        if let Some(step) = widest {
            step.lost += rest;
        }
    }

    pub fn mark_files(&self, after: &mut Volume) {
        for loss in &self.files {
            if let Some(new) = loss.new {
                let reason = format!("the repair lost {} of it", text::count(loss.bytes, "byte"));
                after.mark_incomplete(new, loss.bytes, reason);
            }
        }
    }
}

/// Takes out of `spans` what lies within `reach`, and returns how many bytes that is.
fn take_within(spans: &mut Vec<Span>, reach: &[Span]) -> u64 {
    let mut taken = 0;
    for span in std::mem::take(spans) {
        for (part, is_within) in span.split_by(reach) {
            if is_within {
                taken += part.len;
            } else {
                spans.push(part);
            }
        }
    }
    taken
}
