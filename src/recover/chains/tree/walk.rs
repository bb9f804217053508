//! Reading the directories that entries lead to, and setting aside those that are in doubt.

use std::collections::{BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};

use super::interface::DirectoryFormat;
use crate::check::Scan;
use crate::model::{Extent, NodeId, Runs};
use crate::recover::boundaries::signature;
use crate::recover::budget::Budget;
use crate::recover::chains::solver::Stop;
use crate::recover::chains::{Chains, Claim, Next, Resolution};
use crate::recover::directory::UnitContent;
use crate::recover::directory::next_unit::repeated;

/// A directory whose chain may break off.
pub(super) struct BrokenDirectory {
    pub claim: Claim,
    /// The part that is surely the directory's.
    pub sure: Vec<Extent>,
    /// The rest, where another chain leads to it too. It is held so that no file takes it.
    pub contested: Vec<Extent>,
    /// What it took to get the sure part.
    pub how: String,
}

pub(super) struct TreeWalk<'a, 'b, 'c> {
    pub chains: &'a mut Chains<'b>,
    pub scan: &'a mut Scan<'c>,
    pub format: &'a mut dyn DirectoryFormat,
    waiting: VecDeque<Claim>,
    /// Entries that lead to no directory of their own, or to one that names another parent.
    pub doubtful: Vec<Claim>,
    /// They are read once lost pieces have been looked for.
    pub broken: Vec<BrokenDirectory>,
    /// The units that two links lead to, once that has been asked.
    pub junctions: Option<HashSet<u32>>,
    files: Vec<Claim>,
    /// Empty files that have a chain. One may be a directory, if no directory's entry claims that.
    empty_with_chain: Vec<Claim>,
    pub by_first_unit: HashMap<u32, NodeId>,
    /// The units at which entries say that directories start. None is a later piece of another.
    pub directory_starts: HashSet<u32>,
    contents: HashMap<u32, UnitContent>,
    /// The first units of files that lost directories list.
    pub lost_files: HashSet<u32>,
    /// Units without a table entry that have been searched, and those of them that hold entries.
    pub searched: Vec<Extent>,
    pub unlinked_pieces: BTreeSet<u32>,
    /// Pieces that a long name of several directories fits. One that is left over is still a guess.
    pub pieces_with_shared_name: HashSet<u32>,
    /// For directories with a piece that was joined as a guess, how many units come before it.
    pub guessed_from: HashMap<NodeId, u32>,
    /// Rounds of repair. Lost pieces that are left after the last become found directories.
    pub rounds: Budget,
    /// Units that are tried as part of a directory. What it leaves out is kept as found files.
    pub candidates: Budget,
    /// Free units that no directory has yet been promised.
    pub spare_units: u32,
}

impl<'a, 'b, 'c> TreeWalk<'a, 'b, 'c> {
    /// A search for lost pieces costs a pass over the table. Each one extends all the directories
    /// known so far by a piece, so this is how deep damage may nest.
    const MAX_ROUNDS: u64 = 64;
    /// Each costs one sector. These cover 32 GiB of lost chains, in clusters of 32 KiB.
    const MAX_CANDIDATES: u64 = 1 << 20;

    pub fn new(
        chains: &'a mut Chains<'b>,
        scan: &'a mut Scan<'c>,
        format: &'a mut dyn DirectoryFormat,
        root: Next,
    ) -> Self {
        let links = chains.links;
        Self {
            chains,
            scan,
            format,
            waiting: VecDeque::from([Claim { node: NodeId::ROOT, first: root, wanted: None }]),
            doubtful: Vec::new(),
            broken: Vec::new(),
            junctions: None,
            files: Vec::new(),
            empty_with_chain: Vec::new(),
            by_first_unit: HashMap::default(),
            directory_starts: HashSet::default(),
            contents: HashMap::default(),
            lost_files: HashSet::default(),
            searched: Vec::new(),
            unlinked_pieces: BTreeSet::new(),
            pieces_with_shared_name: HashSet::default(),
            guessed_from: HashMap::default(),
            rounds: Budget::new("reconnecting broken directories", Self::MAX_ROUNDS),
            candidates: Budget::new("searching for lost directories", Self::MAX_CANDIDATES),
            spare_units: links.range.len.saturating_sub(links.allocated + links.bad.total()),
        }
    }

    pub fn content(&mut self, unit: u32) -> UnitContent {
        *self.contents.entry(unit).or_insert_with(|| self.format.content(self.scan, unit))
    }

    pub fn is_full(&self, unit: u32) -> bool {
        self.format.is_full(self.scan, unit)
    }

    /// Reads all that the waiting directories lead to, then claims the files' chains. Directories
    /// go first so that a file that runs into one does not take it.
    pub fn read_waiting(&mut self) {
        loop {
            while let Some(claim) = self.waiting.pop_front() {
                self.enter(claim, false);
            }
            let Some(claim) = self.empty_with_chain.pop() else { break };
            let is_loose = claim.first.unit().is_some_and(|unit| !self.chains.is_taken(unit));
            if is_loose && self.format.reclassify_as_directory(self.scan, claim) {
                self.waiting.push_back(Claim { wanted: None, ..claim });
            } else {
                self.files.push(claim);
            }
        }
        self.chains.claim_all(&mut self.scan.volume, &std::mem::take(&mut self.files));
    }

    /// What the first unit of a child of `dir` should name as its parent.
    pub fn as_parent(&self, dir: NodeId) -> Option<u32> {
        if dir == NodeId::ROOT { None } else { self.scan.volume.first_unit(dir) }
    }

