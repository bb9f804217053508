//! The state, and how keys, clicks and finished jobs change it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use crossterm::event::{
    Event as Input, KeyEvent, KeyEventKind, MouseButton, MouseEvent, MouseEventKind,
};
use ratatui::prelude::{Position, Rect, Span};
use tui_input::backend::crossterm::EventHandler;

use super::browser::Browser;
use super::document::{Document, Origin};
use super::keys::{self, Command, Direction, Scope};
use super::popup::{Body, Paragraphs, Popup, Prompt};
use super::views::defrag::DefragPlan;
use super::views::repair::RepairPlan;
use super::views::{Request, Tab};
use super::worker::{Context, Effect, Event, Reply, Worker, reply};
use super::{theme, widgets};
use crate::address;
use crate::disk::Selection;
use crate::error::{Error, Result};
use crate::image::Image;
use crate::text;

const WHEEL_ROWS: usize = 3;

pub enum Plan {
    Repair(RepairPlan),
    Defrag(DefragPlan),
}

pub struct App {
    /// The image's file name, safe to print.
    pub name: String,
    /// `None` until the first check has ended.
    pub browser: Option<Browser>,
    pub plan: Option<Plan>,
    /// The volume as the plan would leave it.
    pub preview: Option<Browser>,
    pub popup: Option<Popup>,
    pub prompt: Option<Prompt>,
    /// Stays until the next key.
    pub notice: Option<Span<'static>>,
    pub worker: Worker,
    pub query: String,
    /// Keys that came while a volume or a plan was being loaded.
    pub typed_ahead: Option<Vec<KeyEvent>>,
    /// The screen and its tabs, as they were last drawn.
    pub screen: Rect,
    pub tabs: Vec<(Rect, Tab)>,
    pub wants_suspend: bool,
    /// Set once we should end. A job that writes is waited for first.
    pub exit: Option<Result<()>>,
}

impl App {
    pub fn new(
        events: Sender<Event>,
        path: PathBuf,
        journal: Option<PathBuf>,
        selection: Selection,
        at: Option<String>,
    ) -> Self {
        let mut app = Self {
            name: text::host_path(path.file_name().map_or(&path, |name| name.as_ref())),
            browser: None,
            plan: None,
            preview: None,
            popup: None,
            prompt: None,
            notice: None,
            worker: Worker::new(events),
            query: String::new(),
            typed_ahead: None,
            screen: Rect::ZERO,
            tabs: Vec::new(),
            wants_suspend: false,
            exit: None,
        };
        let offset = at.as_deref().and_then(address::image_offset);
        app.open(at, move || {
            Origin::new(Image::open(&path, journal.as_deref())?, selection, offset)?.load()
        });
        app
    }

    /// Loads a volume, and goes to `at` in it.
    pub fn open(
        &mut self,
        at: Option<String>,
        load: impl FnOnce() -> Result<Document> + Send + 'static,
    ) {
        self.load("Checking", load, move |app, document| {
            let origin = &document.origin;
            if origin.survey.sites.len() > 1 {
                app.say(format!("This is {}; press 5 for the others", origin.site()));
            }
            app.browser = Some(Browser::new(Arc::new(document)));
            at.into_iter().for_each(|at| app.go_to(&at));
        });
    }

