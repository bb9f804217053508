//! Where each chain should start.
//!
//! Given the chains and the units that must stay as they are, this packs the chains at the front
//! while moving few of them. With runs of 20, 30, 3 and 9 units after a gap of 3, the run of 3 fills
//! the gap and the run of 9 closes up: 12 units move, where sliding everything would move 62.

use std::collections::{BTreeMap, BTreeSet};

use crate::editor::{Packing, Rules};
use crate::model::{Extent, NodeId, Runs, Volume};

/// How many of the largest chains that fit a gap are tried for a partner that fills the rest. A
/// limit keeps the packing near linear; missing a pair only costs some more moves.
const PAIR_TRIES: usize = 32;

#[derive(Clone, Copy)]
struct MovableChain {
    node: NodeId,
    len: u32,
    /// Where it starts, if it is one run.
    start: Option<u32>,
}

impl MovableChain {
    fn of(volume: &Volume, node: NodeId) -> Self {
        let extents = volume.extents(node);
        let start = if let [only] = extents { Some(only.start) } else { None };
        Self { node, len: extents.total(), start }
    }

    fn run(&self) -> Option<Extent> {
        self.start.map(|start| Extent::new(start, self.len))
    }
}

/// The run that each node should end in, but for those that `stay`. `None` if they and the bad
/// units leave no way to place all the others.
pub fn targets(
    volume: &Volume,
    rules: Rules,
    stay: impl Fn(NodeId) -> bool,
) -> Option<Vec<(NodeId, Extent)>> {
    let (staying, movable): (Vec<NodeId>, Vec<NodeId>) =
        volume.owning_ids().partition(|&id| volume.is_system(id) || stay(id));
    let staying = staying.iter().flat_map(|&id| volume.extents(id));
    let fixed = Extent::merged(staying.chain(&volume.bad).copied());
    let chains = movable.into_iter().map(|node| MovableChain::of(volume, node));
    let chains: Vec<MovableChain> = chains.filter(|chain| chain.len > 0).collect();
    let placed = match rules.packing {
        Packing::Nothing => Vec::new(),
        Packing::ByNumber => pack_by_number(volume, chains),
        Packing::LeastMoves => pack_with_least_moves(volume, rules, chains, fixed)?,
    };
    Some(placed.iter().filter_map(|chain| Some((chain.node, chain.run()?))).collect())
}

fn pack_by_number(volume: &Volume, mut chains: Vec<MovableChain>) -> Vec<MovableChain> {
    chains.sort_by_key(|chain| (chain.node != NodeId::ROOT, volume[chain.node].number));
    let mut at = volume.units.range.start;
    for chain in &mut chains {
        chain.start = Some(at);
        at += chain.len;
    }
    chains
}

fn pack_with_least_moves(
    volume: &Volume,
    rules: Rules,
    mut chains: Vec<MovableChain>,
    mut fixed: Vec<Extent>,
) -> Option<Vec<MovableChain>> {
    let is_clear = |run: Extent, fixed: &[Extent]| [run].without(fixed) == [run];
    let mut placed = Vec::new();
    if rules.root_is_pinned
        && let Some(start) = volume.first_unit(NodeId::ROOT)
        && let run = Extent::new(start, chains[0].len)
        && is_clear(run, &fixed)
    {
        placed.push(MovableChain { start: Some(start), ..chains.remove(0) });
        fixed = Extent::merged(fixed.into_iter().chain([run]));
    }
    for chain in &mut chains {
        if chain.run().is_some_and(|run| !is_clear(run, &fixed)) {
            chain.start = None;
        }
    }
    placed.extend(pack_until_stable(chains, volume.units.range, &fixed)?);
    Some(placed)
}

/// Packs until that gains nothing, so that a second defragmentation has nothing to move.
fn pack_until_stable(
    mut chains: Vec<MovableChain>,
    range: Extent,
    fixed: &[Extent],
) -> Option<Vec<MovableChain>> {
    let end = |chains: &[MovableChain]| {
        chains.iter().map(|one| one.run().map_or(u32::MAX, Extent::end)).max()
    };
    loop {
        match pack(&chains, range, fixed, true).or_else(|| pack(&chains, range, fixed, false)) {
            Some(packed) if end(&packed) < end(&chains) => chains = packed,
            _ => return (end(&chains) != Some(u32::MAX)).then_some(chains),
        }
    }
}

