//! Checking the content of one file, and deciding whether a fault in it is damage.
//!
//! A healthy volume may hold half a download, a web page named `.jpg` or a log padded with zeros.
//! So where the volume shows no fault in a file, only signs of a failing medium count as damage.

use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{Flags, NodeId};
use crate::recover::content::{self, Expected, FileType, Gathered, Verdict, Vouched};
use crate::recover::destroyed::SECTOR;

/// What a file's content says of it.
#[derive(Clone, Copy)]
pub enum ContentCheck {
    /// Its type has no validator.
    Unchecked,
    /// It ends here, which may be before its size. Text is not vouched for.
    Ends {
        len: u64,
        vouched: Option<Vouched>,
    },
    Unfinished {
        len: u64,
    },
    /// It is valid as far as it goes, but stops too early.
    CutShort,
    Broken {
        good: u64,
        at: u64,
    },
    /// It is named as text, and has binary data at this byte.
    Binary {
        at: u64,
    },
    NotAsNamed(FileType),
}

/// How sure the volume is that these are the file's bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// Nothing is wrong with the file or its volume.
    Full,
    /// Nothing is wrong with the file, but its volume has errors.
    DamagedVolume,
    /// Its chain was damaged, or other files may have overwritten it.
    None,
}

/// What the content says, and whether that may be how the file was written.
pub fn examine(analysis: &Analysis, node: NodeId, trust: Trust) -> (ContentCheck, bool) {
    let (volume, device) = (&analysis.volume, analysis.device.as_ref());
    let size = volume.valid_len(node);
    let file = Gathered::of_node(device, volume, node, size);
    // A damaged file's size may be only that of its chain.
    let is_sized =
        !volume.condition(node).is_doubtful() && !volume[node].flags.has(Flags::UNRECORDED);
    let check = check(&file, is_sized, Expected::of(volume.name(node)), volume.units.size.into());
    let is_as_written = match trust {
        Trust::None => {
            let is_cut_short = matches!(check, ContentCheck::CutShort);
            size == 0 || is_cut_short && !volume.condition(node).is_doubtful()
        }
        // The chain of a deleted file shows where it lay, but not that it is still there.
        _ if volume[node].flags.has(Flags::DELETED)
            && matches!(check, ContentCheck::Ends { .. }) =>
        {
            false
        }
        _ => !shows_damage(&file, check, trust),
    };
    (check, is_as_written)
}

fn check(file: &dyn Device, is_sized: bool, expected: Expected, cluster: u64) -> ContentCheck {
    let head = sector_at(file, 0);
    match (expected.type_of(&head), expected) {
        (Some(file_type), _) => check_typed(file, is_sized, file_type, expected, cluster),
        (None, Expected::Typed(named)) if !expected.admits(&head) => {
            ContentCheck::NotAsNamed(named)
        }
        (None, Expected::Text) if file.len() > 0 => match content::text_length(file) {
            None => ContentCheck::Unchecked,
            Some(len) if len == file.len() => ContentCheck::Ends { len, vouched: None },
            Some(at) => ContentCheck::Binary { at },
        },
        (None, _) => ContentCheck::Unchecked,
    }
}

fn check_typed(
    file: &dyn Device,
    is_sized: bool,
    file_type: FileType,
    expected: Expected,
    cluster: u64,
) -> ContentCheck {
    let validate = if is_sized { content::validate_sized } else { content::validate };
    let found = validate(file_type, file);
    // A decoder may run through zeros to the file's end. Silence and plain pixels are blank anyway.
    let ends_in_blank = || {
        !file_type.has_plain_data()
            && content::is_blank(&sector_at(file, file.len().saturating_sub(SECTOR)))
    };
    match found.verdict {
        _ if found.hit_limit => ContentCheck::Unchecked,
        Verdict::Whole { len, .. } => {
            ContentCheck::Ends { len, vouched: Some(found.vouched(cluster, file.len())) }
        }
        Verdict::Unfinished { len } => ContentCheck::Unfinished { len },
        // Many formats that are not known here start as a ZIP or a TIFF does.
        Verdict::Broken { .. } if expected == Expected::Anything => ContentCheck::Unchecked,
        Verdict::Broken { at, .. } if at == file.len() && !ends_in_blank() => {
            ContentCheck::CutShort
        }
        Verdict::Broken { good, at } => ContentCheck::Broken { good, at },
        Verdict::Unknown => ContentCheck::Unchecked,
    }
}

fn sector_at(file: &dyn Device, at: u64) -> Vec<u8> {
    file.bytes(Span::new(at, file.len().saturating_sub(at).min(SECTOR)))
}

/// Media fail by the sector: one is erased, or holds other data.
fn shows_damage(file: &dyn Device, check: ContentCheck, trust: Trust) -> bool {
    let is_destroyed = |at: u64| {
        let sector = sector_at(file, at);
        content::is_blank(&sector) || trust == Trust::DamagedVolume && looks_random(&sector)
    };
    match check {
        ContentCheck::Broken { .. } => true,
        ContentCheck::Ends { vouched, .. } => vouched == Some(Vouched::BrokenPicture),
        // A writer that pads a text with zeros seldom stops at a sector's boundary.
        ContentCheck::Binary { at } => is_destroyed(at / SECTOR * SECTOR),
        ContentCheck::NotAsNamed(named) => {
            let tail = sector_at(file, file.len().saturating_sub(SECTOR));
            is_destroyed(0) || file.len() > SECTOR && content::ends_like(named, &tail)
        }
        _ => false,
    }
}

/// A sector of random or compressed data has about 221 different bytes. Text and headers have
/// fewer than half of all 256.
fn looks_random(sector: &[u8]) -> bool {
    let mut seen = [false; 256];
    for &byte in sector {
        seen[usize::from(byte)] = true;
    }
    seen.iter().filter(|&&is_seen| is_seen).count() > 128
}
