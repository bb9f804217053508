//! The stages of a rescue, in order.

use super::copying::NotCopied;
use super::source::Source;
use super::{ReachedLimit, counterfeit, placing, scan, tidy, verify, volumes};
use crate::device::source::Medium;
use crate::device::{Shared, Span, Window};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Analysis;
use crate::format::disk::{self, Selection};
use crate::progress::Progress;
use crate::text;

pub struct Rescue {
    /// Those that have files, or have lost some.
    pub sources: Vec<Source>,
    /// What the user should know about the medium or the search.
    pub notes: Vec<String>,
    /// Each is among the notes too.
    pub limits: Vec<ReachedLimit>,
    /// The files that the host refused, once the others are saved.
    pub not_copied: Vec<NotCopied>,
    pub(super) medium_len: u64,
}

/// Runs one stage of a rescue under its name, so that a front end can show how it is going.
pub type Stage<'a> = &'a mut dyn FnMut(&'static str, &mut dyn FnMut());

/// Fails if the medium went away during a stage, or the user stopped it.
pub(super) fn require_going_on(device: &Shared, progress: &Progress) -> Result<()> {
    device.require_present().map_err(|error| error.then("Nothing was copied"))?;
    if progress.is_cancelled() {
        return Err(Error::new(ErrorKind::Cancelled, "stopped; nothing was copied"));
    }
    Ok(())
}

impl Rescue {
    pub(super) fn of_sources(sources: Vec<Source>, medium_len: u64) -> Self {
        Self { sources, notes: Vec::new(), limits: Vec::new(), not_copied: Vec::new(), medium_len }
    }

    /// Searches the medium, or the part of it that `selection` names.
    pub fn search(
        (device, medium): (&Shared, Medium),
        selection: &Selection,
        progress: &Progress,
        stage: Stage,
    ) -> Result<Self> {
        let go_on = || require_going_on(device, progress);
        let in_use = volumes::in_use(device, medium, selection);
        go_on()?;
        let (mut sources, span) = in_use?;
        let mut traces = scan::ScanResults::default();
        stage("Scanning", &mut || traces = scan::scan(device.as_ref(), span, progress));
        go_on()?;
        traces.period = counterfeit::period(device.as_ref(), &traces.file_starts);
        if traces.period.is_some() {
            counterfeit::reopen(device, &traces, &mut sources);
        }
        let mut limits = Vec::from_iter(traces.limit());
        limits.extend(volumes::add_found(device, &traces, &selection.options, &mut sources));

        let mut verified = verify::Verified::default();
        stage("Checking content", &mut || {
            verified = verify::verify(&mut sources, traces.period.is_some(), progress);
        });
        go_on()?;
        stage("Finding lost files", &mut || {
            let verified = std::mem::take(&mut verified);
            limits.extend(placing::place(device, &traces, verified, &mut sources, progress));
        });
        go_on()?;

        let mut notes = Vec::new();
        let wrapper = disk::wrapper(Window::onto(device, span).as_ref());
        notes.extend(wrapper.map(|it| format!("files may be missing, because this is {it}")));
        notes
            .extend(device.why_unreadable().map(|why| format!("some data is lost, because {why}")));
        if let Some(period) = traces.period {
            counterfeit::drop_copies(period, &mut sources);
            notes.push(format!(
                "the medium repeats itself every {}. It is probably a counterfeit card with only \
                 that much flash, on which new files overwrite old ones. Do not use it again",
                text::size(period)
            ));
        }
        notes.extend(limits.iter().map(ReachedLimit::note));
        tidy::tidy(&mut sources);
        // "No file was found" would say that they are gone, when they are only hidden.
        if let Some(wrapper) = wrapper.filter(|_| sources.is_empty()) {
            return Err(Error::unrecognised(format!("this is {wrapper}")));
        }
        if let Some(why) = device.why_unreadable().filter(|_| sources.is_empty()) {
            let message = format!("{why}, and no file was found in the rest; get it again");
            return Err(Error::new(ErrorKind::Io, message));
        }
        let mut rescue = Self { notes, limits, ..Self::of_sources(sources, device.len()) };
        rescue.notes.extend(rescue.note_on_remarks());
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
