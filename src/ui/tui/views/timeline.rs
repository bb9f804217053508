//! The writes of a log, each with its verdict, and all that the selected one changed.

use ratatui::prelude::*;

use super::{View, ViewRequest};
use crate::text;
use crate::ui::report::verdict::Verdict;
use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::keys::{Command, Direction};
use crate::ui::tui::marks::{Excerpt, Marks};
use crate::ui::tui::search;
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme;
use crate::ui::tui::timeline::{Row, States, Timeline};
use crate::ui::tui::widgets::{self, Pager, ScrollingList, Sheet};

const PLACE_CELLS: usize = 16;

#[derive(Default)]
pub struct TimelineView {
    /// Its selection is a copy of the timeline's cursor.
    list: ScrollingList,
    details: Pager,
}

fn timeline(document: &Document) -> Option<&Timeline> {
    Some(&document.moment.as_ref()?.timeline)
}

fn verdict(verdict: &Verdict) -> (Span<'static>, String) {
    let bad = Span::styled("✗", theme::BAD.bold());
    match verdict.faults.as_slice() {
        _ if verdict.error.is_some() => (bad, "no volume".into()),
        [] if verdict.codes.is_empty() => (Span::styled("✓", theme::GOOD), "clean".into()),
        [] => (Span::styled("✓", theme::GOOD), verdict.codes.join(", ")),
        [only] => (bad, only.code.to_string()),
        [first, more @ ..] => (bad, format!("{} +{}", first.code, more.len())),
    }
}

/// What the log has before a write: a flush, and marks.
fn prelude(states: &States, index: usize) -> (bool, &[String]) {
    match states {
        States::Log(_, log) if index > 0 => {
            (log.write(index).follows_flush, &log.write(index).marks)
        }
        _ => (false, &[]),
    }
}

fn row(states: &States, index: usize, row: Option<&Row>) -> (Line<'static>, Line<'static>) {
    let (mark, words) = row.map_or(("·".into(), String::new()), |row| verdict(&row.verdict));
    let (follows_flush, marks) = prelude(states, index);
    let digits = states.last().to_string().len();
    let place = widgets::fit(&states.place(index), 2 * PLACE_CELLS);
    let style =
        if row.is_some_and(|row| row.changes_findings) { mark.style.bold() } else { theme::FAINT };
    let mut left = Line::from(vec![
        mark,
        Span::styled(if follows_flush { "‾" } else { " " }, theme::ACCENT),
        Span::raw(format!("{index:>digits$} ")),
        Span::styled(format!("{place:PLACE_CELLS$} "), theme::FAINT),
    ]);
    left.extend(marks.iter().map(|mark| Span::styled(format!("[{mark}] "), theme::SPECIAL)));
    left.extend(row.map(|row| Span::raw(row.fields.clone())));
    (left, Span::styled(widgets::fit(&words, 26), style).into())
}

fn list<T>(sheet: &mut Sheet, title: &str, excerpt: &Excerpt<T>, line: impl Fn(&mut Sheet, &T)) {
    if excerpt.total > 0 {
        sheet.text(title, theme::HEADING);
    }
    for item in &excerpt.lines {
        line(sheet, item);
    }
    if excerpt.total > excerpt.lines.len() {
        sheet.text(&format!("  and {} more", excerpt.total - excerpt.lines.len()), theme::FAINT);
    }
}

fn describe_change(sheet: &mut Sheet, marks: &Marks) {
    let plain = |sheet: &mut Sheet, line: &String| sheet.hanging("  ".into(), line, theme::PLAIN);
    list(sheet, "New findings", &marks.findings_new, |sheet, (severity, line)| {
        sheet.marked(theme::severity(*severity), line, theme::PLAIN);
    });
    list(sheet, "Findings that are gone", &marks.findings_gone, |sheet, (_, line)| {
        sheet.marked(Span::styled("✓", theme::GOOD), line, theme::PLAIN);
    });
    list(sheet, "Files", &marks.files, plain);
    list(sheet, "Fields", &marks.fields, plain);
    if marks.runs.is_empty() {
        sheet.text("No byte changed.", theme::PLAIN);
    } else if marks.fields.total == 0 {
        sheet.text("The bytes that changed are outside this volume.", theme::PLAIN);
    }
}

