//! The bytes that a fix changes, field by field.

use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::job::image::OpenVolume;
use crate::model::Structure;
use crate::text;

/// Enough to see what a fix does; a fix may rewrite a whole table.
const MAX_ROWS: usize = 120;
const BLOCK: u64 = 64 << 10;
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

fn first_difference([old, new]: [&dyn Device; 2], span: Span) -> Option<u64> {
    span.chunks(BLOCK).find_map(|block| {
        let (old, new) = (old.bytes(block), new.bytes(block));
        Some(block.start + old.iter().zip(&new).position(|(old, new)| old != new)? as u64)
    })
}

fn value_at(structure: &Structure, span: Span) -> Option<String> {
    structure
        .field_at(span.start)
        .filter(|field| field.span == span)
        .map(|field| field.value.clone())
}

/// Compares `spans` of the volume before a repair with the same spans `after` it.
pub fn between(
    checked: &OpenVolume,
    (after, image): (&Analysis, &dyn Device),
    spans: &[Span],
) -> Differences {
    let devices = [checked.base.as_ref(), image];
    let mut differences = Differences::default();
    let mut done = 0;
    for &span in spans {
        let rest = |done: u64| Span::between(done.max(span.start), span.end());
        while differences.rows.len() < MAX_ROWS
            && let Some(at) = first_difference(devices, rest(done))
        {
            let (old, new) = (checked.analysis.describe(at), after.describe(at));
            // What a fix clears is described by its old fields.
            let named = if new.fields.is_empty() && !old.fields.is_empty() { &old } else { &new };
            let field = named.field_at(at);
            let changed = field
                .map_or(Span::between(at, named.span.end().clamp(at + 1, span.end())), |field| {
                    field.span
                });
            let shown = if changed.len > BYTES_SHOWN {
                Span::between(at, changed.end().min(at + BYTES_SHOWN))
            } else {
                changed
            };
            let more = if shown.end() < changed.end() { "…" } else { "" };
            let bytes = devices.map(|device| text::hex(&device.bytes(shown)) + more);
            // Bytes that are a field on one side only have no value on the other.
            let values = [&old, &new].map(|side| value_at(side, changed).unwrap_or("-".into()));
            let owner =
                |side: &Structure, analysis: &Analysis| Some(analysis.volume.shown(side.node?));
            differences.rows.push(Difference {
                structure: named.name.clone(),
                owner: owner(&new, after).or_else(|| owner(&old, &checked.analysis)),
                offset: checked.start + shown.start,
                what: field.map_or(text::count(changed.len, "byte"), |field| field.name.into()),
                values: (values[0] != values[1]).then_some(values),
                bytes,
            });
            done = changed.end();
        }
        if differences.rows.len() == MAX_ROWS {
            differences.unlisted += rest(done).len;
        }
    }
    differences
}
