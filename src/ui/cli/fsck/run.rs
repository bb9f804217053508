//! One image, from opening it to its part of the report.

use std::path::Path;

use super::FsckArguments;
use super::ask::Asker;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Options;
use crate::format::disk::Location;
use crate::job::image::{Image, OpenVolume, unfinished_job};
use crate::job::rescue;
use crate::model::Code;
use crate::text;
use crate::ui::cli::{Interrupts, exit, note, show_progress};
use crate::ui::report::crashes::Crashes;
use crate::ui::report::{
    FORMATTED_OVER, FindingReport, Policy, Skipped, Status, VolumeReport, with_flags,
};
use crate::write::journal;
use crate::write::plan::Change;
use crate::write::plan::table::TableRepair;

#[derive(Default)]
pub struct ImageReport {
    pub volumes: Vec<VolumeReport>,
    pub skipped: Vec<Skipped>,
    pub crashes: Option<Crashes>,
    pub status: u8,
}

/// A volume that could be opened.
pub struct ReportedVolume {
    pub checked: OpenVolume,
    /// Its place among the outcome's volumes.
    pub index: usize,
}

pub struct ImageCheck<'a> {
    pub arguments: &'a FsckArguments,
    pub interrupts: &'a Interrupts,
    pub path: &'a Path,
    pub policy: Policy,
    pub outcome: ImageReport,
    pub asker: Asker,
    /// Where those of the partition table start, among the findings of the first volume.
    pub first_table_finding: usize,
}

impl<'a> ImageCheck<'a> {
    pub fn new(arguments: &'a FsckArguments, interrupts: &'a Interrupts, path: &'a Path) -> Self {
        let (policy, outcome) = (arguments.policy(), ImageReport::default());
        Self {
            arguments,
            interrupts,
            path,
            policy,
            outcome,
            asker: Asker::default(),
            first_table_finding: 0,
        }
    }

    pub fn finish(mut self) -> ImageReport {
        if let Err(error) = self.work() {
            if self.outcome.volumes.is_empty() {
                self.add_volume(None);
            }
            for index in 0..self.outcome.volumes.len() {
                self.fail(index, &error);
            }
        }
        for volume in &mut self.outcome.volumes {
            volume.judge();
            self.outcome.status |= match volume.status {
                Status::Damaged if !self.arguments.undo => exit::ERRORS_LEFT,
                Status::Repaired
                    if !self.arguments.defrag
                        && volume.findings.iter().any(|f| f.fixed && f.counts) =>
                {
                    exit::CORRECTED
                }
                _ => exit::CLEAN,
            };
        }
        self.outcome
    }

    pub fn fail(&mut self, index: usize, error: &Error) {
        self.outcome.status |= exit::of_error(error);
        match error.kind() {
            ErrorKind::Damaged => self.outcome.volumes[index].error = Some(with_flags(error)),
            _ => self.outcome.volumes[index].fail(error),
        }
    }

    pub fn add_volume(&mut self, location: Option<&Location>) -> usize {
        let (partition, offset) =
            location.map_or((None, 0), |location| (location.partition, location.span.start));
        let image = self.path.to_string_lossy().into();
        self.outcome.volumes.push(VolumeReport { image, partition, offset, ..Default::default() });
        self.outcome.volumes.len() - 1
    }

    /// A sentence about the whole image, which goes after its last volume.
    pub fn remark(&mut self, sentence: String) {
        if let Some(volume) = self.outcome.volumes.last_mut() {
            volume.remarks.push(sentence);
        }
    }

    fn work(&mut self) -> Result<()> {
        let arguments = self.arguments;
        if let Some(output) = &arguments.output
            && !arguments.dry_run
        {
            journal::refuse_existing(output)?;
        }
        if arguments.undo {
            return self.undo();
        }
        let mut session =
            arguments.writes_in_place().then(|| arguments.volume.lock(self.path)).transpose()?;
        let image = session.as_ref().map_or_else(
            || arguments.volume.open(self.path),
            |session| Ok(session.image.clone()),
        )?;
        if let Some(warning) = image.log.as_ref().and_then(|logged| logged.log.warning.as_ref()) {
            note(warning);
        }
        if !arguments.fixes() && !arguments.defrag {
            if let Some(logged) = image.log.as_ref().filter(|_| arguments.volume.write.is_none()) {
                return self.replay(&image, logged);
            }
            let volumes = self.check(&image, None)?;
            self.advise(&volumes);
            return Ok(());
        }
        let finished = session.as_ref().and_then(|session| session.finished);
        let table = self.plan_table(&image)?;
        let volumes = show_progress("Checking", &self.interrupts.progress, || {
            self.check_through(&image, &table, finished)
        })?;
        if arguments.defrag {
            self.defragment(&image, session.as_mut(), &volumes)
        } else {
            self.repair(&image, session.as_mut(), &table, &volumes)
        }
    }

