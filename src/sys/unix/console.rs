//! The shell and the terminal do all of this themselves.

use std::ffi::OsString;

pub fn arguments() -> Vec<OsString> {
    std::env::args_os().collect()
}

pub fn has_escape_codes() -> bool {
    true
}

pub fn is_own_window() -> bool {
    false
}
