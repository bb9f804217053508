//! The rounds of a repair: deciding on each fix, and proving each round before the next.

use std::sync::Arc;

use foldhash::HashSet;

use super::ledger::{Decision, Ledger};
use super::round::{self, Edited, stop_if_cancelled};
use super::successors::Successors;
use super::{Ask, Choice, Halt, Repair, Step, loss};
use crate::device::{Overlay, Shared};
use crate::error::Result;
use crate::format::Analysis;
use crate::model::{Code, Finding, Ignored, NodeId, Severity, Volume};
use crate::progress::Progress;
use crate::write::plan::proof;

/// One round repairs nearly everything, and a second what a fix uncovered. Relocations take a third.
/// Far more than that means that fixes undo each other.
const MAX_ROUNDS: usize = 12;

pub struct Planner<'a> {
    choice: &'a Choice,
    progress: &'a Progress,
    first: &'a Analysis,
    declined: HashSet<usize>,
    declined_a_loss: bool,
    /// The latest check, and the bytes that it was made on.
    seen: Arc<Analysis>,
    image: Arc<Overlay>,
    ledger: Ledger,
    steps: Vec<Step>,
    salvage: Vec<(Arc<Analysis>, NodeId)>,
    /// The nodes of the latest check that were not sound in the first.
    damaged: HashSet<NodeId>,
    /// The files of the latest check whose own fix the choice rules out.
    untouchable: HashSet<NodeId>,
}

fn is_relocation(finding: &Finding) -> bool {
    matches!(
        finding.code,
        Code::ChainFragmented | Code::DirectoryFragmented | Code::SystemFileFragmented
    )
}

impl<'a> Planner<'a> {
    pub fn new(
        first: &'a Arc<Analysis>,
        base: &Shared,
        choice: &'a Choice,
        progress: &'a Progress,
    ) -> Self {
        let mut declined = choice.declined.iter().filter_map(|&index| first.findings.get(index));
        Self {
            declined: choice.declined.iter().copied().collect(),
            declined_a_loss: declined.any(Finding::is_lossy),
            choice,
            progress,
            first,
            seen: first.clone(),
            image: Arc::new(Overlay::new(base.clone())),
            ledger: Ledger::new(first),
            steps: Vec::new(),
            salvage: Vec::new(),
            damaged: first.volume.damage.keys().copied().collect(),
            untouchable: HashSet::default(),
        }
    }

    pub fn run(mut self, mut ask: Option<Ask>) -> Result<Repair> {
        let mut rounds = 0;
        loop {
            self.decide(&mut ask)?;
            let (chosen, halt) = (self.chosen(), self.halt());
            let Some(&next) = chosen.first() else { return self.finish(None) };
            if halt.is_some() {
                return self.finish(halt);
            }
            if rounds == MAX_ROUNDS {
                return Err(proof::would_leave(&self.seen, &self.seen.findings[next]));
            }
            self.round(&chosen)?;
            rounds += 1;
        }
    }

    /// Decides on each finding of the latest check that has not been left before.
    fn decide(&mut self, ask: &mut Option<Ask>) -> Result<()> {
        let seen = self.seen.clone();
        let mut ruled_out = Vec::new();
        for (index, finding) in seen.findings.iter().enumerate() {
            let (number, earlier) = (self.ledger.current[index], self.ledger.decision(index));
            if earlier.is_left() {
                continue;
            }
            let is_new = earlier == Decision::Undecided;
            let is_worth_asking = is_new && (self.is_original(number) || !finding.is_bookkeeping());
            self.ledger.entry(index).decision = if finding.fix.is_none() {
                Decision::Left
            } else if finding.ignored_by(&self.choice.ignored, Some(&seen.volume)) != Ignored::No {
                Decision::Refused
            } else if let Some(decision) = self.rule_out(number, finding) {
                ruled_out.extend(finding.node);
                decision
            } else if is_new && finding.node.is_some_and(|id| self.untouchable.contains(&id)) {
                Decision::Left
            } else if let Some(ask) = ask
                && is_worth_asking
                && !ask(&seen, finding)?
            {
                Decision::Refused
            } else {
                Decision::Fix
            };
        }
        self.untouchable.extend(ruled_out.into_iter().filter(|&id| !seen.volume[id].is_dir()));
        Ok(())
    }

    /// Whether the ledger's entry with this number is a finding of the first check.
    fn is_original(&self, number: usize) -> bool {
        number < self.first.findings.len()
    }

    fn rule_out(&self, number: usize, finding: &Finding) -> Option<Decision> {
        if self.is_original(number) && self.declined.contains(&number) {
            return Some(Decision::Refused);
        }
        // Whoever turned down a loss that they saw does not want one that they have not seen.
        let refuses_loss =
            self.choice.lossless || self.declined_a_loss && !self.is_original(number);
        (refuses_loss && (finding.is_lossy() || finding.code.needs_consent()))
            .then_some(Decision::Left)
    }

    /// The findings to fix in this round. Relocations wait until all else is repaired.
    fn chosen(&self) -> Vec<usize> {
        let findings = &self.seen.findings;
        let wanted = (0..findings.len()).filter(|&n| self.ledger.decision(n) == Decision::Fix);
        let (moves, mends): (Vec<usize>, _) = wanted.partition(|&n| is_relocation(&findings[n]));
        if mends.is_empty() { moves } else { mends }
    }

    fn left(&self) -> impl Iterator<Item = &Finding> {
        let findings = self.seen.findings.iter().enumerate();
        findings.filter(|&(n, _)| self.ledger.decision(n).is_left()).map(|(_, finding)| finding)
    }

