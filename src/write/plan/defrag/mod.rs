//! Defragmentation: one layout, reached in batches that each leave a healthy volume.
//!
//! A batch brings some fragments to their final place and parks whatever was in the way. Parking uses
//! free space if there is any, and otherwise the places that the batch vacates, so that a full
//! volume needs no room but the journal.

mod layout;

use std::sync::Arc;

use super::{Change, proof, require_health};
use crate::device::{Device, Overlay, Shared, Span};
use crate::editor::{Editor, Packing};
use crate::error::{Error, Result};
use crate::format::{self, Analysis, Options};
use crate::model::{Extent, Flags, NodeId, Runs, Time, Volume};

/// How much a batch moves, and so about the most that the journal holds.
const BATCH_BYTES: u64 = 32 << 20;

pub struct Defrag {
    /// The format has no allocation, so there is never anything to do.
    pub is_needless: bool,
    pub bytes_to_move: u64,
    /// The files that stay where they are, because a boot loader may find them by their place.
    pub pinned: Vec<NodeId>,
    /// The volume as it will be.
    pub after: Analysis,
    pub image: Arc<Overlay>,
    /// Directories first, then in order of place.
    targets: Vec<(NodeId, Extent)>,
    batch_units: u32,
    now: Time,
}

/// Plans the defragmentation of `before`, which was opened on `base`.
pub fn plan(before: &Analysis, base: &Shared) -> Result<Defrag> {
    plan_in_batches_of(before, base, BATCH_BYTES)
}

pub fn plan_in_batches_of(before: &Analysis, base: &Shared, batch_bytes: u64) -> Result<Defrag> {
    require_health(before)?;
    // A baked volume is read-only too, but it is packed already and so has nothing to move.
    if let Some(refusal) = before.driver.why_read_only()
        && !before.driver.can_bake()
    {
        return Err(refusal);
    }
    let (volume, now) = (&before.volume, Time::now());
    let editor = before.editor(base, now)?;
    let is_needless = editor.rules.packing == Packing::Nothing;
    let pinned: Vec<NodeId> = (volume.owning_ids())
        .filter(|&id| !volume.extents(id).is_empty() && editor.is_pinned(id))
        .collect();
    let stays = |id| pinned.binary_search(&id).is_ok();
    let mut targets = layout::targets(volume, editor.rules, stays).ok_or_else(|| {
        let obstacles = if pinned.is_empty() {
            "bad clusters"
        } else {
            "system files and bad clusters, which stay in place,"
        };
        Error::no_room(format!(
            "the {obstacles} leave too little contiguous space for every file; remove or split the \
             largest files"
        ))
    })?;
    targets.retain(|&(node, run)| volume.extents(node) != [run]);
    targets.sort_by_key(|&(node, run)| (!volume[node].is_dir(), run));
    let misplaced = targets.iter().flat_map(|&(node, run)| misplaced(volume, node, run));
    let bytes_to_move = misplaced.map(|(from, _)| volume.units.bytes(from.len)).sum();
    let batch_units = volume.units.holding(batch_bytes);

    let mut rehearsal = Batches { editor, targets: &targets, batch_units, is_done: false };
    while rehearsal.advance()?.is_some() {}
    let image = Arc::new(rehearsal.editor.work.image);
    let after = proof::reopen_healthy(&before.options, &image)?;
    proof::files_unchanged(before, &after, &image, |_| false)?;
    Ok(Defrag { is_needless, bytes_to_move, pinned, after, image, targets, batch_units, now })
}

impl Defrag {
    /// How many of the deleted files that `before` still lists lose content or their entry.
    pub fn deleted_files_overwritten(&self, before: &Analysis, base: &Shared) -> Result<usize> {
        let volume = format::open(base, &Options { deleted: true, ..before.options })?.volume;
        let written =
            Span::merged(self.image.changes().into_iter().map(|(span, _)| span).collect());
        let is_written = |run: &Extent| {
            !run.is_hole() && volume.units.span(*run).split_by(&written).iter().any(|part| part.1)
        };
        let is_deleted = |&id: &NodeId| volume[id].flags.has(Flags::DELETED);
        let is_hit = |&file: &NodeId| {
            let mut deleted = volume.ancestry(file).take_while(is_deleted);
            deleted.any(|id| volume.extents(id).iter().any(is_written))
        };
        Ok(volume.ids().filter(|&id| !volume[id].is_dir()).filter(is_hit).count())
    }

