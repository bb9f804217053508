//! The result of a repair plan: the findings that remain, the changes to the tree, and the files' conditions.

use ratatui::prelude::*;

use crate::format::Analysis;
use crate::ui::tui::changes::TreeChange;
use crate::ui::tui::document::{Document, sentence};
use crate::ui::tui::proposal::RepairProposal;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::Sheet;

/// More than any pane has room for. The preview has them all.
const FINDINGS_SHOWN: usize = 100;

pub fn list_findings(sheet: &mut Sheet, analysis: &Analysis) {
    for finding in analysis.findings.iter().take(FINDINGS_SHOWN) {
        let words = format!(" {}  {}", finding.code.name(), sentence(&analysis.volume, finding));
        sheet.line(vec![theme::severity(finding.severity()), Span::raw(words)]);
    }
}

pub fn describe(sheet: &mut Sheet, proposal: &RepairProposal) {
    let is_clean = proposal.after.analysis.errors().next().is_none();
    let is_certain = !proposal.after.conditions.tally.worst().is_doubtful();
    let style = if is_clean && is_certain { theme::GOOD.bold() } else { theme::STRONG };
    sheet.text(&format!("{}.", proposal.summary()), style);
    list_findings(sheet, &proposal.after.analysis);
    for change in &proposal.tree_changes {
        let (mark, style, words) = match change {
            TreeChange::Added(words) => ("+ ", theme::GOOD, words),
            TreeChange::Removed(words) => ("- ", theme::BAD, words),
            TreeChange::Resized(words) => ("~ ", theme::CAUTION, words),
        };
        sheet.line(vec![Span::styled(mark, style.bold()), Span::raw(words.clone())]);
    }
}

/// The tally, and a row for each doubtful condition with its first files.
pub fn conditions(sheet: &mut Sheet, after: &Document) {
    sheet.text(&format!("{}.", after.conditions.tally), theme::STRONG);
    for (condition, paths) in after.conditions.doubtful(after.volume()) {
        sheet.line(vec![theme::named_condition(condition), Span::raw(format!(": {paths}"))]);
    }
}
