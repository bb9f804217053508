//! Marking the files that have a chain by what their content says.
//!
//! A sound chain says nothing of the bytes that it leads to: a counterfeit card returns zeros, and
//! an erased block returns FF. So a file that is damaged is marked, whatever its chain. The other
//! way round, a guessed chain is confirmed by content that is whole. A size that an entry gives is
//! never changed.

use super::examine::{ContentCheck, Trust, examine};
use super::{Origin, Source};
use crate::device::Span;
use crate::format::Analysis;
use crate::format::former::family_of;
use crate::model::{Condition, Extent, Flags, Kind, NodeId, Runs, Volume};
use crate::progress::Progress;
use crate::recover::content::{self, Coverage, FileType, Gathered, Verdict};
use crate::recover::unchained::Space;
use crate::sys::parallel;

pub const UNFINISHED: &str = "it is a recording that was never finished, and has no index";

/// What is left to do after this pass.
#[derive(Default)]
pub struct Verified {
    pub space: Space,
    /// By source, the files that have no chain, or whose guessed chain proved wrong.
    pub unplaced: Vec<(usize, NodeId)>,
}

/// Whether the file was given clusters that the volume calls free. A deleted file in several runs
/// that are not in doubt has its old chain still, or has been proved, and is checked as it is.
fn is_unchained(volume: &Volume, node: NodeId) -> bool {
    let flags = volume[node].flags;
    if flags.has(Flags::OVERWRITTEN) || flags.has(Flags::UNCERTAIN) {
        return true;
    }
    volume.extents(node).len() == 1
        && volume.first_unit(node).is_some_and(|unit| volume.is_free(unit))
}

pub fn verify(sources: &mut [Source], is_counterfeit: bool, progress: &Progress) -> Verified {
    let mut verified = Verified::default();
    let has_old_volume = sources.iter().any(|source| source.origin == Origin::OldVolume);
    let bytes_in = |source: &Source| source.volume().stats().used_bytes;
    progress.start(sources.iter().map(bytes_in).sum());
    for (index, source) in sources.iter_mut().enumerate() {
        let (volume, mut chained) = (source.volume(), Vec::new());
        for node in volume.ids() {
            if volume[node].kind != Kind::File || volume.is_system(node) {
                for span in source.spans(node) {
                    verified.space.take(span);
                }
            } else if is_unchained(volume, node) {
                verified.unplaced.push((index, node));
            } else {
                chained.push(node);
            }
        }
        let at_best = if is_counterfeit || source.origin == Origin::OldVolume {
            Trust::None
        } else if source.analysis.errors().next().is_some() {
            Trust::DamagedVolume
        } else {
            Trust::Full
        };
        let checks = parallel::map_each(&chained, |&node| {
            progress.advance(volume.readable_len(node));
            if progress.is_cancelled() {
                return (ContentCheck::Unchecked, false);
            }
            let is_sound = volume.condition(node) == Condition::Sound;
            examine(&source.analysis, node, if is_sound { at_best } else { Trust::None })
        });
        let unread = source.analysis.device.unreadable();
        let unread: Vec<Span> = unread.into_iter().map(|span| span.shifted(source.start)).collect();
        for (node, (mut check, is_as_written)) in chained.into_iter().zip(checks) {
            if is_as_written {
                source.remarks.extend(remark(check).map(|remark| (node, remark)));
                check = ContentCheck::Unchecked;
            }
            if judge(source, node, check, &mut verified.space, &unread) {
                verified.unplaced.push((index, node));
            }
        }
        if source.origin == Origin::Volume {
            let volume = source.volume();
            let regions = volume.regions.iter().map(|region| region.span.shifted(source.start));
            verified.space.mark_newer(regions);
            if has_old_volume {
                verified.space.mark_newer(volume.owning_ids().flat_map(|node| source.spans(node)));
            }
        }
    }
    verified
}

