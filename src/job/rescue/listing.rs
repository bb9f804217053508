//! The rescued files, one by one, under the paths that they have in the destination.

use super::{Rescue, Source};
use crate::job::export::Names;
use crate::model::{Condition, Flags, NodeId, Tally, Time};
use crate::text;

pub struct Rescued<'a> {
    pub source: &'a Source,
    node: NodeId,
    /// From the destination on.
    pub path: Vec<u8>,
    pub size: u64,
    pub condition: Condition,
    /// Why it is not sound.
    pub reason: Option<&'a str>,
    /// Why a sound file may not open.
    pub remark: Option<&'a str>,
    /// Of its first byte, on the medium.
    pub offset: Option<u64>,
    pub is_deleted: bool,
    /// Of its copy, once it has one.
    pub sha256: Option<&'a [u8; 32]>,
}

impl Rescued<'_> {
    pub fn modified(&self) -> Option<Time> {
        self.source.analysis.modified(self.node)
    }
}

/// How many files there are, in which conditions, and their bytes.
#[derive(Default)]
pub struct Totals {
    pub files: u64,
    pub bytes: u64,
    pub conditions: Tally,
}

impl Totals {
    pub fn of<'a>(files: impl Iterator<Item = Rescued<'a>>) -> Self {
        let mut totals = Self::default();
        for file in files {
            totals.files += 1;
            totals.bytes += file.size;
            totals.conditions.count(file.condition);
        }
        totals
    }
}

/// "120 files, 12 MiB (118 intact, 2 may be damaged)".
impl std::fmt::Display for Totals {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let of = |condition| self.conditions.of(condition);
        let counts = [
            (of(Condition::Sound) + of(Condition::Restored), "intact"),
            (of(Condition::Nameless), "with a lost name or folder"),
            (of(Condition::Guessed), "may be damaged"),
            (of(Condition::Incomplete), "incomplete"),
        ];
        let present = counts.into_iter().filter(|&(count, _)| count > 0);
        let parts: Vec<String> = present.map(|(count, words)| format!("{count} {words}")).collect();
        write!(out, "{}", text::count(self.files, "file"))?;
        if self.files > 0 {
            write!(out, ", {} ({})", text::size(self.bytes), parts.join(", "))?;
        }
        Ok(())
    }
}

impl Rescue {
    pub fn files(&self) -> impl Iterator<Item = Rescued<'_>> {
        self.sources.iter().flat_map(Source::files)
    }

    /// The paths that the files with no content would have had.
    pub fn lost(&self) -> impl Iterator<Item = String> {
        let of_each = self.sources.iter();
        of_each.flat_map(|source| source.lost.iter().map(|path| format!("{}{path}", source.folder)))
    }

    pub(super) fn note_on_remarks(&self) -> Option<String> {
        let odd = self.files().filter(|file| file.remark.is_some()).count();
        (odd > 0).then(|| {
            format!(
                "{} may not open, although the medium shows no damage there. Such files are \
                 copied unchanged, and the list of files says what is unusual about them",
                text::count(odd, "file")
            )
        })
    }

    /// A line for each source.
    pub fn summary(&self) -> Vec<String> {
        let line = |source: &Source| {
            let totals = Totals::of(source.files());
            format!("{}/ holds {}: {totals}", source.folder, source.description())
        };
        self.sources.iter().map(line).collect()
    }
}

impl Source {
    /// The files that are wanted or, once they are being saved, those that have a copy.
    pub fn files(&self) -> impl Iterator<Item = Rescued<'_>> {
        self.planned_paths().filter_map(|(node, path)| {
            let Some(copies) = &self.copies else {
                return (!self.unwanted.contains(&node)).then(|| self.rescued(node, path, None));
            };
            let copy = copies.get(&node)?;
            let path = copy.renamed.as_deref().map_or(path, <[u8]>::to_vec);
            Some(self.rescued(node, path, Some(&copy.sha256)))
        })
    }

    /// The files that are wanted, and have no copy yet.
    pub(super) fn uncopied(&self) -> impl Iterator<Item = NodeId> {
        let volume = self.volume();
        volume.walk(NodeId::ROOT).map(|(node, _)| node).filter(move |node| {
            let is_copied = self.copies.as_ref().is_some_and(|copies| copies.contains_key(node));
            !volume[*node].is_dir() && !self.unwanted.contains(node) && !is_copied
        })
    }

    /// Every file, with the path that it gets if the host takes all names.
    pub(super) fn planned_paths(&self) -> impl Iterator<Item = (NodeId, Vec<u8>)> {
        let volume = self.volume();
        let named_children =
            |dir| Names::default().assign(volume, volume.children(dir)).into_iter();
        let mut path = self.folder.clone().into_bytes();
        // For each directory that is being listed, the length of its path and what is left in it.
        let mut stack = vec![(path.len(), named_children(NodeId::ROOT))];
        std::iter::from_fn(move || {
            loop {
                let (len, children) = stack.last_mut()?;
                let Some((node, name)) = children.next() else {
                    stack.pop();
                    continue;
                };
                path.truncate(*len);
                path.push(b'/');
                path.extend(name);
                if !volume[node].is_dir() {
                    return Some((node, path.clone()));
                }
                stack.push((path.len(), named_children(node)));
            }
        })
    }

    pub(super) fn rescued<'a>(
        &'a self,
        node: NodeId,
        path: Vec<u8>,
        sha256: Option<&'a [u8; 32]>,
    ) -> Rescued<'a> {
        let (volume, remark) = (self.volume(), self.remarks.get(&node).map(String::as_str));
        Rescued {
            source: self,
            node,
            path,
            size: volume.readable_len(node),
            condition: volume.condition(node),
            reason: volume.damage.get(&node).map(|damage| damage.reason.as_ref()),
            remark: remark.filter(|_| !volume.damage.contains_key(&node)),
            offset: volume
                .offset_in(node, 0)
                .filter(|_| self.origin != super::Origin::Playable)
                .map(|offset| self.start + offset),
            is_deleted: volume[node].flags.has(Flags::DELETED),
            sha256,
        }
    }
}
