//! Recognising a DUFS volume and finding its geometry, whatever is left of the header.
//!
//! The root record lies at 60 + 12 × count, so finding it gives the cluster count. Each possible
//! cluster size then gets votes: from the header, from the image's length, and from each list and
//! file end that lies where this size puts it.
//!
//! With the header zeroed and a root record at byte 1596, the count is 128. If the image has 79,036
//! bytes, 512 is a candidate. A subdirectory whose list is found 512 × its first cluster into the data
//! area confirms it. Without such data, 512 is only a guess.

use super::geometry::{Geometry, HEADER, PER_CLUSTER, is_cluster_size};
use super::layout::{
    HEAD_MARK, KIND_FILE, NONE, TAIL_MARK, header, link, name_in, record, time_at,
};
use crate::device::{Device, Span, all_zero, stream_table};
use crate::format::Likelihood;

const LINK: u64 = link::SIZE as u64;
/// How many records are read for their votes. They reach past a destroyed 64 KiB, the largest common flash page.
const SAMPLE_RECORDS: u64 = 1024;
/// Each record that votes costs a few small reads. So many cannot agree by chance.
const MAX_VOTERS: usize = 48;
/// A file ends by chance at a wrong place about once in 256, so a lead of one vote proves nothing.
const CLEAR_LEAD: usize = 2;

pub struct DetectedGeometry {
    pub geometry: Geometry,
    /// Another cluster size would fit the volume as well.
    pub is_guess: bool,
}

pub fn probe(device: &dyn Device) -> Likelihood {
    let head = device.bytes(Span::new(0, 512));
    match (header::HEAD.slice(&head) == HEAD_MARK, header::TAIL.slice(&head) == TAIL_MARK) {
        (true, true) => return Likelihood::Sure,
        (false, false) => {}
        _ => return Likelihood::Damaged,
    }
    // A boot sector or a partition table: whatever DUFS lies behind it has been replaced.
    if head.ends_with(&[0x55, 0xAA]) {
        return Likelihood::No;
    }
    // Only what has the look of a cluster table is worth a long search for its end.
    let is_table_at = |offset: u64| is_cluster_table(device, offset / LINK, 16);
    let starts_with_table = [512, 4 << 10].into_iter().any(is_table_at);
    let has_table = starts_with_table || [64 << 10, 1 << 20, 4 << 20].into_iter().any(is_table_at);
    let reach = if has_table { end_of_longest_table(device) } else { 4096 };
    let follows_table = |&count: &u32| {
        let before = u64::from(count).min(8);
        HEADER + PER_CLUSTER * u64::from(count) < device.len()
            && (has_table || is_cluster_table(device, u64::from(count) - before, before))
    };
    let by_root = search_root(device, b"", reach).filter(follows_table);
    // A table that runs from where no partition can start up to a root record is nothing else.
    if starts_with_table && by_root.is_some() {
        return Likelihood::Sure;
    }
    if by_root.or_else(|| count_from_length(device)).is_some() {
        Likelihood::Damaged
    } else {
        Likelihood::No
    }
}

/// Whether `len` entries from the `first` on could all be those of a cluster table.
fn is_cluster_table(device: &dyn Device, first: u64, len: u64) -> bool {
    let max_count = device.len() / PER_CLUSTER;
    let is_number = |value: u32| value == NONE || u64::from(value) < max_count;
    let is_entry = |entry: &[u8; link::SIZE]| {
        let [next, previous, owner] =
            [link::NEXT, link::PREVIOUS, link::OWNER].map(|field| field.get32(entry));
        if next == 0 {
            return (previous, owner) == (0, NONE);
        }
        is_number(next) && is_number(previous) && u64::from(owner) < max_count
    };
    device.bytes(Span::new(HEADER + first * LINK, len * LINK)).as_chunks().0.iter().all(is_entry)
}

fn end_of_longest_table(device: &dyn Device) -> u64 {
    HEADER + device.len() / PER_CLUSTER * LINK + record::SIZE as u64
}

/// The root record has three traits, of which damage may have taken one.
fn is_root_record(bytes: &[u8], volume_name: &[u8]) -> bool {
    let is_named = !volume_name.is_empty() && name_in(&record::NAME, bytes) == volume_name;
    let is_unplaced = record::PARENT.get32(bytes) == NONE && record::SLOT.get32(bytes) == NONE;
    let is_shaped = record::FIRST.get(bytes) == 0
        && record::LENGTH.get(bytes) == 0
        && record::CREATED_DATE.get(bytes) != 0
        && record::NAME.utf16(bytes).next().is_some_and(|unit| unit != 0)
        && all_zero(&record::NAME.slice(bytes)[header::NAME.len..]);
    u8::from(is_named) + u8::from(is_unplaced) + u8::from(is_shaped) >= 2
}

