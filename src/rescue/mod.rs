//! Getting back all that a medium still holds, whatever became of its volumes. It only reads.
//!
//! One pass finds boot sectors, directories and the starts of files ([`scan`]). From those come the
//! volumes, present and former ([`volumes`]). The files that have chains are held against their
//! content ([`verify`]), and those that have none are placed in what is left
//! ([`crate::unchained`]). What no entry names is carved ([`carve`]).

mod advice;
mod carve;
mod carved_volume;
mod counterfeit;
mod data_area;
mod destination;
mod listing;
mod placing;
mod save;
mod scan;
mod tidy;
mod verify;
mod volumes;

pub use advice::is_formatted_over;
pub use destination::check_destination;
pub use listing::{Rescued, Totals};
pub use save::REPORT;

use crate::device::{Shared, Span};
use crate::disk::Selection;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Analysis;
use crate::format::former::DataArea;
use crate::model::{NodeId, Volume};
use crate::progress::Progress;
use crate::source::Medium;
use crate::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    /// A volume that nothing newer lies over.
    Volume,
    /// What is left of one that was formatted over, or has lost its first sectors.
    OldVolume,
    /// Files that were known by their content alone.
    Carved,
}

impl Origin {
    const ALL: [Self; 3] = [Self::Volume, Self::OldVolume, Self::Carved];

    fn folder(self) -> &'static str {
        match self {
            Self::Volume => "volume",
            Self::OldVolume => "old-volume",
            Self::Carved => "carved",
        }
    }
}

/// One tree of rescued files.
pub struct Source {
    pub origin: Origin,
    /// Its name in the destination.
    pub folder: String,
    /// The offset on the medium that its own offsets count from.
    pub start: u64,
    pub analysis: Analysis,
    /// The paths of the files that have an entry, and no content left.
    pub lost: Vec<String>,
    /// The names that the host gave to nodes, once they are saved, where those are not their own.
    host_names: Option<foldhash::HashMap<NodeId, Vec<u8>>>,
}

impl Source {
    fn new(origin: Origin, start: u64, analysis: Analysis) -> Self {
        let folder = origin.folder().into();
        Self { origin, folder, start, analysis, lost: Vec::new(), host_names: None }
    }

    fn volume(&self) -> &Volume {
        &self.analysis.volume
    }

    fn area(&self) -> DataArea {
        let units = self.volume().units;
        DataArea { start: self.start + units.origin, cluster_size: units.size }
    }

    /// Where the content of a node lies on the medium.
    fn spans(&self, node: NodeId) -> impl Iterator<Item = Span> + '_ {
        let pieces = self.volume().locate_content(node, Span::new(0, u64::MAX)).into_iter();
        pieces.filter_map(|(offset, len)| Some(Span::new(self.start + offset?, len)))
    }

    /// What it is, for people.
    pub fn description(&self) -> String {
        let (format, units) = (self.volume().format, self.volume().units);
        match self.origin {
            Origin::Volume => format!("the {format} volume at offset {}", self.start),
            Origin::OldVolume => format!(
                "what is left of a volume with clusters of {} from offset {} on",
                text::size(units.size.into()),
                self.start + units.origin
            ),
            Origin::Carved => "files with no entry, known by their content".into(),
        }
    }
}

pub struct Rescue {
    /// Those that have files, or have lost some.
    pub sources: Vec<Source>,
    /// What the user should know about the medium or the search.
    pub notes: Vec<String>,
}

/// Runs one stage of a rescue under its name, so that a front end can show how it is going.
pub type Stage<'a> = &'a mut dyn FnMut(&str, &mut dyn FnMut());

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
    fn mark_unread(&mut self) {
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
