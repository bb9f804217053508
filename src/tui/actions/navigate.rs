//! Going to an address, a match or another volume.

use crate::address::{self, Address};
use crate::text;
use crate::tui::app::App;
use crate::tui::document::{Origin, Place};
use crate::tui::keys::Direction;
use crate::tui::search;
use crate::tui::views::Tab;
use crate::tui::worker::{Effect, reply};

impl App {
    pub fn ask_address(&mut self) {
        let Some(browser) = self.shown() else { return };
        let hint = format!("0x200, 4096, {} 7 or /a/path", browser.document.volume().units.noun);
        self.ask_for("Go to:", &hint, |app, typed| {
            if !typed.is_empty() {
                app.go_to(typed);
            }
        });
    }

    pub fn go_to(&mut self, typed: &str) {
        let is_preview = self.preview.is_some();
        let Some(browser) = self.shown() else { return };
        let (document, tab) = (browser.document.clone(), browser.tab);
        let outside =
            address::image_offset(typed).filter(|&offset| document.in_volume(offset).is_none());
        if let Some(index) =
            outside.and_then(|offset| document.origin.volume_at(offset)).filter(|_| !is_preview)
        {
            return self.switch(index, Some(typed.into()));
        }
        if let Some(offset) = outside.filter(|&offset| offset < document.len_of(None)) {
            return browser.jump(Tab::Hex, document.place_at(offset));
        }
        match address::parse(&document.analysis, document.base, typed) {
            Ok(Address::Node(node)) => browser.jump(tab_for_node(tab), Place::node(node)),
            Ok(Address::Offset(inside)) => {
                let offset = document.base + inside;
                browser
                    .jump(if tab == Tab::Map { tab } else { Tab::Hex }, document.place_at(offset));
                if offset >= document.len_of(None) {
                    self.say(format!("Offset {offset} lies past the end of the image"));
                }
            }
            Err(error) => self.fail(&error),
        }
    }

    pub fn switch(&mut self, index: usize, at: Option<String>) {
        match self.origin() {
            Some(_) if self.preview.is_some() => self.say("Leave the plan first"),
            Some(origin) => self.open(at, move || Origin { index, ..origin }.load()),
            None => {}
        }
    }

    pub fn ask_query(&mut self) {
        let hint = match self.shown().map(|browser| browser.tab) {
            Some(Tab::Hex) => "text, or bytes such as 55 aa",
            Some(Tab::Findings) => "part of a code, path or message",
            _ => "part of a name",
        };
        self.ask_for("Search:", hint, |app, typed| {
            if !typed.is_empty() {
                app.query = typed.into();
            }
            app.search(Direction::Forward);
        });
    }

    pub fn search(&mut self, direction: Direction) {
        let query = self.query.clone();
        if query.is_empty() {
            return self.say("Press / to search");
        }
        let no_match = format!("No match for '{}'", text::escape(query.as_bytes()));
        let Some(browser) = self.shown() else { return };
        match browser.with_view(|view, document| view.search(document, &query, direction)) {
            Some(true) => return,
            Some(false) => return self.say(no_match),
            None => {}
        }
        let (document, tab, from) = (browser.document.clone(), browser.tab, browser.place());
        self.start("Searching", Effect::Reads, move |job| {
            let found = match tab {
                Tab::Hex => search::bytes(&document, &query, from, direction, &job.progress),
                _ => search::name(&document, &query, from, direction),
            };
            reply(move |app| {
                let same = app
                    .shown()
                    .filter(|browser| std::sync::Arc::ptr_eq(&browser.document, &document));
                match (same, found) {
                    (Some(_), Some(place)) if place == from => app.say("This is the only match"),
                    (Some(browser), Some(place)) => browser.jump(tab_for_node(tab), place),
                    (Some(_), None) => app.say(no_match),
                    (None, _) => {}
                }
            })
        });
    }
}

/// The views that can show a file keep the screen.
fn tab_for_node(current: Tab) -> Tab {
    if matches!(current, Tab::Hex | Tab::Map) { current } else { Tab::Files }
}