    /// Runs `work`, then `then`, and only then the keys that were typed meanwhile.
    pub fn load<T: Send + 'static>(
        &mut self,
        label: &'static str,
        work: impl FnOnce() -> Result<T> + Send + 'static,
        then: impl FnOnce(&mut App, T) + Send + 'static,
    ) {
        let started = self.start(label, Effect::Reads, |_| {
            let loaded = work();
            reply(|app| {
                let keys = app.typed_ahead.take().unwrap_or_default();
                match loaded {
                    Ok(loaded) => then(app, loaded),
                    Err(error) if app.browser.is_none() => return app.exit = Some(Err(error)),
                    Err(error) => return app.fail(&error),
                }
                for key in keys {
                    // A question must have been seen to be answered.
                    if app.popup.as_ref().is_none_or(|popup| popup.scope() != Scope::Question) {
                        app.press(key);
                    }
                }
            })
        });
        if started {
            self.typed_ahead = Some(Vec::new());
        }
    }

    /// Starts a job, unless one that writes is running.
    pub fn start(
        &mut self,
        label: &'static str,
        effect: Effect,
        work: impl FnOnce(&Context) -> Reply + Send + 'static,
    ) -> bool {
        let is_free = self.is_free();
        if is_free {
            self.worker.start(label, effect, work);
        }
        is_free
    }

    pub fn is_free(&mut self) -> bool {
        if self.worker.is_writing() {
            self.say("Wait for the running job, or stop it with Esc");
        }
        !self.worker.is_writing()
    }

    pub fn say(&mut self, notice: impl Into<String>) {
        self.notify(Span::styled(notice.into(), theme::STRONG));
    }

    pub fn succeed(&mut self, notice: &str) {
        self.notify(Span::styled(format!("✓ {notice}"), theme::GOOD.bold()));
    }

    /// What the status line cannot hold goes in a popup.
    fn notify(&mut self, notice: Span<'static>) {
        match self.screen.width > 0 && notice.width() + 2 > self.screen.width.into() {
            true => self.tell("Note", vec![(theme::PLAIN, notice.content.into())]),
            false => self.notice = Some(notice),
        }
    }

    pub fn tell(&mut self, title: &str, paragraphs: Paragraphs) {
        self.popup = Some(Popup::new(title, Body::Message(paragraphs)));
    }

    pub fn fail(&mut self, error: &Error) {
        // When we are on our way out, a popup would never be seen.
        if self.exit.is_some() {
            self.exit = Some(Err(error.clone()));
        }
        self.tell("Not done", vec![(theme::PLAIN, widgets::capitalised(&error.to_string()))]);
    }

    pub fn ask(
        &mut self,
        title: &str,
        paragraphs: Paragraphs,
        then: impl FnOnce(&mut App) + 'static,
    ) {
        self.popup = Some(Popup::new(title, Body::Question(paragraphs, Box::new(then))));
    }

    pub fn ask_for(
        &mut self,
        label: &str,
        hint: &str,
        then: impl FnOnce(&mut App, &str) + 'static,
    ) {
        let (label, hint) = (label.into(), hint.into());
        self.prompt = Some(Prompt { label, hint, input: Default::default(), then: Box::new(then) });
    }

    /// The browser that is on the screen, if a plan is not.
    pub fn shown(&mut self) -> Option<&mut Browser> {
        if self.plan.is_some() { self.preview.as_mut() } else { self.browser.as_mut() }
    }

    pub fn origin(&self) -> Option<Origin> {
        Some(self.browser.as_ref()?.document.origin.clone())
    }

    /// Whose bindings apply, the most particular first.
    pub fn scopes(&self) -> Vec<Scope> {
        let mut scopes = match (&self.popup, &self.preview, &self.plan, &self.browser) {
            (Some(popup), ..) => vec![popup.scope()],
            (_, Some(preview), ..) => {
                vec![Scope::Preview, Scope::View(preview.tab), Scope::Browsing]
            }
            (_, _, Some(Plan::Repair(_)), _) => vec![Scope::Repair],
            (_, _, Some(Plan::Defrag(_)), _) => vec![Scope::Defragment],
            (.., Some(browser)) => vec![Scope::View(browser.tab), Scope::Original, Scope::Browsing],
            (.., None) => Vec::new(),
        };
        scopes.extend([Scope::Moving, Scope::Always]);
        scopes
    }

    /// True if the screen may have changed.
    pub fn handle(&mut self, event: Event) -> bool {
        match event {
            Event::Input(Input::Key(key)) if key.kind != KeyEventKind::Release => self.press(key),
            Event::Input(Input::Mouse(mouse)) => return self.point(mouse),
            Event::Input(Input::Paste(pasted)) => self.paste(&pasted),
            Event::Input(Input::Resize(..)) => {}
            Event::Input(_) => return false,
            Event::Terminate => self.quit(),
            Event::Update(change) => change(self),
            Event::Done(Ok(change)) => {
                if self.worker.finish() {
                    change(self);
                }
            }
            Event::Done(Err(panic)) => std::panic::resume_unwind(panic),
        }
        true
    }

    /// Pasted text is for the prompt only, so that it is never taken for commands.
    fn paste(&mut self, pasted: &str) {
        for c in pasted.chars().filter(|c| !c.is_control()) {
            self.prompt
                .as_mut()
                .map(|prompt| prompt.input.handle(tui_input::InputRequest::InsertChar(c)));
        }
    }

    fn press(&mut self, key: KeyEvent) {
        let command = keys::command(&self.scopes(), key);
        if let Some(keys) = &mut self.typed_ahead {
            let is_urgent =
                matches!(command, Some(Command::Quit | Command::Escape)) && keys.is_empty();
            if !is_urgent && !matches!(command, Some(Command::Interrupt | Command::Suspend)) {
                return keys.push(key);
            }
        }
        self.notice = None;
        match self.prompt.take() {
            Some(_) if keys::is_named(key, "Esc") || keys::is_named(key, "Ctrl-c") => {}
            Some(prompt) if keys::is_named(key, "Enter") => {
                (prompt.then)(self, prompt.input.value())
            }
            Some(mut prompt) => {
                prompt.input.handle_event(&Input::Key(key));
                self.prompt = Some(prompt);
            }
            None => command.into_iter().for_each(|command| self.act(command)),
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
            Command::GoTo => self.ask_address(),
            Command::Extract => self.ask_destination(),
            Command::Repair => self.plan_repair(),
            Command::Defragment => self.plan_defrag(),
            Command::Undo => self.ask_undo(),
            Command::Write => self.ask_write(),
            _ => match self.shown().map(|browser| browser.act(command)) {
                Some(Some(Request::Say(notice))) => self.say(notice),
                Some(Some(Request::Switch(index))) => self.switch(index, None),
                Some(_) => {}
                None => self.act_on_plan(command),
            },
        }
    }

    fn stop(&mut self) {
        self.worker.cancel();
        self.typed_ahead = None;
        // A plan that no longer matches its ticks must not stay on the screen.
        if matches!(&self.plan, Some(Plan::Repair(plan)) if plan.is_stale) {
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
            Command::Confirm => {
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
        true
    }

    fn wheel(&mut self, at: Position, direction: Direction) {
        let on_plan = matches!(&self.plan, Some(Plan::Repair(plan)) if plan.details.contains(at));
        if self.shown().map_or(on_plan, |browser| browser.view().details().contains(at)) {
            return self.act(Command::Scroll(direction));
        }
        (0..WHEEL_ROWS).for_each(|_| self.act(Command::Move(direction.vertical())));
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
            None => {
                if let Some(Plan::Repair(plan)) = &mut self.plan
                    && plan.click(at)
                {
                    self.act(Command::Toggle);
                }
            }
        }
    }
}