    /// The batches that the plan rehearsed, for the same `before` and `base`.
    pub fn batches(&self, before: &Analysis, base: &Shared) -> Result<Batches<'_>> {
        Ok(Batches {
            editor: before.editor(base, self.now)?,
            targets: &self.targets,
            batch_units: self.batch_units,
            is_done: false,
        })
    }
}

/// The fragments of a node's chain that are not yet in `run`, each with where it belongs.
fn misplaced(
    volume: &Volume,
    node: NodeId,
    run: Extent,
) -> impl Iterator<Item = (Extent, u32)> + '_ {
    let places = volume
        .extents(node)
        .iter()
        .scan(run.start, |at, &from| Some((from, std::mem::replace(at, *at + from.len))));
    places.filter(|(from, to)| from.start != *to)
}

pub struct Batch {
    pub change: Change,
    /// How much reaches its final place.
    pub bytes: u64,
}

pub struct Batches<'a> {
    editor: Editor,
    targets: &'a [(NodeId, Extent)],
    batch_units: u32,
    is_done: bool,
}

type Move = (NodeId, Extent, u32);

impl Batches<'_> {
    /// The model after the batches so far.
    pub fn volume(&self) -> &Volume {
        self.editor.volume()
    }

    /// The next batch. The one before it must be on the image by now.
    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        self.editor.work.image.forget();
        let Some((bytes, spare)) = self.advance()? else { return Ok(None) };
        let change = Change::batch(Arc::new(self.editor.work.image.clone()), &self.editor, spare);
        Ok(Some(Batch { change, bytes }))
    }

    /// Makes one batch of moves in the working copy. Returns the bytes placed and the free units it fills.
    fn advance(&mut self) -> Result<Option<(u64, Vec<Extent>)>> {
        if self.is_done {
            return Ok(None);
        }
        let mut moves = self.choose();
        let bytes = moves.iter().map(|(_, from, _)| self.volume().units.bytes(from.len)).sum();
        let spare = self.clear_the_way(&mut moves);
        let moved = !moves.is_empty();
        let changes = self.editor.after_moves(moves);
        self.editor.move_chains(&changes);
        self.editor.recompute(false)?;
        self.is_done = self.targets.is_empty();
        if self.is_done {
            self.editor.mark_defragmented(moved);
        }
        Ok(Some((bytes, spare)))
    }

    /// The next fragments to place. Directories go whole and all at once, so that none is ever split.
    fn choose(&mut self) -> Vec<Move> {
        let (volume, mut room) = (self.editor.volume(), self.batch_units);
        let mut moves = Vec::new();
        while let [(node, run), rest @ ..] = self.targets {
            for (from, to) in misplaced(volume, *node, *run) {
                let len = if volume[*node].is_dir() { from.len } else { from.len.min(room) };
                if len > 0 {
                    moves.push((*node, Extent::new(from.start, len), to));
                }
                room = room.saturating_sub(len);
                if len < from.len {
                    return moves;
                }
            }
            self.targets = rest;
        }
        moves
    }

    /// Adds moves that park what is in the way. Returns the free units that the moves fill.
    fn clear_the_way(&mut self, moves: &mut Vec<Move>) -> Vec<Extent> {
        let sources = Extent::merged(moves.iter().map(|&(_, from, _)| from));
        let places = Extent::merged(moves.iter().map(|&(_, from, to)| Extent::new(to, from.len)));
        let mut vacated = sources.without(&places);
        let (mut in_the_way, mut occupied) = (Vec::new(), Vec::new());
        for &place in &places {
            for (run, owner) in self.editor.owners_in(place) {
                let inside = Vec::from_iter(run.intersection(place));
                in_the_way
                    .extend(inside.without(&sources).into_iter().map(|fragment| (owner, fragment)));
                occupied.extend(inside);
            }
            self.editor.work.free.remove(place);
        }
        let mut spare = places.without(&Extent::merged(occupied));
        // Parking must not lengthen an image that ends before its last unit.
        let units = self.volume().units;
        let end = units.at(self.editor.work.image.len()).unwrap_or(units.range.end());
        for (owner, mut fragment) in in_the_way {
            while fragment.len > 0 {
                let free = self.editor.work.free.last_before(end);
                let Some(room) = free.or_else(|| vacated.pop()) else { break };
                let spot = Extent::between(room.end() - room.len.min(fragment.len), room.end());
                match free {
                    Some(_) => spare.push(spot),
                    None => Extent::between(room.start, spot.start).push_onto(&mut vacated),
                }
                self.editor.work.free.remove(spot);
                fragment.len -= spot.len;
                moves.push((owner, Extent::new(fragment.end(), spot.len), spot.start));
            }
        }
        Extent::merged(spare)
    }
}
