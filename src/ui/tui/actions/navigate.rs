//! Going to an address, a match or another volume, and reading a file.

use std::sync::Arc;

use crate::job::address::{self, Address};
use crate::model::NodeId;
use crate::text;
use crate::ui::tui::app::{App, reply};
use crate::ui::tui::document::Focus;
use crate::ui::tui::keys::Direction;
use crate::ui::tui::popup::{Body, Popup};
use crate::ui::tui::search;
use crate::ui::tui::tab::Tab;
use crate::ui::tui::views::content;
use crate::ui::tui::widgets;
use crate::ui::tui::worker::Effect;

impl App {
    pub fn ask_address(&mut self) {
        let Some(browser) = self.shown() else { return };
        let document = browser.document.clone();
        let write = if document.moment.is_some() { "write 12, " } else { "" };
        let hint = format!(
            "{write}0x200, 4096, {} 7 or /a/path, which Tab completes",
            document.volume().units.noun
        );
        self.ask_for("Go to:", &hint, |app, typed| {
            if !typed.is_empty() {
                app.go_to(typed);
            }
        });
        if let Some(prompt) = &mut self.prompt {
            prompt.paths = Some(document);
        }
    }

    pub fn go_to(&mut self, typed: &str) {
        if self.goes_to_write(typed) {
            return;
        }
        let is_preview = self.preview.is_some();
        let Some(browser) = self.shown() else { return };
        let (document, tab) = (browser.document.clone(), browser.tab);
        let outside =
            address::image_offset(typed).filter(|&offset| document.in_volume(offset).is_none());
        if !is_preview && let Some(index) = outside.and_then(|offset| document.volume_at(offset)) {
            return self.switch(index, Some(typed.into()));
        }
        if let Some(offset) = outside.filter(|&offset| offset < document.len_of(None)) {
            return browser.jump(Tab::Hex, document.place_at(offset));
        }
        match address::parse(&document.analysis, document.base, typed) {
            Ok(Address::Node(node)) => browser.jump(tab_for_node(tab), Focus::node(node)),
            Ok(Address::Offset(inside)) => {
                let offset = document.base + inside;
                browser
                    .jump(if tab == Tab::Map { tab } else { Tab::Hex }, document.place_at(offset));
                if offset >= document.len_of(None) {
                    self.say(format!("Offset {offset} is past the end of the image"));
                }
            }
            Err(error) => self.fail(&error),
        }
    }

    pub fn go_to_affected(&mut self, direction: Direction) {
        let width = usize::from(self.screen.width);
        let Some(browser) = self.shown() else { return };
        let Some(index) = browser.step_affected(direction) else {
            return self.succeed("No file is affected");
        };
        let document = browser.document.clone();
        let (volume, affected) = (document.volume(), &document.conditions.affected);
        let node = affected[index];
        browser.jump(tab_for_node(browser.tab), Focus::node(node));
        let lead = format!("{} of {}, {}: ", index + 1, affected.len(), document.label(node));
        let path = widgets::fit_end(&volume.shown(node), width.saturating_sub(lead.len() + 2));
        self.say(lead + &path);
    }

    /// To the next changed file, or in the views of bytes to the next changed run.
    pub fn go_to_mark(&mut self, direction: Direction) {
        let Some(browser) = self.shown() else { return };
        let (document, tab, from) = (browser.document.clone(), browser.tab, browser.place());
        let Some(marks) = &document.marks else { return self.say("Nothing has changed") };
        let mut files: Vec<NodeId> = document.walk(NodeId::ROOT).map(|(id, _)| id).collect();
        files.insert(0, NodeId::ROOT);
        let at = files.iter().position(|&id| Some(id) == from.node).unwrap_or(0);
        let mut around = direction.around(at, files.len()).map(|index| files[index]);
        if tab == Tab::Files
            && let Some(file) = around.find(|&id| marks.change_of(id).is_some())
        {
            return browser.jump(tab, Focus::node(file));
        }
        let (at, runs) = (from.offset.unwrap_or(0), &marks.runs);
        let run = match direction {
            Direction::Forward => runs.iter().find(|run| run.start > at).or(runs.first()),
            Direction::Backward => runs.iter().rfind(|run| run.start < at).or(runs.last()),
        };
        let Some(run) = run else { return self.say("No byte has changed") };
        if tab == Tab::Map {
            // With a file, the map would go to its content instead.
            return browser.jump(tab, Focus { offset: Some(run.start), ..Focus::default() });
        }
        browser.jump(Tab::Hex, document.place_at(run.start));
    }

    pub fn switch(&mut self, index: usize, at: Option<String>) {
        match self.document() {
            Some(_) if self.preview.is_some() => self.say("Close the plan first, with Esc"),
            Some(document) => self.open(at, move |_| document.sibling(index)),
            None => {}
        }
    }

    pub fn ask_query(&mut self) {
        let hint = match self.shown().map(|browser| browser.tab) {
            Some(Tab::Hex) => "text, or bytes such as 55 aa",
            Some(Tab::Findings) => "part of a code, path or message",
            Some(Tab::Timeline) => "part of a field, path, mark or code",
            _ => "part of a name, *.jpg, --type video or --since 2024-05",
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
        let Some(browser) = self.shown() else { return };
        match browser.with_view(|view, document| view.search(document, &query, direction)) {
            Some(true) => return,
            Some(false) => return self.report_no_match(),
            None => {}
        }
        let (document, tab, from) = (browser.document.clone(), browser.tab, browser.place());
        let searched = document.clone();
        let arrive = move |app: &mut App, found| match (
            app.shown().filter(|browser| Arc::ptr_eq(&browser.document, &searched)),
            found,
        ) {
            (Some(_), Some(place)) if place == from => app.say("This is the only match"),
            (Some(browser), Some(place)) => browser.jump(tab_for_node(tab), place),
            (Some(_), None) => app.report_no_match(),
            (None, _) => {}
        };
        if tab != Tab::Hex {
            return self.load(
                "Searching",
                move |_| search::name(&document, &query, from, direction),
                arrive,
            );
        }
        // Reading a whole disk takes long, so keys do not wait for it.
        self.start("Searching", Effect::Reads, move |job| {
            let found = search::bytes(&document, &query, from, direction, &job.progress);
            reply(move |app| arrive(app, found))
        });
    }

    fn report_no_match(&mut self) {
        self.say(format!("No match for '{}'", text::escape(self.query.as_bytes())));
    }

    pub fn read_selected(&mut self) {
        let Some(browser) = self.shown() else { return };
        let (document, node) = (browser.document.clone(), browser.place().node);
        match node.and_then(|node| Some((node, content::paragraphs(&document, node)?))) {
            Some((node, paragraphs)) => {
                self.popup =
                    Some(Popup::new(&document.volume().shown(node), Body::Text(paragraphs)))
            }
            None => self.say("This is not a text file; press 2 for its bytes"),
        }
    }
}

/// The views that can show a file keep the screen.
fn tab_for_node(current: Tab) -> Tab {
    if matches!(current, Tab::Hex | Tab::Map) { current } else { Tab::Files }
}
