//! Whether a job in a journal is about the image at hand, as it is now.
//!
//! Names and inode numbers do not survive a copy and say nothing of what happened in between, so
//! only content counts: what the job touches must be as it was or as it will be, and the metadata
//! around it must be unchanged.

use super::job_log::{Job, Phase};
use crate::device::{Device, Span, all_zero};

const PAGE: u64 = 4096;

/// A checksum of the watched bytes that the job does not write. Holes count as zeros.
pub fn fingerprint(image: &dyn Device, job: &Job) -> u32 {
    let written = Span::merged(
        job.patches.iter().map(|patch| patch.span).chain(job.spare.iter().copied()).collect(),
    );
    let mut hasher = crc32fast::Hasher::new();
    for &watched in &job.watched {
        let parts = if watched.len > 16 * PAGE { image.data_in(watched) } else { vec![watched] };
        let pages = parts
            .iter()
            .map(|part| Span::between(part.start / PAGE * PAGE, part.end().next_multiple_of(PAGE)));
        for chunk in
            Span::merged(pages.collect()).into_iter().flat_map(|pages| pages.chunks(64 * PAGE))
        {
            let mut bytes = image.bytes(chunk);
            let outside = chunk.split_by(&[watched]).into_iter().filter(|(_, inside)| !inside);
            for (masked, _) in
                chunk.split_by(&written).into_iter().filter(|(_, inside)| *inside).chain(outside)
            {
                bytes[(masked.start - chunk.start) as usize..][..masked.len as usize].fill(0);
            }
            for (page, bytes) in
                chunk.chunks(PAGE).zip(bytes.chunks(PAGE as usize)).filter(|(_, b)| !all_zero(b))
            {
                hasher.update(&page.start.to_le_bytes());
                hasher.update(bytes);
            }
        }
    }
    hasher.finalize()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Match {
    /// The image is another one, or has been changed by something else.
    Foreign,
    /// Every byte of the job is known to be on the image.
    Applied,
    Partial,
}

pub fn compare(image: &dyn Device, journal: &dyn Device, job: &Job) -> Match {
    let len = image.len();
    if !(job.old_len.min(job.new_len)..=job.old_len.max(job.new_len)).contains(&len) {
        return Match::Foreign;
    }
    let (mut all_old, mut all_new) = (true, len == job.new_len && job.can_undo());
    for patch in &job.patches {
        let (Some(old_at), Some(new_at)) = (patch.old_at, patch.new_at) else { continue };
        let [old, new] = [old_at, new_at].map(|at| journal.bytes(Span::new(at, patch.span.len)));
        let now = image.bytes(patch.span);
        if now != old
            && now != new
            && (0..now.len()).any(|at| now[at] != old[at] && now[at] != new[at])
        {
            return Match::Foreign;
        }
        (all_old, all_new) = (all_old && now == old, all_new && now == new);
    }
    let fits_phase = match job.phase {
        Phase::Staging => all_old,
        Phase::Done => all_new,
        Phase::Patching | Phase::Undoing => true,
    };
    match fits_phase && fingerprint(image, job) == job.fingerprint {
        false => Match::Foreign,
        true if all_new && job.phase != Phase::Staging => Match::Applied,
        true => Match::Partial,
    }
}
