//! From a value as it is typed to the bytes of a field: the inverse of showing one.

use super::{Field, FieldDef, Meaning, Time};
use crate::device::{Device, Overlay, Span};
use crate::error::{Error, Result};
use crate::text;

/// How a field's value is stored in its bytes.
#[derive(Debug, Clone, Copy)]
pub struct Coding {
    pub meaning: Meaning,
    pub big_endian: bool,
    pub storage: Storage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Whole,
    /// An entry of a FAT: `bits` bits from bit `shift` on. Its highest values are marks.
    Link {
        shift: u32,
        bits: u32,
    },
    /// The low half of a number. The high half is as long, and lies at this offset.
    LowHalf(u64),
    /// A 32-bit number that is repeated to fill the field.
    Repeated,
}

impl Coding {
    /// A little-endian number.
    pub const fn number(storage: Storage) -> Self {
        Self { meaning: Meaning::Number, big_endian: false, storage }
    }
}

impl Field {
    /// Writes the value `typed`. It may be wrong for the volume, but must fit the field.
    pub fn store(&self, image: &mut Overlay, typed: &str) -> Result<()> {
        let refuse = |why: String| {
            let typed = text::escape(typed.as_bytes());
            Error::refused(format!("cannot set {} to '{typed}': {why}", self.name))
        };
        let Span { start, len } = self.span;
        let (mut bytes, padding) = match self.coding.meaning {
            Meaning::Text => (unquoted(typed), Some(0)),
            Meaning::PaddedText => (unquoted(typed), Some(b' ')),
            Meaning::Utf16 => (self.utf16(typed).map_err(refuse)?, Some(0)),
            Meaning::Raw if typed == "zeros" => (Vec::new(), Some(0)),
            Meaning::Raw => (hex_bytes(typed).map_err(refuse)?, None),
            _ => return self.store_number(image, typed.trim()).map_err(refuse),
        };
        if bytes.len() as u64 > len {
            return Err(refuse(format!(
                "that is {} bytes, and there is room for {len}",
                bytes.len()
            )));
        }
        // A long name in FAT ends with one zero, and is padded with ones from there on.
        let is_padded_with_ones = matches!(self.coding.meaning, Meaning::Utf16)
            && image.bytes(self.span).ends_with(&[0xFF; 2]);
        if is_padded_with_ones {
            // A part that is all padding has no end of its own.
            if !bytes.is_empty() || !image.bytes(self.span).starts_with(&[0xFF; 2]) {
                bytes.extend([0; 2]);
            }
            bytes.resize(len as usize, 0xFF);
        } else if let Some(padding) = padding {
            bytes.resize(len as usize, padding);
        }
        image.write(start, &bytes);
        Ok(())
    }

    /// The value that its bytes have in `image`, for a field that its layout alone explains.
    pub fn shown_in(&self, image: &dyn Device) -> String {
        let Coding { meaning, big_endian, .. } = self.coding;
        let len = self.span.len as usize;
        let def = FieldDef { name: self.name, help: self.help, at: 0, len, meaning, big_endian };
        def.decode(0, &image.bytes(self.span)).value
    }

    fn utf16(&self, typed: &str) -> Result<Vec<u8>, String> {
        let units = text::to_utf16(&unquoted(typed)).ok_or("it is not Unicode text")?;
        let order = if self.coding.big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
        Ok(units.into_iter().flat_map(order).collect())
    }

    fn store_number(&self, image: &mut Overlay, typed: &str) -> Result<(), String> {
        let Coding { meaning, big_endian, storage } = self.coding;
        let Span { start, len } = self.span;
        let word_len = if storage == Storage::Repeated { 4 } else { len.min(8) as usize };
        let word =
            FieldDef { name: self.name, help: "", at: 0, len: word_len, meaning, big_endian };
        let (old, width) = (word.get(&image.bytes(self.span)), 8 * word_len as u32);
        match storage {
            Storage::Whole => image.write(start, &word.encode(parse(meaning, typed, width, old)?)),
            Storage::Link { shift, bits } => {
                let value = match typed {
                    "free" => 0,
                    "end" | "end of chain" => highest(bits),
                    "bad" | "bad cluster" => highest(bits) - 8,
                    _ => parse(meaning, typed, bits, old)
                        .map_err(|why| why + ", or one of free, end and bad")?,
                };
                image.write(start, &word.encode(old & !(highest(bits) << shift) | value << shift));
            }
            Storage::LowHalf(high_at) => {
                let value = parse(meaning, typed, 2 * width, old)?;
                image.write(start, &word.encode(value));
                image.write(high_at, &word.encode(value >> width));
            }
            Storage::Repeated => {
                let value = parse(meaning, typed, width, old)?;
                image.write(start, &word.encode(value).repeat(len as usize / word_len));
            }
        }
        Ok(())
    }
}

/// Text as it is shown, in quotes and with `\xNN`, or plain.
fn unquoted(typed: &str) -> Vec<u8> {
    let inner = typed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    text::unescape(inner.unwrap_or(typed).as_bytes())
}

fn hex_bytes(typed: &str) -> Result<Vec<u8>, String> {
    let digits = typed.trim().trim_start_matches("0x").chars().filter(|c| !c.is_whitespace());
    let digits: Option<Vec<u32>> = digits.map(|c| c.to_digit(16)).collect();
    match digits.as_deref().map(<[u32]>::as_chunks::<2>) {
        Some((pairs @ [_, ..], [])) => {
            Ok(pairs.iter().map(|[high, low]| (high * 16 + low) as u8).collect())
        }
        _ => Err("give bytes in hexadecimal, such as 'eb 3c 90', or the word zeros".into()),
    }
}

