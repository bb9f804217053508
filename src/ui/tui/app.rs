//! The state, and the ways in which an action starts a job or speaks to the user.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use crossterm::event::KeyEvent;
use ratatui::prelude::{Rect, Span};

use super::actions::{Follower, open_or_search};
use super::browser::Browser;
use super::document::Document;
use super::keys::Scope;
use super::popup::{Body, Paragraphs, Popup, Prompt};
use super::tab::Tab;
use super::theme;
use super::timeline::{States, Timeline};
use super::views::defrag::DefragPlan;
use super::views::disk::DiskPlan;
use super::views::repair::RepairPlan;
use super::worker::{self, Effect, Reply, Worker};
use crate::error::{Error, ErrorKind, Result};
use crate::format::disk::Selection;
use crate::job::address;
use crate::job::image::{Image, Logged};
use crate::progress::Progress;
use crate::text;

pub type AppContext = worker::Context<App>;
pub type AppEvent = worker::Event<App>;

pub fn reply(change: impl FnOnce(&mut App) + Send + 'static) -> Reply<App> {
    Box::new(change)
}

/// What there is to look at.
pub enum Subject {
    /// With a log, it opens as a timeline.
    Image(Box<Image>),
    /// The old image and the new.
    Pair(Box<[Image; 2]>),
}

pub enum OpenPlan {
    Repair(Box<RepairPlan>),
    Defrag(Box<DefragPlan>),
    Disk(Box<DiskPlan>),
}

pub struct App {
    /// The image's file name, safe to print.
    pub name: String,
    /// `None` until the first check has ended.
    pub browser: Option<Browser>,
    pub plan: Option<OpenPlan>,
    /// What was asked for while the repair was being planned again.
    pub after_planning: Option<fn(&mut App)>,
    /// The volume as the plan would leave it.
    pub preview: Option<Browser>,
    pub popup: Option<Popup<App>>,
    pub prompt: Option<Prompt<App>>,
    /// Stays until the next key.
    pub notice: Option<Span<'static>>,
    pub worker: Worker<App>,
    pub follower: Follower,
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
        events: Sender<AppEvent>,
        path: &Path,
        open: impl FnOnce() -> Result<Subject> + Send + 'static,
        selection: Selection,
        at: Option<String>,
    ) -> Self {
        let mut app = Self {
            name: text::host_path(path.file_name().map_or(path, |name| name.as_ref())),
            browser: None,
            plan: None,
            after_planning: None,
            preview: None,
            popup: None,
            prompt: None,
            notice: None,
            worker: Worker::new(events),
            follower: Follower::default(),
            query: String::new(),
            typed_ahead: None,
            screen: Rect::ZERO,
            tabs: Vec::new(),
            wants_suspend: false,
            exit: None,
        };
        let offset = at.as_deref().and_then(address::image_offset);
        app.open(at, move |progress| match open()? {
            Subject::Image(image) => match image.log.clone() {
                // A state with a lost or torn write does not lie on the timeline.
                Some(Logged { log, point, .. }) if point.is_in_order() => {
                    Ok(Timeline::open(States::Log(image, log), selection, offset, point.write))
                }
                _ => open_or_search(&image, selection, offset, progress),
            },
            Subject::Pair(images) => {
                Ok(Timeline::open(States::of_pair(images), selection, offset, 1))
            }
        });
        app
    }

    /// Loads a volume, and goes to `at` in it.
    pub fn open(
        &mut self,
        at: Option<String>,
        load: impl FnOnce(&Progress) -> Result<Document> + Send + 'static,
    ) {
        self.load("Checking", load, move |app, document| {
            app.introduce_rescued(&document);
            if document.disk_layout.locations.len() > 1 {
                app.say(format!("This is {}; press 5 for the others", document.opened.location));
            }
            app.browser = Some(Browser::new(Arc::new(document)));
            app.start_timeline();
            if let Some(at) = at {
                app.go_to(&at);
            }
        });
    }

    /// Runs `work`, then `then`, and only then the keys that were typed meanwhile.
    pub fn load<T: Send + 'static>(
        &mut self,
        label: &'static str,
        work: impl FnOnce(&Progress) -> Result<T> + Send + 'static,
        then: impl FnOnce(&mut App, T) + Send + 'static,
    ) {
        let started = self.start(label, Effect::Reads, |job| {
            let loaded = work(&job.progress);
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
        work: impl FnOnce(&AppContext) -> Reply<App> + Send + 'static,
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
        if self.screen.width > 0 && notice.width() + 2 > self.screen.width.into() {
            self.note("Note", vec![(theme::PLAIN, notice.content.into())]);
        } else {
            self.notice = Some(notice);
        }
    }

    pub fn note(&mut self, title: &str, paragraphs: Paragraphs) {
        self.popup = Some(Popup::new(title, Body::Note(paragraphs)));
    }

    pub fn tell(&mut self, title: &str, paragraphs: Paragraphs) {
        self.popup = Some(Popup::new(title, Body::Message(paragraphs)));
    }

    pub fn fail(&mut self, error: &Error) {
        let words = text::capitalised(&error.to_string());
        match error.kind() {
            // On our way out, it is printed once the terminal has been given back.
            _ if self.exit.is_some() => self.exit = Some(Err(error.clone())),
            ErrorKind::Cancelled => self.say(words),
            _ => self.tell("Not done", vec![(theme::PLAIN, words)]),
        }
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
        let (input, then) = (Default::default(), Box::new(then));
        self.prompt = Some(Prompt { label, hint, input, then, paths: None });
    }

    /// The browser that is on the screen, if a plan is not.
    pub fn shown(&mut self) -> Option<&mut Browser> {
        if self.plan.is_some() { self.preview.as_mut() } else { self.browser.as_mut() }
    }

    /// The volume as it is, whatever is on the screen.
    pub fn document(&self) -> Option<Arc<Document>> {
        Some(self.browser.as_ref()?.document.clone())
    }
}