fn has_root_after(device: &dyn Device, count: u32, volume_name: &[u8]) -> bool {
    let span = Span::new(HEADER + u64::from(count) * LINK, record::SIZE as u64);
    count > 0 && is_root_record(&device.bytes(span), volume_name)
}

/// The cluster count that the first root record within `reach` bytes implies.
fn search_root(device: &dyn Device, volume_name: &[u8], reach: u64) -> Option<u32> {
    // The root's parent and slot, all ones, and its kind, zero, lie 7 table entries into it.
    const LEAD: u64 = (record::PARENT.at / link::SIZE) as u64;
    for part in Span::between(HEADER, device.len().min(reach)).chunks(LINK << 16) {
        let mut found = None;
        stream_table(device, part, LINK, |first, bytes| {
            let first = (part.start - HEADER) / LINK + first;
            let entries = bytes.as_chunks::<{ link::SIZE }>().0;
            for (index, entry) in entries.iter().enumerate() {
                if found.is_some() || entry[..8] != [0xFF; 8] || entry[8] != 0 {
                    continue;
                }
                // A chain of one cluster looks the same, but no size of zero comes before it.
                if index > 0 && !all_zero(&entries[index - 1][4..]) {
                    continue;
                }
                let count = u32::try_from((first + index as u64).saturating_sub(LEAD)).ok();
                found = count.filter(|&count| has_root_after(device, count, volume_name));
            }
        });
        if found.is_some() {
            return found;
        }
    }
    None
}

fn sample_records(device: &dyn Device, count: u32, len: u64) -> Vec<u8> {
    let table = Geometry { cluster_size: 4, count }.records();
    device.bytes(Span::new(table.start, table.len.min(len * record::SIZE as u64)))
}

/// Whether every field of a record in use has a value that it could have.
fn is_sound_record(bytes: &[u8], count: u32) -> bool {
    record::KIND.get(bytes) <= KIND_FILE.into()
        && [record::FIRST, record::SLOT]
            .iter()
            .all(|field| (1..count).contains(&field.get32(bytes)))
        && record::PARENT.get32(bytes) < count
        && time_at(&record::CREATED_DATE, bytes).is_some()
        && record::NAME.utf16(bytes).next().is_some_and(|unit| unit != 0)
}

/// The count of a volume that fills the image with clusters of a usual size, if records lie where
/// that count puts them. This finds a small volume that has lost its root record too.
fn count_from_length(device: &dyn Device) -> Option<u32> {
    let mut best = None;
    for cluster_size in (5..=20).map(|bits| 1 << bits) {
        // The library may cut the last cluster short, and other writers pad after it.
        let whole = Geometry::filling(device.len(), cluster_size).count;
        for count in [whole + 1, whole] {
            let bytes = sample_records(device, count, 128);
            let sample = bytes.as_chunks::<{ record::SIZE }>().0;
            let has_root = sample.first().is_some_and(|root| is_root_record(root, b""));
            let sound = sample.iter().filter(|bytes| is_sound_record(*bytes, count)).count();
            // One count in 31 puts records at the right bytes under the wrong numbers. Only the
            // right one finds them in their directories' lists.
            if has_root || sound > 0 {
                let votes = votes_of_records(device, Geometry { cluster_size, count }, sample);
                best = best.max(Some((has_root, votes, count)));
            }
        }
    }
    let (has_root, votes, count) = best?;
    (has_root || votes >= CLEAR_LEAD).then_some(count)
}

