//! What is wrong, worst first, with the explanation and the fix.

use ratatui::prelude::*;

use super::entry;
use super::view::{Request, View};
use crate::model::{Finding, Fix};
use crate::text;
use crate::tui::document::{Document, Place, touches};
use crate::tui::keys::{Command, Direction};
use crate::tui::search;
use crate::tui::tab::Tab;
use crate::tui::theme;
use crate::tui::widgets::{self, List, Pager, Sheet};

const OTHERS_SHOWN: usize = 50;

#[derive(Default)]
pub struct Findings {
    list: List,
    details: Pager,
}

/// A list of `rows` and its details: side by side if the list is long and the window wide.
fn list_and_details(area: Rect, rows: usize) -> [Rect; 2] {
    let most = usize::from(area.height) * 2 / 5;
    match area.width {
        140.. if rows + 2 > most => widgets::beside(area, area.width / 2),
        _ if area.height < 12 => [area, Rect::ZERO],
        _ => widgets::above(area, (rows + 2).min(most) as u16),
    }
}

/// What a fix does, and whether it keeps everything.
pub fn describe_fix(sheet: &mut Sheet, fix: &Fix) {
    let verdict = match fix.lossy {
        true => Span::styled("Fix, loses data:", theme::BAD.bold()),
        false => Span::styled("Fix, loses nothing:", theme::GOOD.bold()),
    };
    sheet.marked(verdict, &fix.summary, theme::PLAIN);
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
        describe_fix(sheet, fix);
    }
    sheet.gap();
    let about = finding.code.explanation();
    sheet.pairs(&[
        ("meaning", about.meaning.into()),
        ("cause", about.cause.into()),
        ("remedy", about.fix.into()),
    ]);
    if let Some(span) = finding.span {
        let structure = document.describe(span.start);
        if structure.fields.len() > 1 {
            sheet.heading(&format!("{} at {:#x}", structure.name, structure.span.start));
            entry::fields(
                sheet,
                &structure,
                Some(span.start).filter(|_| span.len < structure.span.len),
            );
        }
    }
    if !finding.others.is_empty() {
        sheet.heading("also");
    }
    for (node, span) in finding.others.iter().take(OTHERS_SHOWN) {
        let at = span.map(|span| format!("{:#x}  ", span.start)).unwrap_or_default();
        let path = node.map(|node| document.volume().shown(node)).unwrap_or_default();
        sheet.line(vec![Span::styled(at, theme::FAINT), Span::raw(path)]);
    }
    if finding.others.len() > OTHERS_SHOWN {
        sheet.text(&format!("and {} more", finding.others.len() - OTHERS_SHOWN), theme::FAINT);
    }
}

fn open(document: &Document, place: Place) -> Request {
    match (place.offset, place.node) {
        (Some(offset), _) if offset < document.len_of(None) => Request::Jump(Tab::Hex, place),
        (_, Some(_)) => Request::Jump(Tab::Files, place),
        (Some(_), None) => Request::Say("Those bytes lie past the end of the image".into()),
        (None, None) => Request::Say("This finding is about no one place".into()),
    }
}

impl View for Findings {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let findings = &document.findings;
        let Some(finding) = findings.get(self.list.selected) else {
            let inner = widgets::pane(buffer, area, "Findings");
            let mut sheet = Sheet::new(inner.width);
            sheet.marked(
                Span::styled("✓", theme::GOOD.bold()),
                "No findings: the volume is clean.",
                theme::PLAIN,
            );
            return sheet.draw(buffer, inner);
        };
        let [main, side] = list_and_details(area, findings.len());
        let inner = widgets::pane(buffer, main, "Findings");
        let cells = findings.iter().map(|finding| finding.code.name().len()).max().unwrap_or(0);
        self.list.draw(buffer, [main, inner], findings.len(), |index| {
            let finding = &findings[index];
            let code = Span::styled(format!(" {:cells$}  ", finding.code.name()), theme::ACCENT);
            let words = Span::raw(document.sentence(finding));
            (vec![theme::severity(finding.severity()), code, words].into(), Line::default())
        });
        let title = format!("{}: {}", finding.severity().name(), finding.code.name());
        self.details.show(buffer, side, &title, |sheet| describe(sheet, document, finding));
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<Request> {
        match command {
            Command::Move(motion) => self.list.go(motion, document.findings.len()),
            Command::Open if !document.findings.is_empty() => {
                return Some(open(document, self.place(document)));
            }
            _ => {}
        }
        None
    }

    fn click(&mut self, document: &Document, at: Position) -> bool {
        self.list.click(at, document.findings.len())
    }

    fn place(&self, document: &Document) -> Place {
        let Some(finding) = document.findings.get(self.list.selected) else {
            return Place::default();
        };
        Place { node: finding.node, offset: finding.span.map(|span| span.start), position: None }
    }

    fn reveal(&mut self, document: &Document, place: Place) {
        if self.place(document) == place {
            return;
        }
        let at_offset = place
            .offset
            .and_then(|offset| document.findings.iter().position(|f| touches(f, offset)));
        let on_node = place.node.and_then(|node| document.findings_on(node).first().copied());
        self.list.selected = at_offset.or(on_node).unwrap_or(self.list.selected);
    }

    fn search(&mut self, document: &Document, query: &str, direction: Direction) -> Option<bool> {
        let mut matches = search::matcher(query);
        let found = direction.around(self.list.selected, document.findings.len()).find(|&index| {
            let finding = &document.findings[index];
            matches(finding.code.name().as_bytes())
                || matches(document.sentence(finding).as_bytes())
        });
        self.list.selected = found.unwrap_or(self.list.selected);
        Some(found.is_some())
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
