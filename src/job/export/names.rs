//! Names that a host can hold: one step of a path each, and no two alike in a directory.

use std::io;

use foldhash::HashSet;

use crate::editor::{replace_forbidden, with_suffix};
use crate::model::{Flags, NodeId, Volume};
use crate::sys::file::is_name_refused;
use crate::sys::name::{fits, folded, storable};

fn is_separator(byte: u8) -> bool {
    matches!(byte, b'/' | 0)
}

/// The names given out in one directory.
#[derive(Default)]
pub struct Names {
    taken: HashSet<Vec<u8>>,
    /// Counts on from name to name, so that any number of equal names costs linear time.
    last_suffix: u64,
}

impl Names {
    /// A name for each of `nodes`, in their order. Live entries whose own name will do keep it.
    pub fn assign(&mut self, volume: &Volume, nodes: &[NodeId]) -> Vec<(NodeId, Vec<u8>)> {
        let legal = |node| {
            let name = storable(replace_forbidden(volume.name(node), is_separator));
            // Cutting it may leave a dot at its end.
            storable(with_suffix(&name, "", fits))
        };
        let mut named: Vec<_> = nodes.iter().map(|&node| (node, legal(node))).collect();
        let mut by_claim: Vec<_> = named.iter_mut().collect();
        by_claim.sort_by_key(|(node, name)| {
            (volume[*node].flags.has(Flags::DELETED), name != volume.name(*node))
        });
        let mut displaced = Vec::new();
        for (_, name) in by_claim {
            if !self.taken.insert(folded(name)) {
                displaced.push(name);
            }
        }
        for name in displaced {
            *name = self.another(name);
        }
        named
    }

    /// Runs `make`, changing `name` while the host has it already or cannot store it.
    pub fn until_accepted<T>(
        &mut self,
        name: &mut Vec<u8>,
        mut make: impl FnMut(&[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        let (wish, mut is_plain) = (name.clone(), false);
        loop {
            match make(name) {
                Err(cause) if !is_plain && is_name_refused(&cause) => is_plain = true,
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
                outcome => return outcome,
            }
            *name = if is_plain { self.plainer(&wish) } else { self.another(&wish) };
        }
    }

    /// A new name like `name`.
    fn another(&mut self, name: &[u8]) -> Vec<u8> {
        loop {
            self.last_suffix += 1;
            let candidate = storable(with_suffix(name, &format!("~{}", self.last_suffix), fits));
            if self.taken.insert(folded(&candidate)) {
                return candidate;
            }
        }
    }

    /// A new name like `name` that even a FAT or encrypted host directory takes.
    fn plainer(&mut self, name: &[u8]) -> Vec<u8> {
        let is_odd = |byte: u8| !byte.is_ascii_alphanumeric() && !b".-".contains(&byte);
        self.another(&with_suffix(&replace_forbidden(name, is_odd), "", |name| name.len() <= 100))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Extent, Kind, Units};

    fn assigned(names: &[&[u8]]) -> Vec<String> {
        let units = Units { noun: "cluster", size: 512, range: Extent::new(0, 1), origin: 0 };
        let mut volume = Volume::new("test", units);
        let nodes: Vec<_> =
            names.iter().map(|name| volume.add(NodeId::ROOT, name, Kind::File)).collect();
        let named = Names::default().assign(&volume, &nodes);
        named.into_iter().map(|(_, name)| String::from_utf8(name).unwrap()).collect()
    }

    #[test]
    fn no_name_leaves_its_directory() {
        let names = assigned(&[b"..", b".", b"", b"../up", b"/etc/x", b"a\0b"]);
        let dots = if cfg!(windows) { ["_._", "__"] } else { ["_..", "_."] };
        assert_eq!(names, [dots[0], dots[1], "_", ".._up", "_etc_x", "a_b"]);
    }

    #[test]
    fn a_mapped_name_never_displaces_a_real_one() {
        let names = assigned(&[b"a/b.txt", b"a_b.txt", b"a_b~1.txt", b"a_b.txt"]);
        assert_eq!(names, ["a_b~3.txt", "a_b.txt", "a_b~1.txt", "a_b~2.txt"]);
    }

    #[test]
    fn a_long_name_is_cut_between_characters_and_keeps_its_extension() {
        let long = format!("{}.jpg", "語".repeat(300));
        let kept = if cfg!(windows) { 251 } else { 83 };
        assert_eq!(assigned(&[long.as_bytes()]), [format!("{}.jpg", "語".repeat(kept))]);
    }
}
