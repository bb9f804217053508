//! The ways to look at a volume, and the two plans. None of them knows any format.

mod afterwards;
pub mod content;
pub mod defrag;
mod differences;
pub mod disk;
mod entry;
mod files;
mod findings;
mod grid;
mod hex;
mod hex_details;
mod map;
pub mod repair;
mod timeline;
mod volume;

use ratatui::prelude::*;

use super::document::{Document, Focus};
use super::keys::{Command, Direction};
use super::tab::Tab;
use super::widgets::Pager;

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

    /// Keeps its place when `document` takes over from `earlier`. False to be opened anew instead.
    fn carry_over(&mut self, _earlier: &Document, _document: &Document) -> bool {
        false
    }

    /// Goes to the next match and says if there was one; `None` leaves the search to the worker.
    fn search(&mut self, _: &Document, _query: &str, _: Direction) -> Option<bool> {
        None
    }

    /// The pane beside or below the cursor's.
    fn details(&mut self) -> &mut Pager;
}

pub fn open(tab: Tab, document: &Document) -> Box<dyn View> {
    match tab {
        Tab::Files => Box::new(files::FilesView::new(document)),
        Tab::Hex => Box::new(hex::HexView::new(document)),
        Tab::Map => Box::<map::MapView>::default(),
        Tab::Findings => Box::new(findings::FindingsView::new(document)),
        Tab::Volume => Box::new(volume::VolumeView::new(document)),
        Tab::Timeline => Box::<timeline::TimelineView>::default(),
    }
}
