//! Looking for volumes where no partition table leads.
//!
//! It reads every sector where a volume may start at any: near the start of the disk, and behind
//! each volume. Elsewhere it reads only where partitioning tools start one.

use std::sync::Arc;

use super::found::{Found, from_start};
use super::{foreign, gpt_copy, mbr};
use crate::device::{Memory, Shared, Span, all_zero};
use crate::format::former::{FAMILIES, Sector, Trace};
use crate::progress::Progress;
use crate::recover::destroyed::SECTOR;

pub const MIB: u64 = 1 << 20;
/// Cards start their volume within this, at any sector.
pub const NEAR: u64 = 33 * MIB;
/// Old tools start a partition on a cylinder, or a track past it.
const CYLINDER: u64 = 255 * TRACK;
const TRACK: u64 = 63 * SECTOR;
/// Most formats have their mark within the first, and all within the second.
const SHORT_HEAD: u64 = 4608;
const LONG_HEAD: u64 = 68 << 10;
/// How many MiB that are not holes are probed in one gap, and in one volume. Each costs a seek.
const MOST_IN_GAP: u32 = 32 << 10;
const MOST_IN_VOLUME: u32 = 2 << 10;
/// Our formats that have no boot sector take long to rule out, so only so many places of a gap are tried.
const MOST_DETECTIONS: u32 = 4;
const MOST_FOUND: usize = 256;

#[derive(Default)]
pub struct Survey {
    /// In order. Some may be image files, or the remains of older volumes.
    pub volumes: Vec<Found>,
    /// Sectors that may be extended boot records.
    pub records: Vec<u64>,
    pub gpt_headers: Vec<u64>,
    /// Where it gave up, if it did.
    pub stopped_at: Option<u64>,
    detections: u32,
}

/// Whether partitioning tools start partitions there.
pub fn is_aligned(offset: u64) -> bool {
    offset.is_multiple_of(MIB) || matches!(offset % CYLINDER, 0 | TRACK)
}

impl Survey {
    pub fn of(image: &Shared, within: Span) -> Self {
        let (mut survey, progress) = (Self::default(), Progress::current());
        let (mut at, end) = (within.start / MIB * MIB, within.end().min(image.len()));
        let mut steps = 0;
        while at < end {
            let step = Span::between(at.max(within.start).max(SECTOR), end.min(at + MIB));
            let ends = survey.volumes.iter().map(|volume| volume.span.end());
            let next_end = ends.filter(|&end| end + MIB > at).min().unwrap_or(end) / MIB * MIB;
            let is_inside = survey.covers(at);
            let Some(data) = image.next_data(at) else { break };
            let next_data = data.start.saturating_sub(LONG_HEAD) / MIB * MIB;
            if next_end <= at {
                (steps, survey.detections) = (0, 0);
            }
            if next_data > at {
                at = next_data.min(next_end.max(at + MIB));
                continue;
            }
            if survey.volumes.len() >= MOST_FOUND || steps > MOST_IN_GAP || progress.is_cancelled()
            {
                survey.stopped_at = Some(at);
                break;
            }
            if is_inside && steps > MOST_IN_VOLUME {
                at = next_end;
                continue;
            }
            if at < within.start + NEAR || next_end <= at {
                survey.read_all(image, step);
            } else {
                survey.read_aligned(image, step);
            }
            let has_entered = !is_inside && survey.covers(at + MIB);
            (at, steps) = (at + MIB, if has_entered { 0 } else { steps + 1 });
        }
        survey.volumes.sort_by_key(|volume| volume.span.start);
        survey
    }

    /// Where volumes of ours with a sound header start.
    pub fn sound_volumes(&self) -> Vec<u64> {
        let sound = self.volumes.iter().filter(|volume| volume.content.is_sure());
        sound.map(|volume| volume.span.start).collect()
    }

    fn covers(&self, offset: u64) -> bool {
        self.volumes.iter().any(|volume| volume.span.contains(offset))
    }

    /// Whether a partition may start at `offset`, even if its volume does not say so.
    pub fn is_likely_start(&self, offset: u64) -> bool {
        let follows = |volume: &Found| Span::new(volume.span.end(), MIB).contains(offset);
        offset < MIB || is_aligned(offset) || self.volumes.iter().any(follows)
    }

    fn read_all(&mut self, image: &Shared, step: Span) {
        let bytes = image.bytes(Span::new(step.start, step.len + LONG_HEAD));
        if all_zero(&bytes) {
            return;
        }
        let buffer: Shared = Arc::new(Memory(bytes.clone()));
        for (sector, at) in bytes.as_chunks().0.iter().zip((0..step.len).step_by(SECTOR as usize)) {
            self.look(image, step.start + at, sector, || from_start(&buffer, at));
        }
    }

    fn read_aligned(&mut self, image: &Shared, step: Span) {
        let cylinder = step.end() / CYLINDER * CYLINDER;
        let mut places = vec![step.start, cylinder, cylinder + TRACK];
        places.retain(|&at| step.contains(at));
        places.sort_unstable();
        places.dedup();
        for at in places {
            let bytes = image.bytes(Span::new(at, SHORT_HEAD));
            let Some(&sector) = bytes.first_chunk() else { continue };
            // Some formats leave their first 32 or 64 KiB blank.
            let is_blank = all_zero(&bytes) && !self.covers(at);
            self.look(image, at, &sector, || match is_blank {
                true => from_start(image, at),
                false => Arc::new(Memory(bytes)),
            });
        }
    }

    /// `head` gives the bytes from `at` on.
    fn look(&mut self, image: &Shared, at: u64, sector: &Sector, head: impl FnOnce() -> Shared) {
        if sector.starts_with(gpt_copy::SIGNATURE) && self.gpt_headers.len() < MOST_FOUND {
            return self.gpt_headers.push(at);
        }
        let is_signed = sector.ends_with(&mbr::MARK);
        if is_signed
            && let Some(Trace::Boot { backup_at }) =
                FAMILIES.iter().find_map(|family| (family.trace)(sector))
        {
            return self.add_boot_sector(image, at, backup_at);
        }
        if !is_signed && !self.is_likely_start(at) {
            return;
        }
        let head = head();
        let is_foreign =
            foreign::in_first_sector(head.as_ref()).or_else(|| foreign::further_in(head.as_ref()));
        let may_detect = at.is_multiple_of(MIB)
            && self.detections < MOST_DETECTIONS
            && !self.covers(at)
            && !head.is_zero(Span::new(0, SHORT_HEAD));
        self.detections += u32::from(may_detect);
        match (is_foreign.is_some() || may_detect).then(|| Found::at(image, at, at)).flatten() {
            Some(found) => self.add(found),
            None if is_signed && !self.covers(at) && self.records.len() < MOST_FOUND => {
                self.records.push(at);
            }
            None => {}
        }
    }

    /// The sector is a volume's first, or the backup that lies `backup_at` bytes into it.
    fn add_boot_sector(&mut self, image: &Shared, at: u64, backup_at: u64) {
        let earlier = at.checked_sub(backup_at).filter(|&start| start < at);
        if let Some(start) = earlier {
            if start == 0 || self.volumes.iter().any(|volume| volume.span.start == start) {
                return;
            }
            if let Some(found) = Found::at(image, start, at)
                && (found.states_start || is_aligned(start))
                && found.content.is_ours()
            {
                return self.add(found);
            }
        }
        if let Some(found) = Found::at(image, at, at) {
            self.add(found);
        }
    }

    fn add(&mut self, found: Found) {
        if self.volumes.len() < MOST_FOUND {
            self.volumes.push(found);
        }
    }
}
