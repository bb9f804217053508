//! Short names, long names, and the way from one to the other.

use std::hash::{Hash, Hasher};

use super::codepage::Codepage;
use crate::editor::{replace_forbidden, with_suffix};
use crate::format::fat::layout::{DELETED, LAST_PART, LONG_NAME, RawSlot, entry, long};
use crate::model::fold_case;
use crate::text;

pub type ShortName = [u8; 11];

pub const MAX_UNITS: usize = 255;
const UNITS_PER_SLOT: usize = 13;
/// Where the units of a long-name slot lie: in its three text fields.
const UNIT_PLACES: [usize; UNITS_PER_SLOT] = {
    let [a, b, c] = [long::TEXT1.at, long::TEXT2.at, long::TEXT3.at];
    [a, a + 2, a + 4, a + 6, a + 8, b, b + 2, b + 4, b + 6, b + 8, b + 10, c, c + 2]
};
const STEM: usize = 8;
pub const LOWER_STEM: u8 = 0x08;
pub const LOWER_EXTENSION: u8 = 0x10;
/// In the same byte. fsck.fat takes it to mean "no short name", and so an entry for nameless.
pub const NO_SHORT_NAME: u8 = 0x20;
/// Windows sets this on an encrypted file, and then keeps its own data in the bits above.
pub const ENCRYPTED: u8 = 0x01;
/// Stands for a first byte of E5, which would mean "deleted".
const ESCAPED_E5: u8 = 0x05;

const fn is_forbidden(byte: u8) -> bool {
    matches!(byte, ..b' ' | 0x7F | b'"' | b'*' | b'/' | b':' | b'<' | b'>' | b'?' | b'\\' | b'|')
}

const NOT_IN_SHORT_NAMES: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < table.len() {
        table[byte] = is_forbidden(byte as u8) || byte as u8 == b'.';
        byte += 1;
    }
    table
};

#[inline]
pub fn checksum(name: &ShortName) -> u8 {
    name.iter().fold(0u8, |sum, &byte| sum.rotate_right(1).wrapping_add(byte))
}

fn holds(byte: u8) -> String {
    format!("contains '{}'", text::escape(&[byte]))
}

/// What is wrong with a short name, reading on from "the name".
#[inline]
pub fn short_fault(name: &ShortName, codepage: Codepage) -> Option<String> {
    if name[0] == b' ' {
        return Some("starts with a space".into());
    }
    if !name.iter().fold(false, |any, &byte| any | NOT_IN_SHORT_NAMES[usize::from(byte)]) {
        return None;
    }
    let mut name = *name;
    if name[0] == ESCAPED_E5 {
        name[0] = DELETED;
    }
    let (stem, extension) = name.split_at(STEM);
    let forbidden_in =
        |codepage| forbidden_byte(stem, codepage).or(forbidden_byte(extension, codepage));
    let byte = forbidden_in(codepage)?;
    let is_valid_in = |other: Codepage| {
        forbidden_in(other).is_none() && other.can_decode(stem) && other.can_decode(extension)
    };
    if !codepage.is_known() && Codepage::DOUBLE_BYTE.into_iter().any(is_valid_in) {
        return None;
    }
    Some(holds(byte))
}

/// The first forbidden character of a stem or an extension. The second byte of a double-byte
/// character is none, even where it equals `\` or `|`.
fn forbidden_byte(part: &[u8], codepage: Codepage) -> Option<u8> {
    let mut follows_lead = false;
    for &byte in part {
        let is_trail = follows_lead && matches!(byte, 0x40..=0x7E | 0x80..);
        if NOT_IN_SHORT_NAMES[usize::from(byte)] && !is_trail {
            return Some(byte);
        }
        follows_lead = !is_trail && codepage.is_lead(byte);
    }
    None
}

