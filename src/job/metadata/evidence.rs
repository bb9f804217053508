//! Finding the least data, beside the metadata, with which a copy has the same findings.
//!
//! No check says what it rests on, so this is found by trial. It starts from all that the check
//! read, which must give the same result, and takes away as much as it can in three steps: whole
//! sectors become filler behind their cluster's signature, signatures go, and filler goes. Each step
//! first tries everything at once, and halves what it cannot take away.

use std::collections::VecDeque;
use std::sync::Arc;

use super::stand_in::{Filler, Grid};
use super::verdict::Verdict;
use crate::device::{Clip, Overlay, Shared, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Options;
use crate::model::spans_without;
use crate::progress::Progress;

/// About how many bytes the checks of one step may read in all.
const BUDGET: u64 = 2 << 30;
const TRIALS: std::ops::RangeInclusive<u64> = 64..=1000;
/// Filler gives nothing away. It is only taken out to make the copy smaller.
const FILLER_TRIALS: u64 = 24;

/// Sorted spans of the image. Where they overlap, the later member counts.
#[derive(Clone, Default)]
pub struct Evidence {
    pub filler: Vec<Span>,
    pub signatures: Vec<Span>,
    pub whole: Vec<Span>,
    /// Sectors of tables that may hold other data. They are whole too.
    pub suspects: Vec<Span>,
}

pub struct Search<'a> {
    pub source: &'a Shared,
    /// A blank image with the metadata in it.
    pub metadata: Overlay,
    pub grid: Grid,
    pub options: Options,
    /// How many bytes one check reads.
    pub cost: u64,
    pub progress: &'a Progress,
}

impl Search<'_> {
    pub fn image_with(&self, evidence: &Evidence) -> Shared {
        let filler: Shared =
            Arc::new(Filler { source: self.source.clone(), grid: self.grid.clone() });
        let mut image = self.metadata.clone();
        for &span in &evidence.filler {
            image.paste(span.start, Clip::of(&filler, span));
        }
        for &span in evidence.signatures.iter().chain(&evidence.whole).chain(&evidence.suspects) {
            image.paste(span.start, Clip::of(self.source, span));
        }
        Arc::new(image)
    }

    fn verdict_with(&self, evidence: &Evidence) -> Verdict {
        Verdict::of(&self.image_with(evidence), self.options)
    }

    /// `read` is what the check of the original read, without the metadata and the `suspects`.
    pub fn run(
        &self,
        read: Vec<Span>,
        suspects: Vec<Span>,
        original: &Verdict,
    ) -> Result<Evidence> {
        if self.verdict_with(&Evidence::default()) == *original {
            return Ok(Evidence::default());
        }
        let trials = (BUDGET / self.cost.max(1)).clamp(*TRIALS.start(), *TRIALS.end());
        let signatures = read.iter().flat_map(|&span| self.grid.signatures(span)).collect();
        let filler = Span::merged([&read[..], &suspects].concat());
        let mut evidence = Evidence { filler, signatures, whole: read, suspects };
        self.reduce(
            &mut evidence,
            |it| &mut it.whole,
            trials,
            |verdict| verdict.facts == original.facts,
        )?;
        let reached = self.verdict_with(&evidence);
        // A table that is merely wrong is what the report is about, so every word must stay the same.
        self.reduce(&mut evidence, |it| &mut it.suspects, trials, |verdict| *verdict == reached)?;
        evidence.signatures = spans_without(&evidence.signatures, &evidence.whole);
        self.reduce(&mut evidence, |it| &mut it.signatures, trials, |verdict| *verdict == reached)?;
        evidence.filler = spans_without(&evidence.filler, &evidence.whole);
        self.reduce(
            &mut evidence,
            |it| &mut it.filler,
            FILLER_TRIALS,
            |verdict| *verdict == reached,
        )?;
        Ok(evidence)
    }

    /// Takes out of one member of `evidence` all that can go while the verdict `is_same`. What
    /// the `trials` leave untried stays.
    fn reduce(
        &self,
        evidence: &mut Evidence,
        member: fn(&mut Evidence) -> &mut Vec<Span>,
        trials: u64,
        is_same: impl Fn(&Verdict) -> bool,
    ) -> Result<()> {
        let mut pending = VecDeque::from([member(evidence).clone()]);
        for _ in 0..trials {
            let Some(tried) = pending.pop_front().filter(|spans| !spans.is_empty()) else { break };
            if self.progress.is_cancelled() {
                return Err(Error::new(ErrorKind::Cancelled, "cancelled; nothing was written"));
            }
            let mut less = evidence.clone();
            *member(&mut less) = spans_without(member(evidence), &tried);
            if is_same(&self.verdict_with(&less)) {
                *evidence = less;
            } else {
                pending.extend(self.halves(&tried).into_iter().flatten());
            }
        }
        Ok(())
    }

    fn halves(&self, spans: &[Span]) -> Option<[Vec<Span>; 2]> {
        let &[span] = spans else {
            let (front, back) = spans.split_at(spans.len() / 2);
            return Some([front.to_vec(), back.to_vec()]);
        };
        let (middle, _) = self.grid.piece_at(span.start + span.len / 2);
        let edge = [middle.start, middle.end()]
            .into_iter()
            .find(|&at| span.start < at && at < span.end())?;
        Some([vec![Span::between(span.start, edge)], vec![Span::between(edge, span.end())]])
    }
}
