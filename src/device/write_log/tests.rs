use std::sync::Arc;

use super::layout::{self, Entry, Super};
use super::*;
use crate::device::Memory;

struct Builder {
    size: u64,
    entries: Vec<Vec<u8>>,
}

impl Builder {
    fn new(size: u64) -> Self {
        Self { size, entries: Vec::new() }
    }

    fn add(&mut self, first_sector: u64, sectors: u64, flags: u64, data: &[u8]) -> &mut Self {
        let header = Entry { first_sector, sectors, flags, data_len: 0 }.encode(&[], self.size);
        self.entries.push([&header, data].concat());
        self
    }

    fn mark(&mut self, text: &str) -> &mut Self {
        let entry = Entry { flags: layout::MARK, data_len: text.len() as u64, ..Entry::default() };
        self.entries.push(entry.encode(text.as_bytes(), self.size));
        self
    }

    fn bytes(&self) -> Vec<u8> {
        let header =
            Super { version: 1, entries: self.entries.len() as u64, sector_size: self.size };
        [header.encode(), self.entries.concat()].concat()
    }
}

fn open(log: &[u8], base: &[u8]) -> Result<Arc<WriteLog>> {
    WriteLog::open(Arc::new(Memory(log.into())), "w.log", Arc::new(Memory(base.into())))
        .map(Arc::new)
}

fn content(log: &Arc<WriteLog>, point: CrashPoint) -> Vec<u8> {
    let state = log.state(point);
    let whole = Span::new(0, state.len());
    for (hole, _) in whole.split_by(&state.data_in(whole)).into_iter().filter(|part| !part.1) {
        assert!(crate::device::all_zero(&state.bytes(hole)));
    }
    whole.chunks(700).flat_map(|chunk| state.bytes(chunk)).collect()
}

#[test]
fn every_state_is_what_the_writes_leave_in_a_vector() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let size = 512 << random.usize(..2);
        let base = vec![0xEE; 6 * size + 100];
        let (mut builder, mut steps, mut len) = (Builder::new(size as u64), Vec::new(), base.len());
        for number in 1..=12 {
            let mut lengths = Vec::new();
            while random.u8(..5) == 0 {
                len = random.usize(1..9 * size);
                builder.mark(&layout::length_mark(len as u64));
                lengths.push(len);
            }
            let first = random.usize(..len.div_ceil(size));
            let sectors = random.usize(1..=len.div_ceil(size) - first);
            let is_discard = random.u8(..6) == 0;
            let byte = |at: usize| if is_discard { 0 } else { (number * 16 + at / size) as u8 };
            let data: Vec<u8> = (0..sectors * size).map(byte).collect();
            let (flags, logged) =
                if is_discard { (layout::DISCARD, &[][..]) } else { (16, &data[..]) };
            builder.add(first as u64, sectors as u64, flags, logged);
            steps.push((lengths, first * size, data));
        }
        let expected = |point: CrashPoint| {
            let mut image = base.clone();
            for (number, (lengths, at, data)) in (1..=point.write).zip(&steps) {
                lengths.iter().for_each(|&len| image.resize(len, 0));
                let stored = match point.sectors {
                    _ if point.missing == Some(number) => 0,
                    Some(sectors) if number == point.write => sectors as usize * size,
                    _ => data.len(),
                };
                image[*at..].iter_mut().zip(&data[..stored]).for_each(|(old, new)| *old = *new);
            }
            image
        };
        let log = open(&builder.bytes(), &base).unwrap();
        let mut previous = (CrashPoint::default(), content(&log, 0.into()));
        assert!(previous.1 == base);
        for write in 1..=12 {
            let missing = (1..write).map(|n| CrashPoint { missing: Some(n), ..write.into() });
            let torn =
                (0..log.sectors_in(write)).map(|n| CrashPoint { sectors: Some(n), ..write.into() });
            for point in missing.chain(torn).chain([write.into()]) {
                let image = content(&log, point);
                assert!(image == expected(point), "seed {seed}, {point}");
                if let Some(spans) = log.spans_between(previous.0, point) {
                    for span in spans {
                        let span = span.start as usize..(span.end() as usize).min(image.len());
                        if !span.is_empty() {
                            previous.1[span.clone()].copy_from_slice(&image[span]);
                        }
                    }
                    assert!(previous.1 == image, "seed {seed}, {point} differs elsewhere");
                }
                previous = (point, image);
            }
        }
    }
}

#[test]
fn flushes_and_marks_have_no_number() {
    let mut builder = Builder::new(512);
    builder.add(0, 1, layout::FUA, &[1; 512]).add(u64::MAX, 0, layout::FLUSH, &[]).mark("a\x1b");
    builder.add(1, 1, 0, &[2; 512]).add(0, 0, 0, &[]).add(0, 2, layout::DISCARD, &[]);
    builder.add(1, 1, layout::FLUSH, &[3; 512]).mark(&layout::length_mark(513));
    let log = open(&builder.bytes(), &[9; 1024]).unwrap();
    let flushed: Vec<bool> = log.writes.iter().map(|write| write.follows_flush).collect();
    assert_eq!((flushed, log.flushes, &log.warning), (vec![false, true, false, true], 2, &None));
    assert_eq!(log.write(2).marks, [text::escape(b"a\x1b")]);
    assert_eq!(log.place(3), "discard of sectors 0-1");
    assert!(content(&log, 4.into()) == [&[0; 512][..], &[3]].concat());
}

#[test]
fn a_log_that_is_cut_anywhere_gives_its_whole_entries() {
    let whole = Builder::new(512).add(0, 1, 0, &[1; 512]).add(1, 2, 0, &[2; 1024]).bytes();
    for len in (32..whole.len()).step_by(31) {
        let log = open(&whole[..len], &[0; 2048]).unwrap();
        assert_eq!(log.count(), usize::from(len >= 1536), "{len} bytes");
        assert!(log.warning.as_ref().unwrap().contains("cut short"));
    }
    let mut uncounted = whole.clone();
    uncounted[16] = 1;
    let log = open(&uncounted, &[0; 2048]).unwrap();
    assert!(log.count() == 1 && log.warning.as_ref().unwrap().contains("more entries"));
    let mut on_a_disk = [whole, vec![0; 8192]].concat();
    on_a_disk[16..24].fill(0xFF);
    assert_eq!(open(&on_a_disk, &[0; 2048]).unwrap().count(), 2);
}

#[test]
fn a_bad_log_is_refused_with_its_cause() {
    let good = Builder::new(512).add(1, 1, 0, &[1; 512]).bytes();
    for (at, byte, cause) in [
        (0, 1, "not a write log"),
        (8, 2, "version 2"),
        (24, 1, "513 as its sector size"),
        (512, 2, "write 1 reaches sector 2"),
        (519, 0xFF, "does not fit"),
        (527, 0xFF, "does not fit"),
        (528, 32, "unknown flags"),
    ] {
        let mut bad = good.clone();
        bad[at] = byte;
        let message = open(&bad, &[0; 1024]).err().unwrap().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
