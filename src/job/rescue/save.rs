//! Saving a rescue: the files, then the report and the page that list them.

use std::path::Path;

use super::copy_log::CopyLog;
use super::copying::Copying;
use super::destination::{PAGE, REPORT, WORK_FOLDER, require_unused};
use super::report::GrowingReport;
use super::{Rescue, Source, page};
use crate::error::{Error, ErrorKind, Result};
use crate::job::export::{self, CopyOptions};
use crate::model::NodeId;
use crate::progress::Progress;
use crate::text;

impl Rescue {
    /// Goes on from an unfinished rescue in `destination`, if there is one. Afterwards
    /// [`Self::files`] has only the files that are there.
    pub fn save(
        &mut self,
        destination: &Path,
        request: &CopyOptions,
        progress: &Progress,
    ) -> Result<()> {
        let bytes =
            self.sum_uncopied(|source, node| export::bytes_to_store(&source.analysis, node));
        request.require_plausible(bytes, self.medium_len)?;
        require_unused(destination)?;
        let work_folder = destination.join(WORK_FOLDER);
        std::fs::create_dir_all(&work_folder)
            .map_err(|cause| Error::io("make the directory", destination, &cause))?;
        let log = CopyLog::open(destination)?;
        for source in &mut self.sources {
            source.copies.get_or_insert_default();
        }
        if let earlier @ 1.. = self.take_over(&log, destination, progress)? {
            let files = text::count(earlier, "file");
            self.notes.push(format!("going on from an earlier run, which copied {files}"));
        }

        let copied = self.copy(destination, &log, progress);
        self.mark_unread();
        if let Err(error) = copied {
            return Err(self.report_stop(destination, error));
        }
        if !self.not_copied.is_empty() {
            self.notes.push(format!(
                "{} could not be copied; {REPORT} says why. Run the same command again to try \
                 once more, or rescue to another disk",
                text::count(self.not_copied.len(), "file")
            ));
        }
        let unfinished = |error: Error| {
            page::remove(destination);
            error.then("The files were copied. Run the same command again to finish")
        };
        self.write_report(destination, None).map_err(unfinished)?;
        let shown = page::write(self, destination, None, progress);
        // The page's dates are read from the medium.
        for source in &self.sources {
            source.analysis.device.require_present().map_err(unfinished)?;
        }
        if let Err(error) = &shown {
            self.notes.push(format!("the files were copied, but {PAGE} is missing: {error}"));
        }
        if shown.is_ok() && self.not_copied.is_empty() {
            let _ = std::fs::remove_file(&log.path);
        }
        Ok(())
    }

    /// The sum of `amount` for the wanted files that have no copy yet.
    fn sum_uncopied(&self, amount: impl Fn(&Source, NodeId) -> u64) -> u64 {
        let of_source = |source: &Source| {
            source.uncopied().map(|node| amount(source, node)).fold(0, u64::saturating_add)
        };
        self.sources.iter().map(of_source).fold(0, u64::saturating_add)
    }

    fn copy(&mut self, destination: &Path, log: &CopyLog, progress: &Progress) -> Result<()> {
        page::remove(destination);
        let report = GrowingReport::start(self, destination)?;
        progress.start(self.sum_uncopied(|source, node| source.volume().readable_len(node)));
        let mut copying = Copying::new(destination, log, report, progress);
        let copied = self.sources.iter_mut().try_for_each(|source| {
            if source.uncopied().next().is_none() {
                return Ok(());
            }
            let mut copies = source.copies.take().unwrap_or_default();
            let copied = copying.copy(source, &mut copies);
            source.copies = Some(copies);
            copied
        });
        self.not_copied = copying.not_copied;
        copied
    }

