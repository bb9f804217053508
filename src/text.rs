//! Turning untrusted bytes and numbers into text for people, and back.

use std::fmt::Write;
use std::path::Path;

/// Characters that move the cursor, reorder text or are not allowed in XML.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// Bytes from an image as inert text: what is unprintable or not UTF-8 becomes `\xNN`.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let push_hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_unsafe(c) {
                push_hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// The inverse of [`escape`], so that a printed path can be typed back in.
pub fn unescape(text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text;
    while let [first, tail @ ..] = rest {
        let digit = |d: &u8| char::from(*d).to_digit(16);
        if let [b'\\', b'x', high, low, after @ ..] = rest
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            bytes.push((high * 16 + low) as u8);
            rest = after;
        } else {
            bytes.push(*first);
            rest = tail;
        }
    }
    bytes
}

pub fn host_path(path: &Path) -> String {
    escape(path.as_os_str().as_encoded_bytes())
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Appends UTF-16 as UTF-8. Half a surrogate pair keeps its value, in three bytes (WTF-8).
pub fn push_utf16(out: &mut Vec<u8>, units: &[u16]) {
    if units.iter().fold(0, |all, unit| all | unit) < 0x80 {
        return out.extend(units.iter().map(|&unit| unit as u8));
    }
    for decoded in char::decode_utf16(units.iter().copied()) {
        match decoded {
            Ok(c) => out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
            Err(error) => {
                let unit = error.unpaired_surrogate();
                let tail = |bits: u16| 0x80 | (bits & 0x3F) as u8;
                out.extend([0xED, tail(unit >> 6), tail(unit)]);
            }
        }
    }
}

/// The inverse of [`push_utf16`]; `None` if the bytes are not text.
pub fn to_utf16(mut bytes: &[u8]) -> Option<Vec<u16>> {
    let mut units = Vec::with_capacity(bytes.len());
    while let Some(chunk) = bytes.utf8_chunks().next() {
        units.extend(chunk.valid().encode_utf16());
        bytes = match &bytes[chunk.valid().len()..] {
            [] => break,
            [0xED, high @ 0xA0..=0xBF, low @ 0x80..=0xBF, rest @ ..] => {
                units.push(0xD000 | u16::from(high & 0x3F) << 6 | u16::from(low & 0x3F));
                rest
            }
            _ => return None,
        };
    }
    Some(units)
}

/// "1 cluster", "3 clusters", "2 directories".
pub fn count(n: impl TryInto<u64>, noun: &str) -> String {
    let n = n.try_into().unwrap_or(u64::MAX);
    if n == 1 {
        return format!("1 {noun}");
    }
    match noun.strip_suffix('y') {
        Some(stem) => format!("{n} {stem}ies"),
        None if noun.ends_with('x') || noun.ends_with("sh") => format!("{n} {noun}es"),
        None => format!("{n} {noun}s"),
    }
}

/// "a, b, c and 4 more". Only the items that are `shown` are made.
pub fn first_few(items: impl ExactSizeIterator<Item = String>, shown: usize) -> String {
    let more = items.len().saturating_sub(shown);
    let list = items.take(shown).collect::<Vec<_>>().join(", ");
    if more > 0 { format!("{list} and {more} more") } else { list }
}

/// With a capital first letter, unless it starts with a file name.
pub fn capitalised(sentence: &str) -> String {
    let is_word =
        sentence.split(' ').next().is_some_and(|word| word.bytes().all(|b| b.is_ascii_lowercase()));
    let mut sentence = sentence.to_string();
    if is_word && let Some(first) = sentence.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    sentence
}

/// "512 B", "1.5 MiB".
pub fn size(bytes: u64) -> String {
    let mut value = bytes as f64;
    for unit in ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"] {
        value /= 1024.0;
        if bytes >= 1024 && value < 1024.0 {
            return format!("{} {unit}", format!("{value:.1}").trim_end_matches(".0"));
        }
    }
    format!("{bytes} B")
}

/// A size or offset as people type it: `4096`, `0x1000`, `64M`, `64 MiB`, `1.5G`, `1_000`.
/// As in dd and truncate, `MB` counts in thousands and `M` or `MiB` in 1024s.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let advice = || format!("'{text}' is not a size; write it like 4096, 64M, 64MiB or 0x100000");
    let typed = text.trim().replace('_', "").to_ascii_lowercase();
    if let Some(digits) = typed.strip_prefix("0x") {
        return u64::from_str_radix(digits, 16).map_err(|_| advice());
    }
    let split = typed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(typed.len());
    let (number, unit) = (&typed[..split], typed[split..].trim_start());
    let scale: u128 = match unit.as_bytes() {
        [] | [b'b'] => 1,
        [prefix, rest @ ..] => {
            let power = b"kmgt".iter().position(|p| p == prefix).ok_or_else(advice)? as u32 + 1;
            match rest {
                [] | b"i" | b"ib" => 1024u128.pow(power),
                b"b" => 1000u128.pow(power),
                _ => return Err(advice()),
            }
        }
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.len() > 9 || (scale == 1 && !fraction.is_empty()) {
        return Err(advice());
    }
    let digits: u64 = format!("{whole}{fraction}").parse().map_err(|_| advice())?;
    u64::try_from(u128::from(digits) * scale / 10u128.pow(fraction.len() as u32))
        .map_err(|_| advice())
}

/// Whether a sample of content reads as text. A character cut off at either end is allowed.
pub fn is_text(sample: &[u8]) -> bool {
    let invalid: usize = sample.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    let plain = |byte: &u8| *byte >= 0x20 || b"\t\n\r\x0c\x1b".contains(byte);
    // A cut leaves at most three bytes of a character, at each end.
    !sample.is_empty() && invalid <= 6.min(sample.len() / 8) && sample.iter().all(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_disarms_terminal_codes_and_can_be_typed_back() {
        let name = "a\x1b[2J\u{202e}é".bytes().chain([0xFF]).collect::<Vec<_>>();
        assert_eq!(escape(&name), "a\\x1b[2J\\xe2\\x80\\xaeé\\xff");
        assert_eq!(unescape(escape(&name).as_bytes()), name);
    }

    #[test]
    fn half_a_surrogate_pair_survives() {
        let units = [0x61, 0xD83D, 0xDE00, 0xD83D];
        let mut bytes = Vec::new();
        push_utf16(&mut bytes, &units);
        assert_eq!(to_utf16(&bytes).unwrap(), units);
        assert_eq!(to_utf16(b"\xff"), None);
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for typed in ["64M", "64m", "64MiB", "64 MiB", "0x4000000", "67_108_864", "65536K"] {
            assert_eq!(parse_size(typed), Ok(64 << 20), "{typed}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size("2kB"), Ok(2000));
        for typed in ["", "M", "-1", "1.5", "1,5M", "12Q", "99999999999T"] {
            assert!(parse_size(typed).is_err(), "{typed}");
        }
    }
}
