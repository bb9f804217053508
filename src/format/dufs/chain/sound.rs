//! Claiming the chains whose three fields agree throughout, which is nearly all.

use crate::check::chains::{Chains, Claim, Traced};
use crate::format::dufs::geometry::Geometry;
use crate::format::dufs::records::Records;
use crate::format::dufs::table::Table;
use crate::model::{Extent, NodeId, Volume};
use crate::parallel;

/// A thread follows this many chains at a time.
const SHARE: usize = 2048;
/// So many shares are under way at once, which bounds the memory.
const MAX_PENDING: usize = 4;

/// Returns the claims of the other nodes.
pub fn claim(
    volume: &mut Volume,
    geometry: Geometry,
    table: &Table,
    records: &Records,
    chains: &mut Chains,
) -> Vec<Claim> {
    let claim_of = |volume: &Volume, node: NodeId| {
        let (entry, stated) = (&volume[node], records.stated[node.index()]);
        let has_size = !entry.is_dir() && !stated.size_is_lost;
        let wanted = has_size.then(|| geometry.file_clusters(entry.size));
        (Claim { node, first: table.links.pointer(stated.first), wanted }, entry.number)
    };
    let is_its_own = |(claim, number): (Claim, u32), chain: &[Extent]| {
        let may_start_there = |first: &Extent| claim.node == NodeId::ROOT || first.start != 0;
        chain.first().is_some_and(may_start_there) && table.confirms(chain, number)
    };
    let follow = |share: Vec<(Claim, u32)>, _: &mut ()| {
        let traced = Traced::new(&table.links, share.iter().map(|(claim, _)| claim.first));
        let are_own: Vec<bool> =
            share.iter().zip(traced.chains()).map(|(&one, chain)| is_its_own(one, chain)).collect();
        (share, traced, are_own)
    };
    let (mut nodes, mut broken) = (records.nodes().peekable(), Vec::new());
    parallel::with_queue(records.stated.len() > 4 * SHARE, follow, |queue| {
        loop {
            while queue.pending() < MAX_PENDING && nodes.peek().is_some() {
                queue.push(nodes.by_ref().take(SHARE).map(|node| claim_of(volume, node)).collect());
            }
            let Some((share, traced, are_own)) = queue.pop() else { break };
            for ((one @ (claim, _), runs), is_own) in
                share.into_iter().zip(traced.chains()).zip(are_own)
            {
                let is_claimed = is_own && chains.claim_runs(volume, claim, runs)
                    || chains.claim_if_sound(volume, claim, |chain| is_its_own(one, chain));
                if !is_claimed {
                    broken.push(claim);
                }
            }
        }
    });
    broken
}
