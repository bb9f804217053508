//! What a unit's content says about whose it is.

use crate::check::Scan;
use crate::device::{Span, all_zero, used_length};
use crate::model::{Extent, NodeId};
use crate::recover::destroyed::{SECTOR, is_erased};
use crate::recover::found::guess_extension;

/// Fewer zeros than this are common inside binary data, and so mark no end.
const MIN_PADDING: u64 = 8;

/// Whether the content of `unit` ends at the very byte where the last unit of a file of `size`
/// does. Drivers pad the last sector with zeros, and leave old data in the rest of the unit.
/// `None` if the size leaves too little padding to tell.
pub fn ends_in(scan: &Scan, size: u64, unit: u32) -> Option<bool> {
    let units = scan.volume.units;
    let used = size % u64::from(units.size);
    let padding = (used + 1).next_multiple_of(SECTOR).min(units.size.into()) - used;
    if used == 0 || padding < MIN_PADDING {
        return None;
    }
    let bytes = scan.device.sparse_bytes(Span::new(units.offset(unit) + used - 1, 1 + padding));
    Some(bytes[0] != 0 && all_zero(&bytes[1..]))
}

/// Whether `chain`, taken as all of `node` or its end, ends where the size says.
pub fn ends_right(scan: &Scan, node: NodeId, chain: &[Extent]) -> bool {
    chain
        .last()
        .is_some_and(|last| ends_in(scan, scan.volume[node].size, last.last()) == Some(true))
}

/// Whether some sector of `unit` ends in padding, as a file's last does.
pub fn is_padded(scan: &Scan, unit: u32) -> bool {
    let content = scan.unit_content(unit);
    let mut sectors = content.chunks(SECTOR as usize);
    sectors.any(|sector| used_length(sector) as u64 + MIN_PADDING <= sector.len() as u64)
}

pub fn first_sector(scan: &Scan, unit: u32) -> Vec<u8> {
    let units = scan.volume.units;
    scan.device.sparse_bytes(Span::new(units.offset(unit), SECTOR.min(units.size.into())))
}

/// The type of file that starts at `unit`, if it starts with a known signature.
pub fn signature(scan: &Scan, unit: u32) -> Option<&'static str> {
    signature_of(&first_sector(scan, unit))
}

pub fn signature_of(start: &[u8]) -> Option<&'static str> {
    match guess_extension(start) {
        "txt" | "bin" => None,
        extension => Some(extension),
    }
}

/// Whether `node`'s name promises the type that [`signature`] found.
pub fn is_named_as(scan: &Scan, node: NodeId, signature: &str) -> bool {
    let name = scan.volume.name(node);
    let Some(dot) = name.iter().rposition(|&byte| byte == b'.') else { return false };
    let extension = name[dot + 1..].to_ascii_lowercase();
    let usual: &[u8] = match &extension[..] {
        b"jpeg" => b"jpg",
        b"tiff" | b"dng" | b"nef" | b"cr2" | b"arw" => b"tif",
        b"m4a" | b"m4v" | b"3gp" | b"heic" | b"cr3" => b"mp4",
        b"docx" | b"xlsx" | b"pptx" | b"odt" | b"jar" => b"zip",
        b"webm" => b"mkv",
        other => other,
    };
    usual == signature.as_bytes()
}

/// Whether `unit` starts as one does that nothing was ever written to.
pub fn is_unwritten(scan: &Scan, unit: u32) -> bool {
    let start = first_sector(scan, unit);
    all_zero(&start) && scan.is_blank(&[Extent::unit(unit)])
        || is_erased(&start) && is_erased(&scan.unit_content(unit))
}