/// Why a file with this content may not open.
fn remark(check: ContentCheck) -> Option<String> {
    match check {
        ContentCheck::Unchecked | ContentCheck::Ends { .. } | ContentCheck::Binary { .. } => None,
        ContentCheck::Unfinished { .. } => Some(UNFINISHED.into()),
        ContentCheck::CutShort => Some("its content is cut short".into()),
        ContentCheck::Broken { at, .. } => Some(format!("its content is corrupt before byte {at}")),
        ContentCheck::NotAsNamed(named) => Some(format!("its content is not {}", named.noun())),
    }
}

/// How far a recording whose end was guessed goes on into the free clusters after it.
fn recorded_length(Analysis { volume, device, .. }: &Analysis, node: NodeId) -> Option<u64> {
    let end = volume.extents(node).last()?.end();
    let free = volume.units.span(*volume.free.iter().find(|run| run.start == end)?);
    let mut pieces = volume.locate(node, Span::new(0, u64::MAX));
    pieces.push((Some(free.start), free.len));
    match content::validate(FileType::Iso, &Gathered::new(device.as_ref(), pieces, u64::MAX))
        .verdict
    {
        Verdict::Unfinished { len } => Some(len),
        _ => None,
    }
}

/// Marks the file and claims its bytes. Returns whether another place should be sought for it.
fn judge(
    source: &mut Source,
    node: NodeId,
    check: ContentCheck,
    space: &mut Space,
    unread: &[Span],
) -> bool {
    let is_old = source.origin == Origin::OldVolume;
    let before = source.volume().condition(node);
    let check = end_text_at_padding(&source.analysis, node, check);
    let has_failed = apply(&mut source.analysis, node, check);

    let spans: Vec<Span> = source.spans(node).collect();
    let is_proved = matches!(
        check,
        ContentCheck::Ends { coverage: Some(Coverage::Decoding | Coverage::Checksums), .. }
    );
    let volume = &mut source.analysis.volume;
    if is_old {
        let is_taken = |span: &Span| space.is_taken(*span);
        let is_under_newer = |span: &Span| is_taken(span) || !is_proved && space.is_newer(*span);
        if spans.iter().any(is_under_newer) {
            volume.mark_incomplete(node, 0, "a newer volume has written over a part of it");
        }
        let first = spans.first().map(|first| Span::new(first.start, 1));
        let is_headless =
            matches!(check, ContentCheck::NotAsNamed(_) | ContentCheck::Binary { at: 0 });
        if first.is_some_and(|first| is_headless || is_taken(&first)) {
            volume[node].flags.set(Flags::GONE, true);
            return false;
        }
    }
    let is_recorded = !volume[node].flags.has(Flags::UNRECORDED);
    if !is_recorded && before.is_doubtful() && volume.condition(node).is_doubtful() {
        // Clusters that were kept only because nothing says that they are free. The carver does
        // better with those that start as some type, and the others must not stand in its way.
        if !matches!(check, ContentCheck::Unchecked) {
            volume[node].flags.set(Flags::GONE, true);
        }
        return false;
    }
    let could_lie_elsewhere =
        is_recorded && family_of(volume.format).is_some() && !spans.is_empty();
    // Bad sectors are reason enough for a file to fail.
    let is_unread = |span: &Span| span.split_by(unread).iter().any(|&(_, is_unread)| is_unread);
    if has_failed
        && before != Condition::Sound
        && could_lie_elsewhere
        && !spans.iter().any(is_unread)
    {
        return true;
    }
    let vouched_for = match check {
        ContentCheck::Broken { good, .. } => good.max(1),
        ContentCheck::Binary { at } => at,
        ContentCheck::NotAsNamed(_) => 0,
        ContentCheck::Unchecked if volume.condition(node).is_doubtful() => 0,
        ContentCheck::Ends { len, .. } if volume.condition(node).is_doubtful() => len,
        _ => u64::MAX,
    };
    let pieces: Vec<_> = spans.iter().map(|span| (Some(span.start), span.len)).collect();
    space.claim(&pieces, vouched_for, true);
    if vouched_for < volume[node].size {
        space.claim(&pieces, u64::MAX, false);
    }
    false
}

