//! What the browser asks of each of its views.

use ratatui::prelude::*;

use crate::ui::tui::document::{Document, Focus};
use crate::ui::tui::keys::{Command, Direction};
use crate::ui::tui::tab::Tab;
use crate::ui::tui::widgets::Pager;

/// What a view wants done beyond itself.
pub enum ViewRequest {
    Jump(Tab, Focus),
    /// Open the volume with this index among the image's.
    Switch(usize),
    Say(String),
}

pub trait View {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect);

    fn act(&mut self, document: &Document, command: Command) -> Option<ViewRequest>;

    /// Moves the cursor to a click. True if it was there already, which opens what is there.
    fn click(&mut self, document: &Document, at: Position) -> bool;

    /// What the cursor is on.
    fn place(&self, document: &Document) -> Focus;

    /// Moves the cursor as near to `place` as this view can.
    fn reveal(&mut self, document: &Document, place: Focus);

    /// Goes to the next match and says if there was one; `None` leaves the search to the worker.
    fn search(&mut self, _: &Document, _query: &str, _: Direction) -> Option<bool> {
        None
    }

    /// The pane beside or below the cursor's.
    fn details(&mut self) -> &mut Pager;
}
