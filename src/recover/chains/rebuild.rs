//! Rebuilding the chains that lead into destroyed sectors of the table.
//!
//! Each such file has a known start in the destroyed range, and needs a known number of units. Those
//! that can be contiguous are placed first. The others were fragmented, and get what is left.
//!
//! For example, the entries for 100-199 are gone. A starts at 100 and needs 20 units, B at 120 needs
//! 30, and C at 150 needs 10. A and B each fill the gap before the next file. If C's content also ends
//! in unit 159 at the byte that its size gives, all three are certain. But if B needs 40, it was
//! fragmented, and a part of it may lie between any two starts. A is then a guess too, unless its
//! content confirms its end.

use foldhash::{HashMap, HashSet};

use super::claim::{Claim, Resolution};
use super::solver::{Chains, Stop};
use super::unclaimed::{ContiguousChain, UnclaimedUnits};
use crate::check::Scan;
use crate::model::{Extent, Runs};
use crate::recover::boundaries::{ends_in, ends_right, signature};
use crate::recover::budget::Budget;
use crate::recover::destroyed::Fill;
use crate::recover::placement::PlacingRule;

/// A file whose surviving links end in a destroyed range.
pub(super) struct UnlinkedFile {
    claim: Claim,
    /// What those links give.
    own: Vec<Extent>,
    dead_end: u32,
    /// Units that it still needs, the dead end included.
    missing: u32,
}

/// What is left when the files that fit have been placed.
pub(super) struct FragmentedFiles {
    files: Vec<UnlinkedFile>,
    /// How many units of guessed files may really lie elsewhere. 0 unless something shows that
    /// files were fragmented.
    doubtful_units: u32,
}

/// Matching a file with a lost tail costs a read. Beyond so many, only their lengths are compared.
const MAX_PAIRS: u64 = 1 << 14;
/// How many files are looked at to see whether the driver pads them. Each costs a seek.
const PADDING_SAMPLE: usize = 16;

impl Chains<'_> {
    /// Takes the suspects that lead into a destroyed range, with the units that their links give.
    fn take_broken(&mut self) -> Vec<UnlinkedFile> {
        let mut broken = Vec::new();
        for claim in std::mem::take(&mut self.suspects) {
            let wanted = claim.wanted.unwrap_or(0);
            let (own, stop) = self.trace(claim.first, wanted);
            match stop {
                Stop::Free(dead_end)
                    if own.total() < wanted
                        && self.destroyed_at(Extent::unit(dead_end)).is_some() =>
                {
                    self.take(&own);
                    let missing = wanted - own.total();
                    broken.push(UnlinkedFile { claim, own, dead_end, missing });
                }
                _ => self.suspect(claim),
            }
        }
        broken.sort_by_key(|file| file.dead_end);
        broken
    }

    pub(super) fn place_contiguous(
        &mut self,
        scan: &mut Scan,
        space: &UnclaimedUnits,
    ) -> FragmentedFiles {
        let (mut fitting, mut fragmented) = (Vec::new(), Vec::new());
        if self.destroyed.is_empty() {
            return FragmentedFiles { files: fragmented, doubtful_units: 0 };
        }
        for file in self.take_broken() {
            match space.contiguous_chain(self, &space.unknown, file.dead_end, file.missing) {
                Some(contiguous) => {
                    self.take(&contiguous.chain);
                    fitting.push((file, contiguous));
                }
                None => fragmented.push(file),
            }
        }
        let has_lost_pieces = space.heads.iter().any(|&head| !self.is_taken(head));
        let (rules, shows_fragments) = choose_rules(scan, &fitting, &fragmented, has_lost_pieces);
        let mut doubtful_units =
            fragmented.iter().map(|file| file.missing).fold(0, u32::saturating_add);
        for ((file, contiguous), rule) in fitting.into_iter().zip(rules) {
            let chain = file.own.joined(&contiguous.chain);
            let is_contested = space.chains_into(file.dead_end) > 1;
            let rule = if is_contested { PlacingRule::Contested } else { rule };
            if rule == PlacingRule::Contiguous {
                doubtful_units = doubtful_units.saturating_add(file.missing - 1);
            }
            let certain = file.own.total() + u32::from(!is_contested);
            self.give_back(&chain);
            let resolution = Resolution::new(file.claim, chain, "").placed_by(rule, certain);
            self.resolve(&mut scan.volume, resolution);
        }
        let doubtful_units = if shows_fragments { doubtful_units } else { 0 };
        FragmentedFiles { files: fragmented, doubtful_units }
    }

    /// Gives each fragmented file the next units that nothing holds, and a lost tail if one
    /// is its own. Returns the unknown units that may still hold pieces of files.
    pub(super) fn place_fragmented(
        &mut self,
        scan: &mut Scan,
        space: &UnclaimedUnits,
        FragmentedFiles { files, doubtful_units }: FragmentedFiles,
    ) -> Vec<Extent> {
        self.has_fragmented_files = !files.is_empty();
        let mut tails = self.pair_tails(scan, space, &files);
        // What follows a file's dead end is more likely its own than another file's.
        let mut first_runs = Vec::new();
        for (index, file) in files.iter().enumerate() {
            let needed = file.missing - tails.get(&index).map_or(0, |tail| tail.total());
            let run = space.run_from(self, &space.unknown, file.dead_end, needed);
            self.take(&[run]);
            first_runs.push(run);
        }
        // The files come in order, so all before this unit has been given out.
        let mut used_up_to = 0;
        for (index, (file, run)) in files.into_iter().zip(first_runs).enumerate() {
            let tail = tails.remove(&index).unwrap_or_default();
            let needed = file.missing - tail.total() - run.len;
            let more = space.around(self, &space.unknown, used_up_to.max(run.end()), needed);
            used_up_to = match more.last() {
                _ if more.total() < needed => u32::MAX,
                Some(last) => last.end(),
                None => used_up_to,
            };
            let mut chain = file.own.joined(&[run]).joined(&more);
            self.take(&more);
            let lacking = needed - more.total();
            let rest = if tail.is_empty() {
                self.likeliest_end(scan, space, &chain, lacking)
            } else {
                tail
            };
            self.give_back(&chain);
            chain = chain.joined(&rest);
            let certain = file.own.total() + run.len.min(1);
            let resolution =
                Resolution::new(file.claim, chain, "").placed_by(PlacingRule::Fragmented, certain);
            self.resolve(&mut scan.volume, resolution);
        }
        // No more of a gap than this can belong to the files that were guessed.
        let gaps = space.unknown.iter().flat_map(|&range| self.taken.runs(range, false));
        gaps.flat_map(|gap| [gap].part(0, doubtful_units)).collect()
    }

    /// The `lacking` last units of a file that the unknown units have run out for.
    fn likeliest_end(
        &mut self,
        scan: &Scan,
        space: &UnclaimedUnits,
        chain: &[Extent],
        lacking: u32,
    ) -> Vec<Extent> {
        let (Some(last), 1..) = (chain.last(), lacking) else { return Vec::new() };
        let mut tails: Vec<_> = space.tails_near(lacking, last.end()).iter().collect();
        tails.sort_by_key(|tail| tail[0].start.wrapping_sub(last.end()));
        for tail in tails {
            if !self.is_any_taken(tail) && signature(scan, tail[0].start).is_none() {
                return tail.clone();
            }
        }
        // Zeros may also be chains that a driver had freed, and those go on past the sector's end.
        let range = self.destroyed_at(Extent::unit(last.last()));
        if range.is_some_and(|index| self.destroyed[index].fill == Fill::Zeros) {
            let run = space.run_from(self, space.free, last.end(), lacking);
            if run.len == lacking && space.chains_into(run.start) == 0 {
                return vec![run];
            }
        }
        Vec::new()
    }

    /// The lost tail of each file, by its index, where the content or the lack of any other shows it.
    fn pair_tails(
        &self,
        scan: &mut Scan,
        space: &UnclaimedUnits,
        files: &[UnlinkedFile],
    ) -> HashMap<usize, Vec<Extent>> {
        let mut paired = HashMap::default();
        let budget = Budget::new("matching lost chains to fragmented files", MAX_PAIRS);
        if files.is_empty() || !budget.spend(files.len() as u64 * space.heads.len() as u64) {
            budget.report(scan);
            return paired;
        }
        let mut tails: Vec<&Vec<Extent>> = space.tails.values().flatten().collect();
        tails.retain(|tail| !self.is_any_taken(tail) && signature(scan, tail[0].start).is_none());
        tails.sort_unstable();
        let is_only_pair = files.len() == 1 && tails.len() == 1;
        for tail in tails {
            let mut owners = (0..files.len()).filter(|&index| {
                let file = &files[index];
                tail.total() < file.missing
                    && (is_only_pair || ends_right(scan, file.claim.node, tail))
            });
            if let (Some(index), None) = (owners.next(), owners.next()) {
                paired.entry(index).or_insert_with(|| tail.clone());
            }
        }
        paired
    }
}

