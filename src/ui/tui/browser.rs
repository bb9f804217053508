//! The views of one document, the selection that links them, and the trail of jumps.

use std::sync::Arc;

use ratatui::prelude::*;

use super::document::{Document, Focus};
use super::keys::{Command, Direction};
use super::tab::Tab;
use super::views::{self, View, ViewRequest};
use crate::model::Kind;

pub struct Browser {
    pub document: Arc<Document>,
    pub tab: Tab,
    views: [Box<dyn View>; Tab::ALL.len()],
    /// For each view, the selection that it has yet to catch up with.
    behind: [Option<Focus>; Tab::ALL.len()],
    trail: Vec<Jump>,
    /// Which of the affected files was last stepped to.
    affected_at: Option<usize>,
}

struct Jump {
    from: (Tab, Focus),
    to: (Tab, Focus),
}

impl Browser {
    pub fn new(document: Arc<Document>) -> Self {
        let views = Tab::ALL.map(|tab| views::open(tab, &document));
        let (behind, trail, affected_at) = Default::default();
        Self { document, tab: Tab::Files, views, behind, trail, affected_at }
    }

    /// Selects the path that `earlier` has selected, as far as it exists here.
    pub fn resume(&mut self, earlier: &Browser) {
        let Some(node) = earlier.place().node else { return };
        let (old, new) = (earlier.document.volume(), self.document.volume());
        let same =
            |id| new.lookup(&old.path(id), if id == node { old[id].kind } else { Kind::Dir }).ok();
        if let Some(found) = old.ancestry(node).take(8).find_map(same) {
            self.show_at(self.tab, Focus::node(found));
        }
    }

    /// Shows another state of the same volume, with every view as near as can be to where it was.
    pub fn move_to(&mut self, document: Arc<Document>) {
        let earlier = std::mem::replace(&mut self.document, document);
        let document = &self.document;
        for (view, tab) in self.views.iter_mut().zip(Tab::ALL) {
            if !view.carry_over(&earlier, document) {
                *view = views::open(tab, document);
            }
        }
        let trail = self.trail.iter_mut().flat_map(|jump| [&mut jump.from.1, &mut jump.to.1]);
        for place in self.behind.iter_mut().flatten().chain(trail) {
            place.node = place.node.and_then(|node| document.counterpart(&earlier, node));
            place.position = place.node.and(place.position);
        }
        self.affected_at = None;
        if self.tab == Tab::Timeline {
            self.share(self.place());
        }
    }

    /// The views that have something to show.
    pub fn tabs(&self) -> &'static [Tab] {
        let has_history = self.document.moment.is_some() || self.document.marks.is_some();
        if has_history || self.tab == Tab::Timeline { &Tab::ALL } else { &Tab::ALWAYS }
    }

    pub fn view(&mut self) -> &mut dyn View {
        self.views[self.tab as usize].as_mut()
    }

    pub fn place(&self) -> Focus {
        self.views[self.tab as usize].place(&self.document)
    }

    pub fn draw(&mut self, buffer: &mut Buffer, area: Rect) {
        self.views[self.tab as usize].draw(&self.document, buffer, area);
    }

    /// Runs `change` on the current view, and passes its new selection on to the others.
    pub fn with_view<T>(&mut self, change: impl FnOnce(&mut dyn View, &Document) -> T) -> T {
        let before = self.place();
        let outcome = change(self.views[self.tab as usize].as_mut(), &self.document);
        if self.place() != before {
            self.share(self.place());
        }
        outcome
    }

    pub fn share(&mut self, place: Focus) {
        self.behind = Tab::ALL.map(|tab| (tab != self.tab).then_some(place));
        self.view().details().rewind();
    }

    pub fn show(&mut self, tab: Tab) {
        self.tab = tab;
        if let Some(place) = self.behind[tab as usize].take() {
            self.views[tab as usize].reveal(&self.document, place);
            self.view().details().rewind();
        }
    }

    fn show_at(&mut self, tab: Tab, place: Focus) {
        self.behind[tab as usize] = Some(place);
        self.show(tab);
        self.share(place);
    }

    /// Goes somewhere and remembers the way back.
    pub fn jump(&mut self, tab: Tab, place: Focus) {
        let from = (self.tab, self.place());
        self.show_at(tab, place);
        self.trail.push(Jump { from, to: (tab, self.place()) });
    }

    /// The index of the next affected file. The first step forward goes to the worst.
    pub fn step_affected(&mut self, direction: Direction) -> Option<usize> {
        let len = self.document.conditions.affected.len();
        let before_first = if direction == Direction::Forward { len.checked_sub(1)? } else { 0 };
        self.affected_at = direction.around(self.affected_at.unwrap_or(before_first), len).next();
        self.affected_at
    }

    fn go_back(&mut self) {
        if let Some(Jump { from: (tab, place), .. }) = self.trail.pop() {
            self.show_at(tab, place);
        }
    }

    /// Once the cursor has moved on in the tree, Backspace means the parent directory.
    fn has_moved_on_in_files(&self) -> bool {
        self.tab == Tab::Files
            && self.trail.last().is_none_or(|jump| jump.to != (self.tab, self.place()))
    }

    pub fn can_go_back(&self) -> bool {
        !self.trail.is_empty() && !self.has_moved_on_in_files()
    }

    fn about_selected(&self, command: Command) -> ViewRequest {
        match self.place().node {
            None => ViewRequest::Say("This belongs to no file".into()),
            Some(node) if command == Command::ShowFile => {
                ViewRequest::Jump(Tab::Files, Focus::node(node))
            }
            Some(node) => match self.document.entry_of(node) {
                Some(entry) => ViewRequest::Jump(Tab::Hex, entry),
                None => ViewRequest::Say(format!(
                    "{} has no directory entry",
                    self.document.volume().shown(node)
                )),
            },
        }
    }

    fn cycle(&mut self, direction: Direction) {
        let next = direction.around(self.tab as usize, self.tabs().len()).next();
        self.show(next.map_or(self.tab, |index| Tab::ALL[index]));
    }

    /// Carries out a command, and returns what it cannot do itself.
    pub fn act(&mut self, command: Command) -> Option<ViewRequest> {
        let mut request = None;
        match command {
            Command::Show(tab) => self.show(tab),
            Command::Cycle(direction) => self.cycle(direction),
            Command::Scroll(direction) => self.view().details().scroll(direction),
            Command::Escape => self.go_back(),
            Command::GoBack if self.can_go_back() => self.go_back(),
            Command::ShowFile | Command::ShowEntry => request = Some(self.about_selected(command)),
            _ => request = self.with_view(|view, document| view.act(document, command)),
        }
        match request? {
            ViewRequest::Jump(tab, place) => self.jump(tab, place),
            other => return Some(other),
        }
        None
    }
}
