//! Putting broken chains together from the table entries that survive.
//!
//! Three fields confirm a link: the next field before it, the previous field after it, and the owner.
//! Two of them are enough. If the next field of cluster 16 is overwritten, the run that names 16 as
//! its previous cluster, and has the same owner, still follows it.

use foldhash::{HashMap, HashSet};

use crate::format::dufs::layout::NONE;
use crate::format::dufs::table::{BackLink, ClusterTable};
use crate::model::{Extent, NodeId};
use crate::recover::chains::{Chains, Claim, Next};

/// A run of the table.
#[derive(Clone, Copy)]
struct TableRun {
    extent: Extent,
    next: Next,
    back: BackLink,
}

/// Runs that follow each other for certain.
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

/// A field that the other two fields contradict, and the cluster in whose entry it is.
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
    /// The runs of the head that no next field led to.
    pub rejoined: Vec<Extent>,
    pub wrong_back: Option<WrongBack>,
}

/// The runs that no sound chain has claimed.
#[derive(Default)]
pub struct UnclaimedRuns {
    /// By first cluster.
    unused: HashMap<u32, TableRun>,
    by_back: HashMap<(u32, u32), u32>,
    by_owner: HashMap<u32, Vec<u32>>,
}

impl UnclaimedRuns {
    pub fn gather(table: &ClusterTable, chains: &Chains) -> Self {
        let mut runs = Self::default();
        for extent in chains.loose() {
            if let Some(back) = table.back(extent.start) {
                runs.add(TableRun { extent, next: table.links.next(extent.last()), back });
            }
        }
        for &(cluster, back) in &table.cleared {
            runs.add(TableRun { extent: Extent::unit(cluster), next: Next::Free, back });
        }
        // The root starts at cluster 0, even if that is marked free.
        if table.links.next(0) == Next::Free {
            let back = BackLink { previous: NONE, owner: 0 };
            runs.unused.entry(0).or_insert(TableRun {
                extent: Extent::unit(0),
                next: Next::Free,
                back,
            });
        }
        runs
    }

    fn add(&mut self, run: TableRun) {
        let start = run.extent.start;
        self.unused.insert(start, run);
        self.by_back.entry((run.back.previous, run.back.owner)).or_insert(start);
        self.by_owner.entry(run.back.owner).or_default().push(start);
    }

    /// Takes the run that two fields put after `segment`.
    fn take_following(&mut self, segment: &Segment, owner: u32) -> Option<TableRun> {
        let right = BackLink { previous: segment.last(), owner };
        let pointed = segment.next.unit().and_then(|cluster| self.unused.get(&cluster));
        let points_back = self.by_back.get(&(right.previous, owner));
        let half_agrees =
            |run: &&TableRun| run.back.previous == right.previous || run.back.owner == owner;
        let run = (pointed.filter(|run| run.back == right))
            .or(points_back.and_then(|start| self.unused.get(start)))
            .or(pointed.filter(half_agrees))?;
        let start = run.extent.start;
        self.unused.remove(&start)
    }

    /// Follows a claim from its record for as long as two fields confirm each link.
    pub fn take_head(&mut self, claim: Claim, owner: u32) -> BrokenChain {
        let mut head = Segment::empty(claim.first);
        let (mut rejoined, mut wrong_back) = (Vec::new(), None);
        let mut following = if claim.node == NodeId::ROOT {
            self.unused.remove(&0)
        } else {
            self.take_following(&head, owner)
        };
        while let Some(run) = following {
            let cluster = run.extent.start;
            if head.next != Next::Unit(cluster) {
                run.extent.push_onto(&mut rejoined);
            } else if run.back.owner != owner {
                wrong_back.get_or_insert(WrongBack::Owner(cluster));
            } else if run.back.previous != head.last() {
                wrong_back.get_or_insert(WrongBack::Previous(cluster));
            }
            head.push(run.extent);
            head.next = run.next;
            following = self.take_following(&head, owner);
        }
        BrokenChain { claim, head, strays: Vec::new(), rejoined, wrong_back }
    }

    /// Takes what else is marked for `owner`, in order of cluster. Call it once every head is
    /// taken, since an owner field alone is one field against two.
    pub fn take_strays(&mut self, owner: u32) -> Vec<Segment> {
        let starts = self.by_owner.remove(&owner).unwrap_or_default();
        let mut owned: Vec<TableRun> =
            starts.iter().filter_map(|start| self.unused.get(start)).copied().collect();
        let ends: HashSet<u32> = owned.iter().map(|run| run.extent.last()).collect();
        owned.retain(|run| !ends.contains(&run.back.previous));
        owned.sort_unstable_by_key(|run| run.extent.start);
        let mut strays = Vec::new();
        for start in owned {
            let mut following = self.unused.remove(&start.extent.start);
            let mut stray = Segment { previous: start.back.previous, ..Segment::empty(Next::End) };
            while let Some(run) = following {
                stray.push(run.extent);
                stray.next = run.next;
                following = self.take_following(&stray, owner);
            }
            if stray.len > 0 {
                strays.push(stray);
            }
        }
        strays
    }

    /// Takes the allocated runs that are marked for a record that is gone.
    pub fn take_owned_by(&mut self, chains: &Chains, owner: u32) -> Vec<Extent> {
        let starts = self.by_owner.remove(&owner).unwrap_or_default();
        let runs = starts.iter().filter_map(|start| self.unused.remove(start));
        let is_loose =
            |run: &TableRun| run.next != Next::Free && !chains.is_taken(run.extent.start);
        Extent::merged(runs.filter(is_loose).map(|run| run.extent))
    }
}

/// How much of a chain the surviving bytes determine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ChainCertainty {
    Determined,
    /// So many clusters at its start are certain, and the rest is a guess.
    GuessedAfter(u32),
}

/// What a chain's record says about its length.
#[derive(Debug, Clone, Copy)]
pub enum ChainLength {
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

pub fn append(chain: &mut Vec<Extent>, more: &[Extent]) {
    for extent in more {
        extent.push_onto(chain);
    }
}
