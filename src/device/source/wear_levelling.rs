//! ESP-IDF's wear levelling, version 2, which shifts the pages of a FAT volume round its partition.
//!
//! The partition holds the volume and one spare page, then two copies of a state, then a sector of
//! configuration. Every few erases the page after the spare one is copied into it, and a record is
//! added to the state. When the spare page wraps round, the whole volume has turned by one page.
//! A volume of the pages A to D passes through:
//!
//! | Turns | Records | On the flash |
//! |---|---|---|
//! | 0 | 0 | `- A B C D` |
//! | 0 | 2 | `A B - C D` |
//! | 1 | 0 | `- B C D A` |

use std::path::Path;
use std::sync::Arc;

use crate::device::{Clip, Device, Overlay, Shared, Span};
use crate::error::{Error, Result};
use crate::text;

pub const NAME: &str = "ESP-IDF wear levelling";

/// The erase sector of SPI flash, and the only page size that ESP-IDF uses.
const PAGE: u64 = 4096;
const STATE_HEADER: u64 = 64;
/// The least that encrypted flash can write.
const RECORD: u64 = 16;
/// The most flash that any ESP32 can address.
const MAX_FLASH: u64 = 128 << 20;

// Indices of 32-bit words: in the configuration, then in the state.
const PARTITION_SIZE: usize = 1;
const PAGE_SIZE: usize = 2;
const SECTOR_SIZE: usize = 3;
const POSITIONS: usize = 1;
const TURNS: usize = 2;
const CHECKSUM: usize = 15;

fn word(bytes: &[u8], index: usize) -> u64 {
    u32::from_le_bytes(bytes.as_chunks().0[index]).into()
}

/// The size of its partition, if a configuration ends at `end`.
fn configured_size(device: &dyn Device, end: u64) -> Option<u64> {
    let config = device.bytes(Span::new(end.checked_sub(PAGE)?, 16));
    let is_config = word(&config, PAGE_SIZE) == PAGE && word(&config, SECTOR_SIZE) == PAGE;
    is_config.then(|| word(&config, PARTITION_SIZE))
}

/// The size of the wear-levelled partition that `device` starts in, and how much of that
/// partition lies before it: nothing, or the first spare page.
pub fn find(device: &dyn Device) -> Option<(u64, u64)> {
    let pages = device.len() / PAGE;
    // A dump may run on past its partition. One is searched for an earlier end only if ESP-IDF's
    // formatter began it, in either of the places where the boot sector lies before the first turn.
    let may_run_on = device.len() <= MAX_FLASH
        && [3, PAGE + 3].iter().any(|&at| device.bytes(Span::new(at, 8)) == b"MSDOS5.0");
    let first = if may_run_on { 1 } else { pages };
    for end in (first..=pages).rev().map(|page| page * PAGE) {
        if let Some(size) = configured_size(device, end)
            && (size == end || size == end + PAGE)
        {
            return Some((size, size - end));
        }
    }
    None
}

/// The volume in the order of its pages; `None` if `flash` is not a whole wear-levelled partition.
pub fn unwrap(flash: &Shared, path: &Path) -> Result<Option<Shared>> {
    let Some((size, 0)) = find(flash.as_ref()) else { return Ok(None) };
    let state_len = (STATE_HEADER + size / PAGE * RECORD).next_multiple_of(PAGE);
    let states = size.saturating_sub(PAGE + 2 * state_len);
    let positions = states / PAGE;
    let read_copy = |at| WearState::read(&flash.bytes(Span::new(at, state_len)), positions);
    let Some(state) = read_copy(states).or_else(|| read_copy(states + state_len)) else {
        return Err(Error::unrecognised(format!(
            "{} is an ESP-IDF wear-levelled FAT dump, but its pages cannot be put in order: both \
             copies of its state are damaged, encrypted or of version 1. Dump it again, and never \
             repair it as plain FAT",
            text::host_path(path)
        )));
    };
    let pages = positions - 1;
    let mut volume = Overlay::new(flash.clone());
    for page in 0..pages {
        let turned = (page + pages - state.turns % pages) % pages;
        let place = if turned < state.spare { turned } else { turned + 1 };
        volume.paste(page * PAGE, Clip::of(flash, Span::new(place * PAGE, PAGE)));
    }
    volume.set_len(pages * PAGE);
    Ok(Some(Arc::new(volume)))
}

struct WearState {
    turns: u64,
    /// The place of the spare page.
    spare: u64,
}

impl WearState {
    fn read(bytes: &[u8], positions: u64) -> Option<Self> {
        let (header, records) = bytes.split_at(STATE_HEADER as usize);
        let mut hasher = crc32fast::Hasher::new_with_initial(u32::MAX);
        hasher.update(&header[..4 * CHECKSUM]);
        let is_sound = u64::from(hasher.finalize()) == word(header, CHECKSUM);
        if !is_sound || positions < 2 || word(header, POSITIONS) != positions {
            return None;
        }
        // A record is written after its page was copied, so even a torn one tells the truth.
        let is_written = |record: &&[u8]| record.iter().any(|&byte| byte != 0xFF);
        let moves = records.chunks(RECORD as usize).take_while(is_written).count() as u64;
        Some(Self { turns: word(header, TURNS), spare: moves.min(positions - 1) })
    }
}
