//! The allocation map.

use ratatui::prelude::*;

use super::grid::{self, MapGrid};
use super::{View, ViewRequest};
use crate::model::{ByteRanges, Extent, NodeId, Usage};
use crate::text;
use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::keys::{Command, Direction};
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Pager, Sheet};

const OWNERS_SHOWN: usize = 6;

#[derive(Default)]
pub struct MapView {
    /// An offset in the volume, so that it stays put when the scale changes.
    cursor: u64,
    /// The file that is highlighted, and its bytes.
    selected: Option<(NodeId, ByteRanges)>,
    zoom: u32,
    grid: MapGrid,
    details: Pager,
}

impl MapView {
    fn select(&mut self, document: &Document, node: Option<NodeId>) {
        let volume = document.volume();
        self.selected = node.map(|node| (node, ByteRanges::of(volume.units, volume.extents(node))));
    }

    fn go_to(&mut self, document: &Document, cell: u64) {
        let volume = document.volume();
        self.cursor = document.usage_index.typical_offset(self.grid.span(cell));
        self.select(document, volume.units.at(self.cursor).and_then(|unit| volume.owner_of(unit)));
    }

    /// The nearest cell that looks different, or else the last one that way.
    fn next_area(&self, document: &Document, direction: Direction) -> u64 {
        let (usage_index, grid) = (&document.usage_index, &self.grid);
        let mut cell = grid.cell_of(self.cursor);
        let usage = usage_index.usage(grid.span(cell));
        loop {
            // Leap over the run that fills this cell, since a zoomed map has millions of cells.
            let span = grid.span(cell);
            let run = usage_index.coverage(usage).first_in(span).unwrap_or(span);
            let next = match direction {
                Direction::Forward => {
                    grid.cell_of(run.end()).max(cell + 1).min(grid.cells.saturating_sub(1))
                }
                Direction::Backward => grid.cell_of(run.start).min(cell.saturating_sub(1)),
            };
            if next == cell || usage_index.usage(grid.span(next)) != usage {
                return next;
            }
            cell = next;
        }
    }

    fn describe(&self, sheet: &mut Sheet, document: &Document) {
        let (volume, usage_index) = (document.volume(), &document.usage_index);
        let span = self.grid.span(self.grid.cell_of(self.cursor));
        grid::legend(sheet, usage_index);
        if document.marks.is_some() {
            sheet.marked(Span::styled("~", theme::CHANGED), "changed", theme::PLAIN);
        }
        let Some(first) = volume.units.at(span.start) else {
            let region = volume.regions.iter().find(|region| region.span.contains(self.cursor));
            sheet.heading(region.map_or("padding", |region| &region.name));
            return sheet.text(&format!("at {:#x}", document.base + self.cursor), theme::PLAIN);
        };
        let last = volume.units.at(span.end() - 1).unwrap_or(volume.units.range.last());
        let units = Extent::between(first, last + 1);
        sheet.heading(&volume.units.name(&[units]));
        let present =
            Usage::ALL.into_iter().filter(|&usage| usage_index.coverage(usage).within(span) > 0);
        sheet.text(&present.map(Usage::name).collect::<Vec<_>>().join(", "), theme::FAINT);
        self.list_owners(sheet, document, units);
    }

    fn list_owners(&self, sheet: &mut Sheet, document: &Document, units: Extent) {
        let volume = document.volume();
        let selected = self.selected.as_ref().map(|(node, _)| *node);
        if let Some(node) = selected {
            sheet.text(&volume.shown(node), theme::STRONG);
            let runs = text::count(volume.extents(node).len(), "run");
            sheet.text(
                &format!("{} in {runs}", text::size(volume.readable_len(node))),
                theme::FAINT,
            );
        }
        let from = |unit| volume.owners().partition_point(|(run, _)| run.start < unit);
        let starting =
            volume.owners()[from(units.start)..from(units.end())].iter().map(|run| run.1);
        let mut others: Vec<NodeId> = volume.owners_of(units.start).chain(starting).collect();
        others.sort_unstable();
        others.dedup();
        others.retain(|&node| Some(node) != selected);
        for &node in others.iter().take(OWNERS_SHOWN) {
            sheet.line(widgets::fit_end(&volume.shown(node), sheet.width));
        }
        if others.len() > OWNERS_SHOWN {
            sheet.text(&format!("and {} more", others.len() - OWNERS_SHOWN), theme::FAINT);
        }
    }
}

