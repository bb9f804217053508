//! Naming the bytes that differ, field by field.

use std::sync::Arc;

use super::bytes::each_difference;
use super::place::{CONTENT, Labels, Place};
use super::runs::{BitRun, LinkRun, Run, Series};
use super::wording::Wording;
use crate::device::{Device, Overlay, Span};
use crate::format::Analysis;
use crate::job::image::OpenVolume;
use crate::model::{Field, TableEntry};
use crate::text;

/// Two unrelated volumes may differ in millions of fields. What follows this many is one change.
const MAX_CHANGES: usize = 40_000;
/// Plain bytes of one kind are one change, unless this many equal bytes lie between them.
const MAX_GAP: u64 = 512;
const BYTES_SHOWN: u64 = 12;

/// One state of a volume.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    /// The bytes as they are stored.
    pub device: &'a dyn Device,
    /// `None` if they cannot be read as a volume.
    pub analysis: Option<&'a Analysis>,
}

impl<'a> Side<'a> {
    pub fn of(opened: &'a OpenVolume) -> Self {
        Self { device: opened.base.as_ref(), analysis: Some(&opened.analysis) }
    }

    pub fn analysed(analysis: &'a Analysis) -> Self {
        Self { device: analysis.device.as_ref(), analysis: Some(analysis) }
    }

    /// A format with a log decodes its fields as replayed, but a diff is about the stored bytes.
    fn unreplayed(&self) -> Option<Analysis> {
        let analysis = self.analysis.filter(|side| !side.driver.replayed().is_empty())?;
        let mut stored = Overlay::new(analysis.device.clone());
        for &(from, home) in analysis.driver.replayed() {
            stored.write(home, &self.device.bytes(Span::new(home, from.len)));
        }
        Some(Analysis { device: Arc::new(stored), ..analysis.clone() })
    }
}

/// A field, a run of like fields, or a stretch of plain bytes. All its text is safe to print.
#[derive(Debug, Clone)]
pub struct FieldChange {
    pub span: Span,
    pub structure: Arc<str>,
    pub field: Option<&'static str>,
    /// The file or directory that it belongs to.
    pub path: Option<Arc<str>>,
    /// `None` where that side has no such field, and for plain bytes.
    pub old: Option<String>,
    pub new: Option<String>,
    pub(super) wording: Wording,
}

/// The changes in `within`, in order of offset. Every byte there that differs is in one of them.
pub fn fields(sides: [Side; 2], within: &[Span]) -> Vec<FieldChange> {
    let unreplayed = sides.map(|side| side.unreplayed());
    let labels = [0, 1].map(|side| {
        unreplayed[side].as_ref().or(sides[side].analysis).map_or(Labels::Unknown, Labels::Volume)
    });
    labelled(sides.map(|side| side.device), labels, within)
}

pub(super) fn labelled(
    devices: [&dyn Device; 2],
    labels: [Labels; 2],
    within: &[Span],
) -> Vec<FieldChange> {
    let mut namer = Namer { devices, labels, known: None, done: 0, run: None, changes: Vec::new() };
    each_difference(devices, within, |run| namer.add(run));
    namer.end_run();
    namer.changes
}

