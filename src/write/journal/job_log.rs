//! What the journal's records mean: a stack of jobs, of which only the last can be unfinished.

use std::io;

use super::record::{self, Appender, HEADER_LEN, JournalRecord, MAGIC, Position, VERSION};
use crate::device::{CHUNK, Device, Span};
use crate::write::plan::Change;

const BEGIN: [u8; 4] = *b"BEGN";
const PATCH: [u8; 4] = *b"PTCH";
const OVERWRITE: [u8; 4] = *b"OVER";
const ZERO: [u8; 4] = *b"ZERO";
const SPARE: [u8; 4] = *b"SPAR";
const WATCH: [u8; 4] = *b"WTCH";
const COMMIT: [u8; 4] = *b"CMIT";

/// Unchanged bytes between two changes are journalled too, if they are fewer than this. A record
/// of its own would cost 20 bytes, and a write of its own.
const MIN_GAP: usize = 64;

/// A shorter write among the clusters may be a directory entry, whose old bytes identify the image.
const MIN_BULK: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReplayDirection {
    Forward,
    Back,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobKind {
    Repair,
    Edit,
    Defrag,
    Resize,
    Set,
    /// Formatting a partition.
    Format,
}

/// The flags of a job.
const SPARE_IS_ZERO: u64 = 1;
const IS_RESIZE: u64 = 2;
const IS_SET: u64 = 4;
const IS_FORMAT: u64 = 8;

impl JobKind {
    const ALL: [Self; 6] =
        [Self::Repair, Self::Edit, Self::Defrag, Self::Resize, Self::Set, Self::Format];

    /// A newer kind is an older one with a flag, so that earlier versions can finish and undo it.
    fn number_and_flag(self) -> (u64, u64) {
        match self {
            Self::Repair => (1, 0),
            Self::Edit => (2, 0),
            Self::Defrag => (3, 0),
            Self::Resize => (2, IS_RESIZE),
            Self::Set => (1, IS_SET),
            Self::Format => (1, IS_FORMAT),
        }
    }

    /// Whether it stays in the journal when it is done, so that it can be undone.
    pub fn is_kept(self) -> bool {
        matches!(self, Self::Repair | Self::Set | Self::Format)
    }

    pub(super) fn called(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub(super) fn is_edit(self) -> bool {
        matches!(self, Self::Edit | Self::Resize)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Repair => "repair",
            Self::Edit => "edit",
            Self::Defrag => "defragmentation",
            Self::Resize => "resize",
            Self::Set => "field edit",
            Self::Format => "formatting",
        }
    }
}

/// How far a committed job has come. Each phase after the first has a record of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Free space may be partly written; nothing else has changed.
    Staging,
    /// Any of the patches may be on the image.
    Patching,
    Done,
    Undoing,
}

impl Phase {
    pub fn tag(self) -> [u8; 4] {
        match self {
            Self::Staging => COMMIT,
            Self::Patching => *b"STGD",
            Self::Done => *b"DONE",
            Self::Undoing => *b"UNDO",
        }
    }
}

/// Bytes of the image, and where the journal has their old and their new content.
#[derive(Debug, Clone, Copy)]
pub struct Patch {
    pub span: Span,
    /// `None` if it was not kept.
    pub old_at: Option<u64>,
    /// `None` for zeros.
    pub new_at: Option<u64>,
}

#[derive(Debug, Clone)]
pub struct Job {
    pub kind: JobKind,
    pub phase: Phase,
    pub old_len: u64,
    pub new_len: u64,
    pub patches: Vec<Patch>,
    /// Free space that is written before the patches.
    pub spare: Vec<Span>,
    pub spare_is_zero: bool,
    pub watched: Vec<Span>,
    pub fingerprint: u32,
    /// Of what was written to `spare`, once it has been. Release 0.1 does not record it.
    pub staged_checksum: Option<u32>,
    pub end: Position,
}

pub enum JournalContents {
    /// The committed jobs, oldest first. What follows them was never committed.
    Jobs(Vec<Job>),
    NotAJournal,
    Newer(u32),
}

/// What a file holds if it does not start with our header.
fn without_header(file: &dyn Device) -> Option<JournalContents> {
    let header = file.bytes(Span::new(0, HEADER_LEN.min(file.len())));
    let ours = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    if header == ours {
        return None;
    }
    if let Some(version) = header.strip_prefix(MAGIC).and_then(|rest| rest.try_into().ok())
        && u32::from_le_bytes(version) > VERSION
    {
        return Some(JournalContents::Newer(u32::from_le_bytes(version)));
    }
    // A header that a power cut left short or blank is an empty journal.
    let is_blank = file.len() <= 512 && file.is_zero(Span::new(0, 512));
    Some(if is_blank || ours.starts_with(&header) {
        JournalContents::Jobs(Vec::new())
    } else {
        JournalContents::NotAJournal
    })
}

