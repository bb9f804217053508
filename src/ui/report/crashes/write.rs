//! What one write of a log changed, by field.

use serde::Serialize;

use crate::device::write_log::WriteLog;
use crate::device::{Shared, Span};
use crate::format::disk::{self, Location, Selection};
use crate::job::diff::{self, Side};
use crate::job::image::Image;
use crate::text;

#[derive(Serialize)]
pub struct WriteReport {
    pub write: usize,
    pub offset: u64,
    pub length: u64,
    /// "sectors 19-20".
    #[serde(skip)]
    pub place: String,
    /// The last mark before it, which often names the call that it belongs to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark: Option<String>,
    /// One line for each field or run of fields. Safe to print.
    pub changes: Vec<String>,
}

impl WriteReport {
    pub fn of(image: &Image, log: &WriteLog, write: usize, selection: &Selection) -> Self {
        let (span, states) = (log.write(write).span, [write - 1, write].map(|n| image.at(n)));
        let disk_layout = states.iter().rev().find_map(|state| state.find_volumes(selection).ok());
        let locations = disk_layout.map_or(Vec::new(), |disk_layout| disk_layout.locations);
        let devices = states.map(|state| state.device);
        let mut changes = Vec::new();
        let [old_len, new_len] = devices.each_ref().map(|device| device.len());
        if old_len != new_len {
            changes.push(format!("the image: length {old_len} → {new_len}"));
        }
        for location in &locations {
            changes.extend(in_volume(&devices, location, span, selection));
        }
        let volumes = Span::merged(locations.iter().map(|location| location.span).collect());
        let outside = span.split_by(&volumes).into_iter().filter(|(_, is_inside)| !is_inside);
        changes.extend(outside.filter_map(|(part, _)| outside_volumes(&devices, part)));
        let place = log.place(write);
        let mark = log.last_mark(write).map(String::from);
        Self { write, offset: span.start, length: span.len, place, mark, changes }
    }
}

fn in_volume(
    devices: &[Shared; 2],
    location: &Location,
    written: Span,
    selection: &Selection,
) -> Vec<String> {
    let Some(part) = written.intersection(location.span) else { return Vec::new() };
    let windows = devices.each_ref().map(|device| location.window(device));
    let analyses = devices.each_ref().map(|device| location.open(device, &selection.options).ok());
    let sides =
        [0, 1].map(|n| Side { device: windows[n].as_ref(), analysis: analyses[n].as_ref() });
    let changes = diff::fields(sides, &[Span::new(part.start - location.span.start, part.len)]);
    diff::lines(&changes).into_iter().map(|(_, line)| line).collect()
}

fn outside_volumes([old, new]: &[Shared; 2], part: Span) -> Option<String> {
    let changed = diff::differing([old.as_ref(), new.as_ref()], &[part]);
    let at = changed.first()?.start;
    let bytes = text::count(changed.iter().map(|span| span.len).sum::<u64>(), "byte");
    Some(match disk::describe(new, at).or_else(|| disk::describe(old, at)) {
        Some(structure) => format!("{}: {bytes} changed", structure.name),
        None => format!("{bytes} changed, in no volume that can be read"),
    })
}
