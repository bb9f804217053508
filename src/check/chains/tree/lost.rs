//! Entries that lead to no directory, and directories that no entry leads to.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::{Look, Walk, repeated};
use crate::check::chains::{Claim, Next};
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId};

impl Walk<'_, '_, '_> {
    /// Points each entry that has no directory at a lost one that names its parent, if there is one.
    pub(super) fn redirect_doubtful(&mut self, heads: &[(u32, Look)]) {
        let mut by_parent: HashMap<Option<u32>, VecDeque<u32>> = HashMap::default();
        for &(head, look) in heads {
            if let Look::Start { parent } = look {
                by_parent.entry(parent).or_default().push_back(head);
            }
        }
        let doubtful = std::mem::take(&mut self.doubtful);
        let mut shared = repeated(doubtful.iter().filter_map(|claim| claim.first.unit()));
        for claim in doubtful {
            let parent = self.as_parent(self.scan.volume[claim.node].parent());
            let own = claim.first.unit().filter(|&unit| !self.chains.is_taken(unit));
            let own = own.filter(|&unit| match self.look(unit) {
                Look::Start { .. } => true,
                look => look == Look::Entries && self.chains.links.run_at(unit).is_some(),
            });
            let is_stranger = own.is_some_and(
                |unit| matches!(self.look(unit), Look::Start { parent: named } if named != parent),
            );
            let offers = by_parent.entry(parent).or_default();
            let is_coeval = |unit| self.format.is_coeval(self.scan, claim.node, unit);
            let best = offers.iter().take(64).position(|&unit| is_coeval(unit)).unwrap_or(0);
            // Of two entries with one start, the earlier was most likely given the earlier unit.
            let is_better = |lost: u32| match own {
                None => true,
                Some(own) if is_stranger => is_coeval(lost) >= is_coeval(own),
                Some(own) => shared.remove(&own) && (is_coeval(lost), own) > (is_coeval(own), lost),
            };
            let lost = offers
                .get(best)
                .copied()
                .is_some_and(is_better)
                .then(|| offers.remove(best))
                .flatten();
            match lost.map(|head| self.chains.trace(Next::Unit(head), self.format.max_units()).0) {
                Some(chain) if !chain.is_empty() => {
                    let name = self.scan.volume.units.name(&chain);
                    let how = format!(
                        "point it at the lost directory in {name}, which names the same parent"
                    );
                    self.read(claim, chain, &how);
                }
                _ => self.enter(claim, true),
            }
        }
    }

    /// An entry with no directory behind it.
    pub(super) fn give_up(&mut self, claim: Claim) {
        let node = claim.node;
        let twin = claim.first.unit().and_then(|unit| self.by_first_unit.get(&unit)).copied();
        let span = self.chains.rules.first_span(&self.scan.volume, node);

        let finding = match twin {
            // Where directories do not name their parent, nothing says that this entry is the spare one.
            Some(twin) if self.format.marks_starts() => {
                let message =
                    format!("is a second entry for the directory {}", self.scan.volume.shown(twin));
                let fix = Fix::new(
                    "remove this entry; the directory keeps its other one",
                    [Action::Drop(node)],
                );
                Finding::new(Code::DirectoryLinkedTwice, message).fix(fix)
            }
            _ => {
                let code =
                    if twin.is_some() { Code::ChainCrossLinked } else { Code::ChainLinkInvalid };
                let noun = self.scan.volume.units.noun;
                let actions = [Action::store(node), Action::Rebuild(node)];
                Finding::new(
                    code,
                    format!("its first-{noun} field leads to no directory of its own"),
                )
                .fix(Fix::new(
                    "make it an empty directory; whatever it held is found separately",
                    actions,
                ))
            }
        };
        self.scan.report(finding.on(node).at(span));
        // Its subdirectories still name the old place, and come back to it by that.
        self.by_first_unit.extend(claim.first.unit().filter(|_| twin.is_none()).map(|u| (u, node)));
    }

    pub(super) fn adopt_lost_directories(&mut self) {
        let mut parents: HashMap<u32, Option<Option<u32>>> = HashMap::default();
        let mut order = Vec::new();
        let freed = std::mem::take(&mut self.freed).into_iter().map(|unit| (unit, Look::Entries));
        for (head, look) in self.lost_heads().into_iter().chain(freed) {
            match look {
                Look::Start { parent } => parents.insert(head, Some(parent)),
                Look::Entries if self.format.is_lost_directory(self.scan, self.chains, head) => {
                    parents.insert(head, None)
                }
                _ => continue,
            };
            order.push(head);
        }
        // A piece of a directory may lead to whole ones, which must not be adopted apart from it.
        order.sort_by_key(|head| parents[head].is_some());
        let mut visited = HashSet::default();
        for head in order {
            // Topmost first: what it leads to is then no longer lost.
            let mut line = Vec::new();
            let mut at = Some(head);
            while let Some(unit) =
                at.filter(|unit| parents.contains_key(unit) && visited.insert(*unit))
            {
                line.push(unit);
                at = parents[&unit].flatten();
            }
            for unit in line.into_iter().rev() {
                if !self.chains.is_taken(unit) {
                    self.adopt(unit, parents[&unit]);
                }
            }
        }
    }

    fn adopt(&mut self, unit: u32, parent: Option<Option<u32>>) {
        let home = match parent {
            Some(Some(first)) => self.by_first_unit.get(&first).copied(),
            Some(None) => Some(NodeId::ROOT),
            None => None,
        };
        let (mut chain, stop) = self.chains.trace(Next::Unit(unit), self.format.max_units());
        let how = self.revive(&mut chain, stop);
        let node = self.scan.found_directory(unit, &chain);
        if let Some(name) = home.and_then(|home| self.format.former_name(self.scan, home, unit)) {
            self.scan.volume.set_name(node, &name);
        }

        let units = self.scan.volume.units;
        let why = format!("no entry leads to this directory, in {}", units.name(&chain));
        self.scan.report_orphan(
            Code::Orphaned,
            node,
            home,
            &why,
            Some(units.span(Extent::unit(unit))),
        );
        self.read(Claim { node, first: Next::Unit(unit), wanted: None }, chain, &how);
        self.drain();
        self.mend_until_done();
    }
}
