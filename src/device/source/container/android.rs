//! Android's sparse image, after sparse_format.h of libsparse: a header, then chunks that each give
//! the next blocks of the disk.

use std::sync::Arc;

use crc32fast::Hasher;

use super::disk::{Place, VirtualDisk};
use super::file::ContainerFile;
use super::runs::Runs;
use super::{little, open_backing};
use crate::device::{CHUNK, Shared, Span};
use crate::error::Result;

const RAW: u64 = 0xCAC1;
const FILL: u64 = 0xCAC2;
const DONT_CARE: u64 = 0xCAC3;
const CRC32: u64 = 0xCAC4;

const UNPACK: &str = "unpack it with `simg2img FILE disk.img` and open that";

struct Chunk {
    kind: u64,
    /// How much of the disk it gives.
    len: u64,
    body: Span,
}

impl Chunk {
    /// The pattern of a fill, or a checksum. Zeros for a chunk with no body.
    fn word(&self, file: &ContainerFile) -> [u8; 4] {
        let mut word = [0; 4];
        file.device.read(self.body.start, &mut word[..self.body.len.min(4) as usize]);
        word
    }
}

pub fn open(file: &Arc<ContainerFile>, depth: usize) -> Result<Shared> {
    let header = file.device.bytes(Span::new(0, 28));
    if little(&header, 4, 2) != 1 {
        return Err(file.declined("an Android sparse image of an unknown version", UNPACK));
    }
    let (mut at, head_len, block) =
        (little(&header, 8, 2), little(&header, 10, 2), little(&header, 12, 4));
    if at < 28 || head_len < 12 || block == 0 || !block.is_multiple_of(4) {
        return Err(file.damaged("Android sparse", "its header is impossible"));
    }
    let len = block * little(&header, 16, 4);
    let (mut chunks, mut runs, mut rest) = (Vec::new(), Runs::default(), file.bad_entry());
    let mut files = vec![file.clone()];
    for _ in 0..little(&header, 20, 4) {
        let Some(head) = file.exact(Span::new(at, head_len)) else {
            rest = file.cut_short();
            break;
        };
        let body = Span::between(at + head_len, at + little(&head, 8, 4));
        let chunk = Chunk { kind: little(&head, 0, 2), len: block * little(&head, 4, 4), body };
        let place = match (chunk.kind, body.len) {
            _ if chunk.len > len - runs.end() => break,
            (RAW, stored) if stored == chunk.len => Place::Stored(file.clone(), body.start),
            (FILL | CRC32, 4) if body.end() > file.device.len() => file.cut_short(),
            (FILL, 4) if chunk.word(file) != [0; 4] => Place::Fill(chunk.word(file)),
            (DONT_CARE, 0) if chunk.len > 0 && runs.end() + chunk.len == len => {
                match next_part(file, &header, runs.end())? {
                    Some(part) => {
                        let disk = open_backing(part, depth)?;
                        files.push(disk.clone());
                        Place::Stored(disk, runs.end())
                    }
                    None => Place::Zeros,
                }
            }
            (FILL, 4) | (DONT_CARE, 0) => Place::Zeros,
            (CRC32, 4) if chunk.len == 0 => Place::Zeros,
            _ => break,
        };
        runs.push(chunk.len, place);
        chunks.push(chunk);
        at = body.end();
    }
    // A chunk is found only through the one before it.
    runs.push(len - runs.end(), rest);
    let disk = VirtualDisk::open(len, runs, files)?;
    if !checksums_hold(file, &chunks, block) {
        let what =
            "an Android sparse image that fails its checksum, so any part of it may be wrong";
        return Err(file.declined(what, &format!("get it again, or {UNPACK}")));
    }
    Ok(disk)
}

/// `simg2simg` makes parts `NAME.0`, `NAME.1` and so on. Each has the size of the whole disk, and
/// skips what the others hold. This finds the one that goes on where `file` stops, at `end`.
fn next_part(file: &ContainerFile, header: &[u8], end: u64) -> Result<Option<Arc<ContainerFile>>> {
    let name = file.path.file_name().unwrap_or_default().to_string_lossy();
    let (stem, digits) = name.split_at(name.trim_end_matches(|it: char| it.is_ascii_digit()).len());
    let Ok(number) = digits.parse::<u16>().map(u32::from) else { return Ok(None) };
    let part = |step: u32| {
        let name = format!("{stem}{:01$}", number + step, digits.len());
        file.beside(name.as_bytes(), "next part")
    };
    let goes_on = |part: &Arc<ContainerFile>| {
        let head = part.device.bytes(Span::new(0, 20));
        let first = part.device.bytes(Span::new(little(&head, 8, 2), 8));
        let skipped = little(&head, 12, 4) * little(&first, 4, 4);
        head == header[..20] && little(&first, 0, 2) == DONT_CARE && skipped >= end
    };
    match part(1) {
        Err(missing) if part(2).is_ok_and(|later| goes_on(&later)) => Err(missing),
        next => Ok(next.ok().filter(goes_on)),
    }
}

/// A checksum covers all of the disk before it. Few images have one, and only those are read here.
fn checksums_hold(file: &ContainerFile, chunks: &[Chunk], block: u64) -> bool {
    let is_checksum = |chunk: &Chunk| chunk.kind == CRC32 && chunk.body.end() <= file.device.len();
    let Some(last) = chunks.iter().rposition(is_checksum) else { return true };
    // When libsparse writes, it leaves out the gaps and counts one block of each fill.
    let (mut specified, mut as_written) = (Hasher::new(), Hasher::new());
    for chunk in &chunks[..=last] {
        match chunk.kind {
            RAW => {
                let mut own = Hasher::new();
                chunk.body.chunks(CHUNK).for_each(|part| own.update(&file.device.bytes(part)));
                specified.combine(&own);
                as_written.combine(&own);
            }
            CRC32 => {
                let sums = [specified.clone().finalize(), as_written.clone().finalize()];
                if !sums.contains(&u32::from_le_bytes(chunk.word(file))) {
                    return false;
                }
            }
            kind => {
                specified.combine(&repeated(chunk.word(file), chunk.len / 4));
                if kind == FILL {
                    as_written.combine(&repeated(chunk.word(file), block / 4));
                }
            }
        }
    }
    true
}

/// The checksum of `count` copies of `word`, by doubling.
fn repeated(word: [u8; 4], count: u64) -> Hasher {
    let mut sum = Hasher::new();
    for bit in (0..u64::BITS - count.leading_zeros()).rev() {
        sum.combine(&sum.clone());
        if count >> bit & 1 != 0 {
            sum.update(&word);
        }
    }
    sum
}
