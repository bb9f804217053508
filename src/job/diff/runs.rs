//! Folding like entries of a table into one change.

use std::sync::Arc;

use super::fields::FieldChange;
use super::place::Place;
use super::wording::Wording;
use crate::device::Span;
use crate::model::{Extent, Runs, Structure, Target};

pub enum Run<'a> {
    Links(Box<LinkRun<'a>>),
    Bits(BitRun),
    Series(Box<Series>),
}

impl Run<'_> {
    pub fn finish(self, changes: &mut Vec<FieldChange>) {
        match self {
            Self::Links(run) if run.last.is_none() => changes.extend(run.field_by_field()),
            Self::Links(run) => changes.push(run.folded()),
            Self::Bits(run) => changes.push(run.folded()),
            Self::Series(series) => changes.push(series.folded()),
        }
    }
}

/// How one entry of an allocation table goes on to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Chain,
    SameValue,
}

/// Goes by the stored links. The model is the repaired volume, and may have a chain where the
/// table has none. Further fields, such as a link back and an owner, must be regular too.
fn step(entry: &Structure, next: &Structure) -> Option<Step> {
    let mut pairs = entry.fields.iter().zip(&next.fields);
    let (link, next_link) = pairs.next()?;
    let back = Some(Target::Offset(entry.span.start));
    if entry.node != next.node {
        None
    } else if link.target == Some(Target::Offset(next.span.start)) {
        let is_regular =
            pairs.all(|(field, next)| field.value == next.value || next.target == back);
        is_regular.then_some(Step::Chain)
    } else {
        let is_same = pairs.all(|(field, next)| field.value == next.value);
        (is_same && link.value == next_link.value).then_some(Step::SameValue)
    }
}

