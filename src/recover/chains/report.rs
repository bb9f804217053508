//! Saying what was wrong with each resolved chain, and what its fix does.

use super::claim::Resolution;
use super::links::Next;
use super::solver::{Chains, Sharing};
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Condition, Extent, Finding, Fix, Runs, Volume};
use crate::recover::boundaries::is_unwritten;
use crate::recover::destroyed::{DestroyedUnits, Fill};
use crate::recover::found::Leftovers;
use crate::text;

/// The first place where the table or the entry differs from the resolved chain.
pub(super) struct FirstMismatch {
    /// The unit whose entry is wrong; `None` for the first-unit field.
    after: Option<u32>,
    position: u32,
    pub says: Next,
}

impl Chains<'_> {
    /// Reports each destroyed range as one finding, and each other chain by itself. `gaps` are
    /// unknown units that may hold pieces of files.
    pub(super) fn report_resolutions(&mut self, scan: &mut Scan, gaps: &[Extent]) {
        let mut resolutions = std::mem::take(&mut self.resolutions);
        resolutions.sort_by_key(|resolution| resolution.claim.node);
        let mut by_range: Vec<Vec<Resolution>> =
            self.destroyed.iter().map(|_| Vec::new()).collect();
        // Owners are looked up before any surplus becomes a node, which would drop the index.
        let mut faulty = Vec::new();
        for resolution in resolutions {
            if let Some(index) = resolution.chain.iter().find_map(|&run| self.destroyed_at(run)) {
                by_range[index].push(resolution);
            } else if let Some(fault) = self.fault(&scan.volume, &resolution) {
                faulty.push((resolution, fault));
            }
        }
        for (range, resolutions) in self.destroyed.clone().into_iter().zip(by_range) {
            let below = |unit| gaps.partition_point(|gap| gap.start < unit);
            let gaps = &gaps[below(range.units.start)..below(range.units.end())];
            self.report_destroyed(scan, range, resolutions, gaps);
        }
        for (resolution, (code, message, span)) in faulty {
            let node = resolution.claim.node;
            let mut finding = Finding::new(code, message).on(node).at(span);
            if let Some(&Sharing::Undecided(rival)) = self.sharing.get(&node) {
                finding.others.push((Some(rival), None));
            }
            let fix = self.fix(scan, resolution);
            scan.report(finding.fix(fix));
        }
        self.budget.report(scan);
    }

    fn report_destroyed(
        &mut self,
        scan: &mut Scan,
        range: DestroyedUnits,
        resolutions: Vec<Resolution>,
        gaps: &[Extent],
    ) {
        let placed: Vec<Extent> = resolutions.iter().flat_map(|one| &one.chain).copied().collect();
        let span = self.span_of(range, &placed);
        let mut nodes: Vec<_> = resolutions.iter().map(|one| one.claim.node).collect();
        let mut actions = self.rules.clear_entries(range.units, span);
        for resolution in resolutions {
            actions.extend(self.fix(scan, resolution).actions);
        }
        let chains = text::count(nodes.len(), "chain");
        let mut summary = format!("rebuild {chains} from the directories and the remaining links");
        for (condition, state) in
            [(Condition::Guessed, "guessed"), (Condition::Incomplete, "incomplete")]
        {
            let count =
                nodes.iter().filter(|&&node| scan.volume.condition(node) == condition).count();
            if count > 0 {
                summary += &format!(", {count} {state}");
            }
        }
        let mut steps = vec![if nodes.is_empty() { "clear them".into() } else { summary }];
        let mut pieces = Leftovers::default();
        for &gap in gaps {
            // Recordings have had their turn since the gaps were listed.
            if !self.is_any_taken(&[gap]) && !is_unwritten(scan, gap.start) {
                self.take_reviving(gap);
                self.keep_leftover(scan, &[gap], &mut pieces);
            }
        }
        for &piece in &pieces.kept {
            scan.volume.mark_guessed(
                piece,
                0,
                "it may be a lost file, parts of files, or only old data",
            );
        }
        if pieces.chains > 0 {
            steps.push(pieces.summary(scan));
        }
        let unclaimed: u32 = self.taken.runs(range.units, false).map(|run| run.len).sum();
        if unclaimed > 0 && range.fill != Fill::Zeros {
            let count = scan.volume.units.count(unclaimed);
            steps.push(format!("mark the other {count} free"));
        }
        nodes.extend(pieces.kept);
        actions.extend(pieces.actions);
        let fix = Fix::new(steps.join("; "), actions);
        scan.report_destroyed("the allocation table", (span, range.fill), &nodes, fix);
    }

    pub(super) fn first_mismatch(&self, resolution: &Resolution) -> Option<FirstMismatch> {
        let (mut after, mut position, mut says) = (None, 0, resolution.claim.first);
        for extent in &resolution.chain {
            let mut unit = extent.start;
            while unit < extent.end() {
                if says != Next::Unit(unit) {
                    return Some(FirstMismatch { after, position, says });
                }
                let run_end =
                    self.links.run_at(unit).map_or(unit + 1, |i| self.links.runs[i].extent.end());
                let end = run_end.min(extent.end());
                (after, position, says) =
                    (Some(end - 1), position + (end - unit), self.links.next(end - 1));
                unit = end;
            }
        }
        (says != Next::End).then_some(FirstMismatch { after, position, says })
    }

    fn fault(
        &self,
        volume: &Volume,
        resolution: &Resolution,
    ) -> Option<(Code, String, Option<Span>)> {
        let Resolution { claim, chain, borrowed, .. } = resolution;
        let (node, units) = (claim.node, volume.units);
        let pointer = |after: Option<u32>| match after {
            Some(unit) => Some(self.rules.link_span(unit)),
            None => self.rules.first_span(volume, node),
        };
        let name = |unit| units.name(&[Extent::unit(unit)]);
        let other_owner =
            |unit| volume.owners_of(unit).find(|&id| id != node).map(|id| volume.shown(id));
        if let Some(shared) = borrowed.first() {
            let taken = chain.part(shared.start, shared.len);
            let with = other_owner(taken[0].start).unwrap_or_else(|| "another chain".into());
            let before = chain.part(0, shared.start).last().map(|extent| extent.last());
            let message = format!("shares {} with {with}", units.name(&taken));
            return Some((Code::ChainCrossLinked, message, pointer(before)));
        }
        let needs = |wanted| {
            format!("its {} need {}", text::count(volume[node].size, "byte"), units.count(wanted))
        };
        if claim.wanted == Some(0) && !chain.is_empty() {
            let message = format!("its size is 0, but it has data in {}", units.name(chain));
            return Some((Code::ChainTooLong, message, self.rules.size_span(volume, node)));
        }
        let Some(FirstMismatch { after, position, says }) = self.first_mismatch(resolution) else {
            let wanted = claim.wanted.filter(|&wanted| wanted != chain.total())?;
            let code =
                if wanted > chain.total() { Code::ChainTooShort } else { Code::ChainTooLong };
            let message = format!("{}, but its chain has {}", needs(wanted), chain.total());
            return Some((code, message, self.rules.size_span(volume, node)));
        };
        let leads = match after {
            Some(unit) => format!("its {} links", name(unit)),
            None => format!("its first-{} field points", units.noun),
        };
        let unlinked = |unit: u32| {
            if self.rules.is_used_by_bitmap(unit) {
                "is in use, but its link is zero"
            } else {
                "is marked free"
            }
        };
        let (code, message) = match (says, after) {
            (Next::Free, Some(unit)) => {
                (Code::ChainReachesFree, format!("its {} {}", name(unit), unlinked(unit)))
            }
            (Next::End, _) => {
                let wanted = claim.wanted.map_or("it is longer".into(), needs);
                (
                    Code::ChainTooShort,
                    format!("its chain ends after {}, but {wanted}", units.count(position)),
                )
            }
            (Next::Unit(unit), _) => match (self.links.next(unit), other_owner(unit)) {
                (Next::Bad, _) => (
                    Code::ChainReachesBad,
                    format!("{leads} to {}, which is marked bad", name(unit)),
                ),
                _ if chain.position(unit).is_some_and(|earlier| earlier < position) => {
                    (Code::ChainLoop, format!("{leads} back to its own {}", name(unit)))
                }
                (_, Some(owner)) => {
                    (Code::ChainCrossLinked, format!("{leads} into {owner}, at {}", name(unit)))
                }
                (Next::Free, _) => (
                    Code::ChainReachesFree,
                    format!("{leads} to {}, which {}", name(unit), unlinked(unit)),
                ),
                _ => match claim.wanted.filter(|&wanted| wanted == position) {
                    Some(wanted) => (
                        Code::ChainTooLong,
                        format!("{}, but its chain goes on to {}", needs(wanted), name(unit)),
                    ),
                    None => (
                        Code::ChainLinkInvalid,
                        format!("{leads} to {}, which does not belong there", name(unit)),
                    ),
                },
            },
            _ => (Code::ChainLinkInvalid, format!("{leads} outside the data area")),
        };
        Some((code, message, pointer(after)))
    }

    fn fix(&mut self, scan: &mut Scan, resolution: Resolution) -> Fix {
        let Resolution { claim, chain, how, borrowed, attested, surplus, .. } = resolution;
        let (node, units) = (claim.node, scan.volume.units);
        let mut steps = Vec::from_iter(how);
        if !borrowed.is_empty() {
            steps.push(format!("give it its own copy of {}", units.count(borrowed.total())));
        }
        if steps.is_empty() && !attested {
            steps.push(match chain.last() {
                Some(last) => {
                    format!("end the chain at {}", units.name(&[Extent::unit(last.last())]))
                }
                None => format!("leave it without {}s", units.noun),
            });
        }
        if claim.wanted.is_some_and(|wanted| wanted != chain.total()) {
            let stated = scan.volume[node].size;
            let size = self.rules.size_of(scan, &chain, Some(stated));
            scan.volume[node].size = size;
            let mut step = format!("set its size to {}", text::count(size, "byte"));
            if size < stated && !attested {
                let missing = text::count(stated - size, "byte");
                let why = format!("its last {missing} could not be found");
                // A power cut leaves a size that is ahead of a whole chain. Nothing on the volume holds
                // those bytes, so lowering the size loses none.
                let last = chain.last().map(|run| self.links.next(run.last()));
                if last == Some(Next::End) {
                    step += "; the rest is not on the volume";
                    scan.volume.mark_incomplete(node, 0, why);
                } else {
                    step += &format!(", which loses {missing}");
                    scan.volume.mark_incomplete(node, stated - size, why);
                }
            }
            steps.push(step);
        }
        let mut leftovers = Leftovers::default();
        self.take_leftover(scan, surplus, &mut leftovers);
        if let Some(&rest) = leftovers.kept.first() {
            let why = "its chain is longer than its size says, so it may be too short";
            scan.volume.mark_guessed(node, scan.volume[node].size, why);
            let name = [scan.volume.name(node), b".rest"].concat();
            scan.volume.set_name(rest, &name);
        }
        if leftovers.chains > 0 {
            steps.push(leftovers.summary(scan));
        }
        leftovers.actions.push(Action::Store { node, borrowed });
        Fix::new(steps.join("; "), leftovers.actions)
    }
}
