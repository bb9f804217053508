//! Finding a field by its address and its name.

use crate::device::{Device, Overlay, Span};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::{Coding, Field, Meaning, NodeId, Storage, Structure};
use crate::text;

/// How far into a cluster or a region a field is looked for.
const REACH: u64 = 64 << 10;

/// The name of the field that any byte has: the bytes from there on, in hexadecimal.
pub const BYTES: &str = "bytes";

pub fn bytes_from(offset: u64, end: u64) -> Field {
    Field {
        name: BYTES,
        help: "Plain bytes, in hexadecimal.",
        span: Span::between(offset, end),
        value: String::new(),
        target: None,
        coding: Coding { meaning: Meaning::Raw, ..Coding::number(Storage::Whole) },
    }
}

/// Cuts a field of plain bytes to those that `image` has changed, and returns their new value.
pub fn shorten_to_change(field: &mut Field, image: &Overlay) -> String {
    field.span.len = image.changes().first().map_or(0, |(span, _)| span.len);
    let shown = |device: &dyn Device| {
        let more = if field.span.len > 16 { "..." } else { "" };
        text::hex(&device.bytes(Span::new(field.span.start, field.span.len.min(16)))) + more
    };
    let (old, new) = (shown(image.base().as_ref()), shown(image));
    field.value = old;
    new
}

/// The structures that have bytes in `span`.
pub fn structures_in(analysis: &Analysis, span: Span) -> Vec<Structure> {
    let (mut found, mut at) = (Vec::new(), span.start);
    while at < span.end().min(span.start.saturating_add(REACH)) {
        let structure = analysis.describe(at);
        at = structure.span.end().max(at + 1);
        found.push(structure);
    }
    found
}

/// The header, which stands for the volume as the root does.
pub fn headers(analysis: &Analysis) -> Vec<Structure> {
    let is_header =
        |name: &str| ["boot", "header", "superblock", "FSInfo"].iter().any(|it| name.contains(it));
    let regions = analysis.volume.regions.iter();
    let regions = regions.filter(|it| is_header(&it.name) && !it.name.contains("backup"));
    regions.flat_map(|region| structures_in(analysis, region.span)).collect()
}

/// The slot that names a node, where that is not its entry: a directory's slot for an inode.
pub fn naming_slot(analysis: &Analysis, node: NodeId) -> Option<Structure> {
    let volume = &analysis.volume;
    let dir = Some(volume[node].parent()).filter(|&dir| dir != NodeId::NONE)?;
    let (number, name) = (volume[node].number.to_string(), text::escape(volume.name(node)));
    let has = |slot: &Structure, value: &str| slot.fields.iter().any(|it| it.value == value);
    let runs = volume.extents(dir).iter().filter(|run| !run.is_hole());
    let mut slots = runs.flat_map(|&run| structures_in(analysis, volume.units.span(run)));
    slots.find(|slot| has(slot, &number) && has(slot, &format!("\"{name}\"")))
}

/// Names compare without case, and with `-` or `_` for a space, which spares the shell's quotes.
pub fn is_called(name: &str, typed: &str) -> bool {
    let letters = |name: &str| name.to_lowercase().replace([' ', '-', '_', ','], "");
    letters(name) == letters(typed)
}

/// The one field called `name`, and the name of its structure. Of several, the one that holds
/// `offset` counts. `start` is where the volume starts in the image.
pub fn field_called(
    structures: &[Structure],
    name: &str,
    offset: Option<u64>,
    start: u64,
) -> Result<(String, Field)> {
    let all = || structures.iter().flat_map(|it| it.fields.iter().map(move |field| (it, field)));
    let named: Vec<_> = all().filter(|(_, field)| is_called(field.name, name)).collect();
    let pointed_at =
        named.iter().find(|(_, field)| offset.is_some_and(|at| field.span.contains(at)));
    let name = text::escape(name.as_bytes());
    match (pointed_at, &named[..]) {
        (Some(&(structure, field)), _) | (None, &[(structure, field)]) => {
            Ok((structure.name.clone(), field.clone()))
        }
        (None, []) => {
            let mut known = Vec::new();
            for name in all().map(|(_, field)| field.name).chain([BYTES]) {
                if !known.contains(&name) {
                    known.push(name);
                }
            }
            let known = known.join("; ");
            Err(Error::not_found(format!("there is no field '{name}' there. Choose from: {known}")))
        }
        (None, _) => {
            let offsets = named.iter().map(|(_, field)| format!("{:#x}", start + field.span.start));
            Err(Error::refused(format!(
                "{} fields there are called '{name}'; give the offset of one as the address: {}",
                named.len(),
                text::first_few(offsets, 6)
            )))
        }
    }
}
