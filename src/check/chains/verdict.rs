//! Settling the chains that no lost piece completes, and saying what was wrong with each.

use foldhash::HashSet;

use super::{Chains, Claim, Next, Stop};
use crate::check::Scan;
use crate::check::found::Leftovers;
use crate::device::Span;
use crate::model::{Action, Code, Extent, Finding, Fix, Runs, Volume};
use crate::text;

/// The chain that a node should have.
pub struct Resolution {
    pub claim: Claim,
    chain: Vec<Extent>,
    /// How it was found, as the start of the fix's summary; empty if it was only cut.
    how: String,
    /// Positions in the chain that another node owns.
    borrowed: Vec<Extent>,
    /// The format has witnesses for the whole chain, so a size that differs is the fault.
    pub attested: bool,
    /// Where the links go on after the chain's last unit.
    surplus: Next,
}

impl Resolution {
    pub fn new(claim: Claim, chain: Vec<Extent>, how: impl Into<String>) -> Self {
        let how = how.into();
        Self { claim, chain, how, borrowed: Vec::new(), attested: false, surplus: Next::End }
    }
}

/// The first place where the table or the entry departs from the resolved chain.
struct Departure {
    /// The unit whose entry is wrong; `None` for the first-unit field.
    after: Option<u32>,
    position: u32,
    says: Next,
}