/// Fills the gaps from the front with the chains that have to move. With `compact`, a run that
/// stands behind a gap that nothing fits moves too; without it, every whole chain stays.
fn pack(
    chains: &[MovableChain],
    range: Extent,
    fixed: &[Extent],
    compact: bool,
) -> Option<Vec<MovableChain>> {
    let total = chains.iter().map(|chain| chain.len).sum();
    let packed_end =
        [range].without(fixed).part(0, total).last().map_or(range.start, |last| last.end());
    let mut packer = Packer { chains: chains.to_vec(), to_place: BTreeSet::new(), at: range.start };
    // By start: the length, and the index of a chain that may yet be moved out of the way.
    let mut obstacles: BTreeMap<u32, (u32, Option<usize>)> =
        fixed.iter().map(|run| (run.start, (run.len, None))).collect();
    obstacles.insert(range.end(), (0, None));
    // The length, start and index of the chains that stay so far.
    let mut in_place = BTreeSet::new();
    for (index, chain) in chains.iter().enumerate() {
        if let Some(run) = chain.run()
            && (!compact || run.end() <= packed_end)
        {
            obstacles.insert(run.start, (run.len, compact.then_some(index)));
            in_place.insert((run.len, run.start, index));
        } else {
            packer.to_place.insert((chain.len, index));
        }
    }
    while let Some((start, (len, index))) = obstacles.pop_first() {
        if let Some(index) = index {
            in_place.remove(&(len, start, index));
        }
        let mut gap = packer.fill(start - packer.at);
        // A later run of just this length moves the gap on, for less than sliding all between.
        if compact && let Some(&later) = in_place.range((gap, 0, 0)..(gap + 1, 0, 0)).next_back() {
            in_place.remove(&later);
            obstacles.remove(&later.1);
            packer.to_place.insert((gap, later.2));
            gap = packer.fill(gap);
        }
        if gap > 0
            && let Some(index) = index
        {
            packer.to_place.insert((len, index));
        } else {
            packer.at = start + len;
        }
    }
    packer.to_place.is_empty().then_some(packer.chains)
}

struct Packer {
    chains: Vec<MovableChain>,
    /// Length and index.
    to_place: BTreeSet<(u32, usize)>,
    at: u32,
}

impl Packer {
    /// Places chains in a gap, largest first but trying to fill it exactly. Returns what is
    /// left of it.
    fn fill(&mut self, mut gap: u32) -> u32 {
        loop {
            let mut fitting = self.to_place.range(..=(gap, usize::MAX)).rev();
            let completes = |&&(len, index): &&(u32, usize)| {
                let mut partners = self.to_place.range((gap - len, 0)..(gap - len + 1, 0));
                len == gap || partners.any(|other| other.1 != index)
            };
            let best = fitting.clone().take(PAIR_TRIES).find(completes).or(fitting.next());
            let Some(&(len, index)) = best else { return gap };
            self.to_place.remove(&(len, index));
            self.chains[index].start = Some(self.at);
            (self.at, gap) = (self.at + len, gap - len);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(layout: &[(u32, Option<u32>)], fixed: &[Extent]) -> Vec<u32> {
        let chains = layout
            .iter()
            .map(|&(len, start)| MovableChain { node: NodeId::ROOT, len, start })
            .collect();
        pack_until_stable(chains, Extent::new(0, 100), fixed)
            .unwrap()
            .iter()
            .map(|chain| chain.start.unwrap())
            .collect()
    }

    #[test]
    fn a_gap_is_filled_from_the_end_instead_of_sliding_everything() {
        assert_eq!(
            starts(&[(20, Some(3)), (30, Some(23)), (3, Some(53)), (9, Some(56))], &[]),
            [3, 23, 0, 53]
        );
    }

    #[test]
    fn bad_units_stay_put_and_the_result_is_final() {
        let fixed = [Extent::unit(10)];
        assert_eq!(starts(&[(12, None), (4, Some(50))], &fixed), [11, 0]);
        assert_eq!(starts(&[(12, Some(11)), (4, Some(0))], &fixed), [11, 0]);
    }
}
