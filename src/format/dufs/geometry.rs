//! Where the tables and clusters lie, and how to tell when the header is wrong about it.
//!
//! The cluster count is witnessed by the position of the root record. The cluster size is
//! witnessed by the volume size, by the image's length, and by directories and files lying where
//! it says.

use super::layout::{HEAD_MARK, KIND_FILE, NONE, TAIL_MARK, header, link, name_in, record};
use crate::device::{Device, Span, all_zero, stream_table};
use crate::format::Likelihood;
use crate::model::{Extent, Units};

pub const MAX_CLUSTER_SIZE: u32 = 64 << 20;
const PER_CLUSTER: u64 = (link::SIZE + record::SIZE) as u64;
const HEADER: u64 = header::SIZE as u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub cluster_size: u32,
    pub count: u32,
}

impl Geometry {
    /// The most whole clusters that an image of `size` bytes can hold.
    pub fn filling(size: u64, cluster_size: u32) -> Self {
        let count = size.saturating_sub(HEADER) / (PER_CLUSTER + u64::from(cluster_size));
        Self { cluster_size, count: count.min(i32::MAX as u64) as u32 }
    }

    pub fn link_at(&self, cluster: u32) -> u64 {
        HEADER + u64::from(cluster) * link::SIZE as u64
    }

    pub fn record_at(&self, number: u32) -> u64 {
        self.link_at(self.count) + u64::from(number) * record::SIZE as u64
    }

    pub fn links(&self) -> Span {
        Span::between(self.link_at(0), self.link_at(self.count))
    }

    pub fn records(&self) -> Span {
        Span::between(self.record_at(0), self.record_at(self.count))
    }

    pub fn units(&self) -> Units {
        let range = Extent::new(0, self.count);
        Units { noun: "cluster", size: self.cluster_size, range, origin: self.records().end() }
    }

    /// The length with every cluster whole.
    pub fn full_size(&self) -> u64 {
        self.units().offset(self.count)
    }

    /// Whether `size` ends in the last cluster.
    pub fn fits(&self, size: u64) -> bool {
        size <= self.full_size() && size > self.full_size() - u64::from(self.cluster_size)
    }

    /// A file has a spare cluster when its size is an exact multiple.
    pub fn file_clusters(&self, size: u64) -> u32 {
        u32::try_from(size / u64::from(self.cluster_size)).map_or(u32::MAX, |n| n.saturating_add(1))
    }

    pub fn directory_clusters(&self, children: usize) -> u32 {
        self.file_clusters(4 * children as u64)
    }
}

pub fn is_cluster_size(size: u64) -> bool {
    size.is_multiple_of(4) && (4..=MAX_CLUSTER_SIZE.into()).contains(&size)
}

/// How many of the root record's marks the bytes have, of three.
fn root_marks(bytes: &[u8], volume_name: &[u8]) -> usize {
    let named = !volume_name.is_empty() && name_in(&record::NAME, bytes) == volume_name;
    let unplaced = record::PARENT.get32(bytes) == NONE && record::SLOT.get32(bytes) == NONE;
    let shaped = record::FIRST.get(bytes) == 0
        && record::LENGTH.get(bytes) == 0
        && record::CREATED_DATE.get(bytes) != 0
        && record::NAME.utf16(bytes).next().is_some_and(|unit| unit != 0)
        && all_zero(&record::NAME.slice(bytes)[header::NAME.len..]);
    [named, unplaced, shaped].into_iter().filter(|&mark| mark).count()
}

