//! What a check says of a whole image, in a form that can be compared with a copy's.

use std::collections::BTreeSet;

use crate::device::source::Medium;
use crate::device::{Shared, Span};
use crate::error::Result;
use crate::format::disk::{self, DiskLayout, Location, Selection};
use crate::format::{Analysis, Options};
use crate::model::{Code, Finding};

/// An image with all its volumes that can be opened.
pub struct Checked {
    pub disk: DiskLayout,
    pub volumes: Vec<(Location, Analysis)>,
}

impl Checked {
    pub fn of(image: &Shared, options: Options) -> Result<Self> {
        let selection = Selection { options, ..Selection::default() };
        let mut disk = disk::find_volumes(image, Medium::File, &selection)?;
        let mut volumes = Vec::new();
        for location in disk.locations.clone() {
            match location.open(image, &options) {
                Ok(analysis) => volumes.push((location, analysis)),
                Err(error) => disk.skipped.push((location, error)),
            }
        }
        match disk.skipped.last() {
            Some((_, error)) if volumes.is_empty() => Err(error.clone()),
            _ => Ok(Self { disk, volumes }),
        }
    }
}

/// A finding's code, its volume's start, its place, and its count with a serial number. Without a
/// code: a volume's start, its data area, and its numbers of files and directories.
type Fact = (Option<&'static str>, u64, Option<Span>, [u64; 2]);

#[derive(Default, PartialEq, Eq)]
pub struct Verdict {
    /// What the copy must have too: each volume's totals, and each finding's code and place.
    pub facts: BTreeSet<Fact>,
    /// What it should have too, where that takes no content: messages, fixes and conditions.
    wording: BTreeSet<String>,
}

impl Verdict {
    /// An image that cannot be opened has an empty one.
    pub fn of(image: &Shared, options: Options) -> Self {
        Checked::of(image, options).map_or_else(|_| Self::default(), |it| Self::from(&it))
    }

    pub fn from(checked: &Checked) -> Self {
        let mut verdict = Self::default();
        verdict.add(0, &checked.disk.findings);
        for (location, analysis) in &checked.volumes {
            let (start, volume) = (location.span.start, &analysis.volume);
            let (stats, data) = (volume.stats(), volume.units.span(volume.units.range));
            verdict.facts.insert((None, start, Some(data), [stats.files, stats.directories]));
            verdict.add(start, &analysis.findings);
            for (&node, damage) in &volume.damage {
                verdict.wording.insert(format!(
                    "{start} {} {:?}",
                    volume.shown(node),
                    damage.condition
                ));
            }
        }
        verdict
    }

    fn add(&mut self, start: u64, findings: &[Finding]) {
        for Finding { code, span, count, message, fix, .. } in findings {
            // Several findings may have one code and one place.
            let mut fact = (Some(code.name()), start, *span, [*count, 0]);
            while !self.facts.insert(fact) {
                fact.3[1] += 1;
            }
            let fix = fix.as_ref().map(|fix| (&fix.summary, fix.lossy, fix.guessed));
            self.wording.insert(format!("{start} {message} {fix:?}"));
        }
    }

    /// The codes of the findings that only one of the two has, or has at another place.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let differing = self.facts.symmetric_difference(&other.facts);
        let codes = differing.map(|(code, ..)| code.unwrap_or("the number of files"));
        BTreeSet::from_iter(codes).into_iter().collect()
    }
}

/// Whether a finding says that its bytes are not what belongs there. They may be any file's.
pub fn is_about_foreign_data(finding: &Finding) -> bool {
    finding.code == Code::SectorsDestroyed
}
