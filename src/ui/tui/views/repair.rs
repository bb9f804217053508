//! The repair plan: each fix with its cost and its bytes, and what would remain.

use std::sync::Arc;

use foldhash::HashSet;
use ratatui::prelude::*;

use super::afterwards;
use super::differences::list_differences;
use super::findings::{describe_fix, describe_member, place_row};
use crate::format::Analysis;
use crate::job::image::OpenVolume;
use crate::model::Finding;
use crate::text;
use crate::ui::tui::document::sentence;
use crate::ui::tui::keys::Command;
use crate::ui::tui::proposal::{Planned, RepairProposal, is_safe};
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, FoldingList, FoldingRow, Pager, Sheet};
use crate::write::plan::repair::Choice;

#[derive(Clone, Copy)]
enum Item {
    /// The fix of this finding, which can be switched off.
    Fix(usize),
    /// A step of the plan for a fault that another fix uncovers.
    Consequence(usize),
    Bookkeeping,
}

pub struct RepairPlan {
    pub checked: OpenVolume,
    /// Its `declined` is kept in order.
    pub choice: Choice,
    /// Holds also for the faults that a fix uncovers, which have no checkbox.
    pub is_only_safe: bool,
    planned: Planned,
    /// The choice has changed, and the plan is being made again.
    pub is_stale: bool,
    /// The findings whose fix any plan has measured to lose data. It stays lossy when switched off.
    measured_lossy: HashSet<usize>,
    items: Vec<Item>,
    outline: FoldingList,
    pub details: Pager,
}

impl RepairPlan {
    pub fn new(checked: OpenVolume, planned: Planned) -> Self {
        let mut plan = Self {
            checked,
            choice: Choice::default(),
            is_only_safe: false,
            planned: Ok(None),
            is_stale: true,
            measured_lossy: HashSet::default(),
            items: Vec::new(),
            outline: FoldingList::default(),
            details: Pager::default(),
        };
        plan.accept(planned);
        plan
    }

    pub fn proposal(&self) -> Option<&Arc<RepairProposal>> {
        self.planned.as_ref().ok()?.as_ref()
    }

    /// The indices of the findings that have a fix.
    fn fixable(&self) -> impl Iterator<Item = usize> {
        let findings = &self.checked.analysis.findings;
        (0..findings.len()).filter(|&index| findings[index].fix.is_some())
    }

    pub fn accept(&mut self, planned: Planned) {
        (self.planned, self.is_stale) = (planned, false);
        self.items = self.fixable().map(Item::Fix).collect();
        let fixes = self.items.len();
        if let Some(proposal) = self.proposal().cloned() {
            for (index, step) in proposal.repair.steps.iter().enumerate() {
                if step.original.is_none() {
                    self.items.push(Item::Consequence(index));
                } else if step.is_lossy() {
                    self.measured_lossy.extend(step.original);
                }
            }
            if !proposal.bookkeeping.rows.is_empty() {
                self.items.push(Item::Bookkeeping);
            }
        }
        self.outline.renew(fixes, self.items.len());
    }

    fn selected(&self) -> Option<Item> {
        Some(self.items[self.outline.selected()?.item])
    }

    fn is_declined(&self, finding: usize) -> bool {
        self.choice.declined.binary_search(&finding).is_ok()
    }

    fn is_lossy(&self, item: Item) -> bool {
        match item {
            Item::Fix(index) => {
                self.checked.analysis.findings[index].is_lossy()
                    || self.measured_lossy.contains(&index)
            }
            Item::Consequence(index) => {
                self.proposal().is_some_and(|proposal| proposal.repair.steps[index].is_lossy())
            }
            Item::Bookkeeping => false,
        }
    }

    fn is_safe(&self, finding: usize) -> bool {
        !self.is_lossy(Item::Fix(finding)) && is_safe(&self.checked.analysis.findings[finding])
    }

