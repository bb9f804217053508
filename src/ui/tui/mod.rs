//! The interactive inspector.
//!
//! [`app::App`] is the state; keys, clicks and finished jobs change it, and `screen` draws it.
//! Whatever is slow runs on the `worker`, and comes back as a `document` or a `proposal`.

mod actions;
mod app;
mod browser;
mod changes;
mod conditions;
mod difference;
mod document;
mod footer;
mod input;
mod keys;
mod marks;
mod popup;
mod proposal;
mod screen;
mod search;
mod snapshot;
mod tab;
mod terminal;
#[cfg(test)]
mod tests;
mod theme;
mod timeline;
mod views;
mod widgets;
mod worker;

use std::io;
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::format::disk::Selection;
pub use app::Subject;
use app::{App, AppEvent};
use terminal::Screen;

/// How often a running job's progress is drawn.
const TICK: Duration = Duration::from_millis(100);
/// How often the image's time of change is looked at.
const POLL: Duration = Duration::from_millis(200);
/// Events that are waiting share a frame, but do not hold it back for longer than this.
const FRAME: Duration = Duration::from_millis(10);

/// Browses what `open` opens, which is the image at `path`, until the user quits. `at` is an
/// address to start at.
pub fn run(
    path: &Path,
    open: impl FnOnce() -> Result<Subject> + Send + 'static,
    selection: Selection,
    at: Option<String>,
) -> Result<()> {
    let (sender, events) = mpsc::channel();
    let mut screen = Screen::open(&sender).map_err(no_terminal)?;
    let mut app = App::new(sender, path, open, selection, at);
    let mut polled = Instant::now();
    let has_colour = super::allows_colour();
    loop {
        let resumed =
            if std::mem::take(&mut app.wants_suspend) { screen.suspend() } else { Ok(()) };
        if let Err(cause) =
            resumed.and_then(|()| screen.draw(|frame| screen::draw(&mut app, frame, has_colour)))
        {
            // A write that is under way is still brought to a safe end.
            app.handle(AppEvent::Terminate);
            app.fail(&no_terminal(cause));
        }
        if app.exit.is_none() || app.worker.is_writing() {
            wait_for_change(&mut app, &events, &mut polled);
        }
        if let Some(exit) = app.exit.take_if(|_| !app.worker.is_writing()) {
            return exit;
        }
    }
}

/// Sleeps until there is something new to draw.
fn wait_for_change(app: &mut App, events: &Receiver<AppEvent>, polled: &mut Instant) {
    loop {
        let is_working = app.worker.job().is_some();
        let patience = if is_working { TICK } else { POLL.saturating_sub(polled.elapsed()) };
        let mut is_new =
            events.recv_timeout(patience).map_or(is_working, |event| app.handle(event));
        if polled.elapsed() >= POLL {
            *polled = Instant::now();
            is_new |= app.follow_image();
        }
        if is_new {
            break;
        }
    }
    let started = Instant::now();
    while started.elapsed() < FRAME
        && let Ok(event) = events.try_recv()
    {
        app.handle(event);
    }
}

fn no_terminal(cause: io::Error) -> Error {
    let message = format!("cannot use the terminal: {cause}; `dufs-inspect info` needs none");
    Error::new(ErrorKind::Io, message)
}
