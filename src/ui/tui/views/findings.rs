//! What is wrong, worst first, with the explanation and the fix.

use ratatui::prelude::*;

use super::entry;
use super::{View, ViewRequest};
use crate::device::Span as Bytes;
use crate::model::{Finding, Fix, NodeId, Volume};
use crate::text;
use crate::ui::tui::document::{Document, Focus, touches};
use crate::ui::tui::keys::{Command, Direction, Motion};
use crate::ui::tui::search;
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, FoldingList, FoldingRow, Pager, Sheet};

pub struct FindingsView {
    /// A row for each finding. A folded one unfolds into its other places.
    outline: FoldingList,
    code_cells: usize,
    details: Pager,
}

impl FindingsView {
    pub fn new(document: &Document) -> Self {
        let mut outline = FoldingList::default();
        outline.renew(0, document.findings.len());
        let codes = document.findings.iter().map(|finding| finding.code.name().len());
        Self { outline, code_cells: codes.max().unwrap_or(0), details: Pager::default() }
    }

    fn row(&self, document: &Document, row: FoldingRow) -> (Line<'static>, Line<'static>) {
        let finding = &document.findings[row.item];
        if let Some(member) = row.member {
            return place_row(document.volume(), finding.others[member], 0);
        }
        let code =
            Span::styled(format!(" {:1$}  ", finding.code.name(), self.code_cells), theme::ACCENT);
        let left =
            vec![theme::severity(finding.severity()), code, Span::raw(document.sentence(finding))];
        let mut right = Line::from(self.outline.handle(row.item, finding.others.len()));
        if document.marks.as_ref().is_some_and(|marks| marks.is_new(finding)) {
            right.push_span(Span::styled(" ~new", theme::CHANGED));
        }
        (left.into(), right)
    }
}

/// One more place of a folded finding. `start` is what its span counts from.
pub fn place_row(
    volume: &Volume,
    (node, span): (Option<NodeId>, Option<Bytes>),
    start: u64,
) -> (Line<'static>, Line<'static>) {
    let mut left = Line::from(Span::styled("  │ ", theme::FAINT));
    if let Some(span) = span {
        left.push_span(Span::styled(format!("{:#x}  ", start + span.start), theme::FAINT));
    }
    let Some(node) = node else { return (left, Line::default()) };
    left.push_span(volume.shown(node));
    (left, theme::named_condition(volume.condition(node)).into())
}

/// The file in one of those rows, and what became of it.
pub fn describe_member(sheet: &mut Sheet, volume: &Volume, finding: &Finding, row: FoldingRow) {
    if let Some(node) = row.member.and_then(|member| finding.others[member].0) {
        sheet.text(&volume.shown(node), theme::HEADING);
        entry::condition(sheet, volume, node, false);
        sheet.gap();
    }
}

/// A list of `rows` and its details: side by side if the list is long and the window wide.
fn list_and_details(area: Rect, rows: usize) -> [Rect; 2] {
    let max_rows = usize::from(area.height) * 2 / 5;
    match area.width {
        140.. if rows + 2 > max_rows => widgets::beside(area, area.width / 2),
        _ if area.height < 12 => [area, Rect::ZERO],
        _ => widgets::above(area, (rows + 2).min(max_rows) as u16),
    }
}

/// What a fix does, and whether it loses or guesses anything.
pub fn describe_fix(sheet: &mut Sheet, fix: &Fix, is_lossy: bool) {
    let Span { content, style } = theme::cost(is_lossy, fix.guessed);
    sheet.marked(
        Span::styled(format!("Fix ({content}):"), style.bold()),
        &fix.summary,
        theme::PLAIN,
    );
}

fn describe(sheet: &mut Sheet, document: &Document, finding: &Finding) {
    sheet.text(&document.sentence(finding), theme::STRONG);
    if let Some(span) = finding.span {
        let structure = document.describe(span.start);
        let field = structure.field_at(span.start).filter(|field| span.len <= field.span.len);
        let field =
            field.map(|field| format!(", {} = {}", field.name, field.value)).unwrap_or_default();
        let bytes = text::count(span.len, "byte");
        sheet.text(
            &format!("{bytes} at {:#x}: {}{field}", span.start, structure.name),
            theme::FAINT,
        );
    }
    if let Some(fix) = &finding.fix {
        sheet.gap();
        describe_fix(sheet, fix, fix.lossy);
    }
    if !finding.others.is_empty() {
        let others = text::count(finding.others.len(), "other place");
        sheet.text(&format!("→ lists its {others}."), theme::FAINT);
    }
    sheet.gap();
    let about = finding.code.explanation();
    sheet.pairs(&[
        ("meaning", about.meaning.into()),
        ("cause", about.cause.into()),
        ("fix", about.fix.into()),
    ]);
    if let Some(span) = finding.span {
        let structure = document.describe(span.start);
        if structure.fields.len() > 1 {
            sheet.heading(&format!("{} at {:#x}", structure.name, structure.span.start));
            let is_part = span.len < structure.span.len;
            entry::fields(sheet, &structure, is_part.then_some(span.start));
        }
    }
}

