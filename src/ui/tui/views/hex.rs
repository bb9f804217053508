//! The bytes of the image or of one file, coloured by the field that they belong to.

use ratatui::prelude::*;

use super::hex_details;
use super::{View, ViewRequest};
use crate::device::Span as Bytes;
use crate::model::{NodeId, Structure};
use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::keys::{Command, Direction};
use crate::ui::tui::tab::Tab;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Pager};

const SIDE_PANE: u16 = 32;
/// Damage up to this long is shown in reverse; more would be a wall of colour.
const SHORT_DAMAGE: u64 = 32;

pub struct HexView {
    /// The file that is shown, or else the image.
    file: Option<NodeId>,
    cursor: u64,
    /// The position of the first byte in sight.
    top: u64,
    shape: Shape,
    details: Pager,
}

/// Where the rows were last drawn.
#[derive(Clone, Copy)]
struct Shape {
    area: Rect,
    digits: u16,
    columns: u16,
}

impl Shape {
    /// Where a column's digits start: after a mark, the position and a gap, in groups of eight.
    fn digits_x(self, column: u16) -> u16 {
        self.digits + 3 + column * 3 + column / 8
    }

    fn letter_x(self, column: u16) -> u16 {
        self.digits_x(self.columns - 1) + 4 + column
    }

    fn pane_width(self) -> u16 {
        self.letter_x(self.columns) + 4
    }
}

pub fn letter(byte: u8) -> char {
    match byte {
        b' '..=b'~' => byte.into(),
        _ => '·',
    }
}

impl HexView {
    pub fn new(document: &Document) -> Self {
        let shape = Shape { area: Rect::ZERO, digits: 0, columns: 16 };
        let (cursor, top) = (document.base, document.base);
        Self { file: None, cursor, top, shape, details: Pager::default() }
    }

    /// The offset in the image of the byte at `position`, if it has one.
    fn offset(&self, document: &Document, position: u64) -> Option<u64> {
        match self.file {
            Some(file) => Some(document.base + document.volume().offset_in(file, position)?),
            None => Some(position),
        }
    }

    /// The offsets in the image of the bytes at `positions`.
    fn offsets(&self, document: &Document, positions: Bytes) -> Vec<Option<u64>> {
        let Some(file) = self.file else {
            return (positions.start..positions.end()).map(Some).collect();
        };
        let each =
            |(at, len): (Option<u64>, u64)| (0..len).map(move |n| Some(document.base + at? + n));
        document.volume().locate(file, positions).into_iter().flat_map(each).collect()
    }

    fn follow(&self, document: &Document) -> Option<ViewRequest> {
        let offset = self.offset(document, self.cursor)?;
        let structure = document.describe(offset);
        let pointer = structure.field_at(offset).and_then(|field| Some((field, field.target?)));
        let Some((field, target)) = pointer else {
            return Some(match structure.node {
                Some(node) => ViewRequest::Jump(Tab::Files, Focus::node(node)),
                None => ViewRequest::Say("This is not a pointer, and belongs to no file".into()),
            });
        };
        Some(match document.follow(target) {
            Some(to) => ViewRequest::Jump(Tab::Hex, document.place_at(to)),
            None => ViewRequest::Say(format!(
                "'{}' is {}, which points to nothing",
                field.name, field.value
            )),
        })
    }

    fn switch_scope(&self, document: &Document) -> ViewRequest {
        let place = self.place(document);
        let within = |file| {
            let position =
                document.volume().position_in(file, document.in_volume(place.offset?)?)?;
            (position < document.len_of(Some(file))).then_some(position)
        };
        let place = match (self.file, place.node) {
            (Some(_), _) => Focus { position: None, ..place },
            (None, Some(file)) => match within(file) {
                None => document.content_of(file),
                position => Focus { position, ..place },
            },
            (None, None) => return ViewRequest::Say("This byte belongs to no file".into()),
        };
        ViewRequest::Jump(Tab::Hex, place)
    }

