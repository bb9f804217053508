//! Putting a broken chain together from its three witnesses.
//!
//! A link is stated by the next field before it, the previous field after it, and the owner. Two
//! of the three carry a link; where only the owner is left, the pieces go in order of cluster.

use foldhash::{HashMap, HashSet};

use super::geometry::Geometry;
use super::layout::{NONE, link};
use super::table::{Back, Table};
use crate::check::Scan;
use crate::check::chains::{Chains, Claim, Next, Resolution};
use crate::device::Span;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs};

/// Free entries are read one by one for their witnesses, so only so many are.
const MAX_MALFORMED: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Piece {
    extent: Extent,
    next: Next,
    back: Back,
}

/// The runs that no sound chain has claimed.
pub struct Pieces {
    geometry: Geometry,
    unused: HashMap<u32, Piece>,
    by_back: HashMap<(u32, u32), u32>,
    by_owner: HashMap<u32, Vec<u32>>,
}

/// A chain as it is being put together.
#[derive(Default)]
struct Segment {
    chain: Vec<Extent>,
    len: u32,
    /// Pieces that the next field did not lead to.
    rejoined: Vec<Extent>,
    /// The first previous or owner field that is wrong, and what it says.
    wrong_back: Option<(Span, String)>,
    /// Some link has only one witness.
    guessed: bool,
}

impl Segment {
    fn push(&mut self, extent: Extent) {
        extent.push_onto(&mut self.chain);
        self.len += extent.len;
    }

    fn last(&self) -> u32 {
        self.chain.last().map_or(NONE, |extent| extent.last())
    }
}

impl Pieces {
    pub fn gather(scan: &Scan, geometry: Geometry, table: &Table, chains: &Chains) -> Self {
        let allocated = chains.loose().into_iter().filter_map(|extent| {
            Some(Piece {
                extent,
                next: table.links.next(extent.last()),
                back: table.back(extent.start)?,
            })
        });
        let cleared =
            table.malformed.iter().flat_map(|extent| extent.units()).take(MAX_MALFORMED).map(
                |cluster| {
                    let entry =
                        scan.device.bytes(Span::new(geometry.link_at(cluster), link::SIZE as u64));
                    let back = Back {
                        previous: link::PREVIOUS.get32(&entry),
                        owner: link::OWNER.get32(&entry),
                    };
                    Piece { extent: Extent::unit(cluster), next: Next::Free, back }
                },
            );
        // An entry of all zeros is a wiped one, not one of the root's.
        let cleared = cleared.filter(|piece| piece.back != Back { previous: 0, owner: 0 });
        let mut pieces = Self {
            geometry,
            unused: HashMap::default(),
            by_back: HashMap::default(),
            by_owner: HashMap::default(),
        };
        for piece in allocated.chain(cleared) {
            let start = piece.extent.start;
            pieces.unused.insert(start, piece);
            pieces.by_back.entry((piece.back.previous, piece.back.owner)).or_insert(start);
            pieces.by_owner.entry(piece.back.owner).or_default().push(start);
        }
        pieces
    }

    /// The piece that two witnesses put after `last`, whose next field says `next`.
    fn attested(&self, last: u32, next: Next, owner: u32) -> Option<Piece> {
        let pointed = next.unit().and_then(|unit| self.unused.get(&unit)).copied();
        let votes = |piece: &Piece| {
            u8::from(piece.back.previous == last) + u8::from(piece.back.owner == owner)
        };
        let points_back =
            self.by_back.get(&(last, owner)).and_then(|start| self.unused.get(start)).copied();
        pointed
            .filter(|piece| votes(piece) == 2)
            .or(points_back)
            .or(pointed.filter(|piece| votes(piece) == 1))
    }

    /// The root starts at cluster 0, whatever the table says.
    fn root_start(&self) -> Piece {
        let wiped = Piece {
            extent: Extent::unit(0),
            next: Next::Free,
            back: Back { previous: NONE, owner: 0 },
        };
        self.unused.get(&0).copied().unwrap_or(wiped)
    }

    /// The pieces marked for `owner` that follow no other of them, last first.
    fn segment_starts(&self, owner: u32) -> Vec<u32> {
        let owned = || {
            self.by_owner
                .get(&owner)
                .into_iter()
                .flatten()
                .filter_map(|start| self.unused.get(start))
        };
        let ends: HashSet<u32> = owned().map(|piece| piece.extent.last()).collect();
        let mut starts: Vec<u32> = owned()
            .filter(|piece| !ends.contains(&piece.back.previous))
            .map(|piece| piece.extent.start)
            .collect();
        starts.sort_unstable_by_key(|start| {
            std::cmp::Reverse((self.unused[start].back.previous != NONE, *start))
        });
        starts
    }

