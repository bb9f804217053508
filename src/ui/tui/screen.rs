//! The frame around the views: tabs above, a status line and the keys below.

use ratatui::prelude::*;

use super::app::{App, OpenPlan};
use super::document::Document;
use super::keys::Scope;
use super::tab::Tab;
use super::worker::RunningJob;
use super::{footer, theme, widgets};
use crate::model::Severity;
use crate::text;

const MIN_SIZE: Size = Size::new(40, 10);

pub fn is_large_enough(area: Rect) -> bool {
    area.width >= MIN_SIZE.width && area.height >= MIN_SIZE.height
}

pub fn draw(app: &mut App, frame: &mut Frame, has_colour: bool) {
    let (area, buffer) = (frame.area(), frame.buffer_mut());
    app.screen = area;
    app.tabs.clear();
    let cursor = if !is_large_enough(area) {
        let mut sheet = widgets::Sheet::new(area.width);
        let Size { width, height } = MIN_SIZE;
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
    if let Some(at) = cursor {
        frame.set_cursor_position(at);
    }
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
        (None, Some(OpenPlan::Repair(plan)), _) => plan.draw(buffer, body),
        (None, Some(OpenPlan::Defrag(plan)), _) => plan.draw(buffer, body),
        (None, Some(OpenPlan::Disk(plan)), _) => plan.draw(buffer, body),
        (None, None, None) => drop(widgets::pane(buffer, body, &app.name)),
    }
    if let Some(popup) = &mut app.popup {
        popup.draw(buffer, body);
    }
    footer::draw(app, buffer, bottom);
    if let Some(prompt) = &app.prompt {
        return Some(prompt.draw(buffer, status));
    }
    draw_status(app, buffer, status);

    None
}

fn health(document: &Document) -> Vec<Span<'static>> {
    if document.rescue.is_some() {
        return vec![Span::styled("found by a search", theme::CAUTION)];
    }
    if document.no_volume.is_some() {
        return vec![Span::styled("✗ no volume", theme::BAD.bold())];
    }
    let worst = document.findings.first().map(|finding| finding.severity());
    let Some(worst) = worst.filter(|&worst| worst != Severity::Note) else {
        return vec![Span::styled("✓ clean", theme::GOOD)];
    };
    let count = document.findings.partition_point(|finding| finding.severity() == worst);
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
            let scope = match plan {
                OpenPlan::Repair(_) => Scope::Repair,
                OpenPlan::Defrag(_) => Scope::Defragment,
                OpenPlan::Disk(_) => Scope::Disk,
            };
            left.push_span(Span::styled(format!(" {} ", scope.title()), theme::HEADING.reversed()));
        }
        _ => {
            let tabs = app.shown().map_or(&Tab::ALWAYS[..], |browser| browser.tabs());
            for &tab in tabs {
                let is_named = usize::from(row.width) >= 12 * tabs.len() || current == Some(tab);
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
        let title = match app.preview {
            Some(_) => {
                Span::styled(widgets::fit(" PREVIEW ", room), theme::SPECIAL.bold().reversed())
            }
            None => {
                let name = document.moment.as_ref().and_then(|moment| moment.own_name());
                Span::styled(
                    title(name.as_ref().unwrap_or(&app.name), document, room),
                    theme::FAINT,
                )
            }
        };
        right.spans.splice(0..0, [title, Span::raw("  ")]);
    }
    widgets::justify(buffer, row, left, right);
}

/// The image, partition and format, or as much of that as fits in `room`.
fn title(name: &str, document: &Document, room: usize) -> String {
    let partition = document.opened.location.partition.map(|number| format!("#{number} "));
    let volume = format!("{}{}", partition.unwrap_or_default(), document.volume().format);
    match room.checked_sub(volume.len() + 3) {
        Some(room @ 6..) => format!("{} · {volume}", widgets::fit(name, room)),
        _ => widgets::fit(&volume, room),
    }
}

fn progress(job: &RunningJob) -> Line<'static> {
    let mut line = Line::from(Span::styled(format!("{}… ", job.label), theme::HEADING));
    if job.progress.is_cancelled() {
        line.push_span("stopping at a safe point");
        return line;
    }
    let ((done, total), stage) = (job.progress.position(), job.progress.stage());
    if let Some(stage) = stage {
        line.push_span(format!("{stage} "));
    }
    if total > 0 {
        line.extend(widgets::gauge(done, total, 20));
        line.push_span(format!(" {} ", widgets::percent(done, total)));
    }
    let seconds = job.asked.elapsed().as_secs();
    if total > 0 && stage.is_none() {
        line.push_span(format!("of {}", text::size(total)));
    } else if seconds > 0 {
        line.push_span(format!("{seconds} s"));
    }
    line
}

fn draw_status(app: &mut App, buffer: &mut Buffer, row: Rect) {
    let line = match (app.notice.clone(), app.worker.job().map(progress)) {
        (Some(notice), _) => notice.into(),
        (None, Some(progress)) => progress,
        (None, None) if let Some(obstacle) = &app.follower.obstacle => {
            Span::styled(obstacle.clone(), theme::CAUTION.bold()).into()
        }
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
    let moment = app.browser.as_ref().and_then(|browser| browser.document.moment.as_ref());
    let moment = moment.map_or(String::new(), |moment| moment.title());
    widgets::justify(buffer, row, line, Line::styled(moment, theme::HEADING));
}