    /// The field or the structure that holds the byte at `position`, as positions.
    fn region(&self, document: &Document, position: u64, by_field: bool) -> Bytes {
        let Some(offset) = self.offset(document, position) else { return Bytes::new(position, 1) };
        let structure = document.describe(offset);
        let span = match structure.field_at(offset) {
            Some(field) if by_field => field.span,
            _ => structure.span,
        };
        let start = position.saturating_sub(offset.saturating_sub(span.start));
        Bytes::between(start, position + span.end().saturating_sub(offset).max(1))
    }

    fn draw_rows(&self, document: &Document, buffer: &mut Buffer, visible: Bytes) {
        let Shape { area, digits, columns } = self.shape;
        let mut bytes = vec![0; visible.len as usize];
        document.read(self.file, visible.start, &mut bytes);
        let mut painter = Painter::new(document, self.region(document, self.cursor, true));
        let mut put = |x: u16, y: u16, text: &str, style: Style| {
            if x + widgets::width(text) as u16 <= area.width {
                buffer.set_string(area.x + x, area.y + y, text, style);
            }
        };
        let mut cursor = None;
        for (index, (offset, byte)) in
            self.offsets(document, visible).into_iter().zip(bytes).enumerate()
        {
            let position = visible.start + index as u64;
            let (y, column) =
                ((index / usize::from(columns)) as u16, (index % usize::from(columns)) as u16);
            if column == 0 {
                put(1, y, &format!("{position:00$x}", digits.into()), theme::FAINT);
            }
            let offset = offset.filter(|&offset| document.is_readable(offset));
            let (mut style, damaged) =
                offset.map_or((theme::BAD, true), |at| painter.style(position, at, byte));
            if damaged {
                put(0, y, "✗", theme::BAD.bold());
            }
            if offset.zip(document.marks.as_ref()).is_some_and(|(at, marks)| marks.has_byte(at)) {
                put(digits + 1, y, "~", theme::CHANGED);
                style = theme::CHANGED.reversed();
            }
            let x = self.shape.digits_x(column);
            if position == self.cursor {
                style = theme::SELECTED.bold();
                cursor = Some((x, y));
            }
            let shown = if offset.is_some() { format!("{byte:02x}") } else { "??".into() };
            put(x, y, &shown, style);
            put(self.shape.letter_x(column), y, &letter(byte).to_string(), style);
        }
        if let Some((x, y)) = cursor {
            put(x - 1, y, "[", theme::STRONG);
            put(x + 2, y, "]", theme::STRONG);
        }
    }
}

/// Chooses the style of bytes that come in order, and decodes each structure only once.
struct Painter<'a> {
    document: &'a Document,
    structure: Structure,
    /// The positions of the field under the cursor.
    current: Bytes,
}

impl<'a> Painter<'a> {
    fn new(document: &'a Document, current: Bytes) -> Self {
        Self { document, structure: Structure::plain("", Bytes::default()), current }
    }

    /// The style of a byte, and whether it is damaged.
    fn style(&mut self, position: u64, offset: u64, byte: u8) -> (Style, bool) {
        if !self.structure.span.contains(offset) {
            self.structure = self.document.describe(offset);
        }
        let Structure { fields, span, node, .. } = &self.structure;
        let field = fields.iter().position(|field| field.span.contains(offset));
        let damage = self.document.damage_at(offset);
        let style = match (damage, field) {
            (Some(damage), _) if damage.len <= SHORT_DAMAGE => theme::BAD.bold().reversed(),
            (Some(_), _) => theme::BAD.bold(),
            // The entries of a table have one field each, so they take turns themselves.
            (_, Some(_)) if fields.len() == 1 => {
                theme::field((span.start / span.len.max(1) % 2) as usize)
            }
            (_, Some(index)) => theme::field(index),
            (_, None) if node.is_some() => theme::PLAIN,
            (_, None) => theme::FAINT,
        };
        let style = if byte == 0 && damage.is_none() { style.dim() } else { style };
        let in_current = field.is_some() && self.current.contains(position);
        (if in_current { style.not_dim().underlined() } else { style }, damage.is_some())
    }
}

