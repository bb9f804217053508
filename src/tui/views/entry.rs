//! All about one file or directory: its faults, chain and fields.

use ratatui::text::Span;

use crate::model::{Extent, Flags, NodeId, Recovery, Runs, Structure};
use crate::text;
use crate::tui::document::Document;
use crate::tui::theme;
use crate::tui::widgets::{self, Sheet};

/// From this width on, a field has room for its help.
const ROOM_FOR_HELP: usize = 64;
const RUNS_SHOWN: usize = 24;
const FINDINGS_SHOWN: usize = 5;

pub fn describe(sheet: &mut Sheet, document: &Document, node: NodeId) {
    if node == NodeId::ORPHANS {
        let about = "No directory leads to these. They can be browsed and extracted, and a repair \
                     gives them a place.";
        return sheet.text(about, theme::PLAIN);
    }
    condition(sheet, document, node);
    sheet.gap();
    chain(sheet, document, node);
    if let Some(entry) = document.analysis.entry(node) {
        sheet.heading(&format!("{} at {:#x}", entry.name, document.base + entry.span.start));
        fields(sheet, &entry, None);
    }
}

fn condition(sheet: &mut Sheet, document: &Document, node: NodeId) {
    let findings = document.findings_on(node);
    for finding in findings.iter().take(FINDINGS_SHOWN).map(|&index| &document.findings[index]) {
        // A folded finding's words are about its first node only.
        let words = if finding.node == Some(node) { &finding.message } else { finding.code.name() };
        sheet.marked(theme::severity(finding.severity()), words, theme::PLAIN);
    }
    if findings.len() > FINDINGS_SHOWN {
        sheet.text(&format!("and {} more", findings.len() - FINDINGS_SHOWN), theme::FAINT);
    }
    let node = &document.volume()[node];
    let remark = match node.recovery() {
        Some(Recovery::Intact) => "Deleted. Nothing else uses its place, so x can extract it.",
        Some(Recovery::PartlyOverwritten) => "Deleted, and partly overwritten since.",
        Some(Recovery::Gone) => "Deleted, and none of its content is left.",
        None if node.flags.has(Flags::UNRECORDED) => "Found with no entry to describe it.",
        None if node.flags.has(Flags::ALIAS) => "A further name (hard link) of another file.",
        None => return,
    };
    sheet.text(remark, theme::SPECIAL);
}

fn chain(sheet: &mut Sheet, document: &Document, node: NodeId) {
    let volume = document.volume();
    let (extents, units) = (volume.extents(node), volume.units);
    if extents.is_empty() {
        return sheet.text(&format!("no {}s", units.noun), theme::HEADING);
    }
    if let [only] = extents {
        return sheet.text(&units.name(&[*only]), theme::HEADING);
    }
    let runs = text::count(extents.len(), "run");
    sheet.text(&format!("{} in {runs}", units.count(extents.total())), theme::HEADING);
    let mut runs: Vec<String> = extents.iter().take(RUNS_SHOWN).map(Extent::to_string).collect();
    if extents.len() > RUNS_SHOWN {
        runs.push(format!("{} more", extents.len() - RUNS_SHOWN));
    }
    sheet.text(&runs.join(" → "), theme::PLAIN);
}

/// A row per field, named in the colour that its bytes have. Marks the field at `cursor`.
pub fn fields(sheet: &mut Sheet, structure: &Structure, cursor: Option<u64>) {
    let pad = sheet.column(structure.fields.iter().map(|field| field.name));
    let values = structure.fields.iter().map(|field| widgets::width(&field.value));
    let cells = values.filter(|&cells| cells <= sheet.width / 3).max().unwrap_or(0);
    for (index, field) in structure.fields.iter().enumerate() {
        let name = Span::styled(pad(field.name), theme::field(index));
        let gap = cells.checked_sub(widgets::width(&field.value));
        if cursor.is_some_and(|at| field.span.contains(at)) {
            sheet.line(Span::styled(format!("{name}{}", field.value), theme::SELECTED));
        } else if let Some(gap) = gap.filter(|_| sheet.width >= ROOM_FOR_HELP) {
            let help = Span::styled(format!("{:gap$}  {}", "", field.help), theme::FAINT);
            sheet.line(vec![name, Span::raw(field.value.clone()), help]);
        } else {
            sheet.hanging(name.into(), &field.value, theme::PLAIN);
        }
    }
}
