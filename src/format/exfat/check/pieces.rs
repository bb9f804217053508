//! Directories whose clusters are in doubt: broken chains, lost directories, and extra links.
//!
//! Directories name no parent and no start, but a loose cluster full of sound sets is surely part
//! of one. Given those clusters, this decides which go on from a broken directory, and which are
//! the tops of lost trees. A cluster that one of them lists as a subdirectory is neither.
//!
//! For example, the root's link from cluster 30 is invalid, and its last set lacks two entries.
//! Loose cluster 31 starts with two entries under which that set's sum holds, so the root goes on
//! there. Loose clusters 50 and 60 are left, and 50 lists 60: so 50 is adopted, and leads to 60.

use foldhash::HashSet;

use super::reading::{Claim, EntryLoss, Irregular, Reading, field_span};
use crate::format::exfat::layout::{MAX_DIRECTORY, SLOT, file, stream};
use crate::format::exfat::set::{self, Allocation, Raw, Set};
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, NodeId, Runs};
use crate::recover::chains::Next;
use crate::text;

/// Of more pieces than this, only the nearest are tried as the rest of a directory.
const MAX_PIECES: usize = 256;

/// Why a cluster is taken to be a directory's next, surest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rule {
    /// A set runs from the cluster before into it, under one checksum.
    SharesSet,
    /// The FAT or the entry's run says so, and the content does not contradict that.
    Linked,
    /// It is the only piece left, and no other directory lacks one. For the root, which has no
    /// size to say that it does, that is a guess.
    OnlyPiece,
    /// It is the very next cluster, which is a guess.
    Neighbour,
}

fn sealed_sets(slots: &[Raw]) -> impl Iterator<Item = Set<'_>> {
    (0..slots.len()).filter_map(|index| Set::sealed_file(&slots[index..]))
}