pub fn without_padding(part: &[u8]) -> &[u8] {
    &part[..part.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

/// Appends a short name as people see it. `case` has the lower-case flags.
#[inline]
pub fn push_short(name: &ShortName, case: u8, codepage: Codepage, out: &mut Vec<u8>) {
    let mut name = *name;
    if name[0] == ESCAPED_E5 {
        name[0] = DELETED;
    }
    let push = |part: &[u8], is_lower: bool, out: &mut Vec<u8>| {
        let start = out.len();
        codepage.decode(part, out);
        if is_lower {
            let lower = String::from_utf8_lossy(&out[start..]).to_lowercase();
            out.splice(start.., lower.into_bytes());
        }
    };
    let (stem, extension) = name.split_at(STEM);
    push(&stem[..without_padding(stem).len().max(1)], case & LOWER_STEM != 0, out);
    if let extension @ [_, ..] = without_padding(extension) {
        out.push(b'.');
        push(extension, case & LOWER_EXTENSION != 0, out);
    }
}

/// Appends the name that an entry has without its long name.
pub fn push_entry_name(slot: &RawSlot, codepage: Codepage, out: &mut Vec<u8>) {
    let name = std::array::from_fn(|index| slot[entry::NAME.at + index]);
    push_short(&name, slot[entry::CASE.at], codepage, out);
}

/// The name that an entry has without its long name.
pub fn entry_name(slot: &RawSlot, codepage: Codepage) -> Vec<u8> {
    let mut name = Vec::new();
    push_entry_name(slot, codepage, &mut name);
    name
}

/// What a short name must not share with any other name of its directory.
pub fn short_key(name: &ShortName, codepage: Codepage) -> Vec<u8> {
    let (mut shown, mut key) = (Vec::new(), Vec::new());
    push_short(name, 0, codepage, &mut shown);
    fold_case(&shown, &mut key);
    key
}

/// What two short names outside ASCII must share to be the same name to whoever wrote them.
///
/// Case can be folded only in a known code page: 91 and 92 are `æ` and `Æ` in 437, but `С` and `Т`
/// in 866. Without one, or where it cannot decode the name, the bytes themselves are compared.
pub fn duplicate_key(name: &ShortName, codepage: Codepage) -> Vec<u8> {
    let decoded = short_key(name, codepage);
    let is_decoded = !String::from_utf8_lossy(&decoded).contains(char::REPLACEMENT_CHARACTER);
    if codepage.is_known() && is_decoded {
        return decoded;
    }
    // No UTF-8 has this byte, so the key is no long name's.
    [&[0xFF], &name[..]].concat()
}

/// Eight ASCII bytes in upper case.
#[inline]
fn upper_word(bytes: Option<&[u8; 8]>) -> u64 {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let word = bytes.copied().map_or(0, u64::from_le_bytes);
    let at_least = |byte: u8| word + EACH * u64::from(0x80 - byte);
    word - ((at_least(b'a') & !at_least(b'z' + 1) & (EACH * 0x80)) >> 2)
}

/// An ASCII short name in upper case, as two words that overlap.
#[inline]
pub fn ascii_key(name: &ShortName) -> u128 {
    u128::from(upper_word(name.first_chunk())) << 64 | u128::from(upper_word(name.last_chunk()))
}

/// An ASCII name of eight bytes or more, which hashes alike in any case without being copied.
pub struct AnyCase<'a>(&'a [u8]);

impl<'a> AnyCase<'a> {
    #[inline]
    pub fn new(name: &'a [u8]) -> Option<Self> {
        (name.len() >= 8 && name.is_ascii()).then_some(Self(name))
    }
}

impl Hash for AnyCase<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        for word in self.0.as_chunks().0 {
            state.write_u64(upper_word(Some(word)));
        }
        state.write_u64(upper_word(self.0.last_chunk()));
        state.write_usize(self.0.len());
    }
}

/// `name` in the shape of a short name, if it is ASCII and has that shape.
#[inline]
pub fn short_shape(name: &[u8]) -> Option<ShortName> {
    if name.len() > 12 || !name.is_ascii() {
        return None;
    }
    let (stem, extension) = split_extension(name);
    let blends_with_padding = stem.ends_with(b" ") || matches!(name.last(), Some(b' ' | b'.'));
    (stem.len() <= STEM && extension.len() <= 3 && !blends_with_padding)
        .then(|| padded(stem, extension))
}

/// Appends the long name in `parts`, which are in disk order. Returns what makes it unusable.
#[inline]
pub fn push_long(parts: &[RawSlot], out: &mut Vec<u8>) -> Option<String> {
    let is_end = |unit: &u16| *unit == 0 || *unit == 0xFFFF;
    let start = out.len();
    for part in parts.iter().rev() {
        let (low, plain) = plain_start(part);
        out.extend_from_slice(&low);
        out.truncate(out.len() - (16 - plain));
        match UNIT_PLACES.get(plain).map(|&at| unit_at(part, at)) {
            None => {}
            Some(unit) if is_end(&unit) => break,
            Some(_) => {
                let all =
                    parts.iter().rev().flat_map(|part| UNIT_PLACES.map(|at| unit_at(part, at)));
                let all: Vec<u16> = all.take_while(|unit| !is_end(unit)).collect();
                out.truncate(start);
                text::push_utf16(out, &all);
                return long_fault(&out[start..], all.len());
            }
        }
    }
    let name = &out[start..];
    if (3..=MAX_UNITS).contains(&name.len()) { None } else { long_fault(name, name.len()) }
}

fn unit_at(part: &RawSlot, at: usize) -> u16 {
    u16::from_le_bytes([part[at], part[at + 1]])
}

