//! The cluster table, streamed into runs whose three fields agree with each other.

use super::geometry::Geometry;
use super::layout::{NONE, link};
use crate::device::{Device, stream_table};
use crate::model::{Extent, Runs};
use crate::recover::chains::{Links, LinksBuilder, Next};
use crate::recover::destroyed::{DestroyedRanges, EntryArray};

/// Free entries that still name a chain are kept one by one. A crash leaves a few; this many take
/// some 8 MiB of memory.
const MAX_CLEARED: usize = 1 << 16;

/// What an entry says besides its next cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BackLink {
    pub previous: u32,
    pub owner: u32,
}

const FREE: BackLink = BackLink { previous: 0, owner: NONE };
const ZEROED: BackLink = BackLink { previous: 0, owner: 0 };
const ERASED: BackLink = BackLink { previous: NONE, owner: NONE };

pub struct ClusterTable {
    /// The `unknown` clusters are marked bad here, which keeps the shared solver off them.
    pub links: Links,
    /// One for the first entry of each run of `links`.
    pub backs: Vec<BackLink>,
    /// Free entries with a previous cluster or an owner.
    pub malformed: Vec<Extent>,
    /// What those say, as far as [`MAX_CLEARED`] allows.
    pub cleared: Vec<(u32, BackLink)>,
    /// How many more there are.
    pub cleared_left_out: u64,
    /// The clusters whose entries lie in a destroyed range, wholly or in part.
    pub unknown: Vec<Extent>,
}

impl ClusterTable {
    /// Also returns the ranges that are destroyed.
    pub fn read(device: &dyn Device, geometry: Geometry) -> (Self, DestroyedRanges) {
        let (table, impossible) = Self::read_without(device, geometry, Vec::new());
        let entries = entries(geometry);
        let spans = entries.destroyed_spans(&impossible);
        if spans.is_empty() {
            return (table, DestroyedRanges::default());
        }
        drop(table);
        let unknown = Extent::merged(spans.iter().map(|&span| entries.entries_in(span)));
        (Self::read_without(device, geometry, unknown).0, DestroyedRanges::read(device, spans))
    }

    /// Reads all entries but the `unknown`. Also returns those that no volume could have.
    fn read_without(
        device: &dyn Device,
        geometry: Geometry,
        unknown: Vec<Extent>,
    ) -> (Self, Vec<Extent>) {
        let mut reader = TableDecoder::new(geometry);
        for known in [geometry.units().range].without(&unknown) {
            reader.skip_unknown(known.start);
            stream_table(
                device,
                entries(geometry).span_of(known),
                link::SIZE as u64,
                |at, bytes| {
                    reader.skip_hole(known.start + at as u32);
                    reader.read_entries(bytes.as_chunks().0);
                },
            );
            reader.skip_hole(known.end());
        }
        reader.skip_unknown(geometry.count);
        let TableDecoder {
            builder, backs, malformed, cleared, cleared_left_out, impossible, ..
        } = reader;
        let links = builder.finish();
        (Self { links, backs, malformed, cleared, cleared_left_out, unknown }, impossible)
    }

    pub fn is_unknown(&self, cluster: u32) -> bool {
        let index = self.unknown.partition_point(|extent| extent.end() <= cluster);
        self.unknown.get(index).is_some_and(|extent| extent.contains(cluster))
    }

    pub fn back(&self, cluster: u32) -> Option<BackLink> {
        let index = self.links.run_at(cluster)?;
        let inside = cluster > self.links.runs[index].extent.start;
        Some(BackLink {
            previous: if inside { cluster - 1 } else { self.backs[index].previous },
            ..self.backs[index]
        })
    }

    /// Whether the entry of `cluster` names `owner`, or may have.
    pub fn may_belong_to(&self, cluster: u32, owner: u32) -> bool {
        self.back(cluster).is_some_and(|back| back.owner == owner) || self.is_unknown(cluster)
    }

    /// The owner and first cluster of each run that no surviving entry comes before, and whether
    /// it says that it starts its chain.
    pub fn chain_starts(&self) -> impl Iterator<Item = (u32, u32, bool)> {
        let runs = self.links.runs.iter().zip(&self.backs);
        runs.filter(|(_, back)| back.previous == NONE || self.is_unknown(back.previous))
            .map(|(run, back)| (back.owner, run.extent.start, back.previous == NONE))
    }

    /// Whether every entry of `chain` names the cluster before it, and `owner`.
    pub fn confirms(&self, chain: &[Extent], owner: u32) -> bool {
        let mut previous = NONE;
        for &extent in chain {
            let Some(index) = self.links.run_at(extent.start) else { return false };
            if self.links.runs[index].extent != extent
                || self.backs[index] != (BackLink { previous, owner })
            {
                return false;
            }
            previous = extent.last();
        }
        true
    }
}

