//! Whole volumes with destroyed sectors. What the model holds is what a repair writes, so each
//! file's content and condition is compared with the truth.

use std::sync::Arc;

use super::geometry::Geometry;
use super::layout::{
    NONE, encode_link, encode_name, header, link, name_fault, name_in, plain_name, record,
};
use crate::device::{Device, Memory, Shared, Span};
use crate::format::{self, Analysis, CreateOptions, Options};
use crate::model::{Code, Condition, Time};
use crate::tests::{codes, content_of};

const CLUSTER: usize = 256;
/// The root and one directory come before the files, as records and as clusters.
const FIRST_FILE: u32 = 2;

struct Sample {
    geometry: Geometry,
    bytes: Vec<u8>,
    /// Each file's chain and content, by record from [`FIRST_FILE`] on.
    files: Vec<(Vec<u32>, Vec<u8>)>,
}

impl Sample {
    /// Files of up to six clusters, all in `/dir`. One in `scattered` is written in turns with the
    /// others of its kind, and now and then a cluster is left free.
    fn new(seed: u64, count: u32, files: u32, scattered: u32) -> Self {
        let geometry = Geometry { cluster_size: CLUSTER as u32, count };
        let request = CreateOptions {
            format: "dufs",
            size: geometry.full_size(),
            unit_size: Some(geometry.cluster_size),
            label: None,
            dialect: None,
            codepage: 437,
            expected_nodes: 0,
            hidden_sectors: None,
            serial: None,
            now: Time::from_unix(1_700_000_000).unwrap(),
        };
        let bytes = format::create(&request).unwrap().bytes(Span::new(0, request.size));
        let mut sample = Self { geometry, bytes, files: Vec::new() };
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut next, mut growing) = (FIRST_FILE, Vec::new());
        let mut allocate = || {
            next += 1;
            next - 1
        };
        for index in 0..files as usize {
            let content: Vec<u8> =
                (0..random.usize(1..6 * CLUSTER)).map(|_| random.u8(1..)).collect();
            let clusters = content.len() / CLUSTER + 1;
            let at_once = if random.u32(..scattered) == 0 { 1 } else { clusters };
            sample.files.push(((0..at_once).map(|_| allocate()).collect(), content));
            growing.extend(std::iter::repeat_n(index, clusters - at_once));
            while !growing.is_empty() && (random.bool() || index + 1 == files as usize) {
                let file = growing.swap_remove(random.usize(..growing.len()));
                sample.files[file].0.push(allocate());
            }
            if random.u32(..8) == 0 {
                allocate();
            }
        }
        let list =
            |words: Vec<u32>| words.into_iter().flat_map(u32::to_be_bytes).collect::<Vec<_>>();
        sample.write(geometry.units().origin, &list(vec![1, 1]));
        let children = list([files].into_iter().chain(FIRST_FILE..FIRST_FILE + files).collect());
        sample.add(1, "dir", &[1], &children);
        for (number, (chain, content)) in (FIRST_FILE..).zip(sample.files.clone()) {
            sample.add(number, &format!("file {number}.bin"), &chain, &content);
        }
        let used: usize = sample.files.iter().map(|(chain, _)| chain.len()).sum();
        header::FREE_COUNT.set(&mut sample.bytes, count - FIRST_FILE - used as u32);
        header::CLUSTER_HINT.set(&mut sample.bytes, count - 1);
        header::RECORD_HINT.set(&mut sample.bytes, count - 1);
        assert_eq!(codes(&open(sample.bytes.clone())), []);
        sample
    }

    fn write(&mut self, at: u64, bytes: &[u8]) {
        self.bytes[at as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    fn add(&mut self, number: u32, name: &str, chain: &[u32], content: &[u8]) {
        let (geometry, is_file) = (self.geometry, number >= FIRST_FILE);
        let mut bytes = self.bytes[geometry.record_at(0) as usize..][..record::SIZE].to_vec();
        record::NAME.set_bytes(&mut bytes, &encode_name(&record::NAME, name.as_bytes()));
        record::FIRST.set(&mut bytes, chain[0]);
        record::LENGTH.set(&mut bytes, if is_file { content.len() as u64 } else { 0 });
        record::PARENT.set(&mut bytes, is_file);
        record::SLOT.set(&mut bytes, number - u32::from(is_file));
        record::KIND.set(&mut bytes, is_file);
        self.write(geometry.record_at(number), &bytes);
        let ends = [&[NONE], chain, &[NONE]].concat();
        for around in ends.windows(3) {
            self.write(geometry.link_at(around[1]), &encode_link(around[2], around[0], number));
        }
        for (&cluster, part) in chain.iter().zip(content.chunks(CLUSTER)) {
            self.write(geometry.units().offset(cluster), part);
        }
    }

    /// The volume with `span` zeroed, erased, and overwritten.
    fn destroyed(&self, span: Span) -> [Analysis; 3] {
        let mut random = fastrand::Rng::with_seed(span.start);
        [Some(0), Some(0xFF), None].map(|fill| {
            let mut bytes = self.bytes.clone();
            let part = &mut bytes[span.start as usize..span.end() as usize];
            part.fill_with(|| fill.unwrap_or_else(|| random.u8(..)));
            open(bytes)
        })
    }

    /// Asserts that each file is right or marked. Returns the conditions of those that are left.
    fn conditions(&self, analysis: &Analysis, what: Span) -> Vec<Condition> {
        let mut conditions = Vec::new();
        for (number, (_, truth)) in (FIRST_FILE..).zip(&self.files) {
            let Some(node) = analysis.node_numbered(number) else { continue };
            let (condition, content) =
                (analysis.volume.condition(node), content_of(analysis, node));
            let is_true = match condition {
                Condition::Nameless => content.starts_with(truth),
                Condition::Guessed => {
                    let certain = analysis.volume.damage[&node].guessed_from.unwrap() as usize;
                    content.iter().zip(truth).take(certain).all(|(a, b)| a == b)
                }
                Condition::Incomplete => true,
                _ => {
                    content == *truth
                        && analysis.volume.shown(node) == format!("/dir/file {number}.bin")
                }
            };
            assert!(is_true, "{what:?}: record {number} is {condition:?}");
            conditions.push(condition);
        }
        conditions
    }
}

fn open(bytes: Vec<u8>) -> Analysis {
    let device: Shared = Arc::new(Memory(bytes));
    format::open(&device, &Options::default()).unwrap()
}

fn overlaps(a: Span, b: Span) -> bool {
    a.intersection(b).is_some()
}

#[test]
fn a_destroyed_range_of_the_cluster_table_is_one_finding_and_spares_the_files_in_one_run() {
    for seed in 0..30 {
        let sample = Sample::new(seed, 400, 60, [1, 3, 10][seed as usize % 3]);
        for span in
            [512, 1024, 2048].map(|start| [512, 2048].map(|len| Span::new(start, len))).concat()
        {
            for analysis in sample.destroyed(span) {
                assert_eq!(codes(&analysis), [Code::SectorsDestroyed], "seed {seed}, {span:?}");
                assert_eq!(analysis.findings[0].span, Some(span));
                let conditions = sample.conditions(&analysis, span);
                for ((number, (chain, truth)), condition) in
                    (FIRST_FILE..).zip(&sample.files).zip(conditions)
                {
                    let entry =
                        |&at: &u32| Span::new(sample.geometry.link_at(at), link::SIZE as u64);
                    let is_hit = chain.iter().map(entry).any(|entry| overlaps(entry, span));
                    assert_eq!(
                        condition != Condition::Sound,
                        is_hit,
                        "seed {seed}, record {number}"
                    );
                    if chain.windows(2).all(|pair| pair[1] == pair[0] + 1) {
                        let node = analysis.node_numbered(number).unwrap();
                        assert!(
                            content_of(&analysis, node) == *truth,
                            "seed {seed}, record {number}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn a_sector_of_records_costs_only_names_wherever_it_cuts_them() {
    // Each further cluster moves the records by 12 bytes, and each sector by 47.
    for count in 400..408 {
        let sample = Sample::new(count.into(), count, 60, 3);
        let live = Span::between(sample.geometry.record_at(0), sample.geometry.record_at(62));
        for start in (live.start.next_multiple_of(512)..live.end() - 4).step_by(512) {
            let span = Span::new(start, 512);
            for analysis in sample.destroyed(span) {
                assert_eq!(codes(&analysis), [Code::SectorsDestroyed], "{count}, {span:?}");
                let conditions = sample.conditions(&analysis, span);
                assert_eq!(conditions.len(), 60);
                let dir = analysis.node_numbered(1).unwrap();
                for (number, (_, truth)) in (FIRST_FILE..).zip(&sample.files) {
                    let node = analysis.node_numbered(number).unwrap();
                    assert!(content_of(&analysis, node).starts_with(truth), "{count}, {number}");
                    assert_eq!(analysis.volume[node].parent(), dir);
                    let is_hit =
                        [1, number].iter().any(|&n| overlaps(sample.geometry.record_span(n), span));
                    assert!(is_hit || analysis.volume.condition(node) == Condition::Sound);
                }
            }
        }
    }
}

#[test]
fn the_sector_in_which_both_tables_meet_leaves_no_wrong_file_unmarked() {
    for count in 120..170 {
        let sample = Sample::new(count.into(), count, 25, 3);
        let span = Span::new(sample.geometry.record_at(0) / 512 * 512, 512);
        for analysis in sample.destroyed(span) {
            sample.conditions(&analysis, span);
        }
    }
}

#[test]
fn a_sector_of_lists_marks_the_file_that_shares_it() {
    let sample = Sample::new(1, 400, 60, 3);
    let list = sample.geometry.units().offset(1);
    let span = Span::new((list + 200) / 512 * 512, 512);
    assert!(span.end() > sample.geometry.units().offset(FIRST_FILE));
    for analysis in sample.destroyed(span) {
        assert_eq!(codes(&analysis), [Code::SectorsDestroyed]);
        let conditions = sample.conditions(&analysis, span);
        assert!(conditions[0] >= Condition::Guessed);
        assert_eq!(conditions[2..], [Condition::Restored; 58]);
    }
}

#[test]
fn a_volume_is_found_without_its_first_4_kib_wherever_its_root_record_lies() {
    for count in [260, 300, 336, 340, 345, 1000] {
        let sample = Sample::new(1, count, 50, 10);
        let span = Span::new(0, 4096);
        for analysis in sample.destroyed(span) {
            let units = analysis.volume.units;
            assert_eq!((units.size, units.range.len), (CLUSTER as u32, count));
            assert_eq!(analysis.volume.geometry_guess, None);
            assert!(sample.conditions(&analysis, span).len() >= 40);
        }
    }
}

#[test]
fn a_cluster_size_that_nothing_confirms_is_called_a_guess() {
    for analysis in Sample::new(1, 400, 0, 1).destroyed(Span::new(0, 512)) {
        assert_eq!(analysis.volume.units.size, CLUSTER as u32);
        assert!(analysis.volume.geometry_guess.is_some());
        assert!(analysis.findings[0].fix.as_ref().unwrap().summary.contains("is a guess"));
    }
}

#[test]
fn more_cleared_entries_than_are_kept_is_reported() {
    let mut sample = Sample::new(1, 66_000, 0, 1);
    for cluster in FIRST_FILE..66_000 {
        sample.write(sample.geometry.link_at(cluster), &encode_link(0, 0, 7));
    }
    assert_eq!(codes(&open(sample.bytes)), [Code::FreeEntryMalformed, Code::SearchCutShort]);
}

#[test]
fn the_quick_reading_of_a_name_agrees_with_the_full_one() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut bytes = [0; record::SIZE];
        for at in 0..random.usize(..=32) {
            let unit = if random.u32(..24) == 0 { random.u16(..0x140) } else { b'a'.into() };
            bytes[2 * at..][..2].copy_from_slice(&unit.to_be_bytes());
        }
        let name = name_in(&record::NAME, &bytes);
        let is_plain = name.is_ascii() && name_fault(&record::NAME, &name).is_none();
        let quick = plain_name(&bytes).map(|(name, len)| name[..len].to_vec());
        assert_eq!(quick, is_plain.then_some(name));
    }
}

#[test]
fn a_record_far_beyond_those_in_use_is_not_overlooked() {
    let (mut sample, far) = (Sample::new(1, 70_000, 5, 3), 69_999);
    let own = sample.geometry.record_span(FIRST_FILE);
    let record = sample.bytes[own.start as usize..own.end() as usize].to_vec();
    sample.write(sample.geometry.record_at(far), &record);
    // No chain names it, so it shows only after a first check.
    let analysis = open(sample.bytes.clone());
    assert!(analysis.node_numbered(far).is_some() && analysis.errors().next().is_some());

    let (chain, content) = sample.files[0].clone();
    sample.write(own.start, &[0; record::SIZE]);
    for cluster in chain {
        sample.write(link::OWNER.span(sample.geometry.link_at(cluster)).start, &far.to_be_bytes());
    }
    sample.write(sample.geometry.units().offset(1) + 4, &far.to_be_bytes());
    header::RECORD_HINT.set(&mut sample.bytes, FIRST_FILE);
    let analysis = open(sample.bytes);
    assert_eq!(codes(&analysis), []);
    assert!(content_of(&analysis, analysis.node_numbered(far).unwrap()) == content);
}