/// Returns whether the content has a fault.
fn apply(analysis: &mut Analysis, node: NodeId, check: ContentCheck) -> bool {
    let volume = &mut analysis.volume;
    match check {
        ContentCheck::Unchecked if volume[node].flags.has(Flags::UNRECORDED) => {
            volume.mark_guessed(node, 0, "nothing shows that a file starts or ends here");
        }
        ContentCheck::Unchecked => {}
        ContentCheck::Ends { len, coverage } => apply_end(analysis, node, len, coverage),
        ContentCheck::Unfinished { len } => apply_unfinished(analysis, node, len),
        ContentCheck::Binary { at } => {
            volume.mark_guessed(node, at, format!("a text file with binary data at byte {at}"));
            return true;
        }
        ContentCheck::CutShort | ContentCheck::Broken { .. } | ContentCheck::NotAsNamed(_) => {
            volume.mark_incomplete(node, 0, remark(check).unwrap_or_default());
            return true;
        }
    }
    false
}

/// A recording whose size is only that of its chain gets the length of its data.
fn apply_unfinished(analysis: &mut Analysis, node: NodeId, mut len: u64) {
    if len == analysis.volume[node].size && has_open_end(&analysis.volume, node, len) {
        len = recorded_length(analysis, node).unwrap_or(len);
    }
    let volume = &mut analysis.volume;
    let extents = volume.extents(node);
    let more = volume.units.holding(len).saturating_sub(extents.total());
    if more > 0 || has_open_end(volume, node, len) {
        let end = extents.last().map_or(0, |run| run.end());
        let longer = extents.joined(&[Extent::new(end, more)]);
        volume.set_extents(node, &longer);
        volume[node].size = len;
    }
    volume.mark_guessed(node, len, UNFINISHED);
}

/// Whether the file's size is just that of its chain, whose last cluster has byte `len`.
fn has_open_end(volume: &Volume, node: NodeId, len: u64) -> bool {
    let held = volume.extents(node).total();
    let is_unstated = volume[node].flags.has(Flags::UNRECORDED)
        || volume.condition(node) != Condition::Sound
            && volume[node].size >= volume.units.bytes(held);
    is_unstated && volume.units.holding(len) == held
}

fn apply_end(analysis: &mut Analysis, node: NodeId, len: u64, coverage: Option<Coverage>) {
    let Analysis { volume, device, .. } = analysis;
    let size = volume[node].size;
    if len < size && !has_open_end(volume, node, len) {
        // Cameras add trailers of their own, so an early end alone means nothing. But a shorter
        // file that was written over this one ends in the padding that a driver adds.
        let file = Gathered::new(device.as_ref(), volume.locate(node, Span::new(0, size)), size);
        let is_far = volume.units.holding(len) < volume.units.holding(size);
        if is_far && coverage >= Some(Coverage::Decoding) && content::is_padded_from(&file, len) {
            let reason = format!("its content ends at byte {len}, before its size");
            volume.mark_guessed(node, len, reason);
        }
        return;
    }
    volume[node].size = len;
    let is_proved = coverage >= Some(Coverage::Decoding)
        || coverage == Some(Coverage::Framing) && volume.extents(node).len() == 1;
    if is_proved && volume.condition(node).is_doubtful() {
        volume.damage.remove(&node);
        volume.mark_restored(node, "its chain was in doubt, but its content is whole");
    }
}

/// A text whose size is only that of its chain ends where the padding starts.
fn end_text_at_padding(analysis: &Analysis, node: NodeId, check: ContentCheck) -> ContentCheck {
    let (volume, device) = (&analysis.volume, analysis.device.as_ref());
    let file = || Gathered::new(device, volume.locate(node, Span::new(0, u64::MAX)), u64::MAX);
    match check {
        ContentCheck::Binary { at }
            if at > 0 && has_open_end(volume, node, at) && content::is_padded_from(&file(), at) =>
        {
            ContentCheck::Ends { len: at, coverage: None }
        }
        _ => check,
    }
}
