//! Leaving out the files that a filter does not want.
//!
//! They stay in their trees, so that a file gets the same name with any filter.

use super::{Rescue, Source};
use crate::job::filter::{Filter, Filtered};
use crate::model::NodeId;
use crate::text;

impl Rescue {
    /// From now on, only the files that pass `filter` are listed and copied.
    pub fn select(&mut self, filter: &Filter) {
        if filter.is_empty() {
            return;
        }
        let of_all_files = self.note_on_remarks();
        self.notes.retain(|note| Some(note) != of_all_files.as_ref());
        let undated: u64 = self.sources.iter_mut().map(|source| source.select(filter)).sum();
        self.notes.extend(self.note_on_remarks());
        if let left_out @ 1.. = self.left_out() {
            self.notes.push(format!("the filters leave out {}", text::count(left_out, "file")));
        }
        if undated > 0 {
            self.notes.push(format!(
                "the date is not known for {undated} of these, so they may be from the time that \
                 you asked for. To get them, rescue without dates"
            ));
        }
    }

    /// How many files were found, but did not pass the filter.
    pub fn left_out(&self) -> usize {
        let files_of = |source: &Source| {
            source.unwanted.iter().filter(|&&node| !source.volume()[node].is_dir()).count()
        };
        self.sources.iter().map(files_of).sum()
    }
}

impl Source {
    /// Returns how many files are left out only because they have no date.
    fn select(&mut self, filter: &Filter) -> u64 {
        let volume = &self.analysis.volume;
        let mut has_wanted_file = vec![false; volume.node_count()];
        let mut undated = 0;
        let parents_first: Vec<NodeId> = volume.walk(NodeId::ROOT).map(|(node, _)| node).collect();
        for node in parents_first.into_iter().rev() {
            let is_wanted = if volume[node].is_dir() {
                has_wanted_file[node.index()]
            } else {
                let filtered = filter.test(&self.analysis, node, self.tree_facts());
                undated += u64::from(filtered == Filtered::Undated);
                filtered == Filtered::Wanted
            };
            if is_wanted {
                has_wanted_file[volume[node].parent().index()] = true;
            } else {
                self.unwanted.insert(node);
            }
        }
        let folder = self.folder.as_bytes();
        self.lost
            .retain(|path| filter.could_want(&[folder, &text::unescape(path.as_bytes())].concat()));
        undated
    }
}
