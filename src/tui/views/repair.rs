//! The repair plan: each fix with its bytes, and what would remain.

use std::sync::Arc;

use ratatui::prelude::*;

use super::findings::describe_fix;
use crate::format::Analysis;
use crate::image::OpenVolume;
use crate::model::Finding;
use crate::plan::repair::Choice;
use crate::text;

use crate::tui::changes::TreeChange;
use crate::tui::difference::Differences;
use crate::tui::document::sentence;
use crate::tui::keys::Command;
use crate::tui::proposal::{Planned, RepairProposal};
use crate::tui::theme;
use crate::tui::widgets::{self, List, Pager, Sheet};

#[derive(Clone, Copy)]
enum Row {
    /// The fix of this finding, which can be switched off.
    Fix(usize),
    /// A step of the plan for a fault that another fix uncovers.
    Consequence(usize),
    Bookkeeping,
}

pub struct RepairPlan {
    pub checked: OpenVolume,
    pub choice: Choice,
    planned: Planned,
    /// The ticks have changed, and the plan is being made again.
    pub is_stale: bool,

    rows: Vec<Row>,
    list: List,
    pub details: Pager,
}

impl RepairPlan {
    pub fn new(checked: OpenVolume, planned: Planned) -> Self {
        let (choice, rows, list, details) = Default::default();
        let mut plan =
            Self { checked, choice, planned: Ok(None), is_stale: true, rows, list, details };
        plan.accept(planned);
        plan
    }

    pub fn proposal(&self) -> Option<&Arc<RepairProposal>> {
        self.planned.as_ref().ok()?.as_ref()
    }

    fn fixable(&self) -> impl Iterator<Item = (usize, &Finding)> {
        self.checked
            .analysis
            .findings
            .iter()
            .enumerate()
            .filter(|(_, finding)| finding.fix.is_some())
    }

    pub fn accept(&mut self, planned: Planned) {
        (self.planned, self.is_stale) = (planned, false);
        let mut rows: Vec<Row> = self.fixable().map(|(index, _)| Row::Fix(index)).collect();
        if let Some(proposal) = self.proposal() {
            let uncovered = proposal
                .repair
                .steps
                .iter()
                .enumerate()
                .filter(|(_, step)| step.original.is_none());
            rows.extend(uncovered.map(|(index, _)| Row::Consequence(index)));
            rows.extend((!proposal.bookkeeping.rows.is_empty()).then_some(Row::Bookkeeping));
        }
        self.list.selected = self.list.selected.min(rows.len().saturating_sub(1));
        self.rows = rows;
    }

    /// True if the choice of fixes has changed.
    pub fn act(&mut self, command: Command) -> bool {
        let declining = |unwanted: fn(&Finding) -> bool| Choice {
            declined: self
                .fixable()
                .filter(|(_, finding)| unwanted(finding))
                .map(|(index, _)| index)
                .collect(),
            ..Choice::default()
        };
        let mut declined = self.choice.declined.clone();
        self.choice = match (command, self.rows.get(self.list.selected)) {
            (Command::Toggle, Some(&Row::Fix(index))) => {
                match declined.iter().position(|&other| other == index) {
                    Some(position) => drop(declined.remove(position)),
                    None => declined.push(index),
                }
                Choice { declined, ..Choice::default() }
            }
            (Command::ToggleAll, _) if declined.is_empty() => declining(|_| true),
            (Command::ToggleAll, _) => Choice::default(),
            (Command::KeepSafe, _) => Choice { lossless: true, ..declining(Finding::is_lossy) },
            _ => {
                self.navigate(command);
                return false;
            }
        };
        true
    }

    fn navigate(&mut self, command: Command) {
        match command {
            Command::Scroll(direction) => self.details.scroll(direction),
            Command::Move(motion) => {
                self.list.go(motion, self.rows.len());
                self.details.rewind();
            }
            _ => {}
        }
    }

    pub fn click(&mut self, at: Position) -> bool {
        self.details.rewind();
        self.list.click(at, self.rows.len())
    }

