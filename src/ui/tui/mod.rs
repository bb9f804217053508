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
mod popup;
mod proposal;
mod screen;
mod search;
mod tab;
mod terminal;
#[cfg(test)]
mod tests;
mod theme;
mod views;
mod widgets;
mod worker;

use std::io;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::format::disk::Selection;
use crate::job::image::Image;
use app::{App, AppEvent};
use terminal::Screen;

/// How often a running job's progress is drawn.
const TICK: Duration = Duration::from_millis(100);
/// Events that are waiting share a frame, but do not hold it back for longer than this.
const FRAME: Duration = Duration::from_millis(10);

/// Browses the image at `path`, which `open` opens, until the user quits. `at` is an address to start at.
pub fn run(
    path: &Path,
    open: impl FnOnce() -> Result<Image> + Send + 'static,
    selection: Selection,
    at: Option<String>,
) -> Result<()> {
    let (sender, events) = mpsc::channel();
    let mut screen = Screen::open(&sender).map_err(no_terminal)?;
    let mut app = App::new(sender, path, open, selection, at);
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
            wait_for_change(&mut app, &events);
        }
        if let Some(exit) = app.exit.take_if(|_| !app.worker.is_writing()) {
            return exit;
        }
    }
}

/// Sleeps until there is something new to draw.
fn wait_for_change(app: &mut App, events: &Receiver<AppEvent>) {
    loop {
        let event = match app.worker.job() {
            Some(_) => events.recv_timeout(TICK),
            None => events.recv().map_err(RecvTimeoutError::from),
        };
        if event.map_or(true, |event| app.handle(event)) {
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
