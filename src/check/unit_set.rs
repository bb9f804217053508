//! A set of unit numbers, changed and searched a run at a time.

use crate::model::Extent;

/// Pages that hold no member are never touched, so a huge, nearly empty volume costs nothing.
#[derive(PartialEq, Eq)]
pub struct UnitSet {
    words: Vec<u64>,
}

/// The words that a run touches, each with the mask of its bits.
fn masks(extent: Extent) -> impl Iterator<Item = (usize, u64)> {
    let (first, last) = (extent.start as usize / 64, extent.last() as usize / 64);
    (first..last + usize::from(extent.len > 0)).map(move |index| {
        let low = if index == first { !0 << (extent.start % 64) } else { !0 };
        let high = if index == last { !0 >> (63 - extent.last() % 64) } else { !0u64 };
        (index, low & high)
    })
}

/// The masks of a short run in the word that it starts in and the next. Most runs of a fragmented
/// volume are short, and two words can be tested without a loop.
#[inline]
fn short_masks(extent: Extent) -> Option<[u64; 2]> {
    let mask = (extent.len <= 64).then(|| ((1u128 << extent.len) - 1) << (extent.start % 64))?;
    Some([mask as u64, (mask >> 64) as u64])
}

impl UnitSet {
    /// An empty set of numbers below `end`. Larger ones are never members.
    pub fn new(end: u32) -> Self {
        Self { words: vec![0; (end as usize).div_ceil(64)] }
    }

    #[inline]
    pub fn contains(&self, unit: u32) -> bool {
        self.words.get(unit as usize / 64).is_some_and(|word| word >> (unit % 64) & 1 == 1)
    }

    /// Adds one unit, and returns whether it was a member already.
    #[inline]
    pub fn add(&mut self, unit: u32) -> bool {
        let Some(word) = self.words.get_mut(unit as usize / 64) else { return false };
        let bit = 1 << (unit % 64);
        std::mem::replace(word, *word | bit) & bit != 0
    }

    #[inline]
    pub fn insert(&mut self, extent: Extent) {
        if let (Some([a, b]), Some([low, high, ..])) =
            (short_masks(extent), self.words.get_mut(extent.start as usize / 64..))
        {
            (*low, *high) = (*low | a, *high | b);
            return;
        }
        for (index, mask) in masks(extent) {
            if let Some(word) = self.words.get_mut(index) {
                *word |= mask;
            }
        }
    }

    #[inline]
    pub fn overlaps(&self, extent: Extent) -> bool {
        match (short_masks(extent), self.words.get(extent.start as usize / 64..)) {
            (Some([a, b]), Some([low, high, ..])) => (low & a) | (high & b) != 0,
            _ => self.first(extent, true).is_some(),
        }
    }

    /// Adds the members of a bitmap whose lowest bit stands for `start`.
    pub fn insert_bits(&mut self, start: u32, bytes: &[u8]) {
        for (index, chunk) in (start as usize / 64..).zip(bytes.chunks(8)) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            let bits = u128::from(u64::from_le_bytes(word)) << (start % 64);
            for (index, half) in [(index, bits as u64), (index + 1, (bits >> 64) as u64)] {
                if half != 0
                    && let Some(word) = self.words.get_mut(index)
                {
                    *word |= half;
                }
            }
        }
    }

    /// The members that `other`, a set of the same numbers, lacks.
    pub fn without(&self, other: &Self) -> Self {
        let mut words = vec![0; self.words.len()];
        for ((word, own), theirs) in words.iter_mut().zip(&self.words).zip(&other.words) {
            if own & !theirs != 0 {
                *word = own & !theirs;
            }
        }
        Self { words }
    }

    pub fn remove(&mut self, extent: Extent) {
        for (index, mask) in masks(extent) {
            if let Some(word) = self.words.get_mut(index) {
                *word &= !mask;
            }
        }
    }

    /// The first unit of `extent` that is a member (or, if not `member`, that is none).
    #[inline]
    pub fn first(&self, extent: Extent, member: bool) -> Option<u32> {
        masks(extent).find_map(|(index, mask)| {
            let word = self.words.get(index).copied().unwrap_or(0);
            let hits = if member { word } else { !word } & mask;
            (hits != 0).then(|| index as u32 * 64 + hits.trailing_zeros())
        })
    }

    /// The runs of members (or, if not `member`, of the others) within `extent`.
    pub fn runs(&self, extent: Extent, member: bool) -> impl Iterator<Item = Extent> + '_ {
        let mut at = extent.start;
        std::iter::from_fn(move || {
            let start = self.first(Extent::between(at, extent.end()), member)?;
            at = self.first(Extent::between(start, extent.end()), !member).unwrap_or(extent.end());
            Some(Extent::between(start, at))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_cross_word_boundaries() {
        let mut set = UnitSet::new(300);
        set.insert(Extent::between(60, 200));
        set.remove(Extent::between(127, 129));
        set.insert(Extent::new(5, 0));
        let all = Extent::between(0, 300);
        let members: Vec<_> = set.runs(all, true).collect();
        assert_eq!(members, [Extent::between(60, 127), Extent::between(129, 200)]);
        assert_eq!(set.runs(all, false).last(), Some(Extent::between(200, 300)));
    }
}
