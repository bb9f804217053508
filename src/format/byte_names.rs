//! Names that are any bytes but `/` and NUL, up to a length.

use crate::editor::{replace_forbidden, with_suffix};

fn is_forbidden(byte: u8) -> bool {
    byte == b'/' || byte == 0
}

/// What is wrong with `name`, reading on from "the name".
pub fn fault(name: &[u8], longest: usize, format: &str) -> Option<String> {
    match name.iter().copied().find(|&byte| is_forbidden(byte)) {
        _ if name.is_empty() => Some("is empty".into()),
        Some(0) => Some("holds a NUL".into()),
        Some(_) => Some("holds a slash".into()),
        None if name.len() > longest => {
            Some(format!("is longer than the {longest} bytes that {format} allows"))
        }
        None => None,
    }
}

/// A valid name that is close to `name` and has `suffix` before its extension.
pub fn legal(name: &[u8], suffix: &str, longest: usize) -> Vec<u8> {
    // A name is only too long where its NUL is missing, so the last bytes are not its own.
    let name = replace_forbidden(&name[..name.len().min(longest)], is_forbidden);
    let mut name = with_suffix(&name, suffix, |name| name.len() <= longest);
    name.truncate(longest);
    name
}

/// Whether a name is one that a person would choose, which other data seldom is.
pub fn reads_well(name: &[u8]) -> bool {
    let is_odd = |c: char| c.is_control() || c == '/';
    str::from_utf8(name).is_ok_and(|name| !name.is_empty() && !name.contains(is_odd))
}
