//! Saying what a container has lost, where no volume's check would say it.

use crate::device::{Device, Span};
use crate::error::{Error, Result};
use crate::format::disk::{DiskLayout, Selection};
use crate::model::{Code, Finding};
use crate::text;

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
    let mut partitions = layout.locations.iter().chain(layout.skipped.iter().map(|(it, _)| it));
    if partitions.any(|it| it.partition.is_some() && it.span.end() > image.len())
        && let Some(finding) =
            layout.findings.iter_mut().find(|it| it.code == Code::PartitionMisplaced)
    {
        finding.message.extend(image.why_missing(image.len()).map(|why| format!("; {why}")));
    }
    // A download that stops inside an ext4 partition leaves the boot partition sound.
    if let Some(why) = why.filter(|_| selection.partition.is_none() && selection.offset.is_none()) {
        let volumes = Span::merged(layout.locations.iter().map(|it| it.span).collect());
        let parts = image.unreadable().into_iter().flat_map(|bad| bad.split_by(&volumes));
        let outside: Vec<Span> =
            parts.filter(|(_, is_inside)| !is_inside).map(|(part, _)| part).collect();
        if let Some(&first) = outside.first() {
            let bytes = text::count(outside.iter().map(|part| part.len).sum::<u64>(), "byte");
            let message = format!("{bytes} outside the checked volumes could not be read: {why}");
            layout.findings.push(Finding::new(Code::SectorUnreadable, message).at(first));
        }
    }
    Ok(layout)
}
