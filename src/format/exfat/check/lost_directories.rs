//! Directories whose clusters are in doubt: broken chains, lost directories, and wrong starts.
//!
//! A directory does not name its parent. So the pieces (see [`super::directory_chain`]) that no known
//! directory continues in are adopted as lost directories, unless another piece lists them.
//!
//! For example, pieces 50 and 60 are left, and 50 lists 60. So 50 is adopted, and leads to 60.

use foldhash::HashSet;

use super::cluster_map::EntryLoss;
use super::directory_chain::{DirectoryFollower, PieceSearch, is_lost_directory, unlisted};
use super::location::field_span;
use super::lost_clusters::deleted_sets;
use super::overlap::are_twins;
use super::storing;
use super::tree::{DamagedDirectory, SetClaim, TreeReader};
use crate::format::exfat::layout::{SLOT, stream};
use crate::format::exfat::set::{self, Allocation, Raw, Set};
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs};
use crate::recover::chains::Next;
use crate::text;

impl<'d> TreeReader<'_, 'd> {
    fn pieces(&mut self, search: &mut PieceSearch) -> Vec<u32> {
        search.all(self.scan, self.map, !self.notes.file_chains.broken.is_empty())
    }

    fn follower<'a>(&'a mut self, pieces: &'a [u32]) -> DirectoryFollower<'a, 'd> {
        DirectoryFollower { heap: self.heap, map: self.map, pieces }
    }

    /// Gives each directory with a broken chain the rest of its clusters. Returns whether there were any.
    pub fn complete_directories(&mut self, search: &mut PieceSearch) -> bool {
        let broken = self.queue.damaged.iter_mut().enumerate();
        let broken: Vec<(usize, Allocation)> =
            broken.filter_map(|(index, one)| Some((index, one.broken.take()?))).collect();
        if broken.is_empty() {
            return false;
        }
        self.map.entry_loss = EntryLoss::Likely;
        let (pieces, units) = (unlisted(self.heap, self.pieces(search)), self.heap.units);
        let may_continue = |&&(_, stated): &&(usize, Allocation)| {
            units.holding(stated.size) != 1 && self.heap.is_full(stated.first)
        };
        let is_sole_taker = broken.iter().filter(may_continue).count() == 1;
        for (index, stated) in broken {
            let dir = self.queue.damaged[index].dir;
            let first = vec![Extent::unit(stated.first)];
            let (chain, certain) = self.follower(&pieces).follow(stated, first, is_sole_taker);
            self.set_chain(index, &chain, certain);
            // The chain may be right after all, if only a set between two clusters is damaged.
            let linked = self.heap.fat.follow(stated.first, chain.total());
            if dir != NodeId::ROOT || !linked.fits(chain.total()) || linked.runs != chain {
                self.report_chain(dir, stated, &chain);
            }
        }
        true
    }

    /// Gives the damaged directory at `index` its clusters, of which the first are `certain`.
    fn set_chain(&mut self, index: usize, chain: &[Extent], certain: Option<u32>) {
        let (volume, damaged) = (&mut self.scan.volume, &mut self.queue.damaged[index]);
        volume.set_extents(damaged.dir, chain);
        if let Some(certain) = certain.map(|clusters| volume.units.bytes(clusters)) {
            let why = "its chain is broken, so some of its entries are a guess";
            volume.mark_guessed(damaged.dir, certain, why);
            damaged.guessed_from = Some((certain / SLOT) as usize);
        }
    }

    /// Gives each full directory the clusters that continue it. Returns whether there were any.
    pub fn extend_directories(&mut self, search: &mut PieceSearch) -> bool {
        let full = std::mem::take(&mut self.queue.full);
        let pieces =
            if full.is_empty() { Vec::new() } else { unlisted(self.heap, self.pieces(search)) };
        let mut has_any = false;
        for (SetClaim { node: dir, allocation }, nodes) in full {
            let own = self.scan.volume.extents(dir).to_vec();
            let is_cut = own.last().is_some_and(|last| self.heap.cut_set(last.last()).is_some());
            if pieces.is_empty() && !is_cut {
                continue;
            }
            let (chain, certain) = self.follower(&pieces).follow(allocation, own.clone(), false);
            if chain == own {
                continue;
            }
            let damaged = &mut self.queue.damaged;
            let index = damaged.iter().position(|one| one.dir == dir).unwrap_or(damaged.len());
            if index == damaged.len() {
                damaged.push(DamagedDirectory { dir, nodes, broken: None, guessed_from: None });
            }
            self.set_chain(index, &chain, certain);
            self.report_chain(dir, allocation, &chain);
            has_any = true;
        }
        has_any
    }

    fn report_chain(&mut self, dir: NodeId, stated: Allocation, chain: &[Extent]) {
        let volume = &self.scan.volume;
        let fix = storing(dir, format!("give it {}", volume.units.name(chain)));
        let is_sizeless = stated.size == 0 && dir != NodeId::ROOT;
        let is_longer = stated.size > 0 && chain.total() > volume.units.holding(stated.size);
        if is_sizeless || is_longer || stated.is_contiguous {
            let finding = if is_longer {
                let (size, count) =
                    (text::count(stated.size, "byte"), volume.units.count(chain.total()));
                Finding::new(Code::ChainTooLong, format!("its size is {size}, but it has {count}"))
            } else if is_sizeless {
                Finding::new(Code::ChainTooLong, "has a first cluster, but a size of 0")
            } else {
                let message = "its clusters run out of the data area, or into another directory";
                Finding::new(Code::ChainLinkInvalid, message)
            };
            let span = field_span(volume, dir, 1, &stream::LENGTH);
            return self.scan.report(finding.on(dir).at(span).fix(fix));
        }
        let clusters: Vec<u32> = chain.iter().flat_map(|run| run.units()).collect();
        let departs = |pair: &&[u32]| self.heap.fat.next(pair[0]) != Next::Unit(pair[1]);
        let last =
            clusters.windows(2).find(departs).map_or(clusters[clusters.len() - 1], |pair| pair[0]);
        let code = match self.heap.fat.next(last) {
            Next::End => Code::ChainTooShort,
            Next::Free => Code::ChainReachesFree,
            Next::Unit(next) if chain.position(next).is_some() => Code::ChainLoop,
            _ => Code::ChainLinkInvalid,
        };
        let finding = Finding::new(code, format!("its chain breaks at cluster {last}"));
        let span = self.heap.geometry.entries(Extent::unit(last));
        self.fat_faults.add(last, finding.on(dir).at(span).fix(fix));
    }

    /// Adopts the top directory of each lost tree, and returns whether there were any. Unless it
    /// `may_continue`, they become found files instead.
    pub fn adopt_lost_directories(&mut self, search: &mut PieceSearch, may_continue: bool) -> bool {
        let pieces = unlisted(self.heap, self.pieces(search));
        let mut tops: Vec<u32> =
            pieces.iter().copied().filter(|&piece| is_lost_directory(self.map, piece)).collect();
        if tops.is_empty() {
            // Directories that list each other, or that only an old one lists.
            let all = self.pieces(search);
            tops.extend(all.into_iter().find(|&piece| is_lost_directory(self.map, piece)));
        }
        if tops.is_empty() || !may_continue {
            self.heap.search_budget.skip(tops.len() as u64);
            return false;
        }
        self.map.entry_loss = EntryLoss::Likely;
        // A piece that continues another comes later, so that the other can take it first.
        let linked: HashSet<u32> =
            tops.iter().filter_map(|&top| self.heap.fat.next(top).unit()).collect();
        tops.sort_by_cached_key(|&top| {
            linked.contains(&top) || set::is_secondary(&self.heap.first_slots(top)[0])
        });
        let (deleted, is_only) = (deleted_sets(&self.scan.volume, self.map), tops.len() == 1);
        for top in tops {
            if self.map.taken.contains(top) {
                continue;
            }
            let unsized_chain = Allocation::chain_from(top);
            let (chain, _) =
                self.follower(&pieces).follow(unsized_chain, vec![Extent::unit(top)], false);
            let deleted = deleted.get(&top).filter(|(_, set)| Set(set).is_dir());
            let node = match self.relink(&chain, is_only && deleted.is_none()) {
                Some(node) => node,
                None => self.adopt(&chain, deleted),
            };
            self.queue.unread.push_back(SetClaim { node, allocation: unsized_chain });
        }
        true
    }

    fn adopt(&mut self, chain: &[Extent], deleted: Option<&(NodeId, Vec<Raw>)>) -> NodeId {
        let node = self.scan.found_directory(chain[0].start, chain);
        let home = deleted.map(|&(home, _)| home);
        if let Some((home, set)) = deleted {
            self.scan.volume.set_name(node, &Set(set).name());
            self.scan.volume.homes.insert(node, *home);
        }
        let why = format!("no entry leads to this directory, in {}", self.heap.units.name(chain));
        let span = self.heap.span_of(chain[0].start);
        self.scan.report_orphan(Code::Orphaned, node, home, &why, Some(span));
        node
    }

    /// Points the one entry that has no directory at the one directory that has no entry.
    fn relink(&mut self, chain: &[Extent], is_only: bool) -> Option<NodeId> {
        let units = self.heap.units;
        let [SetClaim { node, allocation }] = self.queue.misdirected[..] else { return None };
        if !is_only
            || units.holding(allocation.size) < chain.total()
            || self.twin_of(node, allocation).is_some()
        {
            return None;
        }
        self.queue.misdirected.clear();
        self.scan.volume.set_extents(node, chain);
        self.scan.volume.mark_guessed(node, 0, "it was connected to the only lost directory");
        let summary = format!("connect it to the lost directory in {}", units.name(chain));
        self.report_misdirected(node, allocation, storing(node, summary));
        Some(node)
    }

    /// The other entry that an interrupted move left for the same directory.
    fn twin_of(&self, node: NodeId, allocation: Allocation) -> Option<NodeId> {
        let volume = &self.scan.volume;
        volume.owners_of(allocation.first).find(|&owner| {
            volume[owner].is_dir()
                && volume.first_unit(owner) == Some(allocation.first)
                && volume.ancestry(node).all(|above| above != owner)
                && are_twins(self.scan, &self.notes.unverified, node, owner)
        })
    }

    fn report_misdirected(&mut self, node: NodeId, allocation: Allocation, fix: Fix) {
        let volume = &self.scan.volume;
        let owner = volume.owners_of(allocation.first).find(|&owner| owner != node);
        let (code, message) = match owner.map(|owner| volume.shown(owner)) {
            Some(path) => (Code::DirectoryLinkedTwice, format!("its first cluster is in {path}")),
            None => (Code::ChainLinkInvalid, "its entry points to no directory".into()),
        };
        let span = field_span(volume, node, 1, &stream::FIRST);
        self.scan.report(Finding::new(code, message).on(node).at(span).fix(fix));
    }

    /// Reports the entries that are left with no directory of their own.
    pub fn report_all_misdirected(&mut self) {
        for SetClaim { node, allocation } in std::mem::take(&mut self.queue.misdirected) {
            let fix = if self.twin_of(node, allocation).is_some() {
                Fix::new("remove this entry; the directory has another", [Action::Drop(node)])
            } else {
                storing(node, "make it an empty directory; its files are recovered separately")
            };
            self.report_misdirected(node, allocation, fix);
        }
    }
}
