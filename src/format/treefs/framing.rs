//! Cutting the image into records, and finding the next record after damage.
//!
//! A record is trusted when another, or the end of the image, follows it. Only where that fails
//! is anything searched for, since a file's content may well look like records. Say a file's size
//! is 900, nothing starts 900 bytes on, and a run of records that continues in pre-order starts after
//! 388: the size is wrong, and the file ends there.

use std::cell::OnceCell;

use foldhash::HashSet;

use super::layout::{HEAD, Record, has_times, head, kind_of, tail};
use crate::device::{CHUNK, Device, Span, all_zero};
use crate::format::Likelihood;
use crate::model::Kind;
use crate::recover::budget::Budget;
use crate::recover::destroyed::{SECTOR, is_erased};
use crate::text;

/// No path is longer where one has to be recognised by its shape. This is Linux's PATH_MAX.
const LONGEST_PATH: u64 = 4096;
/// How far in detection looks for records when the first ones are destroyed.
const DETECTION_REACH: u64 = 64 << 10;
/// How many possible ends of a file are compared. The true one is among the first, since every
/// record after it is a possible end too.
const MAX_ENDS: usize = 64;
/// How many bytes are read to tell text from other data.
const SAMPLE: u64 = 256;
/// How many records are read, in all, to see where runs of them lead. It takes about a second.
const BUDGET: u64 = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub enum StreamPart {
    Whole(Record),
    /// A file whose size is wrong, with the likeliest of several ends.
    Guessed(Record),
    /// A file whose content the end of the image cuts short. It has the size that is left.
    Cut(Record),
    /// Bytes that are not a record.
    Gap(Span),
}

impl StreamPart {
    pub fn record(&self) -> Option<Record> {
        match *self {
            Self::Whole(record) | Self::Guessed(record) | Self::Cut(record) => Some(record),
            Self::Gap(_) => None,
        }
    }

    fn end(&self) -> u64 {
        match *self {
            Self::Whole(record) | Self::Guessed(record) | Self::Cut(record) => record.end(),
            Self::Gap(span) => span.end(),
        }
    }
}

pub struct Stream<'a> {
    device: &'a dyn Device,
    /// Every offset that has the shape of a record's start.
    shaped: OnceCell<Vec<u64>>,
    /// How many more records may be read to compare guesses.
    pub budget: Budget,
}

impl<'a> Stream<'a> {
    pub fn new(device: &'a dyn Device) -> Self {
        let budget = Budget::new("looking for the end of a file", BUDGET);
        Self { device, shaped: OnceCell::new(), budget }
    }

    /// How many of a valid type, a short path length and a slash are at `at`.
    fn header_signs(&self, at: u64) -> usize {
        let bytes = self.device.bytes(Span::new(at, HEAD + 1));
        let is_short = (2..1 << 16).contains(&head::PATH_LENGTH.get(&bytes));
        [kind_of(head::KIND.get(&bytes)).is_some(), is_short, bytes[head::SIZE] == b'/']
            .iter()
            .filter(|&&is_there| is_there)
            .count()
    }

    /// Whether a record, even one with a damaged field, or the end of the image is at `at`.
    pub fn is_boundary(&self, at: u64) -> bool {
        at == self.device.len() || at < self.device.len() && self.header_signs(at) >= 2
    }

    fn is_firm_boundary(&self, at: u64) -> bool {
        at == self.device.len() || at < self.device.len() && self.header_signs(at) == 3
    }

    fn has_shape(&self, at: u64) -> bool {
        Record::read(self.device, at)
            .filter(|record| record.path_length <= LONGEST_PATH)
            .is_some_and(|record| {
                let path = self.device.bytes(record.path());
                path[0] == b'/'
                    && !path.contains(&0)
                    && has_times(&self.device.bytes(record.tail()))
            })
    }

    fn shaped_before(&self, end: u64) -> Vec<u64> {
        // The top six bytes of the path length are zeros, and the path's slash follows them.
        const ZEROS: usize = 6;
        let mut found = Vec::new();
        let slashes = self.device.data_in(Span::between(HEAD, end + HEAD));
        for chunk in slashes.into_iter().flat_map(|part| part.chunks(CHUNK)) {
            let bytes = self.device.bytes(Span::between(chunk.start - ZEROS as u64, chunk.end()));
            let starts = memchr::memchr_iter(b'/', &bytes[ZEROS..])
                .filter(|&at| bytes[at..][..ZEROS] == [0; ZEROS])
                .map(|at| chunk.start + at as u64 - HEAD);
            found.extend(starts.filter(|&at| self.has_shape(at)));
        }
        found
    }

    fn shaped_from(&self, at: u64) -> &[u64] {
        let all = self.shaped.get_or_init(|| self.shaped_before(self.device.len()));
        &all[all.partition_point(|&other| other < at)..]
    }