    /// The clusters between `next` and `piece` whose entries were lost or taken by another chain.
    fn bridge(
        &self,
        chains: &Chains,
        segment: &Segment,
        next: Next,
        piece: &Piece,
    ) -> Option<Extent> {
        let (from, to) = (next.unit()?, piece.back.previous);
        let gap = Extent::between(from, to.checked_add(1)?);
        let is_wiped = |unit| chains.links.next(unit) == Next::Free && !chains.is_taken(unit);
        let fits = chains.links.range.contains(to)
            && segment.chain.position(from).is_none()
            && !self.unused.contains_key(&from);
        (fits && (gap.len == 1 || (1..1 << 16).contains(&gap.len) && gap.units().all(is_wiped)))
            .then_some(gap)
    }

    fn assemble(&mut self, chains: &Chains, claim: Claim, owner: u32) -> (Segment, Next) {
        let (mut segment, mut next) = (Segment::default(), claim.first);
        let mut starts = self.segment_starts(owner);
        loop {
            let is_root_start = claim.node == NodeId::ROOT && segment.len == 0;
            let mut piece = if is_root_start {
                Some(self.root_start())
            } else {
                self.attested(segment.last(), next, owner)
            };
            let is_complete = claim.wanted.map_or(next == Next::End, |wanted| segment.len >= wanted);
            while piece.is_none()
                && !is_complete
                && let Some(start) = starts.pop()
            {
                piece = self.unused.get(&start).copied();
                if let Some(piece) = &piece {
                    segment.guessed = true;
                    self.bridge(chains, &segment, next, piece).inspect(|&gap| segment.push(gap));
                }
            }
            let Some(piece) = piece else { return (segment, next) };
            self.unused.remove(&piece.extent.start);
            let base = self.geometry.link_at(piece.extent.start);
            let cluster = piece.extent.start;
            if next != Next::Unit(cluster) {
                piece.extent.push_onto(&mut segment.rejoined);
            } else if piece.back.owner != owner {
                let message = format!("its cluster {cluster} is marked as another record's");
                segment.wrong_back.get_or_insert((link::OWNER.span(base), message));
            } else if piece.back.previous != segment.last() {
                let message =
                    format!("its cluster {cluster} names the wrong cluster as the one before it");
                segment.wrong_back.get_or_insert((link::PREVIOUS.span(base), message));
            }
            segment.push(piece.extent);
            next = piece.next;
        }
    }

    /// Resolves a claim from the witnesses, or leaves it to the common passes if they say too little.
    pub fn resolve(&mut self, scan: &mut Scan, chains: &mut Chains, claim: Claim) {
        let (mut segment, next) = self.assemble(chains, claim, scan.volume[claim.node].number);
        let followed = segment.rejoined.is_empty() && !segment.guessed;
        let is_short = claim.wanted.is_some_and(|wanted| segment.len < wanted);
        if followed && is_short && next.unit().is_some() {
            return chains.suspect(claim);
        }
        if let Some((span, message)) = segment.wrong_back.take()
            && followed
            && next == Next::End
            && claim.wanted.is_none_or(|wanted| wanted == segment.len)
        {
            report_back_link(scan, claim.node, span, message);
        }
        // A directory's list is evidence of its children, so it keeps a cluster that only it leads to.
        let is_wiped = |unit| chains.links.next(unit) == Next::Free && !chains.is_taken(unit);
        if let Some(unit) =
            next.unit().filter(|&unit| is_wiped(unit) && segment.chain.position(unit).is_none())
            && claim.wanted.is_none()
            && (segment.len == 0
                || unit == segment.last() + 1 && !scan.is_blank(&[Extent::unit(unit)]))
        {
            segment.push(Extent::unit(unit));
            Extent::unit(unit).push_onto(&mut segment.rejoined);
        }
        let how = match segment.rejoined.is_empty() {
            true => String::new(),
            false => format!("rejoin its {}", scan.volume.units.name(&segment.rejoined)),
        };
        let mut resolution = Resolution::new(claim, segment.chain, how);
        resolution.attested = next == Next::End && !segment.guessed;
        chains.resolve(&mut scan.volume, resolution);
    }

    /// Takes the pieces that are marked for a record that is gone.
    pub fn take_owned_by(&mut self, chains: &Chains, owner: u32) -> Vec<Extent> {
        let starts = self.by_owner.remove(&owner).unwrap_or_default();
        let pieces = starts.iter().filter_map(|start| self.unused.remove(start));
        Extent::merged(
            pieces
                .filter(|p| p.next != Next::Free && !chains.is_taken(p.extent.start))
                .map(|p| p.extent),
        )
    }
}

pub fn report_back_link(scan: &mut Scan, node: NodeId, span: Span, message: String) {
    let fix = Fix::new("write the previous and owner fields from the chain", [Action::store(node)]);
    scan.report(Finding::new(Code::ChainBackLinkWrong, message).on(node).at(span).fix(fix));
}