    fn halt(&self) -> Option<Halt> {
        if self.choice.lossless
            && let Some(why) = self.seen.volume.geometry_guess
        {
            return Some(Halt::GeometryGuessed(why));
        }
        let mut left = self.left();
        let needed = left.find(|finding| finding.fix.is_some() && finding.code.is_foundation());
        needed.map(|finding| Halt::Foundation(finding.code))
    }

    fn round(&mut self, chosen: &[usize]) -> Result<()> {
        let seen = self.seen.clone();
        // Editing, checking and comparing each go through about all of the metadata.
        let metadata: u64 = seen.volume.regions.iter().map(|region| region.span.len).sum();
        self.progress.start(metadata);
        let end_phase = || {
            self.progress.advance(metadata.div_ceil(3));
            stop_if_cancelled(self.progress)
        };

        let left: Vec<&Finding> = self.left().collect();
        let request = round::RoundInput { seen: &seen, chosen, left: &left, choice: self.choice };
        let mut edited = request.apply(&self.image, self.progress)?;
        end_phase()?;
        let mut after = proof::reopen(&seen.options, &edited.image)?;
        end_phase()?;
        let successors = Successors::find(&seen.volume, &edited.volume, &after.volume);
        let losses = loss::measure(&seen, &edited, &successors, &after)?;
        losses.blame(&seen, &mut edited.steps);
        end_phase()?;

        if self.choice.lossless && self.leave_unsafe_steps(&edited.steps) {
            return Ok(());
        }
        inherit_conditions(&seen.volume, &edited, &successors, &mut after.volume);
        losses.mark_files(&mut after.volume);
        self.accept(edited, &successors, Arc::new(after));
        Ok(())
    }

    /// Leaves each step that lost bytes, or that the others depend on and that is not made in full.
    /// Returns whether there is one, so that the round must be decided on again.
    fn leave_unsafe_steps(&mut self, steps: &[Step]) -> bool {
        let mut has_any = false;
        for step in steps {
            if step.lost > 0 || step.obstacle.is_some() && step.finding().code.is_foundation() {
                let entry = self.ledger.entry(step.index);
                (entry.decision, entry.outcome.lost) = (Decision::Left, step.lost);
                has_any = true;
            }
        }
        has_any
    }

    fn accept(&mut self, edited: Edited, successors: &Successors, after: Arc<Analysis>) {
        for mut step in edited.steps {
            let number = self.ledger.current[step.index];
            step.original = self.is_original(number).then_some(number);
            let entry = &mut self.ledger.entries[number];
            entry.outcome.step = Some(self.steps.len());
            entry.outcome.lost += step.lost;
            if step.obstacle.is_some() {
                entry.decision = Decision::Left;
            }
            self.steps.push(step);
        }
        self.salvage.extend(edited.salvage.into_iter().map(|node| (self.seen.clone(), node)));
        for nodes in [&mut self.damaged, &mut self.untouchable] {
            *nodes = nodes.iter().filter_map(|&node| successors.of(node)).collect();
        }
        self.ledger.advance(&self.seen, successors, &after);
        (self.seen, self.image) = (after, edited.image);
    }

    /// An error that the first check did not have may stay only if the user turned its fix down,
    /// or if it is more of the damage that the first check did have.
    fn newly_broken(&self) -> Option<&Finding> {
        let unfixable = self.first.findings.iter().filter(|finding| finding.fix.is_none());
        let unfixable: HashSet<Code> = unfixable.map(|finding| finding.code).collect();
        let is_new = |&(index, finding): &(usize, &Finding)| {
            let is_old = self.is_original(self.ledger.current[index]);
            if is_old || finding.severity() != Severity::Error || is_relocation(finding) {
                return false;
            }
            if finding.fix.is_none() {
                return !unfixable.contains(&finding.code);
            }
            let is_on_sound_node = finding.node.is_some_and(|node| !self.damaged.contains(&node));
            is_on_sound_node && self.ledger.decision(index) != Decision::Refused
        };
        self.seen.findings.iter().enumerate().find(is_new).map(|(_, finding)| finding)
    }

    fn finish(self, halt: Option<Halt>) -> Result<Repair> {
        if let Some(finding) = self.newly_broken() {
            return Err(proof::would_leave(&self.seen, finding));
        }
        let mut outcomes = Vec::new();
        for (number, entry) in self.ledger.entries.into_iter().enumerate() {
            let outcome = entry.outcome;
            // A count that an earlier fix left stale is not reported, nor is a finding that came and went.
            let was_passing = outcome.step.is_none() || outcome.finding().is_bookkeeping();
            if number < self.first.findings.len() || !(outcome.is_fixed && was_passing) {
                outcomes.push(outcome);
            }
        }
        let Self { steps, seen: after, image, salvage, .. } = self;
        Ok(Repair { steps, outcomes, halt, after, image, salvage })
    }
}

/// A repaired volume looks sound, so what the checks before knew of its files is passed on.
fn inherit_conditions(
    before: &Volume,
    edited: &Edited,
    successors: &Successors,
    after: &mut Volume,
) {
    for (&old, damage) in edited.volume.damage.iter().chain(&before.damage) {
        if let Some(new) = successors.of(old) {
            after.inherit_condition(new, damage);
        }
    }
    for (&orphan, &home) in &before.homes {
        let parent = edited.volume[orphan].parent();
        let is_home = parent == home && edited.volume.name(orphan) == before.name(orphan);
        if !is_home
            && parent != NodeId::NONE
            && let Some(new) = successors.of(orphan)
        {
            let below: Vec<NodeId> = after.walk(new).map(|(id, _)| id).collect();
            for id in below.into_iter().chain([new]) {
                after.mark_nameless(id, "it could not be put back in its directory");
            }
        }
    }
}
