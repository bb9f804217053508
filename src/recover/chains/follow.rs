//! Following many chains at once. That needs only the table, so any thread can do it.
//!
//! Walking one chain waits for memory at every run. Stepping through many side by side lets those
//! waits overlap.

use std::ops::Range;

use super::links::{END, INVALID, Links, Next, Run};
use crate::model::Extent;

/// Where a chain has got to.
#[derive(Clone, Copy)]
struct ChainPosition {
    unit: u32,
    /// The caller's own.
    tag: u32,
}

/// Chains that are followed in step with each other.
struct ChainBatch<'a> {
    links: &'a Links,
    cursors: Vec<ChainPosition>,
    indices: Vec<u32>,
    found: Vec<Run>,
}

impl<'a> ChainBatch<'a> {
    fn new(links: &'a Links, cursors: Vec<ChainPosition>) -> Self {
        let nowhere = Run { extent: Extent::new(END, 0), next: INVALID };
        let (indices, found) = (vec![0; cursors.len()], vec![nowhere; cursors.len()]);
        Self { links, cursors, indices, found }
    }

    /// Moves each chain on by one run, and drops those that lead no further. `visit` gets a chain's
    /// tag, the units, and the link after them.
    #[inline]
    fn step(&mut self, mut visit: impl FnMut(&mut u32, Extent, u32)) {
        let nowhere = Run { extent: Extent::new(END, 0), next: INVALID };
        let (links, count) = (self.links, self.cursors.len());
        let cursors = &mut self.cursors[..];
        let (indices, found) = (&mut self.indices[..count], &mut self.found[..count]);
        // Each lookup has a loop of its own, in which no read depends on the one before.
        for (index, cursor) in indices.iter_mut().zip(&*cursors) {
            *index = links.run_from(cursor.unit) as u32;
        }
        for (run, &index) in found.iter_mut().zip(&*indices) {
            *run = *links.runs.get(index as usize).unwrap_or(&nowhere);
        }
        let mut kept = 0;
        for (at, run) in found.iter().enumerate() {
            let ChainPosition { unit, mut tag } = cursors[at];
            let next = if run.extent.start <= unit { run.next } else { INVALID };
            visit(&mut tag, Extent::between(unit, run.extent.end()), next);
            cursors[kept] = ChainPosition { unit: next, tag };
            kept += usize::from(next < INVALID);
        }
        self.cursors.truncate(kept);
    }
}

/// Chains that have been followed but not claimed.
#[derive(Default)]
pub struct Traced {
    pub runs: Vec<Extent>,
    places: Vec<Range<u32>>,
}

impl Traced {
    pub fn new(links: &Links, firsts: impl Iterator<Item = Next>) -> Self {
        /// A chain of more runs than this gains little from a batch, and may be a loop.
        const MAX_RUNS: usize = 256;
        let start = |(tag, first): (u32, Next)| ChainPosition {
            unit: first.unit().unwrap_or(INVALID),
            tag,
        };
        let mut batch = ChainBatch::new(links, (0..).zip(firsts).map(start).collect());
        let count = batch.cursors.len();
        let (mut counts, mut last_links) = (vec![0; count], vec![INVALID; count]);
        let mut steps = Vec::with_capacity(2 * count);
        for _ in 0..MAX_RUNS {
            batch.step(|&mut chain, extent, next| {
                steps.push((chain, extent));
                counts[chain as usize] += 1;
                last_links[chain as usize] = next;
            });
            if batch.cursors.is_empty() {
                break;
            }
        }
        let starts = counts.iter().scan(0, |at, count| Some(std::mem::replace(at, *at + count)));
        let mut places: Vec<Range<u32>> = starts.map(|start| start..start).collect();
        let mut runs = vec![Extent::new(0, 0); steps.len()];
        for (chain, extent) in steps {
            if last_links[chain as usize] == END {
                let place = &mut places[chain as usize];
                runs[place.end as usize] = extent;
                place.end += 1;
            }
        }
        Self { runs, places }
    }

    /// The runs of each chain. One that does not soon reach an end mark has none.
    pub fn chains(&self) -> impl Iterator<Item = &[Extent]> {
        self.places.iter().map(|place| &self.runs[place.start as usize..place.end as usize])
    }
}

/// Chains that each end at the length that they should, and whose runs were not kept.
///
/// Two chains that share a unit share all that follow it. So their last units are enough to show
/// whether they are cross-linked.
pub struct Measured {
    pub(super) last_units: Vec<u32>,
    pub(super) units: u64,
    pub(super) files: u64,
    /// How many have more than one run.
    pub(super) fragmented: u64,
}

impl Measured {
    /// `None` unless every file, given as its first unit and the number that it needs, has such a
    /// chain or is empty and has none.
    pub fn new(links: &Links, files: impl Iterator<Item = (Next, u32)>) -> Option<Self> {
        let mut cursors = Vec::with_capacity(files.size_hint().1.unwrap_or(0));
        let (mut count, mut units) = (0, 0);
        for (first, wanted) in files {
            if (first, wanted) != (Next::End, 0) {
                cursors.push(ChainPosition { unit: first.unit()?, tag: wanted });
            }
            (count, units) = (count + 1, units + u64::from(wanted));
        }
        let (mut last_units, mut ended) = (vec![0; cursors.len()], 0);
        let mut batch = ChainBatch::new(links, cursors);
        let (mut fragmented, mut do_all_fit) = (None, true);
        // Chains that share nothing have no more runs than the table. This ends a loop, too.
        let mut runs_left = links.runs.len();
        while !batch.cursors.is_empty() && do_all_fit {
            runs_left = runs_left.checked_sub(batch.cursors.len())?;
            batch.step(|wanted, extent, next| {
                let is_last = next == END;
                do_all_fit &= (next != INVALID) & (extent.len <= *wanted);
                *wanted = wanted.wrapping_sub(extent.len);
                do_all_fit &= is_last == (*wanted == 0);
                last_units[ended] = extent.last();
                ended += usize::from(is_last);
            });
            fragmented.get_or_insert(batch.cursors.len() as u64);
        }
        let fragmented = fragmented.unwrap_or(0);
        do_all_fit.then_some(Self { last_units, units, files: count, fragmented })
    }
}
