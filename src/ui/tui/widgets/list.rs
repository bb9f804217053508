//! A cursor in a list of any length, of which only the visible rows are ever built.

use ratatui::prelude::*;

use super::pane;
use crate::ui::tui::keys::Motion;
use crate::ui::tui::theme;

#[derive(Default)]
pub struct ScrollingList {
    pub selected: usize,
    top: usize,
    /// Where the rows were last drawn.
    area: Rect,
}

impl Motion {
    /// Moves `at` through `0..len`, laid out in rows of `columns` with `page` rows in sight.
    pub fn apply(self, at: u64, len: u64, columns: u64, page: u64) -> u64 {
        let (columns, last) = (columns.max(1), len.saturating_sub(1));
        let up = |rows: u64| at - rows.max(1).min(at / columns) * columns;
        let down =
            |rows: u64| at + rows.max(1).min(last.saturating_sub(at).div_ceil(columns)) * columns;
        let to = match self {
            Self::Left => at.saturating_sub(1),
            Self::Right => at + 1,
            Self::Up => up(1),
            Self::Down => down(1),
            Self::HalfUp => up(page / 2),
            Self::HalfDown => down(page / 2),
            Self::PageUp => up(page),
            Self::PageDown => down(page),
            Self::First => 0,
            Self::Last => last,
        };
        to.min(last)
    }
}

/// The first of `shown` rows, as near to `top` as keeps `row` in sight with a margin around it.
/// After a jump, `row` is put a third of the way down.
pub fn scrolled(top: u64, row: u64, shown: u64, total: u64) -> u64 {
    let margin = (shown.saturating_sub(1) / 2).min(2);
    let (earliest, latest) = ((row + margin + 1).saturating_sub(shown), row.saturating_sub(margin));
    let near = top.max(earliest).min(latest);
    let top = if near.abs_diff(top) > shown { row.saturating_sub(shown / 3) } else { near };
    top.min(total.saturating_sub(shown))
}

impl ScrollingList {
    pub fn go(&mut self, motion: Motion, len: usize) {
        if !matches!(motion, Motion::Left | Motion::Right) {
            let page = self.area.height.into();
            self.selected = motion.apply(self.selected as u64, len as u64, 1, page) as usize;
        }
    }

    /// Selects the row at `at`. True if it already was selected: a second click.
    pub fn click(&mut self, at: Position, len: usize) -> bool {
        let row = self.top + usize::from(at.y.saturating_sub(self.area.y));
        self.area.contains(at) && row < len && std::mem::replace(&mut self.selected, row) == row
    }

    /// Draws the visible rows in `area`, which is inside the frame `pane`.
    pub fn draw<'a>(
        &mut self,
        buffer: &mut Buffer,
        [pane, area]: [Rect; 2],
        len: usize,
        row: impl Fn(usize) -> (Line<'a>, Line<'a>),
    ) {
        self.draw_rows(buffer, [pane, area], len, row);
        if len > area.height.into() {
            pane::caption(buffer, pane, &format!("{} of {len}", self.selected + 1));
        }
    }

    /// Like [`Self::draw`], for rows that show their own numbers.
    pub fn draw_rows<'a>(
        &mut self,
        buffer: &mut Buffer,
        [pane, area]: [Rect; 2],
        len: usize,
        row: impl Fn(usize) -> (Line<'a>, Line<'a>),
    ) {
        let shown = area.height.into();
        self.area = area;
        self.top = scrolled(self.top as u64, self.selected as u64, shown, len as u64) as usize;
        for (index, place) in (self.top..len).zip(area.rows()) {
            let (left, right) = row(index);
            pane::justify(buffer, place, left, right);
            if index == self.selected {
                buffer.set_style(place.outer(Margin::new(1, 0)), theme::SELECTED);
            }
        }
        pane::scrollbar(buffer, pane, self.top as u64, shown, len as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moving_in_a_grid_keeps_the_column_and_stops_at_the_edges() {
        assert_eq!(Motion::PageUp.apply(21, 100, 16, 10), 5);
        assert_eq!(Motion::Up.apply(5, 100, 16, 10), 5);
        assert_eq!(Motion::Down.apply(5, 100, 16, 10), 21);
        assert_eq!(Motion::PageDown.apply(5, 100, 16, 10), 99);
        assert_eq!(Motion::Right.apply(0, 0, 0, 0), 0);
    }

    #[test]
    fn the_cursor_is_always_in_sight() {
        for (top, row, shown) in (0..30 * 30 * 9).map(|n| (n % 30, n / 30 % 30, n / 900 + 1)) {
            let top = scrolled(top, row, shown, 30);
            assert!((top..top + shown).contains(&row) && top + shown <= 30);
        }
    }
}
