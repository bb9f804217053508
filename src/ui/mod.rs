//! The front ends. None of them knows a format.

pub mod cli;
mod json;
#[cfg(fuse)]
pub mod mount;
pub mod report;
pub mod tui;

fn allows_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && crate::sys::console::has_escape_codes()
}
