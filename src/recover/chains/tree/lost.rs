//! Entries that lead to no directory, and directories that no entry leads to.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::walk::TreeWalk;
use crate::model::{Action, Code, Condition, Extent, Finding, Fix, NodeId, Runs};
use crate::recover::chains::solver::Stop;
use crate::recover::chains::{Claim, Next};
use crate::recover::directory::UnitContent;
use crate::recover::directory::next_unit::repeated;

/// Of more lost directories with one parent than this, only the first are offered to an entry.
/// The others become found directories.
const MAX_OFFERS: usize = 64;

impl TreeWalk<'_, '_, '_> {
    /// Points each entry that has no directory at a lost one that names its parent, if there is one.
    pub(super) fn redirect_doubtful(&mut self, heads: &[(u32, UnitContent)]) {
        let mut by_parent: HashMap<Option<u32>, VecDeque<u32>> = HashMap::default();
        for &(head, content) in heads {
            if let UnitContent::Start { parent } = content {
                by_parent.entry(parent).or_default().push_back(head);
            }
        }
        let doubtful = std::mem::take(&mut self.doubtful);
        let mut shared = repeated(doubtful.iter().filter_map(|claim| claim.first.unit()));
        for claim in doubtful {
            let parent = self.as_parent(self.scan.volume[claim.node].parent());
            let offers = by_parent.entry(parent).or_default();
            let has_same_creation_time =
                |&unit: &u32| self.format.has_same_creation_time(self.scan, claim.node, unit);
            // One that was made at another time is another directory, such as a new one beside one
            // that was being deleted.
            let mut nearest = offers.iter().take(MAX_OFFERS);
            let best = nearest.position(|unit| has_same_creation_time(unit) != Some(false));
            if best.is_none() {
                self.candidates.skip(offers.len().saturating_sub(MAX_OFFERS) as u64);
            }
            let mut chain = Vec::new();
            if let Some(index) = best
                && self.is_better_than_own(claim, offers[index], &mut shared)
                && let Some(head) = offers.remove(index)
            {
                chain = self.chains.trace(Next::Unit(head), self.format.max_units()).0;
            }
            if chain.is_empty() {
                self.enter(claim, true);
                continue;
            }
            let own = claim.first.unit().filter(|&own| self.chains.links.run_at(own).is_some());
            if let Some(own) = own.filter(|&own| {
                !self.chains.is_taken(own) && self.content(own) == UnitContent::Foreign
            }) {
                self.chains.foreign_in_directories.insert(own);
            }
            let name = self.scan.volume.units.name(&chain);
            let how =
                format!("connect it to the lost directory in {name}, which has the same parent");
            self.read(claim, chain, &how);
        }
    }

    /// Whether the `lost` directory suits an entry better than what the entry leads to. `shared` has
    /// the starts that two entries lead to, of which one may yet be redirected.
    fn is_better_than_own(&mut self, claim: Claim, lost: u32, shared: &mut HashSet<u32>) -> bool {
        let Some(own) = claim.first.unit().filter(|&unit| !self.chains.is_taken(unit)) else {
            return true;
        };
        let above = self.scan.volume[claim.node].parent();
        let has_lost_siblings = self.scan.volume.condition(above) == Condition::Incomplete;
        let parent = self.as_parent(above);
        match self.content(own) {
            UnitContent::Start { parent: named } if named != parent => return true,
            UnitContent::Start { .. } => {}
            UnitContent::Entries if self.chains.links.run_at(own).is_some() => {}
            // Where the parent has lost entries, that explains the lost directory, and this one's
            // own unit was overwritten.
            _ if has_lost_siblings && self.chains.links.run_at(own).is_some() => return false,
            _ => return true,
        }
        // Of two entries with one start, the earlier was most likely given the earlier unit.
        let is_anothers =
            self.format.has_same_creation_time(self.scan, claim.node, own) == Some(false);
        (is_anothers || lost < own) && shared.remove(&own)
    }

    /// An entry with no directory behind it.
    pub(super) fn report_no_directory(&mut self, claim: Claim) {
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
                self.spare_units = self.spare_units.saturating_sub(1);
                let actions = [Action::store(node), Action::Rebuild(node)];
                Finding::new(
                    code,
                    format!("its first {noun} is invalid, overwritten or used by something else"),
                )
                .fix(Fix::new(
                    "make it an empty directory; its files are recovered separately",
                    actions,
                ))
            }
        };
        self.scan.report(finding.on(node).at(span));
        // Its subdirectories still name the old place, and come back to it by that.
        if let (Some(unit), None) = (claim.first.unit(), twin) {
            self.by_first_unit.insert(unit, node);
            self.chains.foreign_in_directories.insert(unit);
        }
    }

    pub(super) fn adopt_lost_directories(&mut self) {
        let mut areas = self.chains.destroyed_units();
        // Zeros in the table run on into free space, which may hold old directories. So they are
        // searched only if the root is empty or a directory was overwritten.
        let is_root_empty = self.chains.suspects.is_empty() && self.by_first_unit.len() <= 1;
        if is_root_empty || !self.chains.foreign_in_directories.is_empty() {
            let zeroed = self.chains.find_zeroed(&self.chains.links.free());
            areas = Extent::merged(zeroed.into_iter().map(|one| one.units).chain(areas));
        }
        self.search(&areas, false);
        let mut candidates = self.lost_heads();
        for unit in std::mem::take(&mut self.unlinked_pieces) {
            candidates.push((unit, self.content(unit)));
        }
        // For each lost directory, the parent that it names. A piece from the middle names none.
        let mut parents: HashMap<u32, Option<Option<u32>>> = HashMap::default();
        let (mut order, mut others) = (Vec::new(), Vec::new());
        for (head, content) in candidates {
            let is_allocated = self.chains.links.run_at(head).is_some();
            let lists_lost_files = || self.format.is_lost_directory(self.scan, self.chains, head);
            match content {
                // Without a table entry it may be a deleted one, so its files must confirm it.
                UnitContent::Start { parent } if is_allocated || lists_lost_files() => {
                    parents.insert(head, Some(parent))
                }
                UnitContent::Entries if lists_lost_files() => parents.insert(head, None),
                _ => {
                    others.extend(is_allocated.then_some(head));
                    continue;
                }
            };
            order.push(head);
        }
        // A piece of a directory may lead to whole ones, which must not be adopted apart from it.
        order.sort_by_key(|head| parents[head].is_some());
        // These come last, since one of the others may list them by name.
        for head in others {
            if self.is_headless_directory(head) {
                parents.insert(head, None);
                order.push(head);
            }
        }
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
        self.note_overwritten_parents(parents.into_values().flatten().flatten().collect());
    }

    fn adopt(&mut self, unit: u32, parent: Option<Option<u32>>) {
        let home = match parent {
            Some(Some(first)) => self.by_first_unit.get(&first).copied(),
            Some(None) => Some(NodeId::ROOT),
            None => None,
        };
        let (mut chain, stop) = self.chains.trace(Next::Unit(unit), self.format.max_units());
        let how = self.extend_through_free(&mut chain, stop);
        let units = self.scan.volume.units;
        let span = units.span(Extent::unit(unit));
        if parent.is_some() && chain.total() == 1 && self.format.is_empty(self.scan, unit) {
            self.chains.empty_directories.push(unit);
            return self.chains.take(&chain);
        }
        let node = self.scan.found_directory(unit, &chain);
        let why = format!("no entry leads to this directory, in {}", units.name(&chain));
        self.scan.report_orphan(Code::Orphaned, node, home, &why, Some(span));
        let claim = Claim { node, first: Next::Unit(unit), wanted: None };
        // A search costs a pass over the table, so a chain with its end mark is trusted.
        if stop == Stop::End {
            self.read(claim, chain, &how);
        } else {
            self.read_or_defer(claim, chain, how);
        }
        self.read_waiting();
        self.repair_until_done();
    }
}
