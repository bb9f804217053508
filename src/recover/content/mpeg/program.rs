//! MPEG program streams (MPG, VOB, MOD): packs, each with a clock and packets of stated length.

use super::{LONGEST_GAP, LONGEST_STEP, elapsed, ended};
use crate::device::{Span, all_zero};
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};
use crate::recover::content::verdict::{Coverage, Verdict};
use crate::recover::destroyed::SECTOR;

const END: u8 = 0xB9;
pub const PACK: u8 = 0xBA;
const SYSTEM_HEADER: u8 = 0xBB;
const PADDING: u8 = 0xBE;
const PACK_START: &[u8] = &[0, 0, 1, PACK];
/// The longest header of a pack, and the start of the packet after it.
const PACK_HEAD: u64 = 25;

/// The clock and the header's length, of the pack at the start of `bytes`.
fn pack(bytes: &[u8]) -> Option<(u64, u64)> {
    let fields = bytes.strip_prefix(PACK_START)?;
    let bits = u64::from_be_bytes(*fields.first_chunk()?);
    // MPEG-1 and MPEG-2 have the same clock, in three parts that each end with a set bit.
    let (clock, len) = match fields[0] {
        0x20..=0x2F => (bits >> 24, 12),
        0x40..=0x7F => (bits >> 26, 14 + u64::from(fields.get(9)? & 7)),
        _ => return None,
    };
    let ticks = (clock >> 33 & 7) << 30 | (clock >> 17 & 0x7FFF) << 15 | clock >> 1 & 0x7FFF;
    (clock & 0x1_0001_0001 == 0x1_0001_0001).then_some((ticks, len))
}

/// Whether `head` is how a recording starts: its clock is 0, and the list of its tracks follows.
pub fn is_start(head: &[u8]) -> bool {
    let Some((0, len)) = pack(head) else { return false };
    head.get(len as usize..).is_some_and(|rest| rest.starts_with(&[0, 0, 1, SYSTEM_HEADER]))
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let (mut clock, first_len) = pack(reader.up_to(0, PACK_HEAD)).ok_or(BadByte(PACK_HEAD))?;
    // This may be the middle of another recording.
    if !reader.has(first_len, &[0, 0, 1, SYSTEM_HEADER]) {
        reader.suspect(0);
    }
    let (mut last, mut last_kind) = (Span::default(), PACK);
    loop {
        let at = after_zeros(reader, last.end());
        let Ok([0, 0, 1, kind @ END..=0xFF]) = reader.array(at) else { break };
        let could_be_foreign = !reader.is_sized && at.is_multiple_of(SECTOR);
        if could_be_foreign && (last_kind == END || at > 0 && is_start(reader.up_to(at, PACK_HEAD)))
        {
            break;
        }
        let len = match kind {
            END => 4,
            PACK => {
                let Some((now, len)) = pack(reader.up_to(at, PACK_HEAD)) else { break };
                // Data from elsewhere starts with a sector. Any other jump is an editor's joint.
                if elapsed(clock, now) > LONGEST_STEP && at.is_multiple_of(SECTOR) {
                    if could_be_foreign {
                        break;
                    }
                    reader.suspect(at);
                }
                // Only the clock tells this recording's packets from those of another.
                reader.vouch_at(at);
                clock = now;
                len
            }
            _ => 6 + reader.big(at + 4, 2).unwrap_or(0),
        };
        (reader.good, last, last_kind) = (at, Span::new(at, len), kind);
    }
    if reader.is_sized {
        require(!resumes(reader, last.end(), clock), last.end() + 4)?;
        let rest = reader.len().saturating_sub(last.end());
        if rest < SECTOR && all_zero(reader.up_to(last.end(), rest)) {
            last.len += rest;
        }
    }
    if last_kind == END {
        return Ok(Verdict::Whole { len: last.end(), coverage: Coverage::Framing });
    }
    Ok(ended(reader, last, last_kind == PADDING))
}

/// A Video CD has 20 zeros after each packet of sound, and a pack of 2,324 bytes may be all zeros.
fn after_zeros(reader: &mut FileReader, at: u64) -> u64 {
    const MOST: u64 = 2400;
    if reader.has(at, &[0, 0, 1]) {
        return at;
    }
    let bytes = reader.up_to(at, MOST);
    let zeros = bytes.iter().take_while(|&&byte| byte == 0).count().saturating_sub(2);
    let next = at + zeros as u64;
    // Zeros up to a sector's end are the padding after a file, or a lost sector.
    let is_pack = bytes[zeros..].starts_with(PACK_START);
    if is_pack && (!next.is_multiple_of(SECTOR) || zeros == 20) { next } else { at }
}

/// Whether the recording goes on somewhere after `at`.
fn resumes(reader: &mut FileReader, mut at: u64, clock: u64) -> bool {
    while let Ok(found) = reader.find(Span::between(at, reader.len()), PACK_START) {
        let next = pack(reader.up_to(found, PACK_HEAD));
        if next.is_some_and(|(now, _)| elapsed(clock, now) <= LONGEST_GAP) {
            return true;
        }
        at = found + 4;
    }
    false
}
