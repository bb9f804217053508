//! The usage of a volume as a picture: equal cells, each of which stands for a whole number of units.

use ratatui::prelude::*;

use crate::device::Span as Bytes;
use crate::model::{ByteRanges, Usage, UsageIndex};
use crate::text;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Sheet};

#[derive(Clone, Copy, Default)]
pub struct MapGrid {
    /// The cells, without the labels on their left.
    area: Rect,
    labels: u16,
    pub columns: u64,
    pub rows: u64,
    pub units_per_cell: u64,
    cell_bytes: u64,
    /// How far before the volume the first cell starts, so that cells begin where units do.
    lead: u64,
    pub cells: u64,
    /// The first row in sight.
    pub top: u64,
}

impl MapGrid {
    /// The whole volume in `area`, or, with each step of `zoom`, half as much.
    pub fn new(usage_index: &UsageIndex, area: Rect, zoom: u32) -> Self {
        let units = usage_index.units;
        let labels = (units.range.last().to_string().len() as u16 + 1).min(area.width);
        let area = Rect { x: area.x + labels, width: area.width - labels, ..area };
        let (columns, rows) = (u64::from(area.width.saturating_sub(1) / 2), u64::from(area.height));
        let unit = u64::from(units.size.max(1));
        let fitting =
            usage_index.len.div_ceil(unit).div_ceil((columns * rows).saturating_sub(1).max(1));
        let units_per_cell = fitting.div_ceil(1 << zoom).max(1);
        let cell_bytes = units_per_cell * unit;
        let lead = units.origin.next_multiple_of(cell_bytes) - units.origin;
        let cells = (usage_index.len + lead).div_ceil(cell_bytes);
        Self { area, labels, columns, rows, units_per_cell, cell_bytes, lead, cells, top: 0 }
    }

    pub fn cell_of(&self, offset: u64) -> u64 {
        (offset + self.lead) / self.cell_bytes.max(1)
    }

    pub fn span(&self, cell: u64) -> Bytes {
        let edge = |cell: u64| (cell * self.cell_bytes).saturating_sub(self.lead);
        Bytes::between(edge(cell), edge(cell + 1))
    }

    pub fn cell_at(&self, at: Position) -> Option<u64> {
        let column = u64::from(at.x.checked_sub(self.area.x)? / 2);
        let cell = (self.top + u64::from(at.y.checked_sub(self.area.y)?)) * self.columns + column;
        (self.area.contains(at) && column < self.columns && cell < self.cells).then_some(cell)
    }

    pub fn scale(&self, usage_index: &UsageIndex) -> String {
        let units = text::count(self.units_per_cell, usage_index.units.noun);
        match usage_index.units.size {
            1 => format!("1 cell = {units}"),
            _ => format!("1 cell = {units}, {}", text::size(self.cell_bytes)),
        }
    }

    /// Each cell that is drawn, with the position of its glyph.
    fn in_sight(self) -> impl Iterator<Item = (u64, u16, u16)> {
        let first = self.top * self.columns;
        (first..self.cells.min(first + self.rows * self.columns)).map(move |cell| {
            let (row, column) = ((cell - first) / self.columns, cell % self.columns);
            (cell, self.area.x + 1 + 2 * column as u16, self.area.y + row as u16)
        })
    }

    pub fn draw(
        &self,
        buffer: &mut Buffer,
        usage_index: &UsageIndex,
        highlight: &ByteRanges,
        cursor: Option<u64>,
    ) {
        let mut under_cursor = None;
        for (cell, x, y) in self.in_sight() {
            let span = self.span(cell);
            if cell % self.columns == 0
                && let Some(unit) = usage_index.units.at(span.start)
            {
                let label = format!("{unit:>0$}", usize::from(self.labels - 1));
                buffer.set_string(self.area.x - self.labels, y, label, theme::FAINT);
            }
            let usage = usage_index.usage(span);
            let (glyph, style) = theme::usage(usage);
            if cursor == Some(cell) {
                under_cursor = Some((x, y, glyph));
            }
            let mostly_free = usage_index.coverage(Usage::Free).within(span) > span.len / 2;
            match highlight.first_in(span) {
                Some(_) => buffer.set_string(x, y, format!("{glyph} "), style.not_dim().reversed()),
                None if mostly_free && !usage.is_trouble() => {
                    buffer.set_string(x, y, glyph, style.dim())
                }
                None => buffer.set_string(x, y, glyph, style),
            }
        }
        if let Some((x, y, glyph)) = under_cursor {
            buffer.set_string(x - 1, y, format!("[{glyph}]"), theme::SELECTED.bold());
        }
    }

    /// Puts `~` behind each cell in sight that has some of `changed`. The volume is at `base`.
    pub fn mark(&self, buffer: &mut Buffer, changed: &ByteRanges, base: u64) {
        for (cell, x, y) in self.in_sight() {
            if changed.first_in(self.span(cell).shifted(base)).is_some() {
                buffer.set_string(x + 1, y, "~", theme::CHANGED);
            }
        }
    }
}

fn key(usage: Usage) -> [Span<'static>; 2] {
    let (glyph, style) = theme::usage(usage);
    [Span::styled(glyph, style), Span::raw(format!(" {}", usage.name()))]
}

/// The legend as a table, with how much there is of each.
pub fn legend(sheet: &mut Sheet, usage_index: &UsageIndex) {
    for usage in Usage::ALL {
        let bytes = usage_index.coverage(usage).total();
        let mut line = Line::from(key(usage).to_vec());
        let size = if bytes == 0 { "-".into() } else { text::size(bytes) };
        let room = sheet.width.min(26).saturating_sub(line.width());
        line.push_span(Span::styled(format!("{size:>room$}"), theme::FAINT));
        sheet.line(line);
    }
}

/// The legend on one row, with only what the volume has.
pub fn short_legend(buffer: &mut Buffer, row: Rect, usage_index: &UsageIndex) {
    let present = Usage::ALL.into_iter().filter(|&usage| usage_index.coverage(usage).total() > 0);
    let spans = present.flat_map(|usage| std::iter::once(Span::raw("  ")).chain(key(usage)));
    widgets::put(buffer, row, spans.collect());
}
