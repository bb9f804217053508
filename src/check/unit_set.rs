//! A set of unit numbers, changed and searched a run at a time.

use crate::model::Extent;

/// Pages that hold no member are never touched, so a huge, nearly empty volume costs nothing.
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

impl UnitSet {
    /// An empty set of numbers below `end`. Larger ones are never members.
    pub fn new(end: u32) -> Self {
        Self { words: vec![0; (end as usize).div_ceil(64)] }
    }

    #[inline]
    pub fn contains(&self, unit: u32) -> bool {
        self.words.get(unit as usize / 64).is_some_and(|word| word >> (unit % 64) & 1 == 1)
    }

    #[inline]
    pub fn insert(&mut self, extent: Extent) {
        for (index, mask) in masks(extent) {
            if let Some(word) = self.words.get_mut(index) {
                *word |= mask;
            }
        }
    }

    /// Adds the units of `extent` up to the first that is a member already, and returns those.
    #[inline]
    pub fn insert_until_member(&mut self, extent: Extent) -> Extent {
        // Nearly every run of a fragmented volume is short, and a test of two words needs no branch.
        let index = extent.start as usize / 64;
        if let (..=64, Some([low, high, ..])) = (extent.len, self.words.get_mut(index..)) {
            let mask = ((1u128 << extent.len) - 1) << (extent.start % 64);
            let (low_mask, high_mask) = (mask as u64, (mask >> 64) as u64);
            if (*low & low_mask) | (*high & high_mask) == 0 {
                (*low, *high) = (*low | low_mask, *high | high_mask);
                return extent;
            }
        }
        let fresh = Extent::between(extent.start, self.first(extent, true).unwrap_or(extent.end()));
        self.insert(fresh);
        fresh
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