    fn finding(&self, row: Row) -> Option<(&Analysis, &Finding)> {
        match row {
            Row::Fix(index) => {
                Some((&self.checked.analysis, &self.checked.analysis.findings[index]))
            }
            Row::Consequence(index) => {
                let step = &self.proposal()?.repair.steps[index];
                Some((&step.seen_in, step.finding()))
            }
            Row::Bookkeeping => None,
        }
    }

    fn row(&self, row: Row) -> (Line<'static>, Line<'static>) {
        let tick = match row {
            Row::Fix(index) if self.choice.declined.contains(&index) => Span::raw("[ ] "),
            Row::Fix(_) => Span::styled("[x] ", theme::GOOD.bold()),
            _ => Span::styled(" +  ", theme::FAINT),
        };
        let Some((analysis, finding)) = self.finding(row) else {
            return (
                vec![tick, Span::raw("bring counts and hints up to date")].into(),
                Line::default(),
            );
        };
        let path = finding.node.map(|node| widgets::fit_end(&analysis.volume.shown(node), 28));
        let subject = Span::styled(
            format!("{}: ", path.unwrap_or(finding.code.name().into())),
            theme::ACCENT,
        );
        let summary =
            Span::raw(finding.fix.as_ref().map(|fix| fix.summary.clone()).unwrap_or_default());
        let cost = match finding.is_lossy() {
            true => Span::styled("lossy", theme::BAD.bold()),
            false => Span::styled("safe", theme::GOOD),
        };
        (vec![tick, subject, summary].into(), cost.into())
    }

    fn describe(&self, sheet: &mut Sheet, row: Row) {
        if let Some((analysis, finding)) = self.finding(row) {
            sheet.marked(
                theme::severity(finding.severity()),
                &sentence(&analysis.volume, finding),
                theme::STRONG,
            );
            finding.fix.iter().for_each(|fix| describe_fix(sheet, fix));
        }
        let Some(proposal) = self.proposal().filter(|_| !self.is_stale) else { return };
        let step = match row {
            Row::Fix(index) if self.choice.declined.contains(&index) => {
                return sheet.text("Switched off: this stays as it is.", theme::FAINT);
            }
            Row::Fix(index) => {
                proposal.repair.steps.iter().position(|step| step.original == Some(index))
            }
            Row::Consequence(index) => {
                sheet.text("This follows from the other fixes.", theme::FAINT);
                Some(index)
            }
            Row::Bookkeeping => return list_differences(sheet, &proposal.bookkeeping),
        };
        let Some(step) = step else {
            return sheet.text("The other fixes see to this too.", theme::FAINT);
        };
        if let Some(obstacle) = &proposal.repair.steps[step].obstacle {
            sheet.text(&format!("Cannot be done in full: {obstacle}"), theme::BAD);
        }
        sheet.gap();
        list_differences(sheet, &proposal.differences[step]);
    }

    fn describe_outcome(&self, sheet: &mut Sheet) {
        let before = &self.checked.analysis;
        let foundation = self
            .choice
            .declined
            .iter()
            .map(|&index| before.findings[index].code)
            .find(|code| code.is_foundation());
        let after = match (&self.planned, foundation) {
            _ if self.is_stale => return sheet.text("Planning…", theme::FAINT),
            (Err(error), _) => {
                return sheet.text(&widgets::capitalised(&error.to_string()), theme::BAD);
            }
            (Ok(None), Some(code)) => {
                return sheet.text(
                    &format!("No other fix is right without the one for {}.", code.name()),
                    theme::BAD,
                );
            }
            (Ok(None), None) => {
                sheet.text("No fix is chosen, so everything remains.", theme::STRONG);
                before
            }
            (Ok(Some(proposal)), _) => {
                let is_clean = proposal.after.analysis.errors().next().is_none();
                let style = if is_clean { theme::GOOD.bold() } else { theme::STRONG };
                sheet.text(&format!("{}.", proposal.summary()), style);
                &proposal.after.analysis
            }
        };
        for finding in &after.findings {
            let words = format!(" {}  {}", finding.code.name(), sentence(&after.volume, finding));
            sheet.line(vec![theme::severity(finding.severity()), Span::raw(words)]);
        }
        for change in self.proposal().iter().flat_map(|proposal| &proposal.tree_changes) {
            let (mark, style, words) = match change {
                TreeChange::Added(words) => ("+ ", theme::GOOD, words),
                TreeChange::Removed(words) => ("- ", theme::BAD, words),
                TreeChange::Resized(words) => ("~ ", theme::CAUTION, words),
            };
            sheet.line(vec![Span::styled(mark, style.bold()), Span::raw(words.clone())]);
        }
    }

