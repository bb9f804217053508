//! What changed between two states of a volume: files, fields and findings. Pairs are `[old, new]`.

mod bytes;
mod comparer;
mod fields;
mod files;
mod images;
mod pairing;
mod place;
mod runs;
mod tree;
mod wording;

pub use bytes::differing;
pub use fields::{FieldChange, Side, fields};
pub use files::{FileChange, FileChangeKind, files};
use foldhash::HashMap;
pub use images::{Diff, Input, PartDiff};
pub use pairing::namesakes;
pub use wording::lines;

use crate::format::Analysis;
use crate::model::{Finding, Volume};

/// The findings that only the old state has, and those that only the new one has.
pub fn findings([old, new]: [&Analysis; 2]) -> [Vec<&Finding>; 2] {
    findings_not_shared([old, new].map(|side| (&side.findings[..], Some(&side.volume))))
}

/// Offsets are not compared: a fault is the same one after its entry has moved.
fn findings_not_shared<'a>(sides: [(&'a [Finding], Option<&Volume>); 2]) -> [Vec<&'a Finding>; 2] {
    [0, 1].map(|side| {
        let key = |side: usize, finding: &'a Finding| {
            let path = finding.node.zip(sides[side].1).map(|(node, volume)| volume.shown(node));
            (finding.code.name(), path, &finding.message)
        };
        let mut others: HashMap<_, usize> = HashMap::default();
        for finding in sides[1 - side].0 {
            *others.entry(key(1 - side, finding)).or_default() += 1;
        }
        let mut own = Vec::new();
        for finding in sides[side].0 {
            match others.get_mut(&key(side, finding)) {
                Some(count) if *count > 0 => *count -= 1,
                _ => own.push(finding),
            }
        }
        own
    })
}