/// A slot's units as bytes, and how many at its start are usable ASCII, as nearly all are.
///
/// It tests four units at a time, in one word. Unit by unit, this is an eighth of a whole check.
#[inline]
fn plain_start(part: &RawSlot) -> ([u8; 16], usize) {
    const EACH: u64 = 0x0001_0001_0001_0001;
    // The three units after the thirteenth stay zero, which is not usable.
    let unit = |index: usize| UNIT_PLACES.get(index).map_or(0, |&at| u64::from(unit_at(part, at)));
    let mut bytes = 0;
    for first in [0, 4, 8, 12] {
        let word =
            unit(first) | unit(first + 1) << 16 | unit(first + 2) << 32 | unit(first + 3) << 48;
        let low = word & (0xFF * EACH);
        let pairs = (low | low >> 8) & 0x0000_FFFF_0000_FFFF;
        bytes |= u128::from((pairs | pairs >> 16) as u32) << (8 * first);
        // A subtraction sets a unit's high bits if it borrows. That spoils only later units.
        let is = |byte: u8| (word ^ (u64::from(byte) * EACH)).wrapping_sub(EACH);
        let is_control = word.wrapping_sub(u64::from(b' ') * EACH);
        let others = (word | is_control | is(b'/') | is(b'\\')) & (0xFF80 * EACH);
        if others != 0 {
            return (bytes.to_le_bytes(), first + others.trailing_zeros() as usize / 16);
        }
    }
    (bytes.to_le_bytes(), UNIT_PLACES.len())
}

fn is_unusable(byte: u8) -> bool {
    (byte < b' ') | (byte == b'/') | (byte == b'\\')
}

/// What makes a long name unusable. Other characters that Windows forbids are left alone.
fn long_fault(name: &[u8], units: usize) -> Option<String> {
    match name {
        b"" => Some("is empty".into()),
        b"." | b".." => Some("is reserved".into()),
        _ if units > MAX_UNITS => Some(format!("is longer than {MAX_UNITS} characters")),
        _ => name.iter().copied().find(|&byte| is_unusable(byte)).map(holds),
    }
}

/// What keeps us from writing `name`.
pub fn new_name_fault(name: &[u8]) -> Option<String> {
    let Some(units) = text::to_utf16(name).filter(|units| !units.contains(&0xFFFF)) else {
        return Some("is not UTF-8 text".into());
    };
    let forbidden = name.iter().copied().find(|&byte| is_forbidden(byte));
    let forbidden = forbidden.map(|byte| holds(byte) + ", which FAT forbids");
    let ending = matches!(name.last(), Some(b'.' | b' '))
        .then(|| "ends with a dot or a space, which other systems remove from FAT names".into());
    forbidden.or_else(|| long_fault(name, units.len())).or(ending)
}

pub fn legal_name(name: &[u8], suffix: &str) -> Vec<u8> {
    let is_text = text::to_utf16(name).is_some_and(|units| !units.contains(&0xFFFF));
    let mut name = replace_forbidden(name, |byte| is_forbidden(byte) || !is_text && byte > 0x7F);
    let last = name.len() - 1;
    for (at, unwanted) in [(0, &b" "[..]), (last, b". ")] {
        if unwanted.contains(&name[at]) {
            name[at] = b'_';
        }
    }
    with_suffix(&name, suffix, |name| new_name_fault(name).is_none())
}

/// The byte that a short name has for `byte`, if any.
fn short_byte(byte: u8) -> Option<u8> {
    (byte.is_ascii_alphanumeric() || b"$%'-_@~`!(){}^#&".contains(&byte))
        .then_some(byte.to_ascii_uppercase())
}

fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    match name.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0) {
        Some(dot) => (&name[..dot], &name[dot + 1..]),
        None => (name, &[]),
    }
}

fn padded(stem: &[u8], extension: &[u8]) -> ShortName {
    let mut short = [b' '; 11];
    short[..stem.len()].copy_from_slice(stem);
    short[STEM..][..extension.len()].copy_from_slice(extension);
    short
}

/// `name` as a short name, if it fits one apart from case, and the flags that restore its case,
/// if there are such. Only ASCII fits, so that no name depends on the reader's code page.
pub fn as_short(name: &[u8]) -> Option<(ShortName, Option<u8>)> {
    let (stem, extension) = split_extension(name);
    if !(1..=STEM).contains(&stem.len()) || extension.len() > 3 {
        return None;
    }
    let upper = |part: &[u8]| part.iter().map(|&b| short_byte(b)).collect::<Option<Vec<u8>>>();
    let flag = |part: &[u8], flag: u8| {
        if !part.iter().any(u8::is_ascii_lowercase) {
            return Some(0);
        }
        (!part.iter().any(u8::is_ascii_uppercase)).then_some(flag)
    };
    let case = flag(stem, LOWER_STEM).zip(flag(extension, LOWER_EXTENSION)).map(|(a, b)| a | b);
    Some((padded(&upper(stem)?, &upper(extension)?), case))
}

