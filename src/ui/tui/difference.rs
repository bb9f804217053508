//! The bytes that a fix changes, field by field.

use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::job::diff::{self, FieldChange, Side};
use crate::job::image::OpenVolume;
use crate::text;

/// Enough to see what a fix does; a fix may rewrite a whole table.
const MAX_ROWS: usize = 120;
/// It may also copy gigabytes.
const MAX_COMPARED: u64 = 16 << 20;
const BYTES_SHOWN: u64 = 8;

pub struct Difference {
    pub structure: String,
    /// The path of the file that the structure belongs to.
    pub owner: Option<String>,
    /// In the image.
    pub offset: u64,
    /// The field's name, or how many plain bytes there are.
    pub what: String,
    /// Old and new.
    pub values: Option<[String; 2]>,
    pub bytes: [String; 2],
}

#[derive(Default)]
pub struct Differences {
    pub rows: Vec<Difference>,
    /// How many more bytes are written after the last row.
    pub unlisted: u64,
}

/// Compares `spans` of the volume before a repair with the same spans `after` it.
pub fn between(
    checked: &OpenVolume,
    (after, image): (&Analysis, &dyn Device),
    spans: &[Span],
) -> Differences {
    let sides = [Side::of(checked), Side { device: image, analysis: Some(after) }];
    let (mut compared, mut left, mut unlisted) = (Vec::new(), MAX_COMPARED, 0);
    for span in spans {
        let len = span.len.min(left);
        compared.push(Span::new(span.start, len));
        (left, unlisted) = (left - len, unlisted + span.len - len);
    }
    let mut changes = diff::fields(sides, &compared).into_iter();
    let shown = changes.by_ref().take(MAX_ROWS);
    let rows = shown.map(|change| row(change, sides, checked.start)).collect();
    Differences { rows, unlisted: unlisted + changes.map(|change| change.span.len).sum::<u64>() }
}

fn row(change: FieldChange, sides: [Side; 2], start: u64) -> Difference {
    let FieldChange { span, structure, field, path, old, new, .. } = change;
    let shown = Span::new(span.start, span.len.min(BYTES_SHOWN));
    let more = if shown.len < span.len { "…" } else { "" };
    Difference {
        structure: structure.to_string(),
        owner: path.map(|path| path.to_string()),
        offset: start + span.start,
        what: field.map_or(text::count(span.len, "byte"), String::from),
        // Bytes that are a field on one side only have no value on the other.
        values: (old != new).then(|| [old, new].map(|value| value.unwrap_or("-".into()))),
        bytes: sides.map(|side| text::hex(&side.device.bytes(shown)) + more),
    }
}
