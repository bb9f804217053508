//! A list whose items unfold into rows for their members.

use ratatui::prelude::*;

use super::list::ScrollingList;
use crate::ui::tui::keys::Motion;
use crate::ui::tui::theme;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FoldingRow {
    pub item: usize,
    /// `None` for the item's own row.
    pub member: Option<usize>,
}

#[derive(Default)]
pub struct FoldingList {
    /// In order.
    pub rows: Vec<FoldingRow>,
    pub list: ScrollingList,
}

impl FoldingList {
    /// Keeps the first `kept` items as they are, and has folded ones follow, up to `len` in all.
    pub fn renew(&mut self, kept: usize, len: usize) {
        self.rows.truncate(self.row_of(kept));
        let first_new = self.rows.last().map_or(0, |row| row.item + 1);
        self.rows.extend((first_new..len).map(|item| FoldingRow { item, member: None }));
        self.list.selected = self.list.selected.min(self.rows.len().saturating_sub(1));
    }

    fn row_of(&self, item: usize) -> usize {
        self.rows.partition_point(|row| row.item < item)
    }

    pub fn selected(&self) -> Option<FoldingRow> {
        self.rows.get(self.list.selected).copied()
    }

    pub fn select(&mut self, item: usize) {
        self.list.selected = self.row_of(item);
    }

    fn is_unfolded(&self, item: usize) -> bool {
        self.rows.get(self.row_of(item) + 1).is_some_and(|next| next.item == item)
    }

    /// Right unfolds the selected item, which has so many `members`, and Left folds it.
    pub fn go(&mut self, motion: Motion, members: usize) {
        let Some(FoldingRow { item, .. }) = self.selected() else { return };
        let below = self.row_of(item) + 1..self.row_of(item + 1);
        match motion {
            Motion::Right if below.is_empty() => {
                let rows = (0..members).map(|member| FoldingRow { item, member: Some(member) });
                self.rows.splice(below, rows);
            }
            Motion::Left => {
                self.rows.drain(below);
                self.select(item);
            }
            _ => self.list.go(motion, self.rows.len()),
        }
    }

    /// True for a second click on a row.
    pub fn click(&mut self, at: Position) -> bool {
        self.list.click(at, self.rows.len())
    }

    /// Says that an item has `members`, and whether they are in sight.
    pub fn handle(&self, item: usize, members: usize) -> Span<'static> {
        if members == 0 {
            return Span::raw("");
        }
        let arrow = if self.is_unfolded(item) { "▾" } else { "▸" };
        Span::styled(format!("{arrow} {members}"), theme::ACCENT)
    }
}
