//! Frames, the ways to divide an area, and single rows.

use ratatui::prelude::*;
use ratatui::widgets::{Block, BorderType, Padding};

use super::cells::{self, fit_end, width};
use crate::ui::tui::theme;

/// Below this width a view drops its side pane.
const TWO_PANES: u16 = 72;

/// Draws a titled frame, and returns the room inside it.
pub fn pane(buffer: &mut Buffer, area: Rect, title: &str) -> Rect {
    framed(buffer, area, title, theme::FAINT)
}

pub fn framed(buffer: &mut Buffer, area: Rect, title: &str, border: Style) -> Rect {
    let title = fit_end(title, usize::from(area.width).saturating_sub(6));
    let title = Span::styled(format!(" {title} "), theme::STRONG.not_dim());
    let block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(border)
        .padding(Padding::horizontal(1))
        .title(Line::from(vec![Span::raw("─"), title]));
    let inner = block.inner(area);
    block.render(area, buffer);
    inner
}

/// Writes on the right of a pane's lower edge.
pub fn caption(buffer: &mut Buffer, pane: Rect, text: &str) {
    let text = format!(" {text} ");
    if pane.height >= 2 && width(&text) + 4 <= pane.width.into() {
        let x = pane.right() - 2 - width(&text) as u16;
        buffer.set_string(x, pane.bottom() - 1, text, theme::FAINT);
    }
}

/// A main pane `main` cells wide and a side pane, which is empty in a narrow window.
pub fn beside(area: Rect, main: u16) -> [Rect; 2] {
    let main = if area.width < TWO_PANES { area.width } else { main };
    area.layout(&Layout::horizontal([Constraint::Length(main), Constraint::Fill(1)]))
}

/// An upper pane `upper` rows high, and the rest.
pub fn above(area: Rect, upper: u16) -> [Rect; 2] {
    area.layout(&Layout::vertical([Constraint::Length(upper), Constraint::Fill(1)]))
}

/// Draws `left` from the left and `right` against the right edge. The left gives way.
pub fn justify(buffer: &mut Buffer, row: Rect, left: Line, right: Line) {
    if row.is_empty() {
        return;
    }
    let taken = right.width().min(row.width.into()) as u16;
    let room = (row.width - taken).saturating_sub(u16::from(taken > 0));
    buffer.set_line(row.x, row.y, &cells::fit_line(left, room.into()), room);
    buffer.set_line(row.right() - taken, row.y, &right, taken);
}

pub fn put(buffer: &mut Buffer, row: Rect, line: Line) {
    justify(buffer, row, line, Line::default());
}

/// Thickens the part of a pane's right edge that stands for rows `top..top + shown` of `total`.
pub fn scrollbar(buffer: &mut Buffer, pane: Rect, top: u64, shown: u64, total: u64) {
    let track = u128::from(pane.height.saturating_sub(2));
    if total <= shown || track == 0 || pane.width == 0 {
        return;
    }
    let thumb = (track * u128::from(shown) / u128::from(total)).max(1);
    let start = (track - thumb) * u128::from(top.min(total - shown)) / u128::from(total - shown);
    for y in start..start + thumb {
        buffer.set_string(pane.right() - 1, pane.y + 1 + y as u16, "┃", theme::PLAIN.not_dim());
    }
}

/// A bar `cells` wide, filled to `part` of `whole`.
pub fn gauge(part: u64, whole: u64, cells: usize) -> [Span<'static>; 2] {
    let filled = (u128::from(part.min(whole)) * cells as u128 / u128::from(whole.max(1))) as usize;
    [
        Span::styled("█".repeat(filled), theme::ACCENT),
        Span::styled("░".repeat(cells - filled), theme::FAINT),
    ]
}

/// A bar in which each of `parts` gets one cell and its share of the others, over a row that
/// points at the `selected` one. `swatch` draws a part, given its index and its cells.
pub fn shares(
    buffer: &mut Buffer,
    area: Rect,
    parts: &[u64],
    selected: Option<usize>,
    swatch: impl Fn(usize, usize) -> Span<'static>,
) {
    let total = parts.iter().map(|&len| u128::from(len)).sum::<u128>().max(1);
    let spare = usize::from(area.width).saturating_sub(parts.len()) as u128;
    let (mut bar, mut pointer, mut before) = (Line::default(), Line::default(), 0);
    for (index, &len) in parts.iter().enumerate() {
        let after = before + u128::from(len);
        let cells = 1 + (spare * after / total - spare * before / total) as usize;
        bar.push_span(swatch(index, cells));
        pointer.push_span(if selected == Some(index) { "▔" } else { " " }.repeat(cells));
        before = after;
    }
    for (row, line) in area.rows().zip([bar, pointer]) {
        put(buffer, row, line);
    }
}