fn highest(bits: u32) -> u64 {
    u64::MAX >> (64 - bits.clamp(1, 64))
}

/// A number of `bits` bits, as digits or as the field shows it.
fn parse(meaning: Meaning, typed: &str, bits: u32, old: u64) -> Result<u64, String> {
    let max = highest(bits);
    // In "1 (file)", the number counts.
    let digits = typed.split_once(" (").map_or(typed, |(digits, _)| digits);
    let number = match digits.strip_prefix('-').map(text::parse_size) {
        Some(Ok(below @ 1..)) if below <= max / 2 + 1 => Some(max - (below - 1)),
        Some(_) => None,
        None => text::parse_size(digits).ok(),
    };
    let value = number.or_else(|| match meaning {
        Meaning::Unit | Meaning::NodeNumber if typed == "none" => Some(max),
        Meaning::UnixTime => u64::try_from(Time::parse(typed)?.unix()).ok(),
        Meaning::Custom(show) => {
            with_flags(show, typed, bits, old).or_else(|| shown_as(show, typed, max))
        }
        _ => None,
    });
    value.filter(|&value| value <= max).ok_or_else(|| match meaning {
        Meaning::UnixTime => "give a time such as '2024-05-31 12:00', or seconds since 1970".into(),
        Meaning::Custom(show) => {
            format!("write it like its present value, {}, or as a number up to {max}", show(old))
        }
        _ => format!("give a number from 0 to {max}"),
    })
}

/// The "file" of "1 (file)".
fn remark(shown: &str) -> Option<&str> {
    shown.split_once(" (")?.1.strip_suffix(')')
}

/// "hidden,system" sets these flags and clears the others; "+hidden,-archive" changes only two.
fn with_flags(show: fn(u64) -> String, typed: &str, bits: u32, old: u64) -> Option<u64> {
    let flag =
        |name: &str| (0..bits).map(|bit| 1 << bit).find(|&flag| remark(&show(flag)) == Some(name));
    // Only a set of flags shows two bits as a list.
    if !remark(&show(3))?.contains(", ") {
        return None;
    }
    // Nobody who lists "hidden" for a directory means it to become a file.
    let mut value =
        if typed.starts_with(['+', '-']) { old } else { old & flag("directory").unwrap_or(0) };
    for word in typed.split(',').map(str::trim).filter(|&word| word != "none") {
        match word.strip_prefix('-') {
            Some(name) => value &= !flag(name)?,
            None => value |= flag(word.trim_start_matches('+'))?,
        }
    }
    Some(value)
}

/// The value that is shown as `typed`. Trying them all spares each format a parser for its dates,
/// kinds and marks, which could disagree with how it shows them.
fn shown_as(show: fn(u64) -> String, typed: &str, max: u64) -> Option<u64> {
    let is_it = |&value: &u64| {
        let shown = show(value);
        shown == typed || remark(&shown) == Some(typed)
    };
    let half = 0..=max.min(0xFFFF);
    let marks = max.saturating_sub(0xFF)..=max;
    half.clone().chain(marks).find(is_it).or_else(|| {
        // A time stamp has its date in the high half, so each half is searched on its own.
        let date = typed.split_inclusive(' ').next()?;
        let high =
            half.clone().map(|high| high << 16).find(|&high| show(high).starts_with(date))?;
        half.map(|low| high | low).find(is_it)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(meaning: Meaning, storage: Storage, old: &[u8], typed: &str) -> Option<Vec<u8>> {
        let mut image = Overlay::blank(0);
        image.write(0, old);
        let def =
            FieldDef { name: "f", help: "", at: 0, len: old.len(), meaning, big_endian: false };
        let mut field = def.decode(0, old);
        field.coding.storage = storage;
        field.store(&mut image, typed).ok().map(|()| image.bytes(field.span))
    }

    #[test]
    fn a_value_must_fit_and_leaves_its_neighbours_bits_alone() {
        let number = |typed| stored(Meaning::Number, Storage::Whole, &[9, 9], typed);
        assert_eq!(number("0x102"), Some(vec![2, 1]));
        assert_eq!(number("-2"), Some(vec![0xFE, 0xFF]));
        assert_eq!([number("65536"), number("many"), number("")], [None, None, None]);
        let odd_entry = Storage::Link { shift: 4, bits: 12 };
        assert_eq!(stored(Meaning::Number, odd_entry, &[0x12, 0], "bad"), Some(vec![0x72, 0xFF]));
        assert_eq!(stored(Meaning::Number, odd_entry, &[0x12, 0], "4096"), None);
        let part = |typed| stored(Meaning::Utf16, Storage::Whole, b"a\0\0\0\xff\xff", typed);
        assert_eq!(part("b"), Some(b"b\0\0\0\xff\xff".to_vec()));
        assert_eq!(part("bcd"), Some(b"b\0c\0d\0".to_vec()));
        let padded = |typed| stored(Meaning::PaddedText, Storage::Whole, b"old", typed);
        assert_eq!((padded("\"\\xe5\""), padded("long")), (Some(b"\xe5  ".to_vec()), None));
    }
}
