//! The steps by which a format turns any name into one that it allows.

/// `name` with `_` for each byte that is `forbidden`; never empty, `.` or `..`.
pub fn replace_forbidden(name: &[u8], forbidden: impl Fn(u8) -> bool) -> Vec<u8> {
    match name {
        b"" | b"." | b".." => [b"_", name].concat(),
        _ => name.iter().map(|&byte| if forbidden(byte) { b'_' } else { byte }).collect(),
    }
}

/// `name` with `suffix` before its extension, and its stem cut until it `fits`.
pub fn with_suffix(name: &[u8], suffix: &str, fits: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    // A dot and five letters at most: what follows an earlier dot is part of the stem.
    let dot =
        name.iter().rposition(|&byte| byte == b'.').filter(|&at| at > 0 && name.len() - at <= 6);
    let (mut stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    loop {
        let whole = [stem, suffix.as_bytes(), extension].concat();
        if stem.is_empty() || fits(&whole) {
            return whole;
        }
        stem = &stem[..stem.iter().rposition(|byte| byte & 0xC0 != 0x80).unwrap_or(0)];
    }
}
