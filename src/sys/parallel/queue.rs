//! Jobs that any thread may do, with results that come back in the order of the jobs.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};

/// Beyond this many threads, the one that takes the results is the limit.
const MAX_THREADS: usize = 8;

thread_local! {
    static IS_ALONE: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` with no helpers for its queues, since the caller already keeps every core busy.
pub fn alone<X>(work: impl FnOnce() -> X) -> X {
    let before = IS_ALONE.replace(true);
    let result = work();
    IS_ALONE.set(before);
    result
}

struct State<T, R> {
    waiting: VecDeque<(usize, T)>,
    done: BTreeMap<usize, std::thread::Result<R>>,
    is_closed: bool,
}

struct Shared<T, R> {
    state: Mutex<State<T, R>>,
    has_job: Condvar,
    has_result: Condvar,
}

impl<T, R> Shared<T, R> {
    fn lock(&self) -> MutexGuard<'_, State<T, R>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What a helper thread does until the queue is closed.
    fn serve<S: Default>(&self, work: &(dyn Fn(T, &mut S) -> R + Sync)) {
        let (mut scratch, mut state) = (S::default(), self.lock());
        while !state.is_closed {
            let Some((number, job)) = state.waiting.pop_front() else {
                state = self.has_job.wait(state).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(state);
            // A panic is handed on, or its result would be awaited for ever.
            let result = catch_unwind(AssertUnwindSafe(|| work(job, &mut scratch)));
            state = self.lock();
            state.done.insert(number, result);
            self.has_result.notify_one();
        }
    }
}

pub struct Queue<'a, T, R, S> {
    shared: &'a Shared<T, R>,
    work: &'a (dyn Fn(T, &mut S) -> R + Sync),
    scratch: S,
    pushed: usize,
    popped: usize,
}

impl<T, R, S> Queue<'_, T, R, S> {
    pub fn push(&mut self, job: T) {
        self.shared.lock().waiting.push_back((self.pushed, job));
        self.shared.has_job.notify_one();
        self.pushed += 1;
    }

    /// How many jobs have results still to be taken.
    pub fn pending(&self) -> usize {
        self.pushed - self.popped
    }

    /// The result of the oldest job. Until that is ready, this thread does other jobs.
    pub fn pop(&mut self) -> Option<R> {
        if self.pending() == 0 {
            return None;
        }
        let mut state = self.shared.lock();
        loop {
            if let Some(result) = state.done.remove(&self.popped) {
                drop(state);
                self.popped += 1;
                return Some(result.unwrap_or_else(|panic| resume_unwind(panic)));
            }
            if let Some((number, job)) = state.waiting.pop_front() {
                drop(state);
                let result = (self.work)(job, &mut self.scratch);
                state = self.shared.lock();
                state.done.insert(number, Ok(result));
            } else {
                state = self.shared.has_result.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
    }
}

impl<T, R, S> Drop for Queue<'_, T, R, S> {
    fn drop(&mut self) {
        self.shared.lock().is_closed = true;
        self.shared.has_job.notify_all();
    }
}

/// Runs `body` with a queue whose jobs are done by `work`. Each thread has its own scratch space `S`.
/// No thread is started unless the work `is_large`.
pub fn with_queue<T: Send, R: Send, S: Default, X>(
    is_large: bool,
    work: impl Fn(T, &mut S) -> R + Sync,
    body: impl FnOnce(&mut Queue<T, R, S>) -> X,
) -> X {
    static CORES: OnceLock<usize> = OnceLock::new();
    let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    let threads = if is_large && !IS_ALONE.get() { *CORES.get_or_init(cores) } else { 1 };
    let state = State { waiting: VecDeque::new(), done: BTreeMap::new(), is_closed: false };
    let shared =
        Shared { state: Mutex::new(state), has_job: Condvar::new(), has_result: Condvar::new() };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            // If the system refuses a thread, the others do its share.
            std::thread::Builder::new().spawn_scoped(scope, || shared.serve(&work)).ok();
        }
        body(&mut Queue {
            shared: &shared,
            work: &work,
            scratch: S::default(),
            pushed: 0,
            popped: 0,
        })
    })
}
