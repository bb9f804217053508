//! How keys, clicks and finished jobs change the state.

use crossterm::event::{
    Event as Input, KeyEvent, KeyEventKind, MouseButton, MouseEvent, MouseEventKind,
};
use ratatui::prelude::Position;
use tui_input::InputRequest;
use tui_input::backend::crossterm::EventHandler;

use super::app::{App, AppEvent, OpenPlan};
use super::keys::{self, Command, Direction, Scope};
use super::popup::{Body, Popup};
use super::screen;
use super::tab::Tab;
use super::views::ViewRequest;
use crate::error::{Error, ErrorKind};

const WHEEL_ROWS: usize = 3;

/// Whether a key acts at once, though `waiting` came before it and wait for a job.
fn is_urgent(command: Option<Command>, waiting: &[KeyEvent]) -> bool {
    let opens_prompt = |&key: &KeyEvent| {
        let command = keys::command(&[Scope::Browsing], key);
        let command = command.or(keys::command(&[Scope::View(Tab::Hex)], key));
        use Command::{Extract, GoTo, SaveDoubtful, Search, SetField};
        matches!(command, Some(Search | GoTo | Extract | SaveDoubtful | SetField))
    };
    match command {
        Some(Command::Interrupt | Command::Suspend) => true,
        Some(Command::Quit | Command::Escape) => !waiting.iter().any(opens_prompt),
        _ => false,
    }
}

impl App {
    /// Whose bindings apply, the most particular first.
    pub fn scopes(&self) -> Vec<Scope> {
        let mut scopes = match (&self.popup, &self.preview, &self.plan, &self.browser) {
            (Some(popup), ..) => vec![popup.scope()],
            (_, Some(preview), ..) => {
                vec![Scope::Preview, Scope::View(preview.tab), Scope::Browsing]
            }
            (_, _, Some(OpenPlan::Repair(_)), _) => vec![Scope::Repair],
            (_, _, Some(OpenPlan::Defrag(_)), _) => vec![Scope::Defragment],
            (_, _, Some(OpenPlan::Disk(_)), _) => vec![Scope::Disk],
            (.., Some(browser)) if browser.document.moment.is_some() => {
                vec![Scope::View(browser.tab), Scope::Stepping, Scope::Original, Scope::Browsing]
            }
            (.., Some(browser)) => vec![Scope::View(browser.tab), Scope::Original, Scope::Browsing],
            (.., None) => Vec::new(),
        };
        scopes.extend([Scope::Moving, Scope::Always]);
        scopes
    }

    /// True if the screen may have changed.
    pub fn handle(&mut self, event: AppEvent) -> bool {
        match event {
            AppEvent::Input(Input::Key(key)) if key.kind != KeyEventKind::Release => {
                self.press(key)
            }
            AppEvent::Input(Input::Mouse(mouse)) => return self.point(mouse),
            AppEvent::Input(Input::Paste(pasted)) => self.paste(&pasted),
            AppEvent::Input(Input::Resize(..)) => {}
            AppEvent::Input(_) => return false,
            AppEvent::Terminate => {
                self.exit.get_or_insert(Err(Error::new(ErrorKind::Cancelled, "ended by a signal")));
                self.quit();
            }
            AppEvent::Update(change) => change(self),
            AppEvent::Done(label, Ok(change)) => {
                if self.worker.finish(label) {
                    change(self);
                }
            }
            AppEvent::Done(_, Err(panic)) => std::panic::resume_unwind(panic),
        }
        true
    }

    /// Pasted text is for the prompt only, so that it is never taken for commands.
    fn paste(&mut self, pasted: &str) {
        let Some(prompt) = &mut self.prompt else { return };
        for c in pasted.chars().filter(|c| !c.is_control()) {
            prompt.input.handle(InputRequest::InsertChar(c));
        }
    }

    pub fn press(&mut self, key: KeyEvent) {
        let is_note = matches!(self.popup, Some(Popup { body: Body::Note(_), .. }));
        if is_note && keys::command(&self.scopes(), key).is_none() {
            self.popup = None;
        }
        let command = keys::command(&self.scopes(), key);
        let joins_step = command.is_some_and(|command| self.joins_step(command));
        if let Some(waiting) = &mut self.typed_ahead
            && !is_urgent(command, waiting)
            && !joins_step
        {
            return waiting.push(key);
        }
        self.notice = None;
        match self.prompt.take() {
            Some(_) if keys::is_named(key, "Esc") || keys::is_named(key, "Ctrl-c") => {}
            Some(prompt) if keys::is_named(key, "Enter") => {
                (prompt.then)(self, prompt.input.value());
                self.catch_up();
            }
            Some(mut prompt) => {
                if keys::is_named(key, "Tab") {
                    prompt.complete();
                }
                prompt.input.handle_event(&Input::Key(key));
                self.prompt = Some(prompt);
            }
            None => {
                if let Some(command) = command {
                    self.act(command);
                    self.catch_up();
                }
            }
        }
    }

