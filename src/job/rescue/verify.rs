//! Holding each file that has a chain against its content.
//!
//! A sound chain says nothing of the bytes that it leads to: a counterfeit card returns zeros, and
//! an erased block returns FF. So a file that fails is marked, whatever its chain. The other way
//! round, a chain that was a guess is none once its content is whole.

use super::{Origin, Source};
use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::format::former::family_of;
use crate::model::{Condition, Extent, Flags, Kind, NodeId, Runs, Volume};
use crate::progress::Progress;
use crate::recover::content::{self, Gathered, Proof, Type, Verdict};
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{Expected, Space};
use crate::sys::parallel;

/// What is left to do after this pass.
#[derive(Default)]
pub struct Verified {
    pub space: Space,
    /// By source, the files that have no chain, or whose guessed chain proved wrong.
    pub unplaced: Vec<(usize, NodeId)>,
}

/// What a file's content says of it.
#[derive(Clone, Copy)]
enum Testimony {
    /// It is of no type that could tell.
    Silent,
    /// It ends here, which may not be where its entry says. Text has no proof.
    Ends {
        len: u64,
        proof: Option<Proof>,
    },
    Unfinished {
        len: u64,
    },
    Broken {
        good: u64,
        at: u64,
    },
    /// It is named as text, and from this byte on it is none.
    NoText {
        at: u64,
    },
    NotAsNamed(Type),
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

pub fn verify(sources: &mut [Source], progress: &Progress) -> Verified {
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
        let testimonies = parallel::map_each(&chained, |&node| {
            progress.advance(volume.readable_len(node));
            if progress.is_cancelled() {
                Testimony::Silent
            } else {
                examine(&source.analysis, node)
            }
        });
        let unread = source.analysis.device.unreadable();
        let unread: Vec<Span> = unread.into_iter().map(|span| span.shifted(source.start)).collect();
        for (node, testimony) in chained.into_iter().zip(testimonies) {
            if judge(source, node, testimony, &mut verified.space, &unread) {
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

fn examine(analysis: &Analysis, node: NodeId) -> Testimony {
    let (volume, device) = (&analysis.volume, analysis.device.as_ref());
    let size = volume.readable_len(node);
    let file = Gathered::new(device, volume.locate_content(node, Span::new(0, size)), size);
    let with_slack = || {
        let len = size.next_multiple_of(volume.units.size.into());
        Gathered::new(device, volume.locate(node, Span::new(0, len)), len)
    };
    let (head, expected) =
        (file.bytes(Span::new(0, size.min(SECTOR))), Expected::of(volume.name(node)));
    match (Type::of(&head), expected) {
        (Some(file_type), _) => {
            let mut verdict = content::validate(file_type, &file).verdict;
            if matches!(verdict, Verdict::Broken { .. })
                && let whole @ Verdict::Whole {
                    proof: Proof::Framing | Proof::Decoding | Proof::Checksums,
                    ..
                } = content::validate(file_type, &with_slack()).verdict
            {
                verdict = whole;
            }
            match verdict {
                Verdict::Whole { len, proof } => Testimony::Ends { len, proof: Some(proof) },
                Verdict::Unfinished { len }
                    if len == size && volume.condition(node).is_doubtful() =>
                {
                    Testimony::Unfinished { len: recorded_length(analysis, node).unwrap_or(len) }
                }
                Verdict::Unfinished { len } => Testimony::Unfinished { len },
                // Many formats that are not known here start as a ZIP or a TIFF does.
                Verdict::Broken { .. } if expected == Expected::Anything => Testimony::Silent,
                Verdict::Broken { good, at } => Testimony::Broken { good, at },
                Verdict::Unknown => Testimony::Silent,
            }
        }
        (None, Expected::Typed(file_type)) if !expected.admits(&head) => {
            Testimony::NotAsNamed(file_type)
        }
        (None, Expected::Text) if size > 0 => {
            examine_text(&with_slack(), size, volume.units.size.into())
        }
        (None, _) => Testimony::Silent,
    }
}

/// How far a recording whose end was guessed goes on into the free clusters after it.
fn recorded_length(Analysis { volume, device, .. }: &Analysis, node: NodeId) -> Option<u64> {
    let end = volume.extents(node).last()?.end();
    let free = volume.units.span(*volume.free.iter().find(|run| run.start == end)?);
    let mut pieces = volume.locate(node, Span::new(0, u64::MAX));
    pieces.push((Some(free.start), free.len));
    match content::validate(Type::Iso, &Gathered::new(device.as_ref(), pieces, u64::MAX)).verdict {
        Verdict::Unfinished { len } => Some(len),
        _ => None,
    }
}

fn examine_text(with_slack: &dyn Device, size: u64, unit: u64) -> Testimony {
    let Some(len) = content::text_length(with_slack) else { return Testimony::Silent };
    let ends_in_padding =
        len > 0 && size.div_ceil(unit) == len.div_ceil(unit) && is_padded(with_slack, len);
    if len < size && !ends_in_padding {
        return Testimony::NoText { at: len };
    }
    // Slack often holds older text. It is this file's only if one bit of the size explains it.
    let is_cut = len > size
        && ends_in_padding
        && (len ^ size).is_power_of_two()
        && with_slack.bytes(Span::new(size - 1, 1)) != b"\n";
    Testimony::Ends { len: if is_cut { len } else { len.min(size) }, proof: None }
}

/// Whether zeros follow `len` to the end of its sector, as a driver leaves them.
fn is_padded(file: &dyn Device, len: u64) -> bool {
    file.is_zero(Span::between(len, len.next_multiple_of(SECTOR)))
}

/// Marks the file and claims its bytes. Returns whether another place should be sought for it.
fn judge(
    source: &mut Source,
    node: NodeId,
    testimony: Testimony,
    space: &mut Space,
    unread: &[Span],
) -> bool {
    let has_failed = !matches!(
        testimony,
        Testimony::Silent | Testimony::Ends { .. } | Testimony::Unfinished { .. }
    );
    let is_old = source.origin == Origin::OldVolume;
    let before = source.volume().condition(node);
    apply(&mut source.analysis, node, testimony);

    let spans: Vec<Span> = source.spans(node).collect();
    let is_proved = matches!(
        testimony,
        Testimony::Ends { proof: Some(Proof::Decoding | Proof::Checksums), .. }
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
            matches!(testimony, Testimony::NotAsNamed(_) | Testimony::NoText { at: 0 });
        if first.is_some_and(|first| is_headless || is_taken(&first)) {
            volume[node].flags.set(Flags::GONE, true);
            return false;
        }
    }
    let is_recorded = !volume[node].flags.has(Flags::UNRECORDED);
    if !is_recorded && before.is_doubtful() && volume.condition(node).is_doubtful() {
        // Clusters that were kept only because nothing says that they are free. The carver does
        // better with those that start as some type, and the others must not stand in its way.
        if !matches!(testimony, Testimony::Silent) {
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
    let vouched_for = match testimony {
        Testimony::Broken { good, .. } => good.max(1),
        Testimony::NoText { at } => at,
        Testimony::NotAsNamed(_) => 0,
        Testimony::Silent if volume.condition(node).is_doubtful() => 0,
        Testimony::Ends { len, .. } if volume.condition(node).is_doubtful() => len,
        _ => u64::MAX,
    };
    let pieces: Vec<_> = spans.iter().map(|span| (Some(span.start), span.len)).collect();
    space.claim(&pieces, vouched_for, true);
    if vouched_for < volume[node].size {
        space.claim(&pieces, u64::MAX, false);
    }
    false
}

fn apply(analysis: &mut Analysis, node: NodeId, testimony: Testimony) {
    let volume = &mut analysis.volume;
    match testimony {
        Testimony::Silent if volume[node].flags.has(Flags::UNRECORDED) => {
            volume.mark_guessed(node, 0, "nothing shows that a file starts or ends here");
        }
        Testimony::Silent => {}
        Testimony::Ends { len, proof } => apply_end(analysis, node, len, proof),
        Testimony::Unfinished { len } => {
            let extents = volume.extents(node);
            let more = volume.units.holding(len).saturating_sub(extents.total());
            let longer =
                extents.joined(&[Extent::new(extents.last().map_or(0, |run| run.end()), more)]);
            if more > 0 || has_open_end(volume, node, len) {
                volume.set_extents(node, &longer);
                volume[node].size = len;
            }
            volume.mark_guessed(node, len, UNFINISHED);
        }
        Testimony::Broken { at, .. } => {
            volume.mark_incomplete(node, 0, format!("its content stops making sense by byte {at}"));
        }
        Testimony::NoText { at } => {
            volume.mark_guessed(node, at, format!("it is named as text, but byte {at} is none"));
        }
        Testimony::NotAsNamed(_) if volume[node].size == 0 => {
            volume.mark_incomplete(node, 0, EMPTY)
        }
        Testimony::NotAsNamed(file_type) => {
            volume.mark_incomplete(node, 0, format!("its content is no {}", file_type.noun()));
        }
    }
}

pub const UNFINISHED: &str = "it is a recording that was never finished, and has no index";
pub const EMPTY: &str = "it is empty, which no file of its type is";

/// Whether the file's size is just that of its chain, whose last cluster has byte `len`.
fn has_open_end(volume: &Volume, node: NodeId, len: u64) -> bool {
    let held = volume.extents(node).total();
    let is_unstated = volume[node].flags.has(Flags::UNRECORDED)
        || volume.condition(node) != Condition::Sound
            && volume[node].size >= volume.units.bytes(held);
    is_unstated && volume.units.holding(len) == held
}

fn apply_end(analysis: &mut Analysis, node: NodeId, len: u64, proof: Option<Proof>) {
    let Analysis { volume, device, .. } = analysis;
    let size = volume[node].size;
    if len < size && !has_open_end(volume, node, len) {
        // Cameras add trailers and padding of their own, so an early end alone means nothing.
        let file = Gathered::new(device.as_ref(), volume.locate(node, Span::new(0, size)), size);
        let is_near = volume.units.holding(len) == volume.units.holding(size);
        let is_odd =
            if is_near { (len ^ size).is_power_of_two() } else { proof >= Some(Proof::Decoding) };
        if proof.is_none() || is_odd && is_padded(&file, len) {
            volume.mark_guessed(
                node,
                len,
                format!("its content ends at byte {len}, before its size"),
            );
        }
        return;
    }
    volume[node].size = len;
    let is_proved = proof >= Some(Proof::Decoding)
        || proof == Some(Proof::Framing) && volume.extents(node).len() == 1;
    if is_proved && volume.condition(node).is_doubtful() {
        volume.damage.remove(&node);
        volume.mark_restored(node, "its chain was in doubt, but its content is whole");
    } else if len > size && proof.is_none() {
        volume.mark_guessed(
            node,
            size,
            format!("its text goes on past the {size} bytes that its entry gives"),
        );
    } else if len > size {
        volume.mark_restored(
            node,
            format!("its entry gives {size} bytes, but its content has {len}"),
        );
    }
}
