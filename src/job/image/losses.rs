//! Saying what a container has lost, where no volume's check would say it.

use super::Image;
use crate::device::{Device, Span};
use crate::error::{Error, Result};
use crate::format::disk::{DiskLayout, Selection};
use crate::model::{Code, Finding};
use crate::text;
use crate::write::plan::table::{TableOutcome, TableRepair};

pub fn explain(
    image: &dyn Device,
    selection: &Selection,
    layout: Result<DiskLayout>,
) -> Result<DiskLayout> {
    let why = image.why_unreadable();
    let mut layout = match (layout, &why) {
        // "Unknown format" is no fact about bytes that were never read.
        (Err(error), Some(why)) => {
            let message = format!("{why}; in what can be read, {}", error.message());
            return Err(Error::new(error.kind(), message).with_hints_of(&error));
        }
        (layout, _) => layout?,
    };
    let mut findings = std::mem::take(&mut layout.findings);
    name_missing_end(image, &layout, findings.iter_mut());
    findings.extend(outside_volumes(image, selection, &layout));
    Ok(DiskLayout { findings, ..layout })
}

/// The same for the findings of a check, which come from the plan for the `table`.
pub fn explain_table(image: &Image, selection: &Selection, table: &mut TableRepair) {
    let device = image.device.as_ref();
    if device.why_unreadable().or_else(|| device.why_missing(device.len())).is_none() {
        return;
    }
    let Ok(layout) = image.with_table(table).find_volumes(selection) else { return };
    name_missing_end(device, &layout, table.outcomes.iter_mut().map(|it| &mut it.finding));
    if let Some(finding) = outside_volumes(device, selection, &layout) {
        table.outcomes.push(TableOutcome { finding, written: Vec::new() });
    }
}

fn name_missing_end<'a>(
    image: &dyn Device,
    layout: &DiskLayout,
    mut findings: impl Iterator<Item = &'a mut Finding>,
) {
    let mut partitions = layout.locations.iter().chain(layout.skipped.iter().map(|(it, _)| it));
    if partitions.any(|it| it.partition.is_some() && it.span.end() > image.len())
        && let Some(finding) = findings.find(|it| it.code == Code::PartitionMisplaced)
    {
        finding.message.extend(image.why_missing(image.len()).map(|why| format!("; {why}")));
    }
}

/// A download that stops inside an ext4 partition leaves the boot partition sound.
fn outside_volumes(
    image: &dyn Device,
    selection: &Selection,
    layout: &DiskLayout,
) -> Option<Finding> {
    let is_whole_disk = selection.partition.is_none() && selection.offset.is_none();
    let why = image.why_unreadable().filter(|_| is_whole_disk)?;
    let volumes = Span::merged(layout.locations.iter().map(|it| it.span).collect());
    let parts = image.unreadable().into_iter().flat_map(|bad| bad.split_by(&volumes));
    let outside: Vec<Span> =
        parts.filter(|(_, is_inside)| !is_inside).map(|(part, _)| part).collect();
    let bytes = text::count(outside.iter().map(|part| part.len).sum::<u64>(), "byte");
    let message = format!("{bytes} outside the checked volumes could not be read: {why}");
    Some(Finding::new(Code::SectorUnreadable, message).at(*outside.first()?))
}
