//! `report.txt`, which lists the files that are in the destination, at any moment.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::destination::{REPORT, write_whole};
use super::{Rescue, Rescued};
use crate::error::{Error, Result};
use crate::sys::file::PositionedIo;
use crate::text;

/// Stays if the program is killed, or the disk has no room for the last report.
const UNFINISHED: &str = "NOT FINISHED: this rescue has stopped, or is still running. Only the \
                          files below were copied. Run the same command again to copy the rest";

fn write_line(out: &mut dyn Write, file: &Rescued) -> io::Result<()> {
    let (condition, path) = (file.condition.name(), text::escape(&file.path));
    let reason = file.reason.or(file.remark).unwrap_or_default();
    writeln!(out, "{condition}\t{}\t{path}\t{reason}", file.size)
}

/// The report while files are being copied.
pub struct GrowingReport {
    file: File,
    path: PathBuf,
    len: u64,
}

impl GrowingReport {
    /// Starts with the files that are there already.
    pub fn start(rescue: &Rescue, destination: &Path) -> Result<Self> {
        let path = destination.join(REPORT);
        write_whole(destination, &path, |out| rescue.write_list(out, &[UNFINISHED.into()]))?;
        let opened = File::options().write(true).open(&path);
        let opened = opened.and_then(|file| Ok((file.metadata()?.len(), file)));
        let (len, file) = opened.map_err(|cause| Error::io("write", &path, &cause))?;
        Ok(Self { file, path, len })
    }

    /// Adds a whole line, or nothing.
    pub fn add(&mut self, file: &Rescued) -> Result<()> {
        let mut line = Vec::new();
        let written =
            write_line(&mut line, file).and_then(|()| self.file.write_all_at(&line, self.len));
        if let Err(cause) = written {
            let _ = self.file.set_len(self.len);
            return Err(Error::io("write", &self.path, &cause));
        }
        self.len += line.len() as u64;
        Ok(())
    }
}

impl Rescue {
    /// `stop` says why the copying ended early, if it did.
    pub(super) fn write_report(&self, destination: &Path, stop: Option<&str>) -> Result<()> {
        let mut heading = Vec::from_iter(stop.map(String::from));
        heading.extend(self.summary());
        write_whole(destination, &destination.join(REPORT), |out| {
            self.write_list(out, &heading)?;
            for file in &self.not_copied {
                writeln!(out, "# not copied: {}: {}", text::escape(&file.path), file.reason)?;
            }
            for path in self.lost().filter(|_| stop.is_none()) {
                writeln!(
                    out,
                    "lost\t0\t{path}\tonly its name is left; its content was overwritten"
                )?;
            }
            Ok(())
        })
    }

    fn write_list(&self, out: &mut dyn Write, heading: &[String]) -> io::Result<()> {
        for line in heading.iter().chain(&self.notes) {
            writeln!(out, "# {line}")?;
        }
        writeln!(out, "condition\tsize\tpath\treason")?;
        self.files().try_for_each(|file| write_line(out, &file))
    }
}