    /// True if the choice of fixes has changed.
    pub fn act(&mut self, command: Command) -> bool {
        match (command, self.selected()) {
            (Command::Toggle, Some(Item::Fix(index))) => self.toggle(index),
            (Command::ToggleAll, _) if self.choice.declined.is_empty() => {
                self.choice = Choice { declined: self.fixable().collect(), ..Choice::default() };
            }
            (Command::ToggleAll, _) => self.choice = Choice::default(),
            (Command::KeepSafe, _) => {
                let declined = self.fixable().filter(|&index| !self.is_safe(index)).collect();
                self.choice = Choice { declined, ..Choice::default() };
            }
            (Command::Preen, _) => {
                let declined =
                    self.fixable().filter(|&index| self.is_lossy(Item::Fix(index))).collect();
                self.choice = Choice { declined, lossless: true, ..Choice::default() };
            }
            _ => {
                self.navigate(command);
                return false;
            }
        }
        if command != Command::Toggle {
            self.is_only_safe = command == Command::KeepSafe;
        }
        true
    }

    fn toggle(&mut self, finding: usize) {
        match self.choice.declined.binary_search(&finding) {
            Ok(position) => {
                self.choice.declined.remove(position);
                self.is_only_safe &= self.is_safe(finding);
                if self.is_lossy(Item::Fix(finding)) {
                    self.choice.lossless = false;
                }
            }
            Err(position) => self.choice.declined.insert(position, finding),
        }
    }

    fn navigate(&mut self, command: Command) {
        match command {
            Command::Scroll(direction) => self.details.scroll(direction),
            Command::Move(motion) => {
                let selected = self.selected().and_then(|item| self.finding(item));
                let members = selected.map_or(0, |(_, finding)| finding.others.len());
                self.outline.go(motion, members);
                self.details.rewind();
            }
            _ => {}
        }
    }

    pub fn click(&mut self, at: Position) -> bool {
        self.details.rewind();
        self.outline.click(at)
    }

    fn finding(&self, item: Item) -> Option<(&Analysis, &Finding)> {
        match item {
            Item::Fix(index) => {
                Some((&self.checked.analysis, &self.checked.analysis.findings[index]))
            }
            Item::Consequence(index) => {
                let step = &self.proposal()?.repair.steps[index];
                Some((&step.seen_in, step.finding()))
            }
            Item::Bookkeeping => None,
        }
    }

    fn row(&self, row: FoldingRow) -> (Line<'static>, Line<'static>) {
        let item = self.items[row.item];
        let tick = match item {
            Item::Fix(index) if self.is_declined(index) => Span::raw("[ ] "),
            Item::Fix(_) => Span::styled("[x] ", theme::GOOD.bold()),
            _ => Span::styled(" +  ", theme::FAINT),
        };
        let Some((analysis, finding @ Finding { fix: Some(fix), .. })) = self.finding(item) else {
            return (vec![tick, Span::raw("update the counters")].into(), Line::default());
        };
        if let Some(member) = row.member {
            return place_row(&analysis.volume, finding.others[member], self.checked.start);
        }
        let path = finding.node.map(|node| widgets::fit_end(&analysis.volume.shown(node), 28));
        let what = Span::styled(path.unwrap_or(finding.code.name().into()) + ": ", theme::ACCENT);
        let mut right = Line::from(theme::cost(self.is_lossy(item), fix.guessed));
        if !finding.others.is_empty() {
            let handle = self.outline.handle(row.item, finding.others.len());
            right.spans.splice(0..0, [handle, Span::raw("  ")]);
        }
        (vec![tick, what, Span::raw(fix.summary.clone())].into(), right)
    }

    fn describe(&self, sheet: &mut Sheet, row: FoldingRow) {
        let item = self.items[row.item];
        if let Some((analysis, finding @ Finding { fix: Some(fix), .. })) = self.finding(item) {
            describe_member(sheet, &analysis.volume, finding, row);
            let words = sentence(&analysis.volume, finding);
            sheet.marked(theme::severity(finding.severity()), &words, theme::STRONG);
            describe_fix(sheet, fix, self.is_lossy(item));
            if fix.guessed && self.choice.lossless {
                sheet.text(
                    "The uncertain data is moved from the file to /FOUND.000 or /lost+found.",
                    theme::PLAIN,
                );
            }
        }
        if !self.is_stale
            && let Some(proposal) = self.proposal()
        {
            self.describe_writes(sheet, proposal, item);
        }
    }

