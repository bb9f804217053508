//! Rebuilding the chains that lead into destroyed sectors of the table.
//!
//! Given where each such file starts or enters the stretch, and how many units it still needs, this
//! decides which units are whose. Files that fit straight on are placed first. The others lay in
//! pieces, and get what is left.
//!
//! For example, the entries for 100-199 are gone. A starts at 100 and needs 20 units, B at 120 needs
//! 30, and C at 150 needs 10. A and B *tile*: each ends just where the next starts. If C's content
//! also ends in unit 159 at the byte that its size gives, all three are determined. But if B needs
//! 40, it lay in pieces, and a piece of it may sit between any two starts. A is then a guess too,
//! unless its content vouches for it.

use foldhash::{HashMap, HashSet};

use super::claim::{Claim, Resolution};
use super::links::Next;
use super::room::{Room, Straight};
use super::solver::{Chains, Stop};
use crate::check::Scan;
use crate::model::{Extent, Runs};
use crate::recover::boundaries::{ends_in, ends_right, signature};
use crate::recover::destroyed::Fill;

/// A file whose surviving links end in a destroyed stretch.
pub(super) struct Broken {
    claim: Claim,
    /// What those links give.
    own: Vec<Extent>,
    dead_end: u32,
    /// Units that it still needs, the dead end included.
    missing: u32,
}

/// What is left when the files that fit have been placed.
pub(super) struct Unplaced {
    files: Vec<Broken>,
    /// How many units of guessed files may really lie elsewhere. 0 unless something shows that
    /// files lay in pieces.
    doubtful_units: u32,
}

/// Why a file that fits straight on is where it seems to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rule {
    /// It needs only the unit that its entry or its last link names.
    LastUnit,
    /// It tiles, or ends where its size says, and so does every other file.
    NothingInPieces,
    /// It tiles and ends where its size says, and no file in pieces would end like that.
    TilesAndEnds,
    /// Only that nothing is in the way. This one is a guess.
    Fits,
}

const WENT_STRAIGHT_ON: &str = "its table entries are destroyed; it is taken to lie in one piece";
const LAY_IN_PIECES: &str = "its table entries are destroyed, and it lay in several pieces";