/// The cluster count that the first root record within `reach` bytes implies.
fn search_root(device: &dyn Device, volume_name: &[u8], reach: u64) -> Option<u32> {
    // The parent and slot, both all ones, are 7 table entries into the record.
    const LEAD: u64 = (record::PARENT.at / link::SIZE) as u64;
    let area = Span::between(HEADER, device.len().min(reach));
    area.chunks(link::SIZE as u64 * (1 << 20)).find_map(|part| {
        let mut found = None;
        stream_table(device, part, link::SIZE as u64, |first, bytes| {
            for (index, entry) in bytes.as_chunks::<{ link::SIZE }>().0.iter().enumerate() {
                if found.is_some() || entry[..8] != [0xFF; 8] || entry[8] != 0 {
                    continue;
                }
                let place = (part.start - HEADER) / link::SIZE as u64 + first + index as u64;
                let count = place.saturating_sub(LEAD);
                let bytes = device
                    .bytes(Span::new(HEADER + count * link::SIZE as u64, record::SIZE as u64));
                found = u32::try_from(count)
                    .ok()
                    .filter(|&n| n > 0 && root_marks(&bytes, volume_name) >= 2);
            }
        });
        found
    })
}

pub fn probe(device: &dyn Device) -> Likelihood {
    let head = device.bytes(Span::new(0, HEADER));
    match (header::HEAD.slice(&head) == HEAD_MARK, header::TAIL.slice(&head) == TAIL_MARK) {
        (true, true) => return Likelihood::Sure,
        (false, false) => {}
        _ => return Likelihood::Damaged,
    }
    // The entries just before a root record must be those of a cluster table.
    let has_table = |count: u32| {
        let is_entry = |entry: &[u8; link::SIZE]| {
            let fields = link::LAYOUT.fields.iter().map(|field| field.get32(entry));
            fields.into_iter().all(|value| value < count || value == NONE)
        };
        let end = Geometry { cluster_size: 4, count }.link_at(count);
        let last = device.bytes(Span::between(end.saturating_sub(96).max(HEADER), end));
        let entries = last.as_chunks::<{ link::SIZE }>().0;
        entries.iter().all(is_entry) && HEADER + PER_CLUSTER * u64::from(count) < device.len()
    };
    let starts_like_table = || {
        let sample = device.bytes(Span::new(HEADER + 12 * 43, 12 * 16));
        let entries = sample.as_chunks::<{ link::SIZE }>().0;
        let most = device.len() / PER_CLUSTER;
        let plausible = |entry: &[u8; 12]| {
            link::LAYOUT
                .fields
                .iter()
                .map(|f| f.get32(entry))
                .all(|v| v == NONE || u64::from(v) <= most)
        };
        !all_zero(&sample) && entries.iter().all(plausible)
    };
    let reach = if starts_like_table() { 64 << 20 } else { 4096 };
    match search_root(device, b"", reach).filter(|&count| has_table(count)) {
        Some(_) => Likelihood::Damaged,
        None => Likelihood::No,
    }
}

fn find_count(device: &dyn Device, head: &[u8]) -> Option<u32> {
    let name = name_in(&header::NAME, head);
    let stated = Geometry {
        cluster_size: header::CLUSTER_SIZE.get32(head),
        count: header::COUNT.get32(head),
    };
    let has_table =
        |count: u32| count > 0 && count < i32::MAX as u32 && stated.link_at(count) <= device.len();
    let has_root = |count: u32| {
        let bytes = device.bytes(Span::new(stated.link_at(count), record::SIZE as u64));
        has_table(count) && root_marks(&bytes, &name) >= 2
    };
    let declared = header::VOLUME_SIZE.get(head);
    let sized = is_cluster_size(stated.cluster_size.into());
    if has_root(stated.count) || (has_table(stated.count) && sized && stated.fits(declared)) {
        return Some(stated.count);
    }
    search_root(device, &name, HEADER + (device.len() / PER_CLUSTER + 8) * link::SIZE as u64)
        .or_else(|| {
            // With no root record either, a count must be borne out by both sizes.
            let count =
                Geometry::filling(declared.saturating_sub(1), stated.cluster_size).count + 1;
            let guess = Geometry { count, ..stated };
            let bears_out = |g: &Geometry| has_table(g.count) && g.fits(device.len());
            [guess, stated]
                .into_iter()
                .filter(|_| sized)
                .find(bears_out)
                .map(|geometry| geometry.count)
        })
}

