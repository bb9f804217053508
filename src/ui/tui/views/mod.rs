//! The five ways to look at a volume, and the two plans. None of them knows any format.

mod afterwards;
pub mod content;
pub mod defrag;
mod differences;
mod entry;
mod files;
mod findings;
mod grid;
mod hex;
mod hex_details;
mod map;
pub mod repair;
mod view;
mod volume;

pub use view::{View, ViewRequest};

use super::document::Document;
use super::tab::Tab;

pub fn open(tab: Tab, document: &Document) -> Box<dyn View> {
    match tab {
        Tab::Files => Box::new(files::FilesView::new(document)),
        Tab::Hex => Box::new(hex::HexView::new(document)),
        Tab::Map => Box::<map::MapView>::default(),
        Tab::Findings => Box::new(findings::FindingsView::new(document)),
        Tab::Volume => Box::new(volume::VolumeView::new(document)),
    }
}
