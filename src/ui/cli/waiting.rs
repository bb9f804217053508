//! What the user sees and can do while long work runs.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::exit;
use crate::progress::Progress;
use crate::sys::signals;

/// Runs `work`. If that takes a while and standard error is a terminal, shows how it is going.
pub fn show_progress<T>(label: &str, progress: &Progress, work: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work();
    }
    progress.start(0);
    let (finished, waiting) = channel::<()>();
    let draw = move || {
        let mut bar = None;
        while waiting.recv_timeout(Duration::from_millis(200)) == Err(RecvTimeoutError::Timeout) {
            let bar =
                bar.get_or_insert_with(|| ProgressBar::new(0).with_message(label.to_string()));
            let (done, total) = progress.position();
            let template = if total == 0 {
                "{spinner} {msg}, {elapsed}"
            } else {
                "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left"
            };
            bar.set_style(
                ProgressStyle::with_template(template)
                    .unwrap_or_else(|_| ProgressStyle::default_bar()),
            );
            bar.set_length(total);
            bar.set_position(done);
            bar.tick();
        }
        bar.inspect(ProgressBar::finish_and_clear);
    };
    std::thread::scope(|scope| {
        scope.spawn(draw);
        let _until_done = finished;
        progress.watch(work)
    })
}

/// Ctrl-C ends the program at once, with status 32, except while it writes: then the work stops
/// at its next consistent point.
pub struct Interrupts {
    pub progress: Progress,
    ends_at_once: Arc<AtomicBool>,
}

impl Interrupts {
    pub fn install() -> Self {
        let interrupts =
            Self { progress: Progress::default(), ends_at_once: Arc::new(AtomicBool::new(true)) };
        // Without a handler a signal is like a kill, which the journal survives too.
        let requested = interrupts.progress.cancel_flag();
        let _ = signals::exit_or_flag(exit::CANCELLED, &interrupts.ends_at_once, requested);
        interrupts
    }

    pub fn while_writing<T>(&self, label: &str, work: impl FnOnce(&Progress) -> T) -> T {
        self.ends_at_once.store(false, Relaxed);
        let outcome = show_progress(label, &self.progress, || work(&self.progress));
        self.ends_at_once.store(true, Relaxed);
        outcome
    }
}
