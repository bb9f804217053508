//! What the byte under the cursor means.

use ratatui::text::Span;

use super::entry;
use crate::device::Span as Bytes;
use crate::model::{Field, Structure};
use crate::text;
use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::theme;
use crate::ui::tui::widgets::Sheet;

pub fn describe(sheet: &mut Sheet, document: &Document, place: Focus) {
    let Some(offset) = place.offset else {
        return sheet.text(
            "This part of the file is not stored on the volume. It reads as zeros.",
            theme::BAD,
        );
    };
    if let Some(from) =
        document.in_volume(offset).and_then(|at| document.analysis.replayed_from(at))
    {
        let from = document.base + from;
        let words = format!("Shown as after the log is replayed, from its copy at {from:#x}.");
        sheet.text(&words, theme::ACCENT);
        sheet.gap();
    }
    let structure = document.describe(offset);
    match structure.field_at(offset) {
        Some(field) => explain(sheet, document, field),
        None => numbers(sheet, document, place),
    }
    previous_value(sheet, document, &structure, offset);
    for finding in document.findings_at(offset).take(3) {
        sheet.gap();
        let words = if finding.node == structure.node {
            finding.message.clone()
        } else {
            document.sentence(finding)
        };
        sheet.marked(theme::severity(finding.severity()), &words, theme::PLAIN);
    }
    sheet.gap();
    position_and_owners(sheet, document, &structure, offset);
    if structure.fields.len() > 1 {
        sheet.gap();
        entry::fields(sheet, &structure, Some(offset));
    }
}

/// What a changed field or byte was in the previous state.
fn previous_value(sheet: &mut Sheet, document: &Document, structure: &Structure, offset: u64) {
    let Some((marks, inside)) = document.marks.as_ref().zip(document.in_volume(offset)) else {
        return;
    };
    let span = structure.field_at(offset).map_or(Bytes::new(offset, 1), |field| field.span);
    if marks.bytes.first_in(span).is_none() {
        return;
    }
    let old = marks.before.describe(inside);
    let value = match old.field_at(inside) {
        Some(field) if field.span.shifted(document.base) == span => field.value.clone(),
        _ => format!("byte {}", text::hex(&marks.before.device.bytes(Bytes::new(inside, 1)))),
    };
    sheet.marked(Span::styled("~ was", theme::CHANGED), &value, theme::PLAIN);
}

fn explain(sheet: &mut Sheet, document: &Document, field: &Field) {
    sheet.text(field.name, theme::HEADING);
    sheet.text(&field.value, theme::STRONG);
    sheet.text(field.help, theme::FAINT);
    if let Some(to) = field.target.and_then(|target| document.follow(target)) {
        sheet.marked(
            Span::styled("Enter →", theme::ACCENT),
            &document.describe(to).name,
            theme::PLAIN,
        );
    }
}

/// Bytes that belong to no field, read as numbers.
fn numbers(sheet: &mut Sheet, document: &Document, place: Focus) {
    let mut bytes = [0; 4];
    let (file, at) = place.in_hex();
    document.read(file, at, &mut bytes);
    let [first, second, ..] = bytes;
    sheet.pairs(&[
        ("byte", format!("{first} ({first:#010b})")),
        ("u16 LE", u16::from_le_bytes([first, second]).to_string()),
        ("u16 BE", u16::from_be_bytes([first, second]).to_string()),
        ("u32 LE", u32::from_le_bytes(bytes).to_string()),
        ("u32 BE", u32::from_be_bytes(bytes).to_string()),
    ]);
}

fn position_and_owners(sheet: &mut Sheet, document: &Document, structure: &Structure, offset: u64) {
    let volume = document.volume();
    let unit = document.in_volume(offset).and_then(|at| volume.units.at(at));
    let mut owners: Vec<_> = structure.node.into_iter().collect();
    if structure.fields.is_empty()
        && let Some(unit) = unit
    {
        owners.extend(volume.owners_of(unit).filter(|&owner| Some(owner) != structure.node));
    }
    let mut pairs = vec![("offset", format!("{offset} ({offset:#x})"))];
    pairs.extend(unit.map(|unit| (volume.units.noun, unit.to_string())));
    if structure.fields.is_empty() {
        pairs.push(("length", text::size(structure.span.len)));
    }
    pairs.extend(owners.into_iter().map(|owner| ("file", volume.shown(owner))));
    sheet.pairs(&pairs);
}