fn describe(sheet: &mut Sheet, document: &Document) {
    if let Some(error) = &document.no_volume {
        sheet.text(&format!("{}.", text::capitalised(error.message())), theme::BAD);
    }
    let tally = document.conditions.tally;
    if tally.worst().is_doubtful() {
        sheet.text(&format!("{}.", tally.summary()), theme::CAUTION.bold());
    }
    match (&document.marks, &document.moment) {
        (Some(marks), _) => describe_change(sheet, marks),
        (None, Some(_)) => sheet.text("The timeline starts with this state.", theme::PLAIN),
        (None, None) => sheet.text(
            "When another program changes the image, this shows how. To step through a log of \
             writes, start with --log FILE. To compare two images, name both.",
            theme::PLAIN,
        ),
    }
}

fn title(document: &Document) -> String {
    let Some(moment) = &document.moment else { return "Last change".into() };
    let (states, index) = (&moment.timeline.states, moment.index);
    match states {
        States::Log(_, log) if index > 0 => {
            let flush = if log.write(index).follows_flush { ", after a flush" } else { "" };
            let fua = if log.write(index).is_fua { ", FUA" } else { "" };
            format!("Write {index}: {}{flush}{fua}", states.place(index))
        }
        _ => text::capitalised(&moment.title()),
    }
}

impl View for TimelineView {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let mut side = area;
        if let Some(timeline) = timeline(document) {
            let (rows, len) = (timeline.rows(), timeline.states.last() + 1);
            let most = if area.height < 12 { area.height } else { area.height / 2 };
            let main;
            [main, side] = widgets::above(area, (len + 2).min(most.into()) as u16);
            let title = match rows.len() {
                checked if checked < len => format!("Timeline: {checked} of {len} states checked"),
                _ => {
                    let is_damaged =
                        |row: &&Row| !row.verdict.faults.is_empty() || row.verdict.error.is_some();
                    format!(
                        "Timeline: {} of {len} states damaged",
                        rows.iter().filter(is_damaged).count()
                    )
                }
            };
            let inner = widgets::pane(buffer, main, &title);
            self.list.selected = timeline.cursor();
            self.list.draw_rows(buffer, [main, inner], len, |index| {
                row(&timeline.states, index, rows.get(index))
            });
        }
        self.details.show(buffer, side, &title(document), |sheet| describe(sheet, document));
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest> {
        match (command, timeline(document)) {
            (Command::Open, _) => {
                let place = self.place(document);
                return Some(match place.offset {
                    Some(_) => ViewRequest::Jump(Tab::Hex, place),
                    None => ViewRequest::Say("No byte has changed".into()),
                });
            }
            (Command::Move(motion), Some(timeline)) => {
                self.list.selected = timeline.cursor();
                self.list.go(motion, timeline.states.last() + 1);
                timeline.set_cursor(self.list.selected);
            }
            (Command::Move(motion), None) => self.details.go(motion),
            _ => {}
        }
        None
    }

    fn click(&mut self, document: &Document, at: Position) -> bool {
        let Some(timeline) = timeline(document) else { return false };
        self.list.selected = timeline.cursor();
        let is_second = self.list.click(at, timeline.states.last() + 1);
        timeline.set_cursor(self.list.selected);
        is_second
    }

    /// The first byte that changed, or else the first that was written.
    fn place(&self, document: &Document) -> Focus {
        let changed = document.marks.as_ref().and_then(|marks| marks.runs.first().copied());
        let written = || {
            let moment = document.moment.as_ref()?;
            moment.timeline.states.written(moment.index).first().copied()
        };
        changed.or_else(written).map_or(Focus::default(), |span| document.place_at(span.start))
    }

    fn reveal(&mut self, _: &Document, _: Focus) {}

    fn carry_over(&mut self, _: &Document, _: &Document) -> bool {
        true
    }

    fn search(&mut self, document: &Document, query: &str, direction: Direction) -> Option<bool> {
        let Some(timeline) = timeline(document) else { return Some(false) };
        let (mut matches, rows) = (search::matcher(query), timeline.rows());
        let found =
            direction.around(timeline.cursor(), timeline.states.last() + 1).find(|&index| {
                let marks = prelude(&timeline.states, index).1.iter().map(String::as_str);
                let row = rows.get(index).into_iter();
                let words =
                    row.flat_map(|row| row.verdict.codes.iter().copied().chain([&*row.fields]));
                marks.chain(words).any(|word| matches(word.as_bytes()))
            });
        timeline.set_cursor(found.unwrap_or(timeline.cursor()));
        Some(found.is_some())
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