pub fn read(file: &dyn Device) -> JournalContents {
    if let Some(contents) = without_header(file) {
        return contents;
    }
    let mut jobs: Vec<Job> = Vec::new();
    while let Some(job) = Job::read(file, jobs.last().map_or(Position::START, |last| last.end)) {
        let is_last = job.phase != Phase::Done;
        jobs.push(job);
        if is_last {
            break;
        }
    }
    JournalContents::Jobs(jobs)
}

fn words(payload: &[u8]) -> impl Iterator<Item = u64> + '_ {
    payload.as_chunks().0.iter().copied().map(u64::from_le_bytes)
}

fn encode(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

impl Job {
    fn empty(
        kind: JobKind,
        spare_is_zero: bool,
        old_len: u64,
        new_len: u64,
        start: Position,
    ) -> Self {
        let (patches, spare, watched) = Default::default();
        Self {
            kind,
            phase: Phase::Staging,
            old_len,
            new_len,
            patches,
            spare,
            spare_is_zero,
            watched,
            fingerprint: 0,
            staged_checksum: None,
            end: start,
        }
    }

    fn read(file: &dyn Device, start: Position) -> Option<Self> {
        let begin = record::read(file, start).filter(|record| record.tag == BEGIN)?;
        let [kind, flags, old_len, new_len, _nonce] =
            words(&begin.payload).collect::<Vec<_>>().try_into().ok()?;
        let flag = flags & (IS_RESIZE | IS_SET | IS_FORMAT);
        let kind =
            JobKind::ALL.into_iter().find(|&known| known.number_and_flag() == (kind, flag))?;
        let mut job = Self::empty(kind, flags & SPARE_IS_ZERO != 0, old_len, new_len, start);
        let mut record = record::read(file, begin.end)?;
        while record.tag != COMMIT {
            job.take(&record)?;
            record = record::read(file, record.end)?;
        }
        job.set_committed(words(&record.payload).next()? as u32, record.end);
        while let Some(record) = record::read(file, job.end)
            && let Some(phase) = [Phase::Patching, Phase::Done, Phase::Undoing]
                .into_iter()
                .find(|p| p.tag() == record.tag)
        {
            if phase == Phase::Patching {
                job.staged_checksum = words(&record.payload).next().map(|word| word as u32);
            }
            (job.phase, job.end) = (phase, record.end);
        }
        Some(job)
    }

    fn set_committed(&mut self, fingerprint: u32, end: Position) {
        self.phase = if self.spare.is_empty() { Phase::Patching } else { Phase::Staging };
        (self.fingerprint, self.end) = (fingerprint, end);
    }

    /// Takes in one record of the job's body; `None` if it makes no sense.
    fn take(&mut self, record: &JournalRecord) -> Option<()> {
        let mut words = words(&record.payload);
        let (at, data_at) = (words.next()?, record.payload_at + 8);
        let data_len = record.payload.len() as u64 - 8;
        let (len, old_at, new_at) = match record.tag {
            PATCH => (data_len / 2, Some(data_at), Some(data_at + data_len / 2)),
            OVERWRITE => (data_len, None, Some(data_at)),
            ZERO | SPARE | WATCH => (words.next()?, None, None),
            _ => return None,
        };
        let span = Span::new(at, len);
        let longest = self.old_len.max(self.new_len);
        if span.end() > longest || longest > i64::MAX as u64 {
            return None;
        }
        match record.tag {
            SPARE => self.spare.push(span),
            WATCH => self.watched.push(span),
            _ => self.patches.push(Patch { span, old_at, new_at }),
        }
        Some(())
    }

    pub fn can_undo(&self) -> bool {
        self.patches.iter().all(|patch| patch.old_at.is_some())
    }

    /// For messages about a job that was interrupted.
    pub fn name(&self) -> &'static str {
        if self.phase == Phase::Undoing { "undo" } else { self.kind.name() }
    }

    /// Which way a job that was interrupted is completed. Only one that had begun to patch goes forward.
    pub fn way_out(&self) -> ReplayDirection {
        if self.phase == Phase::Patching { ReplayDirection::Forward } else { ReplayDirection::Back }
    }

    /// What to write where: the bytes at an offset of the journal, or zeros for `None`.
    pub fn writes(&self, direction: ReplayDirection) -> Vec<(Span, Option<u64>)> {
        if direction == ReplayDirection::Forward {
            return self.patches.iter().map(|patch| (patch.span, patch.new_at)).collect();
        }
        let mut writes = Vec::new();
        if self.phase != Phase::Staging {
            let kept = self.patches.iter().filter(|patch| patch.old_at.is_some());
            writes.extend(kept.map(|patch| (patch.span, patch.old_at)));
        }
        if self.spare_is_zero {
            writes.extend(self.spare.iter().map(|&span| (span, None)));
        }
        writes
    }

    pub fn len_after(&self, direction: ReplayDirection) -> u64 {
        match direction {
            ReplayDirection::Forward => self.new_len,
            ReplayDirection::Back => self.old_len,
        }
    }

    /// Writes the body of the job that turns `image` into `change.after`. It does not exist before
    /// [`Self::write_commit`].
    pub fn write(
        out: &mut Appender,
        kind: JobKind,
        image: &dyn Device,
        change: &Change,
    ) -> io::Result<Self> {
        let after = change.after.as_ref();
        let mut job = Self::empty(kind, change.spare_is_zero, image.len(), after.len(), out.end);
        // Even the same job twice gets other checksums, so it cannot inherit the phase of the first.
        let nonce = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let (number, flag) = kind.number_and_flag();
        let flags = flag | if job.spare_is_zero { SPARE_IS_ZERO } else { 0 };
        out.push(BEGIN, &[&encode(&[number, flags, job.old_len, job.new_len, nonce])])?;
        let mut changes = after.changes();
        // What a shorter image loses is a change too, so that an undo can bring it back.
        for cut in image.data_in(Span::between(job.new_len, job.old_len)) {
            changes.push((cut, false));
        }
        for (changed, is_zeros) in changes {
            for (span, is_spare) in changed.split_by(&change.spare) {
                if is_spare {
                    job.spare.push(span);
                    out.push(SPARE, &[&encode(&[span.start, span.len])])?;
                } else {
                    job.write_patches(out, image, change, span, is_zeros)?;
                }
            }
        }
        let kept = Span::new(0, job.old_len.min(job.new_len));
        job.watched = change.watched.iter().filter_map(|span| span.intersection(kept)).collect();
        for span in &job.watched {
            out.push(WATCH, &[&encode(&[span.start, span.len])])?;
        }
        Ok(job)
    }

    pub fn write_commit(&mut self, out: &mut Appender, fingerprint: u32) -> io::Result<()> {
        out.push(COMMIT, &[&encode(&[fingerprint.into()])])?;
        self.set_committed(fingerprint, out.end);
        Ok(())
    }

    fn write_patches(
        &mut self,
        out: &mut Appender,
        image: &dyn Device,
        change: &Change,
        span: Span,
        is_zeros: bool,
    ) -> io::Result<()> {
        let is_bulk =
            change.bulk.is_some_and(|bulk| bulk.contains(span.start) && span.len >= MIN_BULK);
        let is_long = span.len > CHUNK;
        if is_zeros && (is_bulk || is_long && self.kind.is_edit()) {
            self.patches.push(Patch { span, old_at: None, new_at: None });
            return out.push(ZERO, &[&encode(&[span.start, span.len])]).map(drop);
        }
        // Zeros over a hole change nothing.
        let parts = if is_zeros && is_long { image.data_in(span) } else { vec![span] };
        for chunk in parts.iter().flat_map(|part| part.chunks(CHUNK)) {
            let old = if is_bulk { None } else { Some(image.bytes(chunk)) };
            self.write_chunk(out, chunk.start, old, &change.after.bytes(chunk))?;
        }
        Ok(())
    }

    fn write_chunk(
        &mut self,
        out: &mut Appender,
        at: u64,
        old: Option<Vec<u8>>,
        new: &[u8],
    ) -> io::Result<()> {
        let Some(old) = old else {
            let new_at = Some(out.push(OVERWRITE, &[&at.to_le_bytes(), new])? + 8);
            self.patches.push(Patch {
                span: Span::new(at, new.len() as u64),
                old_at: None,
                new_at,
            });
            return Ok(());
        };
        for range in differences(&old, new) {
            let span = Span::new(at + range.start as u64, range.len() as u64);
            let old_at = out
                .push(PATCH, &[&span.start.to_le_bytes(), &old[range.clone()], &new[range]])?
                + 8;
            self.patches.push(Patch {
                span,
                old_at: Some(old_at),
                new_at: Some(old_at + span.len),
            });
        }
        Ok(())
    }
}

/// The ranges in which two slices of one length differ.
fn differences(old: &[u8], new: &[u8]) -> Vec<std::ops::Range<usize>> {
    let mut ranges: Vec<std::ops::Range<usize>> = Vec::new();
    for (index, (old, new)) in
        old.chunks(MIN_GAP).zip(new.chunks(MIN_GAP)).enumerate().filter(|(_, (a, b))| a != b)
    {
        let differs = |&at: &usize| old[at] != new[at];
        let first = index * MIN_GAP + (0..old.len()).find(differs).unwrap_or(0);
        let end = index * MIN_GAP + (0..old.len()).rfind(differs).unwrap_or(0) + 1;
        match ranges.last_mut() {
            Some(last) if first - last.end < MIN_GAP => last.end = end,
            _ => ranges.push(first..end),
        }
    }
    ranges
}
