//! Dividing the unclaimed space between the files that have an entry but no chain, and the carved
//! files. Both kinds take what is certain before either of them guesses.

use super::carve::Carver;
use super::scan::ScanResults;
use super::verify::Verified;
use super::{Origin, ReachedLimit, Source, carved_volume, valid_length, videos};
use crate::device::Shared;
use crate::format::former::family_of;
use crate::model::{Extent, Flags, NodeId};
use crate::progress::Progress;
use crate::recover::content::Expected;
use crate::recover::placement::PlacingRule;
use crate::recover::unchained::{ClusterGrid, Depth, FragmentSearch, Placer, UnchainedFile};

/// What the search for fragments may read on the smallest medium: a few seconds' work. It gets a
/// quarter of the medium more, so that it never takes much longer than the rest.
const LEAST_SEARCH: u64 = 512 << 20;

/// Places the unplaced files, and adds a source for the carved ones. Returns the limits that the
/// searches reached.
pub fn place(
    device: &Shared,
    traces: &ScanResults,
    Verified { mut space, unplaced }: Verified,
    sources: &mut Vec<Source>,
    progress: &Progress,
) -> Vec<ReachedLimit> {
    let (mut owners, mut files) = (Vec::new(), Vec::new());
    for (index, node) in unplaced {
        if let Some(file) = describe(&sources[index], node, device.len()) {
            owners.push((index, node));
            files.push(file);
        }
    }
    space.add_starts(traces.file_starts.iter().copied());
    let named: u64 = files.iter().map(|file| file.size).sum();
    progress.start(traces.scanned.saturating_sub(space.taken_bytes()).max(named));

    let search = FragmentSearch::within(LEAST_SEARCH + traces.scanned / 4);
    let mut placer = Placer::new(device.as_ref(), &files, (space, search), Depth::Full, progress);
    let mut carver = Carver::new(device.as_ref(), traces, progress);
    placer.place_contiguous();
    carver.carve_straight(&mut placer);
    let video_budget = videos::place(device.as_ref(), traces, (&mut placer, &mut carver), progress);
    placer.place_fragmented();
    carver.carve_scattered(&mut placer);
    carver.follow_recordings(sources, &mut placer.space);

    let stream_parts = traces.packets.carve(device.as_ref(), &mut placer.space, progress);
    carver.carve_text(&mut placer.space);

    let limits = [&placer.search.budget, &carver.budget, &video_budget]
        .into_iter()
        .filter_map(ReachedLimit::of)
        .collect();
    for (((index, node), file), placement) in owners.into_iter().zip(&files).zip(placer.finish()) {
        let is_old = sources[index].origin == Origin::OldVolume;
        let volume = &mut sources[index].analysis.volume;
        let is_listed = !file.is_deleted && !is_old;
        match placement.rule {
            // A file that its volume lists is copied as the volume has it, and is marked.
            PlacingRule::StartLost
            | PlacingRule::PartlyLost
            | PlacingRule::FramesMissing
            | PlacingRule::Renamed
                if is_listed => {}
            PlacingRule::Renamed => volume.set_parent(node, NodeId::NONE),
            _ => placement.record(volume, node, file.grid),
        }
    }
    for source in sources.iter_mut() {
        valid_length::include_data_past_it(&mut source.analysis);
    }
    let carved = carver.finish().into_iter().chain(stream_parts).collect();
    let carved = carved_volume::source(device, carved, sources);
    sources.push(carved);
    limits
}

/// What the entry of `node` says. `None` if it is empty, or its start is known to be gone.
fn describe(source: &Source, node: NodeId, medium_len: u64) -> Option<UnchainedFile> {
    let volume = source.volume();
    let first: Extent = *volume.extents(node).first()?;
    if first.is_hole() || volume[node].size == 0 {
        return None;
    }
    let (times, expected) = (source.analysis.times(node), Expected::of(volume.name(node)));
    // Where runs are stated, a file that did not run around what is in its way could not have.
    let states_runs = family_of(volume.format).is_some_and(|family| family.states_runs);
    let is_overwritten = volume[node].flags.has(Flags::OVERWRITTEN);
    Some(UnchainedFile {
        starts: vec![source.start + volume.units.offset(first.start)],
        size: volume[node].size,
        grid: ClusterGrid::of(volume.units, source.start, medium_len),
        expected,
        lifetime: times.into(),
        is_deleted: volume[node].flags.has(Flags::DELETED),
        is_contiguous: states_runs && is_overwritten && expected.file_type().is_none(),
        is_former: source.origin == Origin::OldVolume,
    })
}
