//! Free units that a repair should not give out, since they may still hold what somebody wants.

use std::sync::Arc;

use crate::device::{Overlay, Shared};
use crate::editor::Editor;
use crate::format::{self, Analysis, Options};
use crate::model::{Extent, Finding, Flags, Runs, Structure, Target};

pub struct KeepClear {
    /// Marked free, though an entry points to them. Using one would cross-link it with that entry
    /// if its fix is left, and overwrite the likeliest place of its data if it is not.
    pointed_to: Vec<Extent>,
    /// Where deleted files lie. These are given out if nothing else is free.
    deleted: Vec<Extent>,
}

impl KeepClear {
    /// `seen` is the check of `image`, and `left` are its findings that will not be fixed.
    pub fn find(seen: &Analysis, image: &Arc<Overlay>, left: &[&Finding]) -> Self {
        Self { pointed_to: pointed_to(seen, left), deleted: deleted(seen, image) }
    }

    pub fn overlaps(&self, extents: &[Extent]) -> bool {
        extents.without(&self.pointed_to).without(&self.deleted).total() < extents.total()
    }

    /// Returns the units that it takes out of the editor's free space.
    pub fn apply(&self, editor: &mut Editor) -> Vec<Extent> {
        for &extent in &self.pointed_to {
            editor.work.free.remove(extent);
        }
        editor.work.free.spare(self.deleted.clone());
        self.pointed_to.clone()
    }
}

/// The entry of a file whose content is determined, and which is fixed, points nowhere else that matters.
fn pointed_to(seen: &Analysis, left: &[&Finding]) -> Vec<Extent> {
    let volume = &seen.volume;
    let doubtful = volume.damage.iter().filter(|(_, damage)| damage.condition.is_doubtful());
    let nodes = doubtful.map(|(&node, _)| node).chain(left.iter().flat_map(|left| left.nodes()));
    let spans = left.iter().flat_map(|finding| finding.places()).filter_map(|(_, span)| span);
    let at_fault = spans.filter_map(|span| seen.driver.structure_at(seen, span.start));
    let structures = nodes.filter_map(|node| seen.entry(node)).chain(at_fault);
    let targets = Extent::merged(structures.flat_map(units_named_in));
    targets.without(&targets.without(&volume.free))
}

fn units_named_in(structure: Structure) -> impl Iterator<Item = Extent> {
    structure.fields.into_iter().filter_map(|field| match field.target? {
        Target::Unit(unit) => Some(Extent::unit(unit)),
        _ => None,
    })
}

fn deleted(seen: &Analysis, image: &Arc<Overlay>) -> Vec<Extent> {
    // Such a format erases what it deletes.
    if seen.writer().is_ok_and(|writer| writer.rules().free_is_zero) {
        return Vec::new();
    }
    let device: Shared = image.clone();
    let options = Options { deleted: true, thorough: false, ..seen.options };
    let Ok(Analysis { volume, .. }) = format::open(&device, &options) else { return Vec::new() };
    let deleted = volume.ids().filter(|&id| volume[id].flags.has(Flags::DELETED));
    Extent::merged(deleted.flat_map(|id| volume.extents(id)).copied())
}
