//! How long work reports on itself and learns that it should stop.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

/// Shared between a worker and whoever watches it. The amounts are bytes.
#[derive(Debug, Clone, Default)]
pub struct Progress {
    done: Arc<AtomicU64>,
    total: Arc<AtomicU64>,
    cancelled: Arc<AtomicBool>,
    stage: Arc<Mutex<Option<&'static str>>>,
}

thread_local! {
    static CURRENT: RefCell<Progress> = RefCell::default();
}

impl Progress {
    /// Runs `work` with this as the thread's [current](Self::current) progress.
    pub fn watch<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(self.clone());
        let outcome = work();
        CURRENT.set(outer);
        outcome
    }

    /// For a search deep inside a check. Nearly all checks are quick, so none is handed a progress.
    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    pub fn start(&self, total: u64) {
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
    }

    /// Moves on to the next part of work that has several. Its amount is not yet known.
    pub fn begin_stage(&self, stage: &'static str) {
        self.start(0);
        *self.stage.lock().unwrap_or_else(PoisonError::into_inner) = Some(stage);
    }

    pub fn stage(&self) -> Option<&'static str> {
        *self.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    /// Bytes done and bytes in all.
    pub fn position(&self) -> (u64, u64) {
        let total = self.total.load(Relaxed);
        (self.done.load(Relaxed).min(total), total)
    }

    /// The flag that asks the worker to stop at its next consistent point.
    pub fn cancel_flag(&self) -> &Arc<AtomicBool> {
        &self.cancelled
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}
