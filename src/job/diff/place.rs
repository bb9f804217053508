//! What holds a byte, on one side of a diff.

use crate::device::{Shared, Span};
use crate::format::Analysis;
use crate::format::disk::{self, DiskLayout};
use crate::model::{Extent, Structure};
use crate::recover::destroyed::SECTOR;

/// The name of the bytes of a file.
pub const CONTENT: &str = "content";

/// Who can name the bytes of one side.
#[derive(Clone, Copy)]
pub enum Labels<'a> {
    Volume(&'a Analysis),
    /// The parts of a disk that are in no readable volume.
    Disk(&'a Shared, &'a DiskLayout),
    Unknown,
}

pub struct Place<'a> {
    pub structure: Structure,
    pub labels: Labels<'a>,
}

impl<'a> Labels<'a> {
    pub fn at(self, offset: u64) -> Place<'a> {
        let structure = match self {
            Self::Volume(analysis) => in_volume(analysis, offset),
            Self::Disk(image, layout) => {
                let is_table = layout.structures.iter().any(|span| span.contains(offset));
                let table = is_table.then(|| disk::describe(image, offset)).flatten();
                table.unwrap_or_else(|| {
                    layout.describe_gap(u64::MAX, offset, "space outside the partitions")
                })
            }
            Self::Unknown => Structure::plain("unknown data", Span::between(offset, u64::MAX)),
        };
        Place { structure, labels: self }
    }
}

/// Like [`Analysis::describe`], but plain bytes of the data area come by the run, not by the unit.
fn in_volume(analysis: &Analysis, offset: u64) -> Structure {
    if let Some(structure) = analysis.driver.structure_at(analysis, offset) {
        return structure;
    }
    let (volume, units) = (&analysis.volume, analysis.volume.units);
    if let Some(region) = volume.regions.iter().find(|region| region.span.contains(offset)) {
        // A later sector of the region may hold a structure, such as a backup boot sector.
        let sector = Span::new(offset, 1).aligned(SECTOR);
        return Structure::plain(&region.name, sector.intersection(region.span).unwrap_or(sector));
    }
    let Some(unit) = units.at(offset) else {
        let end = units.span(units.range).end();
        if offset >= end && volume.regions.iter().all(|region| region.span.end() <= offset) {
            return Structure::plain("padding", Span::between(offset, u64::MAX));
        }
        return analysis.describe(offset);
    };
    let one_unit = units.span(Extent::unit(unit));
    let run_in = |set: &[Extent]| {
        let run = set.get(set.partition_point(|run| run.end() <= unit))?;
        run.contains(unit).then(|| units.span(*run))
    };
    let Some(owner) = volume.owner_of(unit) else {
        return match (run_in(&volume.free), run_in(&volume.bad)) {
            (Some(run), _) => Structure::plain("free space", run),
            (_, Some(run)) => Structure::plain(format!("bad {}s", units.noun), run),
            _ => Structure::plain(format!("lost {}s", units.noun), one_unit),
        };
    };
    let run = volume.extents(owner).iter().find(|run| run.contains(unit));
    let run = run.map_or(one_unit, |&run| units.span(run));
    let position = volume.position_in(owner, offset).unwrap_or(0);
    let structure = match volume.valid_len(owner).saturating_sub(position) {
        0 => Structure::plain("slack", Span::between(offset, one_unit.end())),
        left => Structure::plain(CONTENT, Span::new(offset, left.min(run.end() - offset))),
    };
    structure.of(Some(owner))
}

impl Place<'_> {
    pub fn analysis(&self) -> Option<&Analysis> {
        match self.labels {
            Labels::Volume(analysis) => Some(analysis),
            _ => None,
        }
    }

    /// Where the answer for the byte at `offset` stops being true.
    pub fn end(&self, offset: u64) -> u64 {
        let field_end = self.structure.field_at(offset).map_or(0, |field| field.span.end());
        self.structure.span.end().max(field_end).max(offset.saturating_add(1))
    }

    pub fn path(&self) -> Option<String> {
        let (volume, node) = (&self.analysis()?.volume, self.structure.node?);
        (!volume.is_system(node)).then(|| volume.shown(node))
    }

    /// The region or the system file that it is in: "FAT 1", "allocation bitmap".
    pub fn table(&self) -> Option<String> {
        let (volume, start) = (&self.analysis()?.volume, self.structure.span.start);
        if let Some(node) = self.structure.node.filter(|&node| volume.is_system(node)) {
            return Some(String::from_utf8_lossy(volume.name(node)).replace(['<', '>'], ""));
        }
        let region = volume.regions.iter().find(|region| region.span.contains(start))?;
        Some(region.name.clone())
    }

    /// Whether it is the record, inode or directory entry of its node.
    fn is_entry(&self) -> bool {
        let entry = || self.analysis()?.entry_span(self.structure.node?);
        entry().is_some_and(|entry| entry.contains(self.structure.span.start))
    }

    /// Whether it describes no file. A free or deleted slot has its directory for a node.
    pub fn is_vacant(&self) -> bool {
        let node = self.analysis().zip(self.structure.node);
        node.is_none_or(|(analysis, node)| analysis.volume[node].is_dir() && !self.is_entry())
    }

    /// "/a.txt entry", "/a.txt inode 5", "directory slot 3 of /docs".
    pub fn title(&self, path: &str) -> String {
        let name = &self.structure.name;
        match self.analysis().filter(|_| self.is_entry()) {
            Some(analysis) if analysis.volume.numbering.is_none() => format!("{path} entry"),
            Some(_) => format!("{path} {name}"),
            None => format!("{name} of {path}"),
        }
    }
}
