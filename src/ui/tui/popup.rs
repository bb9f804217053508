//! What is drawn over the views: the help, a message, a question, or a line to type in.
//! `S` is the state that an answer changes.

use std::sync::Arc;

use ratatui::prelude::*;
use ratatui::widgets::Clear;
use tui_input::Input;

use super::document::Document;
use super::keys::{self, BINDINGS, Scope};
use super::theme;
use super::widgets::{self, Pager, Sheet};

const MAX_WIDTH: u16 = 72;

pub type Paragraphs = Vec<(Style, String)>;
type OnConfirm<S> = Box<dyn FnOnce(&mut S)>;
type Entered<S> = Box<dyn FnOnce(&mut S, &str)>;

pub enum Body<S> {
    /// With the scopes that come first.
    Help(Vec<Scope>),
    Message(Paragraphs),
    /// A message that may name keys. Such a key closes it, and acts.
    Note(Paragraphs),
    /// A file, which gets the whole window.
    Text(Paragraphs),
    Question(Paragraphs, OnConfirm<S>),
}

pub struct Popup<S> {
    pub title: String,
    pub body: Body<S>,
    pub pager: Pager,
}

impl<S> Popup<S> {
    pub fn new(title: &str, body: Body<S>) -> Self {
        Self { title: title.into(), body, pager: Pager::default() }
    }

    pub fn scope(&self) -> Scope {
        if matches!(self.body, Body::Question(..)) { Scope::Question } else { Scope::Reading }
    }

    pub fn draw(&mut self, buffer: &mut Buffer, area: Rect) {
        let is_text = matches!(self.body, Body::Text(_));
        let width = match self.body {
            Body::Help(_) if area.width <= MAX_WIDTH + 8 => area.width,
            Body::Text(_) => area.width,
            _ => area.width.saturating_sub(4).min(MAX_WIDTH),
        };
        let mut sheet = Sheet::new(width.saturating_sub(4));
        match &self.body {
            Body::Help(first) => help(&mut sheet, first),
            Body::Message(paragraphs)
            | Body::Note(paragraphs)
            | Body::Text(paragraphs)
            | Body::Question(paragraphs, _) => {
                for (style, text) in paragraphs {
                    sheet.text(text, *style);
                }
            }
        }
        let answers = if self.scope() == Scope::Question { 2 } else { 0 };
        let height = if is_text { usize::MAX } else { sheet.height() + 2 + usize::from(answers) };
        let height = height.min(area.height.into()) as u16;
        let pane = area.centered(Constraint::Length(width), Constraint::Length(height));
        buffer.set_style(area, theme::FAINT.not_bold().not_reversed());
        Clear.render(pane.outer(Margin::new(2, 0)).intersection(area), buffer);
        let inner = widgets::framed(buffer, pane, &self.title, theme::ACCENT);
        let [text, below] = widgets::above(inner, inner.height.saturating_sub(answers));
        self.pager.draw(buffer, [pane, text], sheet);
        if let Some(row) = below.rows().next_back() {
            let key = |key| Span::styled(key, theme::HEADING.reversed());
            let answers = vec![key(" y "), " yes    ".into(), key(" n "), " no".into()];
            Line::from(answers).centered().render(row, buffer);
        }
        if self.pager.has_more() {
            widgets::caption(buffer, pane, "↓ more");
        }
    }
}

fn help(sheet: &mut Sheet, first: &[Scope]) {
    let mut scopes = first.to_vec();
    for binding in BINDINGS {
        if !scopes.contains(&binding.scope) {
            scopes.push(binding.scope);
        }
    }
    let pad = sheet.column(BINDINGS.iter().map(|binding| binding.keys));
    for scope in scopes {
        sheet.heading(scope.title());
        for binding in keys::within(&[scope]) {
            let keys = Span::styled(pad(binding.keys), theme::STRONG);
            sheet.hanging(keys.into(), binding.help, theme::PLAIN);
        }
    }
}

pub struct Prompt<S> {
    pub label: String,
    /// Shown while nothing is typed.
    pub hint: String,
    pub input: Input,
    pub then: Entered<S>,
    /// Tab completes paths in this.
    pub paths: Option<Arc<Document>>,
}

impl<S> Prompt<S> {
    pub fn complete(&mut self) {
        if let Some(paths) = &self.paths
            && let Some(completed) = super::search::complete(paths, self.input.value())
        {
            self.input = Input::new(completed);
        }
    }

    /// Returns where the terminal's cursor goes.
    pub fn draw(&self, buffer: &mut Buffer, row: Rect) -> Position {
        let label = widgets::fit(&self.label, usize::from(row.width) * 2 / 3);
        let [lead, field] = row.layout(&Layout::horizontal([
            Constraint::Length(widgets::width(&label) as u16 + 1),
            Constraint::Fill(1),
        ]));
        widgets::put(buffer, lead, Line::styled(label, theme::HEADING));
        let scroll = self.input.visual_scroll(usize::from(field.width).saturating_sub(1));
        let text = match self.input.value() {
            "" => Line::styled(self.hint.as_str(), theme::FAINT),
            typed => Line::raw(typed),
        };
        ratatui::widgets::Paragraph::new(text).scroll((0, scroll as u16)).render(field, buffer);
        Position::new(field.x + self.input.visual_cursor().saturating_sub(scroll) as u16, row.y)
    }
}
