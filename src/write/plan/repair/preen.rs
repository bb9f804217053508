//! An unattended repair leaves no guess under a file's own path.
//!
//! Given a file that has been stored with its best guess, it cuts the file where the guess starts,
//! and moves the rest under the same name among the found files. Say /LOG.TXT has 5 clusters of
//! which the first 3 are certain: /LOG.TXT keeps those, and /FOUND.000/LOG.TXT gets the other 2.

use crate::device::Span;
use crate::editor::Editor;
use crate::error::Result;
use crate::model::{Extent, Flags, Kind, NodeId, Runs, Volume};
use crate::text;

/// A file that was cut in two.
pub struct Split {
    pub file: NodeId,
    pub guessed_part: NodeId,
    /// The position in the file at which the guessed part starts: the start of a unit.
    pub at: u64,
}

/// The files whose guessed bytes would be under their own path, each with where those start.
pub fn guesses_under_own_path(volume: &Volume) -> Vec<(NodeId, u64)> {
    let (placed, mut guesses) = (volume.placed(), Vec::new());
    for (node, damage) in volume.affected_files() {
        if let Some(from) = damage.guessed_from
            && from < volume.readable_len(node)
            && !volume[node].flags.has(Flags::ALIAS)
            && placed[node.index()]
        {
            guesses.push((node, from));
        }
    }
    guesses
}

/// Leaves `file` its first `certain` bytes. `None` if a fix has already removed the rest.
pub fn split(editor: &mut Editor, file: NodeId, certain: u64) -> Result<Option<Split>> {
    let volume = editor.volume();
    let (units, size, chain) = (volume.units, volume[file].size, volume.extents(file).to_vec());
    if volume[file].parent() == NodeId::NONE || certain >= size {
        return Ok(None);
    }
    let (old_path, name) = (volume.shown(file), volume.name(file).to_vec());
    let whole_units = (certain / u64::from(units.size)) as u32;
    let (kept_units, data_units) = (units.holding(certain), units.holding(size));
    let at = units.bytes(whole_units);

    // A format that counts sizes in blocks pads the file with zeros.
    let kept_size = editor.stored_size(certain);
    let volume = &mut editor.work.volume;
    let part = volume.add(NodeId::NONE, &name, Kind::File);
    volume[part].flags.set(Flags::UNRECORDED, true);
    volume[part].size = size - at;
    volume.set_extents(part, &chain.part(whole_units, data_units - whole_units));
    volume[file].size = kept_size;
    volume.set_extents(file, &chain.part(0, kept_units));
    if let Some(valid) = volume.valid_lengths.get(&file).copied() {
        volume.valid_lengths.insert(file, valid.min(certain));
        volume.valid_lengths.insert(part, valid.saturating_sub(at));
    }
    // What follows the data is an index block or headroom. Each half gets its own where it needs one.
    for extent in chain.part(data_units, u32::MAX) {
        editor.release(extent);
    }
    // Where the guess starts inside a unit, both halves have that unit, so the file gets a copy.
    editor.store(file, &Extent::merged([Extent::between(whole_units, kept_units)]))?;
    editor.work.zero_in(file, Span::between(certain, units.bytes(kept_units)));
    editor.adopt(part, None)?;

    let volume = &mut editor.work.volume;
    let (kept, new_path) = (text::count(certain, "byte"), volume.shown(part));
    let reason =
        format!("it keeps the {kept} that are certain; the uncertain rest is in {new_path}");
    volume.mark_incomplete(file, 0, reason);
    volume.mark_guessed(
        part,
        0,
        format!("it is the uncertain part of {old_path}, from byte {at} on"),
    );
    Ok(Some(Split { file, guessed_part: part, at }))
}
