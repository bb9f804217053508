//! `whois`.

use std::io::{self, Write};
use std::path::Path;

use serde_json::json;

use super::arguments::InspectArguments;
use super::open::{note_if_damaged, open_image, volume_at};
use super::output::Output;
use super::stat::{
    field_document, findings_where, structure_document, write_fields, write_findings,
};
use crate::device::Span;
use crate::error::{Error, Result};
use crate::format::disk::{self, Location, Selection};
use crate::job::address::{self, AddressedBytes};
use crate::job::image::Image;
use crate::model::{Extent, Structure};
use crate::text;
use crate::ui::cli::{Done, exit, note};
use crate::ui::report::FindingReport;

/// What is known of one byte.
struct ByteInfo {
    /// Counted from the image's start.
    offset: u64,
    /// What the structure's spans count from.
    start: u64,
    structure: Structure,
    partition: Option<u32>,
    /// The cluster or block, as a number and by name.
    unit: Option<(u32, String)>,
    /// The file that the structure belongs to, then any other that claims the unit.
    paths: Vec<String>,
    /// Which byte of the first file's content it is.
    position: Option<u64>,
    /// Where the byte is stored, if it comes from a log that is not replayed yet.
    replayed_from: Option<u64>,
    findings: Vec<FindingReport>,
}

pub fn run(arguments: &InspectArguments, path: &Path, typed: &str, out: &mut Output) -> Done {
    explain(arguments, &open_image(arguments, path)?, typed, out)
}

pub fn explain(arguments: &InspectArguments, image: &Image, typed: &str, out: &mut Output) -> Done {
    let disk_layout = image.find_volumes(&arguments.selection())?;
    let holder =
        |offset| disk_layout.locations.iter().find(|location| location.span.contains(offset));
    let answer = match address::image_offset(typed).map(|offset| (offset, holder(offset))) {
        Some((offset, None)) if disk_layout.scheme.is_some() => {
            outside_volumes(arguments, image, offset)?
        }
        Some((_, Some(location))) => in_volume(arguments, image, location, typed)?,
        _ => in_volume(arguments, image, disk_layout.only()?, typed)?,
    };
    if out.json {
        answer.write_json(out)?;
    } else {
        answer.write(out)?;
    }
    Ok(exit::CLEAN)
}

fn in_volume(
    arguments: &InspectArguments,
    image: &Image,
    location: &Location,
    typed: &str,
) -> Result<ByteInfo> {
    let opened = volume_at(arguments, image, location)?;
    note_if_damaged(&opened);
    let (analysis, volume) = (&opened.analysis, &opened.analysis.volume);
    let AddressedBytes { span: Span { start: at, .. }, remark } =
        address::locate(analysis, opened.start, typed)?;
    if let Some(remark) = remark {
        note(remark);
    }
    let (structure, unit) = (analysis.describe(at), volume.units.at(at));
    let claimants = unit.filter(|&unit| volume.cross_linked.iter().any(|run| run.contains(unit)));
    let claimants = claimants.into_iter().flat_map(|unit| volume.owners_of(unit));
    let owners =
        structure.node.into_iter().chain(claimants.filter(|&id| Some(id) != structure.node));
    let touches = |span: Option<Span>| span.is_some_and(|span| span.contains(at));
    Ok(ByteInfo {
        offset: opened.start + at,
        start: opened.start,
        partition: location.partition,
        unit: unit.map(|unit| (unit, volume.units.name(&[Extent::unit(unit)]))),
        paths: owners.map(|id| volume.shown(id)).collect(),
        position: structure.node.and_then(|node| {
            volume.position_in(node, at).filter(|&position| position < volume.readable_len(node))
        }),
        replayed_from: analysis.replayed_from(at).map(|from| opened.start + from),
        findings: findings_where(&opened, |found| found.places().any(|(_, span)| touches(span))),
        structure,
    })
}

/// A byte of the partition table, of a partition that is not being read, or of neither.
fn outside_volumes(arguments: &InspectArguments, image: &Image, offset: u64) -> Result<ByteInfo> {
    let len = image.device.len();
    if offset >= len {
        let has = text::count(len, "byte");
        return Err(Error::not_found(format!(
            "offset {offset} is past the end of the image, which has {has}"
        )));
    }
    let whole = image.find_volumes(&Selection { partition: None, ..arguments.selection() });
    let disk_layout = whole.or_else(|_| image.find_volumes(&arguments.selection()))?;
    let location = disk_layout.location_at(offset);
    let structure = disk::describe(&image.device, offset)
        .unwrap_or_else(|| disk_layout.describe_gap(len, offset, "space outside the partitions"));
    let here = disk_layout
        .findings
        .iter()
        .filter(|found| found.span.is_some_and(|span| span.contains(offset)));
    let findings =
        here.map(|found| FindingReport::new(found, None, 0, &Default::default())).collect();
    let (partition, (unit, paths, position, replayed_from)) =
        (location.and_then(|location| location.partition), Default::default());
    Ok(ByteInfo {
        offset,
        start: 0,
        structure,
        partition,
        unit,
        paths,
        position,
        replayed_from,
        findings,
    })
}

impl ByteInfo {
    fn write_json(&self, out: &mut Output) -> io::Result<()> {
        let field = self.structure.field_at(self.offset - self.start);
        out.document(&json!({
            "offset": self.offset,
            "partition": self.partition,
            "unit": self.unit.as_ref().map(|(number, _)| number),
            "path": self.paths.first(),
            "position": self.position,
            "replayed_from": self.replayed_from,
            "other_paths": self.paths.get(1..).unwrap_or_default(),
            "field": field.map(|field| field_document(field, self.start)),
            "structure": structure_document(&self.structure, self.start),
            "findings": self.findings,
        }))
    }

    fn write(&self, out: &mut Output) -> io::Result<()> {
        let Self { offset, start, structure, .. } = self;
        writeln!(out, "offset {offset:#x} ({offset})")?;
        if let Some(number) = self.partition {
            out.fact("partition", number)?;
        }
        let (len, at) = (text::count(structure.span.len, "byte"), start + structure.span.start);
        out.fact("structure", format!("{}, {len} at {at:#x}", structure.name))?;
        if let Some((_, name)) = &self.unit {
            out.fact("located in", name)?;
        }
        if let Some(from) = self.replayed_from {
            out.fact("shown as", format!("after the log is replayed, from its copy at {from:#x}"))?;
            out.fact("", "`hex` shows the bytes that are in the image now")?;
        }
        if let Some(field) = structure.field_at(offset - start) {
            out.fact("field", format!("{} = {}", field.name, field.value))?;
            out.fact("", field.help)?;
        }
        for (index, path) in self.paths.iter().enumerate() {
            match (index, self.position) {
                (0, Some(position)) => {
                    out.fact("belongs to", format!("{path}, as byte {position}"))
                }
                (0, None) => out.fact("belongs to", path),
                _ => out.fact("also claimed by", path),
            }?;
        }
        if structure.fields.len() > 1 {
            writeln!(out, "\n{}", structure.name)?;
            write_fields(structure, *start, out)?;
        }
        write_findings(&self.findings, out)
    }
}
