//! Paths: from a node to its path, and from a typed path to a node.

use super::case::fold_case;
use super::{Flags, Kind, NodeId, Volume};
use crate::error::{Error, Hint, Result};
use crate::text;

impl Volume {
    /// The absolute path, as raw bytes.
    pub fn path(&self, id: NodeId) -> Vec<u8> {
        self.path_within(id, usize::MAX)
    }

    /// The path for a message: escaped, and cut at the front if it is absurdly deep.
    pub fn shown(&self, id: NodeId) -> String {
        text::escape(&self.path_within(id, 64))
    }

    /// The path for a list that may have every file: cut at the front beyond Linux's `PATH_MAX`,
    /// or else a tree as deep as it has files would make the list quadratic.
    pub fn listed_path(&self, id: NodeId) -> Vec<u8> {
        let mut len = 0;
        let fits = |&step: &NodeId| {
            len += self.name(step).len() + 1;
            len <= 4096
        };
        self.path_within(id, self.ancestry(id).take_while(fits).count().max(1))
    }

    fn path_within(&self, id: NodeId, depth: usize) -> Vec<u8> {
        let mut above = self.ancestry(id).filter(|&id| id != NodeId::ROOT);
        let steps: Vec<NodeId> = above.by_ref().take(depth).collect();
        let mut path = if above.next().is_some() { b"...".to_vec() } else { Vec::new() };
        for &step in steps.iter().rev() {
            path.push(b'/');
            path.extend_from_slice(self.name(step));
        }
        if path.is_empty() { b"/".to_vec() } else { path }
    }

    /// What two names must share to count as the same.
    pub fn name_key(&self, name: &[u8]) -> Vec<u8> {
        let mut key = Vec::with_capacity(name.len());
        if let Some(table) = &self.case_table {
            table.fold(name, &mut key)
        } else if self.ignores_case {
            fold_case(name, &mut key)
        } else {
            key.extend_from_slice(name)
        }
        key
    }

    /// The child called `name`. Of several, a live one wins, then the `preferred` kind, then an
    /// exact spelling.
    pub fn child(&self, dir: NodeId, name: &[u8], preferred: Kind) -> Option<NodeId> {
        let key = self.name_key(name);
        let matches = |&id: &NodeId| {
            self.name(id) == name || (self.ignores_case && self.name_key(self.name(id)) == key)
        };
        self.children(dir).iter().copied().filter(matches).min_by_key(|&id| {
            (self[id].flags.has(Flags::DELETED), self[id].kind != preferred, self.name(id) != name)
        })
    }

    /// The node at `path`, with or without the leading slash, and as typed or as printed.
    /// Where a file and a directory share the last name, `preferred` or a trailing slash picks.
    pub fn lookup(&self, path: &[u8], preferred: Kind) -> Result<NodeId> {
        self.lookup_with_aliases(path, preferred, |_| None)
    }

    /// Like [`Self::lookup`], but a step that is no entry's name may be one's `short_name`. The
    /// model does not hold those, since few paths need them and a volume may have millions.
    pub fn lookup_with_aliases(
        &self,
        path: &[u8],
        preferred: Kind,
        short_name: impl Fn(NodeId) -> Option<Vec<u8>>,
    ) -> Result<NodeId> {
        let child = |dir, name: &[u8], kind| self.child(dir, name, kind);
        self.lookup_with(path, preferred, child, |dir, name| {
            self.child_by_alias(dir, name, &short_name)
        })
    }

    /// The child of `dir` whose `short_name` is `name`.
    pub fn child_by_alias(
        &self,
        dir: NodeId,
        name: &[u8],
        short_name: impl Fn(NodeId) -> Option<Vec<u8>>,
    ) -> Option<NodeId> {
        let key = self.name_key(name);
        self.children(dir).iter().copied().find(|&id| {
            !self[id].flags.has(Flags::DELETED)
                && short_name(id).is_some_and(|short| self.name_key(&short) == key)
        })
    }

    /// Walks `path`, asking `child` and then `by_alias` for each step.
    pub fn lookup_with(
        &self,
        path: &[u8],
        preferred: Kind,
        mut child: impl FnMut(NodeId, &[u8], Kind) -> Option<NodeId>,
        by_alias: impl Fn(NodeId, &[u8]) -> Option<NodeId>,
    ) -> Result<NodeId> {
        let preferred = if path.ends_with(b"/") { Kind::Dir } else { preferred };
        let mut steps = path.split(|&b| b == b'/').filter(|step| !step.is_empty()).peekable();
        let mut at = NodeId::ROOT;
        while let Some(step) = steps.next() {
            let kind = if steps.peek().is_some() { Kind::Dir } else { preferred };
            if !self[at].is_dir() {
                return Err(Error::not_found(format!("{} is not a directory", self.shown(at))));
            }
            let found = child(at, step, kind);
            let found = found.or_else(|| child(at, &text::unescape(step), kind));
            at = match (found.or_else(|| by_alias(at, step)), step) {
                (Some(child), _) => child,
                (None, b".") => at,
                (None, b"..") => self.ancestry(at).nth(1).unwrap_or(at),
                (None, _) => {
                    return Err(Error::not_found(format!(
                        "{} has no entry named '{}'",
                        self.shown(at),
                        text::escape(step)
                    ))
                    .hint(Hint::ListDirectory));
                }
            };
        }
        Ok(at)
    }
}
