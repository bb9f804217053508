//! Headings, prose and name-value pairs, wrapped to a width, and a pane that scrolls them.

use ratatui::prelude::*;

use super::cells::{fit, width, wrap};
use super::pane;
use crate::ui::tui::keys::{Direction, Motion};
use crate::ui::tui::theme;

const SCROLL_ROWS: usize = 3;

pub struct Sheet {
    pub width: usize,
    lines: Vec<Line<'static>>,
}

impl Sheet {
    pub fn new(width: u16) -> Self {
        Self { width: width.into(), lines: Vec::new() }
    }

    /// As wide as the room inside the frame `pane`.
    pub fn inside(pane: Rect) -> Self {
        Self::new(pane.width.saturating_sub(4))
    }

    /// The height of a frame around it, up to `most`.
    pub fn pane_height(&self, most: u16) -> u16 {
        (self.height() + 2).min(most.into()) as u16
    }

    pub fn height(&self) -> usize {
        self.lines.len()
    }

    /// One row, cut if it is too long.
    pub fn line(&mut self, line: impl Into<Line<'static>>) {
        self.lines.push(line.into());
    }

    pub fn gap(&mut self) {
        if self.lines.last().is_some_and(|line| line.width() > 0) {
            self.line("");
        }
    }

    pub fn heading(&mut self, title: &str) {
        self.gap();
        self.text(title, theme::HEADING);
    }

    pub fn text(&mut self, text: &str, style: Style) {
        self.hanging(Line::default(), text, style);
    }

    /// `text` after a mark such as a severity.
    pub fn marked(&mut self, mark: Span<'static>, text: &str, style: Style) {
        self.hanging(Line::from(vec![mark, Span::raw(" ")]), text, style);
    }

    /// `text` after `lead`, with its further rows indented to match.
    pub fn hanging(&mut self, lead: Line<'static>, text: &str, style: Style) {
        let indent = lead.width();
        let mut lead = Some(lead);
        for row in wrap(text, self.width.saturating_sub(indent)) {
            let mut line = lead.take().unwrap_or_else(|| Line::from(" ".repeat(indent)));
            line.push_span(Span::styled(row.to_string(), style));
            self.lines.push(line);
        }
    }

    /// `name`, cut or padded to the width of a column that holds all of `names`.
    pub fn column<'a, N: Iterator<Item = &'a str>>(
        &self,
        names: N,
    ) -> impl Fn(&str) -> String + use<N> {
        let cells = names.map(width).max().unwrap_or(0).min(self.width * 3 / 5);
        move |name| {
            let name = fit(name, cells);
            format!("{name}{}", " ".repeat((cells + 2).saturating_sub(width(&name))))
        }
    }

    pub fn pairs(&mut self, pairs: &[(&str, String)]) {
        let pad = self.column(pairs.iter().map(|(name, _)| *name));
        for (name, value) in pairs {
            self.hanging(Span::styled(pad(name), theme::FAINT).into(), value, theme::PLAIN);
        }
    }

    pub fn draw(self, buffer: &mut Buffer, area: Rect) {
        self.draw_from(0, buffer, area);
    }

    fn draw_from(self, top: usize, buffer: &mut Buffer, area: Rect) {
        for (line, row) in self.lines.into_iter().skip(top).zip(area.rows()) {
            pane::put(buffer, row, line);
        }
    }
}

#[derive(Default)]
pub struct Pager {
    top: usize,
    /// The frame, the rows in sight and the last `top`, as they were last drawn.
    pane: Rect,
    shown: u16,
    last: usize,
}

impl Pager {
    pub fn rewind(&mut self) {
        self.top = 0;
    }

    pub fn has_more(&self) -> bool {
        self.top < self.last
    }

    pub fn contains(&self, at: Position) -> bool {
        self.pane.contains(at)
    }

    pub fn go(&mut self, motion: Motion) {
        self.top =
            motion.apply(self.top as u64, self.last as u64 + 1, 1, self.shown.into()) as usize;
    }

    pub fn scroll(&mut self, direction: Direction) {
        for _ in 0..SCROLL_ROWS {
            self.go(direction.vertical());
        }
    }

    /// Draws a titled pane with what `fill` writes.
    pub fn show(
        &mut self,
        buffer: &mut Buffer,
        pane: Rect,
        title: &str,
        fill: impl FnOnce(&mut Sheet),
    ) {
        let area = pane::pane(buffer, pane, title);
        let mut sheet = Sheet::new(area.width);
        if !area.is_empty() {
            fill(&mut sheet);
        }
        self.draw(buffer, [pane, area], sheet);
        if self.has_more() {
            pane::caption(buffer, pane, "J more");
        }
    }

    /// Draws `sheet` in `area`, which is inside the frame `pane`.
    pub fn draw(&mut self, buffer: &mut Buffer, [pane, area]: [Rect; 2], sheet: Sheet) {
        (self.pane, self.shown) = (pane, area.height);
        self.last = sheet.height().saturating_sub(area.height.into());
        self.top = self.top.min(self.last);
        pane::scrollbar(buffer, pane, self.top as u64, area.height.into(), sheet.height() as u64);
        sheet.draw_from(self.top, buffer, area);
    }
}
