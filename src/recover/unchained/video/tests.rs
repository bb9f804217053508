//! Videos with made-up frames, laid out by hand on a medium that is full of an older video.

use std::ops::Range;

use super::*;
use crate::device::Memory;
use crate::recover::content::tests::sample;

const UNIT: usize = 4096;

struct Noise(u64);

impl Noise {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }

    /// Like a NAL unit, they have no runs of zeros.
    fn bytes(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| 1 + self.below(255) as u8).collect()
    }
}

fn words(numbers: impl IntoIterator<Item = usize>) -> Vec<u8> {
    numbers.into_iter().flat_map(|number| (number as u32).to_be_bytes()).collect()
}

fn boxed(name: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&words([8 + body.len()]), &name[..], &body].concat()
}

#[derive(Clone, Copy)]
struct Camera {
    format: &'static [u8; 4],
    frames: usize,
    /// The least size of a frame's unit. The largest is twice that.
    unit_len: usize,
    units: usize,
    is_index_first: bool,
}

/// Its frames are longer than a cluster, so most cuts are far from the start of any.
const CAMERA: Camera =
    Camera { format: b"avc1", frames: 30, unit_len: 3 * UNIT, units: 1, is_index_first: false };

impl Camera {
    fn record(self, seed: u64) -> Vec<u8> {
        let (noise, mut data) = (&mut Noise(seed), Vec::new());
        let (mut offsets, mut sizes) = (Vec::new(), Vec::new());
        for _ in 0..self.frames {
            let start = data.len();
            for _ in 0..self.units {
                let len = self.unit_len + noise.below(self.unit_len);
                data.extend(match self.format {
                    b"apcn" => [words([len + 8]), b"icpf".to_vec()].concat(),
                    b"jpeg" => vec![0xFF, 0xD8, 0xFF, 0xE0],
                    _ => [words([len + 1]), vec![0x41]].concat(),
                });
                data.extend(noise.bytes(len));
            }
            offsets.push(start);
            sizes.push(data.len() - start);
            data.extend(noise.bytes(20));
        }
        let index = |base: usize| {
            let settings = boxed(b"avcC", &[&[1, 66, 0, 30, 0xFF, 0xE0, 0]]);
            let format = boxed(self.format, &[&[0; 78], &settings]);
            let offsets = words(offsets.iter().map(|offset| base + offset));
            let tables = [
                boxed(b"stsd", &[&words([0, 1]), &format]),
                boxed(b"stsc", &[&words([0, 1, 1, 1, 1])]),
                boxed(b"stsz", &[&words([0, 0, self.frames]), &words(sizes.clone())]),
                boxed(b"stco", &[&words([0, self.frames]), &offsets]),
            ];
            let names = [b"stbl", b"minf", b"mdia", b"trak", b"moov"];
            names.iter().fold(tables.concat(), |body, name| boxed(name, &[&body]))
        };
        let (head, data) = (boxed(b"ftyp", &[b"isom\0\0\0\0"]), boxed(b"mdat", &[&data]));
        if self.is_index_first {
            return [head, index(24 + index(0).len()), data].concat();
        }
        [head, data, index(24)].concat()
    }
}

struct Card {
    bytes: Vec<u8>,
    space: Space,
    videos: Vec<SoughtVideo>,
}

impl Card {
    fn used() -> Self {
        let mut bytes = Camera { frames: 150, ..CAMERA }.record(99);
        bytes.drain(..1000);
        bytes.truncate(600 * UNIT);
        Self { bytes, space: Space::default(), videos: Vec::new() }
    }

    /// Writes a video into these clusters, as far as it needs them.
    fn write(&mut self, video: &[u8], runs: &[Range<usize>]) {
        let mut clusters = runs.iter().cloned().flatten();
        for part in video.chunks(UNIT) {
            self.bytes[clusters.next().unwrap() * UNIT..][..part.len()].copy_from_slice(part);
        }
        let grid = ClusterGrid { origin: 0, unit: UNIT as u64, end: self.bytes.len() as u64 };
        let (start, size) = ((runs[0].start * UNIT) as u64, Some(video.len() as u64));
        self.videos.push(SoughtVideo { start, size, grid });
        self.space.add_starts([start]);
    }

    /// Writes another file, which ends within its last cluster.
    fn in_use(&mut self, clusters: Range<usize>) {
        let (start, len) = (clusters.start * UNIT, clusters.len() * UNIT - 1500);
        self.bytes[start..][..len].copy_from_slice(&Noise(start as u64).bytes(len));
        self.space.take(Span::new(start as u64, len as u64));
    }