struct Namer<'a> {
    devices: [&'a dyn Device; 2],
    labels: [Labels<'a>; 2],
    /// The places of the latest byte that was no table's, and where the first of them ends.
    known: Option<([Place<'a>; 2], u64)>,
    /// All before this offset is in a change.
    done: u64,
    /// Like entries that the next one may continue.
    run: Option<Run<'a>>,
    changes: Vec<FieldChange>,
}

/// The table entry that both sides have at this place.
fn shared_entry([old, new]: &[Place; 2]) -> Option<TableEntry> {
    let (old, new) = (&old.structure, &new.structure);
    new.entry.filter(|_| old.entry == new.entry && old.span == new.span)
}

/// The fields of one structure share their texts, which halves the memory of a long list.
fn shared(text: &str, last: Option<&Arc<str>>) -> Arc<str> {
    last.filter(|last| ***last == *text).cloned().unwrap_or_else(|| text.into())
}

fn has_new_value([old, new]: &[Place; 2]) -> bool {
    old.structure.fields.iter().zip(&new.structure.fields).any(|(old, new)| old.value != new.value)
}

impl<'a> Namer<'a> {
    fn add(&mut self, differing: Span) {
        while self.done < differing.end() {
            let rest = Span::between(differing.start.max(self.done), differing.end());
            if self.changes.len() >= MAX_CHANGES {
                self.done = rest.end();
                return self.add_bytes(rest, "structures too many to list", None, u64::MAX);
            }
            let at = rest.start;
            let known = self.known.take().filter(|(_, end)| at < *end);
            let places = known.map_or_else(|| self.places(at), |(places, _)| places);
            match shared_entry(&places) {
                Some(TableEntry::Link(unit)) => self.add_link(places, unit, rest),
                Some(TableEntry::Bits { noun, first }) => self.add_bits(&places, noun, first, at),
                None => {
                    let end = places[0].end(at).min(places[1].end(at));
                    self.add_other(&places, Span::between(at, end.min(rest.end())));
                    self.known = Some((places, end));
                }
            }
        }
    }

    fn places(&self, offset: u64) -> [Place<'a>; 2] {
        self.labels.map(|labels| labels.at(offset))
    }

    fn end_run(&mut self) {
        if let Some(run) = self.run.take() {
            run.finish(&mut self.changes);
        }
    }

    fn start_run(&mut self, run: Run<'a>) {
        self.end_run();
        self.run = Some(run);
    }

    fn add_link(&mut self, places: [Place<'a>; 2], unit: u32, rest: Span) {
        let (end, is_changed) = (places[1].end(rest.start), has_new_value(&places));
        // Entries of 12 bits share a byte, so the next one may have changed with this one's last.
        let next = (!is_changed || rest.end() == end).then(|| self.places(end)).filter(|next| {
            next[1].structure.span.start < end
                && shared_entry(next) == Some(TableEntry::Link(unit.saturating_add(1)))
                && has_new_value(next)
        });
        if is_changed {
            self.push_link(places, unit);
        } else if next.is_none() {
            self.add_other(&places, Span::new(rest.start, 1));
        }
        if let Some(next) = next {
            self.push_link(next, unit.saturating_add(1));
        }
        self.done = self.done.max(rest.start + 1);
    }

    fn push_link(&mut self, places: [Place<'a>; 2], unit: u32) {
        self.done = self.done.max(places[1].structure.span.end());
        match &mut self.run {
            Some(Run::Links(run)) if run.is_continued_by(&places, unit) => run.push(places),
            _ => self.start_run(Run::Links(Box::new(LinkRun::new(places, unit)))),
        }
    }

    fn add_bits(&mut self, places: &[Place; 2], noun: &'static str, first: u32, at: u64) {
        if !matches!(&self.run, Some(Run::Bits(run)) if run.is_continued_by(noun, at)) {
            self.start_run(Run::Bits(BitRun::new(&places[1], noun, at)));
        }
        if let Some(Run::Bits(run)) = &mut self.run {
            run.push(first, self.devices.map(|device| device.bytes(Span::new(at, 1))[0]));
        }
        self.done = at + 1;
    }

    /// Adds the field at the start of `span`, or else all of `span` as plain bytes.
    fn add_other(&mut self, places: &[Place; 2], span: Span) {
        let [old, new] = places;
        let is_content = new.structure.name == CONTENT;
        // What was cleared or freed is described by the fields that it had.
        let field = match [old, new].map(|place| place.structure.field_at(span.start)) {
            [_, Some(field)] => Some((new, field)),
            [Some(field), None] if !is_content => Some((old, field)),
            _ => None,
        };
        if let Some((named, field)) = field {
            return self.add_field(places, named, field, span.start);
        }
        let named = if matches!(new.labels, Labels::Unknown) { old } else { new };
        let table =
            named.table().filter(|_| named.structure.name == CONTENT && named.path().is_none());
        let name = table.as_ref().unwrap_or(&named.structure.name);
        self.add_bytes(span, name, named.path(), MAX_GAP);
        self.done = span.end();
    }

    fn add_field(&mut self, places: &[Place; 2], named: &Place, field: &Field, at: u64) {
        let mut values = [0, 1].map(|side| {
            let same = |other: &&Field| other.span == field.span && other.name == field.name;
            match places[side].structure.fields.iter().find(same) {
                Some(field) => Some(field.value.clone()),
                // Bytes that were overwritten are no field now, but they are what the user looks for.
                None if side == 1 && !self.devices[1].is_zero(field.span)
                    || matches!(places[side].labels, Labels::Unknown) =>
                {
                    Some(self.hex(side, field.span))
                }
                None => None,
            }
        });
        // A value does not show all its bytes, such as those after the end of a text.
        if values[0] == values[1] {
            values = [0, 1].map(|side| Some(self.hex(side, Span::between(at, field.span.end()))));
        }
        let [old, new] = places;
        let is_vacated = new.is_vacant() && !old.is_vacant();
        let owner = if is_vacated { old } else { named };
        let path = owner.path().or_else(|| old.path());
        let title = match &path {
            Some(path) if is_vacated && std::ptr::eq(named, new) => {
                format!("{path}, now {}", named.structure.name)
            }
            Some(path) => named.title(path),
            None => named.structure.name.clone(),
        };
        let [old, new] = values;
        let last = self.changes.last();
        let last_title = last.and_then(|last| match &last.wording {
            Wording::Field { title, .. } => Some(title),
            _ => None,
        });
        let title = shared(&title, last_title);
        let change = FieldChange {
            span: field.span,
            structure: shared(&named.structure.name, last.map(|last| &last.structure)),
            field: Some(field.name),
            path: path.map(|path| shared(&path, last.and_then(|last| last.path.as_ref()))),
            old,
            new,
            wording: Wording::Field { title, start: named.structure.span.start },
        };
        self.done = field.span.end();
        match &mut self.run {
            _ if named.structure.fields.len() > 1 => {
                self.end_run();
                self.changes.push(change);
            }
            Some(Run::Series(series)) if series.is_continued_by(&change) => series.push(change),
            _ => self.start_run(Run::Series(Box::new(Series::new(change)))),
        }
    }

    fn hex(&self, side: usize, span: Span) -> String {
        let shown = self.devices[side].bytes(Span::new(span.start, span.len.min(BYTES_SHOWN)));
        format!("bytes {}{}", text::hex(&shown), if span.len > BYTES_SHOWN { "..." } else { "" })
    }

    fn add_bytes(&mut self, span: Span, name: &str, path: Option<String>, max_gap: u64) {
        self.end_run();
        if let Some(last) = self.changes.last_mut()
            && let Wording::Bytes(count) = &mut last.wording
            && span.start.saturating_sub(last.span.end()) < max_gap
            && &*last.structure == name
            && last.path.as_deref() == path.as_deref()
        {
            *count += span.len;
            last.span = Span::between(last.span.start, span.end());
            return;
        }
        let (structure, wording) = (name.into(), Wording::Bytes(span.len));
        let (field, path, old, new) = (None, path.map(Arc::from), None, None);
        self.changes.push(FieldChange { span, structure, field, path, old, new, wording });
    }
}