impl Chains<'_> {
    /// Takes the suspects that lead into a destroyed stretch, with the units that their links give.
    fn take_broken(&mut self) -> Vec<Broken> {
        let mut broken = Vec::new();
        for claim in std::mem::take(&mut self.suspects) {
            let wanted = claim.wanted.unwrap_or(0);
            let (own, stop) = self.trace(claim.first, wanted);
            match stop {
                Stop::Free(dead_end)
                    if own.total() < wanted
                        && self.stretch_at(Extent::unit(dead_end)).is_some() =>
                {
                    self.take(&own);
                    broken.push(Broken { claim, missing: wanted - own.total(), own, dead_end });
                }
                _ => self.suspect(claim),
            }
        }
        broken.sort_by_key(|file| file.dead_end);
        broken
    }

    pub(super) fn place_straight_on(&mut self, scan: &mut Scan, room: &Room) -> Unplaced {
        let (mut fitting, mut in_pieces) = (Vec::new(), Vec::new());
        if self.destroyed.is_empty() {
            return Unplaced { files: in_pieces, doubtful_units: 0 };
        }
        for file in self.take_broken() {
            match room.straight_on(self, &room.unknown, file.dead_end, file.missing) {
                Some(straight) => {
                    self.take(&straight.chain);
                    fitting.push((file, straight));
                }
                None => in_pieces.push(file),
            }
        }
        let has_lost_pieces = room.heads.iter().any(|&head| !self.is_taken(head));
        let (rules, shows_pieces) = choose_rules(scan, &fitting, &in_pieces, has_lost_pieces);
        let mut doubtful_units =
            in_pieces.iter().map(|file| file.missing).fold(0, u32::saturating_add);
        for ((file, straight), rule) in fitting.into_iter().zip(rules) {
            let chain = file.own.joined(&straight.chain);
            let mut resolution = Resolution::new(file.claim, chain.clone(), "");
            if room.chains_into(file.dead_end) > 1 {
                let why =
                    "its table entries are destroyed, and another file leads to the same place";
                resolution = resolution.guessed(file.own.total(), why);
            } else if rule == Rule::Fits {
                resolution = resolution.guessed(file.own.total() + 1, WENT_STRAIGHT_ON);
                doubtful_units = doubtful_units.saturating_add(file.missing - 1);
            }
            self.give_back(&chain);
            self.resolve(&mut scan.volume, resolution);
        }
        Unplaced { files: in_pieces, doubtful_units: if shows_pieces { doubtful_units } else { 0 } }
    }

    /// Gives each file that lay in pieces the next units that nothing holds, and a lost tail if one
    /// is its own. Returns the unknown units that may still hold pieces of files.
    pub(super) fn place_in_pieces(
        &mut self,
        scan: &mut Scan,
        room: &Room,
        Unplaced { files, doubtful_units }: Unplaced,
    ) -> Vec<Extent> {
        let mut tails = self.pair_tails(scan, room, &files);
        // What follows a file's dead end is more surely its own than another's.
        let mut first_runs = Vec::new();
        for (index, file) in files.iter().enumerate() {
            let needed = file.missing - tails.get(&index).map_or(0, |tail| tail.total());
            let run = room.run_from(self, &room.unknown, file.dead_end, needed);
            self.take(&[run]);
            first_runs.push(run);
        }
        // The files come in order, so all before this unit has been given out.
        let mut used_up_to = 0;
        for (index, (file, run)) in files.into_iter().zip(first_runs).enumerate() {
            let tail = tails.remove(&index).unwrap_or_default();
            let needed = file.missing - tail.total() - run.len;
            let more = room.step_over(self, &room.unknown, used_up_to.max(run.end()), needed);
            used_up_to = match more.last() {
                _ if more.total() < needed => u32::MAX,
                Some(last) => last.end(),
                None => used_up_to,
            };
            let mut chain = file.own.joined(&[run]).joined(&more);
            self.take(&more);
            let lacking = needed - more.total();
            let rest = if tail.is_empty() {
                self.likeliest_end(scan, room, &chain, lacking)
            } else {
                tail
            };
            self.give_back(&chain);
            chain = chain.joined(&rest);
            let certain = file.own.total() + run.len.min(1);
            let resolution = Resolution::new(file.claim, chain, "").guessed(certain, LAY_IN_PIECES);
            self.resolve(&mut scan.volume, resolution);
        }
        // No more of a gap than this can belong to the files that were guessed.
        let gaps = room.unknown.iter().flat_map(|&stretch| self.taken.runs(stretch, false));
        gaps.flat_map(|gap| [gap].part(0, doubtful_units)).collect()
    }

    pub(super) fn has_files_in_pieces(&self) -> bool {
        self.resolutions.iter().any(|one| one.guess.is_some_and(|(_, why)| why == LAY_IN_PIECES))
    }

    /// The `lacking` last units of a file that the unknown units have run out for.
    fn likeliest_end(
        &mut self,
        scan: &Scan,
        room: &Room,
        chain: &[Extent],
        lacking: u32,
    ) -> Vec<Extent> {
        let (Some(last), 1..) = (chain.last(), lacking) else { return Vec::new() };
        let mut tails: Vec<_> = room.tails_near(lacking, last.end()).iter().collect();
        tails.sort_by_key(|tail| tail[0].start.wrapping_sub(last.end()));
        for tail in tails {
            if !self.is_any_taken(tail) && signature(scan, tail[0].start).is_none() {
                return tail.clone();
            }
        }
        // Zeros may also be chains that a driver had freed, and those go on past the sector's end.
        let stretch = self.stretch_at(Extent::unit(last.last()));
        if stretch.is_some_and(|index| self.destroyed[index].fill == Fill::Zeros) {
            let run = room.run_from(self, room.free, last.end(), lacking);
            if run.len == lacking && room.chains_into(run.start) == 0 {
                return vec![run];
            }
        }
        Vec::new()
    }

    /// The lost tail of each file, by its index, where the content or the lack of any other shows it.
    fn pair_tails(
        &mut self,
        scan: &Scan,
        room: &Room,
        files: &[Broken],
    ) -> HashMap<usize, Vec<Extent>> {
        /// Each pair costs a read. Beyond this many, tails are matched by their length alone.
        const MAX_PAIRS: usize = 1 << 14;
        let mut paired = HashMap::default();
        let pairs = files.len().saturating_mul(room.heads.len());
        if pairs > MAX_PAIRS {
            self.budget.skip(pairs as u64);
        }
        if pairs == 0 || pairs > MAX_PAIRS {
            return paired;
        }
        let mut tails = Vec::new();
        for &head in &room.heads {
            if let (tail, Stop::End) = self.trace(Next::Unit(head), u32::MAX)
                && signature(scan, head).is_none()
            {
                tails.push(tail);
            }
        }
        let is_only_pair = files.len() == 1 && tails.len() == 1;
        for tail in tails {
            let mut owners = (0..files.len()).filter(|&index| {
                let file = &files[index];
                tail.total() < file.missing
                    && (is_only_pair || ends_right(scan, file.claim.node, &tail))
            });
            if let (Some(index), None) = (owners.next(), owners.next()) {
                paired.entry(index).or_insert(tail);
            }
        }
        paired
    }
}

