//! The volume as a whole: its layout, its figures, and the other partitions of its disk.

use ratatui::prelude::*;

use super::entry;
use super::{View, ViewRequest};
use crate::device::Span as Bytes;
use crate::format::disk::Location;
use crate::model::spans_without;
use crate::text;
use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::keys::Command;
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Pager, ScrollingList, Sheet};

const SHADES: [&str; 3] = ["█", "▒", "▓"];

pub struct VolumeView {
    rows: Vec<Row>,
    list: ScrollingList,
    details: Pager,
}

struct Row {
    name: String,
    /// In the image.
    span: Bytes,
    kind: RowKind,
}

enum RowKind {
    /// The nth part of the open volume.
    Part(usize),
    Volume(usize),
    /// A partition that cannot be opened, and why.
    Skipped(String),
}

fn swatch(part: usize, cells: usize) -> Span<'static> {
    Span::styled(SHADES[part % SHADES.len()].repeat(cells), theme::field(part))
}

fn parts(document: &Document) -> impl Iterator<Item = Row> {
    let (volume, base) = (document.volume(), document.base);
    let mut parts: Vec<_> =
        volume.regions.iter().map(|region| (region.span, region.name.clone())).collect();
    let regions = Bytes::merged(parts.iter().map(|(span, _)| *span).collect());
    let data = spans_without(&[volume.units.span(volume.units.range)], &regions);
    parts.extend(data.into_iter().map(|span| (span, "data area".into())));
    parts.retain(|(span, _)| span.len > 0);
    parts.sort();
    let row = move |(index, (span, name)): (usize, (Bytes, String))| Row {
        name,
        span: span.shifted(base),
        kind: RowKind::Part(index),
    };
    parts.into_iter().enumerate().map(row)
}

impl VolumeView {
    pub fn new(document: &Document) -> Self {
        let disk_layout = &document.disk_layout;
        let partition = |location: &Location, kind| {
            let name = format!("partition {}: {}", location.partition?, location.kind);
            Some(Row { name, span: location.span, kind })
        };
        let volumes = disk_layout
            .locations
            .iter()
            .enumerate()
            .filter_map(|(index, location)| partition(location, RowKind::Volume(index)));
        let skipped = disk_layout
            .skipped
            .iter()
            .filter_map(|(location, why)| partition(location, RowKind::Skipped(why.to_string())));
        let mut rows: Vec<Row> = volumes.chain(skipped).collect();
        let mut list = ScrollingList::default();
        list.selected = document.volume_index();
        rows.extend(parts(document));
        Self { rows, list, details: Pager::default() }
    }

    fn draw_bar(&self, buffer: &mut Buffer, area: Rect) {
        let first = self.rows.partition_point(|row| !matches!(row.kind, RowKind::Part(_)));
        let parts: Vec<_> = self.rows[first..].iter().map(|row| row.span.len).collect();
        widgets::shares(buffer, area, &parts, self.list.selected.checked_sub(first), swatch);
    }
}

fn row(document: &Document, row: &Row) -> (Line<'static>, Line<'static>) {
    let (mark, style) = match row.kind {
        RowKind::Part(part) => (Span::styled("■", theme::field(part)), theme::PLAIN),
        RowKind::Volume(index) if index == document.volume_index() => {
            (Span::styled("●", theme::GOOD), theme::STRONG)
        }
        RowKind::Volume(_) => (Span::raw("○"), theme::PLAIN),
        RowKind::Skipped(_) => (Span::raw("-"), theme::FAINT),
    };
    let name = Span::styled(format!(" {}", row.name), style);
    (vec![mark, name].into(), Span::raw(text::size(row.span.len)).into())
}

fn describe_row(sheet: &mut Sheet, document: &Document, row: &Row) {
    sheet.text(&format!("{:#x} to {:#x}", row.span.start, row.span.end()), theme::FAINT);
    match &row.kind {
        RowKind::Part(_) => {
            let first = document.describe(row.span.start);
            if first.fields.is_empty() {
                sheet.text("Enter shows its bytes.", theme::PLAIN);
            } else if first.name != row.name {
                sheet.heading(&first.name);
            }
            entry::fields(sheet, &first, None);
        }
        RowKind::Volume(index) if *index == document.volume_index() => {
            sheet.text("This is the open volume.", theme::PLAIN)
        }
        RowKind::Volume(_) => sheet.text("Enter opens this volume.", theme::PLAIN),
        RowKind::Skipped(why) => sheet.text(&text::capitalised(why), theme::PLAIN),
    }
}