/// The cluster sizes with which `count` clusters end at `size`, roundest first.
fn sizes_ending_at(size: u64, count: u32) -> impl Iterator<Item = u32> {
    let data = size.saturating_sub(HEADER + PER_CLUSTER * u64::from(count));
    let least = data.div_ceil(count.into()).next_multiple_of(4);
    let round = (2..27).rev().map(move |bits| least.next_multiple_of(1 << bits));
    let exact = (data / u64::from(count)) / 4 * 4;
    let fitting =
        round.chain((0..64).map(move |step| least + 4 * step)).filter(move |&cluster_size| {
            is_cluster_size(cluster_size)
                && Geometry { cluster_size: cluster_size as u32, count }.fits(size)
        });
    // An image may also have less than a cluster of padding.
    let padded =
        [exact, 1 << exact.max(1).ilog2()].into_iter().filter(|&size| is_cluster_size(size));
    fitting.chain(padded).map(|cluster_size| cluster_size as u32)
}

/// How many of a sample of records lie where `geometry` puts them.
fn evidence(device: &dyn Device, geometry: Geometry, sample: &[[u8; record::SIZE]]) -> usize {
    let units = geometry.units();
    let in_use =
        sample.iter().enumerate().filter(|(_, bytes)| record::CREATED_DATE.get(*bytes) != 0);
    let word =
        |at: u64| u32::from_be_bytes(device.bytes(Span::new(at, 4)).try_into().unwrap_or_default());
    let is_listed = |number: usize, bytes: &[u8]| {
        let parent = sample.get(record::PARENT.get(bytes) as usize);
        let first = parent.map_or(0, |parent| record::FIRST.get32(parent));
        first != 0 && word(units.offset(first) + 4 * record::SLOT.get(bytes)) == number as u32
    };
    let ends_right = |bytes: &[u8]| {
        let (size, mut cluster) = (record::LENGTH.get(bytes), record::FIRST.get32(bytes));
        let clusters = geometry.file_clusters(size);
        if record::KIND.get(bytes) != u64::from(KIND_FILE) || size == 0 || clusters > 16 {
            return 0;
        }
        for _ in 1..clusters {
            cluster = word(geometry.link_at(cluster));
        }
        let end =
            device.bytes(Span::new(units.offset(cluster) + size % u64::from(units.size) - 1, 4));
        let chain_fits = word(geometry.link_at(cluster)) == NONE;
        usize::from(chain_fits)
            + usize::from(chain_fits && cluster != 0 && end[0] != 0 && end[1] == 0)
    };
    in_use
        .take(48)
        .map(|(number, bytes)| 2 * usize::from(is_listed(number, bytes)) + ends_right(bytes))
        .sum()
}

/// The geometry that most of the volume agrees on.
pub fn infer(device: &dyn Device, head: &[u8]) -> Option<Geometry> {
    let count = find_count(device, head)?;
    let (stated, declared) = (header::CLUSTER_SIZE.get32(head), header::VOLUME_SIZE.get(head));
    let with = |cluster_size| Geometry { cluster_size, count };
    let is_valid = is_cluster_size(stated.into());
    if is_valid && with(stated).full_size() == declared {
        return Some(with(stated));
    }
    let mut candidates = Vec::from_iter(is_valid.then_some(stated));
    candidates.extend(sizes_ending_at(declared, count));
    if !is_valid || !with(stated).fits(declared) {
        candidates
            .extend(sizes_ending_at(device.len(), count).chain((2..17).map(|bits| 1 << bits)));
    }
    let mut seen = foldhash::HashSet::default();
    candidates.retain(|&size| seen.insert(size));
    if let [only] = candidates[..] {
        return Some(with(only));
    }
    let table = with(4).records();
    let sample = device.bytes(Span::new(table.start, table.len.min(1024 * record::SIZE as u64)));
    let weight = |&cluster_size: &u32| {
        let geometry = with(cluster_size);
        let agreement =
            [cluster_size == stated, geometry.fits(declared), geometry.fits(device.len())];
        let agreement = agreement.into_iter().filter(|&agrees| agrees).count();
        evidence(device, geometry, sample.as_chunks().0) + agreement
    };
    // Of equals the last wins, so the stated size and the round ones go last.
    candidates.into_iter().rev().max_by_key(weight).map(with)
}
