//! The tree of a format whose directories hold the entries themselves, as FAT's do.
//!
//! What the root leads to is read first. Loose chains that look like directories then complete
//! broken directories, replace wrong pointers, or become orphans, and are read in their turn.

mod lost;
mod pieces;

use std::collections::{BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};

use super::relay::{BATCH, Relay};
use super::{Chains, Claim, Next, Resolution, Stop};
use crate::check::Scan;
use crate::model::{Extent, NodeId, Runs};
use pieces::Broken;

/// What a unit's content looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Look {
    /// The first unit of a directory, which says so itself. `parent` is where it says its parent
    /// starts, with `None` for the root.
    Start {
        parent: Option<u32>,
    },
    Entries,
    Blank,
    Foreign,
}

/// How a format reads its directories.
pub trait Directories {
    /// The most units that a directory can have.
    fn max_units(&self) -> u32;

    /// Whether every directory but the root starts with a unit that looks like [`Look::Start`].
    fn marks_starts(&self) -> bool;

    /// Whether to take each directory's chain as it comes, without looking at its units first.
    /// That finds that there is damage, but not the best way to mend it.
    fn is_hasty(&self) -> bool {
        false
    }

    fn look(&self, scan: &Scan, unit: u32) -> Look;

    /// Whether the directory may go on after this unit, since nothing in it marks the end.
    fn is_full(&self, scan: &Scan, unit: u32) -> bool;

    /// The parent that the subdirectories listed in `unit` name, as in [`Look::Start`].
    fn parent_named_in(&self, _scan: &Scan, _unit: u32) -> Option<Option<u32>> {
        None
    }

    /// Whether the entries of `after` go on where those of `before` end, if they show it.
    fn follows(&self, _scan: &Scan, _before: u32, _after: u32) -> Option<bool> {
        None
    }

    /// Whether the loose chain at `head`, which looks like entries, is surely not file data.
    fn is_lost_directory(&self, scan: &Scan, chains: &Chains, head: u32) -> bool;

    /// Adds the entries of `dir`, whose extents are set, and returns what each says of its chain.
    /// If a unit after the first is not a part of a directory, adds nothing and returns how many
    /// units come before it.
    fn read(&mut self, scan: &mut Scan, dir: NodeId, claims: &mut Vec<Claim>) -> Result<(), u32>;

    /// Whether an entry that says it is a directory is a file after all. If so, the format has
    /// reported that and changed the node, and returns the units its size needs.
    fn file_in_disguise(&mut self, scan: &mut Scan, claim: Claim, chain: &[Extent]) -> Option<u32>;

    /// The reverse: whether a file, whose chain starts like a directory, is one.
    fn directory_in_disguise(&mut self, scan: &mut Scan, claim: Claim) -> bool;

    /// Whether the directory that starts at `unit` says it was made when `node`'s entry was.
    fn is_coeval(&self, _scan: &Scan, _node: NodeId, _unit: u32) -> bool {
        false
    }

    /// The name that `home` once had for the lost directory at `unit`.
    fn former_name(&self, _scan: &Scan, _home: NodeId, _unit: u32) -> Option<Vec<u8>> {
        None
    }
}

struct Walk<'a, 'b, 'c> {
    chains: &'a mut Chains<'b>,
    scan: &'a mut Scan<'c>,
    format: &'a mut dyn Directories,
    waiting: VecDeque<Claim>,
    /// Entries that lead to no directory of their own, or to one that names another parent.
    doubtful: Vec<Claim>,
    /// They are read once lost pieces have been looked for.
    broken: Vec<Broken>,
    /// The units that two links lead to, once that has been asked.
    junctions: Option<HashSet<u32>>,
    files: Vec<Claim>,
    /// Empty files that have a chain. One may be a directory, if no directory's entry claims that.
    odd_files: Vec<Claim>,
    by_first_unit: HashMap<u32, NodeId>,
    looks: HashMap<u32, Look>,
    /// Looking for lost pieces costs a pass over the table, which deep damage must not repeat
    /// without end.
    searches_left: u32,
    /// Free units that hold entries, near directories whose links were cleared.
    freed: BTreeSet<u32>,
}

impl Chains<'_> {
    /// Reads the whole tree and claims every chain. `root` is where the root starts;
    /// [`Next::End`] if it lies outside the data area. Returns `false` if a hasty reading has let
    /// a file and a directory take the same unit, and so has to be made again with care.
    pub fn read_tree(&mut self, scan: &mut Scan, format: &mut dyn Directories, root: Next) -> bool {
        let mut walk = Walk {
            chains: self,
            scan,
            format,
            waiting: VecDeque::from([Claim { node: NodeId::ROOT, first: root, wanted: None }]),
            doubtful: Vec::new(),
            broken: Vec::new(),
            junctions: None,
            files: Vec::new(),
            odd_files: Vec::new(),
            by_first_unit: HashMap::default(),
            looks: HashMap::default(),
            searches_left: 64,
            freed: BTreeSet::new(),
        };
        let is_large = walk.chains.links.runs.len() > 64 * BATCH;
        let is_sound = !(is_large && walk.format.is_hasty()) || walk.read_with_relay();
        walk.drain();
        walk.mend_until_done();
        walk.adopt_lost_directories();
        is_sound
    }
}

fn repeated(units: impl Iterator<Item = u32>) -> HashSet<u32> {
    let mut seen = HashSet::default();
    units.filter(|&unit| !seen.insert(unit)).collect()
}

