//! The frame around the views: tabs above, a status line and the keys below.

use ratatui::prelude::*;

use super::app::{App, Plan};
use super::document::Document;
use super::keys::{self, Binding, Scope};
use super::views::Tab;
use super::worker::{Effect, Job};
use super::{theme, widgets};
use crate::model::Severity;
use crate::text;

const SMALLEST: Size = Size::new(40, 10);

pub fn draw(app: &mut App, frame: &mut Frame, has_colour: bool) {
    let (area, buffer) = (frame.area(), frame.buffer_mut());
    app.screen = area;
    app.tabs.clear();
    let cursor = if area.width < SMALLEST.width || area.height < SMALLEST.height {
        let mut sheet = widgets::Sheet::new(area.width);
        let Size { width, height } = SMALLEST;
        sheet.text(
            &format!("The window is too small: it needs {width}x{height}. q quits."),
            theme::PLAIN,
        );
        sheet.draw(buffer, area);
        None
    } else {
        draw_all(app, buffer, area)
    };
    if !has_colour {
        theme::remove_colour(buffer);
    }
    cursor.into_iter().for_each(|at| frame.set_cursor_position(at));
}

/// Returns where the terminal's cursor goes, if it is needed.
fn draw_all(app: &mut App, buffer: &mut Buffer, area: Rect) -> Option<Position> {
    let row = Constraint::Length(1);
    let [top, body, status, bottom] =
        area.layout(&Layout::vertical([row, Constraint::Fill(1), row, row]));
    let [status, bottom] = [status, bottom].map(|row| row.inner(Margin::new(1, 0)));
    draw_top(app, buffer, top);
    match (&mut app.preview, &mut app.plan, &mut app.browser) {
        (Some(browser), ..) | (None, None, Some(browser)) => browser.draw(buffer, body),
        (None, Some(Plan::Repair(plan)), _) => plan.draw(buffer, body),
        (None, Some(Plan::Defrag(plan)), _) => plan.draw(buffer, body),
        (None, None, None) => drop(widgets::pane(buffer, body, &app.name)),
    }
    if let Some(popup) = &mut app.popup {
        popup.draw(buffer, body);
    }
    if let Some(prompt) = &app.prompt {
        widgets::put(
            buffer,
            bottom,
            hints([("Enter", "go ahead"), ("Esc", "cancel")].into_iter(), usize::MAX),
        );
        return Some(prompt.draw(buffer, status));
    }
    draw_status(app, buffer, status);
    draw_keys(app, buffer, bottom);
    None
}

fn health(document: &Document) -> Vec<Span<'static>> {
    let worst = document.findings.first().map(|finding| finding.severity());
    let Some(worst) = worst.filter(|&worst| worst != Severity::Note) else {
        return vec![Span::styled("✓ clean", theme::GOOD)];
    };
    let count = document.findings.iter().filter(|finding| finding.severity() == worst).count();
    let style = if worst == Severity::Error { theme::BAD.bold() } else { theme::PLAIN };
    vec![
        theme::severity(worst),
        Span::styled(format!(" {}", text::count(count, worst.name())), style),
    ]
}

