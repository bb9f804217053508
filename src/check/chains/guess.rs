//! Where a file went on, when the table no longer says.

use foldhash::HashSet;

use super::{Chains, Next, Stop};
use crate::check::Scan;
use crate::check::found::Leftovers;
use crate::model::{Code, Extent, Runs};

impl Chains<'_> {
    /// Up to `missing` units from the free `unit` on, through free units and lost pieces.
    pub(super) fn guess(
        &mut self,
        scan: &Scan,
        mut unit: u32,
        missing: u32,
        starts: &HashSet<u32>,
    ) -> Vec<Extent> {
        let mut guess = Vec::new();
        let mut left = missing;
        while left > 0
            && self.links.range.contains(unit)
            && !self.is_taken(unit)
            && self.budget.get() > 0
        {
            let before = guess.total();
            if left < missing && starts.contains(&unit) {
                break;
            }
            let stop = match self.links.next(unit) {
                Next::Bad => Stop::Free(unit + 1),
                Next::Free => {
                    let mut end = unit + 1;
                    let open =
                        |u: u32| self.links.range.contains(u) && self.links.next(u) == Next::Free;
                    while end - unit < left
                        && open(end)
                        && !self.is_taken(end)
                        && !starts.contains(&end)
                    {
                        end += 1;
                    }
                    self.budget.set(self.budget.get().saturating_sub(u64::from((end - unit) / 16)));
                    self.take(&[Extent::between(unit, end)]);
                    Extent::between(unit, end).push_onto(&mut guess);
                    Stop::Free(end)
                }
                _ => self.walk(Next::Unit(unit), left, &mut guess),
            };
            left -= guess.total() - before;
            self.spend(&guess);
            match stop {
                Stop::Free(next) if !guess.is_empty() => unit = next,
                _ => break,
            }
        }
        self.give_back(&guess);
        // Zeros are no evidence that the file was ever there, unless files are always one run.
        if missing > 1 && !self.rules.is_contiguous() && scan.is_blank(&guess) {
            Vec::new()
        } else {
            guess
        }
    }

    /// Files that fall `short` after a guess went on somewhere else in the cleared stretch. Nothing
    /// shows which units are whose, so as many as are missing are kept as found files.
    pub(super) fn keep_cleared(&mut self, scan: &mut Scan, mut short: Vec<(u32, u32)>) {
        short.sort_unstable();
        let (mut kept, mut at, mut missing) = (Vec::new(), 0, 0u32);
        for (end, lacking) in short {
            (at, missing) = (at.max(end), missing.saturating_add(lacking));
            while missing > 0 && self.links.range.contains(at) && self.links.next(at) == Next::Free
            {
                if !self.is_taken(at) {
                    if scan.is_blank(&[Extent::unit(at)]) {
                        break;
                    }
                    Extent::unit(at).push_onto(&mut kept);
                    missing -= 1;
                }
                at += 1;
            }
        }
        let (mut leftovers, rules) = (Leftovers::default(), self.rules);
        for &run in &kept {
            self.note_revived(run);
            self.take(&[run]);
            self.keep_leftover(scan, &[run], &mut leftovers);
        }
        let message = format!(
            "the rest of the files that were cut short may be in the free {}",
            scan.volume.units.name(&kept)
        );
        leftovers.report(
            scan,
            Code::ChainLost,
            message,
            kept.first().map(|run| rules.link_span(run.start)),
        );
    }
}
