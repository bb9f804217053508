//! The rescued files, one by one, under the paths that they have in the destination.

use super::{Rescue, Source};
use crate::job::export::Names;
use crate::model::{Condition, Flags, NodeId, Tally};
use crate::text;

pub struct Rescued<'a> {
    pub source: &'a Source,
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
}

impl Source {
    pub fn files(&self) -> impl Iterator<Item = Rescued<'_>> {
        let volume = self.volume();
        let mut path = self.folder.clone().into_bytes();
        // For each directory that is being listed, the length of its path and what is left in it.
        let mut stack = vec![(path.len(), self.named_children(NodeId::ROOT))];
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
                    return Some(self.rescued(node, path.clone()));
                }
                stack.push((path.len(), self.named_children(node)));
            }
        })
    }

    /// The children of `dir`, with the names that they got on the host, or would get.
    fn named_children(&self, dir: NodeId) -> std::vec::IntoIter<(NodeId, Vec<u8>)> {
        let volume = self.volume();
        let Some(renamed) = &self.host_names else {
            return Names::default().assign(volume, volume.children(dir)).into_iter();
        };
        let named = |&node: &NodeId| {
            (node, renamed.get(&node).map_or(volume.name(node), Vec::as_slice).to_vec())
        };
        volume.children(dir).iter().map(named).collect::<Vec<_>>().into_iter()
    }

    fn rescued(&self, node: NodeId, path: Vec<u8>) -> Rescued<'_> {
        let (volume, remark) = (self.volume(), self.remarks.get(&node).map(String::as_str));
        Rescued {
            source: self,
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
        }
    }
}
