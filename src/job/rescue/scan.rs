//! The one pass over the medium: what each sector is the start of, if anything.

use super::ReachedLimit;
use super::stream_parts::PacketPlaces;
use crate::device::{Device, Span};
use crate::format::former::{FAMILIES, Sector, Trace};
use crate::progress::Progress;
use crate::recover::content::{self, FileType};
use crate::recover::destroyed::SECTOR;

/// Small enough to stay in the processor's cache between the read and the scan.
const STEP: u64 = 128 << 10;
const KEPT: usize = content::INDEX_HEAD - 1;
/// Of each kind. A full terabyte of small photos has half as many, and these take 64 MiB together.
const MOST_STARTS: usize = 2 << 20;
const MOST_DIRECTORIES: usize = 1 << 20;
const MOST_VIDEO_INDEXES: usize = 256 << 10;
const MOST_BOOT_SECTORS: usize = 1024;
/// Nine random bytes in ten could be text. This many in a row occur once in some 100,000 sectors.
const LEAST_TEXT: usize = 128;

/// Consecutive sectors of directory entries.
#[derive(Debug, Clone, Copy)]
pub struct Entries {
    pub span: Span,
    /// An index into [`FAMILIES`].
    pub family: u8,
    /// The cluster that it says it starts in.
    pub cluster: Option<u32>,
}

/// Each list is in order of offset.
#[derive(Default)]
pub struct ScanResults {
    /// Each with how far into its volume a backup lies.
    pub boot_sectors: Vec<(u64, u64)>,
    pub entries: Vec<Entries>,
    pub file_starts: Vec<u64>,
    /// The `moov` boxes of videos. They may start at any byte.
    pub video_indexes: Vec<Span>,
    pub packets: PacketPlaces,
    /// The sectors of text that follow no other.
    pub text_starts: Vec<u64>,
    /// Where the last sector that was all text ends.
    text_end: u64,
    /// How many bytes were read.
    pub scanned: u64,
    /// After how many bytes the medium repeats itself, if it does.
    pub period: Option<u64>,
    /// How many traces the lists had no room for, and where the first one is.
    dropped: Option<(u64, u64)>,
}

pub fn scan(device: &dyn Device, span: Span, progress: &Progress) -> ScanResults {
    let whole_sectors = |part: &Span| {
        let from_start = Span::new(part.start - span.start, part.len);
        from_start.aligned(SECTOR).shifted(span.start)
    };
    let parts = Span::merged(device.data_in(span).iter().map(whole_sectors).collect());
    let scanned = parts.iter().map(|part| part.len).sum();
    let mut traces = ScanResults { scanned, ..ScanResults::default() };
    progress.start(traces.scanned);
    // An index may start in one chunk and go on in the next, so the end of the last one is kept.
    let mut buffer = vec![0; KEPT + STEP as usize];
    for chunk in parts.iter().flat_map(|part| part.chunks(STEP)) {
        if progress.is_cancelled() || device.require_present().is_err() {
            break;
        }
        let bytes = &mut buffer[KEPT..KEPT + chunk.len as usize];
        device.read(chunk.start, bytes);
        for (index, sector) in (0..).zip(bytes.as_chunks().0) {
            let offset = chunk.start + index * SECTOR;
            if !traces.look_at(device, offset, sector) {
                traces.dropped.get_or_insert((0, offset)).0 += 1;
            }
        }
        for index in content::indexes_in(&buffer[..KEPT + chunk.len as usize]) {
            let offset = (chunk.start + index.start).saturating_sub(KEPT as u64);
            if !push_within(
                &mut traces.video_indexes,
                Span::new(offset, index.len),
                MOST_VIDEO_INDEXES,
            ) {
                traces.dropped.get_or_insert((0, chunk.start)).0 += 1;
            }
        }
        buffer.copy_within(chunk.len as usize..chunk.len as usize + KEPT, 0);
        progress.advance(chunk.len);
    }
    traces
}

impl ScanResults {
    /// Notes what the sector starts. Returns false if its list is full.
    #[inline]
    fn look_at(&mut self, device: &dyn Device, offset: u64, sector: &Sector) -> bool {
        if FileType::of(sector).is_some() && !content::is_mid_stream(device, offset, sector) {
            let is_video_frame = &sector[6..10] == b"AVI1";
            return is_video_frame || push_within(&mut self.file_starts, offset, MOST_STARTS);
        }
        for (family, known) in (0..).zip(FAMILIES) {
            if let Some(trace) = (known.trace)(sector) {
                return self.add(offset, family, trace);
            }
        }
        if content::stream_type(sector).is_some() && !self.packets.note(offset) {
            return false;
        }
        if !content::could_be_text(&sector[..LEAST_TEXT]) {
            return true;
        }
        let continues_text = offset == self.text_end;
        // Only the ends are looked at. The carver reads the rest.
        if content::could_be_text(&sector[sector.len() - LEAST_TEXT..]) {
            self.text_end = offset + SECTOR;
        }
        continues_text || push_within(&mut self.text_starts, offset, MOST_STARTS)
    }

    pub fn limit(&self) -> Option<ReachedLimit> {
        let (skipped, offset) = self.dropped?;
        Some(ReachedLimit { search: "scanning the medium", skipped, resume_at: Some(offset) })
    }

    /// Returns whether there was room.
    fn add(&mut self, offset: u64, family: u8, trace: Trace) -> bool {
        let cluster = match trace {
            Trace::Boot { backup_at } => {
                return push_within(&mut self.boot_sectors, (offset, backup_at), MOST_BOOT_SECTORS);
            }
            Trace::DirectoryAt(cluster) => Some(cluster),
            Trace::Entries => None,
        };
        if let Some(last) = self.entries.last_mut()
            && (last.span.end(), last.family, cluster) == (offset, family, None)
        {
            last.span.len += SECTOR;
            return true;
        }
        let entries = Entries { span: Span::new(offset, SECTOR), family, cluster };
        push_within(&mut self.entries, entries, MOST_DIRECTORIES)
    }
}

pub fn push_within<T>(list: &mut Vec<T>, item: T, most: usize) -> bool {
    let has_room = list.len() < most;
    if has_room {
        list.push(item);
    }
    has_room
}
