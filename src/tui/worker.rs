//! Slow work, one job at a time, off the thread that draws.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;

use super::app::App;
use crate::progress::Progress;

/// What a job wants done to the state once it has something to show.
pub type Reply = Box<dyn FnOnce(&mut App) + Send>;

pub fn reply(change: impl FnOnce(&mut App) + Send + 'static) -> Reply {
    Box::new(change)
}

/// Everything that wakes the main loop.
pub enum Event {
    Input(crossterm::event::Event),
    /// A signal asks us to end, or the terminal has gone.
    Terminate,
    /// From a job that goes on.
    Update(Reply),
    Done(Result<Reply, Box<dyn Any + Send>>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Its result can be thrown away.
    Reads,
    /// It changes the image or the host, so it is always waited for.
    Writes,
}

/// What a job can use while it runs.
pub struct Context {
    pub progress: Progress,
    events: Sender<Event>,
}

impl Context {
    pub fn update(&self, change: impl FnOnce(&mut App) + Send + 'static) {
        // Fails only when nobody is left to look.
        let _ = self.events.send(Event::Update(reply(change)));
    }
}

pub struct Job {
    pub label: &'static str,
    pub effect: Effect,
    pub progress: Progress,
}

type Work = Box<dyn FnOnce(&Context) -> Reply + Send>;

pub struct Worker {
    events: Sender<Event>,
    running: Option<Job>,
    /// Only the newest request waits.
    waiting: Option<(Job, Work)>,
}

impl Job {
    fn is_abandoned(&self) -> bool {
        self.effect == Effect::Reads && self.progress.is_cancelled()
    }
}

impl Worker {
    pub fn new(events: Sender<Event>) -> Self {
        Self { events, running: None, waiting: None }
    }

    /// The job whose end is being waited for.
    pub fn job(&self) -> Option<&Job> {
        let waiting = self.waiting.as_ref().map(|(job, _)| job);
        waiting.or(self.running.as_ref().filter(|job| !job.is_abandoned()))
    }

    pub fn is_writing(&self) -> bool {
        self.job().is_some_and(|job| job.effect == Effect::Writes)
    }

    /// Starts a job in place of any that only reads. The caller first asks [`Worker::is_writing`].
    pub fn start(
        &mut self,
        label: &'static str,
        effect: Effect,
        work: impl FnOnce(&Context) -> Reply + Send + 'static,
    ) {
        self.cancel();
        self.waiting = Some((Job { label, effect, progress: Progress::default() }, Box::new(work)));
        self.start_waiting();
    }

    fn start_waiting(&mut self) {
        let Some((job, work)) = self.waiting.take_if(|_| self.running.is_none()) else { return };
        let context = Context { progress: job.progress.clone(), events: self.events.clone() };
        self.running = Some(job);
        std::thread::spawn(move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&context)));
            let _ = context.events.send(Event::Done(outcome));
        });
    }

    pub fn cancel(&mut self) {
        self.waiting = None;
        if let Some(job) = &self.running {
            job.progress.cancel_flag().store(true, Relaxed);
        }
    }

    /// Notes the end of the running job. True if its reply is still wanted.
    pub fn finish(&mut self) -> bool {
        let is_wanted = self.running.take().is_some_and(|job| !job.is_abandoned());
        self.start_waiting();
        is_wanted
    }
}