    /// Says in the destination, and in the error, how far the copying came.
    fn report_stop(&self, destination: &Path, error: Error) -> Error {
        let copied = self.files().count() as u64;
        let all = text::count(copied + self.sum_uncopied(|_, _| 1), "file");
        let size = text::size(self.sum_uncopied(|source, node| source.volume().readable_len(node)));
        let next_step = format!("Run the same command again to copy the other {size}");
        let cause = match error.kind() {
            ErrorKind::Cancelled => "it was interrupted",
            _ => error.message(),
        };
        let stop = format!(
            "NOT FINISHED: the rescue stopped after {copied} of {all}: {cause}. {next_step}"
        );
        // On a full disk these fail, and the report that grew with the copies stays.
        let _ = self.write_report(destination, Some(&stop));
        let _ = page::write(self, destination, Some(&stop), &Progress::default());
        let report = text::host_path(&destination.join(REPORT));
        error.then(&format!("Copied {copied} of {all}, which {report} lists. {next_step}"))
    }
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::device::source::Medium;
    use crate::device::{Device, Memory, Shared, Span};
    use crate::format::disk::Selection;
    use crate::model::Condition;
    use crate::recover::content::tests::sample;

    const PICTURES: [&str; 3] = ["grey.jpg", "progressive.jpg", "restarts.jpg"];
    const BAD_SECTOR: Span = Span { start: 8192 + 1024, len: 512 };

    /// Once the copying has begun, its first picture has a bad sector. Once that picture is
    /// copied, the user presses Ctrl-C.
    struct FailingCard {
        bytes: Memory,
        destination: PathBuf,
        progress: Progress,
        has_met_bad_sector: AtomicBool,
    }

    impl Device for FailingCard {
        fn len(&self) -> u64 {
            self.bytes.len()
        }

        fn read(&self, at: u64, buffer: &mut [u8]) {
            self.bytes.read(at, buffer);
            let Ok(mut copied) = self.destination.join("carved/jpg").read_dir() else { return };
            self.has_met_bad_sector.store(true, Relaxed);
            self.progress.cancel_flag().store(copied.next().is_some(), Relaxed);
        }

        fn unreadable(&self) -> Vec<Span> {
            Vec::from_iter(self.has_met_bad_sector.load(Relaxed).then_some(BAD_SECTOR))
        }
    }

    fn card() -> Memory {
        let mut bytes = vec![0; 1 << 16];
        for (index, picture) in PICTURES.map(sample).iter().enumerate() {
            bytes[8192 * (index + 1)..][..picture.len()].copy_from_slice(picture);
        }
        Memory(bytes)
    }

    fn save(device: Shared, destination: &Path, progress: &Progress) -> Result<Rescue> {
        let (medium, all) = ((&device, Medium::File), Selection::default());
        let mut rescue = Rescue::search(medium, &all, progress, &mut |_, work| work())?;
        rescue.save(destination, &CopyOptions::out_of(Path::new(""), false, false), progress)?;
        Ok(rescue)
    }

    #[test]
    fn an_interrupted_rescue_lists_its_copies_and_the_next_one_remembers_their_bad_sectors() {
        let (scratch, progress) = (tempfile::tempdir().unwrap(), Progress::default());
        let destination = scratch.path();
        let failing = FailingCard {
            bytes: card(),
            destination: destination.into(),
            progress: progress.clone(),
            has_met_bad_sector: AtomicBool::new(false),
        };
        let error = save(Arc::new(failing), destination, &progress).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::Cancelled);
        let report = std::fs::read_to_string(destination.join(REPORT)).unwrap();
        assert!(report.contains("stopped after 1 of 3 files"), "{report}");
        assert_eq!(report.matches("carved/jpg/").count(), 1, "{report}");
        assert_eq!(destination.join("carved/jpg").read_dir().unwrap().count(), 1);

        let rescue = save(Arc::new(card()), destination, &Progress::default()).unwrap();
        let conditions: Vec<_> = rescue.files().map(|file| file.condition).collect();
        assert_eq!(conditions, [Condition::Incomplete, Condition::Nameless, Condition::Nameless]);
        for (file, picture) in rescue.files().zip(PICTURES) {
            let path = destination.join(str::from_utf8(&file.path).unwrap());
            assert!(std::fs::read(path).unwrap() == sample(picture));
        }
    }
}