fn draw_top(app: &mut App, buffer: &mut Buffer, row: Rect) {
    let current = app.shown().map(|browser| browser.tab);
    let mut left = Line::default();
    match &app.plan {
        Some(plan) if current.is_none() => {
            let scope =
                if matches!(plan, Plan::Repair(_)) { Scope::Repair } else { Scope::Defragment };
            left.push_span(Span::styled(format!(" {} ", scope.title()), theme::HEADING.reversed()));
        }
        _ => {
            for tab in Tab::ALL {
                let is_named = row.width >= 60 || current == Some(tab);
                let label =
                    format!(" {} {}", tab as usize + 1, if is_named { tab.title() } else { "" });
                let style =
                    if current == Some(tab) { theme::HEADING.reversed() } else { theme::PLAIN };
                let span = Span::styled(format!("{} ", label.trim_end()), style);
                app.tabs.push((
                    Rect::new(row.x + left.width() as u16, row.y, span.width() as u16, 1),
                    tab,
                ));
                left.push_span(span);
            }
        }
    }
    let mut right = Line::default();
    if let Some(document) =
        app.preview.as_ref().or(app.browser.as_ref()).map(|browser| &browser.document)
    {
        right.extend(health(document));
        right.push_span(" ");
        let room = usize::from(row.width).saturating_sub(left.width() + right.width() + 3);
        let subject = match app.preview {
            Some(_) => {
                Span::styled(widgets::fit(" PREVIEW ", room), theme::SPECIAL.bold().reversed())
            }
            None => Span::styled(subject(&app.name, document, room), theme::FAINT),
        };
        right.spans.splice(0..0, [subject, Span::raw("  ")]);
    }
    widgets::justify(buffer, row, left, right);
}

/// The image, partition and format, or as much of that as fits in `room`.
fn subject(name: &str, document: &Document, room: usize) -> String {
    let partition = document.origin.site().partition.map(|number| format!("#{number} "));
    let volume = format!("{}{}", partition.unwrap_or_default(), document.volume().format);
    match room.checked_sub(volume.len() + 3) {
        Some(room @ 6..) => format!("{} · {volume}", widgets::fit(name, room)),
        _ => widgets::fit(&volume, room),
    }
}

fn progress(job: &Job) -> Line<'static> {
    let mut line = Line::from(Span::styled(format!("{}… ", job.label), theme::HEADING));
    match job.progress.position() {
        _ if job.progress.is_cancelled() => line.push_span("stopping at a safe point"),
        (_, 0) => {}
        (done, total) => {
            line.extend(widgets::gauge(done, total, 20));
            line.push_span(format!(" {} of {}", widgets::percent(done, total), text::size(total)));
        }
    }
    line
}

fn draw_status(app: &mut App, buffer: &mut Buffer, row: Rect) {
    let line = match (app.notice.clone(), app.worker.job().map(progress)) {
        (Some(notice), _) => notice.into(),
        (None, Some(progress)) => progress,
        (None, None) if app.plan.is_some() => {
            Span::styled("Nothing has been written yet.", theme::FAINT).into()
        }
        (None, None) => {
            let path = app
                .shown()
                .and_then(|browser| Some(browser.document.volume().shown(browser.place().node?)));
            widgets::fit_end(&path.unwrap_or_default(), row.width.into()).into()
        }
    };
    widgets::put(buffer, row, line);
}

/// As many of the keys as fit in `room`.
fn hints<'a>(keys: impl Iterator<Item = (&'a str, &'a str)>, room: usize) -> Line<'a> {
    let mut line = Line::default();
    for (key, hint) in keys {
        let gap = if line.spans.is_empty() { "" } else { "  " };
        if line.width() + gap.len() + widgets::width(key) + 1 + hint.len() <= room {
            line.extend([
                Span::raw(gap),
                Span::styled(key, theme::HEADING),
                Span::raw(format!(" {hint}")),
            ]);
        }
    }
    line
}

fn draw_keys(app: &App, buffer: &mut Buffer, row: Rect) {
    let hint = |binding: &Binding| {
        (!binding.hint.is_empty()).then_some((binding.keys.split(' ').next()?, binding.hint))
    };
    let mut scopes = app.scopes();
    scopes.retain(|&scope| scope != Scope::Always);
    let always = if app.popup.is_some() { &[][..] } else { &[Scope::Always] };
    let right = hints(keys::within(always).filter_map(hint), usize::MAX);
    let room = usize::from(row.width).saturating_sub(right.width() + 2);
    let left = match app.worker.job() {
        Some(job) if job.effect == Effect::Writes && app.popup.is_none() => {
            hints([("Esc", "stop safely")].into_iter(), room)
        }
        _ => hints(keys::within(&scopes).filter_map(hint), room),
    };
    widgets::justify(buffer, row, left, right);
}
