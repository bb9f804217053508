//! Where a file lies when its links are gone: the rules, and the map of the space they work on.
//!
//! [`super::chains`] uses them for files whose table entries are destroyed or freed, and
//! [`super::unchained`] for deleted files and for those of a former volume. Each adds its own evidence.
//!
//! Allocators work upwards. So a file most likely is contiguous from its start, and if another file
//! was in the way, it went on in the next free runs. Say a file starts at 10 and needs 4 clusters,
//! and another holds 12. Its contiguous run is 10-11, which is too short, so it gets 10-11 and 13-14.

use crate::device::Span;

/// The rule that placed a file. The first four are certain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PlacingRule {
    /// It needs only the unit that its entry or its last link names.
    LastUnit,
    /// Its content is valid, and ends exactly at its size.
    ValidContent,
    /// It fills the gap before the next file, or ends where its size says. So do all the others.
    NothingFragmented,
    /// It fills its gap and ends where its size says, and no fragmented file would end there.
    FillsGap,
    /// Its content is valid, and ends at its size, but some of its clusters could not be checked.
    PartlyChecked,
    /// Nothing is in its way. But a file that left no entry may have used some of that space.
    Contiguous,
    /// The same, but a known file may have used some of that space.
    Contested,
    /// It goes around the files that are in its way.
    Fragmented,
    /// A video whose frames all start where its index says. Some clusters have no such start.
    ByIndex,
    /// A video whose index was found, but not all that it lists.
    FramesMissing,
    /// Another entry has the same content under a later name.
    Renamed,
    /// Its start was found, but not all of the rest.
    PartlyLost,
    StartLost,
}

impl PlacingRule {
    /// Why the file may be wrong, to follow its path. `None` if it is certain.
    pub fn doubt(self) -> Option<&'static str> {
        Some(match self {
            Self::LastUnit | Self::ValidContent | Self::NothingFragmented | Self::FillsGap => {
                return None;
            }
            Self::PartlyChecked => "its chain is lost, and some of its data could not be checked",
            Self::Contiguous | Self::Renamed => {
                "its location is not confirmed; it may have been fragmented or overwritten"
            }
            Self::Contested => "its chain is lost, and another file may have used the same space",
            Self::Fragmented => "its chain is lost, and it was fragmented",
            Self::ByIndex => {
                "it was fragmented; every frame starts where its index says, but the data between \
                 those starts cannot be checked"
            }
            Self::FramesMissing => {
                "its index is intact, but part of the video was overwritten, or was not found"
            }
            Self::PartlyLost => "part of it was overwritten, or was not found",
            Self::StartLost => "its start was overwritten",
        })
    }
}

/// Which space is free, and where files are known to start. Positions are bytes or unit numbers.
pub trait SpaceMap: Copy {
    /// The first run in `within` that no file holds.
    fn first_free(self, within: Span) -> Option<Span>;

    /// The first position in `within` at which a file is known to start.
    fn first_start(self, within: Span) -> Option<u64>;

    fn free_runs(self, within: Span) -> impl Iterator<Item = Span> {
        let next = move |run: &Span| self.first_free(Span::between(run.end(), within.end()));
        std::iter::successors(self.first_free(within), next)
    }

    /// The runs that a fragmented file gets, in order. What follows the start of another file is
    /// that file's, so a run ends there, and may be empty.
    fn runs_around(self, within: Span, own_start: Option<u64>) -> impl Iterator<Item = Span> {
        self.free_runs(within).map(move |run| {
            let from = run.start + u64::from(Some(run.start) == own_start);
            let other = self.first_start(Span::between(from, run.end()));
            Span::between(run.start, other.unwrap_or(run.end()))
        })
    }

    /// As much of `wanted` as a contiguous file gets, before another file is in its way.
    fn contiguous_run(self, wanted: Span) -> Span {
        let first = self.runs_around(wanted, Some(wanted.start)).next();
        first.filter(|run| run.start == wanted.start).unwrap_or(Span::new(wanted.start, 0))
    }
}

/// The first `len` positions of `runs`.
pub fn first_part(runs: impl IntoIterator<Item = Span>, mut len: u64) -> Vec<Span> {
    let (mut runs, mut part) = (runs.into_iter().filter(|run| run.len > 0), Vec::new());
    while len > 0
        && let Some(run) = runs.next()
    {
        part.push(Span::new(run.start, run.len.min(len)));
        len -= run.len.min(len);
    }
    part
}