    pub fn draw(&mut self, buffer: &mut Buffer, area: Rect) {
        let is_wide = area.width >= 140;
        let [left, right] =
            widgets::beside(area, if is_wide { area.width / 2 } else { area.width });
        let mut outcome = Sheet::inside(left);
        self.describe_outcome(&mut outcome);
        let outcome_rows = match is_wide {
            true => {
                left.height - (self.rows.len() + 2).min(usize::from(left.height) * 2 / 3) as u16
            }
            false => outcome.pane_height(area.height / 3 - area.height / 20),
        };
        let [upper, lower] = widgets::above(left, left.height - outcome_rows);
        let list_rows = (self.rows.len() + 2).min(usize::from(upper.height) / 2) as u16;
        let [main, side] = if is_wide || area.height < 14 {
            [upper, right]
        } else {
            widgets::above(upper, list_rows)
        };

        let inner = widgets::pane(buffer, main, "Fixes");
        let (mut list, mut details) =
            (std::mem::take(&mut self.list), std::mem::take(&mut self.details));
        list.draw(buffer, [main, inner], self.rows.len(), |index| self.row(self.rows[index]));
        if let Some(&row) = self.rows.get(list.selected) {
            let title =
                self.finding(row).map_or("counts and hints", |(_, finding)| finding.code.name());
            details.show(buffer, side, title, |sheet| self.describe(sheet, row));
        }
        (self.list, self.details) = (list, details);

        let inner = widgets::pane(buffer, lower, "Afterwards");
        if outcome.height() > inner.height.into() {
            widgets::caption(buffer, lower, "Enter shows all");
        }
        outcome.draw(buffer, inner);
    }
}

fn list_differences(sheet: &mut Sheet, differences: &Differences) {
    if differences.rows.is_empty() {
        return sheet.text("It changes no bytes of its own.", theme::FAINT);
    }
    let pad = sheet.column(differences.rows.iter().map(|row| row.what.as_str()));
    let mut last = None;
    for row in &differences.rows {
        let heading = (&row.structure, &row.owner);
        if last.replace(heading) != Some(heading) {
            let owner = Span::styled(
                format!("  {}", row.owner.as_deref().unwrap_or_default()),
                theme::FAINT,
            );
            sheet.line(vec![Span::styled(row.structure.clone(), theme::HEADING), owner]);
        }
        let [old, new] = row.values.clone().unwrap_or(row.bytes.clone());
        let mut line = Line::from(vec![
            Span::styled(format!("  {:#08x}  ", row.offset), theme::FAINT),
            Span::raw(pad(&row.what)),
            Span::styled(old, theme::BAD),
            Span::raw(" → "),
            Span::styled(new, theme::GOOD.bold()),
        ]);
        let bytes = format!("{} → {}", row.bytes[0], row.bytes[1]);
        let room = sheet.width.saturating_sub(line.width());
        if row.values.is_some() && widgets::width(&bytes) + 2 <= room {
            line.push_span(Span::styled(format!("{bytes:>room$}"), theme::FAINT));
        }
        sheet.line(line);
    }
    if differences.untold > 0 {
        sheet.text(&format!("and {} more", text::size(differences.untold)), theme::FAINT);
    }
}