impl Reading<'_> {
    /// The loose clusters that hold entries, in order.
    fn loose_entries(&mut self) -> Vec<u32> {
        let searches_unknown = self.entry_loss > EntryLoss::None && !self.unknown.is_empty();
        let (mut clusters, has_unknown) = match self.loose_entries.take() {
            Some((clusters, has_unknown)) if has_unknown || !searches_unknown => {
                (clusters, has_unknown)
            }
            _ => self.look_for_entries(),
        };
        clusters.retain(|&cluster| !self.taken.contains(cluster));
        self.loose_entries = Some((clusters.clone(), has_unknown));
        clusters
    }

    /// Clusters that the budget leaves out stay loose, and so are kept as found files.
    fn look_for_entries(&mut self) -> (Vec<u32>, bool) {
        let loose = self.loose();
        let known = loose.without(&self.unknown_clusters());
        if !known.is_empty() && self.suspects.is_empty() {
            self.entry_loss = EntryLoss::Likely;
        }
        let has_unknown = self.entry_loss > EntryLoss::None;
        let runs = if has_unknown { loose } else { known };
        let found = self.search(&runs, |cluster| self.has_entries(cluster));
        (found.into_iter().flat_map(Extent::units).collect(), has_unknown)
    }

    /// The loose clusters with entries that no other lists as part of a subdirectory.
    fn unlisted_pieces(&mut self) -> Vec<u32> {
        let mut pieces = self.loose_entries();
        let mut listed = Vec::new();
        for &piece in &pieces {
            // A set may end in the next cluster.
            let mut slots = self.slots_in(&[Extent::unit(piece)]);
            if self.is_full(piece) {
                let next =
                    self.fat.next(piece).unit().filter(|next| pieces.binary_search(next).is_ok());
                slots.extend(self.first_slots(next.unwrap_or(piece + 1)));
            }
            for set in sealed_sets(&slots).filter(|set| set.is_dir()) {
                let first = Extent::unit(set.allocation().first);
                listed.extend(self.runs_of(set.allocation()).unwrap_or(vec![first]));
            }
        }
        let listed = Extent::merged(listed);
        pieces.retain(|&piece| ![Extent::unit(piece)].without(&listed).is_empty());
        pieces
    }

    /// The cluster after `last` in a directory. `linked` is what the FAT or its run says.
    /// `is_sole_taker` is whether no other directory is known to lack a cluster.
    fn next_piece(
        &self,
        last: u32,
        linked: Option<u32>,
        pieces: &[u32],
        is_sole_taker: bool,
    ) -> Option<(u32, Rule)> {
        let is_open =
            |&cluster: &u32| self.clusters().contains(cluster) && !self.taken.contains(cluster);
        let linked = linked.filter(is_open);
        let first = pieces.partition_point(|&piece| piece < last).saturating_sub(MAX_PIECES / 2);
        let mut near: Vec<u32> =
            pieces[first..].iter().take(MAX_PIECES).copied().filter(is_open).collect();
        if !self.is_full(last) {
            near.clear();
        }
        if let Some(&next) =
            linked.iter().chain(&near).find(|&&next| self.shares_set(last, next) == Some(true))
        {
            return Some((next, Rule::SharesSet));
        }
        if let Some(next) = linked.filter(|&next| self.may_follow_link(last, next, pieces)) {
            return Some((next, Rule::Linked));
        }
        if pieces.len() > MAX_PIECES && self.cut_set(last).is_some() {
            self.directory_budget.skip((pieces.len() - MAX_PIECES) as u64);
        }
        near.retain(|&next| self.shares_set(last, next).is_none());
        match near[..] {
            [only] if is_sole_taker => Some((only, Rule::OnlyPiece)),
            _ => near.contains(&(last + 1)).then_some((last + 1, Rule::Neighbour)),
        }
    }

    /// Whether the content of `next` leaves room for the link to it being right.
    fn may_follow_link(&self, last: u32, next: u32, pieces: &[u32]) -> bool {
        let is_piece = |cluster: u32| pieces.binary_search(&cluster).is_ok();
        if !self.is_loose(Extent::unit(next)) {
            // The bitmap may be stale, but so may the link.
            return self.starts_with_entries(next)
                && self.is_full(last)
                && self.shares_set(last, next).is_none();
        }
        // A cluster that is neither entries nor blank is overwritten if its own link leads to entries.
        is_piece(next)
            || self.scan.is_blank(&[Extent::unit(next)])
            || self.fat.next(next).unit().is_some_and(is_piece)
    }

    /// The cluster after `last` in a directory that already has all that its size allows. Some
    /// cameras never update the size, and a power cut can come before a driver does.
    fn piece_past_size(
        &self,
        last: u32,
        stated: Allocation,
        pieces: &[u32],
    ) -> Option<(u32, Rule)> {
        let linked = self.fat.next(last).unit();
        let is_shared = |&next: &u32| self.shares_set(last, next) == Some(true);
        let is_likely = |&next: &u32| {
            let goes_on = self.is_full(last) && self.shares_set(last, next).is_none();
            if stated.is_contiguous {
                // The FAT entries of a run may be stale.
                goes_on && pieces.binary_search(&next).is_ok()
            } else {
                goes_on && self.has_entries(next) || self.scan.is_blank(&[Extent::unit(next)])
            }
        };
        let linked =
            linked.into_iter().chain([last + 1]).find(is_shared).or(linked.filter(is_likely));
        self.next_piece(last, linked, pieces, false).filter(|&(next, rule)| {
            rule != Rule::Neighbour || stated.is_contiguous && self.is_lost_directory(next)
        })
    }

    /// Takes the clusters that follow `chain` in a directory. Returns them all, and how many come
    /// before the first that is a guess.
    fn follow_directory(
        &mut self,
        stated: Allocation,
        mut chain: Vec<Extent>,
        pieces: &[u32],
        is_sole_taker: bool,
    ) -> (Vec<Extent>, Option<u32>) {
        let units = self.scan.volume.units;
        let (mut last, mut certain) = (chain.last().map_or(stated.first, |run| run.last()), None);
        self.taken.insert(Extent::unit(last));
        self.metadata.insert(Extent::unit(last));
        for position in chain.total()..units.holding(MAX_DIRECTORY) {
            let found = if stated.size > 0 && position >= units.holding(stated.size) {
                self.piece_past_size(last, stated, pieces)
            } else if stated.is_contiguous {
                self.next_piece(last, Some(last + 1), pieces, is_sole_taker)
            } else {
                self.next_piece(last, self.fat.next(last).unit(), pieces, is_sole_taker)
            };
            let Some((next, rule)) = found else { break };
            if rule == Rule::Neighbour || rule == Rule::OnlyPiece && stated.size == 0 {
                certain = certain.or(Some(position));
            }
            self.taken.insert(Extent::unit(next));
            self.metadata.insert(Extent::unit(next));
            Extent::unit(next).push_onto(&mut chain);
            last = next;
        }
        (chain, certain)
    }

    /// Gives each directory with a broken chain the rest of its clusters. Returns whether there were any.
    pub(super) fn complete_directories(&mut self) -> bool {
        let broken = self.irregular.iter_mut().enumerate();
        let broken: Vec<(usize, Allocation)> =
            broken.filter_map(|(index, one)| Some((index, one.broken.take()?))).collect();
        if broken.is_empty() {
            return false;
        }
        self.entry_loss = EntryLoss::Likely;
        let (pieces, units) = (self.unlisted_pieces(), self.scan.volume.units);
        let may_go_on = |&&(_, stated): &&(usize, Allocation)| {
            units.holding(stated.size) != 1 && self.is_full(stated.first)
        };
        let is_sole_taker = broken.iter().filter(may_go_on).count() == 1;
        for (index, stated) in broken {
            let dir = self.irregular[index].dir;
            let first = vec![Extent::unit(stated.first)];
            let (chain, certain) = self.follow_directory(stated, first, &pieces, is_sole_taker);
            self.set_chain(index, &chain, certain);
            // A set that is damaged where two clusters meet casts doubt on a chain that is right.
            let linked = self.fat.follow(stated.first, chain.total());
            if dir != NodeId::ROOT || !linked.fits(chain.total()) || linked.runs != chain {
                self.report_chain(dir, stated, &chain);
            }
        }
        true
    }

    /// Gives the irregular directory at `index` its clusters, of which the first are `certain`.
    fn set_chain(&mut self, index: usize, chain: &[Extent], certain: Option<u32>) {
        let (volume, irregular) = (&mut self.scan.volume, &mut self.irregular[index]);
        volume.set_extents(irregular.dir, chain);
        if let Some(certain) = certain.map(|clusters| volume.units.bytes(clusters)) {
            let why = "its chain is broken, and the entries that it goes on with are the likeliest";
            volume.mark_guessed(irregular.dir, certain, why);
            irregular.guessed_from = Some((certain / SLOT) as usize);
        }
    }

    /// Gives each full directory the clusters that go on from it. Returns whether there were any.
    pub(super) fn extend_directories(&mut self) -> bool {
        let full = std::mem::take(&mut self.full_directories);
        let pieces = if full.is_empty() { Vec::new() } else { self.unlisted_pieces() };
        let mut has_any = false;
        for (Claim { node: dir, allocation }, nodes) in full {
            let own = self.scan.volume.extents(dir).to_vec();
            let is_cut = own.last().is_some_and(|last| self.cut_set(last.last()).is_some());
            if pieces.is_empty() && !is_cut {
                continue;
            }
            let (chain, certain) = self.follow_directory(allocation, own.clone(), &pieces, false);
            if chain == own {
                continue;
            }
            let index = self.irregular.iter().position(|one| one.dir == dir).unwrap_or_else(|| {
                self.irregular.push(Irregular { dir, nodes, broken: None, guessed_from: None });
                self.irregular.len() - 1
            });
            self.set_chain(index, &chain, certain);
            self.report_chain(dir, allocation, &chain);
            has_any = true;
        }
        has_any
    }

    fn report_chain(&mut self, dir: NodeId, stated: Allocation, chain: &[Extent]) {
        let volume = &self.scan.volume;
        let fix = Fix::new(format!("give it {}", volume.units.name(chain)), [Action::store(dir)]);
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
                Finding::new(
                    Code::ChainLinkInvalid,
                    "its run leaves the heap, or meets another directory",
                )
            };
            let span = field_span(volume, dir, 1, &stream::LENGTH);
            return self.scan.report(finding.on(dir).at(span).fix(fix));
        }
        let clusters: Vec<u32> = chain.iter().flat_map(|run| run.units()).collect();
        let departs = |pair: &&[u32]| self.fat.next(pair[0]) != Next::Unit(pair[1]);
        let last =
            clusters.windows(2).find(departs).map_or(clusters[clusters.len() - 1], |pair| pair[0]);
        let code = match self.fat.next(last) {
            Next::End => Code::ChainTooShort,
            Next::Free => Code::ChainReachesFree,
            Next::Unit(next) if chain.position(next).is_some() => Code::ChainLoop,
            _ => Code::ChainLinkInvalid,
        };
        let finding = Finding::new(code, format!("its chain breaks at cluster {last}"));
        let span = self.geometry.entries(Extent::unit(last));
        self.report_table_fault(last, finding.on(dir).at(span).fix(fix));
    }

    /// Whether a piece is a directory of this volume, not a stale copy or part of a stored image.
    fn is_lost_directory(&self, piece: u32) -> bool {
        let slots = self.slots_in(&[Extent::unit(piece)]);
        let (mut waiting, mut others, mut empty) = (0, 0, 0);
        for set in sealed_sets(&slots) {
            match set.allocation() {
                Allocation { size: 0, .. } => empty += 1,
                Allocation { first, .. } if self.is_loose(Extent::unit(first)) => waiting += 1,
                _ => others += 1,
            }
        }
        let is_marked = ![Extent::unit(piece)].without(&self.unknown_clusters()).is_empty();
        waiting > 0 && waiting >= others || others == 0 && empty > 0 && is_marked
    }

    /// Enters the tops of the lost trees. Returns whether there were any. Unless it `may_go_on`, they
    /// are left to be kept as found files.
    pub(super) fn adopt_lost_directories(&mut self, may_go_on: bool) -> bool {
        let pieces = self.unlisted_pieces();
        let mut tops: Vec<u32> =
            pieces.iter().copied().filter(|&piece| self.is_lost_directory(piece)).collect();
        if tops.is_empty() {
            // Directories that list each other, or that only a stale one lists.
            tops.extend(
                self.loose_entries().into_iter().find(|&piece| self.is_lost_directory(piece)),
            );
        }
        if tops.is_empty() || !may_go_on {
            self.directory_budget.skip(tops.len() as u64);
            return false;
        }
        self.entry_loss = EntryLoss::Likely;
        // A piece that goes on from another waits until that one has had the chance to take it.
        let linked: HashSet<u32> =
            tops.iter().filter_map(|&top| self.fat.next(top).unit()).collect();
        tops.sort_by_cached_key(|&top| {
            linked.contains(&top) || set::is_secondary(&self.first_slots(top)[0])
        });
        let (former, is_only) = (self.former_entries(), tops.len() == 1);
        for top in tops {
            if self.taken.contains(top) {
                continue;
            }
            let unsized_chain = Allocation { first: top, size: 0, is_contiguous: false };
            let (chain, _) =
                self.follow_directory(unsized_chain, vec![Extent::unit(top)], &pieces, false);
            let former = former.get(&top).filter(|(_, set)| Set(set).is_dir());
            let node = match self.relink(&chain, is_only && former.is_none()) {
                Some(node) => node,
                None => self.adopt(&chain, former),
            };
            self.waiting_directories.push_back(Claim { node, allocation: unsized_chain });
        }
        true
    }

    fn adopt(&mut self, chain: &[Extent], former: Option<&(NodeId, Vec<Raw>)>) -> NodeId {
        let units = self.scan.volume.units;
        let node = self.scan.found_directory(chain[0].start, chain);
        let home = former.map(|&(home, _)| home);
        if let Some((home, set)) = former {
            self.scan.volume.set_name(node, &Set(set).name());
            self.scan.volume.homes.insert(node, *home);
        }
        let why = format!("no entry leads to this directory, in {}", units.name(chain));
        let span = units.span(Extent::unit(chain[0].start));
        self.scan.report_orphan(Code::Orphaned, node, home, &why, Some(span));
        node
    }

    /// Points the one entry that has no directory at the one directory that has no entry.
    fn relink(&mut self, chain: &[Extent], is_only: bool) -> Option<NodeId> {
        let units = self.scan.volume.units;
        let [Claim { node, allocation }] = self.extra_links[..] else { return None };
        if !is_only
            || units.holding(allocation.size) < chain.total()
            || self.twin_of(node, allocation).is_some()
        {
            return None;
        }
        self.extra_links.clear();
        self.scan.volume.set_extents(node, chain);
        self.scan.volume.mark_guessed(node, 0, "it is given the only lost directory, as a guess");
        let summary = format!("point it at the lost directory in {}", units.name(chain));
        self.report_extra_link(node, allocation, Fix::new(summary, [Action::store(node)]));
        Some(node)
    }

    /// The other entry that a cut move left for the same directory.
    fn twin_of(&self, node: NodeId, allocation: Allocation) -> Option<NodeId> {
        let volume = &self.scan.volume;
        volume.owners_of(allocation.first).find(|&owner| {
            volume[owner].is_dir()
                && volume.first_unit(owner) == Some(allocation.first)
                && volume.ancestry(node).all(|above| above != owner)
                && self.are_twins(node, owner)
        })
    }

    /// Whether two sound sets of one start were made as one: at the same time, with the same size.
    pub(super) fn are_twins(&self, a: NodeId, b: NodeId) -> bool {
        let volume = &self.scan.volume;
        let created = |node| {
            field_span(volume, node, 0, &file::CREATED).map(|span| self.scan.device.bytes(span))
        };
        let is_sound =
            |node| !self.unvouched.contains(&node) && !volume[node].flags.has(Flags::UNRECORDED);
        is_sound(a)
            && is_sound(b)
            && volume[a].size == volume[b].size
            && created(a).is_some()
            && created(a) == created(b)
    }

    fn report_extra_link(&mut self, node: NodeId, allocation: Allocation, fix: Fix) {
        let volume = &self.scan.volume;
        let owner = volume.owners_of(allocation.first).find(|&owner| owner != node);
        let (code, message) = match owner {
            Some(owner) => (
                Code::DirectoryLinkedTwice,
                format!("its first cluster is part of {}", volume.shown(owner)),
            ),
            None => {
                (Code::ChainLinkInvalid, "its first-cluster field leads to no directory".into())
            }
        };
        let span = field_span(volume, node, 1, &stream::FIRST);
        self.scan.report(Finding::new(code, message).on(node).at(span).fix(fix));
    }

    /// Reports the entries that are left with no directory of their own.
    pub(super) fn report_extra_links(&mut self) {
        for Claim { node, allocation } in std::mem::take(&mut self.extra_links) {
            let fix = if self.twin_of(node, allocation).is_some() {
                Fix::new(
                    "remove this entry; the directory keeps its other one",
                    [Action::Drop(node)],
                )
            } else {
                Fix::new(
                    "make it an empty directory; whatever it held is found separately",
                    [Action::store(node)],
                )
            };
            self.report_extra_link(node, allocation, fix);
        }
    }
}