    fn quit(&mut self) {
        self.worker.cancel();
        self.exit.get_or_insert(Ok(()));
    }

    fn act(&mut self, command: Command) {
        let can_stop = self.worker.job().is_some() && self.browser.is_some();
        match command {
            Command::Suspend => self.wants_suspend = true,
            Command::Interrupt if can_stop => self.stop(),
            Command::Interrupt => self.quit(),
            _ if self.popup.is_some() => self.act_on_popup(command),
            Command::Quit => self.quit(),
            Command::Escape if can_stop => self.stop(),
            Command::Help => self.popup = Some(Popup::new("Keys", Body::Help(self.scopes()))),
            Command::Escape if self.preview.is_some() => self.preview = None,
            Command::Search => self.ask_query(),
            Command::SearchAgain(direction) => self.search(direction),
            Command::NextAffected(direction) => self.go_to_affected(direction),
            Command::GoTo => self.ask_address(),
            Command::Extract => self.ask_destination(),
            Command::Read => self.read_selected(),
            Command::Rescue => self.rescue(),
            Command::Step(direction) => self.step(direction),
            Command::NextVerdict(direction) => self.go_to_verdict(direction),
            Command::NextMark(direction) => self.go_to_mark(direction),
            Command::Reload => self.reload(),
            Command::SaveDoubtful => self.when_planned(Self::ask_list_name),
            Command::Repair
            | Command::Defragment
            | Command::Relocate
            | Command::Undo
            | Command::SetField
                if self.document().is_some_and(|document| document.rescue.is_some()) =>
            {
                self.say("Files that a search found can only be viewed and copied out");
            }
            Command::ShowDisk => self.show_disk(),
            Command::Repair => self.plan_repair(),
            Command::Defragment => self.plan_defrag(),
            Command::Relocate => self.plan_relocation(),
            Command::Undo => self.ask_undo(),
            Command::SetField => self.ask_value(),
            Command::Write => self.ask_write(),
            _ => match self.shown().map(|browser| browser.act(command)) {
                Some(Some(ViewRequest::Say(notice))) => self.say(notice),
                Some(Some(ViewRequest::Switch(index))) => self.switch(index, None),
                Some(_) => {}
                None => self.act_on_plan(command),
            },
        }
    }

    fn stop(&mut self) {
        if !self.worker.is_writing() {
            self.say("Stopped; nothing was written");
        }
        self.worker.cancel();
        self.typed_ahead = None;
        self.stay_at_moment();
        // A plan that no longer matches the chosen fixes must not stay on the screen.
        if matches!(&self.plan, Some(OpenPlan::Repair(plan)) if plan.is_stale) {
            self.plan = None;
        }
    }

    fn act_on_popup(&mut self, command: Command) {
        let Some(popup) = &mut self.popup else { return };
        match command {
            Command::Move(motion) => popup.pager.go(motion),
            Command::Scroll(direction) => popup.pager.scroll(direction),
            Command::Escape => self.popup = None,
            Command::Quit => self.quit(),
            Command::Confirm if screen::is_large_enough(self.screen) => {
                if let Some(Popup { body: Body::Question(_, then), .. }) = self.popup.take() {
                    then(self);
                }
            }
            _ => {}
        }
    }

    fn point(&mut self, mouse: MouseEvent) -> bool {
        let at = Position::new(mouse.column, mouse.row);
        match mouse.kind {
            _ if self.typed_ahead.is_some() || self.prompt.is_some() => return false,
            MouseEventKind::ScrollDown => self.wheel(at, Direction::Forward),
            MouseEventKind::ScrollUp => self.wheel(at, Direction::Backward),
            MouseEventKind::Down(MouseButton::Left) if self.popup.is_none() => self.click(at),
            _ => return false,
        }
        self.catch_up();
        true
    }

    fn wheel(&mut self, at: Position, direction: Direction) {
        let on_plan =
            matches!(&self.plan, Some(OpenPlan::Repair(plan)) if plan.details.contains(at));
        if self.shown().map_or(on_plan, |browser| browser.view().details().contains(at)) {
            return self.act(Command::Scroll(direction));
        }
        for _ in 0..WHEEL_ROWS {
            self.act(Command::Move(direction.vertical()));
        }
    }

    fn click(&mut self, at: Position) {
        self.notice = None;
        if let Some(&(_, tab)) = self.tabs.iter().find(|(area, _)| area.contains(at)) {
            return self.act(Command::Show(tab));
        }
        match self
            .shown()
            .map(|browser| browser.with_view(|view, document| view.click(document, at)))
        {
            Some(true) => self.act(Command::Open),
            Some(false) => {}
            None if let Some(OpenPlan::Disk(plan)) = &mut self.plan => plan.click(at),
            None => {
                if let Some(OpenPlan::Repair(plan)) = &mut self.plan
                    && plan.click(at)
                {
                    self.act(Command::Toggle);
                }
            }
        }
    }
}