pub fn entries(geometry: Geometry) -> EntryArray {
    let (range, start) = (geometry.units().range, geometry.link_at(0));
    EntryArray { range, start, entry_bits: 8 * link::SIZE as u64 }
}

/// Takes the entries in order.
struct TableDecoder {
    count: u32,
    /// Whose entry comes next.
    cluster: u32,
    /// The next cluster and the owner of the last entry, while its run is open.
    open: Option<(u32, u32)>,
    builder: LinksBuilder,
    backs: Vec<BackLink>,
    malformed: Vec<Extent>,
    cleared: Vec<(u32, BackLink)>,
    cleared_left_out: u64,
    impossible: Vec<Extent>,
}

impl TableDecoder {
    fn new(geometry: Geometry) -> Self {
        Self {
            count: geometry.count,
            cluster: 0,
            open: None,
            builder: LinksBuilder::new(geometry.units().range),
            backs: Vec::new(),
            malformed: Vec::new(),
            cleared: Vec::new(),
            cleared_left_out: 0,
            impossible: Vec::new(),
        }
    }

    fn close_run(&mut self) {
        if let Some((next, _)) = self.open.take() {
            let next = if next == NONE { Next::End } else { Next::Unit(next) };
            self.builder.entry(self.cluster - 1, next);
        }
    }

    /// A hole in the image reads as zeros, which no entry is.
    fn skip_hole(&mut self, end: u32) {
        let hole = Extent::between(self.cluster, end);
        if hole.len > 0 {
            self.close_run();
            self.builder.free(hole);
            hole.push_onto(&mut self.malformed);
            hole.push_onto(&mut self.impossible);
            self.cluster = end;
        }
    }

    fn skip_unknown(&mut self, end: u32) {
        self.close_run();
        for cluster in self.cluster..end {
            self.builder.entry(cluster, Next::Bad);
        }
        self.cluster = end;
    }

    fn read_entries(&mut self, mut entries: &[[u8; link::SIZE]]) {
        while !entries.is_empty() {
            entries = &entries[self.extend_run(entries)..];
            let free = entries.iter().take_while(|entry| decode(entry) == (0, FREE)).count();
            if free > 0 {
                self.close_run();
                self.builder.free(Extent::new(self.cluster, free as u32));
                self.cluster += free as u32;
                entries = &entries[free..];
            } else if let [entry, rest @ ..] = entries {
                self.start_run(entry);
                entries = rest;
            }
        }
    }

    /// Takes the entries that continue the open run, as nearly all do, and returns how many.
    fn extend_run(&mut self, entries: &[[u8; link::SIZE]]) -> usize {
        let Some((mut leads_to, owner)) = self.open else { return 0 };
        let mut cluster = self.cluster;
        for entry in entries {
            let (next, back) = decode(entry);
            if leads_to != cluster
                || next == 0
                || back != (BackLink { previous: cluster - 1, owner })
            {
                break;
            }
            (leads_to, cluster) = (next, cluster + 1);
        }
        self.open = Some((leads_to, owner));
        (cluster - std::mem::replace(&mut self.cluster, cluster)) as usize
    }

    fn start_run(&mut self, entry: &[u8; link::SIZE]) {
        self.close_run();
        let (next, back) = decode(entry);
        let cluster = Extent::unit(self.cluster);
        if is_impossible(next, back, self.count) {
            cluster.push_onto(&mut self.impossible);
        }
        if next != 0 {
            self.backs.push(back);
            self.open = Some((next, back.owner));
        } else {
            self.builder.free(cluster);
            cluster.push_onto(&mut self.malformed);
            if back != ZEROED && self.cleared.len() < MAX_CLEARED {
                self.cleared.push((self.cluster, back));
            } else {
                self.cleared_left_out += u64::from(back != ZEROED);
            }
        }
        self.cluster += 1;
    }
}

#[inline]
fn decode(entry: &[u8; link::SIZE]) -> (u32, BackLink) {
    let back = BackLink { previous: link::PREVIOUS.get32(entry), owner: link::OWNER.get32(entry) };
    (link::NEXT.get32(entry), back)
}

/// A free entry has no owner and a used one has, so neither zeros nor ones are an entry. Nor is
/// one with two fields out of range: a single such field is an ordinary fault.
fn is_impossible(next: u32, back: BackLink, count: u32) -> bool {
    let strays = [next, back.previous, back.owner].map(|value| value >= count && value != NONE);
    matches!((next, back), (0, ZEROED) | (NONE, ERASED))
        || strays.into_iter().filter(|&is_stray| is_stray).count() >= 2
}
