//! The five ways to look at a volume, and the two plans. None of them knows any format.

pub mod content;
pub mod defrag;
mod entry;
mod files;
mod findings;
mod grid;
mod hex;
mod hex_details;
mod map;
pub mod repair;
mod volume;

use ratatui::prelude::*;

use super::document::{Document, Place};
use super::keys::{Command, Direction};
use super::widgets::Pager;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tab {
    Files,
    Hex,
    Map,
    Findings,
    Volume,
}

impl Tab {
    pub const ALL: [Self; 5] = [Self::Files, Self::Hex, Self::Map, Self::Findings, Self::Volume];

    pub fn title(self) -> &'static str {
        ["Files", "Hex", "Map", "Findings", "Volume"][self as usize]
    }

    pub fn view(self, document: &Document) -> Box<dyn View> {
        match self {
            Self::Files => Box::new(files::Files::new(document)),
            Self::Hex => Box::new(hex::Hex::new(document)),
            Self::Map => Box::<map::Map>::default(),
            Self::Findings => Box::<findings::Findings>::default(),
            Self::Volume => Box::new(volume::Overview::new(document)),
        }
    }
}

/// What a view wants done beyond itself.
pub enum Request {
    Jump(Tab, Place),
    /// Open the volume with this index among the image's.
    Switch(usize),
    Say(String),
}

pub trait View {
    fn draw(&mut self, document: &Document, buffer: &mut Buffer, area: Rect);

    fn act(&mut self, document: &Document, command: Command) -> Option<Request>;

    /// Moves the cursor to a click. True if it was there already, which opens what is there.
    fn click(&mut self, document: &Document, at: Position) -> bool;

    /// What the cursor is on.
    fn place(&self, document: &Document) -> Place;

    /// Moves the cursor as near to `place` as this view can.
    fn reveal(&mut self, document: &Document, place: Place);

    /// Goes to the next match and says if there was one; `None` leaves the search to the worker.
    fn search(&mut self, _: &Document, _query: &str, _: Direction) -> Option<bool> {
        None
    }

    /// The pane beside or below the cursor's.
    fn details(&mut self) -> &mut Pager;
}
