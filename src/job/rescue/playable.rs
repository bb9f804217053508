//! The copies of cut-off recordings that play, as a volume of their own.
//!
//! Nothing is copied yet: each is a new header and index in memory, around the recording's data on
//! the medium. They lie in an overlay, past the medium's end.

use std::sync::Arc;

use foldhash::HashMap;

use super::references::{GivenReference, References};
use super::search::{Stage, require_going_on};
use super::{Origin, ReachedLimit, Rescue, Source};
use crate::device::{Clip, Device, Overlay, Shared, Span};
use crate::error::Result;
use crate::format::detached;
use crate::model::{Extent, Kind, NodeId, Times, Units, Volume};
use crate::progress::Progress;
use crate::recover::budget::Budget;
use crate::recover::content::recording::{self, Rebuilt, UnindexedMovie};
use crate::recover::content::{FileType, HEAD};
use crate::text;

/// The new indexes are held in memory until they are saved. These are for about ten hours of video.
const INDEX_BYTES: u64 = 32 << 20;
const UNIT: u64 = 64 << 10;

struct PlayableCopy {
    name: Vec<u8>,
    times: Times,
    /// In the overlay.
    span: Span,
    reason: String,
}

impl Rescue {
    /// Adds a copy that plays for each recording that was cut off, or a note on what that needs.
    pub fn make_playable(
        &mut self,
        device: &Shared,
        given: Option<&GivenReference>,
        progress: &Progress,
        stage: Stage,
    ) -> Result<()> {
        stage("Repairing recordings", &mut || self.add_copies(device, given, progress));
        require_going_on(device, progress)
    }

    fn add_copies(&mut self, device: &Shared, given: Option<&GivenReference>, progress: &Progress) {
        let budget = Budget::new("making recordings playable", INDEX_BYTES);
        let references = References::new(&self.sources, given);
        let (mut overlay, mut copies) = (Overlay::new(device.clone()), Vec::new());
        let mut without_reference = Vec::new();
        let suspects: Vec<_> = self.sources.iter().flat_map(suspects).collect();
        progress.start(suspects.iter().map(|&(source, node)| source.volume()[node].size).sum());
        for (source, node) in suspects {
            if progress.is_cancelled() {
                break;
            }
            let (file, path) = (source.content(node), source.shown(node));
            let rebuilt = match UnindexedMovie::read(&file) {
                Some(_) if !budget.spend(1) => None,
                Some(movie) => match references.best_for(&movie, (source, node)) {
                    Some(chosen) => movie.rebuild(chosen.reference(), progress).map(|mut copy| {
                        copy.summary += &format!(", and the settings of {}", chosen.name());
                        copy
                    }),
                    None => {
                        without_reference.extend(movie.has_known_codec().then(|| path.clone()));
                        None
                    }
                },
                None => recording::rebuild_riff(&file).filter(|_| budget.spend(1)),
            };
            let Some(rebuilt) = rebuilt else { continue };
            budget.charge(rebuilt.tail.len() as u64);
            budget.skip(rebuilt.is_shortened.into());
            let part = if rebuilt.is_shortened { "the first part of " } else { "" };
            let reason = format!("a copy of {part}{path} that should play: {}", rebuilt.summary);
            let (name, times) = (source.volume().name(node).to_vec(), source.analysis.times(node));
            let span = append(&mut overlay, source, node, &rebuilt);
            copies.push(PlayableCopy { name, times, span, reason });
        }
        if !without_reference.is_empty() {
            self.notes.push(what_is_needed(without_reference, given));
        }
        for limit in [&budget, &references.budget].into_iter().filter_map(ReachedLimit::of) {
            self.notes.push(limit.note());
            self.limits.push(limit);
        }
        if !copies.is_empty() {
            self.sources.push(source_of(overlay, copies));
        }
    }
}

/// The videos and sound files that something is known to be wrong with.
fn suspects(source: &Source) -> impl Iterator<Item = (&Source, NodeId)> {
    let volume = source.volume();
    let is_suspect = move |&node: &NodeId| {
        // An old QuickTime movie has no signature.
        let file_type = || {
            FileType::of(&source.content(node).bytes(Span::new(0, HEAD as u64)))
                .or(FileType::named_by(volume.name(node)))
        };
        volume[node].kind == Kind::File
            && (volume.condition(node).is_doubtful() || source.remarks.contains_key(&node))
            && matches!(file_type(), Some(FileType::Iso | FileType::Riff))
    };
    let nodes = volume.walk(NodeId::ROOT).map(|(node, _)| node);
    nodes.filter(is_suspect).map(move |node| (source, node))
}

fn what_is_needed(paths: Vec<String>, given: Option<&GivenReference>) -> String {
    let why = match given {
        Some(given) => format!("{} was recorded with other settings", given.name),
        None => "no healthy recording with the same settings was found".into(),
    };
    format!(
        "{} cannot be made playable, because {why}. Record a few seconds with the same camera and \
         the same settings, on another card. Then run rescue again with `--reference` and that file",
        text::first_few(paths.into_iter(), 3)
    )
}

/// Puts the copy at the end of `overlay`, and returns where.
fn append(overlay: &mut Overlay, source: &Source, node: NodeId, rebuilt: &Rebuilt) -> Span {
    let start = overlay.len().next_multiple_of(UNIT);
    overlay.set_len(start + rebuilt.len());
    overlay.write(start, &rebuilt.head);
    let mut at = start + rebuilt.head.len() as u64;
    overlay.write(at + rebuilt.body.len, &rebuilt.tail);
    for (offset, len) in source.volume().locate_content(node, rebuilt.body) {
        if let Some(offset) = offset {
            overlay.paste(at, Clip::of(&source.analysis.device, Span::new(offset, len)));
        }
        at += len;
    }
    for (offset, bytes) in &rebuilt.patches {
        overlay.write(start + offset, bytes);
    }
    Span::new(start, rebuilt.len())
}

fn source_of(overlay: Overlay, copies: Vec<PlayableCopy>) -> Source {
    let range = Extent::new(0, overlay.len().div_ceil(UNIT) as u32);
    let units = Units { noun: "block", size: UNIT as u32, range, origin: 0 };
    let (mut volume, mut times) = (Volume::new("playable", units), HashMap::default());
    for copy in copies {
        let node = volume.add(NodeId::ROOT, &copy.name, Kind::File);
        let first = (copy.span.start / UNIT) as u32;
        volume.set_extents(node, &[Extent::new(first, units.holding(copy.span.len))]);
        volume[node].size = copy.span.len;
        volume.mark_guessed(node, 0, copy.reason);
        times.insert(node, copy.times);
    }
    let device: Shared = Arc::new(overlay);
    Source::new(Origin::Playable, 0, detached::analysis(&device, volume, times))
}
