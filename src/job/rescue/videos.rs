//! Putting the fragmented videos together by their indexes: those with an entry, and the carved ones.

use super::carve::Carver;
use super::scan::ScanResults;
use crate::device::{Device, Span};
use crate::progress::Progress;
use crate::recover::budget::Budget;
use crate::recover::unchained::{Placer, VideoPlacer};

/// Returns the budget of the search, which says what it left out.
pub fn place(
    device: &dyn Device,
    traces: &ScanResults,
    (placer, carver): (&mut Placer, &mut Carver),
    progress: &Progress,
) -> Budget {
    let bytes = traces.scanned.saturating_mul(2).saturating_add(1 << 30);
    let budget = Budget::new("looking for the missing parts of videos", bytes);
    let mut videos = placer.pending_videos();
    videos.extend(carver.broken_videos(&placer.space));
    // The sort is stable, so an entry is kept before a start with none.
    videos.sort_by_key(|video| video.start);
    videos.dedup_by_key(|video| video.start);

    let space = &placer.space;
    let is_open = |index: &Span| !space.is_taken(Span::new(index.start, 1));
    let indexes: &Vec<Span> = &traces.video_indexes.iter().copied().filter(is_open).collect();
    for video in (VideoPlacer { device, space, indexes, budget: &budget, progress }).place(videos) {
        if !placer.accept_video(&video) {
            carver.keep_video(&mut placer.space, video);
        }
    }
    budget
}
