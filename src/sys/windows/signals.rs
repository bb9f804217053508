//! Ctrl-C and Ctrl-Break. Closing the window is like a kill, which the journal survives.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

type Handler = Box<dyn FnMut() + Send>;

/// `ctrlc` takes one handler for the life of the program, and that calls these.
fn handlers() -> MutexGuard<'static, Vec<Handler>> {
    static HANDLERS: Mutex<Vec<Handler>> = Mutex::new(Vec::new());
    HANDLERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// From now on, a request to end exits with `status` while `at_once` is set. Otherwise it only sets
/// `requested`.
pub fn exit_or_flag(
    status: u8,
    at_once: &Arc<AtomicBool>,
    requested: &Arc<AtomicBool>,
) -> io::Result<()> {
    let (at_once, requested) = (at_once.clone(), requested.clone());
    on_request_to_end(move || {
        if at_once.load(SeqCst) {
            std::process::exit(status.into());
        }
        requested.store(true, SeqCst);
    })
}

/// From now on, each request to end calls `handle` on a thread of its own, and does nothing else.
pub fn on_request_to_end(handle: impl FnMut() + Send + 'static) -> io::Result<()> {
    let mut all = handlers();
    if all.is_empty() {
        let call_all = || handlers().iter_mut().for_each(|handle| handle());
        ctrlc::set_handler(call_all).map_err(io::Error::other)?;
    }
    all.push(Box::new(handle));
    Ok(())
}

/// No shell here could bring a stopped program back.
pub fn suspend() -> io::Result<()> {
    Ok(())
}