/// The short name with `~number` that stands for a long name.
pub fn alias(name: &[u8], number: u32) -> ShortName {
    let reduce = |part: &[u8], most: usize| -> Vec<u8> {
        let kept = part.iter().filter(|&&b| b != b' ' && b != b'.' && b & 0xC0 != 0x80);
        kept.map(|&byte| short_byte(byte).unwrap_or(b'_')).take(most).collect()
    };
    let (stem, extension) = split_extension(name);
    let tail = format!("~{}", number % 10_000_000).into_bytes();
    padded(&[reduce(stem, STEM - tail.len()), tail].concat(), &reduce(extension, 3))
}

/// How many slots an entry called `name` takes.
pub fn slots_for(name: &[u8]) -> u32 {
    match as_short(name) {
        Some((_, Some(_))) => 1,
        _ => {
            1 + text::to_utf16(name).map_or(0, |units| units.len().div_ceil(UNITS_PER_SLOT)) as u32
        }
    }
}

/// The slots of a long name, in disk order.
pub fn long_slots(name: &[u8], checksum: u8) -> Vec<RawSlot> {
    let mut units = text::to_utf16(name).unwrap_or_default();
    let count = units.len().div_ceil(UNITS_PER_SLOT);
    units.push(0);
    units.resize(count * UNITS_PER_SLOT, 0xFFFF);
    let encode = |(index, part): (usize, &[u16])| {
        let mut slot = RawSlot::default();
        slot[0] = (index as u8 + 1) | if index + 1 == count { LAST_PART } else { 0 };
        long::ATTRIBUTES.set(&mut slot, LONG_NAME);
        long::CHECKSUM.set(&mut slot, checksum);
        for (at, unit) in UNIT_PLACES.into_iter().zip(part) {
            slot[at..at + 2].copy_from_slice(&unit.to_le_bytes());
        }
        slot
    };
    units.chunks(UNITS_PER_SLOT).enumerate().rev().map(encode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_second_byte_of_a_character_may_be_a_backslash() {
        let name = b"\x95\x5C      TXT";
        assert_eq!(short_fault(name, Codepage(932)), None);
        assert_eq!(short_fault(name, Codepage::UNKNOWN), None);
        assert!(short_fault(name, Codepage(850)).is_some());
        // A character does not reach from the stem into the extension.
        assert!(short_fault(b"ABCDEFG\x95\x5C  ", Codepage::UNKNOWN).is_some());
        assert!(short_fault(b"\x95\x5C\x5C     TXT", Codepage::UNKNOWN).is_some());
        assert_eq!(short_key(name, Codepage(932)), "表.TXT".as_bytes());
    }

    #[test]
    fn a_name_is_short_only_if_flags_can_restore_it() {
        assert_eq!(as_short(b"readme.TXT"), Some((*b"README  TXT", Some(LOWER_STEM))));
        assert_eq!(as_short(b"Readme.txt"), Some((*b"README  TXT", None)));
        assert_eq!(as_short(b".profile"), None);
        assert_eq!(ascii_key(b"az`{@[  txt"), ascii_key(b"AZ`{@[  TXT"));
        let hasher = std::hash::RandomState::new();
        let hash = |name: &[u8]| std::hash::BuildHasher::hash_one(&hasher, AnyCase::new(name));
        assert_eq!(hash(b"a long name.text"), hash(b"A Long Name.TEXT"));
        assert_ne!(hash(b"a long name{.txt"), hash(b"a long name[.txt"));
        assert_ne!(ascii_key(b"`{      TXT"), ascii_key(b"@[      TXT"));
        assert_eq!([&b"a."[..], b"a .b", b"a.b "].map(short_shape), [None; 3]);
        assert_eq!(&alias("é long+name.jpeg".as_bytes(), 12), b"_LONG~12JPE");
    }

    #[test]
    fn an_unusable_character_is_found_in_any_place() {
        for (at, odd) in (0..26).flat_map(|at| ['/', '\\', '\x1F', 'é', 'ȯ', '.'].map(|c| (at, c)))
        {
            let name = format!("{}{odd}{}", "a".repeat(at), "]".repeat(25 - at));
            let mut back = Vec::new();
            let fault = push_long(&long_slots(name.as_bytes(), 0), &mut back);
            assert_eq!((fault.is_some(), &back[..]), ("/\\\x1F".contains(odd), name.as_bytes()));
        }
    }

    #[test]
    fn long_names_survive_their_slots() {
        for name in ["exactly 13 ch", "😀 and a surrogate pair", &"n".repeat(255)] {
            let mut back = Vec::new();
            assert_eq!(push_long(&long_slots(name.as_bytes(), 7), &mut back), None);
            assert_eq!(back, name.as_bytes());
        }
    }
}
