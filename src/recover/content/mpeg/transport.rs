//! MPEG transport streams: packets of 188 bytes (TS), or of 192 with a time stamp in front (MTS).
//!
//! Each packet belongs to one track, and has a counter that goes up by one in that track. On a used
//! card an older recording often follows in step with the packets, and only the counters and the
//! clock show where it starts.

use jiff::civil::DateTime;

use super::{LONGEST_GAP, LONGEST_STEP, elapsed, ended};
use crate::device::{Device, Span};
use crate::recover::content::date::parse_date;
use crate::recover::content::gathered::Gathered;
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};
use crate::recover::content::verdict::Verdict;
use crate::recover::destroyed::SECTOR;

const SYNC: u8 = 0x47;
const PACKET: u64 = 188;
const STAMPED_PACKET: u64 = 192;
/// The tracks of the two tables that recorders start with: the programs, and their names.
const FIRST_TABLES: [u16; 2] = [0, 0x11];
const FILLER: u16 = 0x1FFF;
/// A whole satellite channel has fewer. The counters of any others are not checked.
const MOST_TRACKS: usize = 128;
/// Some devices do not count in a track of their own, such as one for GPS data. A counter is
/// believed after it was right this many times in a row.
const LEAST_STREAK: u8 = 3;

/// The size of the packets, if `head` starts with three of them.
#[inline]
pub fn stride(head: &[u8]) -> Option<u64> {
    let has_header = |at: u64| matches!(head.get(at as usize..), Some([SYNC, _, _, flags, ..]) if flags & 0x30 != 0);
    let fits = |stride: &u64| (1..=3).all(|count| has_header(count * stride - PACKET));
    [PACKET, STAMPED_PACKET].into_iter().find(fits)
}

/// The extension, if `head` is how a recording starts: with a table whose counter is 0.
pub fn signature(head: &[u8]) -> Option<&'static str> {
    let stride = stride(head)?;
    let is_first = Packet::parse(&head[(stride - PACKET) as usize..])?.could_be_first();
    is_first.then_some(if stride == PACKET { "ts" } else { "mts" })
}

struct Packet<'a> {
    track: u16,
    counter: u8,
    /// A picture, a piece of sound or a table starts here.
    starts_unit: bool,
    /// The stream says that the counter and the clock may jump here.
    may_jump: bool,
    /// The data did not fill the packet, as at the end of a unit.
    is_stuffed: bool,
    clock: Option<u64>,
    payload: Option<&'a [u8]>,
}

impl<'a> Packet<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let &[SYNC, high, low, flags, ref body @ ..] = bytes.get(..PACKET as usize)? else {
            return None;
        };
        let (field, payload) = match flags & 0x30 {
            0 => return None,
            0x10 => (&[][..], body),
            _ => body[1..].split_at_checked(body[0].into())?,
        };
        let options = field.first().copied().unwrap_or(0);
        let clock = field.get(1..6).filter(|_| options & 0x10 != 0);
        Some(Self {
            track: u16::from_be_bytes([high & 0x1F, low]),
            counter: flags & 0x0F,
            starts_unit: high & 0x40 != 0,
            may_jump: options & 0x80 != 0,
            is_stuffed: flags & 0x20 != 0 && (options == 0 || field.ends_with(&[0xFF; 2])),
            clock: clock.map(|it| it.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)) >> 7),
            payload: (flags & 0x10 != 0).then_some(payload),
        })
    }

    fn at(reader: &'a mut FileReader, at: u64, stride: u64) -> Option<Self> {
        Self::parse(reader.bytes(at + stride - PACKET, PACKET).ok()?)
    }

    fn could_be_first(&self) -> bool {
        self.starts_unit && self.counter == 0 && FIRST_TABLES.contains(&self.track)
    }
}

#[derive(Default)]
struct TrackState {
    id: u16,
    /// The last counter and the last clock, each with the offset of its packet.
    counter: Option<(u8, u64)>,
    clock: Option<(u64, u64)>,
    streak: u8,
    /// How many bytes its present unit lacks. The length of a picture is often not stated.
    missing: Option<u64>,
    is_within_unit: bool,
}

impl TrackState {
    /// If the packet at `at` does not follow on, fails with the offset of the one that it should
    /// have followed.
    fn follow(&mut self, packet: &Packet, at: u64) -> Checked<()> {
        let mut outcome = Ok(());
        if let Some(now) = packet.clock
            && let Some((before, place)) = self.clock.replace((now, at))
        {
            outcome = require(elapsed(before, now) <= LONGEST_STEP, place);
        }
        if packet.payload.is_some()
            && let Some((before, place)) = self.counter.replace((packet.counter, at))
        {
            let is_next = packet.counter == (before + 1) % 16;
            outcome = require(is_next || self.streak < LEAST_STREAK, place).and(outcome);
            self.streak = if is_next { self.streak.saturating_add(1) } else { 0 };
        }
        if packet.may_jump { Ok(()) } else { outcome }
    }

    fn fill_unit(&mut self, packet: &Packet) {
        let Some(payload) = packet.payload else { return };
        if let (true, &[0, 0, 1, _, high, low, ..]) = (packet.starts_unit, payload) {
            let len = u64::from(u16::from_be_bytes([high, low]));
            (self.missing, self.is_within_unit) = ((len > 0).then_some(6 + len), true);
        }
        self.missing = self.missing.map(|missing| missing.saturating_sub(payload.len() as u64));
        self.is_within_unit &= self.missing.map_or(!packet.is_stuffed, |missing| missing > 0);
    }
}

#[derive(Default)]
struct TrackStates(Vec<TrackState>);

