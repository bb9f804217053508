//! Former volumes: what a format must know to find its volumes again once they are
//! formatted over, or have lost their boot sector.

pub use super::data_area::DataArea;
use super::{Analysis, Options, exfat, fat};
use crate::device::{Shared, Span};
use crate::recover::budget::Budget;
use crate::recover::directory::deleted::StrayEntry;

/// The formats that leave traces which can be followed.
pub const FAMILIES: &[&Family] = &[&fat::former::FAMILY, &exfat::former::FAMILY];

pub fn family_of(format: &str) -> Option<&'static Family> {
    FAMILIES.iter().copied().find(|family| family.names.contains(&format))
}

pub type Sector = [u8; 512];

/// What a sector on its own is seen to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trace {
    /// A boot sector, or its backup, which lies this many bytes into the volume.
    Boot {
        backup_at: u64,
    },
    /// The start of a directory, which says what cluster it is in.
    DirectoryAt(u32),
    Entries,
}

/// What is left of a volume. Offsets count from the start of the medium.
pub struct Remains<'a> {
    pub area: DataArea,
    /// The clusters that hold its directories. Sorted.
    pub directories: Vec<u32>,
    /// Runs of entries that lie before the data area, where a fixed root would.
    pub before_area: Vec<Span>,
    /// The metadata of newer volumes. Merged.
    pub overwritten: &'a [Span],
    /// Takes note of what the searches leave out.
    pub budget: &'a Budget,
}

pub struct Family {
    /// As in [`super::Format::names`].
    pub names: &'static [&'static str],
    pub largest_cluster: u32,
    /// Whether an entry can say that its file is one run, as most then do.
    pub states_runs: bool,
    /// This is asked of every sector of the medium, so it must say no quickly.
    pub trace: fn(&Sector) -> Option<Trace>,
    /// The data areas that directories at these offsets, in these clusters, agree on. Best first.
    pub areas: fn(&[(u64, u32)]) -> Vec<DataArea>,
    /// The entries in a part of a directory, deleted or not.
    pub entries: fn(&[u8]) -> Vec<StrayEntry>,
    /// The volume, with its deleted entries, and the offset on the medium that it counts from.
    /// A file with no chain gets clusters that the volume calls free.
    pub open: fn(&Shared, &Remains, &Options) -> Option<(u64, Analysis)>,
}
