//! What a Unix shell and terminal do for a program, and those of Windows do not.

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use winsafe::{HPROCESSLIST, co};

/// With wildcards expanded, unless they are quoted or match no file.
pub fn arguments() -> Vec<OsString> {
    let typed: Vec<OsString> = std::env::args_os().collect();
    let has_wildcard = |word: &OsString| {
        let bytes = word.as_encoded_bytes();
        bytes.strip_prefix(br"\\?\").unwrap_or(bytes).iter().any(|byte| b"*?".contains(byte))
    };
    // `wild` takes brackets for a wildcard too, and `card[1].img` must not open `card1.img`.
    if typed.iter().any(has_wildcard) { wild::args_os().collect() } else { typed }
}

/// A console shows them as text until it is told otherwise, which this does.
pub fn has_escape_codes() -> bool {
    crossterm::ansi_support::supports_ansi()
}

/// Whether Explorer started the program, so that its window closes as soon as it ends.
pub fn is_own_window() -> bool {
    io::stdin().is_terminal()
        && io::stderr().is_terminal()
        && parent_program().is_some_and(|name| name.eq_ignore_ascii_case("explorer.exe"))
}

fn parent_program() -> Option<String> {
    let mut all = HPROCESSLIST::CreateToolhelp32Snapshot(co::TH32CS::SNAPPROCESS, None).ok()?;
    let processes: Vec<_> = (all.iter_processes().map_while(Result::ok))
        .map(|it| (it.th32ProcessID, it.th32ParentProcessID, it.szExeFile()))
        .collect();
    let &(_, parent, _) = processes.iter().find(|(id, ..)| *id == std::process::id())?;
    processes.into_iter().find(|(id, ..)| *id == parent).map(|(.., name)| name)
}