impl TrackStates {
    fn of(&mut self, packet: &Packet) -> Option<&mut TrackState> {
        let known = self.0.iter().position(|track| track.id == packet.track);
        if known.is_none() && packet.track != FILLER && self.0.len() < MOST_TRACKS {
            self.0.push(TrackState { id: packet.track, ..TrackState::default() });
            return self.0.last_mut();
        }
        self.0.get_mut(known?)
    }

    fn are_closed(&self) -> bool {
        self.0.iter().all(|track| !track.is_within_unit)
    }

    /// Whether the clock in `packet` is a little later than that of its track.
    fn are_resumed_by(&self, packet: &Packet) -> bool {
        let track = self.0.iter().find(|track| track.id == packet.track);
        let clocks = track.and_then(|track| track.clock).zip(packet.clock);
        clocks.is_some_and(|((before, _), now)| elapsed(before, now) <= LONGEST_GAP)
    }
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let stride = stride(reader.up_to(0, SECTOR)).ok_or(BadByte(SECTOR))?;
    if stride == STAMPED_PACKET {
        (reader.extension, reader.date) = ("mts", camcorder_date(reader));
    }
    // This may be the middle of another recording.
    if !Packet::at(reader, 0, stride).is_some_and(|first| FIRST_TABLES.contains(&first.track)) {
        reader.suspect(0);
    }
    let is_sized = reader.is_sized;
    let (mut tracks, mut at) = (TrackStates::default(), 0);
    // The last place where another recording could start, and whether this one could end there.
    let mut other_start = (0, false);
    while let Some(packet) = Packet::at(reader, at, stride) {
        if at % SECTOR == 0 && packet.could_be_first() {
            other_start = (at, tracks.are_closed());
        }
        let mut jump = None;
        if let Some(Err(BadByte(before))) = tracks.of(&packet).map(|it| it.follow(&packet, at)) {
            let sector = at / SECTOR * SECTOR;
            let (len, is_closed) =
                if other_start.0 > before { other_start } else { (sector, tracks.are_closed()) };
            // Data from elsewhere starts with a sector. Any other jump is a packet that the
            // recorder lost, or the joint of two recordings in one file.
            if len > before && !is_sized {
                let is_closed = is_closed && could_end_at(len, stride);
                return Ok(ended(reader, Span::new(len, 0), is_closed));
            }
            jump = Some(len).filter(|&len| len > before);
        }
        if let Some(track) = tracks.of(&packet) {
            track.fill_unit(&packet);
        }
        if let Some(jump) = jump {
            reader.suspect(jump);
        }
        reader.vouch_at(at + stride - PACKET);
        reader.good = at;
        at += stride;
    }
    require(at > 0, stride)?;
    if is_sized {
        let mut later = (at..reader.len()).step_by(stride as usize);
        let resumes =
            |at| Packet::at(reader, at, stride).is_some_and(|it| tracks.are_resumed_by(&it));
        require(!later.any(resumes), at + stride)?;
    }
    let is_cut = reader.len() - at < stride && reader.has(at + stride - PACKET, &[SYNC]);
    let last = Span::new(if is_cut { at } else { at - stride }, stride);
    // The end of a packet that crosses into another sector may be old data.
    let is_at_size = is_sized && at == reader.len();
    let is_in_one_sector = last.start / SECTOR == (last.end() - 1) / SECTOR;
    let is_end = is_at_size || is_in_one_sector && could_end_at(last.end(), stride);
    Ok(ended(reader, last, is_end && tracks.are_closed()))
}

/// Data is lost by the sector, so an end there counts only after a whole block of 32 packets, which
/// is how camcorders write.
fn could_end_at(len: u64, stride: u64) -> bool {
    len.is_multiple_of(if len.is_multiple_of(SECTOR) { 32 * stride } else { stride })
}

/// Whether what looks like the start of a recording at `offset` is the middle of one. The tables
/// are repeated all along, and their counter is 0 every sixteenth time.
pub fn is_mid_stream(device: &dyn Device, offset: u64, head: &[u8]) -> bool {
    const NEIGHBOURS: u64 = 64;
    let Some(stride) = stride(head) else { return false };
    let reach = NEIGHBOURS * stride;
    let Some(start) = offset.checked_sub(reach) else { return false };
    let around = Gathered::new(device, [(Some(start), 2 * reach)], device.len() - start);
    let (reader, mut tracks) = (&mut FileReader::new(&around), TrackStates::default());
    (0..reach + reach / 2).step_by(stride as usize).all(|at| {
        Packet::at(reader, at, stride).is_some_and(|packet| {
            tracks.of(&packet).is_none_or(|track| track.follow(&packet, at).is_ok())
        })
    })
}

/// AVCHD cameras put the date in the first picture: after `MDPM` come a count, and records of a
/// tag and four bytes. The digits are binary-coded decimals.
fn camcorder_date(reader: &mut FileReader) -> Option<DateTime> {
    const VIDEO: u16 = 0x1011;
    let mut video = Vec::new();
    for at in (0..32).map(|index| index * STAMPED_PACKET) {
        let packet = Packet::at(reader, at, STAMPED_PACKET).filter(|it| it.track == VIDEO);
        video.extend(packet.and_then(|packet| packet.payload).unwrap_or_default());
    }
    let start = memchr::memmem::find(&video, b"MDPM")? + 2;
    // H.264 puts a 3 after two zeros.
    let bytes = video[start..].windows(3).filter(|three| three != &[0, 0, 3]).map(|three| three[2]);
    let bytes: Vec<u8> = bytes.collect();
    let (&count, records) = bytes.split_first()?;
    let record = |tag| records.chunks_exact(5).take(count.into()).find(|record| record[0] == tag);
    let digits = record(0x18)?[2..].iter().chain(&record(0x19)?[1..]);
    parse_date(digits.map(|pair| format!("{pair:02x}")).collect::<String>().as_bytes())
}
