//! Allocation: units (clusters or blocks) and runs of them.

use crate::device::Span;
use crate::text;

/// A run of consecutive units.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub start: u32,
    pub len: u32,
}

impl Extent {
    const HOLE: u32 = u32::MAX;

    pub const fn new(start: u32, len: u32) -> Self {
        Self { start, len }
    }

    pub const fn between(start: u32, end: u32) -> Self {
        Self { start, len: end.saturating_sub(start) }
    }

    pub const fn unit(unit: u32) -> Self {
        Self::new(unit, 1)
    }

    /// A part of a damaged file that has no place on the volume. It reads as zeros.
    pub const fn hole(len: u32) -> Self {
        Self::new(Self::HOLE, len)
    }

    pub const fn is_hole(self) -> bool {
        self.start == Self::HOLE
    }

    pub const fn end(self) -> u32 {
        self.start.saturating_add(self.len)
    }

    pub const fn last(self) -> u32 {
        self.end().saturating_sub(1)
    }

    pub fn units(self) -> std::ops::Range<u32> {
        self.start..self.end()
    }

    /// Consecutive parts of at most `len` units.
    pub fn chunks(self, len: u32) -> impl Iterator<Item = Self> {
        let starts = self.units().step_by(len as usize);
        starts.map(move |start| Self::new(start, len.min(self.end() - start)))
    }

    pub fn contains(self, unit: u32) -> bool {
        self.units().contains(&unit)
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let both = Self::between(self.start.max(other.start), self.end().min(other.end()));
        (both.len > 0).then_some(both)
    }

    /// Appends this to a chain, joining it to the last run if it follows on.
    pub fn push_onto(self, chain: &mut Vec<Extent>) {
        match chain.last_mut() {
            _ if self.len == 0 => {}
            Some(last) if last.end() == self.start && last.is_hole() == self.is_hole() => {
                last.len += self.len;
            }
            _ => chain.push(self),
        }
    }

    /// The runs as a set: sorted, joined, and without holes.
    pub fn merged(extents: impl IntoIterator<Item = Extent>) -> Vec<Extent> {
        let placed = extents.into_iter().filter(|extent| !extent.is_hole());
        Span::merged(placed.map(Self::as_span).collect()).into_iter().map(Self::from_span).collect()
    }

    pub fn as_span(self) -> Span {
        Span::new(self.start.into(), self.len.into())
    }

    pub fn from_span(span: Span) -> Self {
        Self::new(span.start as u32, span.len as u32)
    }
}

/// Questions about a list of runs.
pub trait Runs {
    fn total(&self) -> u32;
    /// The runs that hold `len` units of a chain from position `skip` on.
    fn part(&self, skip: u32, len: u32) -> Vec<Extent>;
    /// This chain with `tail` after it.
    fn joined(&self, tail: &[Extent]) -> Vec<Extent>;
    /// How many units of a chain come before `unit`.
    fn position(&self, unit: u32) -> Option<u32>;
    /// These runs less the set `others`, which is sorted and joined.
    fn without(&self, others: &[Extent]) -> Vec<Extent>;
    /// "3-7, 12": the first few runs.
    fn listed(&self) -> String;
}

impl Runs for [Extent] {
    fn total(&self) -> u32 {
        self.iter().fold(0, |sum, extent| sum.saturating_add(extent.len))
    }

    fn part(&self, mut skip: u32, mut len: u32) -> Vec<Extent> {
        let mut part = Vec::new();
        for extent in self {
            if len == 0 {
                break;
            }
            let taken = extent.len.saturating_sub(skip).min(len);
            Extent::new(extent.start.saturating_add(skip), taken).push_onto(&mut part);
            (skip, len) = (skip.saturating_sub(extent.len), len - taken);
        }
        part
    }

    fn joined(&self, tail: &[Extent]) -> Vec<Extent> {
        let mut chain = self.to_vec();
        for extent in tail {
            extent.push_onto(&mut chain);
        }
        chain
    }

    fn position(&self, unit: u32) -> Option<u32> {
        let index = self.iter().position(|extent| extent.contains(unit))?;
        Some(self[..index].total() + (unit - self[index].start))
    }

    fn without(&self, others: &[Extent]) -> Vec<Extent> {
        let mut left = Vec::new();
        for &extent in self.iter().filter(|extent| !extent.is_hole()) {
            let first = others.partition_point(|other| other.end() <= extent.start);
            let mut at = extent.start;
            for inside in others[first..].iter().map_while(|other| other.intersection(extent)) {
                Extent::between(at, inside.start).push_onto(&mut left);
                at = inside.end();
            }
            Extent::between(at, extent.end()).push_onto(&mut left);
        }
        left
    }

    fn listed(&self) -> String {
        const SHOWN: usize = 6;
        let shown: Vec<String> = self.iter().take(SHOWN).map(Extent::to_string).collect();
        match self.get(SHOWN..).map_or(0, Runs::total) {
            0 => shown.join(", "),
            more => format!("{} and {more} more", shown.join(", ")),
        }
    }
}

impl std::fmt::Display for Extent {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.len {
            len if self.is_hole() => write!(out, "({len} missing)"),
            1 => write!(out, "{}", self.start),
            _ => write!(out, "{}-{}", self.start, self.last()),
        }
    }
}

/// The data area: equal units, numbered as the format numbers them.
#[derive(Debug, Clone, Copy)]
pub struct Units {
    /// What the format calls one: "cluster", "block".
    pub noun: &'static str,
    pub size: u32,
    /// The numbers that exist.
    pub range: Extent,
    /// The offset of the first one in the volume.
    pub origin: u64,
}

impl Units {
    pub fn bytes(&self, count: u32) -> u64 {
        u64::from(count) * u64::from(self.size)
    }

    /// How many units hold `bytes`.
    pub fn holding(&self, bytes: u64) -> u32 {
        u32::try_from(bytes.div_ceil(self.size.into())).unwrap_or(u32::MAX)
    }

    pub fn offset(&self, unit: u32) -> u64 {
        self.origin + self.bytes(unit.saturating_sub(self.range.start))
    }

    pub fn span(&self, extent: Extent) -> Span {
        Span::new(self.offset(extent.start), self.bytes(extent.len))
    }

    pub fn at(&self, offset: u64) -> Option<u32> {
        let index = offset.checked_sub(self.origin)? / u64::from(self.size);
        (index < self.range.len.into()).then(|| self.range.start + index as u32)
    }

    /// "3 clusters".
    pub fn count(&self, count: u32) -> String {
        text::count(count, self.noun)
    }

    /// "cluster 7", "clusters 3-7, 12".
    pub fn name(&self, extents: &[Extent]) -> String {
        let plural = if extents.total() == 1 { "" } else { "s" };
        format!("{}{plural} {}", self.noun, extents.listed())
    }
}
