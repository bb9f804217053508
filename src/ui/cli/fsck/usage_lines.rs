//! The lines of `fsck.fat -v` that other programs read.

use std::path::PathBuf;

use crate::error::Result;
use crate::format::disk::Selection;
use crate::job::image::Image;
use crate::model::Extent;
use crate::text;

/// libblockdev, and so udisks, takes the counts of `-v` from the first line that starts with the
/// device's name. So no line of the `report` before them may start with it.
pub fn without_leading_names(report: &str, images: &[PathBuf]) -> String {
    let names: Vec<String> = images.iter().map(|path| text::host_path(path)).collect();
    let mut changed = String::new();
    for line in report.split_inclusive('\n') {
        if names.iter().any(|name| line.starts_with(name)) {
            changed += "Volume ";
        }
        changed += line;
    }
    changed
}

/// What `-v` adds. GParted and udisks read the used space of a volume from these lines, and udisks
/// expects the count of clusters to come last.
pub fn of(image: &Image, selection: &Selection) -> Result<String> {
    let mut lines = String::new();
    for location in &image.find_volumes(selection)?.locations {
        let volume = location.open(&image.device, &selection.options)?.volume;
        let (units, stats) = (volume.units, volume.stats());
        let free: u32 = volume.free.iter().map(|run: &Extent| run.len).sum();
        lines += &format!(
            "{:10} bytes per cluster\nData area starts at byte {}\n{}: {} files, {}/{} clusters\n",
            units.size,
            units.offset(units.range.start),
            text::host_path(&image.path),
            stats.files + stats.directories,
            units.range.len.saturating_sub(free),
            units.range.len,
        );
    }
    Ok(lines)
}
