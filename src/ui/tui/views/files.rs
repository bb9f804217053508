//! The file tree.

use foldhash::HashSet;
use ratatui::prelude::*;

use super::{View, ViewRequest};
use super::{content, entry};
use crate::model::{Condition, Flags, Kind, NodeId};
use crate::text;
use crate::ui::report::headline;
use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::keys::{Command, Motion};
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Pager, ScrollingList, Sheet};

const SIZE_CELLS: usize = 11;

pub struct FilesView {
    /// The open part of the tree, flattened, with each node's depth.
    rows: Vec<(NodeId, usize)>,
    has_times: bool,
    list: ScrollingList,
    details: Pager,
}

/// Which columns a pane has room for.
#[derive(Clone, Copy)]
struct Columns {
    time: Option<&'static str>,
    width: usize,
}

impl FilesView {
    pub fn new(document: &Document) -> Self {
        let rows = vec![(NodeId::ROOT, 0)];
        let has_times =
            document.volume().ids().take(64).any(|id| document.analysis.modified(id).is_some());
        let mut files =
            Self { rows, has_times, list: ScrollingList::default(), details: Pager::default() };
        files.expand(document, 0);
        files.list.go(Motion::Down, files.rows.len());
        files
    }

    fn node(&self) -> NodeId {
        self.rows[self.list.selected].0
    }

    fn is_open(&self, row: usize) -> bool {
        self.rows.get(row + 1).is_some_and(|next| next.1 > self.rows[row].1)
    }

    fn expand(&mut self, document: &Document, row: usize) {
        if !self.is_open(row) {
            let (dir, depth) = self.rows[row];
            let children = document.children(dir).iter().map(|&child| (child, depth + 1));
            self.rows.splice(row + 1..row + 1, children);
        }
    }

    fn collapse(&mut self, row: usize) {
        let depth = self.rows[row].1;
        let below = self.rows[row + 1..].iter().take_while(|next| next.1 > depth).count();
        self.rows.drain(row + 1..row + 1 + below);
    }

    fn expand_all(&mut self, document: &Document, row: usize) {
        self.collapse(row);
        let (dir, depth) = self.rows[row];
        let below = document.walk(dir).map(|(id, deeper)| (id, depth + deeper));
        self.rows.splice(row + 1..row + 1, below);
    }

    /// Closes the directory under the cursor, or else goes to its parent. The root stays open.
    fn go_up(&mut self) {
        let row = self.list.selected;
        let depth = self.rows[row].1;
        match self.rows[..row].iter().rposition(|above| above.1 < depth) {
            Some(_) if self.is_open(row) => self.collapse(row),
            Some(parent) => self.list.selected = parent,
            None => {}
        }
    }

    /// The entry, and below it the content, which gets between a third and a half.
    fn draw_side(&mut self, document: &Document, buffer: &mut Buffer, side: Rect) {
        let node = self.node();
        let mut about = Sheet::inside(side);
        entry::describe(&mut about, document, node);
        let has_content = if document.volume()[node].is_dir() {
            !document.children(node).is_empty()
        } else {
            document.len_of(Some(node)) > 0
        };
        let max_rows = side.height - side.height / 3;
        let rows = if has_content && side.height >= 15 {
            about.pane_height(max_rows).max(side.height / 2)
        } else {
            side.height
        };
        let [upper, lower] = widgets::above(side, rows);
        self.details.show(buffer, upper, &document.volume().shown(node), |sheet| *sheet = about);
        let inner = widgets::pane(buffer, lower, "Content");
        let mut sheet = Sheet::new(inner.width);
        content::preview(&mut sheet, document, node, inner.height.into());
        sheet.draw(buffer, inner);
    }

    fn row(
        &self,
        document: &Document,
        index: usize,
        columns: Columns,
    ) -> (Line<'static>, Line<'static>) {
        let (id, depth) = self.rows[index];
        let node = &document.volume()[id];
        let arrow = if !node.is_dir() {
            "  "
        } else if self.is_open(index) {
            "▾ "
        } else {
            "▸ "
        };
        let indent = "│ ".repeat(depth.saturating_sub(1).min(columns.width / 8));
        let lead = if id == NodeId::ROOT { " ".into() } else { format!(" {indent}{arrow}") };
        let mut left = Line::from(vec![
            mark(document, id),
            Span::styled(lead, theme::FAINT),
            entry::name(document, id),
        ]);
        left.extend(change_mark(document, id));
        let figures = figures(document, id, columns, left.width());
        (left, figures)
    }
}

