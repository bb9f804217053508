//! Where each chain should start.

use std::collections::{BTreeMap, BTreeSet};

use crate::editor::{Packing, Rules};
use crate::model::{Extent, NodeId, Runs, Volume};

#[derive(Clone, Copy)]
struct Item {
    node: NodeId,
    len: u32,
    /// Where it starts, if it is one run.
    start: Option<u32>,
}

impl Item {
    fn run(&self) -> Option<Extent> {
        self.start.map(|start| Extent::new(start, self.len))
    }
}

/// The run that each node should end in; `None` if bad units leave no way to place them all.
pub fn targets(volume: &Volume, rules: Rules) -> Option<Vec<(NodeId, Extent)>> {
    let item = |node| {
        let chain = volume.extents(node);
        Item {
            node,
            len: chain.total(),
            start: volume.first_unit(node).filter(|_| chain.len() == 1),
        }
    };
    let (system, movable): (Vec<NodeId>, Vec<NodeId>) =
        volume.owning_ids().partition(|&id| volume.is_system(id));
    let system = system.iter().flat_map(|&id| volume.extents(id));
    let fixed = Extent::merged(system.chain(&volume.bad).copied());
    let mut items: Vec<Item> = movable.into_iter().map(item).filter(|item| item.len > 0).collect();
    let mut placed = Vec::new();
    match rules.packing {
        Packing::Nothing => items.clear(),
        Packing::ByNumber => {
            items.sort_by_key(|item| (item.node != NodeId::ROOT, volume[item.node].number));
            let mut at = volume.units.range.start;
            items.iter_mut().for_each(|item| (item.start, at) = (Some(at), at + item.len));
        }
        Packing::LeastMoves => {
            if let Some(start) = volume.first_unit(NodeId::ROOT).filter(|_| rules.root_is_pinned) {
                let run = Extent::new(start, items[0].len);
                if [run].without(&fixed) == [run] {
                    placed.push((items.remove(0).node, run));
                }
            }
            let walls =
                Extent::merged(fixed.iter().copied().chain(placed.iter().map(|&(_, run)| run)));
            items.iter_mut().for_each(|item| {
                item.start = item.start.filter(|_| {
                    [item.run()].iter().flatten().all(|&run| [run].without(&walls) == [run])
                })
            });
            items = settle(items, volume.units.range, &walls)?;
        }
    }
    placed.extend(items.iter().filter_map(|item| Some((item.node, item.run()?))));
    Some(placed)
}

/// Packs until that gains nothing, so that a second defragmentation has nothing to move.
fn settle(mut items: Vec<Item>, range: Extent, walls: &[Extent]) -> Option<Vec<Item>> {
    let reach =
        |items: &[Item]| items.iter().map(|item| item.run().map_or(u32::MAX, Extent::end)).max();
    loop {
        match pack(&items, range, walls, true).or_else(|| pack(&items, range, walls, false)) {
            Some(packed) if reach(&packed) < reach(&items) => items = packed,
            _ => return (reach(&items) != Some(u32::MAX)).then_some(items),
        }
    }
}

/// Fills the gaps from the front with the items that have to move. With `gather`, a run that
/// stands behind a gap that nothing fits moves too; without it, every whole item stays.
fn pack(items: &[Item], range: Extent, walls: &[Extent], gather: bool) -> Option<Vec<Item>> {
    let total = items.iter().map(|item| item.len).sum();
    let packed_end =
        [range].without(walls).part(0, total).last().map_or(range.start, |last| last.end());
    let mut packer = Packer {
        items: items.to_vec(),
        movers: BTreeSet::new(),
        stayers: BTreeSet::new(),
        at: range.start,
    };
    let mut obstacles: BTreeMap<u32, (u32, Option<usize>)> =
        walls.iter().map(|wall| (wall.start, (wall.len, None))).collect();
    obstacles.insert(range.end(), (0, None));
    for (index, item) in items.iter().enumerate() {
        match item.run().filter(|run| !gather || run.end() <= packed_end) {
            Some(run) => {
                obstacles.insert(run.start, (run.len, gather.then_some(index)));
                packer.stayers.insert((run.len, run.start, index));
            }
            None => drop(packer.movers.insert((item.len, index))),
        }
    }
    while let Some((start, (len, index))) = obstacles.pop_first() {
        if let Some(index) = index {
            packer.stayers.remove(&(len, start, index));
        }
        let mut gap = packer.fill(start - packer.at);
        // A later run of just this length moves the gap on, for less than sliding all between.
        if let Some(&later) =
            packer.stayers.range((gap, 0, 0)..(gap + 1, 0, 0)).next_back().filter(|_| gather)
        {
            packer.stayers.remove(&later);
            obstacles.remove(&later.1);
            packer.movers.insert((gap, later.2));
            gap = packer.fill(gap);
        }
        match index {
            Some(index) if gap > 0 => drop(packer.movers.insert((len, index))),
            _ => packer.at = start + len,
        }
    }
    packer.movers.is_empty().then_some(packer.items)
}

struct Packer {
    items: Vec<Item>,
    /// Length and index.
    movers: BTreeSet<(u32, usize)>,
    /// Length, start and index.
    stayers: BTreeSet<(u32, u32, usize)>,
    at: u32,
}

impl Packer {
    /// Places movers in a gap, largest first but with an eye to filling it exactly. Returns what is left of it.
    fn fill(&mut self, mut gap: u32) -> u32 {
        loop {
            let mut fitting = self.movers.range(..=(gap, usize::MAX)).rev();
            let completes = |&&(len, index): &&(u32, usize)| {
                len == gap
                    || self
                        .movers
                        .range((gap - len, 0)..(gap - len + 1, 0))
                        .any(|other| other.1 != index)
            };
            let Some(&(len, index)) = fitting.clone().take(32).find(completes).or(fitting.next())
            else {
                return gap;
            };
            self.movers.remove(&(len, index));
            self.items[index].start = Some(self.at);
            (self.at, gap) = (self.at + len, gap - len);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(layout: &[(u32, Option<u32>)], walls: &[Extent]) -> Vec<u32> {
        let items =
            layout.iter().map(|&(len, start)| Item { node: NodeId::ROOT, len, start }).collect();
        settle(items, Extent::new(0, 100), walls)
            .unwrap()
            .iter()
            .map(|item| item.start.unwrap())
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
        let walls = [Extent::unit(10)];
        assert_eq!(starts(&[(12, None), (4, Some(50))], &walls), [11, 0]);
        assert_eq!(starts(&[(12, Some(11)), (4, Some(0))], &walls), [11, 0]);
    }
}
