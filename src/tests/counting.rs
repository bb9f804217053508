//! A check that only counts sound files must say all that one with every node says.

use std::sync::Arc;

use super::sample::{Recipe, flatten};
use crate::device::{Overlay, Shared};
use crate::format::{self, Analysis, Options};
use crate::ui::report::{FindingReport, Policy, VolumeReport};
use crate::write::plan::edit::{self, Edit};
use crate::write::plan::host_tree::HostEntry;

fn report(analysis: &Analysis) -> String {
    let mut report = VolumeReport::default();
    let describe =
        |finding| FindingReport::new(finding, Some(&analysis.volume), 0, &Policy::default());
    report.findings = analysis.findings.iter().map(describe).collect();
    report.describe_files(&analysis.volume, true);
    serde_json::to_string_pretty(&report).unwrap()
}

/// Returns the reading that counts.
pub fn require_same_report(image: &Shared, whole: &Analysis, options: Options) -> Analysis {
    let counted = format::open(image, &Options { may_count: true, ..options }).unwrap();
    assert_eq!(report(&counted), report(whole));
    counted
}

#[test]
fn files_that_cross_the_parts_of_a_large_table_are_not_fragmented() {
    let recipe = Recipe { format: "fat32", dialect: None, size: 300 << 20, unit_size: Some(512) };
    let mut image = recipe.empty();
    for path in [b"/a", b"/b", b"/c"] {
        let content: Option<Shared> = Some(Arc::new(Overlay::blank(90 << 20)));
        let entries = &[HostEntry { path: "host".into(), content, modified: None, children: 0..0 }];
        let put = Edit::Put { entries, path, kind: None };
        let change = edit::plan(&recipe.open(&image), &image, &put, 0).unwrap();
        image = Arc::new(flatten(change.after.as_ref()));
    }
    let whole = format::open(&image, &Options { dffs: true, ..recipe.options() }).unwrap();
    assert!(whole.findings.is_empty());
    let counted = require_same_report(&image, &whole, recipe.options()).volume;
    assert_eq!((counted.counted.files, counted.stats().fragmented), (3, 0));
}

#[test]
fn files_that_were_counted_are_named_if_the_image_ends_in_them() {
    let recipe = super::fat16::RECIPE;
    let sample = recipe.sample();
    let whole = recipe.open(&sample);
    assert!(!require_same_report(&sample, &whole, recipe.options()).is_whole());
    let mut cut = Overlay::new(sample);
    let (last, _) = whole.volume.owners().last().unwrap();
    cut.set_len(whole.volume.units.offset(last.last()));
    let cut: Shared = Arc::new(cut);
    let counted = require_same_report(&cut, &recipe.open(&cut), recipe.options());
    assert_eq!(counted.volume.affected_files().len(), 1);
}