/// A file's condition, or the worst one below a directory. Findings show where there is neither.
fn mark(document: &Document, id: NodeId) -> Span<'static> {
    let volume = document.volume();
    if volume[id].flags.has(Flags::DELETED) {
        Span::styled("†", theme::FAINT)
    } else if let Some(tally) = document.conditions.below(id) {
        theme::condition(tally.worst())
    } else if !volume[id].is_dir() && volume.condition(id) != Condition::Sound {
        theme::condition(volume.condition(id))
    } else if let Some(severity) = document.worst_on(id) {
        theme::severity(severity)
    } else if document.has_damage_below(id) {
        Span::styled("•", theme::BAD)
    } else {
        Span::raw(" ")
    }
}

fn change_mark(document: &Document, id: NodeId) -> Option<Span<'static>> {
    let marks = document.marks.as_ref()?;
    match marks.change_of(id) {
        Some(change) => Some(Span::styled(format!(" ~{}", change.name()), theme::CHANGED)),
        None => marks.has_changes_below(id).then(|| Span::styled(" ~", theme::CHANGED)),
    }
}

/// What stands before the size, best first: the conditions, or else the time.
fn remarks(document: &Document, id: NodeId, columns: Columns) -> Vec<Line<'static>> {
    let volume = document.volume();
    if let Some(tally) = document.conditions.below(id) {
        let count = |(condition, count): (Condition, u64)| {
            let glyph = theme::condition(condition);
            Span::styled(format!(" {}{count}", glyph.content), glyph.style)
        };
        return vec![
            tally.affected().map(count).collect(),
            tally.affected().take(1).map(count).collect(),
        ];
    }
    let condition = volume.condition(id);
    if !volume[id].is_dir() && condition != Condition::Sound {
        return vec![Span::styled(document.label(id), theme::condition(condition).style).into()];
    }
    let Some((format, time)) = columns.time.zip(document.analysis.modified(id)) else {
        return Vec::new();
    };
    vec![Span::styled(time.civil().strftime(format).to_string(), theme::FAINT).into()]
}

/// The volume's tally, which is also the legend of the marks.
fn tally_line(document: &Document) -> Line<'static> {
    let tally = document.conditions.tally;
    let mut line = Line::from(format!(" {} undamaged", tally.of(Condition::Sound)));
    for (condition, count) in tally.affected() {
        let (glyph, label) = (theme::condition(condition), condition.label(document.is_repaired));
        line.push_span(Span::styled(format!("  {} {count} {label}", glyph.content), glyph.style));
    }
    line
}

/// What the damage means for the files, and the key to press.
fn headline(document: &Document) -> Option<String> {
    if let Some(error) = &document.no_volume {
        return Some(format!("{}.", text::capitalised(error.message())));
    }
    let files = headline::of_files(document.conditions.tally, document.has_errors())?;
    Some(if document.rescue.is_some() {
        format!("{files} Press x to copy files out.")
    } else if document.is_preview {
        format!("After the repair: {files}")
    } else if !document.has_errors() {
        format!("{files} Press a to see which.")
    } else if document.has_fixes() {
        format!("{files} Press r to plan a repair.")
    } else {
        format!("{files} Press 4 to see the errors.")
    })
}

/// The remark gives way to a long name, so it comes first.
fn figures(document: &Document, id: NodeId, columns: Columns, name_cells: usize) -> Line<'static> {
    let volume = document.volume();
    let (size, style) = match volume[id].kind {
        Kind::Dir => (text::count(document.children(id).len(), "item"), theme::FAINT),
        Kind::Device => ("device".into(), theme::FAINT),
        Kind::File => (text::size(volume[id].size), theme::PLAIN),
    };
    let runs = volume.extents(id).len();
    let runs =
        Span::styled(format!(" {runs:>4}"), if runs > 1 { theme::STRONG } else { theme::FAINT });
    let fits = |remark: &Line| {
        name_cells + 1 + remark.width() + SIZE_CELLS + runs.width() <= columns.width
    };
    let Some(mut line) = remarks(document, id, columns).into_iter().find(fits) else {
        return vec![Span::styled(size, style), runs].into();
    };
    line.extend([Span::styled(format!(" {size:>0$}", SIZE_CELLS - 1), style), runs]);
    line
}

