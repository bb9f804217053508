//! Setting a file's condition from what its content shows.
//!
//! A size from a directory entry is never changed. Where the size was only the length of the chain,
//! the content gives the real one.

use super::examine::ContentCheck::{self, *};
use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{Extent, Flags, NodeId, Runs, Volume};
use crate::recover::content::{self, Coverage, FileType, Gathered, Verdict, Vouched};
use crate::recover::destroyed::SECTOR;

pub const UNFINISHED: &str = "it is a recording that was never finished, so it may not play";

/// Why a file with this content may not open.
pub fn remark(check: ContentCheck) -> Option<String> {
    match check {
        Ends { vouched: Some(it), .. } if it.looks_damaged() => Some(it.describe().into()),
        Unchecked | Ends { .. } | Binary { .. } => None,
        Unfinished { .. } => Some(UNFINISHED.into()),
        CutShort => Some("it ends too early".into()),
        Broken { at, .. } => Some(format!("its content is damaged at or before byte {at}")),
        NotAsNamed(named) => Some(format!("its content is not {}", named.noun())),
    }
}

/// How far a recording whose end was guessed goes on into the free clusters after it.
fn recorded_length(Analysis { volume, device, .. }: &Analysis, node: NodeId) -> Option<u64> {
    let end = volume.extents(node).last()?.end();
    let free = volume.units.span(*volume.free.iter().find(|run| run.start == end)?);
    let mut fragments = volume.locate(node, Span::new(0, u64::MAX));
    fragments.push((Some(free.start), free.len));
    let file = Gathered::new(device.as_ref(), fragments, u64::MAX);
    match content::validate(FileType::of(&file.bytes(Span::new(0, SECTOR)))?, &file).verdict {
        Verdict::Unfinished { len } => Some(len),
        _ => None,
    }
}

/// Returns whether the content is damaged.
pub fn mark_by_content(analysis: &mut Analysis, node: NodeId, check: ContentCheck) -> bool {
    let volume = &mut analysis.volume;
    match check {
        Unchecked if volume[node].flags.has(Flags::UNRECORDED) => {
            volume.mark_guessed(node, 0, "it may be only a part of a file, or old data");
        }
        Unchecked => {}
        Ends { len, vouched } => mark_end(analysis, node, len, vouched),
        Unfinished { len } => mark_unfinished(analysis, node, len),
        Binary { at } => {
            volume.mark_guessed(node, at, format!("a text file with binary data at byte {at}"));
            return true;
        }
        CutShort | Broken { .. } | NotAsNamed(_) => {
            volume.mark_incomplete(node, 0, remark(check).unwrap_or_default());
            return true;
        }
    }
    false
}

/// A recording whose size is only that of its chain gets the length of its data.
fn mark_unfinished(analysis: &mut Analysis, node: NodeId, mut len: u64) {
    if len == analysis.volume[node].size && is_size_from_chain(&analysis.volume, node, len) {
        len = recorded_length(analysis, node).unwrap_or(len);
    }
    let volume = &mut analysis.volume;
    let extents = volume.extents(node);
    let more = volume.units.holding(len).saturating_sub(extents.total());
    if more > 0 || is_size_from_chain(volume, node, len) {
        let end = extents.last().map_or(0, |run| run.end());
        let longer = extents.joined(&[Extent::new(end, more)]);
        volume.set_extents(node, &longer);
        volume[node].size = len;
    }
    volume.mark_guessed(node, len, UNFINISHED);
}

/// Whether the file's size is just that of its chain, whose last cluster has byte `len`.
fn is_size_from_chain(volume: &Volume, node: NodeId, len: u64) -> bool {
    let held = volume.extents(node).total();
    let is_unstated = volume[node].flags.has(Flags::UNRECORDED)
        || volume.condition(node).is_doubtful() && volume[node].size >= volume.units.bytes(held);
    is_unstated && volume.units.holding(len) == held
}

fn mark_end(analysis: &mut Analysis, node: NodeId, len: u64, vouched: Option<Vouched>) {
    let Analysis { volume, device, .. } = analysis;
    let size = volume[node].size;
    if let Some(vouched) = vouched.filter(|it| !it.is_all_or_picture())
        && volume[node].flags.has(Flags::DELETED)
    {
        volume.mark_guessed(node, 0, format!("it was deleted; {}", vouched.describe()));
    }
    if let Some(vouched) = vouched.filter(|it| it.looks_damaged()) {
        volume.mark_guessed(node, 0, vouched.describe());
    }
    if len < size && !is_size_from_chain(volume, node, len) {
        // Cameras add trailers of their own, so an early end alone means nothing. But a shorter
        // file may have been written over this one.
        let file = Gathered::of_node(device.as_ref(), volume, node, size);
        let is_far = volume.units.holding(len) < volume.units.holding(size);
        let may_be_shorter_file = match vouched {
            Some(Vouched::Picture) => content::is_rest_of_older_picture(&file, len),
            Some(Vouched::Structure) => is_far && content::is_padded_from(&file, len),
            _ => false,
        };
        if may_be_shorter_file {
            let reason = format!("its content ends at byte {len}, so it may have been overwritten");
            volume.mark_guessed(node, len, reason);
        }
        return;
    }
    volume[node].size = len;
    let Some(vouched) = vouched else { return };
    let is_proved = match vouched {
        // Clusters from another video of the same camera may have frames at the same places.
        Vouched::All(Coverage::Framing) => volume.extents(node).len() == 1,
        _ => vouched.is_all_or_picture(),
    };
    if is_proved && volume.condition(node).is_doubtful() {
        volume.damage.remove(&node);
        volume.mark_restored(node, format!("its chain was damaged, but {}", vouched.describe()));
    }
}

/// A text whose size is only that of its chain ends where the padding starts.
pub fn end_text_at_padding(analysis: &Analysis, node: NodeId, check: ContentCheck) -> ContentCheck {
    let (volume, device) = (&analysis.volume, analysis.device.as_ref());
    let Binary { at: len @ 1.. } = check else { return check };
    let file = Gathered::of_node(device, volume, node, u64::MAX);
    let has_ended = is_size_from_chain(volume, node, len) && content::is_padded_from(&file, len);
    if has_ended { Ends { len, vouched: None } } else { check }
}
