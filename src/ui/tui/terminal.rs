//! Taking over the terminal, and giving it back however we end.

use std::io::{self, BufWriter, Stdout, stdout};
use std::sync::mpsc::Sender;

use crossterm::event::{
    DisableBracketedPaste, DisableMouseCapture, EnableBracketedPaste, EnableMouseCapture,
};
use crossterm::terminal::{
    EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode,
    is_raw_mode_enabled,
};
use crossterm::{cursor, execute};
use ratatui::prelude::*;

use super::worker::Event;
use crate::sys::signals;

/// Holds a whole frame, so that the terminal gets it in one piece.
const FRAME_BYTES: usize = 256 << 10;

/// The terminal is ours for as long as this lives.
pub struct Screen(Terminal<CrosstermBackend<BufWriter<Stdout>>>);

fn take_over() -> io::Result<()> {
    enable_raw_mode()?;
    execute!(stdout(), EnterAlternateScreen, EnableMouseCapture)?;
    // An old console of Windows has no such mode, and pastes by typing.
    let _ = execute!(stdout(), EnableBracketedPaste);
    Ok(())
}

/// Does nothing the second time. Errors are ignored, since the terminal may be gone.
fn give_back() {
    if is_raw_mode_enabled().unwrap_or(true) {
        let _ = execute!(stdout(), DisableBracketedPaste);
        let _ = execute!(stdout(), DisableMouseCapture, LeaveAlternateScreen, cursor::Show);
        let _ = disable_raw_mode();
    }
}

fn backend() -> io::Result<Terminal<CrosstermBackend<BufWriter<Stdout>>>> {
    Terminal::new(CrosstermBackend::new(BufWriter::with_capacity(FRAME_BYTES, stdout())))
}

impl Screen {
    /// Sends keys, clicks and signals to `events` from now on.
    pub fn open<S: 'static>(events: &Sender<Event<S>>) -> io::Result<Self> {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            give_back();
            report(panic);
        }));
        let sender = events.clone();
        signals::on_request_to_end(move || drop(sender.send(Event::Terminate)))?;

        let screen = Self(backend()?);
        take_over()?;
        // Makes crossterm listen for a change of size before the first frame is drawn.
        crossterm::event::poll(std::time::Duration::ZERO)?;
        let sender = events.clone();
        std::thread::spawn(move || {
            while let Ok(input) = crossterm::event::read() {
                if sender.send(Event::Input(input)).is_err() {
                    break;
                }
            }
            sender.send(Event::Terminate).ok()
        });
        Ok(screen)
    }

    pub fn draw(&mut self, render: impl FnOnce(&mut Frame)) -> io::Result<()> {
        // After a panic on another thread, the screen is the shell's again.
        if is_raw_mode_enabled()? {
            self.0.draw(render)?;
        }
        Ok(())
    }

    /// Returns once the shell has brought us back.
    pub fn suspend(&mut self) -> io::Result<()> {
        give_back();
        signals::suspend()?;
        // A new one knows nothing of the old screen, and so draws all of it.
        self.0 = backend()?;
        take_over()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        give_back();
    }
}
