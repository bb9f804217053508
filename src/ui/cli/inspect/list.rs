//! `ls` and `tree`.

use std::io::{self, Write};

use foldhash::HashMap;

use super::entry::{EntryReport, Visit, with_paths};
use super::output::Output;
use crate::format::Analysis;
use crate::model::{NodeId, Tally, Volume};
use crate::text;
use crate::ui::cli::{Done, exit};

#[derive(Clone, Copy, Default)]
pub struct ListStyle {
    pub recursive: bool,
    pub long: bool,
    /// Sorts a single directory, which is otherwise in the order of its entries.
    pub by_name: bool,
}

pub fn ls(analysis: &Analysis, node: NodeId, style: ListStyle, out: &mut Output) -> io::Result<()> {
    let volume = &analysis.volume;
    let labels = Labels::new(volume, style.long);
    let mut print = |visit: Visit, _| {
        if out.json {
            return out.item(&EntryReport::new(analysis, visit));
        }
        if style.long {
            let EntryReport { kind, size, fragments, modified, .. } =
                EntryReport::new(analysis, visit);
            let modified = modified.as_deref().unwrap_or("-");
            write!(out, "{kind:<6} {size:>10} {fragments:>4}  {modified:<20} ")?;
        }
        let name = if style.recursive { visit.path } else { volume.name(visit.node) };
        labels.end_line(visit, name, out)
    };
    if !volume[node].is_dir() {
        print(Visit::of(volume, node, &volume.path(node)), 0)?;
    } else if style.recursive {
        with_paths(volume, node, volume.walk(node), print)?;
    } else {
        let mut children = volume.children(node).to_vec();
        if style.by_name {
            children.sort_by_key(|&child| volume.name(child));
        }
        with_paths(volume, node, children.into_iter().map(|child| (child, 1)), print)?;
    }
    if out.json { out.end_items() } else { Ok(()) }
}

/// The end of an entry's line: its name, and what became of it.
struct Labels<'a> {
    volume: &'a Volume,
    tallies: HashMap<NodeId, Tally>,
    with_reasons: bool,
}

impl<'a> Labels<'a> {
    fn new(volume: &'a Volume, with_reasons: bool) -> Self {
        Self { volume, tallies: volume.tallies_below(), with_reasons }
    }

    fn end_line(&self, visit: Visit, name: &[u8], out: &mut Output) -> io::Result<()> {
        out.escaped(name)?;
        if self.volume[visit.node].is_dir() && visit.node != NodeId::ROOT {
            out.write_all(b"/")?;
        }
        visit.write_marks(self.volume, out)?;
        if let Some(tally) = self.tallies.get(&visit.node) {
            let counts = tally
                .affected()
                .map(|(condition, count)| format!("{count} {}", condition.label(false)));
            write!(out, "  [contains {}]", counts.collect::<Vec<_>>().join(", "))?;
        }
        if self.with_reasons
            && let Some(damage) = self.volume.damage.get(&visit.node)
        {
            write!(out, "  {}", damage.reason)?;
        }
        out.write_all(b"\n")
    }
}

pub fn tree(analysis: &Analysis, top: NodeId, out: &mut Output) -> Done {
    if out.json {
        ls(analysis, top, ListStyle { recursive: true, ..ListStyle::default() }, out)?;
        return Ok(exit::CLEAN);
    }
    let (volume, path) = (&analysis.volume, analysis.volume.path(top));
    let labels = Labels::new(volume, false);
    labels.end_line(Visit::of(volume, top, &path), &path, out)?;
    let (mut margins, mut directories, mut files) = (Vec::<&str>::new(), 0, 0);
    with_paths(volume, top, volume.walk(top), |visit, depth| {
        let node = &volume[visit.node];
        let is_last = volume.children(node.parent()).last() == Some(&visit.node);
        let (branch, margin) =
            if is_last { ("└── ", "    ") } else { ("├── ", "│   ") };
        margins.truncate(depth - 1);
        for part in margins.iter().chain([&branch]) {
            out.write_all(part.as_bytes())?;
        }
        margins.push(margin);
        directories += u64::from(node.is_dir() && visit.node != NodeId::ORPHANS);
        files += u64::from(!node.is_dir());
        labels.end_line(visit, volume.name(visit.node), out)
    })?;
    writeln!(out, "\n{}, {}", text::count(directories, "directory"), text::count(files, "file"))?;
    Ok(exit::CLEAN)
}