impl View for HexView {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect) {
        let len = document.len_of(self.file);
        let digits = (len.max(1).ilog2() as u16 / 4 + 1).max(6);
        let shape = |columns| Shape { area: Rect::ZERO, digits, columns };
        let spare = if widgets::beside(area, 0)[1].is_empty() { 0 } else { SIDE_PANE - 2 };
        let fits = |shape: &Shape| shape.pane_width() + spare <= area.width;
        let shape = [32, 16, 8].map(shape).into_iter().find(fits).unwrap_or(shape(4));
        let [main, side] = widgets::beside(area, shape.pane_width());
        let mut title =
            self.file.map_or("Whole image".into(), |file| document.volume().shown(file));
        if !document.analysis.driver.replayed().is_empty() {
            title += " (log replayed)";
        }
        self.shape = Shape { area: widgets::pane(buffer, main, &title), ..shape };

        let (columns, shown) = (u64::from(shape.columns), u64::from(self.shape.area.height));
        let rows = len.div_ceil(columns);
        let top = widgets::scrolled(self.top / columns, self.cursor / columns, shown, rows);
        self.top = top * columns;
        let visible = Bytes::between(self.top, len.min(self.top + shown * columns));
        self.draw_rows(document, buffer, visible);
        widgets::scrollbar(buffer, main, top, shown, rows);
        widgets::caption(buffer, main, &format!("{:#x} of {len:#x}", self.cursor));

        let place = self.place(document);
        let title = place.offset.map_or("missing".into(), |offset| document.describe(offset).name);
        self.details
            .show(buffer, side, &title, |sheet| hex_details::describe(sheet, document, place));
    }

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest> {
        let len = document.len_of(self.file);
        match command {
            Command::Open => return self.follow(document),
            Command::SwitchScope => return Some(self.switch_scope(document)),
            Command::Move(motion) => {
                let Shape { area, columns, .. } = self.shape;
                self.cursor = motion.apply(self.cursor, len, columns.into(), area.height.into());
            }
            Command::Skip(direction) | Command::Leap(direction) => {
                let region = |at| self.region(document, at, command == Command::Skip(direction));
                self.cursor = match direction {
                    Direction::Forward => region(self.cursor).end().min(len.saturating_sub(1)),
                    Direction::Backward => region(self.cursor.saturating_sub(1)).start,
                };
            }
            _ => {}
        }
        None
    }

    fn click(&mut self, document: &Document, at: Position) -> bool {
        let shape = self.shape;
        let x = at.x.saturating_sub(shape.area.x);
        let hit = |&column: &u16| {
            x == shape.letter_x(column) || x.wrapping_sub(shape.digits_x(column)) < 3
        };
        let Some(column) = (0..shape.columns).find(hit).filter(|_| shape.area.contains(at)) else {
            return false;
        };
        let row = u64::from(at.y - shape.area.y);
        let position = self.top + row * u64::from(shape.columns) + u64::from(column);
        position < document.len_of(self.file)
            && std::mem::replace(&mut self.cursor, position) == position
    }

    fn place(&self, document: &Document) -> Focus {
        let offset = self.offset(document, self.cursor);
        let node = self.file.or_else(|| document.describe(offset?).node);
        Focus { node, offset, position: self.file.is_some().then_some(self.cursor) }
    }

    fn reveal(&mut self, document: &Document, place: Focus) {
        let place = match place {
            Focus { node: Some(node), offset: None, position: None } => document.content_of(node),
            _ => place,
        };
        let Some(cursor) = place.position.or(place.offset) else { return };
        self.file = place.position.and(place.node);
        self.cursor = cursor.min(document.len_of(self.file).saturating_sub(1));
    }

    fn carry_over(&mut self, earlier: &Document, document: &Document) -> bool {
        let file = self.file.and_then(|file| document.counterpart(earlier, file));
        let file = file.filter(|&file| document.len_of(Some(file)) > 0);
        if file.is_none() {
            // What became of the file's bytes is seen in the image.
            self.cursor = self.offset(earlier, self.cursor).unwrap_or(document.base);
        }
        self.file = file;
        self.cursor = self.cursor.min(document.len_of(file).saturating_sub(1));
        true
    }

    fn details(&mut self) -> &mut Pager {
        &mut self.details
    }
}
