//! Parts of MPEG streams. Any part of a TS, MTS, MPG or MP3 file plays, so one is worth having even
//! if the start of its file is lost. Some recorders also start a file with no sign that it is new.

use super::carve::Carved;
use crate::device::{Device, Span};
use crate::model::Condition;
use crate::progress::Progress;
use crate::recover::content::{self, FileType, Gathered, Verdict};
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::Space;

/// Less than this is old data in the rest of a cluster, or the sound between a video's frames.
const LEAST_VIDEO: u64 = 128 << 10;
const LEAST_SOUND: u64 = 32 << 10;
/// A packet of 188 bytes starts a sector this often.
const IN_STEP_EVERY: u64 = 47 * SECTOR;
/// So much may be missed at the start of a part that directly follows another stream.
const NOTE_EVERY: u64 = 256 << 10;
/// Enough for 256 GiB of streams, in 8 MiB.
const MOST_PLACES: usize = 1 << 20;

/// Sectors that start with a packet: the first of each stream, and some along it.
#[derive(Default)]
pub struct PacketPlaces {
    noted: Vec<u64>,
    last_seen: u64,
}

impl PacketPlaces {
    /// Takes the places in order. Returns false if the list is full.
    pub fn note(&mut self, offset: u64) -> bool {
        let follows_on = offset - self.last_seen <= IN_STEP_EVERY;
        self.last_seen = offset;
        if follows_on && self.noted.last().is_some_and(|last| offset - last < NOTE_EVERY) {
            return true;
        }
        super::scan::push_within(&mut self.noted, offset, MOST_PLACES)
    }

    /// Carves the streams that no file has. Each is read once.
    pub fn carve(
        &self,
        device: &dyn Device,
        space: &mut Space,
        progress: &Progress,
    ) -> Vec<Carved> {
        let (mut carved, mut passed) = (Vec::new(), 0);
        for &start in &self.noted {
            if start < passed || !space.is_free(Span::new(start, 1)) || progress.is_cancelled() {
                continue;
            }
            let head = device.bytes(Span::new(start, SECTOR));
            let Some(file_type) = content::stream_type(&head) else { continue };
            let most = space.next_taken(start).unwrap_or(u64::MAX).min(device.len()) - start;
            let rest = Gathered::new(device, [(Some(start), most)], most);
            let found = content::validate(file_type, &rest);
            progress.advance(found.cost);
            let len = match found.verdict {
                Verdict::Whole { len, .. } | Verdict::Unfinished { len } => len,
                Verdict::Broken { good, .. } => good,
                Verdict::Unknown => 0,
            };
            passed = start + len;
            if len >= if file_type == FileType::Mp3 { LEAST_SOUND } else { LEAST_VIDEO } {
                space.take(Span::new(start, len));
                carved.push(Carved {
                    fragments: vec![(Some(start), len)],
                    len,
                    extension: found.extension,
                    date: found.date,
                    is_unfinished: false,
                    condition: Condition::Guessed,
                    reason: "it may be only a part of a recording",
                });
            }
        }
        carved
    }
}