fn open(document: &Document, place: Focus) -> ViewRequest {
    match (place.offset, place.node) {
        (Some(offset), _) if offset < document.len_of(None) => ViewRequest::Jump(Tab::Hex, place),
        (_, Some(_)) => ViewRequest::Jump(Tab::Files, place),
        (Some(_), None) => ViewRequest::Say("Those bytes are past the end of the image".into()),
        (None, None) => ViewRequest::Say("This finding has no address".into()),
    }
}

impl View for FindingsView {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let Some(selected) = self.outline.selected() else {
            let inner = widgets::pane(buffer, area, "Findings");
            let mut sheet = Sheet::new(inner.width);
            if let Some(error) = &document.no_volume {
                sheet.text(&format!("{}.", text::capitalised(error.message())), theme::BAD);
            } else if document.rescue.is_some() {
                let words = "These files were found by a search. No volume was checked.";
                sheet.text(words, theme::PLAIN);
            } else {
                let tick = Span::styled("✓", theme::GOOD.bold());
                sheet.marked(tick, "No findings: the volume is clean.", theme::PLAIN);
            }
            return sheet.draw(buffer, inner);
        };
        let finding = &document.findings[selected.item];
        let len = self.outline.rows.len();
        let [main, side] = list_and_details(area, len);
        let inner = widgets::pane(buffer, main, "Findings");
        let mut list = std::mem::take(&mut self.outline.list);
        list.draw(buffer, [main, inner], len, |index| self.row(document, self.outline.rows[index]));
        self.outline.list = list;
        let title = format!("{}: {}", finding.severity().name(), finding.code.name());
        self.details.show(buffer, side, &title, |sheet| {
            describe_member(sheet, document.volume(), finding, selected);
            describe(sheet, document, finding);
        });
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest> {
        let members = document.findings[self.outline.selected()?.item].others.len();
        match command {
            Command::Move(motion) => self.outline.go(motion, members),
            Command::ExpandAll => self.outline.go(Motion::Right, members),
            Command::Open => return Some(open(document, self.place(document))),
            _ => {}
        }
        None
    }

    fn click(&mut self, _: &Document, at: Position) -> bool {
        self.outline.click(at)
    }

    fn place(&self, document: &Document) -> Focus {
        let Some(row) = self.outline.selected() else { return Focus::default() };
        let finding = &document.findings[row.item];
        let (node, span) =
            row.member.map_or((finding.node, finding.span), |member| finding.others[member]);
        Focus { node, offset: span.map(|span| span.start), position: None }
    }

    fn reveal(&mut self, document: &Document, place: Focus) {
        if self.place(document) == place {
            return;
        }
        let at_offset = place
            .offset
            .and_then(|offset| document.findings.iter().position(|f| touches(f, offset)));
        let on_node = place.node.and_then(|node| document.findings_on(node).first().copied());
        if let Some(item) = at_offset.or(on_node) {
            self.outline.select(item);
        }
    }

    fn search(&mut self, document: &Document, query: &str, direction: Direction) -> Option<bool> {
        let mut matches = search::matcher(query);
        let FoldingList { rows, list } = &mut self.outline;
        let found = direction.around(list.selected, rows.len()).find(|&index| {
            let finding = &document.findings[rows[index].item];
            let Some(member) = rows[index].member else {
                return matches(finding.code.name().as_bytes())
                    || matches(document.sentence(finding).as_bytes());
            };
            finding.others[member]
                .0
                .is_some_and(|node| matches(&document.volume().listed_path(node)))
        });
        list.selected = found.unwrap_or(list.selected);
        Some(found.is_some())
    }

    fn carry_over(&mut self, earlier: &Document, document: &Document) -> bool {
        let Some(row) = self.outline.selected() else { return false };
        let old = &earlier.findings[row.item];
        let node = old.node.and_then(|node| document.counterpart(earlier, node));
        let is_same = |finding: &Finding| {
            (finding.code, finding.node) == (old.code, node)
                && (node.is_some() || finding.span == old.span)
        };
        let item = document.findings.iter().position(is_same);
        *self = Self::new(document);
        self.outline.select(item.unwrap_or(0));
        true
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
