//! Replacing names by others of the same shape, for a copy that leaves the house.
//!
//! Each letter or digit is replaced by another of its class, chosen by a secret key and all that
//! comes before it in the name. So equal names stay equal and different ones different, also
//! without regard to case, and a short alias still starts as its long name does. Punctuation and
//! invalid characters stay, since a finding may be about them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use crate::model::{FieldDef, fold_case};
use crate::recover::content::usual_extension;

/// Characters outside ASCII, by their length in UTF-8 and in UTF-16.
const CLASSES: [Range<u32>; 6] = [
    0xA0..0x800,
    0x800..0xD800,
    0xD800..0xDC00,
    0xDC00..0xE000,
    0xE000..0xFFFE,
    0x1_0000..0x11_0000,
];
/// Added to a byte that is no character, to set it apart from all that are.
const RAW: u32 = 0x20_0000;
/// Bytes that have no case in code page 437, and are valid in the double-byte code pages too.
const RAW_CLASS: Range<u32> = RAW + 0xB0..RAW + 0xD8;

#[derive(Clone, Copy)]
pub struct Scrambler {
    pub key: u64,
    /// Leaves an extension such as `.jpg`, from which a check may tell what the content must be.
    pub keeps_types: bool,
    pub ignores_case: bool,
}

fn mix(state: u64, value: u32) -> u64 {
    let mut hasher = DefaultHasher::new();
    (state, value).hash(&mut hasher);
    hasher.finish()
}

/// Where a shuffle of `count` things puts `index`. Sattolo's leaves none in its place.
fn shuffled(mut state: u64, index: u32, count: u32) -> u32 {
    let mut order: [u32; 26] = std::array::from_fn(|at| at as u32);
    for last in (1..count as usize).rev() {
        state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1);
        order.swap(last, (state >> 33) as usize % last);
    }
    order[index as usize]
}

fn replacement(state: u64, value: u32) -> u32 {
    for (first, count) in [('a', 26), ('A', 26), ('0', 10)] {
        if let Some(index) = value.checked_sub(first.into()).filter(|&index| index < count) {
            return u32::from(first) + shuffled(state, index, count);
        }
    }
    let class = CLASSES.into_iter().find(|class| class.contains(&value));
    let Some(class) = class.or((value >= RAW).then_some(RAW_CLASS)) else { return value };
    let count = u64::from(class.end - class.start);
    let step = 1 + state % (count - 1);
    class.start + ((u64::from(value.abs_diff(class.start)) + step) % count) as u32
}

impl Scrambler {
    /// The upper case of a character, where it is as long as the character itself.
    fn folded(&self, value: u32) -> u32 {
        let Some(c) = char::from_u32(value).filter(|_| self.ignores_case) else { return value };
        let mut upper = Vec::new();
        fold_case(c.encode_utf8(&mut [0; 4]).as_bytes(), &mut upper);
        let upper = String::from_utf8_lossy(&upper).chars().next();
        upper.filter(|upper| upper.len_utf8() == c.len_utf8()).map_or(value, u32::from)
    }

    /// How many of `rest`, which follows a dot, are an extension that stays.
    fn kept_extension(&self, rest: &[u32]) -> usize {
        let letters =
            rest.iter().map_while(|&it| u8::try_from(it).ok().filter(u8::is_ascii_alphanumeric));
        let name: Vec<u8> = b"a.".iter().copied().chain(letters).collect();
        if self.keeps_types && usual_extension(&name).is_some() { name.len() - 2 } else { 0 }
    }

    fn characters(&self, name: &mut [u32]) {
        let (mut state, mut at) = (self.key, 0);
        while let Some(&value) = name.get(at) {
            let value = if value < 0x80 { value } else { self.folded(value) };
            name[at] = replacement(state, value);
            at += 1;
            state = match u8::try_from(value) {
                Ok(0 | b'/') => self.key,
                Ok(b'.') => {
                    at += self.kept_extension(&name[at..]);
                    !self.key
                }
                Ok(byte) => mix(state, byte.to_ascii_uppercase().into()),
                Err(_) => mix(state, value),
            };
        }
    }

    pub fn utf16(&self, units: &mut [u16]) {
        let mut name: Vec<u32> = units.iter().map(|&unit| unit.into()).collect();
        self.characters(&mut name);
        for (unit, value) in units.iter_mut().zip(name) {
            *unit = value as u16;
        }
    }

    /// A name or a path in UTF-8, or in whatever else its writer used.
    pub fn utf8(&self, bytes: &mut [u8]) {
        let mut name = Vec::new();
        for chunk in bytes.utf8_chunks() {
            name.extend(chunk.valid().chars().map(u32::from));
            name.extend(chunk.invalid().iter().map(|&byte| RAW + u32::from(byte)));
        }
        self.characters(&mut name);
        let mut new = Vec::new();
        for value in name {
            match char::from_u32(value) {
                Some(c) => new.extend(c.encode_utf8(&mut [0; 4]).bytes()),
                None => new.push(value as u8),
            }
        }
        bytes.copy_from_slice(&new);
    }

    /// A name in a code page.
    pub fn eight_bit(&self, bytes: &mut [u8]) {
        let value = |&byte: &u8| u32::from(byte) + if byte.is_ascii() { 0 } else { RAW };
        let mut name: Vec<u32> = bytes.iter().map(value).collect();
        self.characters(&mut name);
        for (byte, value) in bytes.iter_mut().zip(name) {
            *byte = value as u8;
        }
    }

    /// One UTF-16 name that lies in `fields` of each of `slots`.
    pub fn utf16_fields<'a>(&self, slots: impl Iterator<Item = &'a mut [u8]>, fields: &[FieldDef]) {
        let slots: Vec<&mut [u8]> = slots.collect();
        let mut units = Vec::new();
        for slot in &slots {
            units.extend(fields.iter().flat_map(|field| field.utf16(slot)));
        }
        self.utf16(&mut units);
        let mut units = units.into_iter();
        for slot in slots {
            for field in fields {
                let order = if field.big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
                let bytes: Vec<u8> = units.by_ref().take(field.len / 2).flat_map(order).collect();
                field.set_bytes(slot, &bytes);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_keep_their_shape_and_whether_they_are_the_same() {
        let scrambled = |name: &str, keeps_types| {
            let mut bytes = name.as_bytes().to_vec();
            Scrambler { key: 7, keeps_types, ignores_case: true }.utf8(&mut bytes);
            String::from_utf8(bytes).unwrap()
        };
        let (old, new) = ("Tax 2024-é日🙂.jpg", scrambled("Tax 2024-é日🙂.jpg", false));
        for (old, new) in old.chars().zip(new.chars()) {
            assert_eq!(
                (old == new, old.len_utf8()),
                (old.is_ascii_punctuation() || old == ' ', new.len_utf8())
            );
        }
        assert_eq!(scrambled("TAX 2024-É日🙂.JPG", false), new.to_ascii_uppercase());
        assert!(
            scrambled(old, true).ends_with(".jpg")
                && !scrambled("a.smith", true).ends_with("smith")
        );
        let all: std::collections::HashSet<_> =
            (0..2000).map(|n| scrambled(&n.to_string(), false)).collect();
        assert_eq!(all.len(), 2000);
    }
}