impl Chains<'_> {
    /// Gives a node its chain. Units of it that are already taken will be copied.
    pub fn resolve(&mut self, volume: &mut Volume, mut resolution: Resolution) {
        let mut position = 0;
        for &extent in &resolution.chain {
            for shared in self.taken.runs(extent, true) {
                volume.cross_linked.push(shared);
                let at = position + (shared.start - extent.start);
                Extent::new(at, shared.len).push_onto(&mut resolution.borrowed);
            }
            let fresh: Vec<Extent> = self.taken.runs(extent, false).collect();
            fresh.iter().for_each(|&piece| self.note_revived(piece));
            self.take(&fresh);
            position += extent.len;
        }
        volume.set_extents(resolution.claim.node, &resolution.chain);
        self.resolutions.push(resolution);
    }

    pub(super) fn note_revived(&mut self, piece: Extent) {
        let mut unit = piece.start;
        while unit < piece.end() {
            unit = match self.links.run_at(unit) {
                Some(index) => self.links.runs[index].extent.end(),
                None => {
                    Extent::unit(unit).push_onto(&mut self.revived);
                    self.taken_total = None;
                    unit + 1
                }
            };
        }
    }

    pub(super) fn settle_suspects(&mut self, scan: &mut Scan) {
        if self.suspects.is_empty() {
            return;
        }
        let starts = self.suspect_starts();
        let mut suspects = std::mem::take(&mut self.suspects);
        // Each suspect first takes the units that only it leads to. One that walks into another
        // suspect's chain is longer than its size, so the nearer fit goes first.
        suspects.sort_by_cached_key(|claim| {
            let (own, stop) = self.trace(claim.first, u32::MAX);
            (stop != Stop::End, own.total().abs_diff(claim.wanted.unwrap_or(0)))
        });
        let walked: Vec<_> = (suspects.into_iter())
            .map(|claim| {
                let mut own = Vec::new();
                let stop = self.walk(claim.first, claim.wanted.unwrap_or(u32::MAX), &mut own);
                scan.volume.set_extents(claim.node, &own);
                (claim, own, stop)
            })
            .collect();
        let directories = scan.volume.ids().filter(|&id| scan.volume[id].is_dir());
        let directories =
            Extent::merged(directories.flat_map(|id| scan.volume.extents(id)).copied());
        let mut short = Vec::new();
        for (claim, own, stop) in walked {
            let missing = claim.wanted.map_or(0, |wanted| wanted - own.total());
            let mut resolution = Resolution::new(claim, own.clone(), "");
            match stop {
                _ if missing == 0 => {
                    resolution.surplus =
                        own.last().map_or(claim.first, |e| self.links.next(e.last()));
                }
                Stop::Free(unit) => {
                    let guess = self.guess(scan, unit, missing, &starts);
                    short.extend(guess.last().map(|last| (last.end(), missing - guess.total())));
                    let name = scan.volume.units.name(&guess);
                    resolution.how = match guess.total() {
                        0 => String::new(),
                        1 => format!("allocate {name} again"),
                        _ => format!(
                            "allocate {name} again, guessing that the file went straight on"
                        ),
                    };
                    resolution.chain = own.joined(&guess);
                }
                Stop::End
                    if self.rules.writers_overrun()
                        && let Some(last) = own.last() =>
                {
                    let guess = self.guess(scan, last.end(), missing, &starts);
                    let has_data = |run: &Extent| {
                        run.units().all(|unit| !scan.is_blank(&[Extent::unit(unit)]))
                    };
                    if guess.total() == missing && guess.iter().all(has_data) {
                        let name = scan.volume.units.name(&guess);
                        resolution.how =
                            format!("give it {name}, guessing that it was written straight on");
                        resolution.chain = own.joined(&guess);
                    }
                }
                Stop::Taken(unit) if own.position(unit).is_none() => {
                    resolution.chain = own.joined(&self.shared_tail(unit, missing, &directories));
                }
                _ => {}
            }
            self.give_back(&own);
            if !self.keeps_headroom(scan, &resolution) {
                self.resolve(&mut scan.volume, resolution);
            }
        }
        short.retain(|&(_, lacking)| lacking > 0);
        self.keep_cleared(scan, short);
    }

    /// Up to `missing` units of another file's chain, from `unit` on.
    fn shared_tail(&self, mut unit: u32, mut missing: u32, directories: &[Extent]) -> Vec<Extent> {
        let mut tail = Vec::new();
        let mut seen = HashSet::default();
        while missing > 0
            && self.budget.get() > 0
            && let Some(index) = self.links.run_at(unit)
            && seen.insert(index)
        {
            let run = self.links.runs[index];
            let piece = Extent::new(unit, missing.min(run.extent.end() - unit));
            self.spend(&[piece]);
            let usable = [piece].without(directories).into_iter().find(|part| part.start == unit);
            usable.inspect(|part| part.push_onto(&mut tail));
            match run.next() {
                Next::Unit(next) if usable == Some(piece) => {
                    (unit, missing) = (next, missing - piece.len)
                }
                _ => break,
            }
        }
        tail
    }

    fn keeps_headroom(&mut self, scan: &mut Scan, resolution: &Resolution) -> bool {
        let Resolution { claim, chain, surplus, .. } = resolution;
        if !self.rules.is_contiguous() || !matches!(surplus, Next::Unit(_)) {
            return false;
        }
        let (whole, stop) = self.trace(claim.first, u32::MAX);
        if stop != Stop::End || whole.len() != 1 {
            return false;
        }
        self.take(&whole);
        scan.volume.set_extents(claim.node, &whole);
        let spare = scan.volume.units.count(whole.total() - chain.total());
        let finding = Finding::new(Code::HeadroomReserved, format!("has {spare} of headroom"));
        scan.report(finding.on(claim.node).at(self.rules.size_span(&scan.volume, claim.node)));
        true
    }

    pub(super) fn report_resolutions(&mut self, scan: &mut Scan) {
        let mut resolutions = std::mem::take(&mut self.resolutions);
        resolutions.sort_by_key(|resolution| resolution.claim.node);
        // Owners are looked up before any surplus becomes a node, which would drop the index.
        let faults: Vec<_> = resolutions.iter().map(|r| self.fault(&scan.volume, r)).collect();
        for (resolution, fault) in resolutions.into_iter().zip(faults) {
            if let Some((code, message, span)) = fault {
                let node = resolution.claim.node;
                let fix = self.fix(scan, resolution);
                scan.report(Finding::new(code, message).on(node).at(span).fix(fix));
            }
        }
    }

    fn departure(&self, resolution: &Resolution) -> Option<Departure> {
        let (mut after, mut position, mut says) = (None, 0, resolution.claim.first);
        for extent in &resolution.chain {
            let mut unit = extent.start;
            while unit < extent.end() {
                if says != Next::Unit(unit) {
                    return Some(Departure { after, position, says });
                }
                let run_end =
                    self.links.run_at(unit).map_or(unit + 1, |i| self.links.runs[i].extent.end());
                let end = run_end.min(extent.end());
                (after, position, says) =
                    (Some(end - 1), position + (end - unit), self.links.next(end - 1));
                unit = end;
            }
        }
        (says != Next::End).then_some(Departure { after, position, says })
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
        let Some(Departure { after, position, says }) = self.departure(resolution) else {
            let wanted = claim.wanted.filter(|&wanted| wanted != chain.total())?;
            let code =
                if wanted > chain.total() { Code::ChainTooShort } else { Code::ChainTooLong };
            let message = format!("{}, but its chain has {}", needs(wanted), chain.total());
            return Some((code, message, self.rules.size_span(volume, node)));
        };
        let leads = match after {
            Some(unit) => format!("the link of its {} leads", name(unit)),
            None => format!("its first-{} field leads", units.noun),
        };
        let (code, message) = match (says, after) {
            (Next::Free, Some(unit)) => {
                (Code::ChainReachesFree, format!("its {} is marked free", name(unit)))
            }
            (Next::End, _) => {
                let wanted = claim.wanted.map_or("it has more".into(), needs);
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
                    format!("{leads} to {}, which is marked free", name(unit)),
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
        let Resolution { claim, chain, how, borrowed, attested, surplus } = resolution;
        let (node, units) = (claim.node, scan.volume.units);
        let mut steps = Vec::from_iter((!how.is_empty()).then_some(how));
        if !borrowed.is_empty() {
            steps.push(format!("give it its own copy of {}", units.count(borrowed.total())));
        }
        if steps.is_empty() && !attested {
            steps.push(match chain.last() {
                Some(last) => {
                    format!("end the chain at {}", units.name(&[Extent::unit(last.last())]))
                }
                None => format!("leave it with no {}s of its own", units.noun),
            });
        }
        if claim.wanted.is_some_and(|wanted| wanted != chain.total()) {
            let stated = scan.volume[node].size;
            let size = self.rules.size_of(scan, &chain, Some(stated));
            scan.volume[node].size = size;
            let loss = if size < stated && !attested {
                scan.volume.mark_incomplete(node, stated - size, "its chain ends early");
                format!(", giving up {}", text::count(stated - size, "byte"))
            } else {
                "".into()
            };
            steps.push(format!("set its size to {}{loss}", text::count(size, "byte")));
        }
        let mut leftovers = Leftovers::default();
        self.take_leftover(scan, surplus, &mut leftovers);
        if leftovers.chains > 0 {
            steps.push(leftovers.summary(scan));
        }
        leftovers.actions.push(Action::Store { node, borrowed });
        Fix::new(steps.join("; "), leftovers.actions)
    }
}
