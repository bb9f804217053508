//! Slow work, one job at a time, off the thread that draws. `S` is the state that jobs report to.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::Instant;

use crate::progress::Progress;

/// What a job wants done to the state once it has something to show.
pub type Reply<S> = Box<dyn FnOnce(&mut S) + Send>;

/// Everything that wakes the main loop.
pub enum Event<S> {
    Input(crossterm::event::Event),
    /// A signal asks us to end, or the terminal has gone.
    Terminate,
    /// From a job that goes on.
    Update(Reply<S>),
    /// With the label of the job.
    Done(&'static str, Result<Reply<S>, Box<dyn Any + Send>>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Its result can be thrown away.
    Reads,
    /// It changes the image or the host, so it is always waited for.
    Writes,
}

/// What a job can use while it runs.
pub struct Context<S> {
    pub progress: Progress,
    events: Sender<Event<S>>,
}

impl<S> Context<S> {
    pub fn update(&self, change: impl FnOnce(&mut S) + Send + 'static) {
        // Fails only when nobody is left to look.
        let _ = self.events.send(Event::Update(Box::new(change)));
    }
}

pub struct RunningJob {
    pub label: &'static str,
    pub effect: Effect,
    pub progress: Progress,
    pub asked: Instant,
}

type Work<S> = Box<dyn FnOnce(&Context<S>) -> Reply<S> + Send>;

pub struct Worker<S> {
    events: Sender<Event<S>>,
    /// At most one is wanted; the others were cancelled but have yet to notice. No two have the
    /// same label, which bounds the memory that they take.
    running: Vec<RunningJob>,
    /// The newest request, while a job with its label is still running.
    waiting: Option<(RunningJob, Work<S>)>,
}

impl RunningJob {
    fn is_wanted(&self) -> bool {
        self.effect == Effect::Writes || !self.progress.is_cancelled()
    }
}

impl<S: 'static> Worker<S> {
    pub fn new(events: Sender<Event<S>>) -> Self {
        Self { events, running: Vec::new(), waiting: None }
    }

    /// The job whose end is being waited for.
    pub fn job(&self) -> Option<&RunningJob> {
        let waiting = self.waiting.as_ref().map(|(job, _)| job);
        waiting.or(self.running.iter().find(|job| job.is_wanted()))
    }

    pub fn is_writing(&self) -> bool {
        self.job().is_some_and(|job| job.effect == Effect::Writes)
    }

    /// Starts a job in place of any that only reads. The caller first asks [`Worker::is_writing`].
    pub fn start(
        &mut self,
        label: &'static str,
        effect: Effect,
        work: impl FnOnce(&Context<S>) -> Reply<S> + Send + 'static,
    ) {
        self.cancel();
        let job =
            RunningJob { label, effect, progress: Progress::default(), asked: Instant::now() };
        self.waiting = Some((job, Box::new(work)));
        self.start_waiting();
    }

    fn start_waiting(&mut self) {
        let is_free = |(job, _): &mut (RunningJob, Work<S>)| {
            self.running.iter().all(|other| other.label != job.label)
        };
        let Some((job, work)) = self.waiting.take_if(is_free) else { return };
        let context = Context { progress: job.progress.clone(), events: self.events.clone() };
        let label = job.label;
        self.running.push(job);
        std::thread::spawn(move || {
            let outcome =
                catch_unwind(AssertUnwindSafe(|| context.progress.watch(|| work(&context))));
            let _ = context.events.send(Event::Done(label, outcome));
        });
    }

    /// Runs `work` beside the jobs. Nothing waits for it or stops it, so it must only read.
    pub fn in_background(&self, work: impl FnOnce(&Context<S>) -> Reply<S> + Send + 'static) {
        let context = Context { progress: Progress::default(), events: self.events.clone() };
        std::thread::spawn(move || {
            let event = match catch_unwind(AssertUnwindSafe(|| work(&context))) {
                Ok(reply) => Event::Update(reply),
                Err(panic) => Event::Done("", Err(panic)),
            };
            let _ = context.events.send(event);
        });
    }

    pub fn cancel(&mut self) {
        self.waiting = None;
        for job in &self.running {
            job.progress.cancel_flag().store(true, Relaxed);
        }
    }

    /// Notes the end of a job. True if its reply is still wanted.
    pub fn finish(&mut self, label: &str) -> bool {
        let ended = self.running.iter().position(|job| job.label == label);
        let is_wanted = ended.is_some_and(|index| self.running.swap_remove(index).is_wanted());
        self.start_waiting();
        is_wanted
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_job_that_ignores_its_cancellation_holds_up_only_its_own_kind() {
        let ((sender, events), (release, held)) = (channel(), channel::<()>());
        let mut worker = Worker::new(sender);
        let next_end = |worker: &mut Worker<()>| match events.recv().unwrap() {
            Event::Done(label, _) => (label, worker.finish(label)),
            _ => panic!("no job sends this"),
        };
        worker.start("slow", Effect::Reads, move |_| {
            held.recv().unwrap();
            Box::new(|_| {})
        });
        worker.start("quick", Effect::Reads, |_| Box::new(|_| {}));
        assert_eq!(next_end(&mut worker), ("quick", true));
        assert!(worker.job().is_none());

        worker.start("slow", Effect::Reads, |_| panic!("a newer request replaces this"));
        worker.start("slow", Effect::Reads, |_| Box::new(|_| {}));
        release.send(()).unwrap();
        assert_eq!(
            [next_end(&mut worker), next_end(&mut worker)],
            [("slow", false), ("slow", true)]
        );
        assert!(worker.running.is_empty());
    }
}
