//! Changes as lines for people.

use std::sync::Arc;

use foldhash::HashMap;

use super::fields::FieldChange;
use super::runs::Series;
use crate::text;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Wording {
    /// A field of the structure at `start`. Those of one structure share a line.
    Field { title: Arc<str>, start: u64 },
    /// A whole line.
    Sentence(String),
    /// How many plain bytes differ. Those of one file, or of one kind, share a line.
    Bytes(u64),
}

/// A line for each structure or run, and one for all the content of each file, with its offset.
pub fn lines(changes: &[FieldChange]) -> Vec<(u64, String)> {
    let mut sums: HashMap<_, u64> = HashMap::default();
    for change in changes {
        if let Wording::Bytes(count) = change.wording {
            *sums.entry((&change.structure, &change.path)).or_default() += count;
        }
    }
    let same_line = |change: &FieldChange, next: &FieldChange| {
        matches!(change.wording, Wording::Field { .. }) && change.wording == next.wording
    };
    let mut lines = Vec::new();
    for group in changes.chunk_by(same_line) {
        let FieldChange { span, structure, path, wording, .. } = &group[0];
        let line = match wording {
            Wording::Field { title, .. } => structure_line(title, group),
            Wording::Sentence(sentence) => sentence.clone(),
            Wording::Bytes(_) => {
                let Some(sum) = sums.remove(&(structure, path)) else { continue };
                let bytes = text::count(sum, "byte");
                match path {
                    Some(path) => format!("{path}: {bytes} of {structure} changed"),
                    None => format!("{structure}: {bytes} changed"),
                }
            }
        };
        lines.push((span.start, line));
    }
    lines
}

fn structure_line(title: &str, fields: &[FieldChange]) -> String {
    let is_new = fields.iter().all(|change| change.old.is_none());
    let is_cleared = fields.iter().all(|change| change.new.is_none());
    let mut folded: Vec<Series> = Vec::new();
    for change in fields.iter().cloned() {
        match folded.last_mut() {
            Some(series) if series.is_continued_by(&change) => series.push(change),
            _ => folded.push(Series::new(change)),
        }
    }
    let told = folded.iter().map(|series| {
        let [old, new] = series.values().map(|value| value.unwrap_or("-".into()));
        let mut field = series.field();
        // "address 1 0 → 108" would be hard to read.
        if field.ends_with(|c: char| c.is_ascii_digit()) && !is_cleared {
            field.push(':');
        }
        match (is_new, is_cleared) {
            (true, _) => format!("{field} {new}"),
            (_, true) => format!("{field} was {old}"),
            _ => format!("{field} {old} → {new}"),
        }
    });
    let state = match (is_new, is_cleared) {
        (true, _) => " (new)",
        (_, true) => " (cleared)",
        _ => "",
    };
    format!("{title}{state}: {}", told.collect::<Vec<_>>().join(", "))
}
