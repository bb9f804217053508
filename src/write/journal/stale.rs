//! Journals that no longer match their image: setting them aside, and removing old ones.
//!
//! The image that such a journal belongs to may only be elsewhere. So a file is removed only if all
//! its repairs were finished, and [`KEPT`] newer ones have been set aside under the same name. A
//! device name is shared by many cards, so there the file must also be [`DISK_DAYS`] days old.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::job_log::{self, JournalContents, Phase};
use super::location::{directory_of, open_for_reading};

const KEPT: usize = 8;
const DISK_DAYS: u64 = 90;

/// The files `JOURNAL.stale-N`, each with its N, the highest first.
fn list(journal: &Path) -> Vec<(u32, PathBuf)> {
    let prefix = journal.with_added_extension("stale-");
    let prefix = prefix.file_name().unwrap_or_default().as_encoded_bytes();
    let numbered = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let digits = name.as_encoded_bytes().strip_prefix(prefix)?;
        Some((str::from_utf8(digits).ok()?.parse().ok()?, entry.path()))
    };
    let entries = fs::read_dir(directory_of(journal)).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.filter_map(numbered).collect();
    files.sort_unstable_by(|one, other| other.cmp(one));
    files
}

/// Renames `journal` to `JOURNAL.stale-N`, with a higher N than any other has.
pub fn set_aside(journal: &Path) -> io::Result<()> {
    let highest = list(journal).first().map_or(0, |&(number, _)| u64::from(number));
    let mut names =
        (highest + 1..).map(|number| journal.with_added_extension(format!("stale-{number}")));
    fs::rename(journal, names.find(|name| name.symlink_metadata().is_err()).unwrap_or_default())
}

fn has_only_finished_repairs(path: &Path) -> bool {
    let Some(file) = open_for_reading(path) else { return false };
    let JournalContents::Jobs(jobs) = job_log::read(file.as_ref()) else { return false };
    // What cannot be read, or follows the last job, could be an unfinished one.
    jobs.last().is_some_and(|job| job.phase == Phase::Done && job.end.offset == file.len())
}

/// A file that cannot be removed stays, and does no harm.
pub fn prune(journal: &Path, is_of_disk: bool) {
    let least_age = Duration::from_secs(if is_of_disk { DISK_DAYS * 24 * 60 * 60 } else { 0 });
    let finished = list(journal).into_iter().filter(|(_, path)| has_only_finished_repairs(path));
    for (_, path) in finished.skip(KEPT) {
        let Ok(file) = File::open(&path) else { continue };
        let age = file.metadata().and_then(|facts| facts.modified()).map(|time| time.elapsed());
        // A writer that has found its card's journal here holds a lock on it.
        if matches!(age, Ok(Ok(age)) if age >= least_age) && file.try_lock().is_ok() {
            let _ = fs::remove_file(&path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FINISHED: &[u8] = include_bytes!("../../../tests/journals/version-1.undo");

    #[test]
    fn only_old_journals_of_finished_repairs_are_removed() {
        let unfinished = &FINISHED[..FINISHED.len() - 12];
        let others = [unfinished, b"a note of the user's", b"DUFSUNDO\x02\0\0\0"];
        for (is_of_disk, gone) in [(false, &[4, 5, 6][..]), (true, &[4])] {
            let directory = tempfile::tempdir().unwrap();
            let journal = directory.path().join("card.undo");
            for (number, content) in (1..).zip(others.into_iter().chain([FINISHED; 11])) {
                fs::write(&journal, content).unwrap();
                let days = if number <= 4 { 91 } else { 89 };
                let time = std::time::SystemTime::now() - Duration::from_secs(days * 86_400);
                File::options().write(true).open(&journal).unwrap().set_modified(time).unwrap();
                set_aside(&journal).unwrap();
                prune(&journal, is_of_disk);
            }
            let left: Vec<u32> = list(&journal).into_iter().map(|(number, _)| number).collect();
            let due: Vec<u32> = (1..=14).rev().filter(|number| !gone.contains(number)).collect();
            assert_eq!(left, due);
        }
    }
}
