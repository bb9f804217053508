//! The defragmentation plan: the map before and after, and live while it runs.

use std::sync::Arc;

use ratatui::prelude::*;

use super::grid::{self, MapGrid};
use crate::model::{ByteRanges, UsageIndex};
use crate::text;
use crate::ui::tui::proposal::{DefragProposal, Moves};
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Sheet};

pub struct DefragPlan {
    pub proposal: Arc<DefragProposal>,
    /// The volume after the latest batch.
    pub live: Option<UsageIndex>,
}

impl DefragPlan {
    pub fn new(proposal: Arc<DefragProposal>) -> Self {
        Self { proposal, live: None }
    }

    pub fn draw(&self, buffer: &mut Buffer, area: Rect) {
        let now = self.live.as_ref().unwrap_or(&self.proposal.usage_index);
        let [summary, rest] = widgets::above(area, 1);
        let [maps, legend] = widgets::above(rest, rest.height.saturating_sub(1));
        let moved = text::size(self.proposal.bytes_to_move);
        let what = match &self.proposal.moves {
            Moves::All(_) => "all files and directories",
            Moves::One { path, .. } => path,
        };
        let words = format!(" {moved} to move, to defragment {what}");
        widgets::put(buffer, summary, Line::styled(words, theme::STRONG));
        let [left, right] = widgets::beside(maps, maps.width / 2);
        draw_state(buffer, left, if self.live.is_some() { "Now" } else { "Before" }, now);
        // Of the same width, so that both have one scale.
        let right = Rect { width: right.width.min(left.width), ..right };
        draw_state(buffer, right, "After", &self.proposal.after.usage_index);
        grid::short_legend(buffer, legend, &self.proposal.usage_index);
    }
}

fn draw_state(buffer: &mut Buffer, pane: Rect, title: &str, usage_index: &UsageIndex) {
    let inner = widgets::pane(buffer, pane, title);
    let mut figures = Sheet::new(inner.width);
    figures.pairs(&usage_index.fragmentation.rows());
    let [top, map] = widgets::above(inner, figures.height() as u16 + 1);
    figures.draw(buffer, top);
    let grid = MapGrid::new(usage_index, map, 0);
    grid.draw(buffer, usage_index, &ByteRanges::default(), None);
    widgets::caption(buffer, pane, &grid.scale(usage_index));
}
