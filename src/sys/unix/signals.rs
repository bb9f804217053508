//! Ctrl-C, and the other ways in which the host asks a program to end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGXFSZ};
use signal_hook::flag;
use signal_hook::iterator::Signals;

const ENDING: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];

/// From now on, a request to end exits with `status` while `at_once` is set. Otherwise it only sets
/// `requested`.
pub fn exit_or_flag(
    status: u8,
    at_once: &Arc<AtomicBool>,
    requested: &Arc<AtomicBool>,
) -> io::Result<()> {
    for signal in ENDING {
        flag::register_conditional_shutdown(signal, status.into(), at_once.clone())?;
        flag::register(signal, requested.clone())?;
    }
    survive_size_limit()
}

/// From now on, each request to end calls `handle` on a thread of its own, and does nothing else.
pub fn on_request_to_end(mut handle: impl FnMut() + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new(ENDING.into_iter().chain([SIGQUIT]))?;
    std::thread::Builder::new().spawn(move || signals.forever().for_each(|_| handle()))?;
    survive_size_limit()
}

/// A file size limit then fails the write, with a message, instead of killing the program.
pub(super) fn survive_size_limit() -> io::Result<()> {
    flag::register(SIGXFSZ, Arc::default()).map(drop)
}

/// Stops the program as Ctrl-Z does, and returns when the shell brings it back.
pub fn suspend() -> io::Result<()> {
    signal_hook::low_level::raise(SIGTSTP)
}
