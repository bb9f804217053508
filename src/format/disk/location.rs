//! Where a volume lies in its image, and opening it there.

use super::detected::Detected;
use super::suggest_rescue;
use super::table::{Partition, PartitionTable};
use crate::device::source::Medium;
use crate::device::{Shared, Span, Window, WriteLimit};
use crate::error::Result;
use crate::format::overhang::{Overhang, nodes_past, volume_end};
use crate::format::{self, Analysis, Options};
use crate::model::Code;
use crate::text;

/// What a volume is that only a search has found.
pub const UNLISTED: &str = "missing from the partition table";

/// Where a volume lies in its image.
#[derive(Debug, Clone)]
pub struct Location {
    pub partition: Option<u32>,
    /// All that the volume may occupy, which can be more than the image has.
    pub span: Span,
    pub can_grow: bool,
    /// The partition's type and name, for people; empty outside a partition.
    pub kind: String,
    /// What the volume is, if that keeps it from being written.
    pub read_only: Option<&'static str>,
    /// Where the next partition, or a part of the table, starts in the image.
    pub neighbour: Option<u64>,
}

impl Location {
    pub fn bare(start: u64, medium: Medium) -> Self {
        let (span, can_grow) = (Span::between(start, u64::MAX), medium != Medium::BlockDevice);
        Self {
            partition: None,
            span,
            can_grow,
            kind: String::new(),
            read_only: None,
            neighbour: None,
        }
    }

    pub(super) fn of(
        partition: &Partition,
        table: &PartitionTable,
        image: &Shared,
        medium: Medium,
    ) -> Self {
        Self {
            partition: Some(partition.number),
            span: partition.span,
            can_grow: medium != Medium::BlockDevice && partition.span.end() > image.len(),
            kind: partition.kind.clone(),
            read_only: table.read_only,
            neighbour: table.next_after(partition),
        }
    }

    /// Whether it was found by a search, since the table is lost.
    pub fn is_unlisted(&self) -> bool {
        self.read_only == Some(UNLISTED)
    }

    pub fn window(&self, image: &Shared) -> Shared {
        match self.read_only {
            Some(what) => Window::limited(image, self.span, WriteLimit::ReadOnly(what)),
            None => Window::onto(image, self.span),
        }
    }

    pub fn open(&self, image: &Shared, options: &Options) -> Result<Analysis> {
        let options = Options { can_grow: self.can_grow, overhang: None, ..*options };
        let window = self.window(image);
        let inside = format::open(&window, &options);
        let whole = match &inside {
            Ok(inside) => self.open_past_partition(image, &inside.options, Some(inside)),
            // So little of the volume is inside that it cannot be opened there.
            Err(_) if Detected::of(window.as_ref()).is_sure() => {
                self.open_past_partition(image, &options, None)
            }
            Err(_) => None,
        };
        whole.map_or(inside, Ok).map_err(suggest_rescue)
    }

    /// Reads the volume again with the disk after its partition, if the reading `inside` the
    /// partition suggests that it continues there, and it does.
    fn open_past_partition(
        &self,
        image: &Shared,
        options: &Options,
        inside: Option<&Analysis>,
    ) -> Option<Analysis> {
        let has = |analysis: &Analysis, codes: &[Code]| {
            analysis.findings.iter().any(|finding| codes.contains(&finding.code))
        };
        // A format that takes its length from the device has other words for being cut short.
        let other_signs = [Code::GeometryWrong, Code::StreamBroken];
        let is_cut = inside.is_none_or(|inside| has(inside, &[Code::ImageTruncated]));
        if self.span.end() >= image.len() || !(is_cut || has(inside?, &other_signs)) {
            return None;
        }
        let Span { start, len: partition_len } = self.span;
        let neighbour = self.neighbour.map(|at| at - start);
        let overhang = Some(Overhang { partition_len, neighbour });
        // Only a stated length can show that a volume goes on into its neighbour.
        let limit = self.neighbour.filter(|_| !is_cut).unwrap_or(u64::MAX);
        let read_only = WriteLimit::ReadOnly("longer than its partition");
        let window = Window::limited(image, Span::between(start, limit), read_only);
        let whole = format::open(&window, &Options { overhang, ..*options }).ok()?;
        let end = volume_end(&whole.volume);
        let outside = nodes_past(&whole.volume, partition_len).len();
        // A record that is cut short reads on into whatever follows. It takes a second to confirm it.
        let is_unconfirmed = has(&whole, &[Code::GeometryWrong])
            || has(&whole, &[Code::StreamBroken]) && outside < 2;
        if end <= partition_len || !is_cut && is_unconfirmed {
            return None;
        }
        // Where the partition cannot grow and only free space is outside, the volume can shrink.
        let has_room = end <= window.len() && neighbour.is_none_or(|at| end <= at);
        (has_room || outside > 0).then_some(whole)
    }
}

/// "partition 2 (EFI system, 64 MiB)".
impl std::fmt::Display for Location {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.partition {
            Some(n) => write!(out, "partition {n} ({}, {})", self.kind, text::size(self.span.len)),
            None => write!(out, "the volume at offset {}", self.span.start),
        }
    }
}
