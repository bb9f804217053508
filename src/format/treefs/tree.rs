//! From the records' paths to a tree.

use foldhash::HashMap;

use super::layout::Record;
use crate::check::Scan;
use crate::format::byte_names;
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, Kind, NodeId};
use crate::text;

/// No real loss takes more directories of one path than this.
const MAX_MISSING: usize = 64;

#[derive(Default)]
pub struct PathTree {
    children: HashMap<(NodeId, Vec<u8>, Kind), NodeId>,
    /// The number of the first record after the latest gap.
    pub after_gap: u32,
    /// Destroyed sectors came before, and their finding accounts for any missing directory.
    pub has_lost_records: bool,
    pub has_duplicates: bool,
    /// How many paths lacked more than [`MAX_MISSING`] directories.
    pub paths_cut: u64,
}

fn rewrite(summary: &str) -> Fix {
    Fix::new(summary, [Action::Recompute])
}

fn is_valid(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&0)
}

fn steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path[1..].split(|&byte| byte == b'/')
}

/// A path that breaks the rules, repaired. A directory's is repeated by the record after it.
fn repaired_path(path: &[u8], kind: Kind, next: &[u8]) -> Vec<u8> {
    let is_repeated =
        kind == Kind::Dir && next.starts_with(b"/") && next.get(path.len()) == Some(&b'/');
    let source = if is_repeated { &next[..path.len()] } else { path };
    steps(source)
        .flat_map(|step| [b"/".to_vec(), byte_names::legal(step, "", usize::MAX)])
        .flatten()
        .collect()
}

impl PathTree {
    fn child(&self, dir: NodeId, name: &[u8], kind: Kind) -> Option<NodeId> {
        self.children.get(&(dir, name.to_vec(), kind)).copied()
    }

    /// Adds the record with this `number`. `next` is the one after it.
    pub fn add(
        &mut self,
        scan: &mut Scan,
        number: u32,
        record: &Record,
        next: Option<&Record>,
    ) -> NodeId {
        let stated = scan.device.bytes(record.path());
        let is_sound = stated[0] == b'/' && steps(&stated).all(is_valid);
        let mut path = stated.clone();
        if !is_sound {
            let next = next.map_or(Vec::new(), |next| scan.device.bytes(next.path()));
            path = repaired_path(&stated, record.kind, &next);
        }
        let mut names: Vec<&[u8]> = steps(&path).collect();
        let name = names.pop().unwrap_or_default();
        let (dir, is_its_own) = self.directory(scan, record, &names);
        let twin = if record.kind == Kind::Dir { self.child(dir, name, Kind::Dir) } else { None };
        let node = match twin {
            Some(twin) if !scan.volume[twin].flags.has(Flags::UNRECORDED) => {
                let finding =
                    Finding::new(Code::NameDuplicate, "this directory has a second record");
                scan.report(
                    finding
                        .on(twin)
                        .at(record.path())
                        .fix(rewrite("keep one record, and all that is in the directory")),
                );
                self.has_duplicates = true;
                return twin;
            }
            Some(implied) => implied,
            None => self.enter(scan, record, dir, name, record.kind),
        };
        scan.volume[node].flags.set(Flags::UNRECORDED, false);
        (scan.volume[node].number, scan.volume[node].size) = (number, record.size);
        if record.size > 0 {
            scan.volume.set_extents(
                node,
                &[Extent::new(record.content().start as u32, record.size as u32)],
            );
        }
        if !is_its_own {
            scan.volume.mark_nameless(node, "too many directories of its path are missing");
            self.paths_cut += 1;
        }
        if !is_sound {
            // Only the first byte can be put right for certain.
            if record.kind == Kind::File && path[1..] != stated[1..] {
                scan.volume.mark_nameless(node, "its path is damaged");
            }
            let message = format!(
                "its record has the invalid path '{}'",
                text::escape(&stated[..stated.len().min(200)])
            );
            scan.report(
                Finding::new(Code::NameInvalid, message)
                    .on(node)
                    .at(record.path())
                    .fix(rewrite("give it this path")),
            );
        }
        node
    }

    /// The directory at `names`, made where no record has yet, and whether all of them were made.
    fn directory(&mut self, scan: &mut Scan, record: &Record, names: &[&[u8]]) -> (NodeId, bool) {
        let (mut dir, mut missing) = (NodeId::ROOT, 0);
        for name in names {
            dir = match self.child(dir, name, Kind::Dir) {
                Some(known) => known,
                None if missing == MAX_MISSING => return (dir, false),
                None => {
                    missing += 1;
                    self.make_missing(scan, record, dir, name)
                }
            };
        }
        (dir, true)
    }

    fn make_missing(
        &mut self,
        scan: &mut Scan,
        record: &Record,
        dir: NodeId,
        name: &[u8],
    ) -> NodeId {
        let made = self.enter(scan, record, dir, name, Kind::Dir);
        scan.volume[made].flags.set(Flags::UNRECORDED, true);
        if self.has_lost_records {
            scan.volume.mark_restored(
                made,
                "its record is destroyed, but its name is in the paths of its files",
            );
        } else {
            let message = "has no record before the records of its contents";
            let finding = Finding::new(Code::ParentMissing, message).on(made).at(record.path());
            scan.report(finding.fix(rewrite("write one there")));
        }
        made
    }

    /// Of two files with one path the loader keeps the later, so that one keeps the name.
    /// After a gap the later may be out of an image inside a file, and the earlier keeps it.
    fn enter(
        &mut self,
        scan: &mut Scan,
        record: &Record,
        dir: NodeId,
        name: &[u8],
        kind: Kind,
    ) -> NodeId {
        let node = scan.volume.add(dir, name, kind);
        let earlier_file = self.child(dir, name, Kind::File);
        let gives_way = kind == Kind::File
            && (self.child(dir, name, Kind::Dir).is_some()
                || earlier_file
                    .is_some_and(|earlier| scan.volume[earlier].number < self.after_gap));
        if !gives_way {
            self.children.insert((dir, name.to_vec(), kind), node);
        }
        let hidden = if gives_way { Some(node) } else { earlier_file };
        if let Some(hidden) = hidden {
            self.has_duplicates = true;
            scan.volume.mark_nameless(hidden, "another record has its path");
            let fix = Fix::new("rename this one, keeping its extension", [Action::Rename(hidden)]);
            let mut finding = Finding::new(
                Code::NameDuplicate,
                "another record has the same path, and hides this one",
            );
            finding.others.push((Some(node), None));
            scan.report(finding.on(hidden).at(record.path()).fix(fix));
        }
        node
    }
}
