//! Checking a plan's result before any of it is written.

use std::sync::Arc;

use foldhash::HashMap;

use super::content::Comparison;
use crate::device::{Device, Overlay, Shared};
use crate::error::{Error, Hint, Result};
use crate::format::{self, Analysis, Options};
use crate::model::{Finding, Kind, NodeId};

pub fn unproved(why: &str) -> Error {
    Error::refused(format!(
        "the plan failed its own check, so nothing was written: {why}. Please report this image \
         to the dufs-tools project"
    ))
    .hint(Hint::Extract)
}

pub fn would_leave(analysis: &Analysis, finding: &Finding) -> Error {
    let path =
        finding.node.map_or(String::new(), |node| format!(" {}", analysis.volume.shown(node)));
    unproved(&format!("it would leave {}{path}: {}", finding.code.name(), finding.message))
}

/// Decodes and checks the volume as it would be.
pub fn reopen(before: &Options, image: &Arc<Overlay>) -> Result<Analysis> {
    if image.len() > image.base().len() && !before.can_grow {
        return Err(Error::refused(
            "the volume would become larger than its partition or device; work on a copy of the volume in a file",
        ));
    }
    let device: Shared = image.clone();
    format::open(&device, &Options { thorough: false, deleted: false, ..*before })
        .map_err(|error| unproved(&error.to_string()))
}

/// The result of a change to a healthy volume must be healthy.
pub fn reopen_healthy(before: &Options, image: &Arc<Overlay>) -> Result<Analysis> {
    let after = reopen(before, image)?;
    let fault = super::damage(&after).next().map(|finding| would_leave(&after, finding));
    fault.map_or(Ok(after), Err)
}

/// Every file and directory must keep its path and content, unless it `may_change`.
pub fn files_unchanged(
    before: &Analysis,
    after: &Analysis,
    image: &Overlay,
    may_change: impl Fn(NodeId) -> bool,
) -> Result<()> {
    let comparison = Comparison::new(before, after, image);
    let mut pending = vec![(NodeId::ROOT, NodeId::ROOT)];
    while let Some((old_dir, new_dir)) = pending.pop() {
        let successors = after.volume.children(new_dir).iter().rev();
        let mut successors: HashMap<(&[u8], Kind), NodeId> =
            successors.map(|&id| ((after.volume.name(id), after.volume[id].kind), id)).collect();
        for &old in before.volume.children(old_dir).iter().filter(|&&id| id != NodeId::ORPHANS) {
            let fault = match successors.remove(&(before.volume.name(old), before.volume[old].kind))
            {
                Some(new) if before.volume[old].is_dir() => {
                    pending.push((old, new));
                    continue;
                }
                _ if may_change(old) => continue,
                Some(new) if comparison.is_same(old, new) => continue,
                Some(_) => "change",
                None => "lose",
            };
            return Err(unproved(&format!("it would {fault} {}", before.volume.shown(old))));
        }
    }
    Ok(())
}