impl Walk<'_, '_, '_> {
    fn look(&mut self, unit: u32) -> Look {
        *self.looks.entry(unit).or_insert_with(|| self.format.look(self.scan, unit))
    }

    /// Reads all that the waiting directories lead to, then claims the files' chains. Directories
    /// go first so that a file that runs into one does not take it.
    fn drain(&mut self) {
        loop {
            while let Some(claim) = self.waiting.pop_front() {
                self.enter(claim, false);
            }
            let Some(claim) = self.odd_files.pop() else { break };
            let is_loose = claim.first.unit().is_some_and(|unit| !self.chains.is_taken(unit));
            match is_loose && self.format.directory_in_disguise(self.scan, claim) {
                true => self.waiting.push_back(Claim { wanted: None, ..claim }),
                false => self.files.push(claim),
            }
        }
        self.chains.claim_all(&mut self.scan.volume, &std::mem::take(&mut self.files));
    }

    fn read_with_relay(&mut self) -> bool {
        std::thread::scope(|scope| {
            let relay = Relay::start(scope, self.chains);
            while let Some(claim) = self.waiting.pop_front() {
                self.enter(claim, false);
                if self.files.len() >= BATCH {
                    self.files
                        .chunks(BATCH)
                        .for_each(|batch| relay.pass(&mut self.scan.volume, batch.to_vec()));
                    self.files.clear();
                }
            }
            relay.finish(self.chains, &mut self.scan.volume)
        })
    }

    /// What the first unit of a child of `dir` should name as its parent.
    fn as_parent(&self, dir: NodeId) -> Option<u32> {
        self.scan.volume.first_unit(dir).filter(|_| dir != NodeId::ROOT)
    }

    fn enter(&mut self, claim: Claim, last_chance: bool) {
        let is_root = claim.node == NodeId::ROOT;
        if is_root && claim.first == Next::End {
            return self.read(claim, Vec::new(), "");
        }
        let (mut chain, stop) = self.chains.trace(claim.first, self.format.max_units());
        if !is_root {
            let parent = self.as_parent(self.scan.volume[claim.node].parent());
            let look =
                claim.first.unit().map_or(Look::Foreign, |unit| self.format.look(self.scan, unit));
            let is_start = matches!(look, Look::Start { .. });
            // An entry with no chain is first offered a lost directory.
            if !is_start
                && (last_chance || !chain.is_empty() || !self.format.marks_starts())
                && let (whole, Stop::End) = self.chains.trace(claim.first, u32::MAX)
                && let Some(wanted) = self.format.file_in_disguise(self.scan, claim, &whole)
            {
                return self.files.push(Claim { wanted: Some(wanted), ..claim });
            }
            let unavailable = chain.is_empty() && !matches!(stop, Stop::Free(_));
            let usable =
                !unavailable && (look != Look::Foreign || last_chance && self.has_entries(&chain));
            let confirmed =
                look == Look::Start { parent } || (!is_start && !self.format.marks_starts());
            if !(usable && (confirmed || last_chance)) {
                return if last_chance { self.give_up(claim) } else { self.doubtful.push(claim) };
            }
        }
        let how = self.revive(&mut chain, stop);
        match self.format.is_hasty() {
            true => self.read(claim, chain, &how),
            false => self.read_or_defer(claim, chain, how),
        }
    }

    fn has_entries(&mut self, chain: &[Extent]) -> bool {
        chain.iter().flat_map(|run| run.units()).any(|unit| self.look(unit) == Look::Entries)
    }

    fn is_full(&self, unit: u32) -> bool {
        self.format.is_full(self.scan, unit)
    }

    /// Takes `chain` for a directory, as far as it holds entries, and reads them.
    fn read(&mut self, claim: Claim, mut chain: Vec<Extent>, how: &str) {
        let mut claims = Vec::new();
        loop {
            self.scan.volume.set_extents(claim.node, &chain);
            match self.format.read(self.scan, claim.node, &mut claims) {
                Ok(()) => break,
                Err(good) => {
                    chain = chain.part(0, good.min(chain.total().saturating_sub(1)).max(1))
                }
            }
        }
        if let Some(first) = chain.first() {
            self.by_first_unit.insert(first.start, claim.node);
        }
        self.chains.resolve(&mut self.scan.volume, Resolution::new(claim, chain, how));
        let is_dir = |walk: &Self, claim: &Claim| walk.scan.volume[claim.node].is_dir();
        let starts = claims
            .iter()
            .filter(|claim| is_dir(self, claim))
            .filter_map(|claim| claim.first.unit());
        let shared = repeated(starts);
        for claim in claims {
            let as_dir = Claim { wanted: None, ..claim };
            match is_dir(self, &claim) {
                true if claim.first.unit().is_some_and(|unit| shared.contains(&unit)) => {
                    self.doubtful.push(as_dir)
                }
                true => self.waiting.push_back(as_dir),
                false if claim.wanted == Some(0) && claim.first != Next::End => {
                    self.odd_files.push(claim)
                }
                false => self.files.push(claim),
            }
        }
    }

    /// The heads of loose chains that no file claims, with their looks.
    fn lost_heads(&mut self) -> Vec<(u32, Look)> {
        let mut starts = self.chains.suspect_starts();
        starts.extend(self.doubtful.iter().filter_map(|claim| claim.first.unit()));
        let heads = self.chains.heads().into_iter().filter(|head| !starts.contains(head));
        heads.map(|head| (head, self.look(head))).collect()
    }

    fn mend_until_done(&mut self) {
        while !self.broken.is_empty() || !self.doubtful.is_empty() {
            self.broken.iter().for_each(|broken| self.chains.give_back(&broken.contested));
            let heads = if self.searches_left > 0 { self.lost_heads() } else { Vec::new() };
            self.searches_left = self.searches_left.saturating_sub(1);
            if self.broken.is_empty() {
                self.redirect_doubtful(&heads);
            } else {
                self.complete_broken(&heads);
            }
            self.drain();
        }
    }
}
