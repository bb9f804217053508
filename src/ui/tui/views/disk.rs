//! The whole disk: its table, partitions and gaps, as they are and as a repair would leave them.

use std::sync::Arc;

use ratatui::prelude::*;

use super::entry;
use crate::error::Result;
use crate::format::disk::{Area, AreaKind, DiskMap, Selection};
use crate::job::image::Image;
use crate::text;
use crate::ui::tui::keys::Command;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Pager, ScrollingList, Sheet};
use crate::write::plan::table::TableRepair;

pub struct DiskPlan {
    pub image: Image,
    pub repair: Arc<TableRepair>,
    now: DiskMap,
    /// `None` if the repair changes nothing.
    after: Option<DiskMap>,
    shows_after: bool,
    list: ScrollingList,
    details: Pager,
}

fn swatch(area: &Area, index: usize, cells: usize) -> Span<'static> {
    let (glyph, style) = match area.kind {
        AreaKind::Table => ("▓", theme::SPECIAL),
        AreaKind::Partition => ("█", theme::field(index)),
        AreaKind::Gap => ("░", theme::FAINT),
    };
    Span::styled(glyph.repeat(cells), style)
}

impl DiskPlan {
    pub fn new(image: &Image) -> Result<Self> {
        let repair = Arc::new(image.plan_table(&Selection::default(), &mut |_| Ok(true))?);
        let after = (!repair.is_empty()).then(|| DiskMap::of(&image.with_table(&repair).device));
        let (now, list, details) =
            (DiskMap::of(&image.device), Default::default(), Pager::default());
        Ok(Self {
            image: image.clone(),
            repair,
            now,
            shows_after: after.is_some(),
            after,
            list,
            details,
        })
    }

    fn map(&self) -> &DiskMap {
        self.after.as_ref().filter(|_| self.shows_after).unwrap_or(&self.now)
    }

    pub fn selected(&self) -> Option<&Area> {
        self.map().areas.get(self.list.selected)
    }

    pub fn offers(&self, command: Command) -> bool {
        self.after.is_some() || !matches!(command, Command::Preview | Command::Write)
    }

    pub fn act(&mut self, command: Command) {
        match command {
            Command::Scroll(direction) => return self.details.scroll(direction),
            Command::Move(motion) => self.list.go(motion, self.map().areas.len()),
            Command::Preview if self.after.is_some() => {
                (self.shows_after, self.list.selected) = (!self.shows_after, 0);
            }
            _ => return,
        }
        self.details.rewind();
    }

    pub fn click(&mut self, at: Position) {
        self.list.click(at, self.map().areas.len());
    }

    fn describe_findings(&self, sheet: &mut Sheet) {
        for outcome in &self.repair.outcomes {
            let (finding, message) =
                (&outcome.finding, text::capitalised(&outcome.finding.message));
            sheet.marked(theme::severity(finding.severity()), &message, theme::PLAIN);
            if let Some(fix) = &finding.fix {
                sheet.hanging("  fix: ".into(), &fix.summary, theme::GOOD);
            }
        }
    }

    fn describe_selected(&self, sheet: &mut Sheet) {
        let Some(area) = self.selected() else { return };
        let mut facts =
            vec![("offset", area.span.start.to_string()), ("bytes", area.span.len.to_string())];
        facts.extend(area.content.clone().map(|content| ("holds", content)));
        sheet.pairs(&facts);
        for structure in &area.structures {
            sheet.heading(&structure.name);
            entry::fields(sheet, structure, None);
        }
    }

    /// Whether the repair that is shown writes to the area, or makes it.
    fn is_changed(&self, area: &Area) -> bool {
        let mut written = self.repair.outcomes.iter().flat_map(|outcome| &outcome.written);
        self.shows_after
            && match area.kind {
                AreaKind::Table => written.any(|span| span.intersection(area.span).is_some()),
                AreaKind::Partition => self.now.areas.iter().all(|old| old.span != area.span),
                AreaKind::Gap => false,
            }
    }

    pub fn draw(&mut self, buffer: &mut Buffer, area: Rect) {
        let mut findings = Sheet::inside(area);
        self.describe_findings(&mut findings);
        let height =
            if findings.height() == 0 { 0 } else { findings.pane_height(area.height * 2 / 5) };
        let [top, rest] = widgets::above(area, height);
        // What does not fit above is repeated where it can be scrolled.
        let is_cut = height > 0 && findings.height() + 2 > height.into();
        let inner = widgets::pane(buffer, top, "Findings of the table");
        findings.draw(buffer, inner);
        if is_cut {
            widgets::caption(buffer, top, "in full below the fields");
        }

        let [main, side] = widgets::beside(rest, (rest.width / 2).min(60));
        let [main, side] =
            if side.is_empty() { widgets::above(main, main.height / 2) } else { [main, side] };
        let mut list = std::mem::take(&mut self.list);
        let DiskMap { scheme, areas } = self.map();
        let state = match (&self.after, self.shows_after) {
            (None, _) => "",
            (_, true) => " after the repair",
            (_, false) => " as it is now",
        };
        let title = format!("{}{state}", scheme.unwrap_or("Disk"));
        let [bar, rows] = widgets::above(widgets::pane(buffer, main, &title), 2);
        let parts: Vec<_> = areas.iter().map(|area| area.span.len).collect();
        widgets::shares(buffer, bar, &parts, Some(list.selected), |index, cells| {
            swatch(&areas[index], index, cells)
        });
        list.draw(buffer, [main, rows], areas.len(), |index| {
            let area = &areas[index];
            let (mark, style) =
                if self.is_changed(area) { ("+", theme::GOOD) } else { (" ", theme::PLAIN) };
            let name = Span::styled(format!("{mark}{}", area.name), style);
            (vec![swatch(area, index, 1), name].into(), text::size(area.span.len).into())
        });
        self.list = list;

        let mut details = std::mem::take(&mut self.details);
        details.show(buffer, side, self.selected().map_or("", |area| &area.name), |sheet| {
            self.describe_selected(sheet);
            if is_cut {
                sheet.heading("findings");
                self.describe_findings(sheet);
            }
        });
        self.details = details;
    }
}
