//! The command line, and the terminal or window that a program was started in.

use std::io::{self, IsTerminal};

pub use super::host::console::{arguments, has_escape_codes, is_own_window};

/// Whether standard output leads to a screen. `DUFS_TUI=1` says so of a pipe, since Wine's own
/// console garbles escape codes.
pub fn has_screen() -> bool {
    io::stdout().is_terminal() || std::env::var_os("DUFS_TUI").is_some_and(|value| value == "1")
}
