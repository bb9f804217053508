//! The stages of a rescue, in order.

use super::source::Source;
use super::{counterfeit, placing, scan, tidy, verify, volumes};
use crate::device::source::Medium;
use crate::device::{Shared, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Analysis;
use crate::format::disk::Selection;
use crate::progress::Progress;

pub struct Rescue {
    /// Those that have files, or have lost some.
    pub sources: Vec<Source>,
    /// What the user should know about the medium or the search.
    pub notes: Vec<String>,
}

/// Runs one stage of a rescue under its name, so that a front end can show how it is going.
pub type Stage<'a> = &'a mut dyn FnMut(&'static str, &mut dyn FnMut());

impl Rescue {
    /// Searches the medium, or the part of it that `selection` names.
    pub fn search(
        (device, medium): (&Shared, Medium),
        selection: &Selection,
        progress: &Progress,
        stage: Stage,
    ) -> Result<Self> {
        let mut notes = Vec::new();
        let (mut sources, span) = volumes::in_use(device, medium, selection)?;
        let mut traces = scan::Traces::default();
        stage("Scanning", &mut || traces = scan::scan(device.as_ref(), span, progress));
        stop_if_cancelled(progress)?;
        traces.period = counterfeit::period(device.as_ref(), &traces.file_starts);
        notes.extend(traces.notes());
        if traces.period.is_some() {
            counterfeit::reopen(device, &traces, &mut sources);
        }
        volumes::add_found(device, &traces, &selection.options, &mut sources);

        let mut verified = verify::Verified::default();
        stage("Checking content", &mut || verified = verify::verify(&mut sources, progress));
        stop_if_cancelled(progress)?;
        stage("Finding the rest", &mut || {
            let verified = std::mem::take(&mut verified);
            notes.extend(placing::place(device, &traces, verified, &mut sources, progress));
        });
        stop_if_cancelled(progress)?;

        if let Some(period) = traces.period {
            counterfeit::drop_copies(period, &mut sources);
        }
        tidy::tidy(&mut sources);
        let mut rescue = Self { sources, notes };
        rescue.mark_unread();
        Ok(rescue)
    }

    /// Marks the files that lie in sectors which could not be read, or past the medium's end.
    pub(super) fn mark_unread(&mut self) {
        for source in &mut self.sources {
            let Analysis { device, volume, .. } = &mut source.analysis;
            let mut absent = device.unreadable();
            absent.push(Span::between(device.len(), u64::MAX));
            volume.mark_unread(&Span::merged(absent));
        }
    }
}

fn stop_if_cancelled(progress: &Progress) -> Result<()> {
    if progress.is_cancelled() {
        return Err(Error::new(ErrorKind::Cancelled, "stopped; nothing was copied"));
    }
    Ok(())
}