    /// Reports on every volume, and returns those that could be opened.
    pub fn check(&mut self, image: &Image, finished: Option<&str>) -> Result<Vec<ReportedVolume>> {
        let table = self.plan_table(image)?;
        self.check_through(image, &table, finished)
    }

    /// The same, with the partitions where the planned `table` has them.
    fn check_through(
        &mut self,
        image: &Image,
        table: &TableRepair,
        finished: Option<&str>,
    ) -> Result<Vec<ReportedVolume>> {
        let (image, selection) = (&image.with_table(table), self.arguments.selection());
        let disk_layout = match image.find_volumes(&selection) {
            Ok(disk_layout) => disk_layout,
            Err(error) => return self.report_table_alone(table, error).map(|()| Vec::new()),
        };
        let mut opened = Vec::new();
        for location in &disk_layout.locations {
            let index = self.add_volume(Some(location));
            match self.check_volume(image, location, &selection.options) {
                Ok(checked) => {
                    let (report, analysis) = (&mut self.outcome.volumes[index], &checked.analysis);
                    let (volume, start) = (Some(&analysis.volume), checked.start);
                    let describe =
                        |finding| FindingReport::new(finding, volume, start, &self.policy);
                    report.findings = analysis.findings.iter().map(describe).collect();
                    report.describe_files(&analysis.volume, self.arguments.json);
                    if rescue::is_formatted_over(analysis) {
                        report.remarks.push(FORMATTED_OVER.into());
                    }
                    opened.push(ReportedVolume { checked, index });
                }
                Err(error) => self.fail(index, &error),
            }
        }
        let finished =
            finished.map(|job| unfinished_job(format!("the last {job} was interrupted")));
        for finding in finished.iter().chain(&image.unfinished) {
            let mut report = FindingReport::new(finding, None, 0, &self.policy);
            report.fixed = finished.is_some() && finding.code == Code::JobUnfinished;
            self.outcome.volumes[0].findings.push(report);
        }
        self.report_table(table);
        let skipped = disk_layout.skipped.into_iter().map(|(location, reason)| Skipped {
            image: self.path.to_string_lossy().into(),
            partition: location.partition,
            offset: location.span.start,
            reason: with_flags(&reason),
        });
        self.outcome.skipped.extend(skipped);
        Ok(opened)
    }

    fn check_volume(
        &self,
        image: &Image,
        location: &Location,
        options: &Options,
    ) -> Result<OpenVolume> {
        if self.arguments.fixes() {
            OpenVolume::for_writing(image, location, options)?.ready_for_repair()
        } else {
            let options = Options { may_count: !self.arguments.defrag, ..*options };
            OpenVolume::read_only(image, location, &options)
        }
    }

    /// Writes the image with `changes` to the `--output` file.
    pub fn write_output(
        &mut self,
        image: &Image,
        changes: &[(u64, Change)],
        output: &Path,
    ) -> Result<()> {
        let unreadable = self
            .interrupts
            .while_writing("Writing", |progress| image.write_copy(changes, output, progress))?;
        self.report_copy(image, output, unreadable);
        Ok(())
    }

    /// Says that the `--output` file is written, with zeros for `unreadable` bytes.
    pub fn report_copy(&mut self, image: &Image, output: &Path, unreadable: u64) {
        self.remark(format!(
            "Wrote {}; {} was not changed.",
            text::host_path(output),
            text::host_path(self.path)
        ));
        if unreadable > 0 {
            self.outcome.status |= exit::ERRORS_LEFT;
            self.remark(format!("{}.", image.zeros_in_copy(unreadable)));
        }
        let findings = self.outcome.volumes.iter_mut().flat_map(|volume| &mut volume.findings);
        for finding in findings {
            finding.fixed |= finding.code == Code::JobUnfinished.name();
        }
    }
}
