//! Checking the content of the files that have a chain, and noting which bytes they hold.
//!
//! A valid chain says nothing about the bytes that it leads to: a counterfeit card returns zeros,
//! and an erased block returns FF. So damaged content is marked, whatever its chain. The other way
//! round, complete content confirms a guessed chain.

use super::examine::ContentCheck::{self, Binary, Broken, Ends, NotAsNamed, Unchecked};
use super::examine::{Trust, examine};
use super::marking::{end_text_at_padding, mark_by_content, remark};
use super::{Origin, Source, valid_length};
use crate::device::Span;
use crate::format::former::family_of;
use crate::model::{Condition, Flags, Kind, NodeId, Volume};
use crate::progress::Progress;
use crate::recover::unchained::Space;
use crate::sys::parallel;

/// What is left to do after this pass.
#[derive(Default)]
pub struct Verified {
    pub space: Space,
    /// By source, the files that have no chain, or whose guessed chain proved wrong.
    pub unplaced: Vec<(usize, NodeId)>,
}

/// Whether the file was given clusters that the volume calls free. A deleted file with
/// several certain runs still has its old chain, or was validated, and is checked as it is.
fn is_unchained(volume: &Volume, node: NodeId) -> bool {
    let flags = volume[node].flags;
    let is_one_free_run = matches!(volume.extents(node), [_])
        && volume.first_unit(node).is_some_and(|unit| volume.is_free(unit));
    flags.has(Flags::OVERWRITTEN) || flags.has(Flags::UNCERTAIN) || is_one_free_run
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
                return (Unchecked, false);
            }
            let is_sound = volume.condition(node) == Condition::Sound;
            examine(&source.analysis, node, if is_sound { at_best } else { Trust::None })
        });
        let unread = source.analysis.device.unreadable();
        let unread: Vec<Span> = unread.into_iter().map(|span| span.shifted(source.start)).collect();
        for (node, (mut check, is_as_written)) in chained.into_iter().zip(checks) {
            if is_as_written {
                source.remarks.extend(remark(check).map(|remark| (node, remark)));
                check = Unchecked;
            }
            if is_counterfeit
                && let Ends { vouched: Some(vouched), .. } = check
                && !vouched.is_all_or_picture()
            {
                let reason = format!("this card is counterfeit; {}", vouched.describe());
                source.analysis.volume.mark_guessed(node, 0, reason);
            }
            if mark_and_claim(source, node, check, &mut verified.space, &unread) {
                verified.unplaced.push((index, node));
            }
        }
        if source.origin == Origin::Volume {
            valid_length::claim_complete_files(source, &mut verified.space);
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

/// Marks the file and claims its bytes. Returns whether to look for it in other clusters.
fn mark_and_claim(
    source: &mut Source,
    node: NodeId,
    check: ContentCheck,
    space: &mut Space,
    unread: &[Span],
) -> bool {
    let is_old = source.origin == Origin::OldVolume;
    let before = source.volume().condition(node);
    let check = end_text_at_padding(&source.analysis, node, check);
    let has_failed = mark_by_content(&mut source.analysis, node, check);

    let spans: Vec<Span> = source.spans(node).collect();
    let is_proved = matches!(check, Ends { vouched: Some(it), .. } if it.is_all_or_picture());
    let volume = &mut source.analysis.volume;
    if is_old {
        let is_taken = |span: &Span| space.is_taken(*span);
        let is_under_newer = |span: &Span| is_taken(span) || !is_proved && space.is_newer(*span);
        if spans.iter().any(is_under_newer) {
            volume.mark_incomplete(node, 0, "part of it was overwritten by the newer volume");
        }
        let first = spans.first().map(|first| Span::new(first.start, 1));
        let has_lost_start = matches!(check, NotAsNamed(_) | Binary { at: 0 });
        if first.is_some_and(|first| has_lost_start || is_taken(&first)) {
            volume[node].flags.set(Flags::GONE, true);
            return false;
        }
    }
    let is_recorded = !volume[node].flags.has(Flags::UNRECORDED);
    if !is_recorded && before.is_doubtful() && volume.condition(node).is_doubtful() {
        // These clusters were kept only because nothing says that they are free. The carver does
        // better with those of a known type, and the others must not block it.
        if !matches!(check, Unchecked) {
            volume[node].flags.set(Flags::GONE, true);
        }
        return false;
    }
    let could_lie_elsewhere = is_recorded && before != Condition::Sound && !spans.is_empty();
    // If the file has bad sectors, they explain the damage, and its chain is not to blame.
    let is_read = |span: &Span| span.split_by(unread).iter().all(|&(_, is_unread)| !is_unread);
    let can_be_placed = family_of(volume.format).is_some();
    if has_failed && could_lie_elsewhere && can_be_placed && spans.iter().all(is_read) {
        return true;
    }
    let confirmed_len = match check {
        Broken { good, .. } => good.max(1),
        Binary { at } => at,
        NotAsNamed(_) => 0,
        Unchecked if volume.condition(node).is_doubtful() => 0,
        Ends { len, .. } if volume.condition(node).is_doubtful() => len,
        _ => u64::MAX,
    };
    let fragments: Vec<_> = spans.iter().map(|span| (Some(span.start), span.len)).collect();
    space.claim(&fragments, confirmed_len, true);
    if confirmed_len < volume[node].size {
        space.claim(&fragments, u64::MAX, false);
    }
    false
}
