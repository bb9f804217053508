//! Names of the host, made from bytes. `OsStr::as_encoded_bytes` is the way back.

use std::borrow::Cow;
use std::ffi::OsStr;

/// In bytes on Linux, macOS and the BSDs, and in UTF-16 units on Windows.
const MAX_LEN: usize = 255;

#[cfg(unix)]
pub fn from_bytes(bytes: &[u8]) -> Cow<'_, OsStr> {
    Cow::Borrowed(std::os::unix::ffi::OsStrExt::from_bytes(bytes))
}

/// Bytes that are not UTF-8 have no form here.
#[cfg(windows)]
pub fn from_bytes(bytes: &[u8]) -> Cow<'_, OsStr> {
    match String::from_utf8_lossy(bytes) {
        Cow::Borrowed(text) => Cow::Borrowed(text.as_ref()),
        Cow::Owned(text) => Cow::Owned(text.into()),
    }
}

pub fn fits(name: &[u8]) -> bool {
    name.len() <= MAX_LEN
        || cfg!(windows) && String::from_utf8_lossy(name).encode_utf16().count() <= MAX_LEN
}

/// A name like `name`, which has no `/` or zero byte, that means nothing special to the host.
pub fn storable(name: Vec<u8>) -> Vec<u8> {
    if cfg!(windows) { for_windows(&name).into_bytes() } else { name }
}

pub fn is_storable(name: &[u8]) -> bool {
    storable(name.to_vec()) == name
}

/// Is equal for two names that the host's usual filesystem takes for one.
pub fn folded(name: &[u8]) -> Vec<u8> {
    match str::from_utf8(name) {
        Ok(text) if cfg!(any(windows, target_os = "macos")) => text.to_uppercase().into_bytes(),
        _ => name.to_vec(),
    }
}

/// Follows Microsoft's "Naming Files, Paths, and Namespaces".
fn for_windows(name: &[u8]) -> String {
    let is_forbidden = |c: char| c < ' ' || r#"<>:"/\|?*"#.contains(c);
    let mut legal = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        legal.extend(chunk.valid().chars().map(|c| if is_forbidden(c) { '_' } else { c }));
        legal.extend(chunk.invalid().iter().map(|_| '_'));
    }
    // Windows drops these from the end, which would turn ".. " into "..".
    if legal.ends_with(['.', ' ']) {
        legal.pop();
        legal.push('_');
    }
    if is_device_name(&legal) {
        legal.insert(0, '_');
    }
    legal
}

/// These open a device in any directory, and with any extension.
fn is_device_name(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or_default().trim_end_matches(' ');
    let stem = stem.to_ascii_uppercase();
    match stem.strip_prefix("COM").or_else(|| stem.strip_prefix("LPT")) {
        Some(number) => number.chars().count() == 1 && "0123456789¹²³".contains(number),
        None => ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"].contains(&stem.as_str()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_windows_forbids_is_mapped_to_what_it_allows() {
        for (name, due) in [
            (&b"CON"[..], "_CON"),
            (b"aux.tar.gz", "_aux.tar.gz"),
            (b"nul .txt", "_nul .txt"),
            ("lpt².x".as_bytes(), "_lpt².x"),
            (b"COM10", "COM10"),
            (b"console", "console"),
            (b"a?b*\x07", "a_b__"),
            (br"..\..\up", ".._.._up"),
            (b"C:evil", "C_evil"),
            (b"dot.", "dot_"),
            (b".. ", ".._"),
            (b"caf\xE9", "caf_"),
            ("語.jpg".as_bytes(), "語.jpg"),
        ] {
            assert_eq!(for_windows(name), due);
            assert_eq!(for_windows(due.as_bytes()), due);
        }
    }
}