    fn lose_entries(&mut self) {
        for video in &mut self.videos {
            (video.size, video.grid.unit) = (None, 512);
        }
    }

    /// Each video's rule and content, in order of start.
    fn placed_within(&self, budget: &Budget) -> Vec<(PlacingRule, Vec<u8>)> {
        let (device, space) = (&Memory(self.bytes.clone()), &self.space);
        let indexes: &Vec<Span> = &content::indexes_in(&self.bytes).collect();
        let placer = VideoPlacer { device, space, indexes, budget, progress: &Progress::default() };
        let mut videos = placer.place(self.videos.clone());
        videos.sort_by_key(|video| video.start);
        let content = |video: &PlacedVideo| {
            Gathered::new(device, video.pieces.clone(), video.len).bytes(Span::new(0, video.len))
        };
        videos.iter().map(|video| (video.rule, content(video))).collect()
    }

    fn placed(&self) -> Vec<(PlacingRule, Vec<u8>)> {
        self.placed_within(&Budget::new("testing", 1 << 30))
    }

    /// Asserts that the videos come back exact, with their entries and without.
    fn gives(mut self, videos: &[&[u8]], case: &str) {
        for has_entries in [true, false] {
            let placed = self.placed();
            let is_exact = placed.iter().map(|(_, content)| content).eq(videos);
            assert!(is_exact, "{case}, entries: {has_entries}");
            assert!(placed.iter().all(|&(rule, _)| rule != PlacingRule::FramesMissing), "{case}");
            self.lose_entries();
        }
    }
}

#[test]
fn a_video_around_other_files_comes_back_in_any_order_and_any_codec() {
    let cameras = [
        CAMERA,
        Camera { is_index_first: true, ..CAMERA },
        Camera { units: 4, unit_len: 3000, ..CAMERA },
        Camera { format: b"apcn", ..CAMERA },
        Camera { format: b"jpeg", ..CAMERA },
    ];
    for (seed, camera) in (0..).zip(cameras) {
        let (mut card, video) = (Card::used(), camera.record(seed));
        card.write(&video, &[300..333, 400..441, 20..58, 340..390]);
        for clusters in [333..340, 390..400, 441..450, 10..20, 58..60] {
            card.in_use(clusters);
        }
        card.gives(&[&video], &format!("camera {seed}"));
    }
}

#[test]
fn two_videos_that_were_recorded_in_turns_are_separated() {
    for seed in 0..4 {
        let camera = Camera { units: 1 + seed as usize % 2, frames: 24, ..CAMERA };
        let (videos, noise) = ([camera.record(seed), camera.record(seed + 10)], &mut Noise(seed));
        let mut left = [0, 1].map(|index| videos[index].len().div_ceil(UNIT));
        let (mut runs, mut next) = ([Vec::new(), Vec::new()], 5);
        while left != [0, 0] {
            for (runs, left) in runs.iter_mut().zip(&mut left) {
                let len = (*left).min(22 + noise.below(10));
                runs.push(next..next + len);
                (next, *left) = (next + len, *left - len);
            }
        }
        let mut card = Card::used();
        card.write(&videos[0], &runs[0]);
        card.write(&videos[1], &runs[1]);
        card.gives(&[&videos[0], &videos[1]], &format!("seed {seed}"));
    }
}

#[test]
fn a_video_is_certain_only_if_a_frame_starts_in_each_cluster() {
    for (unit_len, rule) in [(1000, PlacingRule::ValidContent), (UNIT, PlacingRule::ByIndex)] {
        let (mut card, video) =
            (Card::used(), Camera { unit_len, frames: 100, ..CAMERA }.record(9));
        card.write(&video, &[50..60, 10..25, 200..400]);
        card.in_use(60..61);
        card.in_use(25..26);
        assert!(card.placed() == [(rule, video)], "{rule:?}");
    }
}

#[test]
fn an_index_that_is_itself_fragmented_is_joined() {
    for is_index_first in [false, true] {
        let video = Camera { frames: 1500, unit_len: 100, is_index_first, ..CAMERA }.record(1);
        let cut = if is_index_first { 1 } else { video.len() / UNIT - 1 };
        let mut card = Card::used();
        card.write(&video, &[0..cut, cut + 30..cut + 31, 200..400]);
        card.gives(&[&video], &format!("index first: {is_index_first}"));
    }
}