/// The rule that places each of the `fitting` files, and whether anything shows that some files lay
/// in pieces.
fn choose_rules(
    scan: &Scan,
    fitting: &[(Broken, Straight)],
    in_pieces: &[Broken],
    has_lost_pieces: bool,
) -> (Vec<Rule>, bool) {
    let end_of = |(file, straight): &(Broken, Straight)| {
        ends_in(scan, scan.volume[file.claim.node].size, straight.chain.last()?.last())
    };
    // Content is read only where tiling leaves a doubt, since each file costs a seek.
    let untiled: HashMap<usize, Option<bool>> = (fitting.iter().enumerate())
        .filter(|(_, (file, straight))| !straight.tiles && file.missing > 1)
        .map(|(index, placed)| (index, end_of(placed)))
        .collect();
    let ends = |wanted: bool| untiled.values().any(|&end| end == Some(wanted));
    // A missing end says something only on a volume whose files are padded.
    let is_padded =
        || ends(true) || fitting.iter().take(16).any(|placed| end_of(placed) == Some(true));
    let shows_pieces = has_lost_pieces || !in_pieces.is_empty() || ends(false) && is_padded();
    // The last file has only free space after it, so it cannot tile.
    let is_all_vouched_for =
        untiled.iter().all(|(&index, &end)| end == Some(true) || index + 1 == fitting.len());
    let unit_size = u64::from(scan.volume.units.size);
    let last_bytes = |file: &Broken| scan.volume[file.claim.node].size % unit_size;
    let rival_ends: HashSet<u64> = in_pieces.iter().map(last_bytes).collect();
    let mut rules = Vec::new();
    for (index, placed @ (file, straight)) in fitting.iter().enumerate() {
        let is_vouched_for = straight.tiles || untiled.get(&index) == Some(&Some(true));
        rules.push(if file.missing == 1 {
            Rule::LastUnit
        } else if is_vouched_for && is_all_vouched_for && !shows_pieces {
            Rule::NothingInPieces
        } else if straight.tiles
            && !rival_ends.contains(&last_bytes(file))
            && end_of(placed) == Some(true)
        {
            Rule::TilesAndEnds
        } else {
            Rule::Fits
        });
    }
    (rules, shows_pieces)
}