    /// Reads the directory that an entry leads to. One that does not confirm the entry is set aside,
    /// unless this is its `is_last_try`.
    pub fn enter(&mut self, claim: Claim, is_last_try: bool) {
        let is_root = claim.node == NodeId::ROOT;
        if is_root && claim.first == Next::End {
            return self.read(claim, Vec::new(), "");
        }
        let (mut chain, stop) = self.chains.trace(claim.first, self.format.max_units());
        if !is_root {
            let content =
                claim.first.unit().map_or(UnitContent::Foreign, |unit| self.content(unit));
            let is_start = matches!(content, UnitContent::Start { .. });
            // An entry with no chain is first offered a lost directory.
            if !is_start
                && (is_last_try || !chain.is_empty() || !self.format.marks_starts())
                && let (whole, Stop::End) = self.chains.trace(claim.first, u32::MAX)
                && let Some(wanted) = self.format.reclassify_as_file(self.scan, claim, &whole)
            {
                return self.files.push(Claim { wanted: Some(wanted), ..claim });
            }
            let is_available = !chain.is_empty() || matches!(stop, Stop::Free(_));
            let parent = self.as_parent(self.scan.volume[claim.node].parent());
            if is_last_try {
                let is_overwritten = content == UnitContent::Foreign && !self.has_entries(&chain);
                if !is_available || is_overwritten && !self.must_stay_in(&chain) {
                    return self.report_no_directory(claim);
                }
            } else {
                let is_confirmed = match content {
                    UnitContent::Start { parent: named } => named == parent,
                    UnitContent::Entries | UnitContent::Blank => !self.format.marks_starts(),
                    UnitContent::Foreign => false,
                };
                if !(is_available && is_confirmed) {
                    return self.doubtful.push(claim);
                }
            }
        }
        let how = self.extend_through_free(&mut chain, stop);
        self.read_or_defer(claim, chain, how);
    }

    /// An overwritten directory gets a fresh unit, and what overwrote it is kept as a file. A full
    /// volume has none to give, so there it keeps its own, unless a file starts in that.
    fn must_stay_in(&self, chain: &[Extent]) -> bool {
        self.spare_units == 0
            && chain.first().is_some_and(|first| {
                signature(self.scan, first.start).is_none()
                    && !self.chains.suspect_starts().contains(&first.start)
            })
    }

    fn has_entries(&mut self, chain: &[Extent]) -> bool {
        chain
            .iter()
            .flat_map(|run| run.units())
            .any(|unit| self.content(unit) == UnitContent::Entries)
    }

    /// Gives a directory its `chain`, and reads its entries.
    pub fn read(&mut self, claim: Claim, chain: Vec<Extent>, how: &str) {
        let mut claims = Vec::new();
        self.scan.volume.set_extents(claim.node, &chain);
        self.format.read(self.scan, claim.node, &mut claims);
        if let Some(first) = chain.first() {
            self.by_first_unit.insert(first.start, claim.node);
        }
        let guessed_from = self.guessed_from.remove(&claim.node);
        if let Some(certain) = guessed_from.into_iter().chain(self.doubtful_join(&chain)).min() {
            self.mark_misplaced(&claims, &chain.part(certain, u32::MAX));
        }
        self.chains.resolve(&mut self.scan.volume, Resolution::new(claim, chain, how));
        let directories = claims.iter().filter(|claim| self.scan.volume[claim.node].is_dir());
        let starts: Vec<u32> = directories.filter_map(|claim| claim.first.unit()).collect();
        self.directory_starts.extend(&starts);
        let shared_starts = repeated(starts.into_iter());
        for claim in claims {
            let as_directory = Claim { wanted: None, ..claim };
            if !self.scan.volume[claim.node].is_dir() {
                if claim.wanted == Some(0) && claim.first != Next::End {
                    self.empty_with_chain.push(claim);
                } else {
                    self.files.push(claim);
                }
            } else if claim.first.unit().is_some_and(|unit| shared_starts.contains(&unit)) {
                self.doubtful.push(as_directory);
            } else {
                self.waiting.push_back(as_directory);
            }
        }
    }

    /// How many units of `chain` come before one that no link leads to, and that does not go on
    /// with the long name before it. That may be another directory's, with its start wiped.
    fn doubtful_join(&self, chain: &[Extent]) -> Option<u32> {
        let units = || chain.iter().flat_map(|run| run.units());
        let is_doubtful = |(before, after)| {
            self.chains.links.next(before) == Next::Free
                && self.format.entry_continues(self.scan, before, after) == Some(false)
        };
        units().zip(units().skip(1)).position(is_doubtful).map(|index| index as u32 + 1)
    }

    /// Marks the entries that lie in the `guessed` part of their directory.
    fn mark_misplaced(&mut self, claims: &[Claim], guessed: &[Extent]) {
        let volume = &mut self.scan.volume;
        for claim in claims {
            let field = self.chains.rules.first_span(volume, claim.node);
            let unit = field.and_then(|span| volume.units.at(span.start));
            if unit.is_some_and(|unit| guessed.position(unit).is_some()) {
                volume.mark_nameless(claim.node, "it may have been in a different directory");
            }
        }
    }

    pub fn repair_until_done(&mut self) {
        while !self.broken.is_empty() || !self.doubtful.is_empty() {
            for broken in &self.broken {
                self.chains.give_back(&broken.contested);
            }
            let heads = if self.rounds.spend(1) { self.lost_heads() } else { Vec::new() };
            if self.broken.is_empty() {
                self.redirect_doubtful(&heads);
            } else {
                self.complete_broken(&heads);
            }
            self.read_waiting();
        }
    }
}