    /// The whole records that follow each other from `at` on, as far as the budget goes.
    fn run_from(&self, at: u64) -> impl Iterator<Item = Record> + '_ {
        let whole =
            |at| Record::read(self.device, at).filter(|record| record.end() <= self.device.len());
        let is_paid = |_: &Record| self.budget.spend(1);
        std::iter::successors(whole(at), move |record| whole(record.end())).take_while(is_paid)
    }

    fn reach(&self, at: u64) -> u64 {
        self.run_from(at).last().map_or(at, |last| last.end())
    }

    pub fn parts(&self) -> Vec<StreamPart> {
        let (mut parts, mut at) = (Vec::new(), 0);
        while at < self.device.len() {
            let stated = Record::read(self.device, at);
            let part = match stated
                .filter(|record| self.is_boundary(record.end()) && self.is_framed_well(record))
            {
                Some(record) => StreamPart::Whole(record),
                None => self.recover(at, stated, &parts),
            };
            at = part.end();
            parts.push(part);
        }
        parts
    }

    /// A wrong path length may lead to a boundary by chance, but then the path holds a time's zeros.
    fn is_framed_well(&self, record: &Record) -> bool {
        let path =
            self.device.bytes(Span::new(record.path().start, record.path_length.min(LONGEST_PATH)));
        self.is_firm_boundary(record.end()) && memchr::memmem::find(&path, &[0; 4]).is_none()
            || self.has_shape(record.at)
    }

    fn recover(&self, at: u64, stated: Option<Record>, before: &[StreamPart]) -> StreamPart {
        if let Some(record) = self.reframed(at) {
            return StreamPart::Whole(record);
        }
        // Only the path is wrong, if the rest leads on to a record. Zeroed times are a hole's.
        let leads_on = |record: &Record| {
            self.is_boundary(record.end())
                && self.header_signs(at) >= 2
                && !self.device.is_zero(record.tail())
        };
        if let Some(record) = stated.filter(leads_on) {
            return StreamPart::Whole(record);
        }
        match stated {
            Some(record) if self.has_shape(at) && record.kind == Kind::File => {
                self.resized(record, before)
            }
            Some(record) if self.has_shape(at) => StreamPart::Whole(record),
            _ => StreamPart::Gap(Span::between(at, self.next_after_gap(at))),
        }
    }

    /// The record at `at` if its type, its path length or both are all that is wrong.
    fn reframed(&self, at: u64) -> Option<Record> {
        let start = self.device.bytes(Span::new(at, HEAD + LONGEST_PATH));
        let path = &start[head::SIZE..];
        if path[0] != b'/' {
            return None;
        }
        // The first zero is in the access time.
        let first_zero = memchr::memchr(0, path)? as u64;
        let lengths =
            [head::PATH_LENGTH.get(&start)].into_iter().filter(|&stated| stated <= first_zero);
        let lengths = lengths.chain(first_zero.saturating_sub(4)..=first_zero);
        let records = lengths.flat_map(|length| {
            [Kind::File, Kind::Dir].map(|kind| Record::read_as(self.device, at, kind, length))
        });
        records.flatten().find(|record| {
            let tail = self.device.bytes(record.tail());
            self.is_firm_boundary(record.end()) && has_times(&tail) && !all_zero(&tail)
        })
    }

    /// Where records start again after `at`, which starts none.
    fn next_after_gap(&self, at: u64) -> u64 {
        let next = self.shaped_from(at + 1).first().copied().unwrap_or(self.device.len());
        // A hole may end inside a record's head, and leave its path.
        let first_used = first_other_than(self.device, Span::between(at, next), 0);
        let mut heads = first_used.saturating_sub(HEAD).max(at + 1)..first_used;
        heads.find(|&start| self.reframed(start).is_some()).unwrap_or(next)
    }

    /// A file that no record follows: its size is wrong, or the image is cut, or damage follows.
    fn resized(&self, record: Record, before: &[StreamPart]) -> StreamPart {
        let (content, len) = (record.content(), self.device.len());
        let ending_at = |end: u64| Record { size: end - content.start, ..record };
        // A size that agrees with an end in 63 of its 64 bits confirms that end.
        let is_one_bit_off = |end: u64| (ending_at(end).size ^ record.size).is_power_of_two();
        // Records of an image inside the file stop at the file's end; real ones pass it.
        let passes = |&end: &u64| {
            if content.end() > len {
                self.reach(end) == len
            } else {
                self.reach(end) > content.end()
            }
        };
        let inside =
            self.shaped_from(content.start).iter().copied().take_while(|&end| end < content.end());
        let inside = inside.take_while(|_| self.budget.spend(1));
        let ends: Vec<u64> = inside.filter(passes).take(MAX_ENDS).collect();
        let is_absurd = record.size >> 32 != 0;
        if is_absurd && is_one_bit_off(len) {
            return StreamPart::Whole(ending_at(len));
        }
        if let Some(&end) = ends.iter().find(|&&end| is_one_bit_off(end)) {
            return StreamPart::Whole(ending_at(end));
        }
        // Where a sector starts in the size or just before it, the content may be destroyed too.
        let is_field_alone = record.tail().start.next_multiple_of(SECTOR) >= content.start;
        match ends.iter().find(|&&end| self.continues_in_order(before, &record, end)) {
            Some(&end) if is_field_alone => return StreamPart::Whole(ending_at(end)),
            Some(&end) => return StreamPart::Guessed(ending_at(end)),
            None => {}
        }
        if let Some(&end) = ends.first() {
            self.budget.skip((ends.len() == MAX_ENDS).into());
            return StreamPart::Guessed(ending_at(end));
        }
        if is_absurd {
            return StreamPart::Guessed(ending_at(len));
        }
        if content.end() > len {
            return StreamPart::Cut(ending_at(len));
        }
        let next = self.next_after_gap(content.end());
        let gap = Span::between(content.end(), next);
        if self.continues(content, gap) && (next < len || gap.len >= HEAD) {
            return StreamPart::Guessed(ending_at(next));
        }
        StreamPart::Whole(record)
    }

    /// Whether the records from `at` on continue in pre-order from `last`, with no path twice.
    fn continues_in_order(&self, before: &[StreamPart], last: &Record, at: u64) -> bool {
        // An image inside a file gives itself away within a few records, or not at all.
        const LOOK: usize = 256;
        let path = |record: &Record| {
            self.device.bytes(Span::new(record.path().start, record.path_length.min(LONGEST_PATH)))
        };
        let earlier = before.iter().rev().take(LOOK).filter_map(StreamPart::record);
        let mut seen: HashSet<Vec<u8>> =
            earlier.chain([*last]).map(|record| path(&record)).collect();
        let mut previous = path(last);
        self.run_from(at).take(LOOK).all(|record| {
            let path = path(&record);
            let parent = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
            let follows = previous
                .strip_prefix(parent)
                .is_some_and(|rest| rest.first().is_none_or(|&byte| byte == b'/'));
            previous.clone_from(&path);
            follows && seen.insert(path)
        })
    }

    /// Whether `gap` is more of `content`: of the same character, with no remains of a record.
    fn continues(&self, content: Span, gap: Span) -> bool {
        let end_of = |span: Span| {
            self.device.bytes(Span::between(span.end() - span.len.min(SAMPLE), span.end()))
        };
        let start = self.device.bytes(Span::new(gap.start, gap.len.min(SAMPLE)));
        let is_text = text::is_text(&start);
        memchr::memmem::find(&start, &[0; 3]).is_none()
            && !all_zero(&start)
            && !is_erased(&start[..start.len().min(HEAD as usize)])
            && text::is_text(&end_of(gap)) == is_text
            && (content.len < HEAD || gap.len < HEAD || text::is_text(&end_of(content)) == is_text)
    }

    /// Whether the image ends inside a record that starts at `at`, before its content.
    pub fn is_cut_header(&self, at: u64) -> bool {
        let bytes = self.device.bytes(Span::new(at, HEAD + 1));
        let (left, length) = (self.device.len() - at, head::PATH_LENGTH.get(&bytes));
        kind_of(head::KIND.get(&bytes)).is_some()
            && length < 1 << 16
            && left < HEAD + length + tail::SIZE as u64
            && (left <= HEAD || bytes[head::SIZE] == b'/')
    }
}