/// The rule that places each of the `fitting` files, and whether anything shows that some files were
/// fragmented.
fn choose_rules(
    scan: &Scan,
    fitting: &[(UnlinkedFile, ContiguousChain)],
    fragmented: &[UnlinkedFile],
    has_lost_pieces: bool,
) -> (Vec<PlacingRule>, bool) {
    let end_of = |(file, contiguous): &(UnlinkedFile, ContiguousChain)| {
        ends_in(scan, scan.volume[file.claim.node].size, contiguous.chain.last()?.last())
    };
    // Content is read only for files that do not fill their gap, since each file costs a seek.
    let with_slack: HashMap<usize, Option<bool>> = (fitting.iter().enumerate())
        .filter(|(_, (file, contiguous))| !contiguous.fills_gap && file.missing > 1)
        .map(|(index, placed)| (index, end_of(placed)))
        .collect();
    let ends = |wanted: bool| with_slack.values().any(|&end| end == Some(wanted));
    // A missing end says something only on a volume whose files are padded.
    let is_padded = || {
        ends(true) || fitting.iter().take(PADDING_SAMPLE).any(|placed| end_of(placed) == Some(true))
    };
    let shows_fragments = has_lost_pieces || !fragmented.is_empty() || ends(false) && is_padded();
    // The last file has only free space after it, so it has no gap to fill.
    let is_all_confirmed =
        with_slack.iter().all(|(&index, &end)| end == Some(true) || index + 1 == fitting.len());
    let unit_size = u64::from(scan.volume.units.size);
    let last_bytes = |file: &UnlinkedFile| scan.volume[file.claim.node].size % unit_size;
    let rival_ends: HashSet<u64> = fragmented.iter().map(last_bytes).collect();
    let mut rules = Vec::new();
    for (index, placed @ (file, contiguous)) in fitting.iter().enumerate() {
        let is_confirmed = contiguous.fills_gap || with_slack.get(&index) == Some(&Some(true));
        rules.push(if file.missing == 1 {
            PlacingRule::LastUnit
        } else if is_confirmed && is_all_confirmed && !shows_fragments {
            PlacingRule::NothingFragmented
        } else if contiguous.fills_gap
            && !rival_ends.contains(&last_bytes(file))
            && end_of(placed) == Some(true)
        {
            PlacingRule::FillsGap
        } else {
            PlacingRule::Contiguous
        });
    }
    (rules, shows_fragments)
}