fn time_width(format: &str) -> usize {
    // Every directive gives two digits, but for the year's four.
    format.len() + 2
}

impl View for FilesView {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let mut banner = Sheet::new(area.width);
        if let Some(headline) = headline(document) {
            banner.hanging(" ".into(), &headline, theme::STRONG);
        }
        let [top, area] = widgets::above(area, (banner.height() as u16).min(area.height / 4));
        banner.draw(buffer, top);
        let tally_rows = u16::from(!document.conditions.affected.is_empty());
        let [area, below] = widgets::above(area, area.height.saturating_sub(tally_rows));
        widgets::put(buffer, below, tally_line(document));
        let [main, side] = widgets::beside(area, (area.width / 5 * 3).min(84));
        let inner = widgets::pane(buffer, main, "Files");
        let time = match inner.width {
            _ if !self.has_times => None,
            ..44 => None,
            44..64 => Some("%Y-%m-%d"),
            _ => Some("%Y-%m-%d %H:%M"),
        };
        let columns = Columns { time, width: inner.width.into() };
        let [header, rows] = widgets::above(inner, 1);
        let modified = time.map(|format| format!("{:1$}", "modified", time_width(format)));
        let titles = format!("{}{:>SIZE_CELLS$} runs", modified.unwrap_or_default(), "size");
        let faint = |text| Line::styled(text, theme::FAINT);
        widgets::justify(buffer, header, faint("  name".to_string()), faint(titles));
        let mut list = std::mem::take(&mut self.list);
        list.draw(buffer, [main, rows], self.rows.len(), |row| self.row(document, row, columns));
        self.list = list;

        self.draw_side(document, buffer, side);
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest> {
        let (row, node) = (self.list.selected, self.node());
        let is_dir = document.volume()[node].is_dir();
        match command {
            Command::Open if !is_dir => {
                return Some(ViewRequest::Jump(Tab::Hex, document.content_of(node)));
            }
            Command::Open if self.is_open(row) => self.go_up(),
            Command::Move(Motion::Right) if self.is_open(row) => self.list.selected += 1,
            Command::Open | Command::Move(Motion::Right) => self.expand(document, row),
            Command::Move(Motion::Left) | Command::GoBack => self.go_up(),
            Command::Move(motion) => self.list.go(motion, self.rows.len()),
            Command::ExpandAll => self.expand_all(document, row),
            _ => {}
        }
        None
    }

    fn click(&mut self, _: &Document, at: Position) -> bool {
        self.list.click(at, self.rows.len())
    }

    fn place(&self, _: &Document) -> Focus {
        Focus::node(self.node())
    }

    fn reveal(&mut self, document: &Document, place: Focus) {
        let Some(node) = place.node else { return };
        let ancestry: Vec<NodeId> = document.volume().ancestry(node).collect();
        let mut row = 0;
        for &step in ancestry.iter().rev().skip(1) {
            self.expand(document, row);
            let Some(further) = self.rows[row..].iter().position(|row| row.0 == step) else {
                break;
            };
            row += further;
        }
        self.list.selected = row;
    }

    fn carry_over(&mut self, earlier: &Document, document: &Document) -> bool {
        let selected = document.counterpart(earlier, self.node());
        let open_rows = (0..self.rows.len()).filter(|&row| self.is_open(row));
        let open: HashSet<Vec<u8>> =
            open_rows.map(|row| earlier.volume().listed_path(self.rows[row].0)).collect();
        self.rows.clear();
        let (volume, mut stack) = (document.volume(), vec![(NodeId::ROOT, 0)]);
        while let Some((id, depth)) = stack.pop() {
            self.rows.push((id, depth));
            if id == NodeId::ROOT || volume[id].is_dir() && open.contains(&volume.listed_path(id)) {
                stack.extend(document.children(id).iter().rev().map(|&child| (child, depth + 1)));
            }
        }
        self.has_times |= Self::new(document).has_times;
        self.list.selected = self.list.selected.min(self.rows.len() - 1);
        self.reveal(document, Focus { node: selected, ..Focus::default() });
        true
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