/// Entries of consecutive units that are, on each side, one chain or all alike.
pub struct LinkRun<'a> {
    units: Extent,
    first: [Place<'a>; 2],
    /// `None` while there is only one.
    last: Option<[Place<'a>; 2]>,
    steps: [Option<Step>; 2],
}

impl<'a> LinkRun<'a> {
    pub fn new(first: [Place<'a>; 2], unit: u32) -> Self {
        Self { units: Extent::unit(unit), first, last: None, steps: [None; 2] }
    }

    fn last(&self, side: usize) -> &Structure {
        &self.last.as_ref().unwrap_or(&self.first)[side].structure
    }

    fn steps_to(&self, next: &[Place; 2]) -> [Option<Step>; 2] {
        [0, 1].map(|side| step(self.last(side), &next[side].structure))
    }

    pub fn is_continued_by(&self, next: &[Place; 2], unit: u32) -> bool {
        let steps = self.steps_to(next);
        unit == self.units.end()
            && next[1].structure.span.start <= self.last(1).span.end()
            && !steps.contains(&None)
            && (self.last.is_none() || steps == self.steps)
    }

    pub fn push(&mut self, next: [Place<'a>; 2]) {
        self.steps = self.steps_to(&next);
        self.units.len += 1;
        self.last = Some(next);
    }

    fn path(&self) -> Option<Arc<str>> {
        self.first[1].path().or_else(|| self.first[0].path()).map(Arc::from)
    }

    /// "FAT 1: clusters 40-43".
    fn title(&self) -> String {
        let place = &self.first[1];
        let units = place.analysis().map(|side| side.volume.units.name(&[self.units]));
        format!("{}: {}", place.table().unwrap_or("table".into()), units.unwrap_or_default())
    }

    fn field_by_field(&self) -> Vec<FieldChange> {
        let [old, new] = self.first.each_ref().map(|place| &place.structure);
        let title = self.title() + &self.path().map_or(String::new(), |path| format!(" of {path}"));
        let changed =
            old.fields.iter().zip(&new.fields).filter(|(old, new)| old.value != new.value);
        let changes = changed.map(|(before, after)| FieldChange {
            span: after.span,
            structure: new.name.as_str().into(),
            field: Some(after.name),
            path: self.path(),
            old: Some(before.value.clone()),
            new: Some(after.value.clone()),
            wording: Wording::Field { title: title.as_str().into(), start: new.span.start },
        });
        changes.collect()
    }

    fn summary(&self, side: usize) -> String {
        let first = &self.first[side];
        let link = self.last(side).fields.first().map_or("", |field| &field.value);
        let mut summary = match (self.steps[side], first.path()) {
            (Some(Step::Chain), Some(path)) => format!("a chain of {path}, then {link}"),
            (Some(Step::Chain), None) => format!("a chain of no file, then {link}"),
            _ => link.into(),
        };
        if let [_, others @ ..] = &first.structure.fields[..]
            && !others.is_empty()
        {
            let others: Vec<_> =
                others.iter().map(|it| format!("{} {}", it.name, it.value)).collect();
            summary += &format!(" (in the first: {})", others.join(", "));
        }
        summary
    }

    fn folded(&self) -> FieldChange {
        let ([old, new], first) = ([0, 1].map(|side| self.summary(side)), &self.first[1].structure);
        FieldChange {
            span: Span::between(first.span.start, self.last(1).span.end()),
            structure: self.title().into(),
            field: first.fields.first().map(|field| field.name),
            path: self.path(),
            wording: Wording::Sentence(format!("{} now {new}; before, {old}", self.title())),
            old: Some(old),
            new: Some(new),
        }
    }
}

/// Consecutive bytes of a bitmap.
pub struct BitRun {
    table: String,
    field: Option<&'static str>,
    noun: &'static str,
    span: Span,
    /// The bits that only the old side has set, and those that only the new one has.
    set: [Vec<Extent>; 2],
}

impl BitRun {
    pub fn new(place: &Place, noun: &'static str, at: u64) -> Self {
        let table = place.table().unwrap_or("bitmap".into());
        let field = place.structure.fields.first().map(|field| field.name);
        Self { table, field, noun, span: Span::new(at, 0), set: Default::default() }
    }

    pub fn is_continued_by(&self, noun: &str, at: u64) -> bool {
        noun == self.noun && at == self.span.end()
    }

    pub fn push(&mut self, first: u32, bytes: [u8; 2]) {
        self.span.len += 1;
        for (side, set) in self.set.iter_mut().enumerate() {
            let only_here = bytes[side] & !bytes[1 - side];
            for bit in (0..8).filter(|bit| only_here >> bit & 1 == 1) {
                Extent::unit(first.saturating_add(bit)).push_onto(set);
            }
        }
    }

    fn summary(&self, side: usize, now: &str) -> String {
        let mut parts = Vec::new();
        for (runs, state) in [(&self.set[side], "in use"), (&self.set[1 - side], "free")] {
            let plural = if runs.total() == 1 { "" } else { "s" };
            if !runs.is_empty() {
                parts.push(format!("{}{plural} {} {now}{state}", self.noun, runs.listed()));
            }
        }
        parts.join("; ")
    }

    fn folded(self) -> FieldChange {
        FieldChange {
            span: self.span,
            field: self.field,
            path: None,
            old: Some(self.summary(0, "")),
            new: Some(self.summary(1, "")),
            wording: Wording::Sentence(format!("{}: {}", self.table, self.summary(1, "now "))),
            structure: self.table.into(),
        }
    }
}

/// Like fields side by side, such as the addresses in an inode or an indirect block, whose values
/// stay the same or count up.
pub struct Series {
    first: FieldChange,
    last: FieldChange,
    len: u64,
}

/// A field's name without the number at its end.
fn stem(name: &str) -> &str {
    name.trim_end_matches(|c: char| c.is_ascii_digit())
}

/// Whether `next` is `value` plus one, or else the same. `None` if it is neither.
fn counts_up(value: &Option<String>, next: &Option<String>) -> Option<bool> {
    let number = |value: &Option<String>| value.as_ref()?.parse::<u64>().ok();
    if value == next {
        return Some(false);
    }
    (number(value)?.checked_add(1)? == number(next)?).then_some(true)
}

impl Series {
    pub fn new(first: FieldChange) -> Self {
        Self { last: first.clone(), first, len: 1 }
    }

    pub fn is_continued_by(&self, next: &FieldChange) -> bool {
        let Self { first, last, len } = self;
        let goes_on = |first: &Option<String>, last: &Option<String>, next: &Option<String>| {
            counts_up(last, next).is_some_and(|counts| *len == 1 || counts == (first != last))
        };
        next.span.start == last.span.end()
            && (next.field.map(stem), &next.path) == (last.field.map(stem), &last.path)
            && goes_on(&first.old, &last.old, &next.old)
            && goes_on(&first.new, &last.new, &next.new)
    }

    pub fn push(&mut self, next: FieldChange) {
        (self.last, self.len) = (next, self.len + 1);
    }

    /// The old values and the new: "0", "87-98".
    pub fn values(&self) -> [Option<String>; 2] {
        [(&self.first.old, &self.last.old), (&self.first.new, &self.last.new)].map(
            |ends| match ends {
                (Some(first), Some(last)) if first != last => Some(format!("{first}-{last}")),
                (first, _) => first.clone(),
            },
        )
    }

    /// "size", "address 0-11".
    pub fn field(&self) -> String {
        let [first, last] = [&self.first, &self.last].map(|it| it.field.unwrap_or_default());
        if first == last { first.into() } else { format!("{first}-{}", &last[stem(last).len()..]) }
    }

    fn folded(self) -> FieldChange {
        let [old, new] = self.values();
        let Self { first, last, len } = self;
        if len == 1 {
            return first;
        }
        let mut change = FieldChange { old, new, ..first };
        let more = format!(" and the next {}", len - 1);
        if let Wording::Field { title, .. } = &mut change.wording {
            *title = format!("{title}{more}").into();
        }
        change.structure = format!("{}{more}", change.structure).into();
        change.span = Span::between(change.span.start, last.span.end());
        change
    }
}
