//! Checking the states of a write log, without repeating a check whose result is known.
//!
//! A check is a function of the bytes that it reads. So if none of those differs in another state,
//! that state has the same result. Most writes are file content, which a check does not read.

mod recent;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::device::write_log::{CrashPoint, WriteLog};
use crate::device::{CHUNK, Span};
use crate::job::image::Image;
use recent::RecentReads;

/// The result at one point, and the merged spans that it rests on.
struct Known<T> {
    point: CrashPoint,
    read: Arc<[Span]>,
    result: Arc<T>,
}

/// Which states are likely to be alike: those that lack the same write, or that are torn.
type Series = (Option<usize>, bool);
const IN_ORDER: Series = (None, false);

pub struct Replay<T, F> {
    image: Image,
    check: F,
    latest: BTreeMap<Series, Known<T>>,
    /// The point of the last check, and what it read.
    recent: (CrashPoint, RecentReads),
    /// How often `check` has run.
    pub checks: u64,
}

impl<T, F: Fn(&Image) -> T> Replay<T, F> {
    /// `check` must take all that it knows of a state from the image's `device`.
    pub fn new(image: &Image, check: F) -> Self {
        let (latest, recent) = Default::default();
        Self { image: image.clone(), check, latest, recent, checks: 0 }
    }

    /// The result at `point`. Any order is right, and the log's own is the quickest.
    pub fn at(&mut self, point: CrashPoint) -> Arc<T> {
        let series = (point.missing, point.sectors.is_some());
        let mut candidates = [series, IN_ORDER].into_iter().filter_map(|it| self.latest.get(&it));
        let known = match candidates.find(|known| self.holds_at(known, point)) {
            Some(known) => Known { point, read: known.read.clone(), result: known.result.clone() },
            None => self.run_check(point),
        };
        if series == IN_ORDER {
            self.latest.retain(|_, known| known.point.write + 1 >= point.write);
        }
        let result = known.result.clone();
        self.latest.insert(series, known);
        result
    }

    fn run_check(&mut self, point: CrashPoint) -> Known<T> {
        let mut image = self.image.at(point);
        let (last, reads) = &mut self.recent;
        match image.log.as_ref().and_then(|logged| logged.log.spans_between(*last, point)) {
            Some(changed) => reads.update(image.device.as_ref(), &changed),
            None => *reads = RecentReads::default(),
        }
        *last = point;
        let (result, read) = reads.record(image.device.clone(), |device| {
            image.device = device;
            (self.check)(&image)
        });
        self.checks += 1;
        Known { point, read: read.into(), result: Arc::new(result) }
    }

    fn holds_at(&self, known: &Known<T>, point: CrashPoint) -> bool {
        let Some(logged) = &self.image.log else { return true };
        let Some(spans) = logged.log.spans_between(known.point, point) else { return false };
        let parts = spans.into_iter().flat_map(|span| span.split_by(&known.read));
        let read = parts.filter_map(|(part, was_read)| was_read.then_some(part));
        is_same(&logged.log, [known.point, point], read)
    }
}

/// Whether the image has the same bytes in `spans` at both points.
pub fn is_same(
    log: &Arc<WriteLog>,
    points: [CrashPoint; 2],
    spans: impl Iterator<Item = Span>,
) -> bool {
    let [one, other] = points.map(|point| log.state(point));
    // Both have the same holes, which a discard of a whole disk would take long to compare.
    let data = spans.flat_map(|span| if span.len > CHUNK { one.data_in(span) } else { vec![span] });
    data.flat_map(|span| span.chunks(CHUNK)).all(|chunk| one.bytes(chunk) == other.bytes(chunk))
}

/// The states that a disk's cache adds to those in the order of the log.
pub struct Reordering<'a> {
    log: &'a WriteLog,
    /// The writes that a cache can lose, which are those without FUA.
    cached: Vec<usize>,
    /// For each write, the part of `cached` that came before it and after the last flush.
    unflushed: Vec<std::ops::Range<usize>>,
    /// At most so many missing writes, and so many tears, are tried for each write.
    pub reach: u64,
}

impl<'a> Reordering<'a> {
    /// Takes the largest reach that gives at most `bound` states, but at least 1. So the whole log
    /// is covered alike, and not only its start.
    pub fn new(log: &'a WriteLog, bound: u64) -> Self {
        let (mut cached, mut unflushed, mut first) = (Vec::new(), Vec::new(), 0);
        for number in 1..=log.count() {
            if log.write(number).follows_flush {
                first = cached.len();
            }
            unflushed.push(first..cached.len());
            if !log.write(number).is_fua {
                cached.push(number);
            }
        }
        let mut all = Self { log, cached, unflushed, reach: 1 };
        for bit in (0..u32::BITS).rev() {
            if all.count(all.reach + (1 << bit)) <= bound {
                all.reach += 1 << bit;
            }
        }
        all
    }

    /// How many states there are with this `reach`.
    pub fn count(&self, reach: u64) -> u64 {
        let of_write = |number: usize| {
            reach.min(self.unflushed[number - 1].len() as u64) + reach.min(self.tears(number))
        };
        (1..=self.log.count()).map(of_write).sum()
    }

    /// A sector is written whole or not at all.
    fn tears(&self, number: usize) -> u64 {
        if self.log.write(number).is_discard { 0 } else { self.log.sectors_in(number) - 1 }
    }

    /// The states in which this write is the last: without one of the latest writes before it,
    /// and then torn at evenly spaced sectors.
    pub fn of(&self, write: usize) -> impl Iterator<Item = CrashPoint> {
        let unflushed = &self.cached[self.unflushed[write - 1].clone()];
        let skipped = (unflushed.len() as u64).saturating_sub(self.reach) as usize;
        let without = move |&number| CrashPoint { missing: Some(number), ..write.into() };
        let (sectors, tears) = (self.log.sectors_in(write), self.tears(write).min(self.reach));
        let torn = move |n: u64| {
            let stored = u128::from(n) * u128::from(sectors) / u128::from(tears + 1);
            CrashPoint { sectors: Some(stored as u64), ..write.into() }
        };
        unflushed[skipped..].iter().map(without).chain((1..=tears).map(torn))
    }
}