    fn describe_writes(&self, sheet: &mut Sheet, proposal: &RepairProposal, item: Item) {
        let step = match item {
            Item::Fix(index) if self.is_declined(index) => {
                return sheet.text("Switched off: this problem remains.", theme::FAINT);
            }
            Item::Fix(index) => {
                let step =
                    proposal.repair.steps.iter().position(|step| step.original == Some(index));
                if step.is_none() && !proposal.repair.outcomes[index].is_fixed {
                    return sheet.text("This fix needs others that are switched off.", theme::BAD);
                }
                step
            }
            Item::Consequence(index) => {
                sheet.text("The other fixes make this one necessary.", theme::FAINT);
                Some(index)
            }
            Item::Bookkeeping => return list_differences(sheet, &proposal.bookkeeping),
        };
        let Some(step) = step else {
            return sheet.text("The other fixes also solve this.", theme::FAINT);
        };
        if let Some(obstacle) = &proposal.repair.steps[step].obstacle {
            sheet.text(&format!("Cannot be done in full: {obstacle}"), theme::BAD);
        }
        sheet.gap();
        list_differences(sheet, &proposal.differences[step]);
    }

    /// Fills the pane of what would remain. Its `closing` rows are in sight however long that is.
    fn describe_outcome(&self, sheet: &mut Sheet, closing: &mut Sheet) {
        if self.is_stale {
            return sheet.text("Planning…", theme::FAINT);
        }
        let before = &self.checked.analysis;
        match &self.planned {
            Err(error) => sheet.text(&text::capitalised(&error.to_string()), theme::BAD),
            Ok(Some(proposal)) => {
                afterwards::describe(sheet, proposal);
                if let Some(why) = before.volume.geometry_guess {
                    closing.text(
                        &format!("The layout of the volume is a guess: {why}."),
                        theme::CAUTION.bold(),
                    );
                }
                afterwards::conditions(closing, &proposal.after);
            }
            Ok(None) => {
                let mut declined =
                    self.choice.declined.iter().map(|&index| before.findings[index].code);
                if let Some(code) = declined.find(|code| code.is_foundation()) {
                    return sheet.text(
                        &format!("The other fixes depend on the fix for {}.", code.name()),
                        theme::BAD,
                    );
                }
                sheet.text("No fix is chosen, so these problems remain:", theme::STRONG);
                afterwards::list_findings(sheet, before);
            }
        }
    }

    pub fn draw(&mut self, buffer: &mut Buffer, area: Rect) {
        let is_wide = area.width >= 140;
        let [left, right] =
            widgets::beside(area, if is_wide { area.width / 2 } else { area.width });
        let (mut outcome, mut closing) = (Sheet::inside(left), Sheet::inside(left));
        self.describe_outcome(&mut outcome, &mut closing);
        let list_rows = self.outline.rows.len() + 2;
        let outcome_rows = if is_wide {
            left.height - list_rows.min(usize::from(left.height) * 2 / 3) as u16
        } else {
            let wanted =
                outcome.pane_height(area.height / 3 - area.height / 20) + closing.height() as u16;
            wanted.min(left.height / 2)
        };
        let [upper, lower] = widgets::above(left, left.height - outcome_rows);
        let panes = if is_wide || area.height < 14 {
            [upper, right]
        } else {
            widgets::above(upper, list_rows.min(usize::from(upper.height) / 2) as u16)
        };
        self.draw_fixes(buffer, panes);

        let inner = widgets::pane(buffer, lower, "Afterwards");
        let room = usize::from(inner.height).saturating_sub(closing.height());
        if outcome.height() > room {
            widgets::caption(buffer, lower, "Enter shows all");
        }
        let [top, bottom] = widgets::above(inner, outcome.height().min(room) as u16);
        outcome.draw(buffer, top);
        closing.draw(buffer, bottom);
    }

    fn draw_fixes(&mut self, buffer: &mut Buffer, [main, side]: [Rect; 2]) {
        let (inner, selected) = (widgets::pane(buffer, main, "Fixes"), self.outline.selected());
        let (mut list, mut details) =
            (std::mem::take(&mut self.outline.list), std::mem::take(&mut self.details));
        let rows = &self.outline.rows;
        list.draw(buffer, [main, inner], rows.len(), |index| self.row(rows[index]));
        if let Some(row) = selected {
            let title = self
                .finding(self.items[row.item])
                .map_or("counters", |(_, finding)| finding.code.name());
            details.show(buffer, side, title, |sheet| self.describe(sheet, row));
        }
        (self.outline.list, self.details) = (list, details);
    }
}