#[test]
fn a_fragment_in_which_no_frame_starts_is_where_the_allocator_put_it() {
    let (mut card, video) =
        (Card::used(), Camera { unit_len: 8 * UNIT, frames: 8, ..CAMERA }.record(2));
    card.write(&video, &[0..2, 4..6, 8..200]);
    card.in_use(2..4);
    card.in_use(6..8);
    assert!(card.placed() == [(PlacingRule::ByIndex, video)]);
}

#[test]
fn what_is_left_of_a_file_that_was_in_the_way_shows_the_cut() {
    let video = CAMERA.record(3);
    for cut in 40..46 {
        let mut card = Card::used();
        card.bytes[cut * UNIT..][..20 * UNIT].fill(0);
        card.write(&video, &[0..cut, 100..300]);
        assert!(card.placed() == [(PlacingRule::ByIndex, video.clone())], "cut at {cut}");
    }
}

#[test]
fn an_overwritten_fragment_leaves_zeros_and_the_rest_in_place() {
    let (mut card, video) = (Card::used(), CAMERA.record(4));
    card.write(&video, &[0..40, 100..140, 200..300]);
    card.in_use(40..200);
    let mut expected = video;
    expected[40 * UNIT..80 * UNIT].fill(0);
    let [(rule, content)] = &card.placed()[..] else { panic!("one video") };
    assert_eq!(*rule, PlacingRule::FramesMissing);
    // The frame that lost its start is gone too, and is at most 6 clusters long.
    assert!(content[..80 * UNIT] == expected[..80 * UNIT]);
    assert!(content[87 * UNIT..] == expected[87 * UNIT..]);
}

#[test]
fn the_index_of_another_video_is_not_taken() {
    let (mut card, video) = (Card::used(), CAMERA.record(5));
    card.write(&video[..40 * UNIT], &[0..20, 50..70]);
    let other = CAMERA.record(6);
    let index_of = |video: &[u8]| content::indexes_in(video).next().unwrap().start as usize;
    let index = &other[index_of(&other)..];
    card.bytes[300 * UNIT + index_of(&video) % UNIT..][..index.len()].copy_from_slice(index);
    assert!(card.placed().is_empty());
}

#[test]
fn a_search_that_stops_at_its_limit_says_so_and_a_complete_one_does_not() {
    let mut card = Card::used();
    card.write(&CAMERA.record(7), &[0..40, 500..540, 200..300]);
    for (bytes, is_cut_short) in [(1 << 30, false), (600 << 10, true)] {
        let budget = Budget::new("testing", bytes);
        let rule = card.placed_within(&budget)[0].0;
        assert_eq!(budget.is_cut_short(), is_cut_short);
        assert_eq!(rule == PlacingRule::FramesMissing, is_cut_short);
    }
}

#[test]
fn videos_from_a_real_encoder_come_back_and_no_changed_byte_causes_a_panic() {
    for name in ["index-last.mp4", "index-first.mov"] {
        let video = sample(name);
        let mut card = Card { bytes: video.clone(), space: Space::default(), videos: Vec::new() };
        card.bytes.splice(1536..1536, [0xAB; 1024]);
        card.bytes.resize(2 * UNIT, 0);
        card.space.take(Span::new(1536, 1024));
        let grid = ClusterGrid { origin: 0, unit: 512, end: 2 * UNIT as u64 };
        card.videos.push(SoughtVideo { start: 0, size: None, grid });
        assert!(card.placed()[0].1 == video, "{name}");

        let noise = &mut Noise(8);
        for _ in 0..1500 {
            let (at, byte) = (noise.below(video.len() + 1024), [0, 1, 0x7F, 0xFF][noise.below(4)]);
            let old = std::mem::replace(&mut card.bytes[at], byte);
            let (device, space, progress) =
                (&Memory(card.bytes.clone()), &card.space, &Progress::default());
            let indexes: &Vec<Span> = &content::indexes_in(&card.bytes).collect();
            let budget = &Budget::new("testing", 1 << 20);
            for placed in (VideoPlacer { device, space, indexes, budget, progress })
                .place(card.videos.clone())
            {
                let len: u64 = placed.pieces.iter().map(|&(_, len)| len).sum();
                assert_eq!(len, placed.len.next_multiple_of(512), "{name}, byte {at}");
            }
            card.bytes[at] = old;
        }
    }
}