impl View for MapView {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let usage_index = &document.usage_index;
        let [main, side] =
            widgets::beside(area, area.width.saturating_sub((area.width / 4).max(28)));
        let mut grid = MapGrid::new(usage_index, widgets::pane(buffer, main, "Map"), self.zoom);
        let (cell, columns) = (grid.cell_of(self.cursor), grid.columns.max(1));
        let rows = grid.cells.div_ceil(columns);
        grid.top = widgets::scrolled(self.grid.top, cell / columns, grid.rows, rows);
        self.grid = grid;
        let nothing = ByteRanges::default();
        let highlight = self.selected.as_ref().map_or(&nothing, |(_, bytes)| bytes);
        grid.draw(buffer, usage_index, highlight, Some(cell));
        if let Some(marks) = &document.marks {
            grid.mark(buffer, &marks.bytes, document.base);
        }
        widgets::scrollbar(buffer, main, grid.top, grid.rows, rows);
        widgets::caption(buffer, main, &grid.scale(usage_index));

        let mut details = std::mem::take(&mut self.details);
        details.show(buffer, side, "Legend", |sheet| self.describe(sheet, document));
        self.details = details;
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest> {
        let grid = self.grid;
        match command {
            Command::Open => return Some(ViewRequest::Jump(Tab::Hex, self.place(document))),
            Command::Move(motion) => {
                let cell =
                    motion.apply(grid.cell_of(self.cursor), grid.cells, grid.columns, grid.rows);
                self.go_to(document, cell);
            }
            Command::Skip(direction) => self.go_to(document, self.next_area(document, direction)),
            Command::ZoomIn if grid.units_per_cell > 1 => {
                self.zoom = (self.zoom + 1).min(u32::BITS)
            }
            Command::ZoomIn => {
                let unit = document.usage_index.units.noun;
                return Some(ViewRequest::Say(format!("A cell is already only one {unit}")));
            }
            Command::ZoomOut => self.zoom = self.zoom.saturating_sub(1),
            _ => {}
        }
        None
    }

    fn click(&mut self, document: &Document, at: Position) -> bool {
        let Some(cell) = self.grid.cell_at(at) else { return false };
        let again = cell == self.grid.cell_of(self.cursor);
        if !again {
            self.go_to(document, cell);
        }
        again
    }

    fn place(&self, document: &Document) -> Focus {
        let node = self.selected.as_ref().map(|(node, _)| *node);
        Focus { node, offset: Some(document.base + self.cursor), position: None }
    }

    fn reveal(&mut self, document: &Document, place: Focus) {
        let volume = document.volume();
        let offset = place.offset.and_then(|offset| document.in_volume(offset));
        let content = place.node.and_then(|node| volume.offset_in(node, 0));
        // From a file's entry in a table or a directory, the interesting place is the file.
        let in_data = offset.filter(|&offset| {
            place.node.is_none_or(|node| volume.position_in(node, offset).is_some())
        });
        if let Some(offset) = in_data.or(content).or(offset) {
            self.cursor = offset.min(document.usage_index.len.saturating_sub(1));
        }
        self.select(document, place.node);
    }

    fn carry_over(&mut self, earlier: &Document, document: &Document) -> bool {
        let selected = self.selected.take();
        self.select(document, selected.and_then(|(node, _)| document.counterpart(earlier, node)));
        self.cursor = self.cursor.min(document.usage_index.len.saturating_sub(1));
        // The grid is that of the last drawing, and may not fit a volume of another size.
        earlier.usage_index.len == document.usage_index.len
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
