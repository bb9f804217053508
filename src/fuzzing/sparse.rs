//! An image as a fuzzer's input. Nearly all of an image is zeros or file content, where a mutation
//! would be wasted, so an input lists only the rows that matter.
//!
//! It is a variant byte, the image's length in four bytes, then rows: a number in three bytes, and
//! the 32 bytes at 32 times that number.

use crate::device::{Device, Overlay, Span, all_zero};

const ROW: usize = 32;
const HEAD: usize = 5;
pub const LONGEST: u64 = (ROW as u64) << 24;

/// Picks among formats that share a target.
pub fn variant(input: &[u8]) -> u8 {
    input.first().copied().unwrap_or(0)
}

pub fn decode(input: &[u8]) -> Overlay {
    let Some(([_, len @ ..], rows)) = input.split_first_chunk::<HEAD>() else {
        return Overlay::blank(0);
    };
    let len = u64::from(u32::from_le_bytes(*len)) % LONGEST;
    let mut image = Overlay::blank(len);
    for [low, middle, high, bytes @ ..] in rows.as_chunks::<{ 3 + ROW }>().0 {
        image.write(u64::from(u32::from_le_bytes([*low, *middle, *high, 0])) * ROW as u64, bytes);
    }
    image.set_len(len);
    image
}

/// Leaves out the rows that are zeros, or lie wholly in the merged spans `dull`.
pub fn encode(variant: u8, image: &dyn Device, dull: &[Span]) -> Vec<u8> {
    let len = image.len().min(LONGEST - 1);
    let mut input = [&[variant][..], &(len as u32).to_le_bytes()].concat();
    let parts = Span::new(0, len).split_by(dull).into_iter().filter(|(_, is_dull)| !is_dull);
    for data in parts.flat_map(|(part, _)| image.data_in(part)) {
        for number in data.start / ROW as u64..data.end().div_ceil(ROW as u64) {
            let row = image.bytes(Span::new(number * ROW as u64, ROW as u64));
            if !all_zero(&row) {
                input.extend(number.to_le_bytes()[..3].iter().chain(&row));
            }
        }
    }
    input
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Memory;

    #[test]
    fn an_image_comes_back_without_its_dull_rows() {
        let image = Memory([vec![1; 40], vec![0; 1000], vec![2; 200]].concat());
        let input = encode(7, &image, &[Span::between(1100, 1200)]);
        let mut expected = image.0;
        expected[1120..1184].fill(0);
        let decoded = decode(&input);
        assert_eq!((variant(&input), decoded.bytes(Span::new(0, decoded.len()))), (7, expected));
    }
}
