//! Places in a volume, as findings print them and people type them.

use crate::device::Span;
use crate::error::{Error, Hint, Result};
use crate::format::Analysis;
use crate::format::disk::{DiskLayout, Location};
use crate::model::{Extent, Kind, NodeId, Region, Target};
use crate::recover::destroyed::SECTOR;
use crate::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Address {
    /// Counted from the start of the volume.
    Offset(u64),
    Node(NodeId),
}

/// The bytes that an address stands for.
pub struct AddressedBytes {
    /// Counted from the start of the volume.
    pub span: Span,
    /// Says so if these are not the bytes that were asked for.
    pub remark: Option<String>,
}

/// An address before it is looked up.
#[derive(Debug, PartialEq, Eq)]
enum Typed {
    Offset(u64),
    /// Of 512 bytes, from the start of the image, as `dd`, `fdisk` and write logs count them.
    Sector(u64),
    Unit(u64),
    Numbered(u64),
    Path,
}

fn classify(text: &str) -> Typed {
    let text = text.trim().to_ascii_lowercase();
    let (word, rest) = text.split_at(text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(0));
    // Of a range or list, such as "clusters 40-43, 50", the first counts.
    let listed = rest.trim_start_matches([' ', ':', '=', '#', '@']).split(['-', ',', '+']);
    let numbers: Vec<u64> =
        listed.map(text::parse_size).collect::<Result<_, _>>().unwrap_or_default();
    let Some(&number) = numbers.first() else { return Typed::Path };
    match word.strip_suffix('s').unwrap_or(word) {
        "" | "at" | "offset" | "byte" => Typed::Offset(number),
        "sector" | "lba" => Typed::Sector(number),
        "cluster" | "block" => Typed::Unit(number),
        "record" | "inode" => Typed::Numbered(number),
        _ => Typed::Path,
    }
}

/// The offset in the image, if `text` is one. It need not lie in any volume.
pub fn image_offset(text: &str) -> Option<u64> {
    match classify(text) {
        Typed::Offset(offset) => Some(offset),
        Typed::Sector(number) => Some(number.saturating_mul(SECTOR)),
        _ => None,
    }
}

/// The bytes of the image, if `text` is `sector N`.
pub fn sector(text: &str) -> Option<Span> {
    let start = image_offset(text).filter(|_| matches!(classify(text), Typed::Sector(_)))?;
    Some(Span::new(start, SECTOR))
}

/// The number, if `text` is `cluster N` or `block N`.
pub fn unit_number(text: &str) -> Option<u32> {
    let Typed::Unit(number) = classify(text) else { return None };
    number.try_into().ok()
}

pub fn is_path(text: &str) -> bool {
    classify(text) == Typed::Path
}

/// The volume that an offset or a sector lies in, or else the only one.
pub fn volume_of<'a>(disk: &'a DiskLayout, text: &str) -> Result<&'a Location> {
    let holder = |offset| disk.locations.iter().find(|location| location.span.contains(offset));
    image_offset(text).and_then(holder).map_or_else(|| disk.only(), Ok)
}

/// Reads an offset in the image, `sector N`, `cluster N`, `block N`, `record N`, `inode N`, or a path.
/// A path that looks like one of the others needs its leading slash.
pub fn parse(analysis: &Analysis, volume_start: u64, text: &str) -> Result<Address> {
    parse_as(analysis, volume_start, text, Kind::File)
}

/// Like [`parse`]. Of a file and a directory with one name, it takes the `preferred`.
pub fn parse_as(
    analysis: &Analysis,
    volume_start: u64,
    text: &str,
    preferred: Kind,
) -> Result<Address> {
    let node = match classify(text) {
        Typed::Path => Some(node_at(analysis, text, preferred)?),
        Typed::Numbered(number) => node_numbered(analysis, number),
        _ => None,
    };
    match node {
        Some(node) => Ok(Address::Node(node)),
        None => Ok(Address::Offset(locate(analysis, volume_start, text)?.span.start)),
    }
}

/// Like [`parse`], but gives the bytes.
pub fn locate(analysis: &Analysis, volume_start: u64, text: &str) -> Result<AddressedBytes> {
    let (found, named) = match classify(text) {
        Typed::Offset(offset) => (offset_in(analysis, volume_start, offset), None),
        Typed::Sector(number) => {
            let first = offset_in(analysis, volume_start, number.saturating_mul(SECTOR));
            (first.map(|first| Span::new(first.start, SECTOR)), None)
        }
        Typed::Unit(number) => (unit(analysis, number), Some((analysis.volume.units.noun, number))),
        Typed::Numbered(number) => {
            (numbered(analysis, number), analysis.volume.numbering.map(|noun| (noun, number)))
        }
        Typed::Path => (span_of(analysis, node_at(analysis, text, Kind::File)?), None),
    };
    let error = match found {
        Ok(span) => return Ok(AddressedBytes { span, remark: None }),
        Err(error) => error,
    };
    // A damaged field may hold a number that does not exist. Its finding knows where that is.
    let Some((noun, number)) = named else { return Err(error) };
    let finding = analysis.findings.iter().find(|it| mentions(&it.message, noun, number));
    let span = finding.and_then(|finding| finding.span).ok_or(error)?;
    let remark = format!("there is no {noun} {number}; showing the damaged bytes that name it");
    Ok(AddressedBytes { span, remark: Some(remark) })
}

