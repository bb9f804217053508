//! All about one file or directory: its faults, chain and fields.

use ratatui::style::Modifier;
use ratatui::text::Span;

use crate::model::{
    Condition, Extent, Flags, Kind, NodeId, Recovery, Runs, Severity, Structure, Volume,
};
use crate::text;
use crate::ui::tui::document::Document;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{Sheet, width};

const ROOM_FOR_HELP: usize = 32;
/// Below this width, values that do not fit in a column go against the right edge.
const NARROW: usize = 48;
const RUNS_SHOWN: usize = 24;
const FINDINGS_SHOWN: usize = 5;

pub fn name(document: &Document, id: NodeId) -> Span<'static> {
    let (volume, node) = (document.volume(), &document.volume()[id]);
    let name = text::escape(volume.name(id)) + if node.is_dir() { "/" } else { "" };
    let style = match node.kind {
        _ if node.flags.has(Flags::DELETED) => theme::FAINT.crossed_out(),
        Kind::File if volume.condition(id) != Condition::Sound => {
            theme::condition(volume.condition(id)).style.remove_modifier(Modifier::BOLD)
        }
        _ if document.worst_on(id) == Some(Severity::Error) => theme::BAD,
        Kind::Dir => theme::DIRECTORY,
        Kind::Device => theme::SPECIAL,
        Kind::File => theme::PLAIN,
    };
    Span::styled(name, style)
}

pub fn describe(sheet: &mut Sheet, document: &Document, node: NodeId) {
    if node == NodeId::ORPHANS {
        let about = "These files are in no directory. You can view them and copy them out. A \
                     repair puts them back into a directory.";
        sheet.text(about, theme::PLAIN);
        return files_below(sheet, document, node);
    }
    condition(sheet, document.volume(), node, document.is_repaired);
    files_below(sheet, document, node);
    faults(sheet, document, node);
    sheet.gap();
    let about = &document.volume()[node];
    let size = (!about.is_dir()).then(|| text::size(about.size));
    let time = document
        .analysis
        .modified(node)
        .map(|time| time.civil().strftime("%Y-%m-%d %H:%M").to_string());
    let figures: Vec<String> = size.into_iter().chain(time).collect();
    if !figures.is_empty() {
        sheet.text(&figures.join(", "), theme::PLAIN);
    }
    chain(sheet, document, node);
    if let Some(entry) = document.analysis.entry(node) {
        sheet.heading(&format!("{} at {:#x}", entry.name, document.base + entry.span.start));
        fields(sheet, &entry, None);
    }
}

/// What became of a node that is not sound, and why.
pub fn condition(sheet: &mut Sheet, volume: &Volume, node: NodeId, is_repaired: bool) {
    let Some(damage) = volume.damage.get(&node) else { return };
    let glyph = theme::condition(damage.condition);
    let words = format!("{}: {}", damage.condition.label(is_repaired), damage.reason);
    sheet.marked(glyph, &words, theme::STRONG);
    if damage.condition == Condition::Guessed
        && let Some(certain @ 1..) = damage.guessed_from
    {
        sheet.hanging(
            "  ".into(),
            &format!("The first {} are correct.", text::size(certain)),
            theme::PLAIN,
        );
    }
}

fn files_below(sheet: &mut Sheet, document: &Document, dir: NodeId) {
    let Some(tally) = document.conditions.below(dir) else { return };
    sheet.text(&format!("In this folder, {}.", tally.details(document.is_repaired)), theme::STRONG);
}

fn faults(sheet: &mut Sheet, document: &Document, node: NodeId) {
    let findings = document.findings_on(node);
    for finding in findings.iter().take(FINDINGS_SHOWN).map(|&index| &document.findings[index]) {
        // A folded finding's words are about its first node only.
        let is_about_other = finding.node.is_some_and(|first| first != node);
        let words = if is_about_other { finding.code.name() } else { &finding.message };
        sheet.marked(theme::severity(finding.severity()), words, theme::PLAIN);
    }
    if findings.len() > FINDINGS_SHOWN {
        sheet.text(&format!("and {} more", findings.len() - FINDINGS_SHOWN), theme::FAINT);
    }
    let node = &document.volume()[node];
    let remark = match node.recovery() {
        Some(Recovery::Intact) => "Deleted. No other file uses its space, so x can copy it out.",
        Some(Recovery::Uncertain) => {
            "Deleted. It may have been fragmented, so its content may be wrong."
        }
        Some(Recovery::PartlyOverwritten) => "Deleted, and partly overwritten since.",
        Some(Recovery::Gone) => "Deleted, and none of its content is left.",
        None if node.flags.has(Flags::UNRECORDED) => "Found without a directory entry.",
        None if node.flags.has(Flags::ALIAS) => "A hard link: another name for the same file.",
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
    let names = structure.fields.iter().map(|field| width(field.name)).max().unwrap_or(0) + 2;
    let values = structure.fields.iter().map(|field| width(&field.value));
    let is_cramped =
        values.clone().any(|cells| names + cells > sheet.width) && sheet.width < NARROW;
    let values = values.filter(|&cells| cells <= sheet.width / 4).max().unwrap_or(0) + 2;
    for (index, field) in structure.fields.iter().enumerate() {
        let [name_style, value_style] = if cursor.is_some_and(|at| field.span.contains(at)) {
            [theme::SELECTED; 2]
        } else {
            [theme::field(index), theme::PLAIN]
        };
        let name = |cells: usize| Span::styled(format!("{:cells$}", field.name), name_style);
        let (value, cells) = (&field.value, width(&field.value));
        if is_cramped && width(field.name) + cells < sheet.width {
            sheet.line(vec![name(sheet.width - cells), Span::styled(value.clone(), value_style)]);
        } else if is_cramped {
            sheet.line(name(0));
            sheet.hanging("  ".into(), value, value_style);
        } else if cells < values && names + values + ROOM_FOR_HELP <= sheet.width {
            let gap = Span::raw(" ".repeat(values - cells));
            let lead = vec![name(names), Span::styled(value.clone(), value_style), gap];
            sheet.hanging(lead.into(), field.help, theme::FAINT);
        } else {
            sheet.hanging(name(names).into(), value, value_style);
        }
    }
}
