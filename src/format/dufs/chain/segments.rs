//! Putting the pieces of broken chains together, as far as their three witnesses go.
//!
//! A link is stated by the next field before it, the previous field after it, and the owner. Two
//! of the three carry it. If the next field of cluster 16 is overwritten, the piece that names 16
//! as its previous cluster, and the same owner, still follows it.

use foldhash::{HashMap, HashSet};

use crate::format::dufs::layout::NONE;
use crate::format::dufs::table::{Back, Table};
use crate::model::{Extent, NodeId};
use crate::recover::chains::{Chains, Claim, Next};

/// A run of the table.
#[derive(Clone, Copy)]
struct Piece {
    extent: Extent,
    next: Next,
    back: Back,
}

/// Pieces that follow each other for certain.
#[derive(Debug, Clone)]
pub struct Segment {
    pub extents: Vec<Extent>,
    pub len: u32,
    /// What its first entry names as the cluster before.
    pub previous: u32,
    /// What its last entry leads to; for an empty segment, what the record does.
    pub next: Next,
}

impl Segment {
    pub fn empty(next: Next) -> Self {
        Self { extents: Vec::new(), len: 0, previous: NONE, next }
    }

    pub fn push(&mut self, extent: Extent) {
        extent.push_onto(&mut self.extents);
        self.len += extent.len;
    }

    pub fn last(&self) -> u32 {
        self.extents.last().map_or(NONE, |extent| extent.last())
    }
}

/// A field that the other two witnesses outvote, and the cluster in whose entry it is.
#[derive(Clone, Copy)]
pub enum WrongBack {
    Owner(u32),
    Previous(u32),
}

/// What the table still has of one chain.
pub struct BrokenChain {
    pub claim: Claim,
    /// From the record on.
    pub head: Segment,
    /// The other segments that name its record as their owner.
    pub strays: Vec<Segment>,
    /// The pieces of the head that no next field led to.
    pub rejoined: Vec<Extent>,
    pub wrong_back: Option<WrongBack>,
}

/// The runs that no sound chain has claimed.
#[derive(Default)]
pub struct Pieces {
    /// By first cluster.
    unused: HashMap<u32, Piece>,
    by_back: HashMap<(u32, u32), u32>,
    by_owner: HashMap<u32, Vec<u32>>,
}

impl Pieces {
    pub fn gather(table: &Table, chains: &Chains) -> Self {
        let mut pieces = Self::default();
        for extent in chains.loose() {
            if let Some(back) = table.back(extent.start) {
                pieces.add(Piece { extent, next: table.links.next(extent.last()), back });
            }
        }
        for &(cluster, back) in &table.cleared {
            pieces.add(Piece { extent: Extent::unit(cluster), next: Next::Free, back });
        }
        // The root starts at cluster 0, even if that is marked free.
        if table.links.next(0) == Next::Free {
            let back = Back { previous: NONE, owner: 0 };
            pieces.unused.entry(0).or_insert(Piece {
                extent: Extent::unit(0),
                next: Next::Free,
                back,
            });
        }
        pieces
    }

    fn add(&mut self, piece: Piece) {
        let start = piece.extent.start;
        self.unused.insert(start, piece);
        self.by_back.entry((piece.back.previous, piece.back.owner)).or_insert(start);
        self.by_owner.entry(piece.back.owner).or_default().push(start);
    }

    /// Takes the piece that two witnesses put after `segment`.
    fn take_following(&mut self, segment: &Segment, owner: u32) -> Option<Piece> {
        let right = Back { previous: segment.last(), owner };
        let pointed = segment.next.unit().and_then(|cluster| self.unused.get(&cluster));
        let points_back = self.by_back.get(&(right.previous, owner));
        let half_agrees =
            |piece: &&Piece| piece.back.previous == right.previous || piece.back.owner == owner;
        let piece = (pointed.filter(|piece| piece.back == right))
            .or(points_back.and_then(|start| self.unused.get(start)))
            .or(pointed.filter(half_agrees))?;
        let start = piece.extent.start;
        self.unused.remove(&start)
    }

    /// Follows a claim from its record for as long as each link has two witnesses.
    pub fn take_head(&mut self, claim: Claim, owner: u32) -> BrokenChain {
        let mut head = Segment::empty(claim.first);
        let (mut rejoined, mut wrong_back) = (Vec::new(), None);
        let mut following = if claim.node == NodeId::ROOT {
            self.unused.remove(&0)
        } else {
            self.take_following(&head, owner)
        };
        while let Some(piece) = following {
            let cluster = piece.extent.start;
            if head.next != Next::Unit(cluster) {
                piece.extent.push_onto(&mut rejoined);
            } else if piece.back.owner != owner {
                wrong_back.get_or_insert(WrongBack::Owner(cluster));
            } else if piece.back.previous != head.last() {
                wrong_back.get_or_insert(WrongBack::Previous(cluster));
            }
            head.push(piece.extent);
            head.next = piece.next;
            following = self.take_following(&head, owner);
        }
        BrokenChain { claim, head, strays: Vec::new(), rejoined, wrong_back }
    }

    /// Takes what else is marked for `owner`, in order of cluster. Call it once every head is
    /// taken, since an owner field alone is one witness against two.
    pub fn take_strays(&mut self, owner: u32) -> Vec<Segment> {
        let starts = self.by_owner.remove(&owner).unwrap_or_default();
        let mut owned: Vec<Piece> =
            starts.iter().filter_map(|start| self.unused.get(start)).copied().collect();
        let ends: HashSet<u32> = owned.iter().map(|piece| piece.extent.last()).collect();
        owned.retain(|piece| !ends.contains(&piece.back.previous));
        owned.sort_unstable_by_key(|piece| piece.extent.start);
        let mut strays = Vec::new();
        for start in owned {
            let mut following = self.unused.remove(&start.extent.start);
            let mut stray = Segment { previous: start.back.previous, ..Segment::empty(Next::End) };
            while let Some(piece) = following {
                stray.push(piece.extent);
                stray.next = piece.next;
                following = self.take_following(&stray, owner);
            }
            if stray.len > 0 {
                strays.push(stray);
            }
        }
        strays
    }

    /// Takes the allocated pieces that are marked for a record that is gone.
    pub fn take_owned_by(&mut self, chains: &Chains, owner: u32) -> Vec<Extent> {
        let starts = self.by_owner.remove(&owner).unwrap_or_default();
        let pieces = starts.iter().filter_map(|start| self.unused.remove(start));
        let is_loose =
            |piece: &Piece| piece.next != Next::Free && !chains.is_taken(piece.extent.start);
        Extent::merged(pieces.filter(is_loose).map(|piece| piece.extent))
    }
}

/// How much of a chain the surviving bytes determine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Certainty {
    Determined,
    /// All but so many clusters at its start are the likeliest of several readings.
    GuessedAfter(u32),
}

/// What a chain's record says about its length.
#[derive(Debug, Clone, Copy)]
pub enum Length {
    /// With the bytes that its last cluster holds.
    File {
        clusters: u32,
        last_used: u32,
    },
    Directory {
        clusters: u32,
    },
    Unknown,
}