fn find_count(device: &dyn Device, head: &[u8]) -> Option<u32> {
    let name = name_in(&header::NAME, head);
    let cluster_size = header::CLUSTER_SIZE.get32(head);
    let stated = Geometry { cluster_size, count: header::COUNT.get32(head) };
    let declared = header::VOLUME_SIZE.get(head);
    let has_table = |geometry: Geometry| {
        (1..i32::MAX as u32).contains(&geometry.count) && geometry.links().end() <= device.len()
    };
    let ends_at = |geometry: Geometry, size: u64| {
        has_table(geometry) && is_cluster_size(cluster_size.into()) && geometry.fits(size)
    };
    if ends_at(stated, declared) || has_table(stated) && has_root_after(device, stated.count, &name)
    {
        return Some(stated.count);
    }
    if let Some(count) = search_root(device, &name, end_of_longest_table(device)) {
        return Some(count);
    }
    if let Some(count) = count_from_length(device) {
        return Some(count);
    }
    // What is left of the header must be confirmed by the records, or by the image's length. One
    // huge cluster would fit any length.
    let has_records = |count: u32| {
        let bytes = sample_records(device, count, 128);
        bytes.as_chunks::<{ record::SIZE }>().0.iter().any(|bytes| is_sound_record(bytes, count))
    };
    let count = Geometry::filling(declared.saturating_sub(1), cluster_size).count + 1;
    let by_header = [Geometry { cluster_size, count }, stated]
        .into_iter()
        .find(|&geometry| geometry.count > 1 && ends_at(geometry, device.len()));
    if let Some(geometry) = by_header {
        return Some(geometry.count);
    }
    (has_table(stated) && has_records(stated.count)).then_some(stated.count)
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

/// How many things that a sample of records describes lie where `geometry` puts them.
fn votes_of_records(
    device: &dyn Device,
    geometry: Geometry,
    sample: &[[u8; record::SIZE]],
) -> usize {
    let units = geometry.units();
    let is_listed = |number: u32, bytes: &[u8]| {
        let parent = sample.get(record::PARENT.get(bytes) as usize);
        let Some(first) = parent.map(|parent| record::FIRST.get32(parent)) else { return false };
        let slot = Span::new(units.offset(first) + 4 * record::SLOT.get(bytes), 4);
        first < geometry.count && device.bytes(slot) == number.to_be_bytes()
    };
    // The next two hold for a file in one run, as most are. Any other casts no vote.
    let chain_ends = |number: u32, bytes: &[u8]| {
        let clusters = geometry.file_clusters(record::LENGTH.get(bytes));
        let last = record::FIRST.get32(bytes).saturating_add(clusters - 1);
        let entry = device.bytes(Span::new(geometry.link_at(last), LINK));
        (link::NEXT.get32(&entry), link::OWNER.get32(&entry)) == (NONE, number)
    };
    let content_ends = |bytes: &[u8]| {
        let end = units.offset(record::FIRST.get32(bytes)) + record::LENGTH.get(bytes);
        matches!(device.bytes(Span::new(end - 1, 2))[..], [1..=255, 0])
    };
    let in_use = (0..).zip(sample).filter(|(_, bytes)| is_sound_record(*bytes, geometry.count));
    let mut votes = 0;
    for (number, bytes) in in_use.take(MAX_VOTERS) {
        votes += usize::from(is_listed(number, bytes));
        if (1..geometry.full_size()).contains(&record::LENGTH.get(bytes)) {
            votes += usize::from(chain_ends(number, bytes)) + usize::from(content_ends(bytes));
        }
    }
    votes
}

/// The geometry that most of the volume agrees on.
pub fn locate(device: &dyn Device, head: &[u8]) -> Option<DetectedGeometry> {
    let count = find_count(device, head)?;
    let (stated, declared) = (header::CLUSTER_SIZE.get32(head), header::VOLUME_SIZE.get(head));
    let with = |cluster_size| Geometry { cluster_size, count };
    let is_valid = is_cluster_size(stated.into());
    if is_valid && with(stated).full_size() == declared {
        return Some(DetectedGeometry { geometry: with(stated), is_guess: false });
    }
    let header_agrees = is_valid && with(stated).fits(declared);
    let mut candidates = Vec::from_iter(is_valid.then_some(stated));
    candidates.extend(sizes_ending_at(declared, count));
    if !header_agrees {
        candidates.extend(sizes_ending_at(device.len(), count));
        candidates.extend((2..17).map(|bits| 1 << bits));
    }
    let mut seen = foldhash::HashSet::default();
    candidates.retain(|&size| seen.insert(size));
    if let [only] = candidates[..] {
        return Some(DetectedGeometry { geometry: with(only), is_guess: false });
    }

    let sample = sample_records(device, count, SAMPLE_RECORDS);
    let votes = |geometry: Geometry| {
        usize::from(geometry.cluster_size == stated)
            + usize::from(geometry.fits(declared))
            + usize::from(geometry.fits(device.len()))
            + votes_of_records(device, geometry, sample.as_chunks().0)
    };
    let mut ranked: Vec<_> = candidates.into_iter().map(with).map(|g| (votes(g), g)).collect();
    // The sort is stable, so of equals the stated size wins, and then the roundest.
    ranked.sort_by_key(|&(votes, _)| std::cmp::Reverse(votes));
    let [(most, geometry), (second, _), ..] = ranked[..] else { return None };
    let is_stated = header_agrees && geometry.cluster_size == stated;
    Some(DetectedGeometry { geometry, is_guess: !is_stated && most < second + CLEAR_LEAD })
}