/// Like [`locate`], but never gives other bytes than those that were asked for.
pub fn locate_exactly(analysis: &Analysis, volume_start: u64, text: &str) -> Result<Span> {
    match locate(analysis, volume_start, text)? {
        AddressedBytes { span, remark: None } => Ok(span),
        _ => Err(Error::not_found(format!(
            "there is no {}; `whois` shows the damaged bytes that name it",
            text::escape(text.as_bytes())
        ))),
    }
}

/// Whether `message` has "block 7", or "blocks 7-9".
fn mentions(message: &str, noun: &str, number: u64) -> bool {
    let words: Vec<&str> = message.split(|c: char| !c.is_ascii_alphanumeric()).collect();
    let is_it =
        |pair: &[&str]| pair[0].trim_end_matches('s') == noun && pair[1].parse() == Ok(number);
    words.windows(2).any(is_it)
}

fn node_at(analysis: &Analysis, path: &str, preferred: Kind) -> Result<NodeId> {
    match analysis.lookup(path.as_bytes(), preferred) {
        Err(error) if !path.starts_with('/') => Err(error.then(&format!(
            "An address is an offset such as 0x4200, `{} 7`, or a path",
            analysis.volume.units.noun
        ))),
        found => found,
    }
}

/// The bytes that a node's address stands for: its entry, or else the start of its content.
fn span_of(analysis: &Analysis, node: NodeId) -> Result<Span> {
    let volume = &analysis.volume;
    let content = || Some(Span::new(volume.offset_in(node, 0)?, volume.units.bytes(1)));
    // A root outside the data area has a region to itself.
    let region = || {
        let is_root = |region: &&Region| node == NodeId::ROOT && region.name.contains("root");
        volume.regions.iter().find(is_root).map(|region| region.span)
    };
    analysis
        .entry_span(node)
        .or_else(content)
        .or_else(region)
        .ok_or_else(|| Error::not_found(format!("{} has no bytes of its own", volume.shown(node))))
}

fn offset_in(analysis: &Analysis, volume_start: u64, offset: u64) -> Result<Span> {
    let units = analysis.volume.units;
    // A finding may point into the part that a truncated image lacks.
    let len = analysis.device.len().max(units.span(units.range).end());
    let inside = offset.checked_sub(volume_start).filter(|&inside| inside < len);
    inside.map(|inside| Span::new(inside, 1)).ok_or_else(|| {
        Error::not_found(format!(
            "offset {offset} is outside the volume, which has offsets {volume_start} to {} of the image",
            volume_start.saturating_add(len).saturating_sub(1)
        ))
    })
}

fn unit(analysis: &Analysis, number: u64) -> Result<Span> {
    let units = analysis.volume.units;
    let span = match u32::try_from(number) {
        Ok(unit) if units.range.contains(unit) => Some(units.span(Extent::unit(unit))),
        Ok(unit) => analysis.driver.span_outside_model(Target::Unit(unit)),
        Err(_) => None,
    };
    span.ok_or_else(|| {
        let (noun, all) = (units.noun, units.name(&[units.range]));
        Error::not_found(format!("there is no {noun} {number}; the data area has {all}"))
    })
}

fn node_numbered(analysis: &Analysis, number: u64) -> Option<NodeId> {
    analysis.node_numbered(u32::try_from(number).ok()?)
}

fn numbered(analysis: &Analysis, number: u64) -> Result<Span> {
    if let Some(node) = node_numbered(analysis, number) {
        return span_of(analysis, node);
    }
    let target = u32::try_from(number).ok().map(Target::NodeNumber);
    let span = target.and_then(|target| analysis.driver.span_outside_model(target));
    span.ok_or_else(|| match analysis.volume.numbering {
        Some(noun) => {
            Error::not_found(format!("there is no {noun} {number} in use")).hint(Hint::ListRecords)
        }
        None => Error::not_found(format!(
            "{} does not number its files; give a path",
            analysis.volume.format
        )),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_findings_print_them() {
        for (text, expected) in [
            ("4096", Typed::Offset(4096)),
            ("0x1000", Typed::Offset(4096)),
            ("offset 4K", Typed::Offset(4096)),
            ("at 0x1000+4", Typed::Offset(4096)),
            ("cluster 7", Typed::Unit(7)),
            ("Cluster:0x10", Typed::Unit(16)),
            ("clusters 40-43, 50", Typed::Unit(40)),
            ("sectors 19-20", Typed::Sector(19)),
            ("block7", Typed::Unit(7)),
            ("inode 3", Typed::Numbered(3)),
            ("record #3", Typed::Numbered(3)),
            ("/cluster 7", Typed::Path),
            ("/2024", Typed::Path),
            ("2024.txt", Typed::Path),
            ("2024-01-01.log", Typed::Path),
            ("notes", Typed::Path),
            ("file7", Typed::Path),
        ] {
            assert_eq!(classify(text), expected, "{text}");
        }
    }
}
