//! Whether a job in a journal is about the image at hand, as it is now.
//!
//! Names and inode numbers do not survive a copy and say nothing of what happened in between, so
//! only content counts. Given an image and a job, [`compare`] asks three things:
//!
//! 1. Is every byte that the job patches at its old or its new value?
//! 2. Is the metadata around the patches unchanged?
//! 3. Is the data that the job copied into free space there?
//!
//! Say a job turns byte 512 from 00 to 07 and byte 9000 from 41 to E5. An image with 07 and 41 was
//! cut off between the two, and is `Partial`. One with 07 and 42 has been written by something
//! else, and is `Foreign`.

use super::job_log::{Job, Phase};
use crate::device::{CHUNK, Device, Span, all_zero};

/// Part of the journal's format: changing it would orphan every journal in use.
const PAGE: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ImageMatch {
    /// The image is another one, or has been changed by something else.
    Foreign,
    /// Nothing on the image shows that the job ever reached it.
    Untouched,
    Partial,
    /// Every byte of the job is known to be on the image.
    Applied,
}

pub fn compare(image: &dyn Device, journal: &dyn Device, job: &Job) -> ImageMatch {
    let len = image.len();
    if len < job.old_len.min(job.new_len) || len > job.old_len.max(job.new_len) {
        return ImageMatch::Foreign;
    }
    let Some(patches) = compare_patches(image, journal, job) else { return ImageMatch::Foreign };
    let is_applied = patches.all_new && len == job.new_len && job.can_undo();
    let fits_phase = match job.phase {
        Phase::Staging => patches.all_old,
        Phase::Patching => has_staged_data(image, job),
        Phase::Done => is_applied,
        Phase::Undoing => true,
    };
    if !fits_phase || fingerprint(image, job) != job.fingerprint {
        ImageMatch::Foreign
    } else if is_applied && job.phase != Phase::Staging {
        ImageMatch::Applied
    } else if patches.all_old && len == job.old_len && job.can_undo() && job.spare.is_empty() {
        ImageMatch::Untouched
    } else {
        ImageMatch::Partial
    }
}

struct PatchState {
    all_old: bool,
    all_new: bool,
}

/// Judges the patches whose old bytes were kept. `None` if a byte is neither old nor new.
fn compare_patches(image: &dyn Device, journal: &dyn Device, job: &Job) -> Option<PatchState> {
    let mut patches = PatchState { all_old: true, all_new: true };
    for patch in &job.patches {
        let (Some(old_at), Some(new_at)) = (patch.old_at, patch.new_at) else { continue };
        let [old, new] = [old_at, new_at].map(|at| journal.bytes(Span::new(at, patch.span.len)));
        let now = image.bytes(patch.span);
        let (is_old, is_new) = (now == old, now == new);
        // A torn write leaves a mixture of the two.
        let is_mixture = || (0..now.len()).all(|at| now[at] == old[at] || now[at] == new[at]);
        if !is_old && !is_new && !is_mixture() {
            return None;
        }
        patches.all_old &= is_old;
        patches.all_new &= is_new;
    }
    Some(patches)
}

/// A backup or a clone of the image has the same metadata, but not what was staged in its free
/// space. The patches would point its files at whatever is there.
fn has_staged_data(image: &dyn Device, job: &Job) -> bool {
    let Some(expected) = job.staged_checksum else { return true };
    let mut hasher = crc32fast::Hasher::new();
    for span in Span::merged(job.spare.clone()) {
        for chunk in image.data_in(span).into_iter().flat_map(staged_chunks) {
            hash_staged(&mut hasher, chunk.start, &image.bytes(chunk));
        }
    }
    hasher.finalize() == expected
}

/// Cuts staged data at multiples of [`CHUNK`], so that no sector is split however it is read.
pub fn staged_chunks(span: Span) -> impl Iterator<Item = Span> {
    span.aligned(CHUNK).chunks(CHUNK).filter_map(move |chunk| chunk.intersection(span))
}

/// Adds the staged `bytes` at offset `at` to their checksum. Sectors of zeros are left out, so
/// that a hole need not be read.
pub fn hash_staged(hasher: &mut crc32fast::Hasher, at: u64, bytes: &[u8]) {
    const SECTOR: usize = 512;
    let (head, rest) = bytes.split_at((at.wrapping_neg() as usize % SECTOR).min(bytes.len()));
    for sector in std::iter::once(head).chain(rest.chunks(SECTOR)) {
        if !all_zero(sector) {
            hasher.update(sector);
        }
    }
}

/// A checksum of the watched bytes that the job does not write. Holes count as zeros.
pub fn fingerprint(image: &dyn Device, job: &Job) -> u32 {
    let patched = job.patches.iter().map(|patch| patch.span);
    let written = Span::merged(patched.chain(job.spare.iter().copied()).collect());
    let mut hasher = crc32fast::Hasher::new();
    for &watched in &job.watched {
        for chunk in pages_with_data(image, watched).iter().flat_map(|run| run.chunks(64 * PAGE)) {
            let bytes = watched_bytes(image, chunk, watched, &written);
            for (page, bytes) in chunk.chunks(PAGE).zip(bytes.chunks(PAGE as usize)) {
                if !all_zero(bytes) {
                    hasher.update(&page.start.to_le_bytes());
                    hasher.update(bytes);
                }
            }
        }
    }
    hasher.finalize()
}

fn pages_with_data(image: &dyn Device, span: Span) -> Vec<Span> {
    // Asking for the holes of a short span costs more than reading it.
    let parts = if span.len > 16 * PAGE { image.data_in(span) } else { vec![span] };
    Span::merged(parts.iter().map(|part| part.aligned(PAGE)).collect())
}

/// The bytes of `chunk`, with zeros for those outside `watched` or inside `written`.
fn watched_bytes(image: &dyn Device, chunk: Span, watched: Span, written: &[Span]) -> Vec<u8> {
    let mut bytes = image.bytes(chunk);
    let mut mask =
        |part: Span| bytes[(part.start - chunk.start) as usize..][..part.len as usize].fill(0);
    for (part, is_watched) in chunk.split_by(&[watched]) {
        if !is_watched {
            mask(part);
        }
    }
    for (part, is_written) in chunk.split_by(written) {
        if is_written {
            mask(part);
        }
    }
    bytes
}
