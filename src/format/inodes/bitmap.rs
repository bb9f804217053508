//! A bitmap in which bit n is `byte[n / 8] >> (n % 8) & 1`.

use crate::check::UnitSet;
use crate::device::{Device, Overlay, Span, stream_table};
use crate::model::{Action, Extent};

#[derive(Debug, Clone, Copy)]
pub struct Bitmap {
    pub span: Span,
    /// How many bits have a meaning. Those that stand for nothing usable have a fixed value.
    pub bits: u32,
}

impl Bitmap {
    pub fn read(&self, device: &dyn Device) -> UnitSet {
        let mut set = UnitSet::new(self.bits);
        stream_table(device, self.bytes_of(Extent::new(0, self.bits)), 1, |first, bytes| {
            for (index, &byte) in (first as u32..).zip(bytes).filter(|(_, byte)| **byte != 0) {
                if byte == 0xFF {
                    set.insert(Extent::new(index * 8, 8));
                    continue;
                }
                for bit in (0..8).filter(|bit| byte >> bit & 1 == 1) {
                    set.insert(Extent::unit(index * 8 + bit));
                }
            }
        });
        set
    }

    /// The bytes that hold `bits`.
    pub fn bytes_of(&self, bits: Extent) -> Span {
        Span::between((bits.start / 8).into(), bits.end().div_ceil(8).into())
            .shifted(self.span.start)
    }

    /// The bits that the bytes of `span` hold.
    pub fn bits_in(&self, span: Span) -> Extent {
        let bit_at =
            |offset: u64| u32::try_from(8 * (offset - self.span.start)).unwrap_or(u32::MAX);
        Extent::between(bit_at(span.start), bit_at(span.end()))
    }

    /// Each byte that holds some of `bits`, with their mask.
    fn masks(&self, bits: Extent) -> impl Iterator<Item = (u64, u8)> + use<> {
        let start = self.span.start;
        (bits.start / 8..bits.end().div_ceil(8)).filter_map(move |index| {
            let inside = Extent::new(index * 8, 8).intersection(bits)?;
            Some((start + u64::from(index), (0xFF >> (8 - inside.len)) << (inside.start % 8)))
        })
    }

    pub fn actions(&self, runs: &[Extent], used: bool) -> Vec<Action> {
        let value = if used { 0xFF } else { 0 };
        let masks = runs.iter().flat_map(|&run| self.masks(run));
        masks.map(|(at, mask)| Action::Bits { at, mask, value }).collect()
    }

    pub fn mark(&self, image: &mut Overlay, bits: Extent, used: bool) {
        let span = self.bytes_of(bits);
        let mut bytes = image.bytes(span);
        for (byte, (_, mask)) in bytes.iter_mut().zip(self.masks(bits)) {
            *byte = if used { *byte | mask } else { *byte & !mask };
        }
        image.write(span.start, &bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_end_in_the_middle_of_bytes() {
        let bitmap = Bitmap { span: Span::new(1, 3), bits: 24 };
        let mut image = Overlay::blank(4);
        bitmap.mark(&mut image, Extent::between(3, 18), true);
        bitmap.mark(&mut image, Extent::between(9, 11), false);
        assert_eq!(image.bytes(Span::new(0, 4)), [0, 0xF8, 0xF9, 0x03]);
        let runs: Vec<_> = bitmap.read(&image).runs(Extent::new(0, 24), true).collect();
        assert_eq!(runs, [Extent::between(3, 9), Extent::between(11, 18)]);
    }
}
