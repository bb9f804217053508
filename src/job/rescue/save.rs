//! Copying the rescued files to the host, with a report of each one's condition.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::{Rescue, Totals};
use crate::error::{Error, Result};
use crate::job::export::{self, CopyOptions};
use crate::model::NodeId;
use crate::progress::Progress;
use crate::text;

/// The report's name in the destination.
pub const REPORT: &str = "report.txt";

impl Rescue {
    /// The report comes first, so that no file is ever there without its condition. It is written
    /// again at the end, since copying may meet bad sectors, and the host may refuse a name.
    pub fn save(
        &mut self,
        destination: &Path,
        request: &CopyOptions,
        progress: &Progress,
    ) -> Result<()> {
        let analyses = || self.sources.iter().map(|source| &source.analysis);
        let bytes = analyses().map(|it| export::bytes_to_store(it, NodeId::ROOT)).sum();
        request.require_plausible(bytes, self.medium_len)?;
        let request = &CopyOptions { ignore_size_limit: true, ..*request };
        let report = destination.join(REPORT);
        let cannot_report = |cause| Error::io("write", &report, &cause);
        std::fs::create_dir_all(destination)
            .map_err(|cause| Error::io("make the directory", destination, &cause))?;
        File::create_new(&report)
            .and_then(|file| self.write_report(file))
            .map_err(cannot_report)?;
        let copied = self.copy(destination, request, progress);
        match &copied {
            Ok(()) => self.mark_unread(),
            Err(error) => self.notes.push(format!("NOT ALL OF THESE FILES WERE COPIED: {error}")),
        }
        // On a full disk, the first report is better than none.
        let again = destination.join(".report.txt");
        let written = File::create_new(&again).and_then(|file| {
            let written = self.write_report(file).and_then(|()| std::fs::rename(&again, &report));
            written.inspect_err(|_| drop(std::fs::remove_file(&again)))
        });
        copied.and(written.map_err(cannot_report))
    }

    fn copy(
        &mut self,
        destination: &Path,
        request: &CopyOptions,
        progress: &Progress,
    ) -> Result<()> {
        for source in &mut self.sources {
            if source.files().next().is_some() {
                let folder = destination.join(&source.folder);
                let outcome =
                    export::extract(&source.analysis, NodeId::ROOT, &folder, request, progress)?;
                source.host_names = Some(outcome.host_names);
            }
        }
        Ok(())
    }

    fn write_report(&self, file: File) -> io::Result<()> {
        let mut out = BufWriter::new(file);
        for line in self.summary().iter().chain(&self.notes) {
            writeln!(out, "# {line}")?;
        }
        writeln!(out, "condition\tsize\tpath\treason")?;
        for file in self.files() {
            let (condition, path) = (file.condition.name(), text::escape(&file.path));
            let reason = file.reason.or(file.remark).unwrap_or_default();
            writeln!(out, "{condition}\t{}\t{path}\t{reason}", file.size)?;
        }
        for path in self.lost() {
            writeln!(out, "lost\t0\t{path}\tonly its name is left; its content was overwritten")?;
        }
        out.flush()
    }

    /// The paths that the files with no content would have had.
    pub fn lost(&self) -> impl Iterator<Item = String> {
        let of_each = self.sources.iter();
        of_each.flat_map(|source| source.lost.iter().map(|path| format!("{}{path}", source.folder)))
    }

    /// A line for each source.
    pub fn summary(&self) -> Vec<String> {
        let line = |source: &super::Source| {
            let totals = Totals::of(source.files());
            format!("{}/ holds {}: {totals}", source.folder, source.description())
        };
        self.sources.iter().map(line).collect()
    }
}
