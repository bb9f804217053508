//! Comparing names without regard to case.

use crate::text;

/// Appends `name` in upper case, one character for one, as FAT compares names.
#[inline]
pub fn fold_case(name: &[u8], folded: &mut Vec<u8>) {
    if name.is_ascii() {
        let start = folded.len();
        folded.extend_from_slice(name);
        // Whole words, so that a short name is not folded a byte at a time.
        folded.extend_from_slice(&[0; 16]);
        for word in folded[start..].as_chunks_mut::<16>().0 {
            word.make_ascii_uppercase();
        }
        return folded.truncate(start + name.len());
    }
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            folded.extend_from_slice(upper_case(c).encode_utf8(&mut [0; 4]).as_bytes());
        }
        folded.extend_from_slice(chunk.invalid());
    }
}

/// The upper case that Windows gives a letter: only one that leads back to it. Unicode also maps
/// `ı` to `I`, `ſ` to `S` and `ß` to `SS`, which would make one name of two.
fn upper_case(c: char) -> char {
    // Windows maps single UTF-16 units, by a table from before Georgian and Cherokee had cases.
    let is_unmapped =
        matches!(u32::from(c), 0x10D0..=0x10FF | 0x13F8..=0x13FD | 0xAB70..=0xABBF | 0x1_0000..);
    let mut upper = c.to_uppercase();
    match (upper.next(), upper.next()) {
        (Some(upper), None) if !is_unmapped && upper.to_lowercase().eq([c]) => upper,
        _ => c,
    }
}

/// The upper case of each UTF-16 unit. Units past the end are their own.
pub struct CaseTable(pub Vec<u16>);

impl CaseTable {
    #[inline]
    pub fn upper(&self, unit: u16) -> u16 {
        self.0.get(usize::from(unit)).copied().unwrap_or(unit)
    }

    pub(super) fn fold(&self, name: &[u8], folded: &mut Vec<u8>) {
        let Some(units) = text::to_utf16(name) else { return folded.extend_from_slice(name) };
        let upper: Vec<u16> = units.into_iter().map(|unit| self.upper(unit)).collect();
        text::push_utf16(folded, &upper);
    }
}
