//! Resizing a volume, with its partition or its image file, as one change.
//!
//! Data that is in the way is copied into free space, which needs no journal. Then the tables,
//! the directories and the partition's entry are switched together. `editor::resize` decides
//! what moves; this chooses the size and proves the result.

mod room;
mod sizes;

use std::sync::Arc;

pub use sizes::Size;

use super::edit::require_editable;
use super::{Change, proof, spans};
use crate::device::{Device, Overlay, Shared, Span};
use crate::editor::resize::{self, Renumbering};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::disk::Location;
use crate::format::{Analysis, Options};
use crate::model::{Runs, Stats};
use crate::text;
use room::Room;
use sizes::{Fitting, Sizes};

pub struct Resize {
    /// Of the whole image. `None` if the volume and what holds it have that size already.
    pub change: Option<Change>,
    /// The volume's bytes, before and after.
    pub lengths: [u64; 2],
    /// Its format, before and after.
    pub formats: [&'static str; 2],
    /// Of the volume as it will be.
    pub stats: Stats,
    pub bytes_to_move: u64,
    /// How many of those land on data that is still in use, and so pass through the journal.
    pub bytes_through_journal: u64,
    pub changes_partition: bool,
    /// What else the user should know beforehand.
    pub notes: Vec<String>,
}

/// Plans the resize of `before`, which was opened on `base` and lies at `location` in `image`.
pub fn plan(
    (before, base): (&Analysis, &Shared),
    (image, location): (&Shared, &Location),
    size: Size,
) -> Result<Resize> {
    let resizer = before.driver.resizer(before)?;
    require_editable(before)?;
    require_all_units_known(before)?;
    let (old_len, format) = (resizer.length(), before.volume.format);
    let room = Room::of(image, location, old_len)?;
    let mut notes = Vec::new();
    let sizes = Sizes::new(before, resizer.as_ref(), &room);
    let (len, fitting) = sizes.choose(size, &mut notes)?;
    let mut plan = Resize {
        change: None,
        lengths: [old_len; 2],
        formats: [format; 2],
        stats: before.volume.stats(),
        bytes_to_move: 0,
        bytes_through_journal: 0,
        changes_partition: false,
        notes,
    };
    let mut change = Change::reversible(Arc::new(Overlay::new(base.clone())), Vec::new());
    if let Some(fitting) = fitting {
        change = plan.rewrite((before, base), fitting)?;
    }
    let has_sectors = resizer.sector_size() > 1;
    let len = if size == Size::Max && len < room.len - room.len % sizes.step {
        // The format cannot fill the room, which is no reason to make that smaller.
        room.len
    } else if room.is_file() && !has_sectors {
        // With no sectors to fill, the image ends with the last cluster.
        plan.lengths[1]
    } else {
        len
    };
    if has_sectors && plan.lengths[1] < len && plan.notes.is_empty() {
        let (unused, format) = (text::size(len - plan.lengths[1]), plan.formats[1].to_uppercase());
        plan.notes.push(format!(
            "the last {unused} stay unused, since {format} gains no cluster from them"
        ));
    }
    plan.changes_partition = room.is_partition() && len != room.len;
    if plan.changes_partition {
        let [old, new] = [room.len, len].map(text::size);
        plan.notes.push(format!("its partition changes from {old} to {new}"));
    }
    let new_format = Some(plan.formats[1]).filter(|&new| new != format);
    plan.change = room.resized(&change, len, new_format, &mut plan.notes)?;
    Ok(plan)
}

/// The new tables are made from the model, which would free what it has no owner for.
fn require_all_units_known(analysis: &Analysis) -> Result<()> {
    let volume = &analysis.volume;
    let owned: u64 = volume.owning_ids().map(|id| u64::from(volume.extents(id).total())).sum();
    let known = owned + u64::from(volume.free.total()) + u64::from(volume.bad.total());
    let Some(lost @ 1..) = u64::from(volume.units.range.len).checked_sub(known) else {
        return Ok(());
    };
    let lost = text::count(lost, volume.units.noun);
    let message = format!("the volume has {lost} in use that no file owns");
    Err(Error::new(ErrorKind::Damaged, message).hint(Hint::Repair))
}

impl Resize {
    /// Makes and proves the change to the volume itself.
    fn rewrite(
        &mut self,
        (before, base): (&Analysis, &Shared),
        fitting: Fitting,
    ) -> Result<Change> {
        let Fitting { mut geometry, outline, numbers } = fitting;
        let (volume, free_is_zero) = (&before.volume, before.writer()?.rules().free_is_zero);
        let image =
            resize::rewrite((volume, base), geometry.as_mut(), &numbers, outline.len, free_is_zero);
        let image = Arc::new(image);
        self.stats = prove(before, &image, outline.format, &numbers)?;
        (self.lengths[1], self.formats[1]) = (outline.len, outline.format);
        self.notes.extend(outline.notes);

        let old_end = self.lengths[0].max(numbers.old.span(numbers.old.range).end());
        let mut spare = spans(numbers.old, volume.free.iter().copied());
        spare.push(Span::between(old_end, outline.len));
        let kept = Span::new(0, outline.len);
        let spare =
            Span::merged(spare.into_iter().filter_map(|it| it.intersection(kept)).collect());
        for &(from, to) in &numbers.moves {
            let place = Span::new(numbers.new.offset(to), numbers.old.bytes(from.len));
            self.bytes_to_move += place.len;
            let in_use = place.split_by(&spare).into_iter().filter(|(_, is_spare)| !is_spare);
            self.bytes_through_journal += in_use.map(|(part, _)| part.len).sum::<u64>();
        }
        Ok(Change {
            after: image,
            watched: volume.metadata(),
            spare,
            spare_is_zero: free_is_zero,
            // The old tables are kept in the journal, since they show whether anything else has
            // changed the volume meanwhile.
            bulk: Some(Span::between(numbers.old.origin, old_end)),
        })
    }
}

/// The result must read as planned, have every file, and need no fix that was not needed before.
fn prove(
    before: &Analysis,
    image: &Arc<Overlay>,
    format: &'static str,
    numbers: &Renumbering,
) -> Result<Stats> {
    let options = Options { format: Some(format), can_grow: true, ..before.options };
    let after = proof::reopen_healthy(&options, image)?;
    let is_known = |code| before.findings.iter().any(|finding| finding.code == code);
    if let Some(new) = after.findings.iter().find(|it| it.fix.is_some() && !is_known(it.code)) {
        return Err(proof::would_leave(&after, new));
    }
    let (volume, units) = (&after.volume, numbers.new);
    let is_as_planned = volume.format == format
        && (volume.units.origin, volume.units.range) == (units.origin, units.range)
        && (&volume.free, &volume.bad) == (&numbers.free, &numbers.bad)
        && volume.label == before.volume.label
        && units.span(units.range).end() <= image.len();
    if !is_as_planned {
        return Err(proof::unproved("the volume would not have the layout that was planned"));
    }
    proof::files_unchanged(before, &after, image, |_| false)?;
    Ok(volume.stats())
}
