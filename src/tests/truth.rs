//! What a sample volume really holds, and what a repair of a damaged copy owes to each file.

use super::sample::{Recipe, content_of};
use crate::device::{Shared, Span};
use crate::format::Analysis;
use crate::model::{Condition, Kind, NodeId};
use crate::write::plan::repair::Repair;

/// A fault is a sentence about the first file that did not get its due.
pub type Verdict = Result<(), String>;

pub struct Truth {
    pub image: Shared,
    pub healthy: Analysis,
    pub files: Vec<TrueFile>,
}

pub struct TrueFile {
    pub path: String,
    pub content: Vec<u8>,
    data: Vec<Span>,
    /// Its entry, its record or inode, its links and its index block.
    description: Vec<Span>,
}

/// A file after a repair, on the volume or salvaged to the host.
pub struct FileAfter {
    /// `None` on the host.
    pub path: Option<String>,
    pub content: Vec<u8>,
    pub condition: Condition,
}

fn overlap(some: &[Span], others: &[Span]) -> bool {
    some.iter().any(|one| others.iter().any(|&other| one.intersection(other).is_some()))
}

impl TrueFile {
    pub fn data_is_in(&self, damage: &[Span]) -> bool {
        overlap(&self.data, damage)
    }

    pub fn is_spared_by(&self, damage: &[Span]) -> bool {
        !self.data_is_in(damage) && !overlap(&self.description, damage)
    }

    pub fn at_its_path<'a>(&self, files: &'a [FileAfter]) -> Option<&'a FileAfter> {
        files.iter().find(|file| file.path.as_ref() == Some(&self.path))
    }

    /// Some file starts with all of its content.
    pub fn survives_in(&self, files: &[FileAfter]) -> bool {
        self.content.is_empty() || files.iter().any(|file| file.content.starts_with(&self.content))
    }

    /// If its path has other content, that is marked as doubtful.
    pub fn require_marked_if_wrong(&self, files: &[FileAfter]) -> Verdict {
        match self.at_its_path(files) {
            Some(file) if file.content != self.content && !file.condition.is_doubtful() => {
                Err(format!("{} is wrong, but called {}", self.path, file.condition.name()))
            }
            _ => Ok(()),
        }
    }

    /// Each of its units is in some file. The content never repeats, so a few bytes stand for a unit.
    pub fn require_every_unit(&self, unit: usize, files: &[FileAfter]) -> Verdict {
        for (number, piece) in self.content.chunks(unit).enumerate() {
            let start = &piece[..piece.len().min(8)];
            if !files.iter().any(|file| file.content.windows(start.len()).any(|at| at == start)) {
                return Err(format!("unit {number} of {} is in no file", self.path));
            }
        }
        Ok(())
    }
}

impl Truth {
    pub fn of(recipe: &Recipe) -> Self {
        let image = recipe.sample();
        let healthy = recipe.open(&image);
        let volume = &healthy.volume;
        let mut descriptions = vec![Vec::new(); volume.node_count()];
        for span in volume.metadata().into_iter().flat_map(|span| image.data_in(span)) {
            let mut at = span.start;
            while at < span.end() {
                let structure = healthy.describe(at);
                at = structure.span.end();
                if let Some(node) = structure.node {
                    descriptions[node.index()].push(structure.span);
                }
            }
        }
        let mut files = Vec::new();
        for (id, _) in volume.walk(NodeId::ROOT).filter(|&(id, _)| volume[id].kind == Kind::File) {
            let spans = |wanted| -> Vec<Span> {
                let places = volume.locate(id, wanted).into_iter();
                places.filter_map(|(at, len)| Some(Span::new(at?, len))).collect()
            };
            let size = volume[id].size;
            let mut description = std::mem::take(&mut descriptions[id.index()]);
            description.extend(healthy.entry_span(id));
            description.extend(spans(Span::between(
                volume.units.bytes(volume.units.holding(size)),
                u64::MAX,
            )));
            let (path, content) = (volume.shown(id), content_of(&healthy, id));
            files.push(TrueFile { path, content, data: spans(Span::new(0, size)), description });
        }
        Self { image, healthy, files }
    }

    /// How many bytes of a file stand or fall together.
    pub fn unit(&self) -> usize {
        self.healthy.volume.units.size.max(64) as usize
    }

    /// A file whose own bytes were all spared is whole somewhere. Only a stray pointer into it can
    /// prevent that, and then a file is marked as doubtful and no unit is lost.
    pub fn require_spared_files(&self, damage: &[Span], after: &[FileAfter]) -> Verdict {
        let has_doubts = after.iter().any(|file| file.condition.is_doubtful());
        for file in self.files.iter().filter(|file| file.is_spared_by(damage)) {
            file.require_marked_if_wrong(after)?;
            if file.survives_in(after) {
                continue;
            }
            if !has_doubts {
                return Err(format!("{} was spared, but no file has all of it", file.path));
            }
            file.require_every_unit(self.unit(), after)?;
        }
        Ok(())
    }
}

fn files_below(analysis: &Analysis, top: NodeId) -> impl Iterator<Item = FileAfter> {
    let volume = &analysis.volume;
    let nodes = volume.walk(top).map(|(id, _)| id).chain([top]);
    nodes.filter(|&id| volume[id].kind == Kind::File && volume[id].recovery().is_none()).map(|id| {
        FileAfter {
            path: Some(volume.shown(id)),
            content: content_of(analysis, id),
            condition: volume.condition(id),
        }
    })
}

/// The files after `plan`, or those of `before` if there is nothing to do.
pub fn files_after(before: &Analysis, plan: Option<&Repair>) -> Vec<FileAfter> {
    let Some(plan) = plan else { return files_below(before, NodeId::ROOT).collect() };
    let mut files: Vec<_> = files_below(&plan.after, NodeId::ROOT).collect();
    for (seen, top) in &plan.salvage {
        files.extend(files_below(seen, *top).map(|file| FileAfter { path: None, ..file }));
    }
    files
}
