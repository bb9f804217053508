//! Two different pieces of work at once.

use std::panic::resume_unwind;

/// The results of `here`, which runs on this thread, and of `elsewhere`. No thread is started unless
/// the work `is_large`.
pub fn join<A, B: Send>(
    is_large: bool,
    here: impl FnOnce() -> A,
    elsewhere: impl Fn() -> B + Sync,
) -> (A, B) {
    std::thread::scope(|scope| {
        let start = || std::thread::Builder::new().spawn_scoped(scope, &elsewhere).ok();
        let thread = if is_large { start() } else { None };
        let first = here();
        match thread {
            Some(thread) => (first, thread.join().unwrap_or_else(|panic| resume_unwind(panic))),
            None => (first, elsewhere()),
        }
    })
}