/// The offset of the first byte in `span` that is not `filler`, or else its end.
pub fn first_other_than(device: &dyn Device, span: Span, filler: u8) -> u64 {
    let parts = if filler == 0 { device.data_in(span) } else { vec![span] };
    for chunk in parts.into_iter().flat_map(|part| part.chunks(4096)) {
        if let Some(at) = device.bytes(chunk).iter().position(|&byte| byte != filler) {
            return chunk.start + at as u64;
        }
    }
    span.end()
}

pub fn probe(device: &dyn Device) -> Likelihood {
    const BOOT_SIGNATURE: Span = Span::new(510, 2);
    let (stream, len) = (Stream::new(device), device.len());
    if let Some(first) = Record::read(device, 0)
        && stream.header_signs(0) == 3
        && stream.is_firm_boundary(first.end())
    {
        return if stream.reach(0) == len { Likelihood::Sure } else { Likelihood::Damaged };
    }
    let starts_well = stream.has_shape(0)
        || stream.header_signs(0) == 3 && stream.is_cut_header(0)
        || stream.header_signs(0) == 2 && stream.reframed(0).is_some();
    // A disk whose last partition is treefs ends in records too.
    let ends_well = || {
        device.bytes(BOOT_SIGNATURE) != [0x55, 0xAA]
            && stream
                .shaped_before(len.min(DETECTION_REACH))
                .into_iter()
                .take(MAX_ENDS)
                .any(|at| stream.reach(at) == len)
    };
    if starts_well || ends_well() { Likelihood::Damaged } else { Likelihood::No }
}