fn describe(sheet: &mut Sheet, document: &Document) {
    let (volume, stats, units) = (document.volume(), document.stats, document.volume().units);
    let total = units.bytes(units.range.len);
    let share = format!(" {} used", widgets::percent(stats.used_bytes, total));
    let mut gauge =
        widgets::gauge(stats.used_bytes, total, sheet.width.min(60).saturating_sub(share.len()))
            .to_vec();
    gauge.push(Span::raw(share));
    sheet.line(gauge);
    let (files, directories) = (text::count(stats.files, "file"), stats.directories);
    sheet.pairs(&[
        ("used", text::size(stats.used_bytes)),
        ("free", text::size(stats.free_bytes)),
        ("contains", format!("{files}, {}", text::count(directories, "directory"))),
    ]);
    sheet.heading("geometry and dates");
    let mut facts = vec![("format", volume.format.to_string())];
    facts.extend((!volume.label.is_empty()).then(|| ("label", text::escape(&volume.label))));
    facts.extend(document.disk_layout.scheme.map(|scheme| ("partition table", scheme.into())));
    facts.extend((document.base > 0).then(|| ("starts at", document.base.to_string())));
    let plural = format!("{}s", units.noun);
    if units.size > 1 {
        facts.push((&plural, format!("{} of {}", units.range.len, text::size(units.size.into()))));
    }
    facts.extend(volume.facts.iter().cloned());
    sheet.pairs(&facts);
    sheet.heading("fragmentation");
    sheet.pairs(&document.usage_index.fragmentation.rows());
}

impl View for VolumeView {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let [left, side] =
            widgets::beside(area, (area.width * 9 / 20).max(area.width.saturating_sub(64)));
        // A narrow window has the figures below the layout.
        let [main, side] =
            if side.is_empty() { widgets::above(left, left.height / 2) } else { [left, side] };
        let wanted = self.rows.len() + 4;
        let has_room = wanted + 5 <= main.height.into();
        let [upper, lower] =
            widgets::above(main, if has_room { wanted as u16 } else { main.height });
        let has_partitions = document.disk_layout.scheme.is_some();
        let title = if has_partitions { "Partitions and layout" } else { "Layout" };
        let [bar, rows] = widgets::above(widgets::pane(buffer, upper, title), 2);
        self.draw_bar(buffer, bar);
        self.list
            .draw(buffer, [upper, rows], self.rows.len(), |index| row(document, &self.rows[index]));
        if let Some(row) = self.rows.get(self.list.selected) {
            let inner = widgets::pane(buffer, lower, &row.name);
            let mut sheet = Sheet::new(inner.width);
            describe_row(&mut sheet, document, row);
            if sheet.height() > inner.height.into() {
                widgets::caption(buffer, lower, "Enter more");
            }
            sheet.draw(buffer, inner);
        }
        self.details.show(buffer, side, "Volume", |sheet| describe(sheet, document));
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest> {
        let row = self.rows.get(self.list.selected)?;
        match (command, &row.kind) {
            (Command::Open, RowKind::Part(_)) => {
                Some(ViewRequest::Jump(Tab::Hex, document.place_at(row.span.start)))
            }
            (Command::Open, RowKind::Volume(index)) => Some(ViewRequest::Switch(*index)),
            (Command::Open, RowKind::Skipped(why)) => {
                Some(ViewRequest::Say(text::capitalised(why)))
            }
            (Command::Move(motion), _) => {
                self.list.go(motion, self.rows.len());
                None
            }
            _ => None,
        }
    }

    fn click(&mut self, _: &Document, at: Position) -> bool {
        self.list.click(at, self.rows.len())
    }

    fn place(&self, _: &Document) -> Focus {
        Focus::default()
    }

    fn reveal(&mut self, _: &Document, _: Focus) {}

    fn carry_over(&mut self, _: &Document, document: &Document) -> bool {
        self.rows = Self::new(document).rows;
        self.list.selected = self.list.selected.min(self.rows.len().saturating_sub(1));
        true
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
